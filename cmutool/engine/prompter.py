"""Gets each question answered, by a source or by the operator, and has a doubted reading measured again.

The operator may give a command in place of an answer. That goes to command_handler.py.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from cmutool.common.reference_meter import ReferenceMeter
from cmutool.engine.command_handler import CommandHandler
from cmutool.engine.identity import Dialogue, IdentityGuard
from cmutool.engine.interfaces import Capture, Operator, Progress, Source
from cmutool.engine.job import NO_ATTEMPT, Task
from cmutool.engine.ledger import Ledger
from cmutool.engine.old_readings import ROW_AT_FAILURE, ROW_READ, FileRow, OldReadings, with_row
from cmutool.port import Ports
from cmutool.procedure.commands import OperatorCommand, reply_for_log
from cmutool.procedure.questions import Answer, Do, Number, Question, Recheck, T, Words, YesNo
from cmutool.procedure.steps import Fixture, Scope
from cmutool.records.model import Measurement


class Prompter:
    """Gets questions answered, and shows the operator the progress, the results and the warnings."""

    def __init__(
        self, ledger: Ledger, fixture: Fixture, operator: Operator, sources: Sequence[Source], ports: Ports
    ) -> None:
        self.ledger = ledger
        self.operator = operator
        self.sources = sources
        dialogue = Dialogue(ledger.job.procedure.noun, self._ask_between_attempts, self.warn)
        self.identity = IdentityGuard(ledger, sources, dialogue)
        self.commands = CommandHandler(ledger, operator, self.identity)
        self.meters: list[ReferenceMeter] = []
        self._fixture = fixture
        self._ports = ports
        self._shown_task: Task | None = None
        self.old_readings = OldReadings(ledger)
        self._warned_of_old_row: set[int] = set()
        # The text of the operator's last reply, if that may have been a label.
        self._last_text = ""

    def show_task(self, task: Task) -> None:
        """Tell the operator that a task begins."""
        self._shown_task = task
        self.operator.enter(self._snapshot(task))

    def record(self, measurement: Measurement) -> None:
        """Record a measurement, and show it unless it only says that a board which is gone was not tested."""
        measurement = self._with_file_row(measurement)
        self.ledger.add(measurement)
        if measurement.result != "untested" or not self.is_off_the_bench(measurement.board):
            self.operator.show(measurement)

    def is_off_the_bench(self, board: int | None) -> bool:
        """Return whether a board has been taken off or set aside, so that the operator need hear no more of it."""
        if board is None or board not in self.ledger.boards:
            return False
        if self.ledger.boards[board].removed:
            return True
        return any(self.ledger.ended_by_operator(step.name, board) for step in self.ledger.steps)

    def warn(self, text: str, step: str = "", board: int | None = None) -> None:
        """Record a warning as a note, and show it."""
        self.ledger.recorder.add_note(board, step, text, "tool")
        self.operator.warn(text)

    def ask(self, question: Question[T], task: Task, attempt: int) -> Answer[T]:
        """Return the answer to a question. Raise StepInterrupt if the operator gives a command that ends the step."""
        answer = self._ask_sources(question)
        if answer:
            self._ports.note_typed(reply_for_log(question, answer))
        else:
            answer = self._ask_operator(question, task, attempt)
        if not isinstance(question, Number):
            return answer
        reading = self._recheck_if_doubted(question, answer, task, attempt)
        if reading is None:
            reading = self.ask(replace(question, again=True), task, attempt)
        return cast(Answer[T], reading)

    def _ask_between_attempts(self, question: YesNo) -> bool:
        """Ask a question that belongs to no step, so that of the commands only `stop` ends it."""
        if self._shown_task is None:
            self.show_task(Task(self.ledger.steps[0], None))
        assert self._shown_task
        return self.ask(question, self._shown_task, NO_ATTEMPT).value

    def _ask_sources(self, question: Question[Any]) -> Answer[Any] | None:
        """Return the answer of the first source that can give it without the operator, or None."""
        for source in self.sources:
            if isinstance(question, Number):
                reading = source.read(question)
                if reading and not self._is_older_than_repair(question.board, reading):
                    return reading
            elif isinstance(question, Do) and source.perform(question):
                return Answer(True, "tool")
        return None

    def _with_file_row(self, measurement: Measurement) -> Measurement:
        """Return a measurement with its board's row, if it came from a file or has failed. old_readings.py says why."""
        row = self._file_row(measurement.board, measurement.source)
        if row:
            return with_row(measurement, ROW_READ, row)
        if measurement.result == "fail":
            row = self._file_row(measurement.board, source_name=None)
            if row:
                return with_row(measurement, ROW_AT_FAILURE, row)
        return measurement

    def _file_row(self, board: int | None, source_name: str | None) -> FileRow:
        """Return a board's row in the file of that name, or in any. It is empty if no source is such a file."""
        if board is not None:
            for source in self.sources:
                row = source.row(board, source_name)
                if row:
                    return row
        return {}

    def _is_older_than_repair(self, board: int | None, reading: Answer[float]) -> bool:
        """Return whether a file's reading was already used before the board's repair. If so, warn once."""
        row = self._file_row(board, reading.source)
        if board is None or not row:
            return False
        old = self.old_readings
        if not old.is_old_row(board, row) and not old.is_old_value(board, reading.source, reading.value):
            return False
        if board not in self._warned_of_old_row:
            self._warned_of_old_row.add(board)
            name = f"{self.ledger.job.procedure.noun} {board}"
            warning = f"The row for {name} in {reading.source} is the same as before its repair or swap."
            warning += " Measure again."
            if self.ledger.job.procedure.purpose != "test":
                warning += " If it comes out the same, add --force."
            self.warn(warning, board=board)
        return True

    def _start_capture(self, question: Question[Any]) -> Capture[Any] | None:
        """Return the capture of the first instrument that can take this reading, or None."""
        if not isinstance(question, Number):
            return None
        for source in self.sources:
            capture = source.capture(question)
            if capture:
                return capture
        return None

    def _ask_operator(self, question: Question[T], task: Task, attempt: int) -> Answer[T]:
        """Ask until the operator answers, carrying out any commands on the way."""

        def idle() -> None:
            self._fixture.idle()
            if question.meanwhile:
                question.meanwhile()

        while True:
            capture = self._start_capture(question)
            if self._shown_task:
                self.operator.update(self._snapshot(self._shown_task))
            else:
                self.show_task(task)
            shown = replace(self._with_full_picture_path(question), last_label=self._label_just_given())
            reply = self.operator.ask(shown, capture, self._ports.idle_until_typed(idle))
            self._ports.note_typed(reply_for_log(shown, reply))
            self._note_reply(question, reply)
            if isinstance(reply, Answer):
                if attempt != NO_ATTEMPT:
                    self.commands.add_to_history(task)
                return reply
            message = self.commands.handle(reply, question, task, attempt)
            self.operator.say(message)

    def _note_reply(self, question: Question[T], reply: Answer[T] | OperatorCommand) -> None:
        """Keep the text of a reply that may be a label, until the next reply."""
        if isinstance(reply, Answer):
            self._last_text = ""
            if isinstance(question, Words):
                self._last_text = str(reply.value)
        elif reply.verb == "label":
            self._last_text = reply.text
        elif not isinstance(question, Number):
            # A reading that equals the label can be typed with its unit. Any other answer must be able to repeat it.
            self._last_text = ""

    def _label_just_given(self) -> str:
        """Return the label that the operator's last reply gave, or "". One character is no scanner's."""
        for board in self.ledger.boards.values():
            label = board.label or ""
            if len(label) > 1 and (self._last_text == label or self._last_text.endswith(f" {label}")):
                return label
        return ""

    def _with_full_picture_path(self, question: Question[T]) -> Question[T]:
        """Return the question, with its picture looked for beside the procedure's file."""
        procedure_file = self.ledger.job.file
        if not question.picture or procedure_file is None:
            return question
        return replace(question, picture=Path(procedure_file).parent / question.picture)

    def _recheck_if_doubted(
        self, question: Number, reading: Answer[float], task: Task, attempt: int
    ) -> Answer[float] | None:
        """Return a reading that is not doubted or that was measured twice, or None if the operator withdraws it."""
        while True:
            reason = question.reason_to_doubt(reading)
            if not reason:
                return reading
            recheck = Recheck(
                f"Measure it again. Is {question.shown(reading.value)} right?",
                how=reason,
                picture=question.picture,
                quantity=question.quantity,
                board=question.board,
                meanwhile=question.meanwhile,
                not_commands=question.not_commands,
                number=question,
                doubted=reading.value,
            )
            second = self._ask_operator(recheck, task, attempt)
            if second.value is None:
                return None
            if second.value == reading.value:
                self._warn_confirmed(reason, task)
                return replace(reading, confirmed=True)
            reading = Answer(second.value, second.source)

    def _warn_confirmed(self, reason: str, task: Task) -> None:
        """Record and show that a doubted reading was confirmed."""
        warning = f"{reason} It was measured again, and confirmed."
        if task.board is not None:
            warning = f"{self.ledger.job.procedure.noun} {task.board}: {warning}"
        self.warn(warning, task.step.name, task.board)

    def _snapshot(self, task: Task) -> Progress:
        """Return where the run stands now, as plain values."""
        ledger = self.ledger
        procedure = ledger.job.procedure
        return Progress(
            run=ledger.recorder.run,
            procedure_title=procedure.title,
            noun=procedure.noun,
            firmware=ledger.job.settings.firmware,
            simulated=self._ports.simulated,
            steps=tuple(step.name for step in ledger.steps),
            step=task.step.name,
            step_title=task.step.title,
            step_is_per_board=task.step.scope is not Scope.ONCE,
            board=task.board,
            boards=tuple(ledger.boards.values()),
            board_count_is_known=procedure.all_connected or ledger.job.count is not None,
            fraction_done=ledger.fraction_done,
            parts=tuple(procedure.parts_for(ledger.job.settings.firmware)),
            changed_limits=tuple(ledger.job.changed_limits(task.step)),
        )
