"""The one way to start, resume or retest a run: from opening its record to the safe state."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmutool.engine.asking import Asker
from cmutool.engine.interfaces import Operator, Source
from cmutool.engine.job import Job
from cmutool.engine.ledger import Ledger, Task
from cmutool.engine.resume import Continuation, describe_work, reopen_tasks
from cmutool.engine.runner import Runner, Stopped
from cmutool.errors import CmutoolError, HardwareError, InputError, RecordError
from cmutool.interrupts import make_all_safe, stop_on_signals, uninterrupted
from cmutool.port import Ports
from cmutool.procedure import Fixture, Run, Setup, StepInterrupt
from cmutool.records.database import Database
from cmutool.records.loading import load_run
from cmutool.records.model import RunState
from cmutool.records.recorder import Recorder


class RunSession:
    """One sitting. Make it before the first byte is sent, since the record keeps them all, and then call `run`."""

    def __init__(self, database: Database, ports: Ports, operator_name: str | None) -> None:
        self.recorder = Recorder(database, ports, operator_name)
        # The Ctrl-C or other signal that stopped the run, for a caller that must stop too.
        self.interrupt: KeyboardInterrupt | None = None
        self._ports = ports
        self._discarded: Run | None = None

    def run(
        self,
        job: Job[Any],
        operator: Operator,
        *,
        fixture: Fixture | None = None,
        sources: Sequence[Source] = (),
        again: Continuation | None = None,
        bench_file: Path | None = None,
        way_on: str = "",
    ) -> Run:
        """Returns the run once it is finished or stopped. An error is raised only when everything has been made safe.

        Without `fixture`, the procedure opens its own. `way_on` tells the user how to go on after an error.
        """
        opening = job.procedure.open
        fixture = fixture or (opening(Setup(self._ports, job.settings, bench_file)) if opening else Fixture())
        try:
            with stop_on_signals(suspend_too=True):
                self._sit(job, fixture, operator, sources, again)
        except KeyboardInterrupt as interrupt:
            if not (self.recorder.run or self._discarded):
                raise
            self.interrupt = interrupt
        except CmutoolError as error:
            error.run = self.recorder.run or None
            # Boards that are refused after the set-up leave the run open.
            can_go_on = isinstance(error, HardwareError) or (again and isinstance(error, InputError))
            if error.run and way_on and can_go_on:
                error.hint = f"{error.hint}\nRun {error.run} is kept. {way_on}".strip()
            raise
        return self._discarded or load_run(self.recorder.database, self.recorder.run)

    def _sit(
        self, job: Job[Any], fixture: Fixture, operator: Operator, sources: Sequence[Source], again: Continuation | None
    ) -> None:
        state: RunState = "error"
        trouble: CmutoolError | None = None
        try:
            self._work(Asker(self._open_ledger(job, again), fixture, operator, sources), fixture, again)
            state = "finished"
        except (Stopped, StepInterrupt):
            state = "stopped"
        except KeyboardInterrupt:
            state = "stopped"
            raise
        except CmutoolError as error:
            trouble = error
            raise
        finally:
            with uninterrupted():
                danger = _make_safe(fixture, sources)
                with suppress(OSError):
                    operator.leave()
                self._close(state, trouble, danger, again)

    def _open_ledger(self, job: Job[Any], again: Continuation | None) -> Ledger:
        if again:
            job.settings.firmware = again.run.firmware
            self.recorder.reopen(again.run.id, again.kind, job.settings.in_force(), job.stored())
        else:
            procedure = job.procedure
            self.recorder.start(procedure.name, procedure.title, job.settings.in_force(), job.stored(), bool(job.only))
        return Ledger(job, self.recorder, again.run if again else None)

    def _work(self, asker: Asker, fixture: Fixture, again: Continuation | None) -> None:
        ledger = asker.ledger
        runner = Runner(asker, fixture, self._ports)
        for source in asker.sources:
            source.start(asker.warn)
        at = runner.context(Task(ledger.steps[0], None))
        if boards := ledger.job.boards or list(ledger.boards):
            at.set_boards(boards)
        returning = reopen_tasks(ledger, again) if again else []
        if again:
            at.say(describe_work(ledger, again))
        for board in returning:
            runner.show(at.task)
            fixture.put_back(at.about(board))
            ledger.change_board(board, removed=False)
        unchecked = again
        while task := ledger.next_task():
            if unchecked and fixture.recognise(runner.context(task), unchecked.run):
                unchecked = None
            else:
                runner.perform(task)

    def _close(
        self, state: RunState, trouble: CmutoolError | None, danger: HardwareError | None, again: Continuation | None
    ) -> None:
        try:
            with suppress(RecordError):
                if danger and self.recorder.run:
                    self.recorder.add_note(None, "", str(danger), "tool")
                if again and isinstance(trouble, InputError) and not danger:
                    self.recorder.withdraw(again.run)
                if state == "stopped" and self.recorder.run and not danger:
                    # A run that was stopped before its first reading must not become `last`.
                    run = load_run(self.recorder.database, self.recorder.run)
                    self._discarded = replace(run, state=state) if self.recorder.discard() else None
            self.recorder.finish("error" if danger else state)
        except RecordError:
            # The first trouble is the one to report.
            if not (trouble or danger):
                raise
        if danger and trouble:
            trouble.hint = "\n".join(filter(None, [trouble.hint, danger.cause, danger.hint]))
        elif danger:
            raise danger


def _make_safe(fixture: Fixture, sources: Sequence[Source]) -> HardwareError | None:
    """Returns what may still be on. The boards come first: their outputs can be reached only while the supply is on."""
    instruments = [("the bench's supply", source.make_safe) for source in sources]
    try:
        make_all_safe([("the boards' outputs", fixture.make_safe), *instruments])
    except HardwareError as danger:
        return danger
    return None
