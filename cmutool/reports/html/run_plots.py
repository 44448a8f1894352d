"""The plots of one run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any

from markupsafe import Markup

from cmutool.records.model import Measurement
from cmutool.reports.html.channels import find_channels
from cmutool.reports.html.chart import Axis, Chart
from cmutool.reports.statistics.maths import view
from cmutool.reports.statistics.outliers import Outlier
from cmutool.reports.statistics.series import grouped
from cmutool.reports.summary import Check

_MOST_NAMED = 6
COLOURS = 6


@dataclass(frozen=True)
class Figure:
    title: str
    limit: str
    svg: Markup


def figures(checks: Sequence[Check], outliers: Sequence[Outlier]) -> list[Figure]:
    """A plot across the boards for each number that has limits, but one plot for all the channels of a check."""
    far = {(one.board, one.step, one.name) for one in outliers}
    numbers = [m for check in checks for m in check.by_board.values() if m.value is not None and m.low != m.high]
    channels_of = {id(m): channels for channels in find_channels(numbers) for _, m in channels.members}
    found = []
    for taken in grouped(numbers, lambda m: channels_of.get(id(m)) or (m.step, m.name, m.unit)).values():
        if channels := channels_of.get(id(taken[0])):
            name, points, across = channels.name, channels.members, "channel"
        else:
            name, points, across = taken[0].name, [(m.board or 0, m) for m in taken], "board"
        limits = {m.shown_limit for m in taken}
        if len(points) > 1:
            title = f"{taken[0].step} {name}"
            limit = limits.pop() if len(limits) == 1 else f"limits by {across}"
            found.append(Figure(title, limit, _readings(title, across, sorted(points, key=itemgetter(0)), far)))
    return found


def _readings(title: str, across: str, points: list[tuple[int, Measurement]], far: Collection[object]) -> Markup:
    """Each reading over the band of its own limits."""
    by_limits = grouped((m for _, m in points), lambda m: (m.low, m.high))
    spans = [end for limits, taken in by_limits.items() for end in view([m.value or 0 for m in taken], *limits)]
    x = Axis(points[0][0] - 0.5, points[-1][0] + 0.5, across, whole=True)
    chart = Chart(title, x, Axis.around(spans, points[0][1].unit))
    for (low, high), group in groupby(points, lambda point: (point[1].low, point[1].high)):
        places = [place for place, _ in group]
        left, right = places[0] - 0.5, places[-1] + 0.5
        chart.box(left, right, low, high, "band")
        for end in (end for end in (low, high) if end is not None):
            chart.line([(left, end), (right, end)], "limit")
    styles = ["far" if (m.board, m.step, m.name) in far else m.result for _, m in points]
    named = len(styles) - styles.count("pass") <= _MOST_NAMED
    for (place, m), style in zip(points, styles, strict=True):
        radius = 3.2 if style != "pass" else 2.6 if len(points) <= 40 else 1.5
        chart.dot((place, m.value or 0), style, f"Board {m.board}, {m.name}: {m.shown_value}", radius)
        if style != "pass" and named:
            chart.label((place, m.value or 0), f"#{m.board}")
    return chart.svg()


def detail_plot(plot: Mapping[str, Any]) -> Markup:
    """One of the plots in a measurement's `detail`, as docs/reference/architecture.md describes them."""
    all_series = [
        (series.get("style"), [(x, y) for x, y in series["points"] if x is not None and y is not None])
        for series in plot.get("series", [])
    ]
    marks = plot.get("marks", [])

    def axis(name: str, index: int) -> Axis:
        values = [point[index] for _, points in all_series for point in points]
        return Axis.around(
            [*values, *(mark["at"] for mark in marks if mark["axis"] == name)] or [0], plot.get(name, "")
        )

    chart = Chart(plot.get("title", ""), axis("x", 0), axis("y", 1))
    for mark in marks:
        (chart.rule_at_x if mark["axis"] == "x" else chart.rule_at_y)(mark["at"], mark.get("label", ""))
    for number, (style, points) in enumerate(all_series):
        if style == "dots" or len(points) == 1:
            for point in points:
                chart.dot(point, f"series s{number % COLOURS}", radius=2.2)
        else:
            chart.line(points, f"series s{number % COLOURS}")
    return chart.svg()


def gauge(m: object) -> int | None:
    """Where the reading lies, in percent of a scale whose middle 60 are within the limits."""
    if not isinstance(m, Measurement) or m.value is None or m.low is None or m.high is None or m.low == m.high:
        return None
    return round(min(max(20 + 60 * (m.value - m.low) / (m.high - m.low), 2), 98))
