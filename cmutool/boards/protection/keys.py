"""Reads the keys of one item of a recipe, and names the key in every refusal."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cmutool.errors import InputError, did_you_mean
from cmutool.procedure import Limit
from cmutool.procedure.settings import is_number, parse_limit


@dataclass
class Keys:
    table: Mapping[str, Any]
    # Such as "item 3 (ovp)".
    where: str
    # From the top of the recipe.
    cells: int
    search: str
    folder: Path
    _known: set[str] = field(default_factory=set)

    def wrong(self, key: str, problem: str, hint: str = "") -> InputError:
        return InputError(f"Recipe {self.where}: {key} {problem}.", hint)

    def has(self, key: str) -> bool:
        self._known.add(key)
        return key in self.table

    def value(self, key: str, wanted: str, default: object = None) -> Any:
        """`wanted` says what to write if it is missing."""
        if self.has(key) or default is not None:
            return self.table.get(key, default)
        near = difflib.get_close_matches(key, set(self.table) - self._known, n=1, cutoff=0.75)
        raise self.wrong(key, "is missing", f"Give {wanted}." + (f" Is {near[0]} meant for it?" if near else ""))

    def number(self, key: str, low: float, high: float, default: float | None = None) -> float:
        wanted = f"a number from {low:g} to {high:g}"
        value = self.value(key, wanted, default)
        if not is_number(value) or not low <= value <= high:
            raise self.wrong(key, f"is {value!r}", f"Give {wanted}.")
        return value

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        wanted = f"one of: {', '.join(choices)}"
        value = self.value(key, wanted, default)
        if not isinstance(value, str) or value.strip().lower() not in choices:
            raise self.wrong(key, f"is {value!r}", f"Give {wanted}.")
        return value.strip().lower()

    def limit(self, key: str, low: float, high: float, unit: str, optional: bool = False) -> Limit:
        """A low end of 0 means none."""
        if optional and not self.has(key):
            return Limit(None, None, unit)
        wanted = f"[low, high] in {unit}, from {low:g} to {high:g}; a low of 0 means none"
        value = self.value(key, wanted)
        try:
            limit = parse_limit(value, unit)
        except ValueError as error:
            raise self.wrong(key, str(error).partition(";")[0], f"Give {wanted}.") from error
        if not all(end is not None and low <= end <= high for end in (limit.low or low, limit.high)):
            raise self.wrong(key, f"is {value!r}", f"Give {wanted}.")
        return Limit(limit.low or None, limit.high, unit)

    def refuse_unknown(self) -> None:
        for key in self.table:
            if key not in self._known:
                hint = did_you_mean(key, self._known) or f"Its keys are: {', '.join(sorted(self._known))}."
                raise self.wrong(repr(key), "is not a key of this item", hint)
