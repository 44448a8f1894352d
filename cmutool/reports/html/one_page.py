"""Fits a certificate's measurements on its one page.

A page without scripts cannot measure itself, so sizes are reckoned here, in rows of a table and in characters.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cmutool.records.model import Measurement, Result
from cmutool.reports.html.channels import Channels, condensed
from cmutool.reports.statistics.series import grouped

_ROWS_A_PAGE = 46
_CHARACTERS_A_LINE = 100
# Each is a number of columns and a zoom. The last is about 5 pt.
_LEGIBLE = [(1, 1.0), (1, 0.9), (2, 0.85), (2, 0.8), (2, 0.75), (2, 0.7), (2, 0.65), (2, 0.6)]
_MOST_FAILURES = 12


@dataclass(frozen=True)
class Count:
    """It stands in a table for measurements that have no room."""

    step: str
    name: str
    result: Result
    remark = shown_value = shown_limit = ""


Row = Measurement | Channels | Count


@dataclass(frozen=True)
class Fit:
    rows: Sequence[Row]
    columns: int
    zoom: float
    # What was left out, if anything.
    shortened: str


def fit(taken: list[Measurement], prose: Sequence[str], other_rows: float) -> Fit:
    """The fullest table that is legible, beside these paragraphs and the height of so many other rows."""
    for attempt in _attempts(taken):
        if _height(attempt, prose) + other_rows <= _ROWS_A_PAGE:
            break
    return attempt


def _attempts(taken: list[Measurement]) -> Iterator[Fit]:
    yield from (Fit(taken, *layout, "") for layout in _LEGIBLE[:2])
    rows: Sequence[Row] = condensed(taken)
    note = "Channels that passed share a line, from the lowest reading to the highest." * (len(rows) < len(taken))
    yield from (Fit(rows, *layout, note) for layout in _LEGIBLE)
    failures = [m for m in taken if m.result == "fail"][:_MOST_FAILURES]
    rest = [m for m in taken if m not in failures]
    note = "There is no room for every measurement."
    by_step: list[Row] = [*failures, *_counted(rest, by_step=True)]
    yield from (Fit(by_step, *layout, note) for layout in _LEGIBLE)
    in_all: list[Row] = [*failures, *_counted(rest, by_step=False)]
    yield from (Fit(in_all, *layout, note) for layout in [*_LEGIBLE, (2, 0.5), (2, 0.4), (2, 0.3)])


def _counted(taken: list[Measurement], by_step: bool) -> list[Count]:
    groups = grouped(taken, lambda m: (m.step if by_step else "", m.result))
    return [
        Count(step, group[0].name if len(group) == 1 else f"{len(group)} measurements", result)
        for (step, result), group in groups.items()
    ]


def _height(table: Fit, prose: Sequence[str]) -> float:
    """Shrinking lengthens the lines too."""
    line, name = _CHARACTERS_A_LINE / table.zoom, (50 if table.columns == 1 else 22) / table.zoom
    text = sum(0.45 + 0.8 * _lines(words, line) for words in [*prose, table.shortened] if words)
    rows = sum(0.2 + 0.8 * _lines(row.name, name) + 0.7 * _lines(row.remark, name) for row in table.rows)
    # One of two columns may be the longer.
    return table.zoom * (text + 3 + rows * (1 if table.columns == 1 else 0.6))


def _lines(text: str, width: float) -> int:
    return math.ceil(len(text) / width)
