"""Works out what a resume or a retest must do again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from cmutool.engine.job import Retest, choose_steps
from cmutool.engine.ledger import Ledger, Task
from cmutool.procedure.steps import Scope, Step
from cmutool.records.model import Run
from cmutool.text import format_ids


@dataclass(frozen=True)
class Continuation:
    run: Run
    kind: Literal["resume", "retest"]
    # For a retest: the boards, and the steps if not just those that did not pass.
    boards: Sequence[int] = ()
    steps: Sequence[str] = ()

    @property
    def retest(self) -> Retest | None:
        last = max((attempt.id for attempt in self.run.attempts), default=0)
        failed = [board.id for board in self.run.boards if board.result == "fail" and board.id in self.boards]
        return Retest(list(self.boards), last, [] if self.steps else failed) if self.kind == "retest" else None


def reopen_tasks(ledger: Ledger, again: Continuation) -> list[int]:
    """Returns the boards that were taken off the bench, and must come back."""
    chosen = choose_steps(ledger.job.steps, again.steps)
    with ledger.recorder.together():
        repaired = [board for board in again.boards if ledger.boards[board].result == "fail"]
        for board in again.boards:
            for step in ledger.steps:
                if _is_retested(ledger, step, board, chosen, board in repaired):
                    ledger.reopen(step, board)
        for board in ledger.boards:
            _reopen_unsaved(ledger, board)
        _reopen_set_up(ledger)
        for board in again.boards:
            _mark_older_results(ledger, board, board in repaired)
    return [board for board in again.boards or _still_to_come(ledger, again.run) if ledger.boards[board].removed]


def describe_work(ledger: Ledger, again: Continuation) -> str:
    """What the operator has ahead."""
    noun, tasks = ledger.job.procedure.noun, [task for task in ledger.pending() if task.step.judges]
    ahead = "Next" if ledger.steps[0].judges else "After the set-up"
    if again.kind == "retest":
        steps = ", ".join(dict.fromkeys(task.step.name for task in tasks))
        return f"Retest of run {again.run.id}, {noun} {format_ids(again.boards)}. {ahead}: step {steps}."
    if not tasks:
        return f"Run {again.run.id} goes on."
    whose = "" if tasks[0].board is None else f" for {noun} {tasks[0].board}"
    return f"Run {again.run.id} goes on. {ahead}: step {tasks[0].step.name}{whose}."


def _is_retested(ledger: Ledger, step: Step[Any], board: int, chosen: Sequence[Step[Any]], repaired: bool) -> bool:
    """A repair can break anything, so a board that failed takes the whole test. Another takes what it lacks."""
    if chosen:
        return step in chosen and step.judges
    result = ledger.result(step.name, board)
    return (repaired or result != "pass") if step.judges else result == "fail"


def _mark_older_results(ledger: Ledger, board: int, repaired: bool) -> None:
    """A caveat speaks of results. So a board that keeps none loses its caveats, and a repaired one names those kept."""
    judging = (step for step in ledger.steps if step.judges and not ledger.is_pending(Task.of(step, board)))
    kept = [step.name for step in judging if ledger.result(step.name, board) == "pass"]
    if not kept:
        ledger.change_board(board, caveat=ledger.job.partial_caveat)
    elif repaired:
        ledger.add_caveat(board, f"Older than the repair: step {', '.join(kept)}.")


def _still_to_come(ledger: Ledger, run: Run) -> list[int]:
    """The boards of a retest that was stopped before its first step, while they were being put back."""
    retests = [sitting.number for sitting in run.sittings if sitting.kind == "retest"]
    if not retests or run.attempts[-1].sitting >= retests[-1]:
        return []
    return [board for board in ledger.boards if ledger.has_work(board, Scope.EACH, Scope.BLOCK)]


def _reopen_unsaved(ledger: Ledger, board: int) -> None:
    steps = {step.name: step for step in ledger.steps}
    for step in ledger.steps:
        keeper = steps.get(step.kept_by or "")
        if keeper and ledger.is_pending(Task.of(keeper, board)) and ledger.result(keeper.name, board) != "pass":
            ledger.reopen(step, board)


def _reopen_set_up(ledger: Ledger) -> None:
    """The bench's set-up is always repeated, and a board's own if it has work left."""
    for step in (step for step in ledger.steps if not step.judges):
        if step.scope is Scope.ONCE:
            ledger.reopen(step, None)
            continue
        for board in ledger.boards:
            if ledger.has_work(board, Scope.BLOCK):
                ledger.reopen(step, board)
