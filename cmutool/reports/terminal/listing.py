"""The list of runs, and one board's history."""

from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from cmutool.records.model import Board, Run, local_time
from cmutool.records.search import Listed
from cmutool.reports.terminal.parts import say
from cmutool.reports.terminal.report import print_board
from cmutool.screen import table, verdict


def print_runs(console: Console, runs: Sequence[Listed], total: int) -> None:
    listing = table(["Run", "Started", "Procedure", "Operator", "Passed", "Result"], map(_row, runs), ["Run", "Passed"])
    for column in listing.columns[:3]:
        column.no_wrap = True
    console.print(listing)
    if total > len(runs):
        say(console, f"The newest {len(runs)} of {total} runs. --all lists every one.")


def print_history(console: Console, history: Sequence[tuple[Run, Board]]) -> None:
    for run, board in history:
        operators = ", ".join(dict.fromkeys(sitting.operator for sitting in run.sittings))
        say(console, f"Run {run.id}: {run.title}, {local_time(run.started)}, by {operators}", "bold reverse")
        print_board(console, run, board)
        console.print()


def _row(run: Listed) -> list[object]:
    result = verdict(run.result) if run.state == "finished" else Text("unfinished", "yellow")
    remarks = {"SIMULATED": run.simulated, "partial": run.partial, "caveat": run.caveats and not run.partial}
    remarks[f"{run.failed} failed"] = run.failed > 0 and run.state != "finished"
    said = Text.assemble(result, *(f", {word}" for word, applies in remarks.items() if applies))
    passed = f"{run.passed}/{run.passed + run.failed + run.untested}"
    return [run.id, local_time(run.started), run.procedure, run.operator, passed, said]
