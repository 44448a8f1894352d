"""Starts, resumes or retests a run: opens its record, performs its tasks, and switches everything off at the end.

However a sitting ends, the outputs are switched off first, and the record is then closed in one of these ways:

    a new run, given up before its first reading    it is deleted, so that it does not become `last`
    a resume or retest, refused for bad input       the run is left as it was, unless an attempt was made
    an output may still be on                       the run is always kept, as an error, with a note of what is on
    anything else                                   the run is kept as finished, stopped or an error
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from cmutool.common.errors import CmutoolError, HardwareError, InputError, RecordError
from cmutool.common.interrupts import make_all_safe, stop_on_signals, uninterrupted
from cmutool.common.text import format_ids
from cmutool.engine.instruments import Instruments
from cmutool.engine.interfaces import Operator, Source
from cmutool.engine.job import Job, Task
from cmutool.engine.ledger import Ledger
from cmutool.engine.procedure_file import StepError, locate_errors
from cmutool.engine.prompter import Prompter
from cmutool.engine.repairs import Repairs
from cmutool.engine.resume import Continuation, boards_that_just_failed, boards_to_put_back, describe_work, reopen_tasks
from cmutool.engine.runner import Runner, RunStopped
from cmutool.engine.step_context import StepContext
from cmutool.instruments.accuracy import load_by_eye_meters
from cmutool.port import Ports
from cmutool.procedure import Fixture, Run, Scope, Setup, StepInterrupt
from cmutool.records.database import Database
from cmutool.records.labels import with_known_labels
from cmutool.records.loading import load_run
from cmutool.records.model import RunState
from cmutool.records.recorder import Recorder

# The drivers are slow to import.
if TYPE_CHECKING:
    from cmutool.instruments.bench import Bench

# In `resume_advice`, this stands for the run's number.
RUN_PLACEHOLDER = "<run>"


@dataclass
class _Ending:
    """How a sitting ended."""

    state: RunState = "error"
    # The error that ended it, if any.
    error: CmutoolError | None = None
    # True if the user stopped it, or if a new run was refused for bad input.
    given_up: bool = False
    # Names the outputs that could not be switched off, if any.
    still_on: HardwareError | None = None


class RunSession:
    """One sitting. Make it before the first byte is sent, since the record keeps them all, and then call `run`."""

    def __init__(self, database: Database, ports: Ports, operator_name: str | None) -> None:
        self.recorder = Recorder(database, ports, operator_name)
        # The Ctrl-C or other signal that stopped the run, for a caller that must stop too.
        self.interrupt: KeyboardInterrupt | None = None
        # False in someone else's program, whose own handlers of signals must stay in place.
        self.handles_signals = True
        self._ports = ports
        # The run as it was, if it has been deleted from the record.
        self._discarded: Run | None = None

    def run(
        self,
        job: Job[Any],
        operator: Operator,
        *,
        fixture: Fixture | None = None,
        sources: Sequence[Source] = (),
        continuation: Continuation | None = None,
        bench: "Bench | None" = None,
        resume_advice: str = "",
    ) -> Run:
        """Do a job, and return its run once it is finished or stopped. Any error is raised after switching off.

        Without `fixture`, the procedure opens its own. `resume_advice` tells the user how to go on after an error.
        `bench` has the instruments that the steps and the sources use.
        """
        if fixture is None:
            fixture = self._open_fixture(job, bench)
        signals: AbstractContextManager[None] = nullcontext()
        if self.handles_signals:
            signals = stop_on_signals(suspend_too=True)
        try:
            with (
                signals,
                self._sitting(job, fixture, operator, sources, bench, continuation) as prompter,
            ):
                self._perform_tasks(prompter, fixture, bench, continuation)
        except KeyboardInterrupt as interrupt:
            if not self.recorder.run and not self._discarded:
                raise
            self.interrupt = interrupt
        except CmutoolError as error:
            error.run = self.recorder.run or None
            if error.run and resume_advice and _can_go_on_after(error, continuation):
                advice = resume_advice.replace(RUN_PLACEHOLDER, str(error.run))
                error.hint = f"{error.hint}\nRun {error.run} is kept. {advice}".strip()
            raise
        if self._discarded:
            return self._discarded
        database = self.recorder.database
        return with_known_labels(load_run(database, self.recorder.run), database)

    @contextmanager
    def kept_open(self, job: Job[Any], operator: Operator) -> Iterator[Callable[[int], None]]:
        """Start a run whose boards arrive one by one. Yield a function that adds a board and does its steps.

        The run is finished at the end of the block. The job must have no boards of its own, and needs no drivers.
        """
        fixture = Fixture()
        with self._sitting(job, fixture, operator, sources=(), bench=None, continuation=None) as prompter:

            def add_board(board: int) -> None:
                prompter.ledger.set_boards(sorted([*prompter.ledger.boards, board]))
                self._perform_tasks(prompter, fixture, bench=None, continuation=None)

            yield add_board

    def _open_fixture(self, job: Job[Any], bench: "Bench | None") -> Fixture:
        """Return the procedure's own fixture, or an empty one if it has no drivers."""
        if job.procedure.open is None:
            return Fixture()
        bench_file = None
        if bench:
            bench_file = bench.file
        with locate_errors(job.file):
            fixture: Fixture = job.procedure.open(Setup(self._ports, job.settings, bench_file))
        return fixture

    @contextmanager
    def _sitting(
        self,
        job: Job[Any],
        fixture: Fixture,
        operator: Operator,
        sources: Sequence[Source],
        bench: "Bench | None",
        continuation: Continuation | None,
    ) -> Iterator[Prompter]:
        """Open the record for the block's tasks. However they end, switch everything off and close the record."""
        ending = _Ending()
        try:
            with locate_errors(job.file, running=True):
                ledger = self._open_record(job, continuation)
                prompter = Prompter(ledger, fixture, operator, sources, self._ports)
                self._start_sources(prompter)
                yield prompter
            ending = _Ending("finished")
        except (RunStopped, StepInterrupt):
            ending = _Ending("stopped", given_up=True)
        except KeyboardInterrupt:
            ending = _Ending("stopped", given_up=True)
            raise
        except CmutoolError as error:
            ending = _Ending("error", error, given_up=isinstance(error, InputError) and continuation is None)
            raise
        finally:
            with uninterrupted():
                ending.still_on = _make_safe(fixture, bench)
                with suppress(OSError):
                    operator.leave()
                self._close_record(ending, continuation)
                _report_still_on(ending)

    def _open_record(self, job: Job[Any], continuation: Continuation | None) -> Ledger:
        """Start a new run in the record, or a new sitting of an earlier run, and return its ledger."""
        recorder = self.recorder
        procedure = job.procedure
        earlier_run = None
        if continuation:
            earlier_run = continuation.run
            job.settings.firmware = earlier_run.firmware
            recorder.reopen(earlier_run.id, continuation.kind, job.settings.in_force(), job.stored())
        else:
            recorder.start(
                procedure.name,
                procedure.title,
                job.settings.in_force(),
                job.stored(),
                partial=bool(job.only),
                purpose=procedure.purpose,
                board_kind=procedure.kind,
            )
            recorder.set_parts(procedure.parts_for(job.settings.firmware))
        if job.batch:
            recorder.set_batch(job.batch)
        if procedure.file:
            recorder.set_procedure_file(procedure.file)
        return Ledger(job, recorder, earlier_run)

    def _start_sources(self, prompter: Prompter) -> None:
        """Start each source, and record how it was understood and which meters the sitting uses."""
        for source in prompter.sources:
            description = source.describe()
            if description:
                self.recorder.add_note(None, "", description, "tool")
                prompter.operator.inform(description)
            source.start(prompter.warn)

        procedure = prompter.ledger.job.procedure
        # A log takes no readings from a meter, and a fixture that drives the bench records its own instruments.
        if procedure.purpose == "log" or procedure.drives_bench:
            return
        for source in prompter.sources:
            prompter.meters += source.meters()
        for by_eye in load_by_eye_meters():
            prompter.meters.append(by_eye)
            overdue = by_eye.calibration_warning()
            if overdue:
                prompter.warn(overdue)
        self.recorder.set_meters(prompter.meters)

    def _perform_tasks(
        self, prompter: Prompter, fixture: Fixture, bench: "Bench | None", continuation: Continuation | None
    ) -> None:
        """Perform the pending tasks in order, until none is left."""
        ledger = prompter.ledger
        job = ledger.job
        runner = Runner(prompter, fixture, Instruments(bench, self._ports.clock, prompter))

        at_start = runner.context(Task(ledger.steps[0], None))
        known_boards = job.boards or list(ledger.boards)
        if known_boards:
            at_start.set_boards(known_boards)
        # The earlier run, until the fixture has checked that these are its boards.
        run_to_recognise = None
        if continuation:
            bench_has_changed = self._ports.address != continuation.run.sittings[-1].port
            _prepare_continuation(continuation, at_start, runner.repairs, bench_has_changed)
            run_to_recognise = continuation.run

        while True:
            task = ledger.next_task()
            if ledger.needs_boards(task):
                # No step has said which boards there are, so take the user's count, or one board.
                at_start.set_boards(range(job.first, job.first + (job.count or 1)))
            elif task is None:
                prompter.identity.labels.note_on_bench(ledger.present)
                runner.ask_remaining_labels()
                runner.repairs.drop_for_absent_boards()
                return
            elif run_to_recognise and _recognise_boards(runner.context(task), run_to_recognise):
                # Recognising the boards can reopen tasks, so look for the next task again.
                run_to_recognise = None
            else:
                runner.perform(task)
                prompter.old_readings.reopen_steps()
                runner.repairs.ask_about_newcomers(runner.context(task))

    def _close_record(self, ending: _Ending, continuation: Continuation | None) -> None:
        """Close the record in one of the ways that are listed at the top of this file."""
        with suppress(RecordError):
            if ending.still_on:
                if self.recorder.run:
                    self.recorder.add_note(None, "", str(ending.still_on), "tool")
            elif continuation and isinstance(ending.error, InputError):
                self.recorder.withdraw(continuation.run)
            elif ending.given_up and self.recorder.run:
                self._discard_if_empty(ending.state)
        state = ending.state
        if ending.still_on:
            state = "error"
        try:
            self.recorder.finish(state)
        except RecordError:
            # Any earlier problem is the one to report.
            if not ending.error and not ending.still_on:
                raise

    def _discard_if_empty(self, state: RunState) -> None:
        """Delete the run from the record if it is new and has no reading, keeping a copy to return."""
        run = load_run(self.recorder.database, self.recorder.run)
        if self.recorder.discard():
            self._discarded = replace(run, state=state)


def _prepare_continuation(
    continuation: Continuation, at: StepContext, repairs: Repairs, bench_has_changed: bool
) -> None:
    """Reopen the tasks of a resume or retest, ask about the repairs, and have removed boards put back."""
    prompter = at.prompter
    ledger = prompter.ledger
    just_failed = boards_that_just_failed(ledger, continuation)
    if just_failed:
        prompter.show_task(at.task)
        repairs.ask_about_stop(at, just_failed, bench_has_changed)
    reopen_tasks(ledger, continuation)
    returning_boards = boards_to_put_back(ledger, continuation)
    at.say(describe_work(ledger, continuation))
    prompter.identity.same_boards.confirm_boards_without_chips()
    if continuation.boards:
        prompter.show_task(at.task)
        repairs.ask_about_retest(at, list(continuation.boards))
    for board in returning_boards:
        prompter.show_task(at.task)
        at.fixture.put_back(at.about(board))
        ledger.change_board(board, removed=False)
    if ledger.job.procedure.reads_fingerprints:
        # Ask before any reading is taken, so that a no also withdraws the repair that was just recorded.
        prompter.identity.same_boards.confirm_failures_without_chips([*continuation.boards, *just_failed])


def _recognise_boards(at: StepContext, earlier: Run) -> bool:
    """Have the fixture check that these are the run's boards, and return False if it is too early to tell.

    No step judges boards that nobody has identified, so before one the operator is asked in the fixture's place.
    """
    same_boards = at.prompter.identity.same_boards
    awaited = _boards_awaiting_retest(at)
    try:
        is_recognised: bool = at.fixture.recognise(at, earlier)
        _require_any_present(at, awaited)
    except InputError:
        same_boards.discard_results_of_this_sitting()
        raise
    if not is_recognised:
        if not at.task.step.judges:
            return False
        same_boards.confirm_boards_that_do_not_answer()
    # A board with a chip on record gets its label from a file when that chip is seen, or else at the end.
    without_chips = [board for board in at.present if not at.roster[board].fingerprint]
    at.prompter.identity.labels.note_on_bench(without_chips)
    return is_recognised


def _boards_awaiting_retest(at: StepContext) -> list[int]:
    """Return the reworked boards that should be on the bench, and have steps of their own to take."""
    ledger = at.prompter.ledger
    awaited = []
    for board in ledger.present:
        if board in ledger.job.reworked and ledger.has_work(board, Scope.EACH, Scope.BLOCK):
            awaited.append(board)
    return awaited


def _require_any_present(at: StepContext, awaited: list[int]) -> None:
    """Raise InputError if the bench holds none of these boards. The run's others would be judged in their stead."""
    if awaited and set(awaited).isdisjoint(at.present):
        noun = at.prompter.ledger.job.procedure.noun
        raise InputError(
            f"The retest is of {noun} {format_ids(awaited)}, which was not found.",
            "Check the stickers and labels, and put the boards that are to be retested in their places.",
        )


def _can_go_on_after(error: CmutoolError, continuation: Continuation | None) -> bool:
    """Return whether a run that an error ended is worth resuming."""
    if isinstance(error, HardwareError | StepError):
        return True
    # The wrong boards were found after the set-up, and the run waits for the right ones.
    return continuation is not None and isinstance(error, InputError)


def _make_safe(fixture: Fixture, bench: "Bench | None") -> HardwareError | None:
    """Switch everything off, and return an error that names what may still be on, or None.

    The boards come first, because their outputs can be reached only while the supply is on.
    """
    safeguards = [("the boards' outputs", fixture.make_safe)]
    if bench:
        safeguards.append(("the bench's outputs", bench.switch_off))
        safeguards.append(("the bench's remote control", bench.close))
    try:
        make_all_safe(safeguards)
    except HardwareError as error:
        return error
    return None


def _report_still_on(ending: _Ending) -> None:
    """If an output may still be on, add that to the error that ended the sitting, or else raise it."""
    if ending.still_on is None:
        return
    if ending.error is None:
        raise ending.still_on
    lines = [ending.error.hint, ending.still_on.cause, ending.still_on.hint]
    ending.error.hint = "\n".join(line for line in lines if line)
