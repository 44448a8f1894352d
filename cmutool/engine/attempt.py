"""What a step's code works with: it asks, records and looks back through this."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic

from cmutool.engine.asking import Asker
from cmutool.engine.job import Job
from cmutool.engine.ledger import Ledger, Task
from cmutool.limits import Limit
from cmutool.procedure.questions import Answer, Number, Question, T, YesNo
from cmutool.procedure.settings import Setting, Settings
from cmutool.procedure.steps import K
from cmutool.records.model import Measurement, Result


@dataclass(frozen=True)
class Context(Generic[K]):
    """One attempt at one step. It speaks of the step's board; in a step for all boards, of the bench.

    The keyword `details` of the recording methods are fields of a Measurement (source, remark, sticker, detail),
    or `if_failed`, a remark for a failure alone. The source is "wire" unless given.
    """

    fixture: K
    asker: Asker
    task: Task
    attempt: int
    # The boards that this attempt judges, in the order of their positions.
    boards: list[int]
    subject: int | None
    # The operator asked for this attempt, by a retry or by going back.
    again: bool = False

    @property
    def board(self) -> int:
        assert self.subject is not None, "in a step for all boards, use about(board)"
        return self.subject

    @property
    def ledger(self) -> Ledger:
        return self.asker.ledger

    @property
    def job(self) -> Job[Any]:
        return self.ledger.job

    @property
    def settings(self) -> Settings:
        return self.job.settings

    def about(self, board: int | None) -> "Context[K]":
        return replace(self, subject=board)

    def say(self, text: str) -> None:
        self.asker.operator.say(text)

    def warn(self, text: str) -> None:
        """Shown, and kept as a note."""
        self.asker.warn(text, self.task.step.name, self.subject)

    def ask(self, question: Question[T]) -> T:
        """Asks without recording."""
        return self.answer(question).value

    def answer(self, question: Question[T]) -> Answer[T]:
        """As `ask`, with the answer's source."""
        placed = replace(question, board=None if question.on_bench else self.subject, again=self.again)
        return self.asker.ask(placed, self.task, self.attempt)

    def measure(self, question: Number, name: str = "", **details: Any) -> float:
        """Asks for a reading, and records it against the question's limit."""
        reading = self.answer(question)
        limit = question.limit or Limit(None, None, question.unit)
        self.check(name or question.quantity, reading.value, limit, **{"source": reading.source, **details})
        return reading.value

    def confirm(self, name: str, question: YesNo, **details: Any) -> bool:
        """Asks, and records a yes as a pass."""
        answer = self.answer(question)
        return self.verify(name, answer.value, **{"source": answer.source, **details})

    def check(self, name: str, value: float, limit: Limit | Setting[Limit], **details: Any) -> bool:
        """Records a number against its limit. math.inf is an open circuit."""
        limit = limit if isinstance(limit, Limit) else self.settings[limit]
        number = value if math.isfinite(value) else None
        return self._judge(name, limit.holds(value), kind="number", value=number, **vars(limit), **details)

    def verify(self, name: str, good: bool, **details: Any) -> bool:
        """Records a yes or no. Word the name so that yes is good."""
        return self._judge(name, good, kind="yes_no", value=float(good), **details)

    def keep(self, name: str, value: float, unit: str = "", **details: Any) -> None:
        """Records a number that has no limit."""
        self.check(name, value, Limit(None, None, unit), **details)

    def record(self, name: str, result: Result, **fields: Any) -> None:
        """Records any Measurement, for a verdict that the step reaches by its own rule."""
        step = self.task.step.name
        self.asker.record(
            Measurement(board=self.subject, step=step, name=name, result=result, attempt=self.attempt, **fields)
        )

    def not_tested(self, reason: str) -> None:
        self.record(self.task.step.title, "untested", remark=reason)

    def earlier(self, step: str, name: str) -> float | None:
        """A value that stands from another step, even one of an earlier sitting."""
        return next((m.value for m in reversed(self.ledger.results(step, self.subject)) if m.name == name), None)

    def result_of(self, step: str) -> Result | None:
        """None if that step is not part of this run, or has not been reached."""
        return self.ledger.result(step, self.subject)

    def set_boards(self, ids: Iterable[int]) -> None:
        """Says which boards the run has. A tray may add one at a time."""
        ids = list(ids)
        for source in self.asker.sources:
            source.check_boards(ids)
        self.ledger.set_boards(ids)
        for source in self.asker.sources:
            for board in ids:
                if not self.ledger.boards[board].label and (label := source.label(board)):
                    self.ledger.change_board(board, label=label)

    def set_setting(self, setting: Setting[Any], value: object) -> None:
        """For a setting that the operator settles at a step. Later sittings keep it."""
        self.settings.changes[setting.key] = value
        self.ledger.settings_changed()

    def add_caveat(self, text: str) -> None:
        """Says what a pass of this board does not show."""
        before = self.ledger.boards[self.board].caveat or ""
        if text not in before:
            self.ledger.change_board(self.board, caveat=f"{before} {text}".strip())

    def _judge(self, name: str, good: bool, if_failed: str = "", **fields: Any) -> bool:
        defaults = {"source": "wire", "remark": "" if good else if_failed}
        self.record(name, "pass" if good else "fail", **{**defaults, **fields})
        return good
