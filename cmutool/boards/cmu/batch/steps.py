"""Batch calibration: steps 7c, 7d and 7k of the acceptance test, with nobody to ask."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import median
from typing import Any

from cmutool.boards.cmu.batch.calibrator import Batch, TrialDoubted
from cmutool.boards.cmu.limits import TEMPERATURE_ERROR, VOLTAGE_ERROR
from cmutool.boards.cmu.procedure import ACCEPTANCE_TEST
from cmutool.boards.cmu.steps import calibration as shared
from cmutool.boards.cmu.steps.questions import PAD_VOLTAGE, TEMPERATURE
from cmutool.boards.cmu.steps.witnesses import TEMPERATURE_DOUBT, VOLTAGE_DOUBT
from cmutool.engine.job import Job
from cmutool.procedure import Context, NotTested, Procedure, Scope, Step, StepInterrupt
from cmutool.text import format_ids
from cmutool.units import format_quantity

# One limits file serves both.
SETTINGS = ACCEPTANCE_TEST.settings
VOLTAGE_BEFORE, TEMPERATURE_BEFORE, LINE_ERRORS = "voltage error before", "temperature error before", "line errors"
# With this many readings, a far one can be told from a string of cells that all differ.
_ENOUGH_FOR_A_SPREAD = 5

At = Context[Any]


def calibration_job(batch: Batch) -> Job[Any]:
    """A dry run is a procedure of its own, and partial, so that nothing counts it as a calibration."""
    choices = batch.choices
    keeper = None if choices.dry_run else "7k"
    steps = [replace(shared.voltage, action=_voltage, needs=(), kept_by=keeper)]
    if any(target.celsius is not None for target in batch.targets.values()):
        steps.append(replace(shared.temperature, action=_temperature, kept_by=keeper))
    if not choices.dry_run:
        # All are calibrated before any is saved, so that one `u` can serve the whole string.
        steps.append(replace(shared.save, action=_save, needs=(), scope=Scope.EACH))
    procedure: Procedure[Any] = Procedure(
        name="calibrate-dry-run" if choices.dry_run else "calibrate",
        title="DRY RUN of a calibration, nothing saved" if choices.dry_run else "Batch calibration",
        noun="CMU",
        settings=SETTINGS,
        steps=lambda _: [_START, *steps, _END],
    )
    only = [step.name for step in steps] if choices.dry_run else []
    return Job(procedure, batch.settings, choices.first, only=only, boards=batch.boards)


def _start(at: At) -> None:
    batch: Batch = at.fixture
    at.set_variant(batch.chain.firmware.name)
    targets = batch.targets.values()
    _warn_of_far(at, {t.id: t.millivolts for t in targets}, at.settings[VOLTAGE_DOUBT], "mV")
    temperatures = {t.id: t.celsius for t in targets if t.celsius is not None}
    _warn_of_far(at, temperatures, at.settings[TEMPERATURE_DOUBT], "°C")
    if not temperatures:
        at.say("No temperature was given, so step 7d is left out.")
    with at.together():
        for board in at.boards if batch.choices.dry_run else []:
            at.about(board).add_caveat("This was a dry run: nothing was saved.")


def _warn_of_far(at: At, readings: Mapping[int, float], doubt: float, unit: str) -> None:
    if len(readings) < 2:
        return
    middle = median(readings.values())
    if len(readings) >= _ENOUGH_FOR_A_SPREAD:
        doubt = max(doubt, 6 * median(abs(reading - middle) for reading in readings.values()))
    elif len(readings) == 2:
        doubt /= 2
    if far := {board: reading for board, reading in readings.items() if round(abs(reading - middle), 3) > doubt}:
        values = ", ".join(format_quantity(reading, unit) for reading in far.values())
        at.warn(
            f"The reading for CMU {format_ids(far)} ({values}) is far from the string's median, "
            f"{format_quantity(middle, unit)}. It is used all the same."
        )


def _voltage(at: At) -> None:
    batch: Batch = at.fixture
    if at.board not in batch.targets:
        raise NotTested("No reading of the voltage.")
    meter = at.measure(PAD_VOLTAGE)
    trial = batch.try_quickly(at.board)
    # Only a confirmed reading may fail a board.
    sure = trial and at.settings[VOLTAGE_ERROR].holds(round(trial.voltage_mv - meter, 3))
    if not sure:
        batch.trials.pop(at.board, None)
    shared.calibrate_voltage(at, meter, (trial.ram.voltage_word, trial.voltage_mv) if trial and sure else None)
    before = batch.before[at.board]
    at.keep(VOLTAGE_BEFORE, round(before.voltage_mv - meter, 3), "mV", detail={"word_before": before.voltage_word})


def _temperature(at: At) -> None:
    batch: Batch = at.fixture
    thermometer = at.measure(TEMPERATURE)
    done = None
    if (trial := batch.trials.get(at.board)) and trial.temperature_c is not None:
        if at.settings[TEMPERATURE_ERROR].holds(round(trial.temperature_c - thermometer, 3)):
            done = trial.ram.temperature_offset, trial.temperature_c
        else:
            # The careful way writes the recorded word if RAM has another, so that must be confirmed first.
            del batch.trials[at.board]
            _calibrate_again(at)
    shared.calibrate_temperature(at, thermometer, done)
    at.keep(TEMPERATURE_BEFORE, round(batch.before[at.board].temperature_c - thermometer, 3), "°C")


def _save(at: At) -> None:
    batch: Batch = at.fixture
    try:
        if at.board not in batch.targets:
            raise NotTested("There is no calibration to save.")
        shared.save.action(at)
    except TrialDoubted:
        _calibrate_again(at)
    except NotTested:
        if batch.choices.set_ids and not batch.save_id_alone(at.board):
            at.verify("ID is saved", False)
            return
        raise


def _calibrate_again(at: At) -> None:
    at.redo("7c", corrected=True)
    raise StepInterrupt("retry")


def _end(at: At) -> None:
    at.fixture.make_safe()
    at.keep(LINE_ERRORS, at.fixture.chain.line.errors)


_START: Step[Any] = Step("start", "Check the readings", Scope.ONCE, _start, judges=False)
_END: Step[Any] = Step("end", "Leave the string safe", Scope.ONCE, _end, judges=False)
