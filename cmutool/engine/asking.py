"""Finds who answers a question, and deals with what the operator says in place of an answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cmutool.engine.interfaces import Capture, Operator, Source
from cmutool.engine.ledger import FAILED_BY_OPERATOR, Ledger, Task
from cmutool.procedure.commands import Command, StepInterrupt
from cmutool.procedure.questions import TYPED, Answer, Decision, Do, Number, Question, T, YesNo
from cmutool.procedure.steps import Fixture, Scope
from cmutool.records.model import Measurement


class Asker:
    def __init__(self, ledger: Ledger, fixture: Fixture, operator: Operator, sources: Sequence[Source]) -> None:
        self.ledger = ledger
        self.operator = operator
        self.sources = sources
        self._fixture = fixture
        # The tasks at which the operator answered, skipped or failed a board, oldest first, for going back.
        self.trail: list[Task] = []

    def ask(self, question: Question[T], task: Task, attempt: int) -> Answer[T]:
        while True:
            answer = self._from_sources(question) or self._from_operator(question, task, attempt)
            if self._believed(question, answer, task, attempt):
                return answer
            question = replace(question, again=True)

    def record(self, measurement: Measurement) -> None:
        self.ledger.add(measurement)
        self.operator.show(measurement)

    def warn(self, text: str, step: str = "", board: int | None = None) -> None:
        self.ledger.recorder.add_note(board, step, text, "tool")
        self.operator.warn(text)

    def _from_sources(self, question: Question[Any]) -> Answer[Any] | None:
        for source in self.sources:
            if isinstance(question, Number) and (reading := source.read(question)):
                return reading
            if isinstance(question, Do) and source.perform(question):
                return Answer(True, "tool")
        return None

    def _capture(self, question: Question[Any]) -> Capture[Any] | None:
        captures = (source.capture(question) for source in self.sources) if isinstance(question, Number) else ()
        return next(filter(None, captures), None)

    def _from_operator(self, question: Question[T], task: Task, attempt: int) -> Answer[T]:
        def idle() -> None:
            self._fixture.idle()
            if question.meanwhile:
                question.meanwhile()

        while True:
            reply = self.operator.ask(question, self._capture(question), idle)
            if isinstance(reply, Answer):
                if attempt:
                    self._mark_trail(task)
                return reply
            if refusal := self._obey(reply, question, task, attempt):
                self.operator.say(refusal)

    def _mark_trail(self, task: Task) -> None:
        if self.trail[-1:] != [task]:
            self.trail.append(task)

    def _believed(self, question: Question[Any], answer: Answer[Any], task: Task, attempt: int) -> bool:
        if not (isinstance(question, Number) and (reason := question.reason_to_doubt(answer))):
            return True
        shown = question.shown(answer.value)
        check = YesNo(f"Is {shown} right?", how=reason, default=False, unattended=True, meanwhile=question.meanwhile)
        believed = self._from_operator(check, task, attempt).value
        if believed:
            whose = "" if task.board is None else f"{self.ledger.job.procedure.noun} {task.board}: "
            self.warn(f"{whose}{reason} It was taken all the same.", task.step.name, task.board)
        return believed

    def _obey(self, command: Command, question: Question[Any], task: Task, attempt: int) -> str | None:
        """Raises StepInterrupt if the step is to end. Otherwise the question is put again, after the words returned."""
        if command.verb in ("note", "label"):
            return self._write_down(command, task)
        if not attempt and command.verb != "stop":
            return "No step is under way yet. Answer this first, or stop."
        if isinstance(question, Decision) and command.verb in question.refuses:
            return f"Choose: {question.choices}."
        if command.verb == "fail" and not (isinstance(question, Decision) and question.otherwise == "fail"):
            return self._fail(command.text, task, attempt)
        if command.verb == "skip" and not self.ledger.boards and not command.text:
            return "This step says which boards there are, so it cannot be skipped."
        if command.verb == "back" and not self.back_to(command.text, task):
            return f"Step {command.text} has not been done yet." if command.text else "There is nothing to go back to."
        if command.verb in ("skip", "fail"):
            self._mark_trail(task)
        raise StepInterrupt(command.verb, command.text)

    def back_to(self, step: str, task: Task) -> Task | None:
        """The last task with an answer, or the named step: for this board if it has had it, else for the last."""
        done = [t for t in self.trail if t.board is None or t.board in self.ledger.present]
        if not step:
            return done[-1] if done else None
        boards = [task.board, *reversed(self.ledger.present)]
        named = (Task.of(s, board) for s in self.ledger.steps if s.name.lower() == step.lower() for board in boards)
        return next((t for t in named if t == task or not self.ledger.is_pending(t)), None)

    def _write_down(self, command: Command, task: Task) -> str:
        if not command.text:
            return f"Put the text on the same line: {command.verb} TEXT."
        if command.verb == "note":
            self.ledger.recorder.add_note(task.board, task.step.name, command.text, self.ledger.recorder.operator)
            return "Noted."
        if task.board is None:
            return "This step is for all the boards. Give the label at one of the board's own steps."
        self.ledger.change_board(task.board, label=command.text)
        return f"Labelled {command.text}."

    def _fail(self, text: str, task: Task, attempt: int) -> str:
        board, why = task.board, text
        if task.step.scope is Scope.ONCE:
            word, _, why = text.partition(" ")
            board = next((n for n in self.ledger.present if str(n) == word), None)
            if board is None:
                return "This step is for all the boards, so name one: fail ID [WHY]."
        self.record(
            Measurement(
                board=board,
                step=task.step.name,
                name=FAILED_BY_OPERATOR,
                result="fail",
                source=TYPED,
                remark=why,
                attempt=attempt,
            )
        )
        self._mark_trail(task)
        if task.board is not None:
            raise StepInterrupt("fail")
        return "Now answer for the others."
