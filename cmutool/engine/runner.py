"""Makes one attempt at a task: runs the step, asks what to do about a failure, and carries out the decision."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

from cmutool.common.errors import LineError, RecordError
from cmutool.common.text import format_ids
from cmutool.engine.instruments import Instruments
from cmutool.engine.job import NO_ATTEMPT, Task
from cmutool.engine.left_out import StepsLeftOut
from cmutool.engine.prompter import Prompter
from cmutool.engine.repairs import Repairs
from cmutool.engine.step_context import StepContext
from cmutool.procedure.commands import StepInterrupt
from cmutool.procedure.questions import Decision, DecisionChoice, Words
from cmutool.procedure.steps import Fixture, RepairSign, Scope, Step
from cmutool.records.model import Measurement, Outcome, Suspect, timestamp

_WHAT_NOW = "What now?"
_RETRY = DecisionChoice("r", "retry")
_CORRECT = DecisionChoice("b", "correct a typo")
_SKIP = DecisionChoice("s", "skip")
_STICKER = DecisionChoice("f", "sticker")
_SET_ASIDE = DecisionChoice("a", "set aside")
_STOP = DecisionChoice("q", "stop")


class RunStopped(BaseException):
    """The operator stopped the run, or the bench is not fit to go on."""


class Runner:
    """Performs the tasks of one sitting, one attempt at a time."""

    def __init__(self, prompter: Prompter, fixture: Fixture, instruments: Instruments) -> None:
        self._prompter = prompter
        self._ledger = prompter.ledger
        self._fixture = fixture
        self._instruments = instruments
        self.repairs = Repairs(prompter.ledger)
        self._steps_left_out = StepsLeftOut(prompter)
        self._noun = prompter.ledger.job.procedure.noun
        # The tasks that the operator has asked to repeat, by a retry or by going back.
        self._requested: set[Task] = set()
        # The tasks at which a failure has been put down to the bench.
        self._had_bench_fault: set[Task] = set()
        self._boards_asked_for_label: set[int] = set()
        # By board, the sticker that the operator has put on it, if any.
        self._stickers = {board.id: board.sticker for board in self._ledger.boards.values()}

    def context(self, task: Task) -> StepContext:
        """Return a context for asking and showing between attempts."""
        boards = self._ledger.boards_of(task)
        return StepContext(self._fixture, self._instruments, self._prompter, task, NO_ATTEMPT, boards, task.board)

    def perform(self, task: Task) -> None:
        """Make one attempt at a task. If that does not settle it, it stays pending and comes up again."""
        boards = []
        untestable = {}
        for board in self._ledger.boards_of(task):
            reason = self._reason_not_to_test(task, board)
            if reason:
                untestable[board] = reason
            else:
                boards.append(board)
        carried_over = self._results_to_carry_over(task, boards)

        if boards or not self._prompter.is_off_the_bench(task.board):
            self._prompter.show_task(task)
        attempt = self._ledger.begin(task)
        at = replace(self.context(task), attempt=attempt, boards=boards, again=task in self._requested)
        for measurement in carried_over:
            self._prompter.record(replace(measurement, attempt=attempt, taken=timestamp()))
        if task.step.judges:
            for board, reason in untestable.items():
                at.about(board).not_tested(reason)
        try:
            self._attempt(at)
        except BaseException:
            # A failure counts at once, even if the run ends before the operator has decided on it.
            with suppress(RecordError, OSError):
                self._ledger.update_verdicts(task.board)
                self._steps_left_out.review()
            raise
        self._steps_left_out.review(task)

    # Before the step

    def _reason_not_to_test(self, task: Task, board: int) -> str | None:
        """Return why a board cannot take this step, or None if it can."""
        ledger = self._ledger
        if ledger.boards[board].removed:
            return "The board was taken off the bench."
        for needed in task.step.needs:
            result = ledger.result(needed, board)
            if result == "fail":
                return f"Step {needed} failed."
            if result == "untested":
                return f"Step {needed} was not tested."
        if task.board is not None and task.step.judges:
            for step in ledger.steps_before(task.step):
                ended = ledger.ended_by_operator(step.name, board)
                if ended:
                    return f"It was {ended[0].name} at step {step.name}."
        return None

    def _results_to_carry_over(self, task: Task, boards: list[int]) -> list[Measurement]:
        """Return the operator's own verdicts at a step for all boards, which the new attempt must record again.

        Such a step is repeated if any one board needs it, and that must not clear a board that the operator failed.
        """
        if task.board is not None or task in self._requested:
            return []
        carried_over = []
        for board in boards:
            for measurement in self._ledger.ended_by_operator(task.step.name, board):
                if not self._ledger.earlier.is_reworked_since(measurement):
                    carried_over.append(measurement)
        return carried_over

    # The step

    def _attempt(self, at: StepContext) -> None:
        """Run the step, deal with any failure or command, and end the attempt."""
        is_bench_set_up = at.task.board is None and not at.task.step.judges
        try:
            if at.boards or is_bench_set_up:
                self._run_step(at)
            repaired = self._find_repaired_during(at)
            if repaired:
                self._ledger.end(at.task, at.attempt, "retried", settled=False)
                self._start_over(at, repaired, at.task.step)
                return
            if self._discount_bench_fault(at):
                self._ledger.end(at.task, at.attempt, "corrected", settled=False)
                return
            self._ask_about_failures(at)
        except StepInterrupt as interrupt:
            self._carry_out(interrupt, at)
        else:
            self._finish(at, "Nothing was checked against a limit.")

    def _run_step(self, at: StepContext) -> None:
        """Ask for the board's label if that is due, and call the step's function."""
        try:
            self._ask_label_once(at)
            returned = at.task.step.action(at)
            if returned is False and at.result_of(at.step) in ("pass", "not_applicable"):
                at.not_tested("The step returned False, which is not a verdict. Use at.verify(NAME, ...).")
        except LineError as error:
            self._ask_about_line_error(at, error)

    def _ask_label_once(self, at: StepContext) -> None:
        """With --labels, ask for a board's label as it begins a block of steps, or at once if it has none to take."""
        ledger = self._ledger
        step = at.task.step
        if not ledger.job.ask_labels:
            return
        boards_are_set_up = step.judges or step is ledger.steps[-1]
        for board in at.boards:
            if board in self._boards_asked_for_label:
                continue
            if step.scope is Scope.BLOCK or (boards_are_set_up and not ledger.has_work(board, Scope.BLOCK)):
                self._ask_label(at.about(board))
                self._boards_asked_for_label.add(board)

    def ask_remaining_labels(self) -> None:
        """With --labels, ask at the end of the run about the boards that had no step left in this sitting."""
        ledger = self._ledger
        at = self.context(Task(ledger.steps[-1], None))
        try:
            for board in ledger.present:
                if ledger.job.ask_labels and board not in self._boards_asked_for_label:
                    self._ask_label(at.about(board))
        finally:
            # Any question since the last step may have been used to give a label.
            self._steps_left_out.review()

    def _ask_label(self, at: StepContext) -> None:
        """Ask until the board has a label, or the operator gives none."""
        question = Words("Label or serial number (Enter for none):", unattended="")
        while not at.roster[at.board].label:
            label = at.ask(question)
            if at.set_label(label):
                return

    # Failures

    def _failed_boards(self, at: StepContext) -> list[int]:
        """Return the boards that have failed in this attempt."""
        return [board for board in at.boards if self._ledger.result(at.step, board) == "fail"]

    def _discount_bench_fault(self, at: StepContext) -> bool:
        """Warn if the bench may have caused a failure, and return whether the attempt is therefore not to count.

        That is allowed once for each task, or the step might never end.
        """
        for board in self._failed_boards(at):
            if self._ledger.ended_by_operator(at.step, board):
                continue
            at_board = at.about(board)
            fault = self._fixture.detect_bench_fault(at_board)
            if not fault:
                continue
            if at.task in self._had_bench_fault:
                at_board.warn(f"{fault} It may be the cause itself.")
                return False
            self._had_bench_fault.add(at.task)
            at_board.warn(f"{fault} Step {at.step} is done again.")
            return True
        return False

    def _ask_about_line_error(self, at: StepContext, error: LineError) -> None:
        """Ask what to do when the line fails. Raise the error if the operator stops, and otherwise StepInterrupt."""
        if at.task.board is None:
            decision = Decision(_WHAT_NOW, how=str(error), choices=[_RETRY, _STOP], otherwise="stop", refuses=["fail"])
        else:
            decision = Decision(_WHAT_NOW, how=str(error), choices=[_RETRY, _SKIP, _STICKER, _STOP], otherwise="stop")
        try:
            at.ask(decision)
        except StepInterrupt as interrupt:
            if interrupt.verb == "stop":
                raise error from None
            raise

    def _ask_about_failures(self, at: StepContext) -> None:
        """If the bench or a board has failed, ask what to do. The operator's decision is raised as a StepInterrupt."""
        failed = self._failed_boards(at)
        has_bench = self._ledger.job.procedure.has_bench
        bench_failed = has_bench and at.task.board is None and at.result_of(at.step) == "fail"
        # Taking a failed board off may put the bench right, and the step is then repeated.
        a_board_comes_off = bool(failed) and at.task.step.removes
        if bench_failed and not a_board_comes_off:
            at.ask(self._bench_failure_decision(at))
        if failed:
            at.ask(self._board_failure_decision(at, failed))

    def _bench_failure_decision(self, at: StepContext) -> Decision:
        """Return the question to ask when a check of the bench has failed."""
        how = "The fault is in the bench, not in a board. The test cannot go on until it is put right."
        refuses = ["fail"]
        if not at.task.step.judges:
            # A skip leaves the boards not tested only where the step judges them.
            refuses.append("skip")
        return Decision(_WHAT_NOW, how=how, choices=[_RETRY, _STOP], otherwise="stop", refuses=refuses)

    def _board_failure_decision(self, at: StepContext, failed: list[int]) -> Decision:
        """Return the question to ask when boards have failed. Its sticker and suspects are those of the first."""
        step = at.task.step
        how = f"{self._noun} {format_ids(failed)} failed. Check the reading and the connections."
        if step.removes:
            how += " To replace the board, do so and retry."
        suspects = self._ledger.suspects(failed[0])
        if suspects:
            how += f"\nLook at: {_format_suspects(suspects)}"
        if step.removable:
            how += "\nSet it aside, and the boards behind it can finish."

        results = self._ledger.results(step.name, failed[0])
        failures = [measurement for measurement in results if measurement.result == "fail"]
        sticker = failures[0].sticker or step.name
        choices = [_RETRY, _CORRECT, replace(_STICKER, label=f"sticker {sticker}")]
        if step.removable or (at.task.board is not None and not step.removes):
            choices.append(_SET_ASIDE)
        return Decision(_WHAT_NOW, how=how, choices=choices, otherwise="fail", suspects=suspects)

    # The operator's commands

    def _carry_out(self, interrupt: StepInterrupt, at: StepContext) -> None:
        """End the attempt as the command that interrupted it says."""
        if interrupt.verb == "skip":
            self._finish(at, interrupt.text or "Skipped by the operator.", skipped=True)
        elif interrupt.verb == "aside":
            self._finish(at, "The board was set aside.", remove_failed=at.task.board is None)
        elif interrupt.verb == "fail" and self._failed_boards(at):
            self._finish(at, "The step ended at another board's failure.")
        elif interrupt.verb == "retry":
            self._retry(at)
        elif interrupt.verb == "back":
            self._go_back(at, interrupt.text)
        else:
            raise RunStopped

    def _retry(self, at: StepContext) -> None:
        """End the attempt, and leave its task pending. A board that was repaired for the retry starts over."""
        self._requested.add(at.task)
        failed_in = dict.fromkeys(self._failed_boards(at), at.attempt)
        repaired = self._find_repaired(at, at.task, at.boards, failed_in)
        outcome: Outcome = "retried"
        if not repaired and self._discount_bench_fault(at):
            outcome = "corrected"
        self._ledger.end(at.task, at.attempt, outcome, settled=False)
        self._start_over(at, repaired, at.task.step)

    def _go_back(self, at: StepContext, text: str) -> None:
        """End the attempt, and reopen the task that `back TEXT` names. Unless a board was repaired, both were slips."""
        commands = self._prompter.commands
        target = commands.find_back_target(text, at.task)
        assert target, "the command handler refuses a `back` that has no target"
        target_boards = self._ledger.boards_of(target)
        boards = sorted({*self._failed_boards(at), *target_boards})
        repaired = self._find_repaired(at, target, boards, self._accepted_failures(at, target))

        outcome: Outcome = "corrected"
        if set(repaired) & set(self._failed_boards(at)):
            outcome = "retried"
        self._ledger.end(at.task, at.attempt, outcome, settled=False)
        self._ledger.reopen(target.step, target.board, corrected=set(repaired).isdisjoint(target_boards))
        self._requested.add(target)
        commands.remove_from_history(target, at.task)
        self._start_over(at, repaired, target.step)

    def _accepted_failures(self, at: StepContext, target: Task) -> dict[int, int]:
        """Return the boards with a sticker that going back to `target` may clear, each with its failed attempt."""
        failed_in: dict[int, int] = {}
        for board in self._ledger.boards_of(target):
            for failure in self._ledger.failures(board):
                may_be_cleared = failure.step == target.step.name or target.board is not None
                if may_be_cleared and failure.attempt != at.attempt:
                    failed_in.setdefault(board, failure.attempt)
        return failed_in

    # Repairs in mid-run

    def _start_over(self, at: StepContext, repaired: list[int], step: Step[Any]) -> None:
        """Have repaired boards take the whole test again. One may turn out to be a spare, which needs its own label."""
        self._boards_asked_for_label.difference_update(repaired)
        self.repairs.start_over(self.context(at.task), repaired, step)

    def _find_repaired_during(self, at: StepContext) -> list[int]:
        """Return the boards that were repaired while the step waited for an answer.

        That is looked for only in a second try or after a failure, so that a good run spends no time on it.
        """
        boards = self._failed_boards(at)
        if at.again:
            boards = at.boards
        return self._find_repaired(at, at.task, boards, failed_in={})

    def _find_repaired(self, at: StepContext, task: Task, boards: list[int], failed_in: dict[int, int]) -> list[int]:
        """Return which of these boards were repaired or replaced before another try at `task`.

        `failed_in` gives the failed attempt of each board that is to be asked about if the fixture cannot tell.
        """
        # Where a failed board comes off the bench, another is often put in its place.
        may_inherit_passes = task.step.removes and any(step.judges for step in self._ledger.steps_before(task.step))
        signs: dict[int, RepairSign] = {}
        for board in boards:
            if board not in self._ledger.present:
                continue
            sign = self._fixture.look_for_repair(at.about(board), since=failed_in.get(board, at.attempt))
            cannot_tell = sign == "unknown" or may_inherit_passes
            if sign in ("restarted", "replaced") or (cannot_tell and board in failed_in):
                signs[board] = sign
        return self.repairs.find_repaired(self.context(at.task), signs)

    # After the step

    def _finish(self, at: StepContext, reason: str, skipped: bool = False, remove_failed: bool = False) -> None:
        """End an attempt that is not to be retried. `reason` is recorded for each board that it left not tested."""
        step = at.task.step
        if skipped and not self._ledger.boards:
            raise RunStopped
        removed = []
        if step.removes or remove_failed:
            removed = self._failed_boards(at)
        for board in removed:
            self._take_out(at.about(board))
        # The other boards get their results when the step is repeated without the removed ones.
        is_repeated = bool(removed) and at.task.board is None

        if step.judges:
            if not is_repeated:
                self._mark_not_tested(at, reason, skipped)
        elif skipped and at.task.board is None:
            self._record_skipped_set_up(at, reason)
        self._ledger.end(at.task, at.attempt, "done", settled=not is_repeated)
        self._ask_to_peel_stickers(at)

    def _ask_to_peel_stickers(self, at: StepContext) -> None:
        """Name each sticker whose failure this attempt has cleared with no repair, and note those that are left."""
        for board in self._ledger.boards_of(at.task):
            old_sticker = self._stickers.get(board)
            self._stickers[board] = self._ledger.boards[board].sticker
            if old_sticker and not self._stickers[board] and board not in self._ledger.job.reworked:
                at.say(f"Peel sticker {old_sticker} off {self._noun} {board}.")

    def _mark_not_tested(self, at: StepContext, reason: str, skipped: bool) -> None:
        """Record "not tested" for each board with no result. After a skip here or at set-up, do so for a pass too."""
        passes_count = not skipped
        if passes_count:
            skipped_step = self._ledger.skipped_set_up(at.task.step)
            if skipped_step:
                reason = f"Step {skipped_step} was skipped, so the bench was not checked."
                passes_count = False
        for board in at.boards:
            if board not in self._ledger.boards:
                # The step dropped it from the count.
                continue
            result = self._ledger.result(at.step, board)
            if result is None or (result in ("pass", "not_applicable") and not passes_count):
                at.about(board).not_tested(reason)

    def _record_skipped_set_up(self, at: StepContext, reason: str) -> None:
        """Record that a check of the bench was skipped, which keeps every board from passing."""
        step = at.task.step
        at.not_tested(reason)
        # The last step only clears away.
        if step.optional or step is self._ledger.steps[-1]:
            return
        at.warn(f"No board can pass without step {step.name}. To do it now, type: back {step.name}")
        # Later steps mark their own boards. Boards that have passed earlier steps must be marked here.
        if any(earlier.judges for earlier in self._ledger.steps_before(step)):
            for board in at.boards:
                at.about(board).not_tested(reason)

    def _take_out(self, at: StepContext) -> None:
        """Have the operator take a failed board off the bench. Only `stop` interrupts this."""
        # The fixture names the board's sticker, which this failure may have changed.
        self._ledger.update_verdicts(at.board)
        while not self._ledger.boards[at.board].removed:
            try:
                if self._ledger.job.ask_labels:
                    # The board may never reach the step that asks for its label, nor give a fingerprint.
                    self._ask_label(at)
                self._fixture.take_out(at)
                self._ledger.change_board(at.board, removed=True)
            except StepInterrupt as interrupt:
                if interrupt.verb == "stop":
                    raise RunStopped from None
                at.say("The board has its sticker. Take it off to go on, or stop.")


def _format_suspects(suspects: Sequence[Suspect]) -> str:
    """Return text such as `R2, R7 (a cracked divider resistor); U2 (the regulator).`"""
    entries = []
    for reason, group in groupby(suspects, lambda suspect: suspect.reason.rstrip(".")):
        parts = ", ".join(suspect.part for suspect in group)
        entries.append(f"{parts} ({reason})")
    return "; ".join(entries) + "."
