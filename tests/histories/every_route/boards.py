"""The workshop's physical boards, and what is true of each, read straight from the emulator."""

import math
from dataclasses import dataclass, replace
from random import Random
from statistics import mean

from firmware_stub.clock import VirtualClock
from firmware_stub.cmu.board import EmulatedCmu
from firmware_stub.cmu.chip import FlashSave, Msp430
from firmware_stub.cmu.faults import BOARD_FAULTS
from firmware_stub.cmu.firmware import CalibrationBlock
from firmware_stub.cmu.meter import meter_for
from firmware_stub.kinds import build_rig
from firmware_stub.settings import EmulatorSettings

SUPPLY_V = 3.458
ROOM_C = 21
# Each fault, with the step at which the manual says that it earns a sticker.
FAULT_STEPS = {
    "bypass-stuck": "1",
    "vcc-low": "2",
    "dead": "4",
    "gain-error": "7c",
    "temp-sensor-dead": "7d",
    "bypass-open": "7g",
    "beeper-dead": "7h",
    "quiescent-high": "10",
}
# The value in flash that calibrates each quantity.
CALIBRATED_BY = {"voltage": "voltage_word", "temperature": "temperature_offset"}
_SAMPLES = 8


@dataclass(frozen=True)
class Reading:
    """What a board reads with its outputs off, and what it should read. Both are in mV, or in °C."""

    value: float
    truth: float

    @property
    def error(self):
        return self.value - self.truth


@dataclass(frozen=True)
class Condition:
    """A board as it truly was at one moment."""

    board: "Board"
    faults: frozenset[str]
    # How many times it had been repaired.
    repairs: int
    program: str
    # What flash held, but for the ID, which belongs to the board's place in a string.
    calibration: CalibrationBlock
    # By quantity, with the values in flash, and with those in RAM.
    readings: dict[str, Reading]
    ram_readings: dict[str, Reading]

    @property
    def is_before_a_repair(self):
        return self.repairs < len(self.board.repairs)

    def is_calibrated(self, quantity):
        """Return whether flash holds another value for the quantity than it did when the board was new."""
        field = CALIBRATED_BY[quantity]
        return getattr(self.calibration, field) != getattr(self.board.cmu.chip.defaults, field)


class Board:
    """One physical CMU. Its label is written on it from the start, whether or not cmutool has been told."""

    def __init__(self, label, firmware, seed):
        settings = EmulatorSettings(seed, options={"cmus": "1", "firmware": firmware})
        rig = build_rig("cmu", settings, VirtualClock())
        rig.set_cell(1, degrees=ROOM_C)
        rig.act("boards off", None)
        self.cmu = rig.boards[0]
        self.firmware = firmware
        self.name = label
        # Every label that it has borne. The last is on it now.
        self.labels = [label]
        self.faults = set()
        # What was done to it at each repair, in the technician's words.
        self.repairs = []
        # The hardware's fields that faults have changed, with their sound values.
        self._sound_values = {}

    def __repr__(self):
        return self.name

    @property
    def label(self):
        return self.labels[-1]

    @property
    def flash(self):
        """Return the saved values. An `early` board's erased flash counts as a new board's."""
        return self.cmu.flash or self.cmu.chip.defaults

    @property
    def in_service(self):
        return self.cmu.software.in_service

    def condition(self):
        """Return a snapshot of the board. Taking it does not disturb the board."""
        readings = self._readings(self.flash)
        ram_readings = readings
        if self.cmu.powered and self.cmu.ram != self.flash:
            ram_readings = self._readings(self.cmu.ram)
        calibration = replace(self.flash, id=0)
        faults = frozenset(self.faults)
        return Condition(self, faults, len(self.repairs), self.cmu.program, calibration, readings, ram_readings)

    def false_link_drop_mv(self):
        """Return how much further apart the bolt's and the cell's readings are than their two dividers explain.

        In service that would show as a loose link. The dividers' own mismatch is not counted: the jig need not feed
        the bolt, so one word for both channels is all that a calibration can give them.
        """
        meter = self._meter(self.flash)
        apart_mv = mean(meter.bolt() - meter.cell() for _ in range(_SAMPLES))
        hardware = self.cmu.hardware
        dividers_mv = 1000 * SUPPLY_V * (hardware.bolt_divider - hardware.divider)
        return abs(apart_mv) - abs(dividers_mv)

    def outputs_on(self):
        """Return whether TestICal has its bypass or its alarm on."""
        pins = self.cmu.chip.pins
        return self.cmu.powered and self.cmu.program == "testical" and (pins.bypass or pins.red)

    def add_fault(self, fault):
        """Give the board one of FAULT_STEPS."""
        if fault in self.faults:
            return
        hardware = self.cmu.hardware
        before = dict(vars(hardware))
        BOARD_FAULTS[fault].apply(hardware)
        for field, value in before.items():
            if getattr(hardware, field) != value:
                self._sound_values[field] = value
        self.faults.add(fault)

    def repair(self, new_fault=None):
        """Cure every fault. The soldering may cause a new one."""
        for field, value in self._sound_values.items():
            setattr(self.cmu.hardware, field, value)
        self._sound_values.clear()
        self.faults.clear()
        self.repairs.append(f"job {len(self.repairs) + 1} on {self.name}")
        if new_fault:
            self.add_fault(new_fault)

    def drift(self, millivolts):
        """Let the chip's reference age. It moves toward its nominal value, so that the board stays a good one."""
        hardware = self.cmu.hardware
        change = millivolts / (1000 * SUPPLY_V)
        if hardware.reference > 1:
            hardware.reference -= change
        else:
            hardware.reference += change

    def overwrite_flash(self, now, **values):
        """Change saved values without cmutool, as a terminal program can."""
        self.cmu.chip.saves.append(FlashSave(now, replace(self.flash, **values)))

    def stand_in(self, board_id):
        """Return an emulated board with the same chip, calibration and program, but no faults and this ID."""
        program = "testical"
        if self.in_service:
            program = self.cmu.program
        copy = EmulatedCmu(replace(self.cmu.hardware, **self._sound_values), Random(0), program)
        copy.chip.shipped = replace(self.flash, id=board_id)
        return copy

    def _readings(self, values):
        """Return, by quantity, what the board would read on the jig with these values."""
        meter = self._meter(values)
        pads_mv = 1000 * meter.chip.hardware.pad_voltage(bypass=False)
        # The firmware prints only the last two digits, which shows with a dead sensor.
        celsius = math.fmod(meter.temperature(), 100)
        return {
            "voltage": Reading(mean(meter.cell() for _ in range(_SAMPLES)), pads_mv),
            "temperature": Reading(celsius, ROOM_C),
        }

    def _meter(self, values):
        """Return the firmware's arithmetic, on a copy of the chip that is on the jig's supply and uses these values."""
        chip = Msp430(replace(self.cmu.hardware, supply=SUPPLY_V), Random(0))
        chip.use(values)
        return meter_for(chip)
