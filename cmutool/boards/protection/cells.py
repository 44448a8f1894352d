"""The supplies that stand in for the cells. Cells count from 1, at B-."""

import math

from cmutool.boards.protection.errors import BenchError
from cmutool.boards.protection.estimate import Accuracy
from cmutool.instruments.bench import Bench
from cmutool.instruments.output import Supply
from cmutool.port import Clock

RESTING_V = 3.8
_GAUGE_AWAKE_V = 3.0
_SETTLING_S = 1.0
_POLL_S = 0.02
_SETTLED_V = 0.002
_RAMP_STEP_S = 0.05


def cell_names(count: int) -> list[str]:
    """As the bench file names their supplies."""
    return [f"cell{number}" for number in range(1, count + 1)]


class Cells:
    def __init__(self, bench: Bench, count: int, accuracy: Accuracy, clock: Clock) -> None:
        self._bench = bench
        self._count = count
        # Of the supplies that are on.
        self.settings: dict[int, float] = {}
        # Counts the times that the pack has been off, or too low for a gauge to keep what was written to it.
        self.outages = 0
        self._read_back: dict[int, float] = {}
        self._limit_a = 0.0
        self._accuracy = accuracy
        self._clock = clock

    @property
    def supplies(self) -> dict[int, Supply]:
        return dict(enumerate(map(self._bench.supply, cell_names(self._count)), 1))

    @property
    def pack(self) -> float:
        return sum(self._read_back.values())

    def pack_with(self, cell: int, volts: float) -> float:
        return self.pack - self._read_back[cell] + volts

    def rest(self, limit_a: float) -> None:
        """Brings every cell to its resting voltage, from the bottom up, and switches on those that are off."""
        changed, self._limit_a = limit_a != self._limit_a, limit_a
        for cell, supply in self.supplies.items():
            if cell not in self.settings:
                self.outages += 1
                supply.switch_on(RESTING_V, self._limit(cell))
                self._settle(cell, RESTING_V)
            elif changed or self.settings[cell] != RESTING_V:
                self.set(cell, RESTING_V)

    def set(self, cell: int, volts: float) -> float:
        """Returns the read-back, once it has settled."""
        self.supplies[cell].set(volts, self._limit(cell))
        return self._settle(cell, volts)

    def set_all(self, volts: float) -> None:
        for cell in self.supplies:
            self.set(cell, volts)

    def ramp(self, cell: int, volts: float, seconds: float) -> None:
        start, began = self.settings[cell], self._clock.now()
        steps = max(1, math.ceil(seconds / _RAMP_STEP_S))
        for step in range(1, steps + 1):
            self._clock.sleep(began + seconds * step / steps - self._clock.now())
            self.set(cell, round(start + (volts - start) * step / steps, 4))

    def hold(self, seconds: float) -> None:
        """Waits, and looks at the supplies first: one that sags can trip the board, and then recover unseen."""
        end = self._clock.now() + seconds
        for cell, supply in self.supplies.items():
            self._accept(cell, supply.measure_volts())
            if self._clock.now() >= end:
                return
        self._clock.sleep(end - self._clock.now())

    def check(self) -> None:
        """Before a board is blamed for a lost output."""
        for cell, supply in self.supplies.items():
            self._accept(cell, supply.measure_volts())
            if supply.is_limiting():
                raise BenchError(f"{supply.entry.title} is in current limit.", self._too_weak(cell))

    def _limit(self, cell: int) -> float:
        return min(self._limit_a, self.supplies[cell].entry.ceiling.amps)

    def _settle(self, cell: int, volts: float) -> float:
        self.settings[cell] = volts
        self.outages += sum(self.settings.values()) < _GAUGE_AWAKE_V
        give_up, before = self._clock.now() + _SETTLING_S, volts
        while True:
            now = self.supplies[cell].measure_volts()
            if (abs(now - before) <= _SETTLED_V and self._is_near(cell, now)) or self._clock.now() >= give_up:
                return self._accept(cell, now)
            before = now
            self._clock.sleep(_POLL_S)

    def _is_near(self, cell: int, volts: float) -> bool:
        """Its setting and its read-back may each be out by its accuracy."""
        wanted = self._accuracy.cell(self.settings[cell])
        return abs(volts - wanted.value) <= wanted.high - wanted.low

    def _accept(self, cell: int, volts: float) -> float:
        if not self._is_near(cell, volts):
            raise BenchError(
                f"{self.supplies[cell].entry.title} is set to {self.settings[cell]:g} V but reads {volts:.3f} V.",
                self._advice(cell, volts - self.settings[cell]),
            )
        self._read_back[cell] = volts
        return volts

    def _advice(self, cell: int, excess_v: float) -> str:
        if abs(excess_v) < 0.05:
            return "Check its sense leads. If the supply is simply no more accurate than that, raise cell_error_mv."
        if excess_v > 0:
            return "A supply cannot sink. Fit a bleed resistor that draws twice the charge current or more."
        return self._too_weak(cell)

    def _too_weak(self, cell: int) -> str:
        return (
            f"It must carry the load and its bleed resistor, within a limit of {self._limit(cell):g} A. "
            "Check the supply and its sense leads, and look for a short."
        )
