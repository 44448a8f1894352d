"""CMUs have no serial number, so a resume or retest knows them by what their flash holds."""

from typing import Any

from cmutool.boards.cmu.driver.numbering import flash_by_place, move_ids
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import OCTAVE_BITS, Calibration
from cmutool.errors import InputError
from cmutool.procedure import Context, Run
from cmutool.text import format_ids


def recognise_string(at: Context[Any], string: CmuString, earlier: Run) -> None:
    """Leaves each board with the ID of its place, or raises InputError and leaves each with its saved one."""
    if not has_flash_on_record(earlier):
        at.say("These boards had not been numbered, so their flash cannot show that they are the same ones.")
        return
    flashes = flash_by_place(string)
    ids = [flash.id if flash else string.firmware.new_board.id for flash in flashes]
    try:
        ids = _match(at, flashes, earlier)
    finally:
        move_ids(string, 1, ids)


def has_flash_on_record(earlier: Run) -> bool:
    return any(_flash_on_record(earlier, board.id) for board in earlier.boards)


def _match(at: Context[Any], flashes: list[Calibration | None], earlier: Run) -> list[int]:
    present = at.present
    # For a retest, boards may have been replaced, and the good ones packed away.
    retest = earlier.state == "finished" or any(sitting.kind == "retest" for sitting in earlier.sittings)
    repaired = [n for n in present if retest and _fell_short(earlier, n)]
    known = [n for n in present if retest and any(f and f.id == n and _is_same(earlier, n, f) for f in flashes)]
    ids = next((ids for ids in (present, known, repaired) if len(ids) == len(flashes)), None)
    if ids is None:
        raise _other_string(earlier, f"it has {len(flashes)} boards, not {len(present)}")
    strangers = [n for n, flash in zip(ids, flashes, strict=True) if not _is_same(earlier, n, flash)]
    # A board may have been replaced, but a string with none of its boards left is another string.
    if unexpected := set(strangers) - set(repaired if len(strangers) < max(2, len(present)) else ()):
        raise _other_string(earlier, f"the flash of CMU {format_ids(unexpected)} differs from the record")
    at.leave_out(set(present) - set(ids))
    for board in strangers:
        at.about(board).warn(f"CMU {board} was replaced or reprogrammed, so all its steps are done again.")
        at.about(board).redo()
    return ids


def _fell_short(earlier: Run, board: int) -> bool:
    # Not by its verdict: a good board has none while a step for all the boards waits to be repeated.
    return any(measurement.result != "pass" for measurement in earlier.current(board))


def _is_same(earlier: Run, board: int, flash: Calibration | None) -> bool:
    known = _flash_on_record(earlier, board)
    if known is None:
        return True
    if flash is None or flash.id != board or ((flash.clock_word or 0) ^ known.get("clock_word", 0)) & ~OCTAVE_BITS:
        return False
    if all(getattr(flash, field) == known.get(field) for field in ("voltage_word", "temperature_offset")):
        return True
    # The sitting may have ended between a save and its record.
    return any(
        m.board == board and (m.name, m.value) == ("voltage word", flash.voltage_word) for m in earlier.measurements
    )


def _flash_on_record(earlier: Run, board: int) -> dict[str, int] | None:
    seen = [m for m in earlier.measurements if m.board == board and m.detail and "flash" in m.detail]
    newest = max(seen, key=lambda m: m.attempt, default=None)
    return newest.detail["flash"] if newest and newest.detail else None


def _other_string(earlier: Run, why: str) -> InputError:
    return InputError(
        f"This is not the string of run {earlier.id}: {why}.",
        "Put that run's boards on the jig in their places, or start a new run. No board was changed.",
    )
