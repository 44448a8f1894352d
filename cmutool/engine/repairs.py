"""Finds out which boards have been repaired, and records what was done to each.

A repair comes to light in one of four ways:

    a retest        its boards are taken to be repaired
    a new run       a label or fingerprint shows that a board failed in another run
    a resume        the operator is asked about a board that had just failed when the run stopped
    a second try    the operator is asked if the fixture has seen the board restart, or if the board has failed and the
                    fixture cannot tell
"""

from collections.abc import Iterable
from typing import Any

from cmutool.common.text import format_ids
from cmutool.engine.job import Task
from cmutool.engine.ledger import FAILED_BY_OPERATOR, Ledger
from cmutool.engine.step_context import StepContext
from cmutool.procedure import TYPED, Measurement, WhichBoards, Words, YesNo
from cmutool.procedure.steps import RepairSign, Scope, Step
from cmutool.records.history import Failure, history_of
from cmutool.records.standing import standing_of

_WHY_IT_MATTERS = "A repair can break anything, so the board then takes the whole test again."
_REPLACED = "replaced by another board"


class Repairs:
    """Asks about the repairs of one sitting. Each `at` is a context for asking between attempts."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._recorder = ledger.recorder
        self._noun = ledger.job.procedure.noun
        # Each board's label and fingerprint when its history was last looked up.
        self._identifiers: dict[int, tuple[str | None, str | None]] = {}
        # The boards that had a pass in this run at that time.
        self._had_pass: set[int] = set()
        # The boards about which the operator has been asked what was done.
        self._asked: set[int] = set()
        # The boards in whose places the fixture has just found another.
        self._replaced: set[int] = set()

    # Repairs that were made before this sitting

    def ask_about_retest(self, at: StepContext, boards: Iterable[int]) -> None:
        """Ask what was done to each of these boards that has failed in this run."""
        for board, failure in self._failures(boards).items():
            if failure.board_run.run == self._recorder.run:
                self._ask_what_was_done(at, board, failure)

    def drop_for_absent_boards(self) -> None:
        """Take back the repairs that a retest assumed for boards that never came. Call it when no task is left."""
        present = self._ledger.present
        for board in self._ledger.boards.values():
            if board.result == "fail" and not board.removed and board.id not in present:
                self._recorder.drop_unstated_repair(board.id)

    def ask_about_newcomers(self, at: StepContext) -> None:
        """Ask what was done to each board whose new label or fingerprint shows that it failed in another run.

        A board starts over if it has results in this run that may be older than a repair.
        """
        newcomers = self._newly_identified()
        for board, failure in self._failures(newcomers).items():
            if failure.board_run.run == self._recorder.run or self._is_recorded(board, failure):
                continue
            if self._was_begun_before(board, failure):
                if self._ledger.boards[board].result == "pass":
                    # This sitting does not test the board, which may not even be on the bench.
                    at.about(board).warn(
                        f"{self._noun} {board} has failed since, in run {failure.board_run.run}, and waits for repair. "
                        "Its pass in this run no longer holds: test it in a new run."
                    )
                    continue
                self._ledger.mark_repaired(board)
                at.about(board).warn(f"{self._noun} {board} has failed since, so all its steps are done again.")
            elif self._earlier_attempts(board):
                # The repair may have been made before this run began, or while it was stopped.
                self._start_over_after_stop(at, board)
            self._ask_what_was_done(at, board, failure)
        for board in self._repaired_in_other_runs(newcomers):
            self._start_over_after_stop(at, board)

    def ask_about_stop(self, at: StepContext, boards: Iterable[int], bench_has_changed: bool) -> None:
        """Ask whether each board that had just failed was repaired. One that was not keeps its earlier passes.

        Where no step is for all the boards, starting over costs the others nothing, so that is done without asking.
        """
        if not any(step.judges and step.scope is Scope.ONCE for step in self._ledger.steps):
            return
        for board, failure in self._failures(boards).items():
            if self._is_recorded(board, failure):
                continue
            question = YesNo(
                f"Was {self._noun} {board} repaired or replaced?",
                how=f"It had just failed step {failure.board.sticker} when the run stopped. {_WHY_IT_MATTERS}",
                default=None,
                unattended=True,
                # A simulated board is repaired by leaving its fault out of the bench's address.
                look=lambda _: bench_has_changed,
            )
            if at.about(board).ask(question):
                self._ask_what_was_done(at, board, failure)
            else:
                self._ledger.keep_passes(board)

    def _was_begun_before(self, board: int, failure: Failure) -> bool:
        """Return whether a board has results in this run that are older than its failure."""
        ledger = self._ledger
        for step in ledger.steps:
            if any(measurement.attempt < failure.attempt for measurement in ledger.results(step.name, board)):
                return True
        return False

    def _earlier_attempts(self, board: int) -> list[int]:
        """Return the attempts of earlier sittings whose results would count towards a verdict that is still open."""
        ledger = self._ledger
        if ledger.boards[board].result in ("pass", "fail"):
            return []
        attempts = []
        for step in ledger.steps:
            for measurement in ledger.results(step.name, board):
                if step.judges and ledger.earlier.includes(measurement):
                    attempts.append(measurement.attempt)
        return attempts

    def _repaired_in_other_runs(self, boards: list[int]) -> list[int]:
        """Return the boards for which another run has recorded a repair since this one began to test them."""
        begun = [board for board in boards if self._earlier_attempts(board)]
        if not begun or self._ledger.job.procedure.purpose != "test":
            return []
        run = self._recorder.run
        database = self._recorder.database
        history = history_of(database, run)
        query = "SELECT 1 FROM attempts WHERE run = ? AND sitting = ? AND id > ?"
        repaired = []
        for board in begun:
            first_attempt = min(self._earlier_attempts(board))
            for repair in history.board_history(run, board).repairs:
                if repair.run != run and database.rows(query, repair.run, repair.sitting, first_attempt):
                    repaired.append(board)
                    break
        return repaired

    def _start_over_after_stop(self, at: StepContext, board: int) -> None:
        """Have a board take the whole test again, since its results from before the stop may predate its repair."""
        self._ledger.mark_repaired(board)
        at.about(board).warn(
            f"{self._noun} {board} may have been repaired since this run stopped, so all its steps are done again."
        )

    def _newly_identified(self) -> list[int]:
        """Return the boards on the bench that have got a label or a fingerprint, or lost a pass, since last time."""
        boards = []
        for board in self._ledger.present:
            recorded = self._ledger.boards[board]
            identifiers = (recorded.label, recorded.fingerprint)
            is_news = identifiers != self._identifiers.get(board)
            if recorded.result == "pass":
                self._had_pass.add(board)
            elif board in self._had_pass:
                self._had_pass.remove(board)
                is_news = True
            if any(identifiers) and is_news and board not in self._asked:
                boards.append(board)
            self._identifiers[board] = identifiers
        return boards

    # Repairs in mid-run

    def find_repaired(self, at: StepContext, signs: dict[int, RepairSign]) -> list[int]:
        """Return which of these boards were repaired or replaced. Ask about each whose sign leaves that open."""
        repaired = []
        in_doubt = []
        restarted = []
        for board, sign in signs.items():
            if sign == "replaced":
                repaired.append(board)
            else:
                in_doubt.append(board)
            if sign == "restarted":
                restarted.append(board)
        self._replaced = set(repaired)
        how = _WHY_IT_MATTERS
        if restarted:
            how = f"{self._noun} {format_ids(restarted)} has restarted, as after being unclipped. {how}"

        if len(in_doubt) > 1:
            repaired += at.about(None).ask(
                WhichBoards("Which were repaired or replaced?", how=how, among=in_doubt, unattended=[])
            )
        elif in_doubt:
            board = in_doubt[0]
            question = YesNo(f"Was {self._noun} {board} repaired or replaced?", how=how, default=None, unattended=False)
            if at.about(board).ask(question):
                repaired.append(board)
        return repaired

    def start_over(self, at: StepContext, boards: list[int], step: Step[Any]) -> None:
        """Have boards that were repaired at this step take the whole test again, and record what was done to them."""
        ledger = self._ledger
        with self._recorder.together():
            for board in boards:
                if not ledger.failures(board):
                    self._record_failure(board, step)
            for board in boards:
                ledger.mark_repaired(board)
        boards = [board for board in boards if at.prompter.identity.chips.check_after_repair(board)]
        for board, failure in self._failures(boards).items():
            at_board = at.about(board)
            if board in self._replaced:
                self._recorder.add_repair(board, _REPLACED, failure)
                at_board.warn(f"Another chip is in the place of {self._noun} {board}, so all its steps are done again.")
            else:
                self._ask_what_was_done(at, board, failure)
                at_board.warn(f"{self._noun} {board} was repaired or replaced, so all its steps are done again.")

    def _record_failure(self, board: int, step: Step[Any]) -> None:
        """Fail a board that was repaired before its bad reading was typed, so that the first-pass yield is true."""
        task = Task.of(step, board)
        attempt = self._ledger.begin(task)
        failure = Measurement(
            board=board,
            step=step.name,
            name=FAILED_BY_OPERATOR,
            result="fail",
            source=TYPED,
            remark="It needed a repair.",
            attempt=attempt,
        )
        self._ledger.add(failure)
        self._ledger.end(task, attempt, "retried", settled=False)

    # The record

    def _failures(self, boards: Iterable[int]) -> dict[int, Failure]:
        """Return the uncleared failure, from any run, of each of these boards that has one."""
        boards = list(boards)
        if not boards or self._ledger.job.procedure.purpose != "test":
            return {}
        run = self._recorder.run
        history = history_of(self._recorder.database, run)
        failures = {}
        for board in boards:
            failure = standing_of(history.board_history(run, board)).failure
            if failure:
                failures[board] = failure
        return failures

    def _is_recorded(self, board: int, failure: Failure) -> bool:
        """Return whether this run has recorded a repair for the failure."""
        query = "SELECT 1 FROM repairs WHERE run = ? AND board = ? AND failed_attempt = ?"
        return bool(self._recorder.database.rows(query, self._recorder.run, board, failure.attempt))

    def _ask_what_was_done(self, at: StepContext, board: int, failure: Failure) -> None:
        """Ask what was done about a failure, and record the repair."""
        self._asked.add(board)
        failed = failure.board_run
        subject = f"{self._noun} {board}"
        if failed.run != self._recorder.run:
            earlier_name = failed.label or f"board {failed.board} of run {failed.run}"
            subject += f" is {earlier_name}, which"
        evidence = ""
        if failure.evidence:
            evidence = failure.evidence[0].summary
        how = f"{subject} has sticker {failed.sticker} ({evidence})."
        question = Words("What was done to it? (Enter if unknown)", how=how, unattended="")
        action = ""
        try:
            action = at.about(board).ask(question)
        finally:
            # A stop at this question does not undo the repair.
            self._recorder.add_repair(board, action, failure)
