"""One sitting at a run, from opening its record to the safe state: a start, a resume or a retest."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cmutool.engine.asking import Asker
from cmutool.engine.interfaces import Operator, Source
from cmutool.engine.job import Job
from cmutool.engine.ledger import Ledger, Task
from cmutool.engine.resume import Continuation, describe_work, reopen_tasks
from cmutool.engine.runner import Runner, Stopped
from cmutool.errors import CmutoolError, HardwareError, InputError, RecordError
from cmutool.interrupts import uninterrupted
from cmutool.port import Ports
from cmutool.procedure.commands import StepInterrupt
from cmutool.procedure.steps import Fixture
from cmutool.records.model import RunState
from cmutool.records.recorder import Recorder


@dataclass
class RunSession:
    job: Job[Any]
    fixture: Fixture
    ports: Ports
    recorder: Recorder
    operator: Operator
    sources: Sequence[Source] = ()
    again: Continuation | None = None

    def run(self) -> None:
        """Returns when the run is finished or stopped. An error or a signal is raised once everything is safe."""
        state: RunState = "error"
        trouble: CmutoolError | None = None
        try:
            self._work()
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
                self._close(state, trouble)

    def _work(self) -> None:
        ledger = self._open_ledger()
        asker = Asker(ledger, self.fixture, self.operator, self.sources)
        runner = Runner(asker, self.fixture, self.ports, self.again.boards if self.again else ())
        for source in self.sources:
            source.start(asker.warn)
        at = runner.context(Task(ledger.steps[0], None))
        if boards := self.job.boards or list(ledger.boards):
            at.set_boards(boards)
        returning = reopen_tasks(ledger, self.again) if self.again else []
        if self.again:
            at.say(describe_work(ledger, self.again))
        for board in returning:
            runner.show(at.task)
            self.fixture.put_back(at.about(board))
            ledger.change_board(board, removed=False)
        unchecked = self.again
        while task := ledger.next_task():
            if unchecked and self.fixture.recognise(runner.context(task), unchecked.run):
                unchecked = None
            else:
                runner.perform(task)

    def _open_ledger(self) -> Ledger:
        job, again = self.job, self.again
        if again:
            job.settings.firmware = again.run.firmware
            self.recorder.reopen(again.run.id, again.kind, job.settings.in_force(), job.stored())
        else:
            procedure = job.procedure
            self.recorder.start(procedure.name, procedure.title, job.settings.in_force(), job.stored(), bool(job.only))
        return Ledger(job, self.recorder, again.run if again else None)

    def _close(self, state: RunState, trouble: CmutoolError | None) -> None:
        # The boards first: their outputs can be reached only while the supply is on.
        safeguards: list[Callable[[], None]] = [self.fixture.make_safe, *(source.make_safe for source in self.sources)]
        dangers = []
        for make_safe in safeguards:
            try:
                make_safe()
            except CmutoolError as error:
                dangers.append(str(error))
        with suppress(OSError):
            self.operator.leave()
        try:
            with suppress(RecordError):
                for danger in dangers if self.recorder.run else []:
                    self.recorder.add_note(None, "", danger, "tool")
                if self.again and isinstance(trouble, InputError) and not dangers:
                    self.recorder.withdraw(self.again.run)
            self.recorder.finish("error" if dangers else state)
        except RecordError:
            # The first trouble is the one to report.
            if not (trouble or dangers):
                raise
        if dangers and trouble:
            trouble.hint = "\n".join([trouble.hint, *dangers])
        elif dangers:
            raise HardwareError(dangers[0], "\n".join(dangers[1:]))
