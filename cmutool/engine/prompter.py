"""The engine's side of the conversation with the operator.

`Prompter` gets each question answered, by a source or by the operator, and has a doubted reading measured again.
`CommandHandler` carries out the commands that the operator gives in place of an answer.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from cmutool.common.reference_meter import ReferenceMeter
from cmutool.common.text import format_ids
from cmutool.engine.identity import Dialogue, IdentityGuard
from cmutool.engine.interfaces import Capture, Operator, Progress, Source
from cmutool.engine.job import Task
from cmutool.engine.ledger import FAILED_BY_OPERATOR, SET_ASIDE, Ledger
from cmutool.engine.old_readings import ROW_AT_FAILURE, ROW_READ, FileRow, OldReadings, with_row
from cmutool.port import Ports
from cmutool.procedure.commands import HELP, REPEATED_LABEL, OperatorCommand, StepInterrupt, reply_for_log
from cmutool.procedure.questions import TYPED, Answer, Decision, Do, Number, Question, Recheck, T, Words, YesNo
from cmutool.procedure.steps import Fixture, Scope
from cmutool.records.model import Measurement, Result

# The attempt's number for a question that is asked between attempts.
NO_ATTEMPT = 0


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
        row = self._file_row(measurement.board, measurement.source)
        if row:
            measurement = with_row(measurement, ROW_READ, row)
        elif measurement.result == "fail":
            row = self._file_row(measurement.board, source_name=None)
            if row:
                measurement = with_row(measurement, ROW_AT_FAILURE, row)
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


class CommandHandler:
    """Carries out the operator's commands, or passes those that end the step on to the runner."""

    def __init__(self, ledger: Ledger, operator: Operator, identity: IdentityGuard) -> None:
        self._ledger = ledger
        self._operator = operator
        self._identity = identity
        self._noun = ledger.job.procedure.noun
        # Matches a board as operators write it: "3", "#3", "board 3", "id 3" or "cmu 3". Its group is the ID.
        self._board_pattern = rf"(?:{re.escape(self._noun.lower())}|board|id)?\s*#?([0-9]{{1,6}})"
        # The tasks at which the operator answered, skipped or failed a board, oldest first. `back` goes to the last.
        self._history: list[Task] = []

    def add_to_history(self, task: Task) -> None:
        """Make a task the one that a plain `back` goes to."""
        if not self._history or self._history[-1] != task:
            self._history.append(task)

    def remove_from_history(self, *tasks: Task) -> None:
        """Forget tasks that are to be done again, so that another `back` goes further back."""
        self._history = [task for task in self._history if task not in tasks]

    def handle(self, command: OperatorCommand, question: Question[Any], task: Task, attempt: int) -> str:
        """Carry out a command, and return the message to show before the question is asked again.

        Raise StepInterrupt if the command ends the step.
        """
        verb = command.verb
        habit_message = question.not_commands.get(command.typed.lower())
        if habit_message:
            return habit_message
        if verb == REPEATED_LABEL and isinstance(question, Number):
            return "That is the label again, so it was ignored. If the reading is the same number, add its unit."
        if verb == REPEATED_LABEL:
            return "That is the label again, so it was ignored."
        if verb == "help":
            return HELP
        if verb in ("note", "label") and not command.text:
            return f"Put the text on the same line: {verb} TEXT."
        if verb == "note":
            return self._add_note(command.text, task)
        if verb == "label":
            return self._label(command.text, task)

        refusal = self._reason_to_refuse(command, question, task, attempt)
        if refusal:
            return refusal
        after_failure = isinstance(question, Decision) and question.otherwise == "fail"
        if verb == "aside":
            return self._set_aside(task, attempt, after_failure)
        if verb == "fail":
            accepts_failure = after_failure and self._means_failed_board(command.text, task)
            if not accepts_failure:
                return self._fail(command.text, task, attempt)
        if verb in ("skip", "fail"):
            self.add_to_history(task)
        raise StepInterrupt(verb, command.text)

    def _reason_to_refuse(
        self, command: OperatorCommand, question: Question[Any], task: Task, attempt: int
    ) -> str | None:
        """Return why a command cannot be carried out at this question, or None if it can."""
        if attempt == NO_ATTEMPT and command.verb != "stop":
            return "No step is under way yet. Answer this first, or stop."
        if isinstance(question, Decision) and command.verb in question.refuses:
            return f"Choose: {question.hint}."
        if command.verb == "skip" and not self._ledger.boards and not command.text:
            return "This step finds out which boards there are, so it cannot be skipped."
        if command.verb == "back" and self.find_back_target(command.text, task) is None:
            if command.text:
                return f"Step {command.text} has not been done yet."
            return "There is nothing to go back to."
        return None

    def find_back_target(self, text: str, current: Task) -> Task | None:
        """Return the task that `back TEXT` goes to, or None if it has not been done yet.

        The text is empty, or a step's name, or a step's name and a board. A step with no board is taken for the
        current board if that has done it, and otherwise for the last board that has.
        """
        if not text:
            return self._last_in_history()
        present = self._ledger.present
        steps = {step.name.lower(): step for step in self._ledger.steps}
        name = text.lower()
        boards = [current.board, *reversed(present)]
        with_board = re.fullmatch(rf"(.+?)\s+(?:(?:of|for|on)\s+)?{self._board_pattern}", name)
        if with_board and name not in steps:
            name = with_board[1]
            named_board = int(with_board[2])
            if named_board not in present:
                return None
            boards = [named_board]
        if name not in steps:
            return None
        for board in boards:
            task = Task.of(steps[name], board)
            if task == current or not self._ledger.is_pending(task):
                return task
        return None

    def _last_in_history(self) -> Task | None:
        """Return the last task of the history whose board is still on the bench, or None."""
        for task in reversed(self._history):
            if task.board is None or task.board in self._ledger.present:
                return task
        return None

    def _split_board(self, text: str) -> tuple[int | None, str]:
        """Return the ID of the board that a text starts with, or None, and the rest of the text."""
        match = re.fullmatch(rf"{self._board_pattern}[:,]?(?:\s+(.*))?", text, re.IGNORECASE)
        if match is None:
            return None, text
        return int(match[1]), match[2] or ""

    def _means_failed_board(self, text: str, task: Task) -> bool:
        """Return whether `fail TEXT` names no board, or names one that has just failed this task."""
        board, _ = self._split_board(text)
        if board is None:
            return True
        return board in self._ledger.boards_of(task) and self._ledger.result(task.step.name, board) == "fail"

    def _add_note(self, text: str, task: Task) -> str:
        """Carry out `note TEXT`."""
        recorder = self._ledger.recorder
        recorder.add_note(task.board, task.step.name, text, recorder.operator)
        return "Noted."

    def _label(self, text: str, task: Task) -> str:
        """Carry out `label [ID] TEXT`."""
        board, label = self._split_board(text)
        if not label or board not in self._ledger.boards:
            # Any number at the start is part of the label.
            board = task.board
            label = text
        if board is None:
            return "This step is for all the boards, so name one: label ID TEXT."
        if not self._identity.labels.give(board, label):
            return "Not labelled."
        return f"{self._noun} {board} is labelled {label}."

    def _fail(self, text: str, task: Task, attempt: int) -> str:
        """Carry out `fail [ID] [WHY]`. It ends the step only if the step is about that board alone."""
        ledger = self._ledger
        board, reason = self._split_board(text)
        if board is None:
            board = task.board
        if board is None:
            return "This step is for all the boards, so name one: fail ID [WHY]."
        if board not in ledger.present:
            return f"Nothing was failed: there is no {self._noun} {board} here, only {format_ids(ledger.present)}."

        failed_task = Task.of(task.step, board)
        self.add_to_history(failed_task)
        if failed_task == task:
            self._record(task, attempt, board, FAILED_BY_OPERATOR, "fail", reason)
            if task.board is not None:
                raise StepInterrupt("fail")
            return "Now answer for the other boards."

        # The step is about another board at present, so this one gets an attempt of its own.
        own_attempt = ledger.begin(failed_task)
        self._record(failed_task, own_attempt, board, FAILED_BY_OPERATOR, "fail", reason)
        ledger.end(failed_task, own_attempt, "done", settled=True)
        return f"{self._noun} {board} gets sticker {task.step.name}. This question is about {self._noun} {task.board}."

    def _set_aside(self, task: Task, attempt: int, after_failure: bool) -> str:
        """Carry out `aside`, which ends the step, or return why it cannot be done."""
        if task.board is None:
            boards_can_come_off = task.step.removable or task.step.removes
            if not (after_failure and boards_can_come_off):
                return "This step is for all the boards, so none can be set aside here."
        elif self._ledger.failures(task.board):
            self._record(task, attempt, task.board, SET_ASIDE, "untested", "The operator set the board aside.")
        else:
            return "Only a board that has failed is set aside. Type s to skip a step, or f to fail the board."
        self.add_to_history(task)
        raise StepInterrupt("aside")

    def _record(self, task: Task, attempt: int, board: int, name: str, result: Result, remark: str) -> None:
        """Record and show the operator's own verdict on a board."""
        measurement = Measurement(
            board=board, step=task.step.name, name=name, result=result, source=TYPED, remark=remark, attempt=attempt
        )
        self._ledger.add(measurement)
        self._operator.show(measurement)
