"""What the console knows of the string.

A `StringState` is never changed: each `with_` method returns a new one. So a plan can carry the state that its line
will leave, and a script can be checked line by line without a port. `predict.py` says how each command changes it.

The state errs on the safe side. An output that may be on counts as on, and a value that may be unsaved as unsaved.
While the IDs are not known, `ids` is `(ANY_BOARD,)`, and a mark on ANY_BOARD applies to every board.

`unsaved` and `held` differ. `unsaved` says which fields in RAM may differ from flash, whoever set them. `held` keeps
the `Pending` values set from this console, so that they can still be saved after a gap in the power has cleared RAM.
Only a board whose ID is unique can have held values.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from cmutool.boards.cmu.calibration.limits import Ranges
from cmutool.boards.cmu.calibration.pending import NOTHING_PENDING, Pending
from cmutool.boards.cmu.driver.gate import Consent
from cmutool.boards.cmu.protocol import MAX_BOARDS, REV61, REV64, Firmware
from cmutool.common.programs import TESTICAL
from cmutool.console.model.marks import ANY_BOARD, Boards, Marks, add_marks, marked_boards, remove_marks, share_an_id
from cmutool.procedure import Settings

# The native command that switches each output.
OUTPUT_LETTERS = {"bypass": "y", "alarm": "e", "mute": "Q"}


@dataclass(frozen=True)
class BoardModes:
    """The modes that the user has put the boards in. Synchronising the line clears them all."""

    # The boards that listen. None while there is no selection, so that all do.
    selection: frozenset[int] | None = None
    # The boards that reply in hex.
    in_hex: frozenset[int] = frozenset()
    no_echo: bool = False


DEFAULT_MODES = BoardModes()


@dataclass(frozen=True)
class StringState:
    """The boards, their modes, the outputs that are on and the values that are not saved."""

    firmware: Firmware
    ranges: Ranges
    # One for each board, in the string's order. New boards all have the same one.
    ids: Boards = (ANY_BOARD,)
    modes: BoardModes = DEFAULT_MODES
    outputs: Marks = frozenset()
    unsaved: Marks = frozenset()
    # By board ID.
    held: Mapping[int, Pending] = field(default_factory=dict)
    program: str = TESTICAL
    # The level that the `allow` command has set.
    consent: Consent = Consent.READ
    # What `raw` has sent since the last CR.
    half_line: str = ""

    @property
    def in_service(self) -> bool:
        """Whether the boards run a battery's program, not TestICal."""
        return self.program != TESTICAL

    @property
    def ids_are_known(self) -> bool:
        """False before the string has answered, and after anything that may have changed its IDs."""
        return ANY_BOARD not in self.ids

    @property
    def ids_are_saved(self) -> bool:
        """Whether every board will keep its ID through a reset."""
        return not marked_boards(self.unsaved, "id")

    @property
    def is_numbered(self) -> bool:
        """Whether every board has a valid ID of its own."""
        return not share_an_id(self.ids) and all(0 < board <= MAX_BOARDS for board in self.ids)

    @property
    def listening(self) -> Boards:
        """The boards that would run a native line now."""
        if self.modes.selection is None:
            return self.ids
        return self.boards_with_ids(self.modes.selection)

    def boards_with_ids(self, ids: Iterable[int]) -> Boards:
        """Return the boards that have these IDs. While the IDs are not known, assume one board for each."""
        wanted = set(ids)
        if not self.ids_are_known:
            return tuple(sorted(wanted))
        return tuple(board for board in self.ids if board in wanted)

    def unique_ids(self, ids: Iterable[int]) -> Boards:
        """Return those of the IDs that exactly one board is known to have."""
        if not self.ids_are_known:
            return ()
        counts = Counter(self.ids)
        return tuple(board for board in ids if counts[board] == 1)

    def pending(self, board: int) -> Pending:
        """Return the values that are held for a board."""
        return self.held.get(board, NOTHING_PENDING)

    def failed_fields(self, board: int) -> list[str]:
        """Return the board's fields whose last calibration failed."""
        return sorted(self.pending(board).failed)

    def with_selection(self, selection: frozenset[int] | None) -> Self:
        """Return the state in which only these boards listen, or all of them for None."""
        return replace(self, modes=replace(self.modes, selection=selection))

    def with_outputs_off(self) -> Self:
        """Return the state in which no output is on."""
        return replace(self, outputs=frozenset())

    def with_pending(self, board: int, pending: Pending) -> Self:
        """Return the state that holds these values for a board, each of them marked as unsaved."""
        unsaved = self.unsaved
        for name in pending.values:
            unsaved = add_marks(unsaved, name, [board])
        return replace(self, held={**self.held, board: pending}, unsaved=unsaved)

    def with_held_values_only_for(self, boards: Collection[int]) -> Self:
        """Return the state that holds no value for any other board."""
        return replace(self, held={board: values for board, values in self.held.items() if board in boards})

    def with_unsaved_fields(self, board: int, fields: Iterable[str]) -> Self:
        """Return the state after these fields of a board were found to differ from its flash.

        A held value stays unsaved even if the board's RAM has lost it.
        """
        unsaved = remove_marks(self.unsaved, [board])
        for name in fields:
            unsaved = add_marks(unsaved, name, [board])
        for name in self.pending(board).values:
            unsaved = add_marks(unsaved, name, [board])
        return replace(self, unsaved=unsaved)

    def with_nothing_unsaved(self, boards: Boards) -> Self:
        """Return the state in which these boards have no unsaved or held values."""
        state = replace(self, unsaved=remove_marks(self.unsaved, boards))
        if ANY_BOARD in boards:
            return replace(state, held={})
        return state.with_held_values_only_for(self.held.keys() - set(boards))

    def with_ids(self, ids: Boards) -> Self:
        """Return the state after the string was found to have these IDs."""
        outputs: Marks = frozenset()
        for mark in self.outputs:
            if mark.board in ids:
                outputs |= {mark}
            else:
                # Its board now has another ID, which could be any of them.
                outputs = add_marks(outputs, mark.name, ids)

        unsaved: Marks = frozenset()
        for mark in self.unsaved:
            if mark.board == ANY_BOARD:
                unsaved = add_marks(unsaved, mark.name, ids)
            elif mark.board in ids:
                unsaved |= {mark}

        state = replace(self, ids=ids, outputs=outputs, unsaved=unsaved)
        return state.with_held_values_only_for(state.unique_ids(ids))

    def worst_case_with(self, after: "StringState") -> Self:
        """Return the state to assume while a command runs, since it may stop anywhere between this one and `after`."""
        state = replace(self, outputs=self.outputs | after.outputs, unsaved=self.unsaved | after.unsaved)
        if after.ids != self.ids:
            return replace(state, ids=(ANY_BOARD,), held={})
        return state


def blank_state(firmware: Firmware, settings: Settings, program: str = TESTICAL) -> StringState:
    """Return the state of a string of which only the firmware and the program are known."""
    return StringState(firmware, Ranges.of(firmware, settings), program=program)


def possible_states(settings: Settings) -> list[StringState]:
    """Return a blank state for each dialect of the language, to check a line before the string has answered."""
    return [
        blank_state(REV61, settings),
        blank_state(REV64, settings),
        blank_state(REV61, settings, "monitor"),
        blank_state(REV64, settings, "monolith"),
    ]
