"""Checks the labels that a run's boards are given. records/guard.py finds the conflicts, and this file asks about them.

If the operator does not confirm a label, one that was typed is dropped, and the run goes on. One from a readings file
stops the run, since the readings may be another board's too.
"""

from collections.abc import Iterable, Sequence

from cmutool.common.errors import InputError
from cmutool.engine.identity.dialogue import Dialogue
from cmutool.engine.interfaces import Source
from cmutool.engine.ledger import Ledger
from cmutool.records.database import fold
from cmutool.records.guard import Clash, LabelConflict, check_label
from cmutool.records.history import History, history_of
from cmutool.records.label_text import label_text_warning
from cmutool.records.labels import drop_unrelated_repairs, join_boards, rename
from cmutool.records.standing import standing_of

_HOW_TO_CORRECT = "If the record is wrong, correct it with `cmutool label`."


class LabelGuard:
    """Gives the boards of one sitting their labels."""

    def __init__(self, ledger: Ledger, sources: Sequence[Source], dialogue: Dialogue) -> None:
        self._ledger = ledger
        self._sources = sources
        self._dialogue = dialogue
        self._database = ledger.recorder.database
        self._run = ledger.recorder.run
        # The boards whose labels in the readings file have been dealt with.
        self._looked_up: set[int] = set()
        # The boards of earlier sittings that are not yet known to be on the bench. The file may be of other boards.
        self._awaited = {board.id for board in ledger.earlier.boards}

    def give(self, board: int, label: str | None) -> bool:
        """Give a board a label that was typed, or with None take it off. Return False if the operator withdraws it."""
        if not label:
            self._store(board, None)
            return True
        warning = label_text_warning(self._database, self._run, label)
        if warning and not self._dialogue.confirm(board, self._prompt_to_insist(board, label), warning):
            return False
        conflict = self._find_conflict(self._history_by_chip([board]), board, label)
        if conflict and not self._ask_about_conflict(conflict, board, label):
            self._explain_refusal(conflict)
            return False
        self._store(board, label)
        return True

    def take_from_file(self, boards: Iterable[int]) -> None:
        """Give boards the labels that a readings file has for them. Raise InputError if the file is of other boards."""
        labels = {}
        for board in boards:
            label = self._label_in_file(board)
            if not label or board in self._looked_up:
                continue
            if self._ledger.boards[board].label:
                self._looked_up.add(board)
                self._compare_with_own_label(board, label)
            elif board not in self._awaited:
                self._looked_up.add(board)
                labels[board] = label
        if not labels:
            return

        history = self._history_by_chip(labels)
        for board, label in labels.items():
            conflict = self._find_conflict(history, board, label)
            # A file is no slip of the finger, so it may name a known board without proof.
            if conflict is None or conflict.clash is Clash.UNPROVEN:
                continue
            if not self._ask_about_conflict(conflict, board, label):
                raise _wrong_file(conflict.message)
        with self._ledger.recorder.together():
            for board, label in labels.items():
                self._ledger.change_board(board, label=label)

    def note_on_bench(self, boards: Iterable[int]) -> None:
        """Note that a chip or the operator has vouched for these boards, which may now get their labels from a file."""
        arrived = self._awaited.intersection(boards)
        self._awaited -= arrived
        self.take_from_file(sorted(arrived))

    def start_again(self, board: int) -> None:
        """Take the label off a place that has another board now, and look in the readings file again."""
        self._store(board, None)
        self._looked_up.discard(board)
        self._awaited.discard(board)
        self.take_from_file([board])

    def check_against_chip(self, history: History, board: int) -> None:
        """Check a label that a board got before its chip was read. `history` knows the board by that chip alone."""
        label = self._ledger.boards[board].label
        if not label:
            return
        conflict = self._find_conflict(history, board, label)
        # An unproven label was dealt with when it was given.
        if conflict is None or conflict.clash is Clash.UNPROVEN:
            return
        if self._ask_about_conflict(conflict, board, label):
            return
        if self._has_failed_under(board, label):
            # The failure must keep its label, so it is the board that is wrong.
            raise InputError(conflict.message, f"Put {label} in its place. {_HOW_TO_CORRECT}")
        self._store(board, None)
        if fold(self._label_in_file(board)) == fold(label):
            raise _wrong_file(conflict.message)
        self._explain_refusal(conflict)
        name = self._dialogue.name(board)
        self._dialogue.warn(f"The label {label} is taken off {name}. To give it another, type: label {board} TEXT")

    def _label_in_file(self, board: int) -> str | None:
        """Return the label that a source has for the board, or None."""
        for source in self._sources:
            label = source.label(board)
            if label:
                return label
        return None

    def _compare_with_own_label(self, board: int, label_in_file: str) -> None:
        """Raise InputError if the file names another board than the run has, unless the operator accepts that."""
        own_label = self._ledger.boards[board].label
        if fold(own_label) == fold(label_in_file):
            return
        message = f"{self._dialogue.name(board)} is {own_label} in this run, but {label_in_file} in the readings file."
        if not self._dialogue.confirm(board, f"Are the file's readings those of {own_label}?", message):
            raise _wrong_file(message)

    def _has_failed_under(self, board: int, label: str) -> bool:
        """Return whether an earlier sitting left the board failed, with this label."""
        for earlier in self._ledger.earlier.boards:
            if earlier.id == board:
                return earlier.result == "fail" and earlier.label == label
        return False

    def _history_by_chip(self, boards: Iterable[int]) -> History:
        """Return the history in which these boards are known by their chips, and not by their labels."""
        fingerprints = {board: self._ledger.boards[board].fingerprint for board in boards}
        return history_of(self._database, self._run, by_chip_alone=fingerprints)

    def _find_conflict(self, history: History, board: int, label: str) -> LabelConflict | None:
        """Return how a label for this board disagrees with the record, or None."""
        return check_label(history, history.board_run(self._run, board), label, self._dialogue.name(board))

    def _ask_about_conflict(self, conflict: LabelConflict, board: int, label: str) -> bool:
        """Ask about a conflict, and return whether the label stands. If it does, record what the operator has said."""
        if conflict.clash is Clash.TWO_BOARDS:
            return False
        # A board in the repair queue is expected back, and the question about its repair will reveal a mistake.
        if conflict.clash is Clash.UNPROVEN and standing_of(conflict.other).state == "failed":
            return True
        prompts = {
            Clash.OTHER_LABEL: f"Has {conflict.other.label} been relabelled {label}?",
            Clash.OTHER_CHIP: f"Is it {label}, with a new microcontroller?",
            Clash.NEIGHBOUR: self._prompt_to_insist(board, label),
            Clash.UNPROVEN: f"Is {self._dialogue.name(board)} that same board?",
        }
        if not self._dialogue.confirm(board, prompts[conflict.clash], conflict.message):
            return False
        if conflict.clash is Clash.OTHER_LABEL:
            rename(self._database, conflict.other, label)
        elif conflict.clash is Clash.OTHER_CHIP:
            join_boards(self._database, self._run, board, conflict.other)
        return True

    def _prompt_to_insist(self, board: int, label: str) -> str:
        """Return the prompt that lets the operator insist on a label."""
        return f"Label {self._dialogue.name(board)} {label} all the same?"

    def _explain_refusal(self, conflict: LabelConflict) -> None:
        """Say why a label is refused, unless a question has already said so."""
        if conflict.clash is Clash.TWO_BOARDS:
            self._dialogue.warn(f"{conflict.message} {_HOW_TO_CORRECT}")

    def _store(self, board: int, label: str | None) -> None:
        """Record a board's label, and forget any repair that was recorded while it was taken for another board."""
        had_label = bool(self._ledger.boards[board].label)
        self._ledger.change_board(board, label=label)
        if had_label:
            drop_unrelated_repairs(self._database, self._run, board)


def _wrong_file(message: str) -> InputError:
    """Return the error for a readings file whose label is not that of the board."""
    return InputError(message, f"Check the boards' order and the labels in the readings file. {_HOW_TO_CORRECT}")
