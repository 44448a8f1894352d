"""Step 9b, the closing check: before the comms come off, the calibrated boards are read and must agree.

It fails no board. One that disagrees goes back to its calibration, where the operator measures again, and then this
step is repeated. So each part of the check that sends a board back also ends the attempt, with a `retry`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import median

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.cross_check import (
    SETTINGS,
    VOLTAGE_DOUBT,
    BoardReading,
    cross_check,
    distances_from_neighbours,
    odd_ones_out,
)
from cmutool.boards.cmu.calibration.origin import Origin
from cmutool.boards.cmu.calibration.recording import recorded_origin
from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.questions import supply_question
from cmutool.boards.cmu.steps.references import (
    BOARD_TEMPERATURE,
    VOLTAGE,
    Quantity,
    calibrated_in_run,
    read_calibrated,
    supply_mv,
)
from cmutool.boards.cmu.steps.step import cmu_step
from cmutool.common.text import format_ids
from cmutool.procedure import Limit, Scope, StepInterrupt, YesNo
from cmutool.procedure.questions import Look

# For a board that is sent back, in place of its reading: no new reference confirms the old one.
_NO_READING = math.inf
_HOW_TO_CHECK = {
    "meter": "Check the meter's battery, range and REL key, and hold it against another meter.",
    "thermometer": "Check the thermometer's battery and that it shows °C, and hold it against another.",
}


@cmu_step(
    step_names.CLOSING_CHECK,
    "The calibrated boards agree",
    Scope.ONCE,
    uses=SETTINGS,
    needs=[step_names.VOLTAGE, step_names.TEMPERATURE, step_names.SAVE],
    judges=False,
)
def closing_check(at: At) -> None:
    """Compare the calibrated boards with each other and with the supply, and their first errors with chance."""
    if at.fixture.left_unplugged:
        return
    if not calibrated_in_run(at, VOLTAGE):
        # A bad meter can put every board out of range.
        _check_instrument(at, VOLTAGE)
        return
    try:
        voltages = _require_agreement(at, VOLTAGE)
        temperatures = _require_agreement(at, BOARD_TEMPERATURE)
    finally:
        at.fixture.forget_readings()
    _compare_with_supply(at, voltages)
    _compare_groups(at, VOLTAGE, voltages)
    _compare_groups(at, BOARD_TEMPERATURE, temperatures)
    _check_instrument(at, VOLTAGE)
    _check_instrument(at, BOARD_TEMPERATURE)
    _record_agreement(at, VOLTAGE, voltages)
    _record_agreement(at, BOARD_TEMPERATURE, temperatures)


def _require_agreement(at: At, quantity: Quantity) -> dict[int, int]:
    """Send back any board that differs or has lost its calibration. If there is none, return the boards' readings.

    A board that differs, but whose reference the operator has confirmed, is only left out.
    """
    tolerances = quantity.tolerances(at)
    boards = calibrated_in_run(at, quantity)
    saved = [board for board in boards if _is_saved_and_good(at, board)]
    readings = read_calibrated(at, quantity, boards)
    if len(readings) < len(boards) or odd_ones_out(readings, tolerances):
        for board in saved:
            if board not in readings:
                # Something has changed its RAM. What counts is how it reads by its flash.
                at.fixture.calibrator(at).undo(board)
        readings = read_calibrated(at, quantity, boards, fresh=True)

    odd = {}
    for board in odd_ones_out(readings, tolerances):
        odd[board] = readings[board]
    why = f"does not read the same {quantity.name} as the other calibrated boards"
    _send_back(at, quantity, _unconfirmed(at, quantity, odd), why)
    lost = [board for board in saved if board not in readings]
    _send_back(at, VOLTAGE, dict.fromkeys(lost, _NO_READING), "no longer has the calibration that was saved")
    return {board: reading for board, reading in readings.items() if board not in odd}


def _is_saved_and_good(at: At, board: int) -> bool:
    """Return whether a board has been through step 7k, and has failed nothing."""
    return bool(at.about(board).result_of(step_names.SAVE)) and not at.roster[board].sticker


def _compare_with_supply(at: At, voltages: Mapping[int, int]) -> None:
    """Have the supply measured again if the boards disagree with it, and send them back if they still do.

    This is the only check of a new board that is alone, and of a slip that all boards share.
    """
    readings = _unconfirmed(at, VOLTAGE, voltages)
    supply = supply_mv(at)
    if not readings or supply is None:
        return
    boards_mv = median(readings.values())
    allowed = at.settings[VOLTAGE_DOUBT]
    if abs(boards_mv - supply) <= allowed:
        return

    question = supply_question(at.settings)
    how = f"The calibrated boards do not read what the supply did at step 0. {question.how}"
    agrees = False
    try:
        supply = 1000 * at.among(at.boards, again=True).measure(replace(question, how=how))
        agrees = abs(boards_mv - supply) <= allowed
    finally:
        # A skip or a stop here must not leave the boards passed.
        if not agrees:
            _reopen(at, VOLTAGE, readings, "does not read the supply's voltage")
    if not agrees:
        raise StepInterrupt("retry")


def _compare_groups(at: At, quantity: Quantity, readings: Mapping[int, int]) -> None:
    """Send back new boards whose first readings side with another group of references than their own.

    Boards that share a slip agree with each other, and may outnumber the rest.
    """
    new_boards = [board for board in _readings_as_found(at, quantity) if not board.calibrated]
    result = cross_check(new_boards, quantity.tolerances(at), one_supply=True)
    if result.instrument:
        return
    suspects = {board: reading for board, reading in readings.items() if board in result.suspects}
    why = f"first read a {quantity.name} nearer the other boards' than the one that was given for it"
    _send_back(at, quantity, _unconfirmed(at, quantity, suspects), why)


def _check_instrument(at: At, quantity: Quantity) -> None:
    """Ask whether the instrument is right, if the boards were all out one way before they were calibrated to it."""
    references = at.fixture.references
    boards = _readings_as_found(at, quantity)
    if not boards or references.is_instrument_confirmed(quantity.step):
        return
    tolerances = quantity.tolerances(at)
    finding = cross_check(boards, tolerances, one_supply=True).instrument
    if not finding:
        return

    instrument = tolerances.instrument
    question = YesNo(
        f"Is the {instrument} right?",
        how=f"{finding} {_HOW_TO_CHECK[instrument]}",
        default=None,
        look=partial(_references_are_true, quantity, boards, tolerances.mean_error / 2),
    )
    is_right = False
    try:
        is_right = at.ask(question)
    finally:
        # A skip or a stop here must not leave the boards passed.
        if not is_right:
            ids = [board.board for board in boards]
            _reopen(at, quantity, dict.fromkeys(ids, _NO_READING), f"was calibrated to a {instrument} that is in doubt")
    if not is_right:
        raise StepInterrupt("retry")
    references.confirm_instrument(quantity.step)
    at.warn(f"{finding} The operator checked the {instrument}, and confirmed it.")


def _readings_as_found(at: At, quantity: Quantity) -> list[BoardReading]:
    """Return each board's latest reference, with what it read before this run first calibrated it.

    Boards that an earlier closing check has seen are left out.
    """
    checked_at = _attempt_of_last_check(at)
    boards = []
    for board in at.present:
        about = at.about(board)
        measurements = {measurement.name: measurement for measurement in about.results(quantity.step)}
        reference = about.earlier(quantity.step, quantity.question.quantity)
        error = measurements.get(f"{quantity.name} error before")
        if reference is None or error is None or error.value is None:
            continue
        if error.attempt < checked_at or about.is_due(quantity.step):
            continue
        calibrated = recorded_origin(error) is Origin.CALIBRATION
        now = BoardReading(board, reference + error.value, calibrated)
        # A board that was sent back and calibrated again is still judged by how it first read.
        first = at.fixture.references.keep_first_found(quantity.step, now)
        boards.append(replace(first, reference=reference, in_range=about.result_of(quantity.step) == "pass"))
    return boards


def _attempt_of_last_check(at: At) -> int:
    """Return the last attempt before this one in which the closing check recorded readings, or 0."""
    last = 0
    for measurement in at.about(None).results(step_names.CLOSING_CHECK):
        if measurement.attempt != at.attempt and measurement.detail:
            last = max(last, measurement.attempt)
    return last


def _references_are_true(quantity: Quantity, boards: Sequence[BoardReading], allowed: float, look: Look) -> bool:
    """Return the simulated operator's answer on the instrument, which it holds against the true values."""
    errors = []
    for board in boards:
        true_value = replace(quantity.question, board=board.board).observed(look)
        errors.append(true_value - (board.reference or 0))
    return abs(median(errors)) <= allowed


def _record_agreement(at: At, quantity: Quantity, readings: Mapping[int, int]) -> None:
    """Record the readings that agree. Two or more have cross-checked each other, which ends their caveat."""
    tolerances = quantity.tolerances(at)
    detail = {"readings": {str(board): value for board, value in readings.items()}}
    if len(readings) == 1:
        [reading] = readings.values()
        at.keep(f"the board's {quantity.name}", reading, tolerances.unit, detail=detail)
    elif readings:
        largest = max(distances_from_neighbours(readings, tolerances).values())
        allowed = Limit(None, tolerances.spread, tolerances.unit)
        at.check(f"largest difference in {quantity.name}", round(largest, 1), allowed, detail=detail)
        for board in readings:
            at.about(board).drop_caveat(quantity.caveat)


def _unconfirmed(at: At, quantity: Quantity, readings: Mapping[int, int]) -> dict[int, int]:
    """Return the readings of the boards whose references were not measured twice."""
    unconfirmed = {}
    for board, reading in readings.items():
        if not at.fixture.references.is_confirmed(quantity.step, board):
            unconfirmed[board] = reading
    return unconfirmed


def _send_back(at: At, quantity: Quantity, readings: Mapping[int, float], why: str) -> None:
    """Reopen these boards' calibrations and end this attempt, if there are any."""
    if readings:
        _reopen(at, quantity, readings, why)
        raise StepInterrupt("retry")


def _reopen(at: At, quantity: Quantity, readings: Mapping[int, float], why: str) -> None:
    """Have these boards calibrated again.

    `readings` are what they read now. A new reference that agrees with its board's reading counts as confirmed.
    """
    references = at.fixture.references
    pending = at.fixture.pending
    at.warn(f"CMU {format_ids(readings)} {why}. Measure it again at step {quantity.step}.")
    for board, reading in readings.items():
        references.note_sent_back(quantity.step, board, reading)
        if board in pending:
            # The console takes unsaved values over, and must not save these.
            pending[board] = pending[board].with_failure(quantity.field)
        # What was typed in this sitting was a slip. A board that has changed since an earlier one is another matter.
        at.about(board).redo(quantity.step, corrected=not references.was_saved_earlier(board))
