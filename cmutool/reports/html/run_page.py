"""A run's report, stickers and certificates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from cmutool.records.model import Board, Measurement, Run
from cmutool.reports import summary
from cmutool.reports.html import run_plots
from cmutool.reports.html.channels import Channels, condensed
from cmutool.reports.html.render import render
from cmutool.reports.statistics.outliers import outliers_in
from cmutool.reports.statistics.series import grouped
from cmutool.units import format_number, format_range

# What fits across A4, and down a certificate's page.
_BOARDS_A_TABLE = 8
_LINES_A_PAGE = 42

# The result, the reading, and the board's own limit.
Cell = tuple[str, str, str]
_NONE: Cell = ("", "–", "")


@dataclass(frozen=True)
class Certificate:
    """A board's measurements, squeezed to stay on one page."""

    rows: Sequence[Measurement | Channels]
    columns: int
    zoom: float


def run_page(run: Run, parts: Sequence[str], chosen: Sequence[Board]) -> str:
    """`chosen` are the boards that get a sticker and a certificate."""
    checks = summary.checks(run)
    facts = summary.facts(run)
    far = outliers_in(run)
    not_passed = [board for board in run.boards if board.result != "pass"]
    detailed = [(m, m.detail) for m in sorted(run.measurements, key=lambda m: m.board or 0) if m.current and m.detail]
    detail_plots = [(m, plot) for m, detail in detailed for plot in detail.get("plots", [])]
    # For a pair of boards, plots of two dots each would bury those that the steps drew.
    across = "report" in parts and (len(run.boards) != 2 or not detail_plots)
    sources = grouped((m for m in run.measurements if m.source != "tool"), lambda m: m.source)
    return render(
        "run.html",
        run=run,
        parts=parts,
        chosen=chosen,
        summary=summary,
        facts=facts,
        cautions=summary.cautions(run),
        checks=checks,
        far=far,
        figures=run_plots.figures(checks, far) if across else [],
        tables=_even_batches(run.boards) if len(run.boards) > 2 else [],
        not_passed=grouped(not_passed, lambda board: (board.result, board.sticker, summary.reason(run, board))),
        detail_plots=detail_plots,
        details=[(m, words) for m, detail in detailed if (words := _beside_plots(detail))],
        sources={source: list(dict.fromkeys(m.step for m in taken)) for source, taken in sources.items()},
        repeated=summary.repeated(run, [None, *(board.id for board in run.boards)]),
        settings=_settings(run),
        matrix=_matrix,
        certificate=partial(_certificate, run, facts),
        run_plots=run_plots,
    )


def _even_batches(boards: list[Board]) -> list[list[Board]]:
    size = math.ceil(len(boards) / math.ceil(len(boards) / _BOARDS_A_TABLE))
    return [boards[start : start + size] for start in range(0, len(boards), size)]


def _beside_plots(detail: dict[str, Any]) -> str:
    return summary.in_words({key: value for key, value in detail.items() if key != "plots"})


def _matrix(checks: list[summary.Check], boards: list[Board]) -> Iterator[tuple[summary.Check, str, list[Cell]]]:
    """A row for each check, with its limit. Where the boards' limits differ, each cell has its own."""
    for check in checks:
        taken = [check.by_board.get(board.id) for board in boards]
        limits = {(m.low, m.high) for m in taken if m and m.kind == "number"}
        own = len(limits) > 1
        cells = [(m.result, _reading(m), format_range(m.low, m.high, "") if own else "") if m else _NONE for m in taken]
        shared = format_range(*limits.pop(), check.unit) if len(limits) == 1 else ""
        if any(taken):
            yield check, shared or (f"in {check.unit}" if check.unit else ""), cells


def _reading(m: Measurement) -> str:
    """Without the unit, which the row gives."""
    if m.kind == "number" and m.value is not None:
        return format_number(m.value)
    return m.shown_value or ("not tested" if m.result == "untested" else m.remark or m.result)


def _certificate(run: Run, facts: list[tuple[str, str]], board: Board) -> Certificate:
    """A page without scripts cannot measure itself, so this reckons in lines of the table."""
    banners = [*summary.cautions(run), summary.reason(run, board), board.caveat]
    above = sum(1 + _lines(text, 100) for text in banners if text) + _lines(board.label or "", 30)
    room = _LINES_A_PAGE - above - 2 * _lines("".join(value for _, value in facts), 90)
    notes = sum(0.5 + _lines(note.text + note.author, 100) for note in run.notes if note.board == board.id)
    taken = run.current(board.id)
    rows = condensed(taken) if len(taken) > room else taken

    def height(width: int) -> float:
        return sum(0.3 + 0.7 * _lines(row.name, width) + 0.7 * _lines(row.remark, width) for row in rows)

    if height(50) + notes <= room:
        return Certificate(rows, 1, 1)
    # Shrinking widens the columns too. One column may be longer than the other.
    zooms = (n / 20 for n in range(17, 5, -1))
    return Certificate(rows, 2, next((z for z in zooms if z * (0.6 * height(int(22 / z)) + notes) <= room), 0.3))


def _lines(text: str, width: int) -> int:
    return math.ceil(len(text) / width)


def _settings(run: Run) -> list[tuple[str, str]]:
    """Each value that a setting had, with the sitting from which it held if it changed."""
    shown = []
    for key in run.sittings[-1].settings:
        values: dict[str, int] = {}
        for sitting in run.sittings:
            values.setdefault(_setting(sitting.settings.get(key)), sitting.number)
        shown.append((key, "; ".join(v if n == 1 else f"from sitting {n}: {v}" for v, n in values.items())))
    return shown


def _setting(value: Any) -> str:
    match value:
        case [int() | float() | None as low, int() | float() | None as high]:
            return format_range(low, high, "") or "open"
    return summary.in_words(value) or "none"
