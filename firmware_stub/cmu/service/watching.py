"""What an in-service program does unasked: it measures, balances, and sends and passes on status bytes."""

import math
from collections import deque

from firmware_stub.cmu.chip import QUEUE_BYTES, Chip
from firmware_stub.cmu.meter import LINK_OFF_READING
from firmware_stub.cmu.stress import (
    COLD,
    COMMS_ERROR,
    HEAT,
    HIGH_VOLTAGE,
    LINK,
    LOW_VOLTAGE,
    MONITOR,
    MONOLITH,
    STATUS,
    Rules,
)
from firmware_stub.cmu.value_commands import ValueCommands

SILENT_PERIODS = 9
_BYPASS_WARMTH_C, _BYPASS_WARMTH_S = 15, 300
_LINK_STEP_MV = 8
_UNBOLTED_MV = 100
# How far a board that has nothing to send may fall behind the bench's clock.
_MOST_LAG_S = 0.5
# rev64 counts its periods from a moment in its bootloader, before the program starts.
_REV64_HEAD_START_S = 0.08


class Watching(ValueCommands):
    queues_input = True

    def __init__(self, chip: Chip, rules: Rules) -> None:
        super().__init__(chip)
        self.rules = rules
        self.letter = rules.letter
        if rules is MONITOR:
            self.period, self._pause = (1 / 16, 0.0105) if chip.firmware.uart else (0.065536, 0.0035)
        else:
            # `monolith` converts in the background.
            self.period, self._pause = 0.5, 0.001 if rules is MONOLITH else 0.008
        self.sends_status = True
        self.charging = False
        # Tenths of an amp, as the BMU last announced it.
        self.current = 0
        self.status = self.silent_periods = self.periods = 0
        self.corrected_mv = self.resting_c = 0
        self._warm_until = -math.inf
        self._judged: object = None
        self._started = chip.time
        self._taken_at: deque[float] = deque()
        self._next_period = 0.0
        self._head_start = _REV64_HEAD_START_S * chip.firmware.uart
        self.measure_from(chip.time - self._head_start + self.period)

    def measure_from(self, time: float) -> None:
        self._next_period = time
        self._schedule()

    def resume(self) -> None:
        self.chip.queues_output = True
        self.measure_from(self.chip.time + self.period)

    def settle(self, reset_at: float, since: float) -> None:
        """Begins at `since`, but keeps the beat of a board that was reset at `reset_at`."""
        reset_at -= self._head_start
        self.periods = -math.floor((reset_at - since) / self.period) - 1
        self.measure_from(reset_at + (self.periods + 1) * self.period)

    def takes(self, time: float) -> bool:
        if time < self._started:
            return False
        if self.chip.time <= time:
            # Measuring waits until the queue is empty.
            self.run_until(time)
        waiting = self._taken_at
        while waiting and waiting[0] <= time:
            waiting.popleft()
        if len(waiting) >= QUEUE_BYTES - 1:
            return False
        if self.chip.time > time:
            waiting.append(self.chip.time)
        return True

    def hear(self, byte: int) -> None:
        if not byte & STATUS:
            super().hear(byte)
        elif self.rules.is_valid(byte):
            self.silent_periods = 0
            self._schedule()
            if not self.status & COMMS_ERROR:
                self.pass_status_on(byte)

    def pass_status_on(self, byte: int) -> None:
        self.chip.echo(self.rules.combined(byte, self.status))

    def run_until(self, time: float) -> None:
        chip = self.chip
        while self._next_period <= time:
            begun = chip.time = max(chip.time, self._next_period)
            self._next_period += self.period
            self.periods += 1
            self.silent_periods = min(255, self.silent_periods + 1)
            self.each_period()
            chip.time = begun + self._pause
            self.status &= ~COMMS_ERROR
            if self.sends_status and self.silent_periods >= SILENT_PERIODS:
                self._start_status()
        self._schedule()

    def each_period(self) -> None:
        """Judges the cell again only if something has changed, which keeps a long string quick to emulate."""
        chip, hardware = self.chip, self.chip.hardware
        if chip.pins.bypass and chip.firmware.uart:
            self._warm_until = chip.time + _BYPASS_WARMTH_S
        cell = hardware.source, hardware.temperature, hardware.link_mv, hardware.pinned and dict(hardware.pinned)
        settings = chip.ram, chip.thresholds, self.current, self.charging, chip.time < self._warm_until
        state = cell, settings, hardware.divider, hardware.sensor_works, chip.pins[1:3], id(chip.stress_log)
        if state != self._judged:
            self._judged = state
            self._judge()

    def cell_mv(self) -> int:
        return self._compensated(self.meter.cell())

    def bolt_mv(self) -> int:
        return self._compensated(self.meter.bolt())

    def _compensated(self, millivolts: int) -> int:
        if self.rules is not MONOLITH:
            return millivolts
        degrees = self.meter.temperature()
        self.chip.time -= 2 * self.chip.firmware.measure_s
        return millivolts - (degrees - 23 >> 2)

    def _judge(self) -> None:
        chip, rules, limits = self.chip, self.rules, self.chip.thresholds
        degrees = self.meter.temperature()
        microohms = chip.ram.resistance * (1 + 2 ** (1 - max(-40, degrees) / 10))
        millivolts = self.corrected_mv = self.cell_mv() - int(self.current * microohms / 10_000)
        bypass = millivolts >= limits.bypass
        warm = chip.firmware.uart and (bypass or chip.time < self._warm_until)
        if not warm:
            self.resting_c = degrees
        causes = [(HIGH_VOLTAGE, millivolts, (limits.high_zero, limits.high_step or 1))]
        if millivolts >= _UNBOLTED_MV and not self.charging:
            causes.append((LOW_VOLTAGE, millivolts, rules.low))
        causes.append((HEAT, degrees - _BYPASS_WARMTH_C * warm, rules.heat))
        if self.charging or rules is not MONITOR:
            causes.append((COLD, degrees, rules.cold))
        if rules.judges_link and chip.firmware.uart and (link := self.meter.link()) != LINK_OFF_READING:
            causes.append((LINK, link, (0, _LINK_STEP_MV)))
        stress = worst = 0
        for cause, reading, (zero, step) in causes:
            chip.stress_log.note_reading(cause, reading)
            if (level := (reading - zero) // step) > stress:
                stress, worst = level, cause
        chip.stress_log.note_stress(stress, worst)
        self.status = rules.status(stress, worst, millivolts >= limits.full)
        if (bypass, stress >= limits.alarm) != (chip.pins.bypass, chip.pins.red):
            chip.set_pins(bypass=bypass, red=stress >= limits.alarm)

    def _start_status(self) -> None:
        """Only a battery's first board expects to hear none."""
        if self.chip.ram.id > 1 or (self.chip.ram.id == 0 and self.rules is not MONITOR):
            self.status |= COMMS_ERROR
            every = self.rules.names_itself_every
            if every and self.periods > 0 and self.periods % every == 0:
                self.reply("c", 0, 0)
        self.chip.echo(STATUS | self.status)

    def _schedule(self) -> None:
        quiet_for = max(0, SILENT_PERIODS - 1 - self.silent_periods) * self.period
        self.due = self._next_period + (min(quiet_for, _MOST_LAG_S) if self.sends_status else _MOST_LAG_S)
