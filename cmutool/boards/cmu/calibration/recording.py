"""Records a board's calibrations and saves as measurements of a run, in the same way on every route."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.calibration.limits import TEMPERATURE_ERROR, TEMPERATURE_OFFSET, VOLTAGE_ERROR, VOLTAGE_WORD
from cmutool.boards.cmu.calibration.origin import OFFSET_NAME, WORD_NAME, Origin
from cmutool.boards.cmu.calibration.pending import Trial
from cmutool.boards.cmu.calibration.saving import Saved
from cmutool.boards.cmu.protocol import Calibration, Firmware, field_name
from cmutool.procedure import Context, Measurement

VOLTAGE_BEFORE = "voltage error before"
TEMPERATURE_BEFORE = "temperature error before"
CALIBRATION_SAVED = "flash holds the calibration"
# The only remark that an error before may have. The reports take any remark to mean this.
NEVER_CALIBRATED = "It had never been calibrated."
# In the detail of an error before, if nothing showed whether the board had been calibrated.
_ORIGIN_UNKNOWN = "calibration_unknown"


def record_voltage(at: Context[Any], trial: Trial) -> None:
    """Record a voltage's trial: the new word, and the board's error with it and as it was found."""
    with at.together():
        if at.check(WORD_NAME, trial.value, VOLTAGE_WORD, detail={"values": dict(trial.values)}):
            at.check("voltage error", _error(trial.reading, trial), VOLTAGE_ERROR, detail=_reference(trial))
        _record_as_found(at, VOLTAGE_BEFORE, "mV", trial, word_before=trial.old_value)


def record_temperature(at: Context[Any], trial: Trial, firmware: Firmware) -> None:
    """Record a temperature's trial: the new offset, and the board's error with it and as it was found."""
    degrees = trial.value / firmware.offset_steps_per_degree
    with at.together():
        if at.check(OFFSET_NAME, degrees, TEMPERATURE_OFFSET, detail={"values": dict(trial.values)}):
            at.check("temperature error", _error(trial.reading, trial), TEMPERATURE_ERROR, detail=_reference(trial))
        _record_as_found(at, TEMPERATURE_BEFORE, "°C", trial, offset_before=trial.old_value)


def save_and_record(at: Context[Any], calibrator: Calibrator, values: Mapping[str, int] | None = None) -> Saved:
    """Save the board's pending values and any further `values`, with a record from before the write until after it."""
    new_values = calibrator.values_to_save(at.board, values)
    new_values["id"] = at.board
    with save_in_progress(at, CALIBRATION_SAVED, calibrator.stored(at.board).flash, new_values):
        saved = calibrator.save(at.board, values)
        record_save(at, saved)
    return saved


def save_in_progress(
    at: Context[Any], name: str, before: Calibration | None, new_values: Mapping[str, int] | None
) -> AbstractContextManager[None]:
    """Return a context in which to write a board's flash and record that. If it is cut short, the record shows so.

    `new_values` are those that are to be written, or None if they cannot be known beforehand.
    """
    detail = {"flash_before": _values(before), "flash_wanted": {}}
    if new_values is not None:
        detail["flash_wanted"] = {**_values(before), **new_values}
    return at.changing(name, remark="The save was begun, and not confirmed.", detail=detail)


def record_write(
    at: Context[Any],
    name: str,
    before: Calibration | None,
    after: Calibration | None,
    *,
    good: bool,
    remark: str = "",
    **more_detail: Any,
) -> bool:
    """Record a write to the board's calibration or program, with its flash before and after. Return `good`.

    Call this before telling the user that anything was saved. Blank flash is None.
    """
    detail = {"flash_before": _values(before), "flash": _values(after), **more_detail}
    return at.verify(name, good, remark=remark, detail=detail)


def record_save(at: Context[Any], saved: Saved, name: str = CALIBRATION_SAVED) -> bool:
    """Record a save, and return whether the flash holds all that was wanted."""
    for field in saved.put_back:
        at.warn(f"CMU {at.board} had an unsaved {field_name(field)} in RAM. The saved one was put back.")
    differences = "; ".join(saved.differences)
    remark = differences[:1].upper() + differences[1:]
    return record_write(at, name, saved.before, saved.flash, good=not differences, remark=remark)


def _record_as_found(at: Context[Any], name: str, unit: str, trial: Trial, **more_detail: int) -> None:
    """Record the error that the board had with its saved values."""
    detail = {**_reference(trial), **more_detail}
    remark = ""
    if trial.origin is Origin.NEW_BOARD:
        remark = NEVER_CALIBRATED
    elif trial.origin is Origin.UNKNOWN:
        detail[_ORIGIN_UNKNOWN] = True
    at.keep(name, _error(trial.found, trial), unit, detail=detail, remark=remark)


def recorded_origin(error_before: Measurement) -> Origin:
    """Return where the value came from with which a board had this error, as `_record_as_found` recorded that."""
    if error_before.remark:
        return Origin.NEW_BOARD
    if error_before.detail and _ORIGIN_UNKNOWN in error_before.detail:
        return Origin.UNKNOWN
    return Origin.CALIBRATION


def _error(reading: int, trial: Trial) -> float:
    """Return a reading less the trial's reference."""
    return round(reading - trial.target, 3)


def _reference(trial: Trial) -> dict[str, float]:
    """Return what the certificate needs for its uncertainty. A board reads whole millivolts and degrees."""
    return {"reference": trial.target, "resolution": 1}


def _values(flash: Calibration | None) -> dict[str, int]:
    """Return the values in flash by field. Blank flash has none."""
    if flash is None:
        return {}
    return flash.as_dict()
