"""The microcontroller as its program finds it: time, the transmitter, pins, the ADC, RAM and flash."""

import struct
from dataclasses import replace
from random import Random
from typing import Any, NamedTuple

from firmware_stub.cmu.factory import FACTORY_ADDRESS, FACTORY_BYTES
from firmware_stub.cmu.firmware import EARLY, Calibration
from firmware_stub.cmu.hardware import Hardware
from firmware_stub.cmu.stress import LEFTOVER, StressLog
from firmware_stub.cmu.wire import FRAME, Frame, break_frame, misread

# The size of an in-service program's queues, each way.
QUEUE_BYTES = 32
BREAK_S = 0.027
_FLASH_START, _CALIBRATION_END = 0x1000, 0x1018
_SAVE_S = 0.017
# Past this, the last data bit is sampled outside its cell.
_BAUD_TOLERANCE = 0.055


class Pins(NamedTuple):
    blue: bool = False
    red: bool = False
    bypass: bool = False
    muted: bool = False
    pulled_down: bool = False
    bursting: bool = False
    divider: int = 4

    @property
    def beeper(self) -> bool:
        return self.red and not self.muted


class Chip:
    """A chip works through its input as soon as that is known, so `time` runs ahead of the bench's clock.

    What can be seen from outside, the pins and the saves, therefore carries the time at which it happens.
    """

    def __init__(self, hardware: Hardware, random: Random) -> None:
        self.hardware = hardware
        self.firmware = hardware.firmware
        self.random = random
        self.bench_time = 0.0
        # When the processor, and the transmitter, have finished all that they were given.
        self.time = 0.0
        self.line_free = 0.0
        self.sent: list[Frame] = []
        self.pins = Pins()
        self._pin_changes = [(0.0, self.pins)]
        self.defaults = replace(self.firmware.new, clock_word=hardware.factory_clock_word)
        if self.firmware.uart:
            self.defaults = hardware.factory.first_values(self.defaults)
        # None while it is erased.
        self.shipped: Calibration | None = None if self.firmware is EARLY else self.defaults
        self.saves: list[tuple[float, Calibration]] = []
        self.ram = self.defaults
        # The clock over its nominal rate, once it is too far off for 9600 baud.
        self.wrong_speed: float | None = None
        # Whether the transmitter has a queue, so that the processor need not wait for it.
        self.queues_output = False
        # RAM that outlasts a reset.
        self.reset_count = 0
        self.reset_reasons = bytearray(16)
        self.stress_log = StressLog()
        self.thresholds = LEFTOVER
        # What was done to it while it was in service.
        self.changes: list[str] = []
        self.dangers: list[str] = []

    @property
    def monitor_bootloader(self) -> bool:
        return self.hardware.monitor_bootloader and not self.firmware.uart

    def send(self, byte: int, busy: float) -> None:
        start = max(self.time, self.line_free)
        self.sent.append((start, misread(byte, 1 / self.wrong_speed) if self.wrong_speed else byte))
        self.line_free = start + FRAME
        self.time = max(self.time, start - QUEUE_BYTES * FRAME) if self.queues_output else start + busy

    def send_break(self) -> None:
        start = max(self.time, self.line_free)
        self.sent.append(break_frame(start, BREAK_S))
        self.time = self.line_free = start + BREAK_S

    def echo(self, byte: int) -> None:
        self.send(byte, self.firmware.echo_s)

    def say(self, text: bytes) -> None:
        for byte in text:
            self.send(byte, self.firmware.reply_byte_s)

    def set_pins(self, **changes: Any) -> None:
        self.pins = self.pins._replace(**changes)
        while len(self._pin_changes) > 1 and self._pin_changes[1][0] <= self.bench_time:
            del self._pin_changes[0]
        self._pin_changes.append((self.time, self.pins))

    def pins_at(self, time: float) -> Pins:
        return next((pins for since, pins in reversed(self._pin_changes) if since <= time), Pins())

    def measure(self, channel: str) -> int:
        self.time += self.firmware.measure_s
        return self.hardware.convert(channel, self.pins.bypass, self.pins.pulled_down, self.random)

    @property
    def flash(self) -> Calibration | None:
        return self.saves[-1][1] if self.saves else self.shipped

    def use(self, values: Calibration) -> None:
        """Puts values in RAM, where the clock word takes effect at once."""
        self.ram = values
        speed = self.hardware.speed(values.clock_word)
        self.wrong_speed = speed if abs(speed - 1) > _BAUD_TOLERANCE else None
        divider = 1 << (values.clock_word >> 12 & 3)
        if divider != self.pins.divider:
            self.set_pins(divider=divider)

    def save(self) -> None:
        self.time += _SAVE_S
        kept = self.ram if self.hardware.keeps_calibration else replace(self.flash or self.defaults, id=self.ram.id)
        self.saves.append((self.time, kept))

    def peek(self, address: int) -> int:
        """Only the calibration and the factory data are modelled. Other flash reads as erased, and RAM as zero."""
        if 0 <= address - FACTORY_ADDRESS < FACTORY_BYTES:
            return self.hardware.factory.segment()[address - FACTORY_ADDRESS]
        if address < _FLASH_START:
            return 0
        stored = self._stored_bytes(self.flash) if self.flash and address < _CALIBRATION_END else b""
        return stored[address - _CALIBRATION_END] if 0 < _CALIBRATION_END - address <= len(stored) else 0xFF

    def _stored_bytes(self, saved: Calibration) -> bytes:
        """Each build put its new values in front of the older ones."""
        offsets = saved.temperature_offset, saved.link_offset
        stored = struct.pack("<HbbHBB", saved.voltage_word, *offsets, saved.clock_word, saved.id, saved.data_version)
        if self.firmware is EARLY:
            return stored
        battery = struct.pack("<HH", saved.capacity, saved.resistance)
        if not self.firmware.uart:
            return battery + stored
        first = struct.pack("<HHbb", saved.link_word, saved.temperature_slope, saved.bolt_offset, saved.cell_offset)
        return first + battery + struct.pack("<H", saved.bolt_word) + stored

    def clear_reset_log(self) -> None:
        self.reset_count = 0
        self.reset_reasons = bytearray(16)

    def log_reset(self, reason: int) -> None:
        self.reset_reasons[self.reset_count % 16] = reason
        self.reset_count = self.reset_count + 1 & 0xFFFF

    def halt(self, time: float) -> None:
        """Stops the processor at `time`, and takes back what it would have done later."""
        self.time = time
        self.line_free = min(self.line_free, time)
        while self.saves and self.saves[-1][0] > time:
            self.saves.pop()
        self._pin_changes = [change for change in self._pin_changes if change[0] <= time]
        self.wrong_speed = None
        self.set_pins(**Pins()._asdict())
