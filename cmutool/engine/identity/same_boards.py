"""Asks whether a resume or retest has the boards of the earlier sittings, where no chip can show it.

After a no, the boards start over, without their labels. If the run holds a verdict or a chip of theirs, the sitting is
refused instead, since those must stay with their own board. So it is if the readings file is the earlier boards'.
"""

from collections.abc import Container, Sequence

from cmutool.common.errors import InputError
from cmutool.common.fingerprints import is_short, unshared
from cmutool.common.text import format_ids
from cmutool.engine.identity.dialogue import WAYS_FORWARD, Dialogue
from cmutool.engine.identity.labels import LabelGuard
from cmutool.engine.interfaces import Source
from cmutool.engine.job import Task
from cmutool.engine.ledger import Ledger
from cmutool.procedure.questions import SAME_BOARDS, YesNo
from cmutool.records.model import RecordedBoard


class SameBoards:
    """Asks about each board at most once in a sitting. In a new run it asks nothing."""

    def __init__(self, ledger: Ledger, sources: Sequence[Source], labels: LabelGuard, dialogue: Dialogue) -> None:
        self._ledger = ledger
        self._sources = sources
        self._labels = labels
        self._dialogue = dialogue
        self._run = ledger.recorder.run
        self._asked: set[int] = set()

    def confirm_boards_without_chips(self) -> None:
        """Ask about the boards for which the run has no full fingerprint."""
        boards = self._ledger.boards
        chips = unshared([board.fingerprint for board in boards.values()])
        unidentified = []
        for board, chip in zip(boards, chips, strict=True):
            if chip is None or is_short(chip):
                unidentified.append(board)
        self.confirm(unidentified, "The record has no full fingerprint to go by.")

    def confirm_boards_that_do_not_answer(self) -> None:
        """Ask about the boards on the bench, whose chips cannot be read now."""
        self.confirm(self._ledger.present, "No chip can be read now, so a mix-up would not show.")

    def confirm_failures_without_chips(self, boards: Container[int]) -> None:
        """Ask about those of these boards that failed before their chips were read, and are about to get one."""
        in_doubt = []
        for earlier in self._ledger.earlier.boards:
            if earlier.id in boards and earlier.result == "fail" and not earlier.fingerprint:
                in_doubt.append(earlier)
        self._ask(in_doubt, "The failure came before any chip was read.")

    def confirm(self, boards: Container[int], reason: str) -> None:
        """Ask about those of these boards whose test goes on with anything from an earlier sitting."""
        in_doubt = []
        for earlier in self._ledger.earlier.boards:
            if earlier.id in boards and self._has_work(earlier.id) and self._keeps_anything(earlier):
                in_doubt.append(earlier)
        self._ask(in_doubt, reason)

    def _ask(self, boards: list[RecordedBoard], reason: str) -> None:
        """Ask whether these are the same boards, and after a no start them over or raise InputError."""
        in_doubt = [board for board in boards if board.id not in self._asked]
        ids = [earlier.id for earlier in in_doubt]
        self._asked.update(ids)
        if not in_doubt or self._dialogue.ask(self._question(in_doubt, reason)):
            return

        for earlier in in_doubt:
            if earlier.result != "untested" or earlier.fingerprint or self._has_failed_reading(earlier):
                raise InputError(f"These are not the boards of run {self._run}.", WAYS_FORWARD)
            if self._file_is_of(earlier):
                raise InputError(
                    f"These are not the boards of run {self._run}, which the readings file is for.",
                    "Start a new run, with the readings of these boards.",
                )
        self._dialogue.warn(f"Every step is done again for {self._dialogue.noun} {format_ids(ids)}.")
        for board in ids:
            self._ledger.start_over(board)
            self._labels.start_again(board)

    def _file_is_of(self, earlier: RecordedBoard) -> bool:
        """Return whether this sitting's readings file has the earlier board's label, or gave any of its readings."""
        measurements = []
        for step in self._ledger.steps:
            measurements += self._ledger.results(step.name, earlier.id)
        for source in self._sources:
            if earlier.label and source.label(earlier.id) == earlier.label:
                return True
            if any(source.row(earlier.id, measurement.source) for measurement in measurements):
                return True
        return False

    def discard_results_of_this_sitting(self) -> None:
        """Have each step done again that this sitting did, since it was done on the wrong boards."""
        ledger = self._ledger
        for step in ledger.steps:
            for board in ledger.present:
                results = ledger.results(step.name, board)
                if results and not ledger.earlier.includes(results[0]):
                    ledger.reopen(step, board, corrected=True)

    def _has_work(self, board: int) -> bool:
        """Return whether a step that bears on the board's verdict is still to be done with it."""
        ledger = self._ledger
        for step in ledger.steps:
            task = Task.of(step, board)
            bears_on_verdict = step.judges or step.needs
            if bears_on_verdict and ledger.is_pending(task) and board in ledger.boards_of(task):
                return True
        return False

    def _keeps_anything(self, earlier: RecordedBoard) -> bool:
        """Return whether a board has a label, a chip, a reading that failed, or a result that is not to be repeated."""
        if earlier.label or earlier.fingerprint:
            return True
        if earlier.result == "untested" and self._has_failed_reading(earlier):
            return True
        ledger = self._ledger
        for step in ledger.steps:
            is_done = step.judges and not ledger.is_pending(Task.of(step, earlier.id))
            if is_done and ledger.results(step.name, earlier.id):
                return True
        return False

    def _has_failed_reading(self, earlier: RecordedBoard) -> bool:
        """Return whether a reading of the board stands as failed. It stays in the history even with no verdict."""
        for measurement in self._ledger.earlier.measurements:
            if measurement.board == earlier.id and measurement.result == "fail" and measurement.current:
                return True
        return False

    def _question(self, boards: list[RecordedBoard], reason: str) -> YesNo:
        """Return the question whether these are the same boards as before. It lists their labels."""
        names = f"{self._dialogue.noun} {format_ids(board.id for board in boards)}"
        prompt = f"Are {names} the same boards as before, in run {self._run}?"
        if len(boards) == 1:
            prompt = f"Is {names} the same board as before, in run {self._run}?"
        how = reason
        if self._ledger.earlier.was_finished:
            how += " An empty place does not matter: answer n only for another board."
        labels = [f"{board.id} is {board.label}" for board in boards if board.label]
        if labels:
            how += f" Check the labels: {', '.join(labels)}."
        return YesNo(prompt, how=how, quantity=SAME_BOARDS, default=None, unattended=False)
