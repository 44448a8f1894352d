"""The table of verdicts that ends a run."""

from rich.console import Console
from rich.text import Text

from cmutool.records.model import Board, Run
from cmutool.reports.summary import caveats, reason, totals
from cmutool.screen import table, verdict
from cmutool.text import printable


def print_verdicts(console: Console, run: Run) -> None:
    facts = [run.title, run.firmware, "SIMULATED" if run.simulated else None]
    console.print(Text(f"Run {run.id}: {printable(', '.join(filter(None, facts)))}", "bold"))
    labelled = any(board.label for board in run.boards)
    rows = [
        [board.id, *[board.label or ""] * labelled, _verdict(board), board.sticker or "", reason(run, board)]
        for board in run.boards
    ]
    if rows:
        console.print(table(["ID", *["Label"] * labelled, "Result", "Sticker", "Why"], rows, right=["ID"]))
    for caveat, boards in caveats(run).items():
        console.print(Text(f"* {boards}: {printable(caveat)}", "yellow"))
    console.print(totals(run) + ("" if run.state == "finished" else " The run is not finished."))


def _verdict(board: Board) -> Text:
    return verdict(board.result) + "*" * bool(board.caveat)
