"""Readings that need not be typed: a file with a row for each board, or one value for them all."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from cmutool.engine.interfaces import Source
from cmutool.errors import InputError, did_you_mean
from cmutool.procedure.questions import Answer, Number
from cmutool.sources.columns import ID, SERIAL, Column, find_columns, other_names
from cmutool.sources.tables import Row, read_table
from cmutool.text import format_ids
from cmutool.units import base_unit, find_unit, split_quantity

_BLANK = ("", "-", "–", "—")


class ReadingsFile(Source):
    """Making one checks the whole file.

    `quantities` are the procedure's, with their units. `questions` say what is plausible for some of them; the others
    need only be numbers until they are asked for. With `boards_come_later`, the file may be ahead of the run.
    """

    def __init__(
        self,
        path: Path,
        quantities: Mapping[str, str],
        questions: Sequence[Number] = (),
        boards_come_later: bool = False,
    ) -> None:
        self._path = path
        self._boards_come_later = boards_come_later
        self._warn: Callable[[str], None] = lambda _: None
        names = ", ".join((other_names(name) or [name])[0] if name == "pad voltage" else name for name in quantities)

        def is_header(cells: list[str]) -> bool:
            held = {column.holds for column in find_columns(cells, quantities)}
            return ID in held and len(held) > 1

        self._table = read_table(path, is_header, f"Name the columns: id, and any of {names}, serial.")
        self._columns = self._checked_columns(quantities)
        self._rows = self._rows_by_board()
        self._misspelt = self._misspelt_columns(quantities)
        asked = {question.quantity: question for question in questions}
        for quantity in self._columns.keys() & quantities.keys():
            unit = "V" if quantities[quantity] == "diode" else quantities[quantity]
            for row in self._rows.values():
                self._value(row, asked.get(quantity) or Number("", quantity=quantity, unit=unit, may_be_open=True))

    def has(self, quantity: str) -> bool:
        return quantity in self._columns and any(self._cell(row, quantity) for row in self._rows.values())

    def start(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        for warning in self._misspelt:
            warn(warning)

    def check_boards(self, boards: list[int]) -> None:
        for board, row in self._rows.items():
            if board not in boards and not self._boards_come_later:
                with self._at(row):
                    raise InputError(f"there is no board {board}.", f"The boards are {format_ids(boards)}.")

    def label(self, board: int) -> str | None:
        return self._cell(self._rows[board], SERIAL) or None if board in self._rows else None

    def read(self, question: Number) -> Answer[float] | None:
        if question.again or question.board is None or question.board not in self._rows:
            return None
        try:
            value = self._value(self._rows[question.board], question)
        except InputError as error:
            self._warn(f"{error} It was not used.")
            return None
        return None if value is None else Answer(value, self._path.name)

    def _checked_columns(self, quantities: Mapping[str, str]) -> dict[str, Column]:
        header, columns = self._table.header, dict[str, Column]()
        with self._at(header):
            for column in find_columns(header.cells, quantities):
                name = header.cells[column.place]
                if column.holds in columns:
                    other = header.cells[columns[column.holds].place]
                    raise InputError(f"{other!r} and {name!r} both give the {column.holds}.", "Rename or remove one.")
                wanted = quantities.get(column.holds, "").replace("diode", "V")
                if column.unit and wanted and base_unit(column.unit) != base_unit(wanted):
                    raise InputError(f"{name!r} has the wrong unit.", f"Give the {column.holds} in {wanted}.")
                columns[column.holds] = column
        return columns

    def _rows_by_board(self) -> dict[int, Row]:
        rows: dict[int, Row] = {}
        for row in self._table.rows:
            if not any(self._cell(row, holds) for holds in self._columns):
                continue
            with self._at(row):
                text = self._cell(row, ID)
                match = re.fullmatch(r"(?:cmu|board|id)?\s*[#+]?\s*([0-9]{1,6})(?:[.,]0*)?", text, re.IGNORECASE)
                if not match:
                    raise InputError(
                        f"{text!r} is no ID." if text else "the ID is missing.", "An ID is a whole number."
                    )
                if (board := int(match[1])) in rows:
                    raise InputError(f"board {board} already has row {rows[board].number}.", "Keep one of the two.")
            rows[board] = row
        if not rows:
            raise InputError(f"{self._path} has no readings under its header.", "Give each board a row.")
        return rows

    def _misspelt_columns(self, quantities: Mapping[str, str]) -> list[str]:
        used = {column.place for column in self._columns.values()}
        missing = [name for holds in quantities if holds not in self._columns for name in (holds, *other_names(holds))]
        return [
            f"{self._path.name}: the column {cell!r} is not used. {guess}"
            for place, cell in enumerate(self._table.header.cells)
            if place not in used and len(cell) > 5 and (guess := did_you_mean(cell.lower(), missing))
        ]

    def _cell(self, row: Row, holds: str) -> str:
        text = row.cells[self._columns[holds].place] if holds in self._columns else ""
        return "" if text in _BLANK else text

    def _value(self, row: Row, question: Number) -> float | None:
        if not (text := self._cell(row, question.quantity)):
            return None
        column = self._columns[question.quantity]
        with self._at(row, self._table.header.cells[column.place]):
            after = "".join(row.cells[column.place + 1 : column.place + 2])
            if self._table.separator == "," and question.unit == "mV" and re.fullmatch(r"\d,\d+", f"{text},{after}"):
                raise InputError(f"a decimal comma seems to have split {text},{after}.", "Write a decimal point.")
            return question.parse(_with_unit(text, column.unit))

    @contextmanager
    def _at(self, row: Row, column: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            place = f"{self._path}, row {row.number}{column and ', '}{column}"
            raise InputError(f"{place}: {error.cause}", error.hint) from error


@dataclass
class SameForAll(Source):
    """Readings that stand for every board, by quantity, in the unit of the question."""

    answers: dict[str, Answer[float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def start(self, warn: Callable[[str], None]) -> None:
        for warning in self.warnings:
            warn(warning)

    def read(self, question: Number) -> Answer[float] | None:
        return self.answers.get(question.quantity)


def _with_unit(text: str, header_unit: str) -> str:
    """A cell's own unit goes before the header's. Millivolts may have their thousands set apart."""
    grouped = re.fullmatch(r"([0-9])(?:[,\s'’]([0-9]{3}(?:\.[0-9]+)?)|[.\s]([0-9]{3},[0-9]+))\s*([A-Za-z]*)", text)
    if grouped and (find_unit(grouped[4] or header_unit) == "mV" or not re.match(r"[0-9],[0-9]+(?![.0-9])", text)):
        text = f"{grouped[1]}{grouped[2] or grouped[3]} {grouped[4]}".strip()
    with suppress(InputError):
        if header_unit and split_quantity(text)[1] is None:
            return f"{text} {header_unit}"
    return text
