"""Checks the chips that are seen in the places of a run.

A place keeps its chip. Only after a failure may another turn up there: the board's new microcontroller, or a spare, to
which records/spares.py then gives the place. Any other chip stops the run.

Three sets of fingerprints are passed about, all by board: `seen` is what was read; `chips` is the same, with None for
any that identifies nothing, being blank or shared; and `new` is the part of `seen` that the run has yet to record.
"""

from collections.abc import Mapping

from cmutool.common.errors import InputError
from cmutool.common.fingerprints import chips_differ, unshared
from cmutool.engine.identity.dialogue import WAYS_FORWARD, Dialogue
from cmutool.engine.identity.labels import LabelGuard
from cmutool.engine.identity.same_boards import SameBoards
from cmutool.engine.ledger import Ledger
from cmutool.records.guard import board_name, suggested_board
from cmutool.records.history import BoardHistory, History, history_of
from cmutool.records.labels import join_boards
from cmutool.records.standing import standing_of

# By a board's ID. None is a blank one.
Fingerprints = Mapping[int, str | None]


class ChipGuard:
    """Gives the boards of one sitting their fingerprints."""

    def __init__(self, ledger: Ledger, labels: LabelGuard, same_boards: SameBoards, dialogue: Dialogue) -> None:
        self._ledger = ledger
        self._labels = labels
        self._same_boards = same_boards
        self._dialogue = dialogue
        self._database = ledger.recorder.database
        self._run = ledger.recorder.run
        # The boards that were repaired or replaced in the middle of this sitting.
        self._just_repaired: set[int] = set()
        # Those of them whose chips have not been read since.
        self._unseen: set[int] = set()

    def see(self, seen: Fingerprints) -> None:
        """Record the chips that were found in these boards' places. Raise InputError if one is the wrong board's."""
        if not all(isinstance(fingerprint, str | None) for fingerprint in seen.values()):
            raise TypeError("a fingerprint is text, or None")
        chips = dict(zip(seen, unshared(list(seen.values())), strict=True))
        for board in sorted(self._unseen & seen.keys()):
            if chips[board] is None:
                self._ask_if_same_board(board)
            self._unseen.remove(board)

        new = {}
        unidentified = []
        for board, recorded in self._ledger.boards.items():
            if board not in seen:
                continue
            if chips[board] is None:
                unidentified.append(board)
            # A fingerprint that identifies nothing does not replace one that is on record.
            may_record = chips[board] or not recorded.fingerprint
            if may_record and seen[board] != recorded.fingerprint:
                new[board] = seen[board]

        self._same_boards.confirm(unidentified, "A chip's factory data is blank, or is the same as another's.")
        if new:
            self._record_new(new, chips)
        self._labels.note_on_bench(seen)

    def _record_new(self, new: Fingerprints, chips: Fingerprints) -> None:
        """Check the chips that the run has yet to record, and record them."""
        try:
            self._check_places(new, chips)
            self._same_boards.confirm_failures_without_chips(new.keys() - self._just_repaired)
            self._check_labels(new)
        except InputError:
            # A resumed run has had the wrong boards since this sitting began, unless one was swapped in a repair.
            if self._ledger.earlier.boards and not self._just_repaired:
                self._same_boards.discard_results_of_this_sitting()
            raise
        with self._ledger.recorder.together():
            for board, fingerprint in new.items():
                self._ledger.change_board(board, fingerprint=fingerprint)

    def check_after_repair(self, board: int) -> bool:
        """Return whether a board that has just been started over is the same one, as far as is known yet.

        A chip will answer that when it is next read. Where no chip can, the operator is asked.
        """
        self._just_repaired.add(board)
        if self._ledger.boards[board].fingerprint:
            self._unseen.add(board)
            return True
        return self._ask_if_same_board(board)

    def _ask_if_same_board(self, board: int) -> bool:
        """Ask whether a place still has the board that failed there, and after a no give it to the spare."""
        old_name = self._ledger.boards[board].label or "the board that failed"
        prompt = f"Is {self._dialogue.name(board)} still {old_name}?"
        how = f"If a spare has taken its place, {old_name} keeps its failure."
        if self._dialogue.confirm(board, prompt, how, default=None):
            return True
        self._give_place_to_spare(board, old_name)
        return False

    def _check_places(self, new: Fingerprints, chips: Fingerprints) -> None:
        """Compare new chips with those that the run has in their places. Every refusal comes before any question."""
        history = history_of(self._database, self._run)
        with_other_chip = [board for board in new if self._has_other_chip(history, board, chips)]
        if len(with_other_chip) == len(self._ledger.boards) > 1:
            raise self._wrong_board(history, with_other_chip[0], "has another chip, as have all the others")
        for board in with_other_chip:
            self._ask_about_other_chip(history, board, new[board])
        for board in new:
            if self._ledger.boards[board].fingerprint:
                # Its other runs were linked to this one by the fingerprint that is about to go.
                join_boards(self._database, self._run, board, history.board_history(self._run, board))

    def _has_other_chip(self, history: History, board: int, chips: Fingerprints) -> bool:
        """Return whether a repaired board's place has another chip. Raise InputError if a chip is out of place."""
        chip = chips[board]
        expected = history.board_history(self._run, board)
        # The board to which the record gives this chip, if any.
        found = history.identify([chip])[0]
        if chip is None or found is expected:
            return False
        if found and self._has_left_its_place(found, chips):
            raise self._wrong_board(history, board, f"is {board_name(found)}")
        # This place's fingerprint, or nothing if that identifies no chip.
        recorded = history.chips(expected) & {self._ledger.boards[board].fingerprint}
        if not chips_differ(recorded, [chip]):
            return False
        if found and board not in self._just_repaired:
            raise self._wrong_board(history, board, f"is {board_name(found)}")
        if board not in self._ledger.job.reworked and not self._ledger.failures(board):
            raise self._wrong_board(history, board, "has another chip")
        return True

    def _has_left_its_place(self, found: BoardHistory, chips: Fingerprints) -> bool:
        """Return whether a board has a place in this run that is empty, or in which another chip has been seen."""
        for board_run in found.board_runs:
            if board_run.run == self._run and board_run.fingerprint:
                return board_run.board in chips or board_run.board not in self._ledger.present
        return False

    def _ask_about_other_chip(self, history: History, board: int, chip: str | None) -> None:
        """Find out and record whether a failed board has a new microcontroller, or a spare has its place."""
        name = self._dialogue.name(board)
        expected = self._expected_name(history, board)
        prompt = f"Is it {expected}, with a new microcontroller?"
        how = (
            f"{name} should be {expected}, but has another chip. After a no it is tested as a spare, and the other "
            "board keeps its failure. If it is there by mistake, stop."
        )
        is_another_board = history.identify([chip])[0] is not None
        if is_another_board or not self._dialogue.confirm(board, prompt, how, default=None):
            self._give_place_to_spare(board, expected)
        elif not self._ledger.has_just_started_over(board):
            self._dialogue.warn(f"{name} has a new microcontroller, so all its steps are done again.")
            self._ledger.mark_repaired(board)

    def _give_place_to_spare(self, board: int, old_name: str) -> None:
        """Move the board that had this place aside, and say where the record has it."""
        new_id = self._ledger.give_place_to_spare(board)
        self._dialogue.warn(f"A spare has the place of {old_name}, which stays on record as {self._run}:{new_id}.")

    def _check_labels(self, new: Fingerprints) -> None:
        """Compare new chips with the boards' labels and, in a test, with the boards of an older record."""
        history = history_of(self._database, self._run, by_chip_alone=new)
        for board in new:
            self._labels.check_against_chip(history, board)
            if self._ledger.job.procedure.purpose == "test":
                self._ask_about_older_record(history, board)

    def _ask_about_older_record(self, history: History, board: int) -> None:
        """If a short fingerprint suggests who the board is, ask, and record a yes."""
        suggested = suggested_board(history, history.board_run(self._run, board), self._ledger.boards[board].label)
        if suggested is None:
            return
        old_name = board_name(suggested)
        how = f"Its chip resembles that of {old_name}, but an older cmutool recorded too little to tell."
        failure = standing_of(suggested).failure
        if failure:
            how += f" That board has sticker {failure.board.sticker}."
        if self._dialogue.confirm(board, f"Is {self._dialogue.name(board)} {old_name}?", how, default=None):
            join_boards(self._database, self._run, board, suggested)

    def _expected_name(self, history: History, board: int) -> str:
        """Return the label of the board that the record has in this place, or else its run and ID in words."""
        return history.board_history(self._run, board).label or f"board {board} of run {self._run}"

    def _wrong_board(self, history: History, board: int, what_is_there: str) -> InputError:
        """Return the error for a place in which another board was found."""
        return InputError(
            f"{self._dialogue.name(board)} should be {self._expected_name(history, board)}, but {what_is_there}.",
            f"This is not the string of run {self._run}. {WAYS_FORWARD}",
        )
