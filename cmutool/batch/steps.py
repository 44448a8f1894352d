"""Batch calibration: steps 7c, 7d and 7k of the acceptance test, with nobody to ask."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from cmutool.batch.fixture import QUESTIONS, Batch
from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.as_found import TEMPERATURE_FIELD, VOLTAGE_FIELD
from cmutool.boards.cmu.calibration.caveats import forced_caveat
from cmutool.boards.cmu.calibration.cross_check import NOT_CROSS_CHECKED
from cmutool.boards.cmu.calibration.recording import (
    record_temperature,
    record_voltage,
    record_write,
    save_and_record,
)
from cmutool.boards.cmu.procedure import ACCEPTANCE_TEST
from cmutool.boards.cmu.steps import calibration as guided
from cmutool.common.errors import CmutoolError, HardwareError, InputError, RecordError
from cmutool.engine.interfaces import Operator
from cmutool.engine.job import Job
from cmutool.engine.session import RunSession
from cmutool.procedure import Context, NotTested, Procedure, Run, Scope, Step
from cmutool.records.search import last_passed_value, recorded_fingerprints

# One limits file serves both.
SETTINGS = ACCEPTANCE_TEST.settings

At = Context[Batch]


def calibrate_string(batch: Batch, session: RunSession, operator: Operator, resume_advice: str = "") -> Run:
    """Calibrate a whole string, and return the recorded run. `operator` is only told of the progress.

    Raise InputError, with every board as it was, if the string and the readings do not fit.
    """
    batch.calibrator.known_chips = recorded_fingerprints(session.recorder.database)
    batch.calibrator.recorded_value = partial(last_passed_value, session.recorder.database)
    try:
        batch.find_boards()
    except (CmutoolError, KeyboardInterrupt) as error:
        if isinstance(error, InputError) or batch.choices.dry_run:
            batch.take_back()
        raise
    try:
        job = replace(_calibration_job(batch), batch=batch.choices.batch_name)
        return session.run(job, operator, fixture=batch, sources=[batch.source], resume_advice=resume_advice)
    except HardwareError:
        with suppress(RecordError):
            session.recorder.add_note(None, "", f"Line errors: {batch.string.line.errors}.", "tool")
        raise


def calibration_procedure(steps: Sequence[Step[Any]]) -> Procedure[Any]:
    """Return the procedure under which a calibration with these steps is recorded."""
    return Procedure(
        "calibrate",
        "Batch calibration",
        lambda _settings: steps,
        noun="CMU",
        kind="cmu",
        settings=SETTINGS,
        purpose="calibration",
        suspects=ACCEPTANCE_TEST.suspects,
        parts=ACCEPTANCE_TEST.parts,
    )


def step_like(model: Step[Any], action: Callable[[Any], None], needs: Sequence[str] = ()) -> Step[Any]:
    """Return a step of the acceptance test with another action. It is done for all the boards before the next."""
    return Step(model.name, model.title, Scope.EACH, action, needs=needs, uses=model.uses)


def _calibration_job(batch: Batch) -> Job[Any]:
    """Return the engine's job for a batch whose boards and references are known."""
    first = batch.choices.first
    force = batch.choices.force
    trials = [step_like(guided.voltage, _voltage)]
    if batch.references[TEMPERATURE_FIELD]:
        trials.append(step_like(guided.temperature, _temperature, needs=[step_names.VOLTAGE]))
    if not batch.choices.dry_run:
        procedure = calibration_procedure([_START, *trials, step_like(guided.save, _save), _END])
        return Job(procedure, batch.settings, first, boards=batch.boards, readings_are_new=force)

    # A dry run is a procedure of its own, and partial, so that nothing counts it as a calibration.
    procedure = replace(
        calibration_procedure([_START, *trials, _END]),
        name="calibrate-dry-run",
        title="DRY RUN of a calibration, nothing saved",
        purpose="log",
    )
    only = [step.name for step in trials]
    return Job(procedure, batch.settings, first, only=only, boards=batch.boards, readings_are_new=force)


def _start(at: At) -> None:
    """Read the boards as found, and cross-check their references. No calibration is written yet."""
    batch = at.fixture
    at.set_variant(batch.string.firmware.name)
    if not batch.references[TEMPERATURE_FIELD]:
        at.say("No temperature was given, so step 7d is left out.")
    try:
        batch.read_as_found()
        batch.cross_check()
        at.set_fingerprints({board: found.fingerprint for board, found in batch.found.items()})
    except InputError:
        batch.take_back()
        raise

    with at.together():
        for board in at.boards:
            if batch.choices.dry_run:
                at.about(board).add_caveat("This was a dry run: nothing was saved.")
            if board in batch.checks[VOLTAGE_FIELD].unchecked:
                at.about(board).add_caveat(NOT_CROSS_CHECKED)


def _voltage(at: At) -> None:
    """Calibrate the board's voltage in RAM."""
    batch = at.fixture
    millivolts = _reference(at, VOLTAGE_FIELD)
    guided.check_the_meter(at, insist=batch.choices.force)
    record_voltage(at, batch.calibrator.calibrate(at.board, VOLTAGE_FIELD, millivolts))


def _temperature(at: At) -> None:
    """Calibrate the board's temperature in RAM."""
    batch = at.fixture
    celsius = _reference(at, TEMPERATURE_FIELD)
    trial = batch.calibrator.calibrate(at.board, TEMPERATURE_FIELD, celsius)
    record_temperature(at, trial, batch.string.firmware)


def _reference(at: At, field: str) -> float:
    """Record and return the board's reference for a field. Raise NotTested if it is missing or in doubt."""
    batch = at.fixture
    question = QUESTIONS[field]
    if at.board not in batch.references[field]:
        raise NotTested(f"No reading of the {question.quantity.removeprefix('pad ')}.")
    value = at.measure(question, records_only=True)
    check = batch.checks[field]
    reason = check.suspects.get(at.board)
    if reason is None:
        return value
    force_option = batch.choices.option_names.force
    if not batch.choices.force:
        raise NotTested(f"The reading is in doubt. {reason} Measure it again, or add {force_option}.")
    if at.board not in check.may_have_drifted:
        at.add_caveat(forced_caveat(reason, force_option))
    return value


def _save(at: At) -> None:
    """Save a good calibration. Any other board keeps its old values, and saves only a new ID."""
    batch = at.fixture
    calibrator = batch.calibrator
    if _is_fit_to_save(at):
        save_and_record(at, calibrator)
        return
    if at.board in calibrator.pending:
        calibrator.undo(at.board)
    if batch.choices.set_ids:
        saved = calibrator.save(at.board)
        if saved.differences:
            record_write(at, "ID is saved", saved.before, saved.flash, good=False)
            return
    raise NotTested(guided.NOTHING_TO_SAVE)


def _is_fit_to_save(at: At) -> bool:
    """Return whether the board's calibration may be saved."""
    # A voltage is saved alone where the temperature was left blank, but not where that reading could not be used.
    has_temperature = at.board in at.fixture.references[TEMPERATURE_FIELD]
    if has_temperature and at.result_of(step_names.TEMPERATURE) != "pass":
        return False
    return guided.is_fit_to_save(at)


def _end(at: At) -> None:
    """Undo what is not saved, and record how often the line failed."""
    at.fixture.make_safe()
    at.keep("line errors", at.fixture.string.line.errors)


_START: Step[Any] = Step("start", "Read the boards, and check the readings", Scope.ONCE, _start, judges=False)
_END: Step[Any] = Step("end", "Leave the string safe", Scope.ONCE, _end, judges=False)
