"""Readings that need not be typed: a file with a row for each board, or one value for them all."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cmutool.common.errors import InputError
from cmutool.common.text import format_ids
from cmutool.common.units import base_unit, unit_taken
from cmutool.engine.interfaces import Source
from cmutool.procedure.questions import Answer, Number
from cmutool.sources import readings_checks
from cmutool.sources.columns import ID, SERIAL
from cmutool.sources.readings_table import ReadingsTable, is_quantity
from cmutool.sources.tables import Row

# The mark after the first digit of 3,451, 3.451, 3 451 or 3'451.
_THOUSANDS_MARK = re.compile(r"(?<=^[1-9])[.,\s'’](?=[0-9]{3}(?![0-9eE]))")


class ReadingsFile(Source):
    """Answers questions from a readings file, all of which is checked when it is opened.

    `quantities`, `noun` and `other_names` are the procedure's. `questions` give the plausible range of some
    quantities; the others need only be numbers until a step asks for them. With `boards_come_later`, the file may
    have rows for boards that the run does not know yet.
    """

    def __init__(
        self,
        path: Path,
        quantities: Mapping[str, str],
        questions: Sequence[Number] = (),
        boards_come_later: bool = False,
        noun: str = "board",
        other_names: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._path = path
        self._boards_come_later = boards_come_later
        self._warn: Callable[[str], None] | None = None
        self._table = ReadingsTable(path, quantities, noun, other_names or {})
        self._rows = self._rows_by_board()
        # Each board's readings by quantity, in the form that the record stores.
        self._values: dict[int, dict[str, float | None]] = {}
        # For each quantity, the units that its readings were taken to be in.
        self._units_taken: dict[str, set[str]] = {}
        questions_by_quantity = {question.quantity: question for question in questions}
        for quantity in self._table.columns:
            if quantity in quantities:
                self._check_column(quantity, questions_by_quantity.get(quantity))
        readings_checks.check_serials(self._table, self._rows)

    def has(self, quantity: str) -> bool:
        """Return whether any board has a reading of `quantity`."""
        return any(self._table.cell(row, quantity) for row in self._rows.values())

    def describe(self) -> str:
        """Return which sheet, columns and units were taken."""
        parts = []
        for field_name, column in self._table.columns.items():
            title = "ID" if field_name == ID else field_name
            part = f"{title} from {self._table.name(column.index)}"
            if self._units_taken.get(field_name) and self._table.units[field_name]:
                part += " in " + " or ".join(sorted(self._units_taken[field_name]))
            parts.append(part)
        return f"{self._table.with_sheet(self._path.name)}: {', '.join(parts)}."

    def start(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        for warning in self._table.warnings():
            warn(f"{self._path.name}: {warning}")

    def check_boards(self, boards: list[int]) -> None:
        if self._boards_come_later:
            return
        for board, row in self._rows.items():
            if board not in boards:
                with self._table.locate_errors(row):
                    raise InputError(f"there is no board {board}.", f"The boards are {format_ids(boards)}.")

    def label(self, board: int) -> str | None:
        if board not in self._rows:
            return None
        return self._table.cell(self._rows[board], SERIAL) or None

    def row(self, board: int, source: str | None) -> Mapping[str, float | None]:
        if source not in (None, self._path.name):
            return {}
        return self._values.get(board, {})

    def read(self, question: Number) -> Answer[float] | None:
        # A repeated question goes to the operator, since the file would give the same value again.
        if question.again or question.board not in self._rows:
            return None
        row = self._rows[question.board]
        if not self._table.cell(row, question.quantity):
            return None
        try:
            with self._table.locate_errors(row, question.quantity):
                value = question.parse(self._reading_text(row, question))
        except InputError as error:
            if self._warn:
                self._warn(f"{error} It was not used.")
            return None
        return Answer(value, self._path.name)

    def _rows_by_board(self) -> dict[int, Row]:
        """Return each board's row. A row with nothing in any column that is read is left out."""
        rows: dict[int, Row] = {}
        for row in self._table.rows:
            if not any(self._table.cell(row, field_name) for field_name in self._table.columns):
                continue
            with self._table.locate_errors(row):
                board = self._table.board(row)
                if board in rows:
                    raise InputError(f"board {board} already has row {rows[board].number}.", "Keep one of the two.")
            rows[board] = row
        if not rows:
            raise InputError(f"{self._path} has no readings under its header.", "Give each board a row.")
        return rows

    def _check_column(self, quantity: str, question: Number | None) -> None:
        """Parse every reading of one quantity, and note their units. Raise InputError at the first bad one."""
        # Without its question, the unit of a bare number is not known yet.
        bare_units: Sequence[str] = []
        if question:
            bare_units = question.bare or [question.unit]
        else:
            question = Number("", quantity=quantity, unit=self._table.units[quantity], may_be_open=True)
        units = self._units_taken.setdefault(quantity, set())
        values = []
        for board, row in self._rows.items():
            if not self._table.cell(row, quantity):
                continue
            with self._table.locate_errors(row, quantity):
                readings_checks.check_decimal_comma(self._table, row, question)
                text = self._reading_text(row, question)
                value = question.parse(text)
            values.append((row, value))
            self._values.setdefault(board, {})[quantity] = value if math.isfinite(value) else None
            unit = unit_taken(text, question.unit, question.plausible, bare_units)
            units.add(unit or "the unit that its step asks for")
        if bare_units and base_unit(question.unit) == "V":
            readings_checks.check_no_second_column(self._table, question, values)
            readings_checks.check_not_the_boards_own(self._table, question)
            readings_checks.check_no_voltage_as_serial(self._table, question)

    def _reading_text(self, row: Row, question: Number) -> str:
        """Return a reading with its unit, and without any mark that sets its thousands apart."""
        cell = self._table.cell(row, question.quantity)
        as_written = self._table.add_unit(cell, row, question.quantity)
        if not _THOUSANDS_MARK.search(cell):
            return as_written
        as_thousands = self._table.add_unit(_THOUSANDS_MARK.sub("", cell), row, question.quantity)
        if not is_quantity(cell):
            return as_thousands
        # Only in millivolts can the one mark of 3,451 or 3.451 be either a decimal point or a thousands mark.
        if unit_taken(as_written, question.unit, (-math.inf, math.inf), []) != "mV":
            return as_written
        if not readings_checks.is_plausible(as_thousands, question):
            return as_written
        if not readings_checks.is_plausible(as_written, question):
            return as_thousands
        if self._table.file.separator == ";":
            raise InputError(f"{as_written} may mean {as_thousands}.", "Write it in V, or with no thousands mark.")
        # Both are plausible, and a file with other separators is taken to use decimal points.
        if "," in cell:
            return as_thousands
        return as_written


@dataclass
class SameForAll(Source):
    """Gives every board the same readings. `answers` are by quantity, in the unit of the question."""

    answers: dict[str, Answer[float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def start(self, warn: Callable[[str], None]) -> None:
        for warning in self.warnings:
            warn(warning)

    def read(self, question: Number) -> Answer[float] | None:
        return self.answers.get(question.quantity)
