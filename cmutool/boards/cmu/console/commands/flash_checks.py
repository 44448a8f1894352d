"""Looks at RAM before a native `u`, which saves whatever is there, and at the flash after it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from cmutool.boards.cmu.console.model.findings import Finding, calibration_value
from cmutool.boards.cmu.console.model.hazards import Hazard
from cmutool.boards.cmu.console.model.native import Op
from cmutool.boards.cmu.console.model.state import StringState, name_boards
from cmutool.boards.cmu.console.session.session import Session
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.saving import Saved
from cmutool.boards.cmu.protocol import OCTAVE_BITS, Calibration, Firmware, decode_value


def before_saving(session: Session, ops: Sequence[Op], state: StringState) -> dict[int, Calibration]:
    """What each board's flash should hold after this line. Boards that share an ID cannot be looked at."""
    if not any(op.verb == "save" for op in ops):
        return {}
    steps = [(op, boards) for op, boards, _ in state.walk(ops)]
    saving = tuple(dict.fromkeys(board for op, boards in steps if op.verb == "save" for board in boards))
    usual = {field: value for field, value in vars(state.firmware.new_board).items() if value is not None}
    expected: dict[int, Calibration] = {}
    hazards: list[Hazard] = []
    for cmu in session.each(state.alone(saving), "Before saving, checking"):
        ram = cmu.ram(usual)
        for op in (op for op, boards in steps if cmu.id in boards):
            ram = _changed(ram, op)
            if op.verb == "save":
                expected[cmu.id] = ram
        hazards += _unfit(cmu, expected[cmu.id], state)
    session.user.overrule(hazards)
    return expected


def after_saving(session: Session, expected: dict[int, Calibration], after: StringState) -> StringState:
    boards = session.each(after.alone(expected), "Reading back")
    saves = {cmu.id: Saved(expected[cmu.id], cmu.flash(expected[cmu.id]), []) for cmu in boards}
    return report_saves(session, saves, after)


def report_saves(session: Session, saves: dict[int, Saved], after: StringState) -> StringState:
    """A board whose flash did not take its values keeps them marked as unsaved."""
    bad = {board: saved for board, saved in saves.items() if saved.differences}
    if good := [board for board in saves if board not in bad]:
        session.out.say(f"{name_boards(good)}: saved, and read back from flash.", "green")
    for board in good:
        session.out.keep(Finding(board, "saved", 1, "saved, and read back from flash", good=True))
    for board, saved in bad.items():
        session.report(Finding(board, "saved", 0, f"NOT SAVED: in flash {'; '.join(saved.differences)}", good=False))
        lost = unsaved_fields(saved.wanted, saved.flash, after.firmware)
        after = replace(after, unsaved=after.unsaved | {(field, board) for field in lost})
    return after


def unsaved_fields(ram: Calibration, flash: Calibration | None, firmware: Firmware) -> list[str]:
    saved = vars(flash or firmware.new_board)
    return [field for field in firmware.letters if saved[field] not in (None, getattr(ram, field))]


def compare_with_flash(session: Session, boards: Iterable[int], state: StringState) -> StringState:
    """Finds out what is unsaved, after something other than the console has worked on these boards."""
    for cmu in session.each(state.alone(boards)):
        state = with_unsaved(state, cmu.id, unsaved_fields(cmu.ram(), cmu.flash(), state.firmware))
    return state


def with_unsaved(state: StringState, board: int, fields: Iterable[str]) -> StringState:
    others = frozenset(mark for mark in state.unsaved if mark[1] != board)
    return replace(state, unsaved=others | {(field, board) for field in fields})


def _changed(ram: Calibration, op: Op) -> Calibration:
    if op.verb == "write":
        return replace(ram, **{op.field: decode_value(op.field, op.number or 0)})
    if op.verb == "octave" and ram.clock_word is not None:
        next_octave = ram.clock_word + (OCTAVE_BITS & -OCTAVE_BITS) & OCTAVE_BITS
        return replace(ram, clock_word=ram.clock_word & ~OCTAVE_BITS | next_octave)
    return ram


def _unfit(cmu: Cmu, ram: Calibration, state: StringState) -> list[Hazard]:
    """Values that are out of range, and not in the flash already."""
    fields = state.firmware.letters
    in_range = all(state.ranges.allow(field, getattr(ram, field), None, state.firmware) for field in fields)
    # Only the flash can show a clock word to be bad, and reading it takes a quarter of a second a board.
    if in_range and ("clock_word", cmu.id) not in state.unsaved:
        return []
    flash = cmu.flash(ram) or state.firmware.new_board
    return [
        Hazard(
            f"`u` would save a bad value on CMU {cmu.id}: {calibration_value(cmu.id, field, value, state).meaning}.",
            f"Calibrate again, or put the saved value back with `undo {cmu.id}`.",
        )
        for field in unsaved_fields(ram, flash, state.firmware)
        if not state.ranges.allow(field, value := getattr(ram, field), getattr(flash, field), state.firmware)
    ]
