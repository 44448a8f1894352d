"""One CMU: its power, its receiver and its break detector."""

import math
from dataclasses import replace
from random import Random

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.firmware import Calibration
from firmware_stub.cmu.hardware import Hardware
from firmware_stub.cmu.software import Software
from firmware_stub.cmu.wire import (
    BIT,
    BREAK,
    FRAME,
    HEARD,
    HOP,
    Frame,
    break_frame,
    break_seconds,
    misread,
    next_low,
    sample,
)

_BREAK_DETECTED_S = 0.005
_NULS_THAT_TRIP = 64
_ADC_TUNING_S = 11.0


class Board:
    def __init__(self, hardware: Hardware, random: Random, program: str = "testical") -> None:
        self.hardware = hardware
        self.chip = Chip(hardware, random)
        self.software = Software(self.chip, program)
        self.powered = False
        # When `feed` must be called even if nothing arrives.
        self.due = math.inf
        self.last_input = self.last_output = -math.inf
        self._undecided: list[Frame] = []
        self._nul_run = 0
        self._deaf_until = -math.inf
        self._uart = hardware.firmware.uart

    @property
    def program(self) -> str:
        """The program in flash, or "bootloader" if there is none."""
        return self.software.program

    @property
    def image(self) -> bytes | None:
        """The bytes of the last good download."""
        return self.software.image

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
        self.software.power_on(at_once)
        self.due = now

    def load_by_jtag(self, now: float) -> None:
        self.software.program = "testical"
        self.hardware.monitor_bootloader = False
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
        if not self.hardware.input_works:
            frames = []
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
        if (program := self.software.running).queues_input:
            program.run_until(now)
            self.due = program.due
        sent, chip.sent = chip.sent, []
        if not (sent and self.hardware.output_works):
            return []
        self.last_output = chip.line_free
        return sent

    def _echo_plain_run(self, frames: list[Frame], place: int) -> int:
        """Does what `_receive` would for bytes that find the board idle and need only an echo, in a tight loop."""
        chip, program = self.chip, self.software.running
        plain = program.plain
        if frames[place][1] not in plain or self.software.password_matched or chip.wrong_speed:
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
        program = self.software.running
        if symbol >= BREAK:
            program.run_until(start)
            self._receive_break(start, break_seconds(symbol))
        elif program.queues_input:
            if program.takes(start + HOP):
                self._hear(start, symbol)
        elif start >= self.chip.time:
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
        chip = self.chip
        chip.time = max(chip.time, start + HOP)
        self.software.hear(misread(byte, chip.wrong_speed) if chip.wrong_speed else byte)

    def _receive_break(self, start: float, seconds: float) -> None:
        chip = self.chip
        resets = self.hardware.hears_breaks and seconds >= _BREAK_DETECTED_S
        end = start + (_BREAK_DETECTED_S if resets else seconds)
        # Until the reset, a UART reads one NUL, and a processor that times its own bits reads one after another.
        nul = max(start, chip.time)
        while nul + HEARD < end:
            self._hear(nul, 0)
            nul = end if self._uart else max(chip.time, nul + FRAME)
        if resets:
            self.reset(end, start + seconds)

    def reset(self, start: float, end: float) -> None:
        # What was sent has gone down the string already, so a reply is finished rather than cut off.
        self.chip.halt(max(start, self.chip.line_free))
        self.chip.time = max(self.chip.time, end)
        self.software.reset()

    def _trip_on_nuls(self, frames: list[Frame]) -> list[Frame]:
        """A detector that recovers too slowly adds up the low time of NULs that come back to back."""
        result, previous = [], self.last_input
        for start, symbol in frames:
            self._nul_run = self._nul_run + 1 if symbol == 0 and start - previous < 1.1 * FRAME else 0
            result.append(break_frame(start, 0.01) if self._nul_run == _NULS_THAT_TRIP else (start, symbol))
            previous = start
        return result
