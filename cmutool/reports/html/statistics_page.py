"""The statistics, with their plots."""

import math
from collections.abc import Sequence

from markupsafe import Markup

from cmutool.reports.html.chart import Axis, Chart
from cmutool.reports.html.render import render
from cmutool.reports.statistics.spread import Spread
from cmutool.reports.statistics.summary import METHOD, Statistics

_MOST_OUTLIERS = 100


def statistics_page(statistics: Statistics) -> str:
    return render(
        "statistics.html",
        statistics=statistics,
        method=METHOD,
        most_outliers=_MOST_OUTLIERS,
        histogram=_histogram,
        drift=_drift,
    )


def _histogram(spread: Spread) -> Markup:
    bins = spread.histogram
    limits = _limits(spread)
    x = Axis.around([bins.start, bins.start + bins.width * len(bins.counts), *limits], spread.unit)
    chart = Chart(f"Histogram of {spread.name}", x, Axis(0, max(bins.counts) * 1.08, "readings", whole=True))
    for index, count in enumerate(bins.counts):
        left, right = bins.edges(index)
        if count:
            chart.box(left, right, 0, count, "bar fail" if spread.side(index) else "bar", f"Readings: {count}")
    for end in limits:
        chart.rule_at_x(end, f"{end:.7g}")
    return chart.svg()


def _drift(spread: Spread) -> Markup:
    periods = spread.periods
    points = [(place, period.mean) for place, period in enumerate(periods)]
    names = {
        float(place): str(periods[place].first_run) for place in range(0, len(periods), math.ceil(len(periods) / 6))
    }
    near = [spread.mean + sigmas * (spread.sigma or 0) for sigmas in (-1, 1)]
    y = Axis.around([*near, *(mean for _, mean in points)], f"mean {spread.unit}".strip())
    chart = Chart(f"Drift of {spread.name}", Axis(-0.5, len(periods) - 0.5, "run", names=names), y)
    chart.line([(-0.5, spread.mean), (len(periods) - 0.5, spread.mean)], "mean")
    for end in (end for end in _limits(spread) if y.low <= end <= y.high):
        chart.rule_at_y(end, "limit")
    chart.line(points, "series s0")
    for point, period in zip(points, periods, strict=True):
        runs = "-".join(map(str, dict.fromkeys([period.first_run, period.last_run])))
        chart.dot(point, "series s0", f"Run {runs}: {spread.rounded(period.mean)}", radius=2)
    return chart.svg()


def _limits(spread: Spread) -> Sequence[float]:
    return [end for end in (spread.low, spread.high) if end is not None]
