"""Searches and delay captures, in the form that reports draw."""

import math
from typing import Any

from cmutool.boards.protection.search import Found
from cmutool.boards.protection.trace import Delay, Trace
from cmutool.procedure import Limit


def search_plot(title: str, axis: str, change: str, found: Found, limit: Limit) -> dict[str, Any]:
    """`change` is the word for what the search waits for, such as "tripped"."""
    series = []
    for name, changed in (("held", False), (change, True)):
        points = [[probe.time_s, probe.read_back] for probe in found.probes if probe.changed == changed]
        series += [{"name": name, "points": points, "style": "dots"}] if points else []
    marks = _marks("y", {"low limit": limit.low, "high limit": limit.high})
    return {"title": title, "x": "time (s)", "y": axis, "series": series, "marks": marks}


def delay_plot(title: str, trace: Trace, delay: Delay | None, limit: Limit) -> dict[str, Any]:
    """Time counts from the last reading before the stimulus."""
    zero = delay.stimulus_at if delay else 0.0
    readings = zip(trace.times, trace.volts, strict=True)
    points = [[round((time - zero) * 1000, 3), round(volts, 5)] for time, volts in readings if math.isfinite(volts)]
    marks = _marks("x", {"stimulus": 0, "low limit": limit.low, "high limit": limit.high}) if delay else []
    series = [{"name": "P+ to P-", "points": points, "style": "line"}]
    return {"title": title, "x": "time (ms)", "y": "P+ to P- (V)", "series": series, "marks": marks}


def _marks(axis: str, places: dict[str, float | None]) -> list[dict[str, Any]]:
    return [{"axis": axis, "at": at, "label": label} for label, at in places.items() if at is not None]
