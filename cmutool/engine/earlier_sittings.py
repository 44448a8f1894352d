"""What the ledger knows of a run's earlier sittings, and how far their results count in this one.

The tool does not see what happens to a board between sittings. It knows only which boards the user has brought back
for a retest, which had just failed when the run stopped, and which the operator has repaired in mid-run. Those count
as reworked (`Job.reworked`). The rules:

1. A failure from an earlier sitting can be cleared only if its board was reworked since. Otherwise a step that is
   repeated for all boards would clear one whose repair nobody has recorded or retested. (`may_clear`)
   But one whose limit was worked out from a slip, since corrected, was never the board's. (`had_wrong_limit`)
2. A result of a finished attempt still holds, unless its board was reworked since. (`still_holds`)
3. A failure is not cleared by changing the settings so that the failed check is left out. (`may_have_dropped_check`)
4. A board that takes the whole test again keeps no pass from before its repair. (`boards_to_start_over`)
5. A board that has had a verdict stays in the run, even if a later count of the boards is lower.
   (`boards_with_verdicts`)
6. A board that had passed, and was not reworked, loses its pass only by failing. A step for all boards that is
   repeated for another board, and then stopped or skipped, says nothing against it. (`keeps_pass`)
"""

from typing import Any

from cmutool.common.limits import Limit
from cmutool.engine.job import Job
from cmutool.procedure.steps import Step
from cmutool.records.model import Attempt, Measurement, RecordedBoard, Result, Run


class EarlierSittings:
    """A run as this sitting found it. It never changes. For a new run, `run` is None and all of it is empty."""

    def __init__(self, job: Job[Any], run: Run | None) -> None:
        self._job = job
        self._run = run
        self.boards: list[RecordedBoard] = []
        self.measurements: list[Measurement] = []
        self._attempts: dict[int, Attempt] = {}
        if run:
            self.boards = run.boards
            self.measurements = run.measurements
            for attempt in run.attempts:
                self._attempts[attempt.id] = attempt
        # Whether the run has ever finished, which makes this sitting part of a retest.
        self.was_finished = run is not None and run.was_finished
        self.passed_boards = self._boards_with_result("pass")

    def _boards_with_result(self, result: Result) -> set[int]:
        return {board.id for board in self.boards if board.result == result}

    def step_names(self) -> list[str]:
        """Return the name of each step that was attempted, once."""
        names = []
        for attempt in self._attempts.values():
            if attempt.step not in names:
                names.append(attempt.step)
        return names

    def settled_tasks(self) -> set[tuple[str, int | None]]:
        """Return the step's name and the board of each task that need not be done again."""
        tasks = set()
        for attempt in self._attempts.values():
            if attempt.settled:
                tasks.add((attempt.step, attempt.board))
        return tasks

    def last_finished_attempts(self) -> dict[str, int]:
        """Return the last attempt that came to its end, by the name of its step."""
        last_attempts = {}
        for attempt in self._attempts.values():
            if attempt.outcome == "done":
                last_attempts[attempt.step] = attempt.id
        return last_attempts

    def first_value(self, key: str) -> object:
        """Return a setting's value in the run's first sitting, or None."""
        if self._run is None:
            return None
        return self._run.sittings[0].settings.get(key)

    def includes(self, measurement: Measurement) -> bool:
        """Return whether a measurement is from an earlier sitting."""
        return measurement.attempt in self._attempts

    def is_reworked_since(self, measurement: Measurement) -> bool:
        """Return whether a measurement's board may have been repaired after it was taken."""
        if measurement.board is None:
            return False
        rework = self._job.reworked.get(measurement.board)
        return rework is not None and measurement.attempt <= rework.after

    def may_clear(self, failure: Measurement) -> bool:
        """Return whether a pass in this sitting may clear a failure (rule 1)."""
        return not self.includes(failure) or self.is_reworked_since(failure)

    def had_wrong_limit(self, failure: Measurement, results: list[Measurement]) -> bool:
        """Return whether a failed reading meets the limit that its step now has, with the same settings (rule 1).

        `results` are the step's latest. The limit of a step for all boards may move with the boards that are there.
        """
        attempt = self._attempts.get(failure.attempt)
        if attempt is None or attempt.board is None or failure.value is None or self._job.changed_since:
            return False
        for measurement in results:
            has_new_limit = (measurement.low, measurement.high) != (failure.low, failure.high)
            if measurement.name == failure.name and has_new_limit:
                return Limit(measurement.low, measurement.high).holds(failure.value)
        return False

    def still_holds(self, measurement: Measurement) -> bool:
        """Return whether a measurement is from an earlier sitting, and still true of its board (rule 2)."""
        attempt = self._attempts.get(measurement.attempt)
        if attempt is None or attempt.outcome != "done":
            return False
        return not self.is_reworked_since(measurement)

    def keeps_pass(self, board: int, measurements: list[Measurement]) -> bool:
        """Return whether these are results of a board that had passed, which only a failure replaces (rule 6)."""
        if board not in self.passed_boards or not measurements:
            return False
        return all(self.still_holds(measurement) for measurement in measurements)

    def may_have_dropped_check(self, failure: Measurement, step: Step[Any]) -> bool:
        """Return whether a setting has changed since a failure, such that its check may be left out now (rule 3).

        A changed limit does not count: the check is still made, and the board gets a caveat.
        """
        if self._run is None or not self.includes(failure):
            return False
        values_then = self._run.sitting_of(failure).settings
        values_now = self._job.settings.in_force()
        # Many yes-or-no checks are recorded only when they fail, so it is normal for one to be missing. For those,
        # only the step's own settings count.
        relevant = list(step.uses)
        if failure.kind == "number":
            relevant = list(self._job.settings.declared.values())
        for setting in relevant:
            key = setting.key
            if setting.is_limit or key not in values_then or key not in values_now:
                continue
            if values_then[key] != values_now[key]:
                return True
        return False

    def boards_to_start_over(self) -> dict[int, int]:
        """Return the boards that take the whole test again, each with the last attempt before its repair (rule 4)."""
        last_attempts = {}
        for board, rework in self._job.reworked.items():
            if rework.whole:
                last_attempts[board] = rework.after
        return last_attempts

    def boards_with_verdicts(self) -> set[int]:
        """Return the boards that have failed or, once the run has been finished, all of them (rule 5)."""
        if self._run and self._run.was_finished:
            return {board.id for board in self.boards}
        return self._boards_with_result("fail")
