"""The state of a run: its boards, their results and verdicts, and what is left to do. Every change is recorded.

A task is a step for one board, or for all. The plan lists the tasks in order, and the runner always takes the first
that is pending. So going back, resuming and retesting are one operation, `reopen`:

    pending --begin--> under way --end(settled)--> settled --reopen--> pending
                           `--end(not settled): a retry, or a stop--> pending

A board of the run is in one of three states:

    present   on the bench
    removed   taken off after a failure, so that the others could go on; it gets "not tested" for the later steps
    absent    not on the bench in this sitting; it keeps its results, and has no tasks

results.py holds the measurements that count, and earlier_sittings.py has the rules for those of earlier sittings. The
verdicts follow from them by records/verdict.py, and are worked out again after every change.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from cmutool.engine.earlier_sittings import EarlierSittings
from cmutool.engine.job import Job, Rework, Task
from cmutool.engine.results import Results
from cmutool.procedure.steps import Scope, Step
from cmutool.records.model import Measurement, Outcome, RecordedBoard, Result, Run, Suspect
from cmutool.records.recorder import Recorder
from cmutool.records.verdict import checks_made, judge_board, judge_step, other_step_of, stands_in, was_left_out

# The names of the measurements that the commands `fail` and `aside` record.
FAILED_BY_OPERATOR = "failed by the operator"
SET_ASIDE = "set aside"


class Ledger:
    """Keeps the state of one run during one sitting."""

    def __init__(self, job: Job[Any], recorder: Recorder, earlier_run: Run | None = None) -> None:
        self.job = job
        self.recorder = recorder
        self.earlier = EarlierSittings(job, earlier_run)

        self.boards = {board.id: board for board in self.earlier.boards}
        self._absent: set[int] = set()
        # The boards that are absent because the last count of the boards left them out.
        self._not_counted: set[int] = set()
        # The boards that a lower count must not drop from the run, besides those that have passed.
        self._with_verdict = self.earlier.boards_with_verdicts()

        step_names = [step.name for step in job.steps]
        self._results = Results(recorder, step_names, self.earlier.measurements)
        # The steps in which a reading without a limit counts as a pass.
        self._records_only = {step.name for step in job.steps if step.records_only or not step.judges}
        # The reworked boards whose old passes have yet to be withdrawn.
        self._starting_over = self.earlier.boards_to_start_over()
        self._bench_failed = False
        self._last_attempt = max((measurement.attempt for measurement in self.earlier.measurements), default=0)

        # The step's name and the board of each settled task.
        self._settled = self.earlier.settled_tasks()
        self._last_finished_attempt = self.earlier.last_finished_attempts()
        self._replan()

    def _replan(self) -> None:
        """Work out the steps, the tasks and the caveats for the present settings and boards."""
        self.steps = [step for step in self.job.steps if step.applies(self.job.settings)]
        self._caveats = self.job.caveats(self.earlier.step_names())
        self._plan = self.job.plan(self.steps, list(self.boards))
        # No task before this position in the plan is pending.
        self._cursor = 0

    # What is left to do

    @property
    def fraction_done(self) -> float:
        """Return how much of the plan lies behind, from 0 to 1."""
        if not self.boards:
            return 0.0
        return self._cursor / len(self._plan)

    def find_step(self, name: str | None) -> Step[Any] | None:
        """Return the run's step with this name, or None."""
        for step in self.steps:
            if step.name == name:
                return step
        return None

    def steps_before(self, step: Step[Any]) -> list[Step[Any]]:
        return self.steps[: self.steps.index(step)]

    def steps_after(self, step: Step[Any]) -> list[Step[Any]]:
        return self.steps[self.steps.index(step) + 1 :]

    def next_task(self) -> Task | None:
        """Return the first pending task, or None when the run is finished."""
        while self._cursor < len(self._plan):
            task = self._plan[self._cursor]
            if self.is_pending(task):
                return task
            self._cursor += 1
        return None

    def pending(self) -> list[Task]:
        """Return all pending tasks, in order."""
        return [task for task in self._plan if self.is_pending(task)]

    def is_pending(self, task: Task) -> bool:
        """Return whether a task has yet to be done. A settled one is due again if one of its boards has no result."""
        if task.board in self._absent:
            return False
        if not self._is_settled(task):
            return True
        if not task.step.judges:
            return False
        return any(not self.results(task.step.name, board) for board in self.boards_of(task))

    def _is_settled(self, task: Task) -> bool:
        return (task.step.name, task.board) in self._settled

    def has_work(self, board: int, *scopes: Scope) -> bool:
        """Return whether a board has a pending task at any step with one of these scopes."""
        return any(self.is_pending(Task(step, board)) for step in self.steps if step.scope in scopes)

    def needs_boards(self, task: Task | None) -> bool:
        """Return whether a test has no boards yet, but needs them by this task or, with None, by its end."""
        if self.boards or self.job.procedure.purpose != "test":
            return False
        steps = self.steps
        if task:
            steps = [*self.steps_before(task.step), task.step]
        return any(step.judges or step.scope is not Scope.ONCE for step in steps)

    # The boards

    @property
    def present(self) -> list[int]:
        """Return the boards that are on the bench, in the order of their places."""
        return [board.id for board in self.boards.values() if not board.removed and board.id not in self._absent]

    def boards_of(self, task: Task) -> list[int]:
        """Return the boards that an attempt at this task gives a new result."""
        if task.board is not None:
            return [task.board]
        boards = []
        for board in self.boards.values():
            # A removed board keeps the results that it has. For any other step, it is due a "not tested".
            keeps_result = board.removed and self.results(task.step.name, board.id)
            if board.id not in self._absent and not keeps_result:
                boards.append(board.id)
        return boards

    def set_boards(self, ids: Iterable[int]) -> None:
        """Set the run's boards. One that is no longer among them is dropped, or else becomes absent.

        A board with a verdict or a fingerprint was really there, and its results and writes must stay in its history.
        """
        ids = list(ids)
        old_boards = self.boards
        not_counted = set()
        for board in old_boards.keys() - set(ids):
            if board in self._with_verdict or old_boards[board].result == "pass" or old_boards[board].fingerprint:
                not_counted.add(board)
        if not_counted:
            ids = sorted({*ids, *not_counted})
        self._absent = (self._absent - self._not_counted) | not_counted
        self._not_counted = not_counted

        self.boards = {}
        for board in ids:
            self.boards[board] = old_boards.get(board) or RecordedBoard(board, caveat=self.job.partial_caveat)
        new_boards = [board for board in self.boards.values() if board.id not in old_boards]
        with self.recorder.together():
            for board in old_boards.keys() - self.boards.keys():
                self._drop_board(board)
            self.recorder.save_boards(new_boards)
            self._replan()
            if not_counted:
                self.update_verdicts(None)

    def _drop_board(self, board: int) -> None:
        """Forget the results and the settled tasks of a board that was counted by mistake."""
        self._results.drop_board(board)
        self._settled = {(step, other) for step, other in self._settled if other != board}

    def leave_out(self, boards: Iterable[int]) -> None:
        """Make these boards absent, in place of those of an earlier call."""
        self._absent = self._not_counted | set(boards)
        self._cursor = 0
        with self.recorder.together():
            self.update_verdicts(None)

    def change_board(self, board: int, **changes: Any) -> None:
        """Change fields of a RecordedBoard, and record it."""
        self.boards[board] = replace(self.boards[board], **changes)
        self.recorder.save_boards([self.boards[board]])

    def add_caveat(self, board: int, text: str) -> None:
        """Add a sentence to a board's caveat, unless it is there already."""
        caveat = self.boards[board].caveat or ""
        if text not in caveat:
            self.change_board(board, caveat=f"{caveat} {text}".strip())

    def drop_caveat(self, board: int, text: str) -> None:
        """Remove a sentence from a board's caveat, if it is there."""
        caveat = self.boards[board].caveat or ""
        if text in caveat:
            remaining_words = caveat.replace(text, "").split()
            self.change_board(board, caveat=" ".join(remaining_words) or None)

    # The settings

    def set_variant(self, name: str) -> None:
        """Set the boards' firmware or hardware. If another was assumed, reopen the steps whose limits change."""
        settings = self.job.settings
        was_mistaken = settings.firmware not in (None, name)
        old_values = settings.in_force()
        settings.firmware = name
        self.settings_changed()
        self.recorder.set_parts(self.job.procedure.parts_for(name))
        if was_mistaken:
            self._reopen_steps_with_changed_settings(old_values)

    def _reopen_steps_with_changed_settings(self, old_values: dict[str, Any]) -> None:
        """Reopen, for the boards on the bench, each step that uses a setting whose value is no longer the old one."""
        new_values = self.job.settings.in_force()
        for step in self.steps:
            if any(old_values.get(setting.key) != new_values.get(setting.key) for setting in step.uses):
                for board in self.present:
                    self.reopen(step, board)

    def set_setting(self, key: str, value: object) -> None:
        """Give a setting the procedure's own value. If that is the first sitting's, it no longer counts as changed."""
        self.job.settings.changes[key] = value
        if key in self.job.changed_since and value == self.earlier.first_value(key):
            self.job.changed_since.remove(key)
        self.settings_changed()

    def settings_changed(self) -> None:
        """Plan again for the new settings, record them, and update the verdicts."""
        settings = self.job.settings
        self._replan()
        with self.recorder.together():
            self.recorder.set_settings(settings.firmware, settings.in_force(), self.job.stored())
            for step in self.job.steps:
                if step not in self.steps:
                    self._withdraw_not_tested(step)
            self.update_verdicts(None)

    def _withdraw_not_tested(self, step: Step[Any]) -> None:
        """Withdraw each "not tested" at a step that the boards turn out not to have, once their firmware is known."""
        for board in self.boards:
            if self.result(step.name, board) in ("untested", "not_applicable"):
                self._results.withdraw(step.name, board)

    # The results

    def results(self, step: str, board: int | None) -> list[Measurement]:
        """Return what the last attempt at a step recorded for a board, or with None for the bench."""
        return self._results.latest(step, board)

    def result(self, step: str, board: int | None) -> Result | None:
        """Return the result of those measurements, or None if none of them was judged."""
        return judge_step(self.results(step, board), records_only=step in self._records_only)

    def ended_by_operator(self, step: str, board: int | None) -> list[Measurement]:
        """Return the measurements that say that the operator failed a board at a step, or set it aside."""
        results = self.results(step, board)
        return [measurement for measurement in results if measurement.name in (FAILED_BY_OPERATOR, SET_ASIDE)]

    def failures(self, board: int) -> list[Measurement]:
        """Return a board's failures, both latest and outstanding, in the order of the steps."""
        return [measurement for measurement in self._results.standing(board) if measurement.result == "fail"]

    def suspects(self, board: int) -> tuple[Suspect, ...]:
        """Return where to look for a board's faults, as the procedure diagnoses them."""
        diagnose = self.job.procedure.suspects
        if diagnose is None or not self.failures(board):
            return ()
        return tuple(diagnose(self._results.standing(None, board)))

    def skipped_set_up(self, before: Step[Any]) -> str | None:
        """Return the name of the first earlier step that should have checked the bench and was skipped, or None."""
        for step in self.steps_before(before):
            if not step.judges and not step.optional and self.result(step.name, None) == "untested":
                return step.name
        return None

    # Attempts

    def begin(self, task: Task) -> int:
        """Start an attempt at a task, withdraw the results that it replaces, and return its number."""
        step = task.step
        boards = self.boards_of(task)
        self._settled.discard((step.name, task.board))
        with self.recorder.together():
            # This waits for the first attempt, because a sitting that meets other boards must leave the run as it was.
            while self._starting_over:
                board, last_attempt = self._starting_over.popitem()
                self._withdraw_passes(board, last_attempt)
            for board in boards:
                if not self._keeps_earlier_pass(step.name, board):
                    self._results.withdraw(step.name, board)
            # What a step for one board measured of the bench serves the other boards too, unless it failed.
            if task.board is None or self.result(step.name, None) == "fail":
                self._results.withdraw(step.name, None)
            attempt = self.recorder.begin_attempt(step.name, self.job.steps.index(step), step.title, task.board)
            self.update_verdicts(task.board)
        self._last_attempt = attempt
        return attempt

    def add(self, measurement: Measurement) -> None:
        """Record a measurement of the attempt that is under way."""
        if self._keeps_earlier_pass(measurement.step, measurement.board):
            if measurement.result != "fail":
                self.recorder.add(replace(measurement, current=False))
                return
            self._results.withdraw(measurement.step, measurement.board)
        self._results.add(measurement)

    def _keeps_earlier_pass(self, step_name: str, board: int | None) -> bool:
        """Return whether a step is repeated only for other boards, so that this one's earlier pass stays in place."""
        if board is None or not self.earlier.keeps_pass(board, self.results(step_name, board)):
            return False
        step = self.find_step(step_name)
        return step is not None and step.scope is Scope.ONCE

    def end(self, task: Task, attempt: int, outcome: Outcome, settled: bool) -> None:
        """End an attempt, and update the verdicts. Unless it is `settled`, the task stays pending."""
        if settled:
            self._settled.add((task.step.name, task.board))
            self._last_finished_attempt[task.step.name] = attempt
        boards = list(self.boards)
        if task.board is not None:
            boards = [task.board]
        with self.recorder.together():
            for board in boards:
                self._end_for_board(board, task.step, attempt, outcome, settled)
            self.recorder.end_attempt(attempt, outcome, settled)
            self.update_verdicts(task.board)

    def _end_for_board(self, board: int, step: Step[Any], attempt: int, outcome: Outcome, settled: bool) -> None:
        """Update one board's failures, suspects and caveats at the end of an attempt."""
        was_measured = any(measurement.attempt == attempt for measurement in self.results(step.name, board))
        result = None
        if was_measured:
            result = self.result(step.name, board)
        old_failures = self._results.outstanding(step.name, board)

        if outcome == "corrected":
            if result == "fail":
                self._results.take_back(step.name, board)
        elif old_failures and self._replaces_old_failures(step, board, result, settled):
            self._results.clear_outstanding(step.name, board, attempt)
        elif old_failures and settled and result == "pass":
            self._take_back_if_misjudged(step, board, attempt)
        if settled and result in ("pass", "not_applicable"):
            self._clear_failures_judged_elsewhere(board)

        if outcome == "done" and result == "fail":
            self._with_verdict.add(board)
        if was_measured and (old_failures or result == "fail"):
            self.change_board(board, suspects=self.suspects(board))
        if was_measured and step.judges:
            self._add_settings_caveats(board, step)

    def _replaces_old_failures(self, step: Step[Any], board: int, result: Result | None, settled: bool) -> bool:
        """Return whether an attempt with this result removes a board's outstanding failures at its step."""
        old_failures = self._results.outstanding(step.name, board)
        if any(self._check_was_left_out(step, failure) for failure in old_failures):
            return False
        if result == "fail":
            # The new failure takes their place.
            return True
        if not settled or not all(self.earlier.may_clear(failure) for failure in old_failures):
            return False
        if step.judges or result is not None:
            return result == "pass"
        # Setting up and clearing away measure nothing. Doing such a step again clears only the operator's own `fail`.
        return board in self.present and all(failure.name == FAILED_BY_OPERATOR for failure in old_failures)

    def _take_back_if_misjudged(self, step: Step[Any], board: int, attempt: int) -> None:
        """Take back a board's outstanding failures at a step, if this attempt shows that their limits were wrong."""
        old_failures = self._results.outstanding(step.name, board)
        results = self.results(step.name, board)
        if all(self.earlier.had_wrong_limit(failure, results) for failure in old_failures):
            for failure in old_failures:
                self.recorder.end_attempt(failure.attempt, "corrected", settled=False)
            self._results.clear_outstanding(step.name, board, attempt)

    def _clear_failures_judged_elsewhere(self, board: int) -> None:
        """Clear a board's failures at a step that is now not applicable, if the step in its place has passed since."""
        for step in self.steps:
            old_failures = self._results.outstanding(step.name, board)
            if not old_failures or self.result(step.name, board) != "not_applicable":
                continue
            results = self.results(step.name, board)
            other_step = other_step_of(results)
            if other_step is None or not stands_in(self.results(other_step, board)):
                continue
            passed_at = self.results(other_step, board)[-1].attempt
            if all(failure.attempt < passed_at and self.earlier.may_clear(failure) for failure in old_failures):
                self._results.clear_outstanding(step.name, board, results[-1].attempt)
                self.change_board(board, suspects=self.suspects(board))

    def _check_was_left_out(self, step: Step[Any], failure: Measurement) -> bool:
        """Return whether the last attempt did not repeat a failed check, by "not applicable" or by the settings."""
        results = self.results(step.name, failure.board)
        if was_left_out(results):
            return failure.name not in checks_made(results)
        for measurement in results:
            if measurement.name == failure.name:
                return False
        return self.earlier.may_have_dropped_check(failure, step)

    def _add_settings_caveats(self, board: int, step: Step[Any]) -> None:
        """Give a board that a step has just judged the caveats of this sitting's settings."""
        caveats = self._caveats
        if board in self.earlier.passed_boards and step.scope is Scope.ONCE:
            # The step was repeated for another board, so only its own limits concern this one.
            caveats = self.job.limit_caveats(step)
        for caveat in caveats:
            self.add_caveat(board, caveat)

    def reopen(self, step: Step[Any], board: int | None, corrected: bool = False) -> None:
        """Make a step pending again for a board, or with None for all, and so too the steps that depend on it.

        `corrected` marks the earlier attempt as a slip, so that it does not count against the board.
        """
        task = Task.of(step, board)
        self._cursor = 0
        # A shared task may have been reopened for another board. This board's later steps must then still be reopened.
        if not self._is_settled(task) and task.board == board:
            return
        self._settled.discard((step.name, task.board))
        affected_boards = self.present
        if board is not None:
            affected_boards = [board]
        with self.recorder.together():
            self.recorder.unsettle(step.name, task.board, corrected)
            for affected in affected_boards:
                for later in self.steps_after(step):
                    if self._depends_on(later, step, affected):
                        self.reopen(later, affected, corrected)
            if corrected and task.board is not None:
                self._results.withdraw(step.name, task.board)
            self.update_verdicts(task.board)

    def _depends_on(self, later: Step[Any], step: Step[Any], board: int) -> bool:
        """Return whether a board must repeat `later` when it repeats `step`."""
        if step.name in later.needs or later.name == step.kept_by:
            return True
        # Otherwise only if `step` is the reason why the board was not tested at `later`.
        if self.result(later.name, board) != "untested":
            return False
        if later.scope is not Scope.ONCE and self.ended_by_operator(step.name, board):
            return True
        return self.skipped_set_up(later) == step.name

    def start_over(self, board: int) -> None:
        """Withdraw all of a board's passes and reopen its steps, because it was replaced or reprogrammed."""
        with self.recorder.together():
            for step in self.steps:
                if step.judges:
                    self.reopen(step, board)
            self._withdraw_passes(board, last_attempt=math.inf)

    def mark_repaired(self, board: int) -> None:
        """Start a board over after a repair in this sitting. Later sittings know of the repair too."""
        with self.recorder.together():
            self._set_rework(board, Rework(self._last_attempt, whole=True))
            self.start_over(board)
            self.change_board(board, caveat=self.job.partial_caveat)

    def has_just_started_over(self, board: int) -> bool:
        """Return whether a board takes the whole test again, and no earlier sitting has begun that."""
        rework = self.job.reworked.get(board)
        if rework is None or not rework.whole:
            return False
        attempts = [measurement.attempt for measurement in self.earlier.measurements if measurement.board == board]
        return max(attempts, default=0) <= rework.after

    def give_place_to_spare(self, board: int) -> int:
        """Start a spare at this ID. The board that had it keeps its results under another ID, which is returned."""
        with self.recorder.together():
            if not self.has_just_started_over(board):
                self.mark_repaired(board)
            last_attempt = self.job.reworked[board].after
            new_id = self.recorder.move_board_aside(board, last_attempt)
            self._results.forget(board, last_attempt)
            for step in self.steps:
                if step.scope is not Scope.ONCE and not self.results(step.name, board):
                    self.reopen(step, board)
            self.change_board(board, label=None, fingerprint=None, suspects=(), caveat=self.job.partial_caveat)
            self.update_verdicts(board)
        return new_id

    def keep_passes(self, board: int) -> None:
        """Let a board that was to start over keep its passes, since it was not repaired. It may still try again."""
        del self._starting_over[board]
        self._set_rework(board, replace(self.job.reworked[board], whole=False))

    def _set_rework(self, board: int, rework: Rework) -> None:
        settings = self.job.settings
        self.job.reworked[board] = rework
        self.recorder.set_settings(settings.firmware, settings.in_force(), self.job.stored())

    def _withdraw_passes(self, board: int, last_attempt: float) -> None:
        """Withdraw a board's results up to an attempt, except at set-up steps. Its failures stay outstanding."""
        set_up_steps = {step.name for step in self.job.steps if not step.judges}
        for step in self._results.steps:
            if step in set_up_steps:
                continue
            if any(measurement.attempt <= last_attempt for measurement in self.results(step, board)):
                self._results.withdraw(step, board)

    # The verdicts

    def update_verdicts(self, board: int | None) -> None:
        """Work out one board's verdict again, or with None every board's, and record any that has changed."""
        bench_failed = any(self.result(step.name, None) == "fail" for step in self.steps)
        concerns_all = board is None or bench_failed != self._bench_failed
        self._bench_failed = bench_failed

        changed = []
        for old in self.boards.values():
            if concerns_all or old.id == board:
                new = self._with_new_verdict(old)
                if new != old:
                    changed.append(new)
        if not changed:
            return
        for new in changed:
            self.boards[new.id] = new
        self.recorder.save_boards(changed)

        # Leaving a step out can make a board pass with no further attempt, and it must still get the caveats.
        for new in changed:
            if new.result == "pass" and new.id not in self.earlier.passed_boards:
                for caveat in self._caveats:
                    self.add_caveat(new.id, caveat)

    def _with_new_verdict(self, board: RecordedBoard) -> RecordedBoard:
        """Return a copy of a board with the verdict and the sticker that its results give now."""
        step_results: list[Result | None] = []
        for step in self.steps:
            if step.judges:
                step_results.append(self._result_for_verdict(step, board.id))
            elif self._withholds_pass(step, board.id):
                step_results.append("untested")
        bench_failed = self._bench_failed and self._relies_on_bench(board.id)
        if "not_applicable" in step_results and not self._was_checked(board.id):
            # All that is left of the test is readings without limits.
            step_results.append("untested")
        result, sticker = judge_board(self.failures(board.id), step_results, bench_failed)
        return replace(board, result=result, sticker=sticker)

    def _was_checked(self, board: int) -> bool:
        """Return whether a step that judges has checked anything about the board."""
        return any(step.judges and checks_made(self.results(step.name, board)) for step in self.steps)

    def _relies_on_bench(self, board: int) -> bool:
        """Return whether a failure of the bench in this sitting casts doubt on a board's results."""
        if board in self._absent:
            return False
        measurements = []
        for step in self.steps:
            if step.judges:
                measurements += self.results(step.name, board)
        return not self.earlier.keeps_pass(board, measurements)

    def _result_for_verdict(self, step: Step[Any], board: int) -> Result | None:
        """Return a board's result at a step, or None while the step has to be done again for that board."""
        task = Task.of(step, board)
        if self._is_settled(task):
            return self.result(step.name, board)
        if task.board is not None:
            return None
        # A step for all boards is pending, perhaps only for another board. This board's result may still hold.
        still_holds = all(self.earlier.still_holds(measurement) for measurement in self.results(step.name, board))
        if still_holds or board in self._absent:
            return self.result(step.name, board)
        return None

    def _withholds_pass(self, step: Step[Any], board: int) -> bool:
        """Return whether a step that judges no board keeps this one from passing.

        It does if it was not done for the board, or if it is a closing check and a step that it needs is newer.
        """
        if self.result(step.name, board) == "untested":
            return True
        last_finished = self._last_finished_attempt.get(step.name, 0)
        for needed in step.needs:
            for measurement in self.results(needed, board):
                if measurement.attempt > last_finished:
                    return True
        return False
