"""The microcontroller as its program finds it: time, the transmitter, pins, the ADC, RAM and flash.

A chip works through its input as soon as the input is known, so its own `time` runs ahead of the bench's clock. What
can be seen from outside, which is the pins and the saves, is therefore kept with the time at which it happens.
`pins_at` looks a moment up, and `halt` takes back whatever a reset or a power cut forestalls.
"""

from dataclasses import replace
from random import Random
from typing import Any, NamedTuple

from firmware_stub.cmu.factory import FACTORY_ADDRESS, FACTORY_BYTES
from firmware_stub.cmu.firmware import CALIBRATION_END, EARLY, CalibrationBlock
from firmware_stub.cmu.hardware import CmuHardware
from firmware_stub.cmu.stress import LEFTOVER_THRESHOLDS, WorstStressLog
from firmware_stub.cmu.wire import FRAME_S, Frame, break_frame, misread

# The size of an in-service program's queues, each way.
QUEUE_BYTES = 32
# The length of the break with which a board resets the next.
BREAK_S = 0.027
RESET_LOG_ENTRIES = 16

_FLASH_START = 0x1000
_ERASED_BYTE = 0xFF
_SAVE_S = 0.017
# With a clock that is further off than this, the last data bit is sampled outside its time.
_BAUD_TOLERANCE = 0.055


class Pins(NamedTuple):
    """The states of the chip's outputs. The defaults are those after a reset."""

    blue: bool = False
    red: bool = False
    bypass: bool = False
    # Whether the beeper stays silent while the red LED is lit.
    muted: bool = False
    # Whether the link input's reference is pulled down.
    pulled_down: bool = False
    # Whether TX− carries the burst by which the clock is measured.
    bursting: bool = False
    # The beeper's clock divider.
    divider: int = 4

    @property
    def beeper(self) -> bool:
        """Whether the beeper is driven."""
        return self.red and not self.muted


class PinChange(NamedTuple):
    """The states that the pins have from `time` on."""

    time: float
    pins: Pins


class FlashSave(NamedTuple):
    """The values that flash holds from `time` on."""

    time: float
    values: CalibrationBlock


class Msp430:
    """One board's microcontroller."""

    def __init__(self, hardware: CmuHardware, random: Random) -> None:
        self.hardware = hardware
        self.firmware = hardware.firmware
        self.random = random

        # The bench's time when the chip was last given input.
        self.bench_time = 0.0
        # When the processor, and the transmitter, will have finished all that they were given.
        self.time = 0.0
        self.line_free = 0.0
        # The frames that the next board has not been given yet.
        self.sent: list[Frame] = []
        # Whether the transmitter has a queue, so that the processor need not wait for it.
        self.queues_output = False
        # The clock over its nominal rate while it is too far off for 9600 baud, and otherwise None.
        self.wrong_speed: float | None = None

        self.pins = Pins()
        self._pin_changes = [PinChange(0.0, self.pins)]

        # A new board's values.
        self.defaults = replace(self.firmware.new_values, clock_word=hardware.factory_clock_word)
        if self.firmware.is_rev64:
            self.defaults = hardware.factory.first_values(self.defaults)
        # What flash held before the first of `saves`. None is erased flash.
        self.shipped: CalibrationBlock | None = None if self.firmware is EARLY else self.defaults
        self.saves: list[FlashSave] = []
        self.ram = self.defaults

        # RAM that outlasts a reset.
        self.reset_count = 0
        self.reset_reasons = bytearray(RESET_LOG_ENTRIES)
        self.stress_log = WorstStressLog()
        self.thresholds = LEFTOVER_THRESHOLDS

        # What was done to the board while it was in service, in words. See service/harm.py.
        self.changes: list[str] = []
        self.dangers: list[str] = []

    @property
    def has_monitor_bootloader(self) -> bool:
        """Whether its bootloader is the one that came with `monitor`. On rev64 that makes no difference."""
        return self.hardware.monitor_bootloader and not self.firmware.is_rev64

    def send(self, byte: int, busy_s: float) -> None:
        """Send a byte once the transmitter is free. Unless output is queued, the processor then waits for `busy_s`."""
        # This runs for most bytes on every board, and a comparison is several times quicker than `max`.
        start = self.time
        if self.line_free > start:
            start = self.line_free
        if self.wrong_speed:
            byte = misread(byte, 1 / self.wrong_speed)
        self.sent.append((start, byte))
        self.line_free = start + FRAME_S
        if self.queues_output:
            # The processor waits only for room in the queue.
            self.time = max(self.time, start - QUEUE_BYTES * FRAME_S)
        else:
            self.time = start + busy_s

    def send_break(self) -> None:
        """Send the break that resets the next board."""
        start = max(self.time, self.line_free)
        self.sent.append(break_frame(start, BREAK_S))
        self.line_free = start + BREAK_S
        self.time = self.line_free

    def echo(self, byte: int) -> None:
        """Send a byte at the pace of an echo."""
        self.send(byte, self.firmware.echo_s)

    def say(self, text: bytes) -> None:
        """Send bytes at the pace of a reply."""
        for byte in text:
            self.send(byte, self.firmware.reply_byte_s)

    def set_pins(self, **changes: Any) -> None:
        """Change the named fields of `pins`, at the chip's own time."""
        self.pins = self.pins._replace(**changes)
        # Of the changes that the bench's clock has passed, only the last is still needed.
        while len(self._pin_changes) > 1 and self._pin_changes[1].time <= self.bench_time:
            del self._pin_changes[0]
        self._pin_changes.append(PinChange(self.time, self.pins))

    def pins_at(self, time: float) -> Pins:
        """Return the states that the pins have at this time on the bench's clock."""
        for change in reversed(self._pin_changes):
            if change.time <= time:
                return change.pins
        return Pins()

    def measure(self, channel: str) -> int:
        """Take the time of one measurement, and return its ADC sum."""
        self.time += self.firmware.measure_s
        return self.hardware.adc_sum(channel, self.random, bypass=self.pins.bypass, pulled_down=self.pins.pulled_down)

    @property
    def flash(self) -> CalibrationBlock | None:
        """The values in flash, or None while it is erased."""
        if self.saves:
            return self.saves[-1].values
        return self.shipped

    def use(self, values: CalibrationBlock) -> None:
        """Put values in RAM. The clock word sets the baud rate and the beeper's divider at once."""
        self.ram = values
        speed = self.hardware.clock_speed(values.clock_word)
        if abs(speed - 1) > _BAUD_TOLERANCE:
            self.wrong_speed = speed
        else:
            self.wrong_speed = None
        octave = (values.clock_word >> 12) & 3
        divider = 2**octave
        if divider != self.pins.divider:
            self.set_pins(divider=divider)

    def save(self) -> None:
        """Write the values in RAM to flash. Faulty flash takes only the ID."""
        self.time += _SAVE_S
        values = self.ram
        if not self.hardware.keeps_calibration:
            values = replace(self.flash or self.defaults, id=self.ram.id)
        self.saves.append(FlashSave(self.time, values))

    def peek(self, address: int) -> int:
        """Return the byte at an address.

        Only the saved values and the factory data are modelled. Other flash reads as erased, and RAM as zero.
        """
        if address < _FLASH_START:
            return 0
        if FACTORY_ADDRESS <= address < FACTORY_ADDRESS + FACTORY_BYTES:
            return self.hardware.factory.segment()[address - FACTORY_ADDRESS]
        if self.flash and address < CALIBRATION_END:
            stored = self.firmware.flash_bytes(self.flash)
            first_address = CALIBRATION_END - len(stored)
            if address >= first_address:
                return stored[address - first_address]
        return _ERASED_BYTE

    def clear_reset_log(self) -> None:
        """Set the count of resets, and their reasons, to zero."""
        self.reset_count = 0
        self.reset_reasons = bytearray(RESET_LOG_ENTRIES)

    def log_reset(self, reason: int) -> None:
        """Count a reset, and write its reason over the oldest in the log."""
        self.reset_reasons[self.reset_count % RESET_LOG_ENTRIES] = reason
        self.reset_count = (self.reset_count + 1) & 0xFFFF

    def halt(self, time: float) -> None:
        """Stop the processor at `time`, take back what it would have done later, and reset its pins."""
        self.time = time
        self.line_free = min(self.line_free, time)
        while self.saves and self.saves[-1].time > time:
            self.saves.pop()
        self._pin_changes = [change for change in self._pin_changes if change.time <= time]
        self.wrong_speed = None
        self.set_pins(**Pins()._asdict())
