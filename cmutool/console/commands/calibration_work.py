"""Calibrates, saves and undoes for named commands and native lines alike, and reports what came of it.

The rules are the Calibrator's. Each command gets a new one, and the session's state keeps the pending values between.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from cmutool.boards.cmu.calibration.as_found import TEMPERATURE_FIELD, VOLTAGE_FIELD, AsFound
from cmutool.boards.cmu.calibration.calibrator import Calibrator, OtherBoard
from cmutool.boards.cmu.calibration.caveats import caveat_for, forced_caveat
from cmutool.boards.cmu.calibration.ids import require_id_kept
from cmutool.boards.cmu.calibration.origin import Origin
from cmutool.boards.cmu.calibration.pending import NOTHING_PENDING, Pending, Trial
from cmutool.boards.cmu.calibration.saving import Saved
from cmutool.boards.cmu.driver.numbering import give_ids
from cmutool.boards.cmu.protocol import Calibration, field_name
from cmutool.common.errors import InputError
from cmutool.console.commands import record_lookup, recording
from cmutool.console.model import predict, results
from cmutool.console.model.hazards import Hazard
from cmutool.console.model.marks import ANY_FIELD, Boards, marked_boards, name_boards, remove_marks
from cmutool.console.model.results import LineResult
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Declined, Session

# The fields that are calibrated to a reading which the user took.
_FIELDS_WITH_REFERENCE = (VOLTAGE_FIELD, TEMPERATURE_FIELD)


@contextmanager
def calibrating(session: Session) -> Iterator[Calibrator]:
    """Lend the held values to a new Calibrator, and hold those that it leaves pending."""
    calibrator = Calibrator(session.connection.driver(), session.state.ranges, pending=dict(session.state.held))
    calibrator.recorded_value = partial(record_lookup.recorded_value, session)
    try:
        yield calibrator
    except OtherBoard as error:
        session.state = session.state.with_nothing_unsaved((error.board,))
        raise
    finally:
        hold(session, calibrator.pending)


def hold(session: Session, pending: Mapping[int, Pending]) -> None:
    """Make these the values that the console holds, by board."""
    session.state = replace(session.state, held={})
    for board in session.state.unique_ids(pending):
        session.state = session.state.with_pending(board, pending[board])


# Calibrating


def calibrate(session: Session, boards: Boards, field: str, target: float) -> list[Trial]:
    """Calibrate the field on each board, in RAM. A doubted reading is used only if it is confirmed or forced."""
    _switch_outputs_off(session, field)
    string_ids = session.state.unique_ids(session.state.ids)
    trials = {}
    with calibrating(session) as calibrator:
        if field in _FIELDS_WITH_REFERENCE:
            for board in session.each_id(boards, "Reading"):
                calibrator.as_found(board)
        check = session.cross_check.check(calibrator, boards, field, target, string_ids)
        for board in session.each_id(boards, "Calibrating"):
            if board in check.suspects and not session.force:
                trials[board] = _refuse(calibrator, calibrator.as_found(board), field, target, check.suspects[board])
            else:
                caveat = caveat_for(check, board, forced_with="--force")
                trials[board] = _calibrate_board(session, calibrator, board, field, target, caveat)
    _unmark_undone(session, boards, field)

    if session.force:
        session.cross_check.accept(field, check)
    elif check.suspects and session.user.is_person:
        _ask_to_measure_again(session, check.suspects.values())
        session.cross_check.accept(field, check)
        with calibrating(session) as calibrator:
            for board in session.each_id(tuple(check.suspects), "Calibrating"):
                trials[board] = _calibrate_board(session, calibrator, board, field, target)
    check_earlier_trials(session, field, just_checked=boards)
    return list(trials.values())


def _ask_to_measure_again(session: Session, reasons: Iterable[str]) -> None:
    """Give the reasons for a doubt, and raise Declined unless the user confirms the reading."""
    hazards = [Hazard(reason, "Measure again.") for reason in dict.fromkeys(reasons)]
    session.user.confirm(hazards, "Is the reading right?")


def check_earlier_trials(session: Session, field: str, just_checked: Boards = ()) -> None:
    """Undo each unsaved calibration that newly calibrated boards contradict, unless it is confirmed or forced."""
    string_ids = session.state.unique_ids(session.state.ids)
    earlier_boards = [board for board in session.state.held if board not in just_checked]
    with calibrating(session) as calibrator:
        suspects = session.cross_check.check_again(calibrator, earlier_boards, field, string_ids)
        for board, reason in suspects.items():
            if session.force:
                calibrator.set_caveat(board, field, forced_caveat(reason, "--force"))
                continue
            if session.user.is_person:
                with suppress(Declined):
                    _ask_to_measure_again(session, [f"CMU {board}, from before: {reason}"])
                    calibrator.set_caveat(board, field, "")
                    continue
            calibrator.undo(board)
            calibrator.pending[board] = NOTHING_PENDING.with_failure(field)
            why = f"Its earlier reading is in doubt. {reason} The calibration is undone."
            session.report(LineResult(board, field_name(field), 0, why, good=False))
    _unmark_undone(session, tuple(suspects), field)


def _switch_outputs_off(session: Session, field: str) -> None:
    """Switch off the outputs that the console has on. Refuse a voltage that a person measured beside a bypass."""
    if not session.state.outputs:
        return
    bypass_was_on = bool(marked_boards(session.state.outputs, "bypass"))
    session.tracker.switch_all_off()
    session.out.say("Every output was switched off first.")
    if bypass_was_on and field == VOLTAGE_FIELD and session.user.is_person:
        raise InputError("A bypass was on, and that pulls the voltage down.", "Measure again, now that it is off.")


def _refuse(calibrator: Calibrator, found: AsFound, field: str, target: float, reason: str) -> Trial:
    """Count a doubted reading as a failed calibration, so that `save` refuses the board. Return it as a trial."""
    board = found.board
    calibrator.pending[board] = calibrator.pending_of(board).with_failure(field)
    old_value = getattr(found.flash, field)
    reading = found.reading(field)
    problem = f"The reading is in doubt. {reason}"
    origin = found.origins.get(field, Origin.UNKNOWN)
    return Trial(board, field, target, reading, old_value, origin, reading, {field: old_value}, problem)


def _calibrate_board(
    session: Session, calibrator: Calibrator, board: int, field: str, target: float, caveat: str = ""
) -> Trial:
    """Calibrate one board, and warn of each value from elsewhere that this takes out of its RAM."""
    stored = calibrator.stored(board)
    held_fields = calibrator.pending_of(board).values
    trial = session.cross_check.calibrate(calibrator, board, field, target, caveat)
    for name in stored.unsaved:
        if name not in held_fields and name not in trial.values and name != "clock_word":
            value = f"{field_name(name).removeprefix('voltage ')} {getattr(stored.ram, name)}"
            session.out.warn(f"CMU {board}: the {value} was in RAM from elsewhere. The saved one is back.")
    return trial


def _unmark_undone(session: Session, boards: Boards, field: str) -> None:
    """Take back the field's mark as unsaved from each board that holds no value for it."""
    undone = [board for board in boards if field not in session.state.pending(board).values]
    for board in undone:
        session.state = replace(session.state, unsaved=remove_marks(session.state.unsaved, [board], field))


def report_trial(session: Session, trial: Trial) -> None:
    """Show a trial's new value and reading, or why it was undone."""
    value = results.calibration_value(trial.board, trial.field, trial.value, session.state)
    if not trial.problem:
        session.report(replace(value, good=True))
        session.note_meter_reading(trial.board, trial.field, trial.target)
        session.report(results.reading(trial.board, results.READING_OF_FIELD[trial.field], trial.reading))
    elif value.good:
        problem = trial.problem.replace(f"CMU {trial.board} ", "It ")
        session.report(replace(value, meaning=f"{problem} The calibration is undone.", good=False))
    else:
        session.report(replace(value, good=False), "; undone")


def hold_clock_words(session: Session, boards: Boards) -> None:
    """Hold the clock word that is in RAM. Call it after a change of octave, whose result depends on the word before."""
    for cmu in session.each_cmu(session.state.unique_ids(boards)):
        pending = session.state.pending(cmu.id).with_value("clock_word", cmu.value("clock_word"))
        session.state = session.state.with_pending(cmu.id, pending)


def find_unsaved(session: Session, boards: Iterable[int]) -> None:
    """Read which of the boards' values differ from their flash, and mark those as unsaved."""
    for cmu in session.each_cmu(session.state.unique_ids(boards)):
        ram, flash = cmu.ram_and_flash()
        session.state = session.state.with_unsaved_fields(cmu.id, fields_not_in_flash(cmu.id, ram, flash))


# Saving


def save(session: Session, boards: Boards) -> None:
    """Save the boards, and read their flash back. A board whose last calibration failed is left as it is."""
    saves: list[Saved] = []
    try:
        with calibrating(session) as calibrator:
            values_by_board = {}
            for board in session.each_id(boards, "Checking"):
                reason = why_not_save(board, session.state)
                if reason:
                    session.report(LineResult(board, "saved", 0, reason, good=False))
                else:
                    # This refuses a board that has been swapped, before any is saved.
                    values_by_board[board] = _values_from_ram(session, calibrator, board)
            recording.save_each(session, calibrator, values_by_board, saves)
    finally:
        _report_saves(session, saves)


def why_not_save(board: int, state: StringState) -> str:
    """Return why `save` refuses a board, or "" if it does not."""
    failed = " and ".join(field_name(field) for field in state.failed_fields(board))
    if not failed:
        return ""
    return f"NOT SAVED: its {failed} failed. Calibrate again, or give that up with `undo {board}`."


def _values_from_ram(session: Session, calibrator: Calibrator, board: int) -> dict[str, int]:
    """Return the values in RAM to save beside the held ones: those that the console knows to be unsaved.

    If it holds nothing, the user means to save whatever is in RAM.
    """
    held_fields = session.state.pending(board).values
    marked_fields = {mark.name for mark in session.state.unsaved if mark.board == board}
    saves_everything = not held_fields or ANY_FIELD in marked_fields
    stored = calibrator.stored(board)
    values = {}
    for field in stored.unsaved:
        if field not in held_fields and (saves_everything or field in marked_fields):
            values[field] = getattr(stored.ram, field)
    return values


def number(session: Session, first: int) -> None:
    """Number the string, and save the IDs. Only what was calibrated here and judged good is saved with them."""
    state = session.state
    # The held values go to the new IDs of their boards.
    calibrated = {}
    with calibrating(session) as calibrator:
        for new_id, old_id in enumerate(state.ids, first):
            pending = state.pending(old_id)
            if pending.trials and not pending.failed:
                # This refuses a board that has been swapped, before any ID changes.
                calibrator.stored(old_id)
                calibrated[new_id] = pending

    string = session.connection.driver()
    ids = tuple(give_ids(string, first))
    calibrator = Calibrator(string, state.ranges, alone=ids, pending=calibrated)
    # Numbering has no echo to check, so each board answers before any is saved.
    for board in ids:
        calibrator.stored(board)
    saves: list[Saved] = []
    recording.save_each(session, calibrator, {board: {} for board in ids}, saves)
    for saved in saves:
        require_id_kept(saved)
    session.state = predict.after_numbering(state, first).with_ids(ids)
    session.out.show_result(LineResult(None, "boards", len(ids), f"{name_boards(ids)}: numbered and saved.", good=True))
    _report_saves(session, saves, quietly=True)


def _report_saves(session: Session, saves: Sequence[Saved], quietly: bool = False) -> None:
    """Show how each save went. A board whose flash did not take its values keeps them marked as unsaved."""
    good = tuple(saved.wanted.id for saved in saves if not saved.differences)
    session.state = session.state.with_nothing_unsaved(good)
    if good and not quietly:
        session.out.say(f"{name_boards(good)}: saved, and read back from flash.", "green")
    for saved in saves:
        board = saved.wanted.id
        if saved.differences:
            why = "; ".join(saved.differences)
            session.report(LineResult(board, "saved", 0, f"NOT SAVED: in flash {why}", good=False))
            lost = fields_not_in_flash(board, saved.wanted, saved.flash or session.state.firmware.new_board)
            session.state = session.state.with_unsaved_fields(board, lost)
        elif not quietly:
            session.out.record_result(LineResult(board, "saved", 1, "saved, and read back from flash", good=True))
        for field in saved.put_back:
            session.out.warn(f"CMU {board}: the {field_name(field)} in RAM was not saved. The saved one is back.")


def fields_not_in_flash(board: int, ram: Calibration, flash: Calibration) -> list[str]:
    """Return the fields that a reset would change on the board that answers to this ID."""
    fields = ram.changed_fields(flash)
    if flash.id != board:
        fields.append("id")
    return fields
