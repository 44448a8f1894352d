"""Steps 7c, 7d and 7k: calibrate the voltage and the temperature, and save."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.as_found import LINK_FIELD, TEMPERATURE_FIELD, VOLTAGE_FIELD
from cmutool.boards.cmu.calibration.calibrator import Calibrator, OtherBoard
from cmutool.boards.cmu.calibration.cross_check import NOT_CROSS_CHECKED, TEMPERATURE_DOUBT, VOLTAGE_DOUBT
from cmutool.boards.cmu.calibration.limits import TEMPERATURE_ERROR, TEMPERATURE_OFFSET, VOLTAGE_ERROR, VOLTAGE_WORD
from cmutool.boards.cmu.calibration.recording import record_temperature, record_voltage, save_and_record
from cmutool.boards.cmu.calibration.saving import SharedId
from cmutool.boards.cmu.steps.coarse_meter import ALLOW_COARSE_METER, require_confirmation
from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.questions import PAD_VOLTAGE
from cmutool.boards.cmu.steps.references import (
    BOARD_TEMPERATURE,
    VOLTAGE,
    Quantity,
    measure_pad_voltage,
    measure_temperature,
)
from cmutool.boards.cmu.steps.step import cmu_step
from cmutool.procedure import Context, NotTested

NOTHING_TO_SAVE = "There is no good calibration to save."


@cmu_step(
    step_names.VOLTAGE,
    "Calibrate the voltage",
    uses=[VOLTAGE_WORD, VOLTAGE_ERROR, VOLTAGE_DOUBT, ALLOW_COARSE_METER],
    needs=[step_names.REGULATOR, step_names.SELECT],
    needs_ids=True,
    leaves_in_ram=VOLTAGE_FIELD,
    kept_by=step_names.SAVE,
)
def voltage(at: At) -> None:
    """Ask for the voltage at the board's pads, and calibrate the board to it in RAM."""
    with calibrating(at) as calibrator:
        calibrator.switch_outputs_off()
        # The board's values are read while the operator measures. Its readings are taken afterwards.
        millivolts = measure_pad_voltage(at, partial(calibrator.fingerprint, at.board))
        check_the_meter(at)
        record_voltage(at, calibrator.calibrate(at.board, VOLTAGE_FIELD, millivolts, _caveat(at, VOLTAGE)))


@cmu_step(
    step_names.TEMPERATURE,
    "Calibrate the temperature",
    uses=[TEMPERATURE_OFFSET, TEMPERATURE_ERROR, TEMPERATURE_DOUBT],
    needs=[step_names.VOLTAGE],
    needs_ids=True,
    leaves_in_ram=TEMPERATURE_FIELD,
    kept_by=step_names.SAVE,
)
def temperature(at: At) -> None:
    """Ask for the chip's temperature, and calibrate the board to it in RAM."""
    with calibrating(at) as calibrator:
        calibrator.switch_outputs_off()
        celsius = measure_temperature(at, partial(calibrator.fingerprint, at.board))
        trial = calibrator.calibrate(at.board, TEMPERATURE_FIELD, celsius, _caveat(at, BOARD_TEMPERATURE))
        record_temperature(at, trial, calibrator.string.firmware)


@cmu_step(step_names.SAVE, "Save, and read the flash back", needs=[step_names.SELECT], needs_ids=True, saves=True)
def save(at: At) -> None:
    """Save the values that await it, or undo them if the board's calibration is not good."""
    with calibrating(at) as calibrator:
        if not is_fit_to_save(at):
            calibrator.undo(at.board)
            raise NotTested(NOTHING_TO_SAVE)
        _hold_link_offset(at, calibrator)
        pending = calibrator.pending_of(at.board)
        if not pending.values and calibrator.undo(at.board):
            hint = "Do the step that sets them and step 7k in one run."
            raise NotTested(f"RAM had values that this run did not set, so they were undone. {hint}")
        _require_recorded_values(at, calibrator)
        save_and_record(at, calibrator)


def _caveat(at: At, quantity: Quantity) -> str:
    """Return the caveat that stays with a trial, for the console, which may save it and record it in another run."""
    if quantity.caveat in (at.roster[at.board].caveat or ""):
        return NOT_CROSS_CHECKED
    return ""


def _hold_link_offset(at: At, calibrator: Calibrator) -> None:
    """Have the link offset of step 5 saved again. That step judges only whether the flash kept the ID."""
    link_offset = at.earlier(step_names.NUMBERING, "link offset")
    pending = calibrator.pending_of(at.board)
    if at.result_of(step_names.NUMBERING) == "pass" and link_offset is not None and LINK_FIELD not in pending.values:
        calibrator.hold(at.board, LINK_FIELD, int(link_offset))


def _require_recorded_values(at: At, calibrator: Calibrator) -> None:
    """Raise NotTested unless the flash will hold the values that passed steps 7c and 7d."""
    recorded: dict[str, int] = {}
    for step in (step_names.VOLTAGE, step_names.TEMPERATURE):
        if at.result_of(step) == "pass":
            for measurement in at.results(step):
                recorded |= (measurement.detail or {}).get("values", {})
    after_save = calibrator.stored(at.board).flash.as_dict()
    after_save.update(calibrator.pending_of(at.board).values)
    for step, field in ((step_names.VOLTAGE, VOLTAGE_FIELD), (step_names.TEMPERATURE, TEMPERATURE_FIELD)):
        if at.result_of(step) == "pass" and field in recorded and recorded[field] != after_save[field]:
            raise NotTested(f"The calibration of step {step} is no longer there to save. Do that step again.")


def is_fit_to_save(at: Context[Any]) -> bool:
    """Return whether the board's results allow a save. A temperature may be missing, but not bad."""
    if at.result_of(step_names.VOLTAGE) in ("fail", "untested"):
        return False
    return at.result_of(step_names.TEMPERATURE) != "fail"


def check_the_meter(at: Context[Any], insist: bool = False) -> None:
    """Raise NotTested if the meter that gave the recorded pad voltage is too coarse, unless the user accepts it."""
    readings = [measurement for measurement in at.results(at.step) if measurement.name == PAD_VOLTAGE.quantity]
    meter_name = readings[-1].source
    instruments = [meter.source for meter in at.meters if not meter.by_eye]
    read_by_eye = [meter.model for meter in at.meters if meter.by_eye and not meter.is_thermometer]
    if read_by_eye and meter_name not in instruments:
        meter_name = read_by_eye[0]
    require_confirmation(at, meter_name, at.settings[VOLTAGE_ERROR], insist)


@contextmanager
def calibrating(at: At) -> Iterator[Calibrator]:
    """Give a step its Calibrator. A board that is not safe to change is not tested."""
    try:
        yield at.fixture.calibrator(at)
    except SharedId as error:
        raise NotTested(f"{error.cause} Step 5 numbers them.") from error
    except OtherBoard as error:
        raise NotTested(f"{error.cause} Start again from step 5.") from error
