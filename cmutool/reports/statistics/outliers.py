"""Finds boards that passed, but stand far from their fellows."""

from dataclasses import dataclass
from statistics import median

from cmutool.records.model import Run
from cmutool.reports.statistics.maths import resolution, robust_sigma
from cmutool.reports.statistics.series import Reading, Series, grouped, split

# The usual 3.5 is meant for one sample. Over a string's hundreds of readings it would flag good boards in most runs.
FAR_SIGMAS = 4
# A few readings often lie close by luck, so this over their number is added.
FOR_FEW = 24
FEWEST_FELLOWS = 6
# Nearer than this share of the limits' width is of no concern, however alike the others are.
LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Outlier:
    run: int
    board: int
    step: str
    name: str
    value: float
    # What its fellows would lead one to expect.
    typical: float
    unit: str
    sigmas: float


def outliers(series: Series, step: str, name: str, unit: str) -> list[Outlier]:
    """A board's fellows are those of its run, which shared a supply, a meter and a room; in a small run, all boards."""
    if series.low is None and series.high is None:
        return []
    passed = series.where([reading.passed for reading in series.readings])
    if len(passed.values) < FEWEST_FELLOWS:
        return []
    overall = median(passed.values)
    deviations = []
    for values in passed.by_run().values():
        middle = median(values) if len(values) >= FEWEST_FELLOWS else overall
        deviations += [value - middle for value in values]
    sigma = max(robust_sigma(deviations), resolution(series.values) / 2)
    width = 0 if series.low is None or series.high is None else series.high - series.low
    far = max((FAR_SIGMAS + FOR_FEW / len(deviations)) * sigma, LEAST_SHARE * width)
    return [
        Outlier(r.run, r.board, step, name, r.value, _typical(r, deviation, width), unit, round(deviation / sigma, 1))
        for r, deviation in zip(passed.readings, deviations, strict=True)
        if abs(deviation) > far and r.board is not None
    ]


def outliers_in(run: Run) -> list[Outlier]:
    passed = {board.id for board in run.boards if board.result == "pass"}
    numbers = (m for m in run.measurements if m.current and m.kind == "number" and m.board in passed)
    found = []
    for (step, name, unit), taken in grouped(numbers, lambda m: (m.step, m.name, m.unit)).items():
        readings = [
            Reading(run.id, m.board, m.value, (m.low, m.high), True, True) for m in taken if m.value is not None
        ]
        for series in split(readings, unit):
            found += outliers(series, step, name, unit)
    return found


def _typical(reading: Reading, deviation: float, series_width: float) -> float:
    """Back in the reading's own unit, if its series is in percent."""
    low, high = reading.limits
    stretch = (high - low) / series_width if series_width and low is not None and high is not None else 1
    return round(reading.value - deviation * stretch, 9)
