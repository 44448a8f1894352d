"""Carries out the commands that the operator gives in place of an answer, such as `back`, `fail` and `label`."""

import re
from typing import Any

from cmutool.common.text import format_ids
from cmutool.engine.identity import IdentityGuard
from cmutool.engine.interfaces import Operator
from cmutool.engine.job import NO_ATTEMPT, Task
from cmutool.engine.ledger import FAILED_BY_OPERATOR, SET_ASIDE, Ledger
from cmutool.procedure.commands import HELP, REPEATED_LABEL, OperatorCommand, StepInterrupt
from cmutool.procedure.questions import TYPED, Decision, Number, Question
from cmutool.records.model import Measurement, Result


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
