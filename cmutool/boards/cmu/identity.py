"""Finds out, on a resume or retest, which of the run's boards are on the jig, and whether their flash has changed.

The engine's guard judges the chips. A pass needs the flash too, so a board whose flash has changed starts over.
"""

from dataclasses import dataclass, replace
from typing import Any

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.driver.numbering import flash_by_place, move_ids
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import OCTAVE_BITS, Calibration
from cmutool.common.errors import InputError
from cmutool.common.fingerprints import chips_differ, is_short, unshared
from cmutool.common.text import format_ids
from cmutool.procedure import Context, Run


@dataclass(frozen=True)
class _BoardOnJig:
    """What a board on the jig holds. Its fingerprint is None if it is blank, or if another board has it too."""

    flash: Calibration | None
    fingerprint: str | None


def can_be_recognised(earlier: Run) -> bool:
    """Return whether the run got far enough to record any board's chip or flash."""
    return any(board.fingerprint or _flash_on_record(earlier, board.id) for board in earlier.boards)


def recognise_string(at: Context[Any], string: CmuString, earlier: Run) -> None:
    """Give each board the ID of its place in the run. For another string, raise InputError and leave the saved IDs."""
    if not can_be_recognised(earlier):
        return
    flashes = flash_by_place(string)
    # The boards now answer to their places. If they turn out to be another string, they get their saved IDs back.
    ids = [(flash or string.firmware.new_board).id for flash in flashes]
    try:
        fingerprints = [string.board(place).fingerprint() for place in range(1, len(flashes) + 1)]
        ids = _identify_boards(at, earlier, flashes, fingerprints)
    finally:
        move_ids(string, 1, ids)


def saved_calibrations(at: Context[Any], earlier: Run) -> dict[int, dict[str, float | None]]:
    """Return the values that step 7k saved in each board and that it still holds, by their measurements' names."""
    calibrations = {}
    for board in earlier.boards:
        if at.about(board.id).result_of(step_names.SAVE) != "pass":
            continue
        values = {}
        for measurement in earlier.current(board.id):
            if measurement.step in (step_names.VOLTAGE, step_names.TEMPERATURE):
                values[measurement.name] = measurement.value
        calibrations[board.id] = values
    return calibrations


def _identify_boards(
    at: Context[Any], earlier: Run, flashes: list[Calibration | None], fingerprints: list[str | None]
) -> list[int]:
    """Return the run's ID for each board along the string, and have those whose flash has changed start over."""
    on_jig = []
    for flash, fingerprint in zip(flashes, unshared(fingerprints), strict=True):
        on_jig.append(_BoardOnJig(flash, fingerprint))
    ids = _choose_ids(at, earlier, on_jig)
    changed = []
    # The changed boards that may be other boards: no chip shows who they are, and no repair explains the change.
    strangers = []
    for board, found in zip(ids, on_jig, strict=True):
        recorded = at.roster[board].fingerprint
        chip_can_tell = found.fingerprint and recorded and not is_short(recorded)
        flash = found.flash
        if flash and chip_can_tell and at.is_due(step_names.NUMBERING):
            # Another ID is no change, since step 5 is about to save the right one.
            flash = replace(flash, id=board)
        if _holds_recorded_flash(earlier, board, flash):
            continue
        changed.append(board)
        if not chip_can_tell and not _may_be_repaired(earlier, board):
            strangers.append(board)
    if strangers:
        raise _other_string(earlier, f"the flash of CMU {format_ids(strangers)} differs from the record")

    expected = {board.id for board in at.roster.values() if not board.removed}
    at.leave_out(expected - set(ids))
    at.set_fingerprints(dict(zip(ids, fingerprints, strict=True)))
    for board in changed:
        # A board that the guard has started over has no results left.
        if at.about(board).result_of(step_names.NUMBERING):
            at.about(board).warn(f"The flash of CMU {board} has changed, so all its steps are done again.")
            at.about(board).redo()
    return ids


def _choose_ids(at: Context[Any], earlier: Run, on_jig: list[_BoardOnJig]) -> list[int]:
    """Return the IDs of the boards that the string should be. For a retest, the good ones may be packed away."""
    present = at.present
    if len(on_jig) == len(present):
        return present
    if earlier.was_finished:
        recognised = []
        for board in present:
            if any(_seems_to_be(at, earlier, board, found) for found in on_jig):
                recognised.append(board)
        repaired = [board for board in present if _may_be_repaired(earlier, board)]
        for ids in (recognised, repaired):
            if len(ids) == len(on_jig):
                return ids
    raise _other_string(earlier, f"it has {len(on_jig)} boards, not {len(present)}")


def _seems_to_be(at: Context[Any], earlier: Run, board: int, found: _BoardOnJig) -> bool:
    """Return whether a board on the jig has this board's chip or, where no chip can tell, its ID and flash."""
    recorded = at.roster[board].fingerprint
    if recorded and found.fingerprint:
        return not chips_differ([recorded], [found.fingerprint])
    return found.flash is not None and found.flash.id == board and _holds_recorded_flash(earlier, board, found.flash)


def _may_be_repaired(earlier: Run, board: int) -> bool:
    """Return whether a board has a result other than a pass, and so may have been repaired.

    Its verdict would not do: a good board has none while a step for all the boards waits to be repeated.
    """
    return any(measurement.result != "pass" for measurement in earlier.current(board))


def _holds_recorded_flash(earlier: Run, board: int, flash: Calibration | None) -> bool:
    """Return whether flash is as the run last recorded it for this board, or the run has not recorded it."""
    recorded = _flash_on_record(earlier, board)
    if not recorded:
        return True
    if flash is None or flash.id != board:
        return False
    return _has_values(flash, recorded) or _has_unrecorded_save(earlier, board, flash)


def _has_values(flash: Calibration, recorded: dict[str, int]) -> bool:
    """Return whether flash has each value that was recorded. The beeper's octave is not compared."""
    for field, value in flash.as_dict().items():
        changed_bits = value ^ recorded.get(field, value)
        if field == "clock_word":
            changed_bits &= ~OCTAVE_BITS
        if changed_bits:
            return False
    return True


def _has_unrecorded_save(earlier: Run, board: int, flash: Calibration) -> bool:
    """Return whether the sitting ended between this board's save and its record. Step 7k is then done again."""
    for measurement in earlier.current(board):
        if measurement.step == step_names.SAVE and measurement.result == "pass":
            return False
    for measurement in earlier.measurements:
        if (measurement.board, measurement.name, measurement.value) == (board, "voltage word", flash.voltage_word):
            return True
    return False


def _flash_on_record(earlier: Run, board: int) -> dict[str, int]:
    """Return the values that the run last read from a board's flash. There are none if it was blank or never read."""
    flash: dict[str, int] = {}
    newest_attempt = 0
    for measurement in earlier.measurements:
        detail = measurement.detail or {}
        if measurement.board == board and "flash" in detail and measurement.attempt >= newest_attempt:
            flash = detail["flash"]
            newest_attempt = measurement.attempt
    return flash


def _other_string(earlier: Run, why: str) -> InputError:
    """Return the error for a string that is not the run's."""
    return InputError(
        f"This is not the string of run {earlier.id}: {why}.",
        "Put that run's boards on the jig in their places, or start a new run. No board was changed.",
    )
