"""The one reader of users' tables: text with any usual separator and encoding, or an Excel workbook."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from cmutool.errors import InputError
from cmutool.files import decode, read_bytes

MAX_ROWS = 10_000
# A small workbook can unpack to any size.
_MAX_UNPACKED_BYTES = 50_000_000
_MAX_COLUMNS = 1000
# Where the header is looked for.
_TOP_ROWS = 100
_SEPARATORS = "\t;,| "
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AGAIN = "Save it again as .xlsx or CSV, without a password."


@dataclass(frozen=True)
class Row:
    # As an editor or a spreadsheet numbers it.
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    header: Row
    # None is blank, and each has as many cells as the header.
    rows: list[Row]
    # Empty for a workbook.
    separator: str


def read_table(path: Path, is_header: Callable[[list[str]], bool], header_hint: str) -> Table:
    """Whatever stands above the first row that `is_header` accepts is a title."""
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or locked Excel workbook.", _SAVE_AGAIN)
    for separator, rows in _sheets(path, data) if data.startswith(_ZIP) else _splittings(path, data):
        header = next((row for row in islice(rows, _TOP_ROWS) if is_header(row.cells)), None)
        if header:
            return Table(header, _body(path, header, rows, separator), separator)
    raise InputError(f"{path} has no header row that can be read.", header_hint)


def _body(path: Path, header: Row, rows: Iterator[Row], separator: str) -> list[Row]:
    width, body = len(header.cells), []
    for row in rows:
        if not any(row.cells) or row.cells == header.cells or _is_comment(row):
            continue
        if separator == " " and len(row.cells) < width:
            raise InputError(
                f"{path}, row {row.number}: it has fewer cells than the header's {width}.",
                "Spaces cannot show an empty cell, or a name with a space in it. Separate with commas or tabs.",
            )
        if separator and any(row.cells[width:]):
            raise InputError(
                f"{path}, row {row.number}: it has more cells than the header's {width}.",
                "Among commas, a decimal comma needs quotes. Write decimal points, or separate with semicolons."
                if separator == ","
                else "Give every column a name.",
            )
        body.append(Row(row.number, (row.cells + [""] * width)[:width]))
        if len(body) > MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS:,} rows.", "Check that it is the right file.")
    return body


def _is_comment(row: Row) -> bool:
    """A cell such as #3 or #N/A is none."""
    return row.cells[0].startswith("#") and (row.cells[0][1:2] in ("", " ") or not any(row.cells[1:]))


def _splittings(path: Path, data: bytes) -> Iterator[tuple[str, Iterator[Row]]]:
    lines = decode(data, str(path)).split("\n")
    for separator in _SEPARATORS:
        yield separator, _split(path, lines, separator)


def _split(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    start = 0
    while start < len(lines):
        # A quoted cell may go on in the next lines. A quote that is never closed must not swallow the rows below.
        for end, strict in [*((start + n, True) for n in (1, 2, 3, 5, 10, 30)), (start + 1, False)]:
            text = (f"{line.strip(' ') if separator == ' ' else line}\n" for line in lines[start:end])
            reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
            try:
                cells = next(reader, [])
                break
            except csv.Error as error:
                if not strict:
                    raise InputError(f"{path}, row {start + 1}: {error}.", "Check that it is a table.") from error
        yield Row(start + 1, [_clean(cell) for cell in cells])
        start += max(1, reader.line_num)


def _sheets(path: Path, data: bytes) -> Iterator[tuple[str, Iterator[Row]]]:
    """The sheet that was open when the workbook was saved comes first."""
    import zipfile

    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than 50 MB.", "Copy the readings into a new workbook.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = []
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet is not book.active):
                # Some programs write a wrong size for the sheet.
                sheet.reset_dimensions()
                numbered = enumerate(sheet.iter_rows(values_only=True), 1)
                filled = (Row(n, [_as_text(v) for v in row[:_MAX_COLUMNS]]) for n, row in numbered if set(row) - {None})
                sheets.append(list(islice(filled, _TOP_ROWS + MAX_ROWS + 1)))
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook raises whatever the zip and XML readers happen to.
        raise InputError(f"{path} is not a workbook that can be read.", _SAVE_AGAIN) from error
    return (("", iter(rows)) for rows in sheets)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"
    return "" if value is None else _clean(str(value))


def _clean(cell: str) -> str:
    """Takes off the invisible characters of pasted text, and the marks that make a spreadsheet keep text as text."""
    cell = re.sub("[\u200b-\u200f\u2060\ufeff]", "", cell).strip()
    match = re.fullmatch(r"""="(.*)"|'(.*)'|'(.*)""", cell)
    return match[match.lastindex or 0].strip() if match else cell
