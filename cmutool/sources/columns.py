"""What the header of a readings file says: which column holds what, and in which unit."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from cmutool.units import base_unit, find_unit

ID, SERIAL = "id", "serial"
# Other names for a column, the surest first.
_NAMES = {
    ID: [
        "cmu id",
        "board id",
        "id no",
        "id number",
        "cmu",
        "board",
        "cmu no",
        "board no",
        "cmu number",
        "board number",
    ],
    SERIAL: ["serial number", "serial no", "serial nr", "sn", "s n", "label"],
    "pad voltage": ["voltage", "cell voltage", "volts", "volt", "v"],
    "temperature": ["temp", "t"],
}
# What a column holds whose header is only a unit.
_BY_UNIT = {"V": "pad voltage", "°C": "temperature"}


@dataclass(frozen=True)
class Column:
    place: int
    # ID, SERIAL or a quantity.
    holds: str
    # As the header gives it, so it may be no unit at all.
    unit: str
    # Among columns that hold the same, the lowest is the one that was meant.
    rank: int


def find_columns(header: list[str], quantities: Mapping[str, str]) -> list[Column]:
    """The columns that mean something. Of several that hold the same, only the equally likely ones stay."""
    names = {
        _squeezed(name): (holds, rank)
        for holds in (ID, SERIAL, *quantities)
        for rank, name in enumerate([holds, *_NAMES.get(holds, [])])
    }
    found = [column for place, cell in enumerate(header) if (column := _column(place, cell, names))]
    return [column for column in found if column.rank == min(c.rank for c in found if c.holds == column.holds)]


def other_names(holds: str) -> list[str]:
    return _NAMES.get(holds, [])


def _column(place: int, cell: str, names: Mapping[str, tuple[str, int]]) -> Column | None:
    # The degree sign is left out, since a wrong code page turns it into something else.
    text = _signs_spelled(unicodedata.normalize("NFKC", cell[:200]))
    words = re.findall(r"[A-Za-z0-9μΩ]+", text)
    for length in range(len(words), 0, -1):
        if meaning := names.get(_squeezed("".join(words[:length]))):
            rest = "".join(word for word in words[length:] if word.lower() != "in")
            unit = find_unit(rest) or next(filter(None, map(find_unit, words[length:])), None)
            if not rest or find_unit(rest) or (len(rest) <= 2 and rest.isalpha() and meaning[0] not in (ID, SERIAL)):
                return Column(place, meaning[0], unit or rest, meaning[1])
            if re.match(r"[^(\[]*[(\[]", text) and _squeezed(re.split(r"[(\[]", text)[0]) in names:
                return Column(place, meaning[0], unit or "", meaning[1] + 100)
    return None if text.lower() in ("c", "f") else _column_without_spaces(place, "".join(words), names)


def _column_without_spaces(place: int, text: str, names: Mapping[str, tuple[str, int]]) -> Column | None:
    """Such as `VoltagemV`, or `mV` alone."""
    for name, (holds, rank) in names.items():
        if holds not in (ID, SERIAL) and text.lower().startswith(name) and (unit := find_unit(text[len(name) :])):
            return Column(place, holds, unit, rank + 200)
    unit = find_unit(text)
    holds = _BY_UNIT.get(base_unit(unit or ""), "")
    return Column(place, holds, unit, 300) if unit and _squeezed(holds) in names else None


def _squeezed(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _signs_spelled(name).lower())


def _signs_spelled(text: str) -> str:
    """A terminal's sign, as in `C+ to B-`, is part of its name."""
    return re.sub(r"(?<=\b[A-Za-z])[-−–](?!\w)", "minus", re.sub(r"(?<=\b[A-Za-z])\+", "plus", text))
