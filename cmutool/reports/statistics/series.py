"""Sorts one measurement's readings into series that share their limits, so that unlike ones are never mixed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import compress, islice
from operator import attrgetter
from typing import NamedTuple, TypeVar

Limits = tuple[float | None, float | None]
T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
# Up to this many sets of limits are taken for different firmwares or settings, and get a series each.
_FEW = 6


class Reading(NamedTuple):
    run: int
    # None for the bench.
    board: int | None
    value: float
    limits: Limits
    # The board's first reading, as it came from the line.
    first: bool
    # The reading with which a board passed.
    passed: bool


@dataclass(frozen=True)
class Series:
    unit: str
    low: float | None
    high: float | None
    # In the order of their runs.
    readings: list[Reading]
    # One for each reading, on the scale of `low` and `high`.
    values: list[float]
    # Empty where the values are the readings themselves. Otherwise it says what they are.
    scale: str = ""

    def where(self, kept: list[bool]) -> "Series":
        return replace(self, readings=list(compress(self.readings, kept)), values=list(compress(self.values, kept)))

    def by_run(self) -> dict[int, list[float]]:
        values = iter(self.values)
        sizes = Counter(map(attrgetter("run"), self.readings))
        return {run: list(islice(values, size)) for run, size in sizes.items()}


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def split(readings: list[Reading], unit: str) -> list[Series]:
    by_limits = grouped(readings, attrgetter("limits"))
    if len(by_limits) == 1 or (len(by_limits) <= _FEW and not _move_within_a_run(readings)):
        return [_plain(group, unit) for group in by_limits.values()]
    shapes = {limits: _shape(limits) for limits in by_limits}
    many = len(set(shapes.values())) > _FEW
    if many:
        shapes = {limits: "any width" if isinstance(s, float) and s else s for limits, s in shapes.items()}
    groups = grouped(readings, lambda reading: shapes[reading.limits])
    return [_in_percent(group) if shape == "any width" else _shifted(group, unit) for shape, group in groups.items()]


def _move_within_a_run(readings: list[Reading]) -> bool:
    return len({(reading.run, reading.limits) for reading in readings}) > len({reading.run for reading in readings})


def _shape(limits: Limits) -> Hashable:
    """The width of a range, or else which of its ends are open."""
    low, high = limits
    return (low is None, high is None) if low is None or high is None else float(f"{high - low:.6g}")


def _plain(readings: list[Reading], unit: str) -> Series:
    return Series(unit, *readings[0].limits, readings, [reading.value for reading in readings])


def _middle(limits: Limits) -> float:
    ends = [end for end in limits if end is not None]
    return sum(ends) / len(ends)


def _shifted(readings: list[Reading], unit: str) -> Series:
    """For limits that differ only in where they lie."""
    all_limits = {reading.limits for reading in readings}
    if len(all_limits) == 1:
        return _plain(readings, unit)
    middles = {limits: _middle(limits) for limits in all_limits}
    limits = readings[0].limits
    low, high = (None if end is None else round(end - middles[limits], 9) for end in limits)
    values = [round(reading.value - middles[reading.limits], 9) for reading in readings]
    return Series(
        unit, low, high, readings, values, "from own limit" if None in limits else "from middle of own limits"
    )


def _in_percent(readings: list[Reading]) -> Series:
    values = []
    for reading in readings:
        low, high = reading.limits
        assert low is not None and high is not None
        values.append(round(200 * (reading.value - low) / (high - low) - 100, 9))
    return Series("%", -100, 100, readings, values, "of the way from middle to own limit")
