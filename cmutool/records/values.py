"""Checks what a procedure gives the record, and turns it into Python's plain types.

A procedure may hold numpy scalars, Decimals or NaN. The record holds only what every report can read: finite floats,
text, and JSON whose plots have the documented form. Anything else raises TypeError or ValueError, which the engine
reports with the procedure's line.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Number, Rational, Real
from typing import Any, get_args

from cmutool.common.limits import Limit
from cmutool.records.model import Measurement, MeasurementKind, Part, Result, Suspect

# No instrument gives a number outside these sizes, and the arithmetic of plots and statistics would overflow on one.
_LARGEST = 1e100
_SMALLEST = 1e-100
# A reading that is text must fit in a certificate's table.
_LONGEST_READING = 500
_SERIES_EXAMPLE = '{"name": "held", "points": [[0, 4.2], [1, 4.3]]}'
_MARK_EXAMPLE = '{"axis": "y", "at": 4.25, "label": "low limit"}'


def plain_measurement(measurement: Measurement) -> Measurement:
    """Return the measurement as the record stores it."""
    if measurement.result not in get_args(Result):
        raise ValueError(
            f'the result must be "pass", "fail", "untested" or "not_applicable", not {measurement.result!r}'
        )
    if measurement.kind not in get_args(MeasurementKind):
        raise ValueError(f'the kind must be "number", "yes_no" or "text", not {measurement.kind!r}')
    return replace(
        measurement,
        name=plain_text(measurement.name, "the name"),
        value=finite_or_none(measurement.value, "the value"),
        unit=plain_text(measurement.unit, "the unit"),
        low=finite_or_none(measurement.low, "the low limit"),
        high=finite_or_none(measurement.high, "the high limit"),
        source=plain_text(measurement.source, "the source"),
        remark=plain_text(measurement.remark, "the remark"),
        sticker=plain_text(measurement.sticker, "the sticker") or None,
        detail=_plain_detail(measurement.detail),
    )


def plain_part(part: Part) -> Part:
    """Return a component of the board's drawing as the record stores it."""
    sizes = {}
    for field in ("x", "y", "width", "height"):
        size = finite_or_none(getattr(part, field), f"a part's {field}")
        if size is None:
            raise ValueError(f"the {field} of the part {part.name} must be a finite number")
        sizes[field] = size
    return Part(name=plain_text(part.name, "a part's name"), job=plain_text(part.job, "a part's job"), **sizes)


def plain_suspect(suspect: Suspect) -> Suspect:
    """Return a place to look for a fault as the record stores it."""
    return Suspect(plain_text(suspect.part, "a suspect's part"), plain_text(suspect.reason, "a suspect's reason"))


def plain_limit(limit: Limit) -> Limit:
    """Return a limit whose ends are floats. Raise ValueError if one is NaN, which no reading could meet."""
    return Limit(_plain_end(limit.low), _plain_end(limit.high), limit.unit)


def _plain_end(end: object) -> float | None:
    """Return one end of a limit as a float, or None if it is open."""
    if end is None:
        return None
    number = plain_number(end, "a limit")
    if math.isnan(number):
        raise ValueError("a limit must be a number, not NaN")
    return number


def plain_number(value: object, what: str) -> float:
    """Return a real number of any type as a float, which may be infinite or NaN. `what` names it in the error."""
    if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
        raise TypeError(f"{what} must be a number, not {value!r:.40}")
    if isinstance(value, Real) and not isinstance(value, float | Rational):
        # numpy's float32 of 3.3 would widen to 3.2999999, and fail a limit that starts at 3.3.
        return float(str(value))
    return float(value)


def finite_or_none(value: object, what: str) -> float | None:
    """Return a number as a float, or None if it is absent, infinite or NaN."""
    if value is None:
        return None
    number = plain_number(value, what)
    if math.isnan(number) or abs(number) > _LARGEST:
        return None
    if abs(number) < _SMALLEST:
        return 0.0
    return number


def plain_text(value: object, what: str) -> str:
    """Return a value as text, which is empty for None. Bytes are refused, since their encoding is unknown."""
    if value is None:
        return ""
    if isinstance(value, bytes | bytearray):
        raise TypeError(f"{what} must be text, not the bytes {value!r:.40}. Decode them first")
    if isinstance(value, str):
        return value
    return str(value)


def text_reading(value: object, what: str) -> str:
    """Return a reading that is text. Raise TypeError for anything else, and ValueError if it is too long."""
    if not isinstance(value, str | bytes):
        raise TypeError(f"{what} must be text, to be checked against a pattern, not {value!r:.40}")
    text = plain_text(value, what)
    if len(text) > _LONGEST_READING:
        raise ValueError(f"{what} has {len(text):,} characters, and a reading may have {_LONGEST_READING}")
    return str(text)


def _plain_detail(detail: object) -> dict[str, Any] | None:
    """Return a measurement's detail as JSON values, or None if it is empty."""
    if detail is None:
        return None
    if not isinstance(detail, Mapping):
        raise TypeError(f"the detail must be a dict, not a {type(detail).__name__}")
    values: dict[str, Any] = _plain_json(detail, "detail")
    if "plots" in values:
        values["plots"] = plain_plots(values["plots"])
    return values or None


def _plain_json(value: Any, where: str) -> Any:
    """Return a value in the types that JSON has. `where` is its place in the detail, for the error."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Number):
        return finite_or_none(value, where)
    if isinstance(value, Mapping):
        entries = {}
        for key, item in value.items():
            entries[plain_text(key, f"a key of {where}")] = _plain_json(item, f"{where}[{key!r}]")
        return entries
    if isinstance(value, list | tuple):
        return [_plain_json(item, where) for item in value]
    if hasattr(value, "tolist"):
        # An array, or numpy's bool.
        return _plain_json(value.tolist(), where)
    raise TypeError(f"{where} holds a {type(value).__name__}. The record keeps only numbers, text, lists and dicts")


def plain_plots(plots: object) -> list[dict[str, Any]]:
    """Return a detail's plots, given as JSON values. Raise TypeError or ValueError unless a report can draw them."""
    return [_plain_plot(plot) for plot in _list_of_dicts(plots, "plots")]


def _plain_plot(plot: dict[str, Any]) -> dict[str, Any]:
    """Return one plot, without any mark that has no place on its axis."""
    if "series" not in plot and "marks" not in plot:
        raise ValueError(f'a plot needs "series", a list of entries like {_SERIES_EXAMPLE}')
    _require_text(plot, "title", "x", "y")
    plain = dict(plot)
    if "series" in plot:
        plain["series"] = [_plain_series(series) for series in _list_of_dicts(plot["series"], "series")]
    if "marks" in plot:
        plain["marks"] = _plain_marks(_list_of_dicts(plot["marks"], "marks"))
    return plain


def _plain_series(series: dict[str, Any]) -> dict[str, Any]:
    """Return one series of a plot. A point's x or y may be None, and that point is not drawn."""
    if not isinstance(series.get("points"), list):
        raise ValueError(f'a plot\'s series needs "points", as in {_SERIES_EXAMPLE}')
    points = []
    for point in series["points"]:
        if not isinstance(point, list) or len(point) != 2:
            raise ValueError(f"a plot's point must be a pair, [x, y], not {point!r:.40}")
        x, y = point
        points.append([finite_or_none(x, "a point's x"), finite_or_none(y, "a point's y")])
    return {**series, "points": points}


def _plain_marks(marks: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a plot's marks, without those that are at no finite value, such as the open end of a limit."""
    placed = []
    for mark in marks:
        if mark.get("axis") not in ("x", "y") or "at" not in mark:
            raise ValueError(f'a plot\'s mark needs "axis" and "at", as in {_MARK_EXAMPLE}')
        _require_text(mark, "label")
        position = finite_or_none(mark["at"], "a mark's position")
        if position is not None:
            placed.append({**mark, "at": position})
    return placed


def _list_of_dicts(value: object, key: str) -> list[dict[str, Any]]:
    """Return the value of one of a plot's keys, or raise TypeError unless it is a list of dicts."""
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise TypeError(f'"{key}" must be a list of dicts, not {value!r:.40}')
    return value


def _require_text(entry: dict[str, Any], *keys: str) -> None:
    """Raise TypeError if one of these keys of a plot or a mark holds anything but text."""
    for key in keys:
        if not isinstance(entry.get(key, ""), str):
            raise TypeError(f'a plot\'s "{key}" is a caption, so it must be text, not {entry[key]!r:.40}')
