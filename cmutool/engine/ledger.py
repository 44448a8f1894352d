"""What stands in a run: each board's results and verdict, and what is left to do. Every change is recorded."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from cmutool.engine.job import Job
from cmutool.procedure.steps import Scope, Step
from cmutool.records.model import Board, Measurement, Outcome, Result, Run
from cmutool.records.recorder import Recorder
from cmutool.records.verdict import judge_board, judge_step

FAILED_BY_OPERATOR = "failed by the operator"


@dataclass(frozen=True)
class Task:
    """A step for one board, or with None for all."""

    step: Step[Any]
    board: int | None

    @classmethod
    def of(cls, step: Step[Any], board: int | None) -> "Task":
        return cls(step, None if step.scope is Scope.ONCE else board)


class Ledger:
    def __init__(self, job: Job[Any], recorder: Recorder, earlier: Run | None = None) -> None:
        self.job = job
        self.recorder = recorder
        self.boards: dict[int, Board] = {}
        # Boards that are not on the bench in this sitting, and keep their results.
        self.absent: set[int] = set()
        self._results: dict[tuple[str, int | None], list[Measurement]] = {}
        self._settled: set[tuple[str, int | None]] = set()
        self._records_only = {step.name for step in job.steps if step.records_only or not step.judges}
        self._bench_failed = False
        if earlier:
            job.settings.firmware = earlier.firmware
            self.boards = {board.id: board for board in earlier.boards}
            self._settled = {(attempt.step, attempt.board) for attempt in earlier.attempts if attempt.settled}
            for measurement in (m for m in earlier.measurements if m.current):
                self._results.setdefault((measurement.step, measurement.board), []).append(measurement)
        self._replan()

    @property
    def present(self) -> list[int]:
        return [board.id for board in self.boards.values() if not board.removed and board.id not in self.absent]

    @property
    def progress(self) -> float:
        return self._cursor / len(self._plan) if self.boards else 0.0

    def next_task(self) -> Task | None:
        while self._cursor < len(self._plan) and not self.is_pending(self._plan[self._cursor]):
            self._cursor += 1
        return self._plan[self._cursor] if self._cursor < len(self._plan) else None

    def is_pending(self, task: Task) -> bool:
        if task.board in self.absent:
            return False
        if (task.step.name, task.board) not in self._settled:
            return True
        return task.step.judges and any((task.step.name, board) not in self._results for board in self.covered(task))

    def pending(self) -> list[Task]:
        return [task for task in self._plan if self.is_pending(task)]

    def has_work(self, board: int, *scopes: Scope) -> bool:
        return any(self.is_pending(Task(step, board)) for step in self.steps if step.scope in scopes)

    def covered(self, task: Task) -> list[int]:
        """The boards that an attempt at this task judges anew."""
        if task.board is not None:
            return [task.board]
        # A board that was taken off keeps the result that took it off, and is owed a "not tested" for later steps.
        return [
            board.id
            for board in self.boards.values()
            if board.id not in self.absent and not (board.removed and (task.step.name, board.id) in self._results)
        ]

    def results(self, step: str, board: int | None) -> list[Measurement]:
        return self._results.get((step, board), [])

    def result(self, step: str, board: int | None) -> Result | None:
        """None if the step has given this board no result."""
        return judge_step(self.results(step, board), step in self._records_only)

    def failed_by_operator(self, step: str, board: int | None) -> list[Measurement]:
        return [measurement for measurement in self.results(step, board) if measurement.name == FAILED_BY_OPERATOR]

    def set_boards(self, ids: Iterable[int]) -> None:
        caveat = f"Only step {', '.join(self.job.only)} was run." if self.job.only else None
        before, self.boards = self.boards, {n: self.boards.get(n, Board(n, caveat=caveat)) for n in ids}
        with self.recorder.together():
            for board in before.keys() - self.boards.keys():
                self.recorder.drop_board(board)
                self._results = {key: value for key, value in self._results.items() if key[1] != board}
                self._settled = {key for key in self._settled if key[1] != board}
            self.recorder.save_boards(board for board in self.boards.values() if board.id not in before)
        self._replan()

    def set_variant(self, name: str) -> None:
        self.job.settings.firmware = name
        self.settings_changed()

    def settings_changed(self) -> None:
        settings = self.job.settings
        self._replan()
        # Until the firmware is known, a board can be "not tested" at steps that it turns out not to have.
        gone = {step.name for step in self.job.steps} - {step.name for step in self.steps}
        with self.recorder.together():
            self.recorder.set_settings(settings.firmware, settings.in_force(), self.job.stored())
            for step, board in [key for key in self._results if key[0] in gone and self.result(*key) == "untested"]:
                self._withdraw(step, board)

    def leave_out(self, boards: Iterable[int]) -> None:
        self.absent.update(boards)
        with self.recorder.together():
            self._judge(Task(self.steps[0], None))

    def change_board(self, board: int, **changes: Any) -> None:
        self.boards[board] = replace(self.boards[board], **changes)
        self.recorder.save_boards([self.boards[board]])

    def add_caveat(self, board: int, text: str) -> None:
        if text not in (before := self.boards[board].caveat or ""):
            self.change_board(board, caveat=f"{before} {text}".strip())

    def begin(self, task: Task) -> int:
        step = task.step
        covers: list[int | None] = [*self.covered(task)]
        if task.board is None:
            covers.append(None)
        self._settled.discard((step.name, task.board))
        for board in covers:
            self._results.pop((step.name, board), None)
        with self.recorder.together():
            attempt = self.recorder.begin_attempt(step.name, self.job.steps.index(step), step.title, task.board, covers)
            self._judge(task)
        return attempt

    def add(self, measurement: Measurement) -> None:
        self.recorder.add(measurement)
        self._results.setdefault((measurement.step, measurement.board), []).append(measurement)

    def end(self, task: Task, attempt: int, outcome: Outcome, settled: bool) -> None:
        if settled:
            self._settled.add((task.step.name, task.board))
        with self.recorder.together():
            self.recorder.end_attempt(attempt, outcome, settled)
            self._judge(task)

    def reopen(self, step: Step[Any], board: int | None, corrected: bool = False) -> None:
        """Has a step done again, with the steps that rest on it or that it kept from being done."""
        task = Task.of(step, board)
        self._cursor = 0
        if (step.name, task.board) not in self._settled:
            return
        self._settled.discard((step.name, task.board))
        with self.recorder.together():
            self.recorder.unsettle(step.name, task.board, corrected)
            for affected in self.present if board is None else [board]:
                for later in self.steps:
                    if self._rests_on(later, step, affected):
                        self.reopen(later, affected, corrected)
            if corrected and task.board is not None:
                self._withdraw(step.name, task.board)
            self._judge(task)

    def _withdraw(self, step: str, board: int | None) -> None:
        self._results.pop((step, board), None)
        self.recorder.supersede(step, board)

    def _rests_on(self, later: Step[Any], step: Step[Any], board: int) -> bool:
        if step.name in later.needs or later.name == step.kept_by:
            return True
        left_out = later.scope is not Scope.ONCE and self.result(later.name, board) == "untested"
        return left_out and bool(self.failed_by_operator(step.name, board))

    def _judge(self, task: Task) -> None:
        failed_before, self._bench_failed = (
            self._bench_failed,
            any(self.result(s.name, None) == "fail" for s in self.steps),
        )
        everybody = task.board is None or failed_before != self._bench_failed
        before = self.boards.values() if everybody or task.board is None else [self.boards[task.board]]
        changed = [judged for board in before if (judged := self._judged(board)) != board]
        if changed:
            self.boards.update((board.id, board) for board in changed)
            self.recorder.save_boards(changed)

    def _judged(self, board: Board) -> Board:
        failures = (m for step in self.steps for m in self.results(step.name, board.id) if m.result == "fail")
        steps = (self._settled_result(step, board.id) for step in self.steps if step.judges)
        result, sticker = judge_board(failures, steps, self._bench_failed and board.id not in self.absent)
        return replace(board, result=result, sticker=sticker)

    def _settled_result(self, step: Step[Any], board: int) -> Result | None:
        task = Task.of(step, board)
        # Repeating a step for all the boards says nothing new about one that is not there.
        settled = (step.name, task.board) in self._settled or (task.board is None and board in self.absent)
        return self.result(step.name, board) if settled else None

    def _replan(self) -> None:
        self.steps = [step for step in self.job.steps if step.applies(self.job.settings)]
        self._plan: list[Task] = []
        self._cursor = 0
        for scope, group in groupby(self.steps, lambda step: step.scope):
            steps = list(group)
            if scope is Scope.ONCE:
                self._plan += [Task(step, None) for step in steps]
            elif scope is Scope.EACH or self.job.by_step:
                self._plan += [Task(step, board) for step in steps for board in self.boards]
            else:
                self._plan += [Task(step, board) for board in self.boards for step in steps]
