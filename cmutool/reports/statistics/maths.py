"""The formulas, from the NIST/SEMATECH e-Handbook of Statistical Methods. See docs/reference/record.md."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

# The mean range of two readings from a normal distribution, in standard deviations.
D2 = 1.128
# The median absolute deviation of a normal distribution, in standard deviations.
MAD_PER_SIGMA = 0.6745
BINS = 24


@dataclass(frozen=True)
class Histogram:
    """Bins of one width. The first and the last also hold the readings beyond them."""

    start: float
    width: float
    counts: list[int]

    def edges(self, index: int) -> tuple[float, float]:
        return self.start + index * self.width, self.start + (index + 1) * self.width


def overall_sigma(values: Sequence[float]) -> float | None:
    """The sample standard deviation. `statistics.stdev` works in exact fractions, and is far too slow."""
    if len(values) < 2:
        return None
    if min(values) == max(values):
        return 0.0
    return math.dist(values, [fmean(values)] * len(values)) / math.sqrt(len(values) - 1)


def short_term_sigma(values: Sequence[float]) -> float | None:
    """From the mean step between successive readings, which a slow drift hardly changes."""
    return fmean([abs(after - before) for before, after in pairwise(values)]) / D2 if len(values) > 1 else None


def robust_sigma(deviations: Iterable[float]) -> float:
    return median(map(abs, deviations)) / MAD_PER_SIGMA


def capability(mean: float, sigma: float | None, low: float | None, high: float | None) -> float | None:
    """The room between the mean and the nearer limit, in units of three sigma."""
    room = [*([] if low is None else [mean - low]), *([] if high is None else [high - mean])]
    return min(room) / (3 * sigma) if room and sigma else None


def resolution(values: Iterable[float]) -> float:
    """The last decimal place that the readings use."""
    distinct = set(values)
    return 10.0 ** -next((n for n in range(9) if all(abs(v - round(v, n)) < 1e-10 for v in distinct)), 9)


def view(values: Sequence[float], low: float | None, high: float | None) -> tuple[float, float]:
    """What a plot should span: the limits, and the readings but for those so wild that they would flatten the rest."""
    everything = [min(values), max(values), *(end for end in (low, high) if end is not None)]
    least, most = min(everything), max(everything)
    if low is None or high is None or low == high:
        return least, most
    return max(least, low - (high - low) / 2), min(most, high + (high - low) / 2)


def histogram(values: Sequence[float], low: float | None, high: float | None) -> Histogram:
    """Limits fall on the edges of bins, so a reading outside never shares a bin with one inside."""
    # All is counted in the readings' own steps, so that rounding cannot put a reading in the wrong bin.
    step = resolution([*values, *(end for end in (low, high) if end is not None)])
    left, right = view(values, low, high)
    least, most = math.floor(round(left / step, 3)), math.ceil(round(right / step, 3))
    width: float = math.ceil((most - least + 1) / BINS)
    edge = round(low / step) if low is not None else round(high / step) + 1 if high is not None else least
    if low is not None and high is not None:
        assert low < high, "an exact count has no spread"
        inside = round(high / step) - edge + 1
        width = inside / max(1, inside // width)

    def bin_of(steps: int) -> int:
        return math.floor((min(max(steps, least), most) + 0.5 - edge) / width)

    first = bin_of(least)
    counts = [0] * (bin_of(most) - first + 1)
    for value, count in Counter(values).items():
        counts[bin_of(round(value / step)) - first] += count
    return Histogram((edge - 0.5 + first * width) * step, width * step, counts)
