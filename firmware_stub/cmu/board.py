"""One CMU: its receiver, its break detector, and the bootloader's watch for the password."""

import math
from dataclasses import replace
from random import Random

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.firmware import REV61, Calibration
from firmware_stub.cmu.hardware import Hardware
from firmware_stub.cmu.in_service import IN_SERVICE, InService
from firmware_stub.cmu.program import Bootloader, Bystander, Download, Program
from firmware_stub.cmu.testical import start_testical
from firmware_stub.cmu.wire import (
    BIT,
    BREAK,
    FRAME,
    HEARD,
    Frame,
    break_frame,
    break_seconds,
    misread,
    next_low,
    sample,
)

PROGRAMS = ("testical", *IN_SERVICE, "bootloader")
HOP = HEARD + 15e-6
_BY_POWER, _BY_BREAK = 0x06, 0x0A
_OWN_BREAK_S = 0.027
_BREAK_DETECTED_S = 0.005
_NULS_THAT_TRIP = 64
_ADC_TUNING_S = 11.0


class Board:
    def __init__(self, hardware: Hardware, random: Random, program: str = "testical") -> None:
        self.hardware = hardware
        self.chip = Chip(hardware, random)
        # The program in flash, and the bytes of the last good download.
        self.program = program
        self.image: bytes | None = None
        self.powered = False
        # When `feed` must be called even if nothing arrives.
        self.due = math.inf
        self.last_input = self.last_output = -math.inf
        self._running: Program = Bootloader(self.chip)
        self._undecided: list[Frame] = []
        self._password_matched = 0
        self._nul_run = 0
        self._deaf_until = -math.inf
        self._uart = hardware.firmware.uart

    @property
    def ram(self) -> Calibration:
        return self.chip.ram

    @property
    def flash(self) -> Calibration | None:
        """None while it is erased, as on a new `early` board."""
        return self.chip.flash

    @property
    def saves(self) -> list[Calibration]:
        """Every set of values that was written to flash, oldest first."""
        return [values for _, values in self.chip.saves]

    def power_off(self, now: float) -> None:
        self.powered = False
        self.chip.halt(now)
        self.chip.sent.clear()
        self._undecided = []
        self.due = math.inf
        self.last_output = -math.inf

    def power_on(self, now: float, at_once: bool) -> None:
        """`at_once` leaves out the start-up and its break, which are over before a hand has let go of the clip."""
        self.power_off(now)
        self.powered = True
        self.chip.reset_count = self.chip.random.randrange(0x10000)
        self.chip.reset_reasons = bytearray(self.chip.random.randbytes(16))
        if not at_once:
            self._boot()
        self.chip.log_reset(_BY_POWER)
        self._start_program()
        self.due = now

    def load_by_jtag(self, now: float) -> None:
        self.program = "testical"
        if self.chip.wrong_speed and self.flash:
            self.chip.saves.append((now, replace(self.flash, clock_word=self.hardware.factory_clock_word)))
        self.power_on(now, at_once=True)
        if self._uart and self.flash == self.chip.defaults:
            # A new chip tries out its ADC's timings before it listens.
            self._deaf_until = now + _ADC_TUNING_S

    def feed(self, frames: list[Frame], now: float) -> list[Frame]:
        """Takes what the board before it sends, and returns what this one sends.

        Frames may lie in the future, but all that start before `now` must have been given.
        """
        if frames:
            if self.hardware.trips_on_nuls:
                frames = self._trip_on_nuls(frames)
            self.last_input = frames[-1][0]
        if not self.powered:
            return []
        if now < self._deaf_until:
            frames = [frame for frame in frames if frame[0] >= self._deaf_until]
        chip = self.chip
        chip.bench_time = now
        if self._undecided:
            frames, self._undecided = self._undecided + frames, []
        self.due = math.inf
        place = 0
        while place < len(frames) and (place := self._echo_plain_run(frames, place)) < len(frames):
            self._receive(frames[place : place + 2], now)
            place += 1
        if self._running.due < self.due:
            self._running.run_until(now)
            self.due = self._running.due
        sent, chip.sent = chip.sent, []
        if not (sent and self.hardware.output_works):
            return []
        self.last_output = chip.line_free
        return sent

    def _echo_plain_run(self, frames: list[Frame], place: int) -> int:
        """Does what `_receive` would for bytes that find the board idle and need only an echo, in a tight loop."""
        chip, program = self.chip, self._running
        plain = program.plain
        if frames[place][1] not in plain or self._password_matched or chip.wrong_speed:
            return place
        # A microsecond's grace, so that rounding cannot make back-to-back bytes look early.
        spacing = FRAME - 1e-6 if self._uart else HOP + chip.firmware.echo_s
        idle = max(chip.time - HEARD, chip.line_free - HOP) - 1e-6 if self._uart else chip.time
        sent, buffer = chip.sent, program.buffer
        before = len(sent)
        for index in range(place, min(len(frames), place + program.room())):
            start, byte = frames[index]
            if start < idle or byte not in plain:
                break
            sent.append((start + HOP, byte))
            buffer.append(byte)
            idle = start + spacing
        if len(sent) > before:
            chip.time = sent[-1][0] + chip.firmware.echo_s
            chip.line_free = sent[-1][0] + FRAME
        return place + len(sent) - before

    def _receive(self, frames: list[Frame], now: float) -> None:
        """Receives the first frame. The second, if it is known yet, may run into it."""
        start, symbol = frames[0]
        if self._running.due <= start:
            self._running.run_until(start)
        if symbol >= BREAK:
            self._receive_break(start, break_seconds(symbol))
        elif start >= self.chip.time or self._running.queues_input:
            self._hear(start, symbol)
        elif self._uart:
            self._receive_while_busy(frames, now)
        else:
            self._receive_part(frames, now)

    def _receive_while_busy(self, frames: list[Frame], now: float) -> None:
        """A UART holds one byte for the busy processor, and the next overwrites it."""
        safe_from = self.chip.time - HEARD
        if len(frames) > 1:
            if frames[1][0] >= safe_from:
                self._hear(*frames[0])
        elif max(now, frames[0][0] + FRAME) >= safe_from:
            self._hear(*frames[0])
        else:
            self._undecided, self.due = frames, safe_from

    def _receive_part(self, frames: list[Frame], now: float) -> None:
        """A processor that starts to listen in mid-frame takes the next low bit for a start bit."""
        edge = next_low(frames[0], self.chip.time)
        if edge is None:
            return
        last_sample = edge + 8.5 * BIT
        if len(frames) > 1 or max(now, frames[0][0] + FRAME) >= last_sample:
            self._hear(edge, sample(frames, edge))
        else:
            self._undecided, self.due = frames, last_sample

    def _hear(self, start: float, byte: int) -> None:
        chip, program = self.chip, self._running
        chip.time = max(chip.time, start + HOP)
        if chip.wrong_speed:
            byte = misread(byte, chip.wrong_speed)
        program.hear(byte)
        if program.crashed:
            self._running = Bootloader(chip)
        elif isinstance(program, Download):
            if program.complete:
                self._finish_download(program)
        elif isinstance(program, Bystander):
            self._running = program if program.bytes_left else program.interrupted
        elif self._uart and chip.firmware.password[: self._password_matched] + bytes([byte]) == REV61.password:
            self._password_matched, self._running = 0, Bystander(chip, program)
        elif byte == chip.firmware.password[self._password_matched]:
            self._password_matched = (self._password_matched + 1) % len(chip.firmware.password)
            if not self._password_matched:
                self.program, self._running = "bootloader", Download(chip)
        elif not (program.queues_input and byte & 0x80):
            self._password_matched = 0

    def _finish_download(self, download: Download) -> None:
        """The image is not executed: any with a good checksum behaves as this board's TestICal."""
        if download.checksum_good:
            self.program, self.image = "testical", bytes(download.buffer)
            self.chip.set_pins(blue=False, red=False, bypass=False, muted=False, pulled_down=False)
        self._start_program()

    def _receive_break(self, start: float, seconds: float) -> None:
        chip = self.chip
        resets = self.hardware.hears_breaks and seconds >= _BREAK_DETECTED_S
        end = start + (_BREAK_DETECTED_S if resets else seconds)
        # Until the reset, a UART reads one NUL, and a processor that times its own bits reads one after another.
        nul = max(start, chip.time)
        while nul + HEARD < end:
            self._hear(nul, 0)
            nul = end if self._uart else chip.time
        if resets:
            # What was sent has gone down the string already, so a reply is finished rather than cut off.
            chip.halt(max(end, chip.line_free))
            chip.time = max(chip.time, start + seconds)
            self._boot()
            chip.log_reset(_BY_BREAK)
            self._start_program()

    def _trip_on_nuls(self, frames: list[Frame]) -> list[Frame]:
        """A detector that recovers too slowly adds up the low time of NULs that come back to back."""
        result, previous = [], self.last_input
        for start, symbol in frames:
            self._nul_run = self._nul_run + 1 if symbol == 0 and start - previous < 1.1 * FRAME else 0
            result.append(break_frame(start, 0.01) if self._nul_run == _NULS_THAT_TRIP else (start, symbol))
            previous = start
        return result

    def _boot(self) -> None:
        chip = self.chip
        chip.time += chip.firmware.boot_s
        if chip.flash and chip.flash.id != 255:
            chip.sent.append(break_frame(chip.time, _OWN_BREAK_S))
            chip.time = chip.line_free = chip.time + _OWN_BREAK_S

    def _start_program(self) -> None:
        self._password_matched = 0
        if self.program == "bootloader":
            self._running = Bootloader(self.chip)
            return
        self.chip.use(self.chip.flash or self.chip.defaults)
        self._running = InService(self.chip, self.program) if self.program in IN_SERVICE else start_testical(self.chip)
