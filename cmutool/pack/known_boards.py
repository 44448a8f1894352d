"""Finds the boards of a connected string in the record, and gives each one's standing."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cmutool.boards.cmu.interface import AnyString
from cmutool.boards.cmu.protocol import Calibration
from cmutool.common.fingerprints import unshared
from cmutool.records.history import BoardHistory, History
from cmutool.records.run_results import FlashValues
from cmutool.records.standing import NOT_CALIBRATION, Standing, standing_of


@dataclass(frozen=True)
class KnownBoard:
    """What the record says of one connected board."""

    id: int
    name: str
    standing: Standing
    # None if it was not read, and empty if it is blank. In service, only the calibration is read.
    flash: FlashValues | None
    # False if only an older record's short fingerprint matches, which another chip may have too.
    is_certain: bool

    @property
    def description(self) -> str:
        """Return a sentence that gives the board's name and standing."""
        return f"CMU {self.id} {self.predicate}"

    @property
    def predicate(self) -> str:
        """Return that sentence without the board's ID."""
        if self.is_certain:
            return f"is {self.name}: {self.standing.description}"
        return f"may be {self.name}, by an older record: {self.standing.description}"


@dataclass(frozen=True)
class KnownBoards:
    """The boards of one string that the record knows, and those that it may know, by ID. A board can be in both."""

    certain: dict[int, KnownBoard] = field(default_factory=dict)
    possible: dict[int, KnownBoard] = field(default_factory=dict)

    def standing(self, id: int) -> Standing:
        """Return a board's standing. A possible match gives none."""
        if id in self.certain:
            return self.certain[id].standing
        return standing_of(None)


def look_up_boards(history: History, string: AnyString, fingerprints: Mapping[int, str | None]) -> KnownBoards:
    """Look each board of a string up in the record. `fingerprints` are by ID."""
    identified = {}
    suggested = {}
    chips = unshared(list(fingerprints.values()))
    for id, chip, board in zip(fingerprints, chips, history.identify(chips), strict=True):
        if board:
            identified[id] = board
        suggestion = history.suggest(chip)
        if suggestion:
            suggested[id] = suggestion

    flashes = _read_flashes(string, [*identified.items(), *suggested.items()])
    known = KnownBoards()
    for id, board in identified.items():
        known.certain[id] = _judge_board(id, board, flashes.get(id), is_certain=True)
    for id, board in suggested.items():
        possible = _judge_board(id, board, flashes.get(id), is_certain=False)
        if not known.standing(id).outweighs(possible.standing):
            known.possible[id] = possible
    return known


def _judge_board(id: int, history: BoardHistory, flash: FlashValues | None, *, is_certain: bool) -> KnownBoard:
    """Return a board with its standing."""
    return KnownBoard(id, history.name, standing_of(history, flash), flash, is_certain)


def _read_flashes(string: AnyString, boards: list[tuple[int, BoardHistory]]) -> dict[int, FlashValues]:
    """Return, by ID, the flash of each of these boards that has a pass to compare it with."""
    # The keys are IDs as text, which is how a wire log keeps them.
    recorded: dict[str, FlashValues] = {}
    for id, history in boards:
        standing = standing_of(history)
        if standing.state in ("passed", "changed"):
            recorded.setdefault(str(id), dict(standing.saved or {}))
    recorded = string.line.port.replayable("flash on record", recorded)
    return {int(id): _read_flash(string, int(id), values) for id, values in recorded.items()}


def _read_flash(string: AnyString, id: int, recorded: FlashValues) -> FlashValues:
    """Return a board's flash. On TestICal, which has no checksums, the `recorded` values can confirm the read."""
    fields = string.firmware.flash_fields
    if string.in_service:
        calibration_fields = [field for field in fields if field not in NOT_CALIBRATION]
        return string.require_service().board(id).saved_values(calibration_fields)
    expected = None
    if set(recorded) == set(fields):
        expected = replace(Calibration(**recorded), id=id)
    flash = string.require_testical().board(id).flash(expected)
    if flash is None:
        return {}
    return flash.as_dict()
