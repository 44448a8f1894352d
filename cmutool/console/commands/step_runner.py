"""Lend the console's string to the engine for some steps, and afterwards find out what they did to it.

The console and the steps save each other's work. The values that the console holds are handed to the steps as their
pending values, and those that the steps leave pending are handed back.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cmutool.boards.cmu.calibration.pending import Pending
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.procedure import STEPS
from cmutool.boards.cmu.steps.fixture import CmuFixture
from cmutool.boards.cmu.steps.step import CmuStep
from cmutool.common.errors import HardwareError
from cmutool.common.interrupts import Terminated
from cmutool.console.commands import calibration_work, recording
from cmutool.console.model.marks import ANY_BOARD, Boards, add_marks
from cmutool.console.model.results import READING_OF_FIELD, LineResult
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Session
from cmutool.engine.job import Job
from cmutool.engine.session import RunSession
from cmutool.operators.simulated import SimulatedBench
from cmutool.operators.terminal import TerminalOperator
from cmutool.procedure import Run
from cmutool.records.database import Database
from cmutool.reports.terminal.verdicts import print_verdicts


def run_job(session: Session, job: Job[CmuFixture], steps: Sequence[CmuStep], boards: Boards) -> StringState:
    """Run the job's steps on these boards, and return the state that they leave. The whole test is for ANY_BOARD."""
    string = session.connection.testical_string
    earlier_values = _values_not_redone(session.state, job, steps)
    try:
        run = _run_engine(session, job)
    finally:
        session.connection.lose_sync()
        if string:
            _take_over_outputs(session, string)

    if session.ports.rig:
        # Steps may have had the power or the comms taken off. On an emulated bench nobody else can put them back.
        for action in ("boards on", "supply on", "plug comms"):
            session.ports.rig.act(action, None)
    if ANY_BOARD in boards:
        session.state = StringState(session.state.firmware, session.state.ranges)
    if any(step.changes_boards for step in steps):
        # The steps may have left the string unpowered. Then the next command connects.
        with suppress(HardwareError):
            _find_unsaved(session, steps, boards)
            if any(step.saves for step in steps):
                recording.record_if_saved(session, earlier_values)
    _hold_failures(session, run, steps, boards)
    for step in steps:
        if step.leaves_in_ram in READING_OF_FIELD and session.state.held:
            # The boards may be calibrated one to a command, so that no closing check sees them together.
            calibration_work.check_earlier_trials(session, step.leaves_in_ram)
    return session.state


def _values_not_redone(state: StringState, job: Job[CmuFixture], steps: Sequence[CmuStep]) -> dict[int, Pending]:
    """Return, by board, the console's unsaved calibrations that these steps will not replace."""
    redone_fields = []
    for step in steps:
        if step.leaves_in_ram:
            redone_fields.append(step.leaves_in_ram)
    values = {}
    for board in job.boards:
        pending = state.pending(board).without(redone_fields)
        if pending.trials:
            values[board] = pending
    return values


def _run_engine(session: Session, job: Job[CmuFixture]) -> Run:
    """Run and record the job, and show its verdicts."""
    if session.state.outputs:
        # The console's timers cannot run while the engine has the line.
        session.tracker.switch_all_off()
        session.out.say("Every output was switched off first.")

    connection = session.connection
    if connection.testical_string:
        fixture = CmuFixture(connection.line.port, STEPS, connection.driver())
        fixture.pending = dict(session.state.held)
    else:
        fixture = CmuFixture(connection.line.port, STEPS)

    console = session.out.console_for_steps()
    operator = TerminalOperator(console, _simulated_bench(session, job), full_screen=not job.only)
    with Database(session.db, write=True) as database, session.user.lending_terminal():
        sitting = RunSession(database, session.ports, session.operator)
        run = sitting.run(job, operator, fixture=fixture)
    calibration_work.hold(session, fixture.pending)

    # Ctrl-C at the prompt ends only the steps. In a script it ends the console too, as a signal always does.
    if sitting.interrupt and (isinstance(sitting.interrupt, Terminated) or not session.user.is_person):
        raise sitting.interrupt
    _report_run(session, job, run)
    return run


def _simulated_bench(session: Session, job: Job[CmuFixture]) -> SimulatedBench | None:
    """Return the emulated bench, if there is one and each board's ID gives its place on it."""
    rig = session.ports.rig
    if rig is None:
        return None
    board_count = int(rig.observe("board count", None))
    ids_on_bench = range(job.first, job.first + board_count)
    is_in_order = list(job.boards) == sorted(job.boards)
    if is_in_order and set(job.boards).issubset(ids_on_bench):
        return SimulatedBench(session.ports, job.first)
    return None


def _report_run(session: Session, job: Job[CmuFixture], run: Run) -> None:
    """Show the run's verdicts, and record them as results for the JSON and the exit status."""
    console = session.out.console_for_steps()
    console.print()
    print_verdicts(console, run)
    if run.state != "finished":
        session.out.record_result(LineResult(None, "run", run.id, "not finished", good=False))
    if any(step.judges for step in job.steps):
        for board in run.boards:
            session.out.record_result(LineResult(board.id, "run", run.id, board.result, good=board.result == "pass"))


def _take_over_outputs(session: Session, string: CmuString) -> None:
    """Mark as on whatever the engine could not switch off, so that the console times it and switches it off."""
    outputs = session.state.outputs
    for output, board in string.outputs:
        outputs = add_marks(outputs, output, [board or ANY_BOARD])
    session.state = replace(session.state, outputs=outputs)


def _find_unsaved(session: Session, steps: Sequence[CmuStep], boards: Boards) -> None:
    """Find the string afresh, and mark the values that the steps have left unsaved."""
    session.connect(quietly=True)
    if ANY_BOARD in boards:
        boards = session.state.ids
    if any(step.resets for step in steps):
        # Unsaved values are lost, as they are to the `break` command.
        calibration_work.hold(session, {})
    calibration_work.find_unsaved(session, boards)


def _hold_failures(session: Session, run: Run, steps: Sequence[CmuStep], boards: Boards) -> None:
    """Note each calibration step that a board failed, so that `save` refuses that board."""
    calibrated_fields = {}
    for step in steps:
        if step.leaves_in_ram in READING_OF_FIELD:
            calibrated_fields[step.name] = step.leaves_in_ram
    for board in session.state.unique_ids(boards):
        for measurement in run.current(board):
            field = calibrated_fields.get(measurement.step)
            if field and measurement.result == "fail":
                pending = session.state.pending(board).with_failure(field)
                session.state = session.state.with_pending(board, pending)
