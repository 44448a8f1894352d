"""A result is an interval, and it passes only if all of it is inside the limits."""

import math
from dataclasses import dataclass
from typing import Literal, Self

from cmutool.procedure import Limit

Verdict = Literal["PASS", "FAIL", "INCONCLUSIVE"]
# Above this a load works in its coarser range.
LOW_RANGE_A = 2.999


@dataclass(frozen=True)
class Estimate:
    """`value` is what is reported. The truth lies from `low` to `high`."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, error: float = 0.0) -> Self:
        """An overload stays one."""
        return cls(value, value - error, value + error) if math.isfinite(value) else cls(value, value, value)

    @property
    def rounded(self) -> float:
        """The value without the digits that its interval makes meaningless."""
        doubt = (self.high - self.low) / 2
        return round(self.value, 1 - math.floor(math.log10(doubt))) if 0 < doubt < math.inf else self.value

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.low + other.low, self.high + other.high)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.low - other.high, self.high - other.low)

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.low * factor, self.high * factor)

    def __truediv__(self, divisor: "Estimate") -> "Estimate":
        if divisor.low <= 0:
            return Estimate(math.nan, -math.inf, math.inf)
        corners = [end / by for end in (self.low, self.high) for by in (divisor.low, divisor.high)]
        return Estimate(self.value / divisor.value, min(corners), max(corners))

    def against(self, limit: Limit) -> Verdict:
        if limit.holds(self.low) and limit.holds(self.high):
            return "PASS"
        below = limit.low is not None and self.high < limit.low
        above = limit.high is not None and self.low > limit.high
        return "FAIL" if below or above else "INCONCLUSIVE"


@dataclass(frozen=True)
class Accuracy:
    """How far the instruments may be out. The fixed parts are the recipe's to change."""

    cell_mv: float
    load_ma: float

    def cell(self, volts: float) -> Estimate:
        return Estimate.around(volts, 0.001 * volts + self.cell_mv / 1000)

    def load(self, amps: float, up_to: float) -> Estimate:
        return Estimate.around(amps, 0.002 * amps + self.load_ma / 1000 * (1 if up_to <= LOW_RANGE_A else 2))

    def meter(self, volts: float, meter_range: float | None = None) -> Estimate:
        """A little worse than a 34401A a year after calibration. No range means the lowest that holds the reading."""
        meter_range = meter_range or next((top for top in (0.1, 1, 10) if abs(volts) <= top), 100)
        return Estimate.around(volts, 5e-5 * abs(volts) + max(4e-6, 1e-5 * meter_range))

    def ohms(self, resistance: float) -> Estimate:
        return Estimate.around(resistance, 0.001 * resistance)
