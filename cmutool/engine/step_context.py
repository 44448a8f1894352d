"""The engine's implementation of `procedure.Context`. The public methods are documented there."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Self

from cmutool.common.limits import Limit
from cmutool.common.reference_meter import ReferenceMeter
from cmutool.engine.instruments import Instruments
from cmutool.engine.job import Task
from cmutool.engine.prompter import Prompter
from cmutool.procedure.context import AnyLimit
from cmutool.procedure.questions import Answer, Number, Question, T, YesNo
from cmutool.procedure.settings import Setting
from cmutool.records.history import history_of
from cmutool.records.model import Measurement, RecordedBoard, Result
from cmutool.records.search import last_passed_value
from cmutool.records.standing import standing_after_pass
from cmutool.records.values import plain_limit, plain_number, text_reading
from cmutool.records.verdict import JUDGED_BY
from cmutool.records.write_ahead import written_ahead

# How often a wait stops for the fixture's background work.
_IDLE_INTERVAL_S = 0.05
_NO_LIMIT = "The procedure gives it no limit. Give its Number one, or measure it with records_only=True."


@dataclass
class StepContext:
    """The `at` that a step's function gets: one attempt at one task."""

    fixture: Any
    instruments: Instruments
    prompter: Prompter
    task: Task
    attempt: int
    boards: list[int]
    # The board that questions and measurements are about, or None for the bench.
    subject: int | None
    again: bool = False

    def __post_init__(self) -> None:
        self._ledger = self.prompter.ledger
        job = self._ledger.job
        self.settings = job.settings
        self.step = self.task.step.name
        self.first = job.first
        self.count = job.count

    @property
    def steps(self) -> list[str]:
        return [step.name for step in self._ledger.steps]

    @property
    def present(self) -> list[int]:
        return self._ledger.present

    @property
    def roster(self) -> dict[int, RecordedBoard]:
        return self._ledger.boards

    @property
    def meters(self) -> list[ReferenceMeter]:
        return self.prompter.meters

    @property
    def board(self) -> int:
        if self.subject is None:
            raise ValueError("this step is for all the boards, so name one with about(board)")
        return self.subject

    def about(self, board: int | None) -> Self:
        return replace(self, subject=board)

    def among(self, boards: Iterable[int], again: bool | None = None) -> Self:
        if again is None:
            again = self.again
        return replace(self, boards=list(boards), again=again)

    # The instruments

    def instrument(self, name: str) -> Any:
        return self.instruments.get(name)

    def wait(self, seconds: float) -> None:
        clock = self.instruments.clock
        deadline = clock.now() + plain_number(seconds, "the time to wait")
        while clock.now() + _IDLE_INTERVAL_S < deadline:
            clock.sleep(_IDLE_INTERVAL_S)
            self.fixture.idle()
        clock.sleep(max(0.0, deadline - clock.now()))

    # Asking

    def say(self, text: str) -> None:
        self.prompter.operator.say(text)

    def warn(self, text: str) -> None:
        self.prompter.warn(text, self.step, self.subject)

    def ask(self, question: Question[T]) -> T:
        return self.answer(question).value

    def answer(self, question: Question[T]) -> Answer[T]:
        if not isinstance(question, Question):
            raise TypeError(f"{question!r} is not a question. Put it in Do(...), YesNo(...) or Number(...)")
        board = self.subject
        if question.on_bench:
            board = None
        question = replace(question, board=board, again=self.again)
        return self.prompter.ask(question, self.task, self.attempt)

    # Recording

    def measure(self, question: Number, name: str = "", *, records_only: bool = False, **details: Any) -> float:
        if not isinstance(question, Number):
            raise TypeError("measure takes a Number. For a YesNo use at.confirm, and for Words at.check or at.keep")
        reading = self.answer(question)
        name = name or question.quantity or question.prompt
        details.setdefault("source", reading.source)
        if reading.confirmed:
            detail = details.get("detail") or {}
            details["detail"] = {**detail, "confirmed": True}
        step = self.task.step
        if question.limit:
            self.check(name, reading.value, question.limit, **details)
        elif records_only or step.records_only or not step.judges:
            self.keep(name, reading.value, question.unit, **details)
        else:
            fields = {"value": reading.value, "unit": question.unit, "source": reading.source}
            self.record(name, "untested", kind="number", remark=_NO_LIMIT, **fields)
        return reading.value

    def confirm(self, name: str, question: YesNo, **details: Any) -> bool:
        answer = self.answer(question)
        details.setdefault("source", answer.source)
        return self.verify(name, answer.value, **details)

    def check(self, name: str, value: float | str, limit: AnyLimit, **details: Any) -> bool:
        if isinstance(limit, Setting):
            limit = self.settings[limit]
        if isinstance(limit, Limit):
            return self._check_number(name, value, limit, details)
        if not isinstance(limit, str | re.Pattern):
            raise TypeError(f"check takes a Limit or a setting, or for text a pattern, not {limit!r:.40}")
        pattern = re.compile(limit)
        text = text_reading(value, f"the {name}")
        good = pattern.fullmatch(text) is not None
        self._record_text(name, good, {"text": text, "pattern": pattern.pattern}, details)
        return good

    def _record_text(self, name: str, good: bool, reading: dict[str, str], details: dict[str, Any]) -> None:
        """Record a pass or a failure of a text. `reading` goes into the measurement's detail."""
        detail = details.pop("detail", None) or {}
        self._record_verdict(name, good, kind="text", detail={**detail, **reading}, **details)

    def _check_number(self, name: str, value: object, limit: Limit, details: dict[str, Any]) -> bool:
        """Record a number against a limit, and return whether it passed."""
        value = plain_number(value, f"the {name}")
        limit = plain_limit(limit)
        if math.isnan(value):
            self.record(name, "untested", remark=f"The {name} is not a number.")
            return False
        value = limit.snap_to_end(value)
        good = limit.holds(value)
        self._record_verdict(
            name, good, kind="number", value=value, low=limit.low, high=limit.high, unit=limit.unit, **details
        )
        return good

    def verify(self, name: str, good: bool, **details: Any) -> bool:
        if good not in (True, False):
            raise TypeError(f"verify takes True or False, not {good!r}")
        self._record_verdict(name, good, kind="yes_no", value=float(good), **details)
        return good

    def _record_verdict(self, name: str, good: bool, if_failed: str = "", **fields: Any) -> None:
        """Record a pass or a failure. Unless `fields` say otherwise, the value was read from the board."""
        fields.setdefault("source", "wire")
        if good:
            self.record(name, "pass", **fields)
        else:
            fields.setdefault("remark", if_failed)
            self.record(name, "fail", **fields)

    def keep(self, name: str, value: float | str, unit: str = "", **details: Any) -> None:
        if isinstance(value, str):
            self._record_text(name, True, {"text": text_reading(value, f"the {name}")}, details)
        else:
            self.check(name, value, Limit(None, None, unit), **details)

    def record(self, name: str, result: Result, **fields: Any) -> None:
        measurement = Measurement(
            board=self.subject, step=self.step, name=name, result=result, attempt=self.attempt, **fields
        )
        self.prompter.record(measurement)

    def not_tested(self, reason: str) -> None:
        self.record(self.task.step.title, "untested", remark=reason)

    def not_applicable(self, reason: str, *, judged_by: str = "") -> None:
        if not isinstance(reason, str) or not reason.strip():
            raise ValueError("not_applicable takes a reason, which the certificate shows")
        detail = {}
        if judged_by:
            detail[JUDGED_BY] = judged_by
        boards = self.boards
        if self.subject is not None:
            boards = [self.subject]
        for board in boards:
            self.about(board).record(self.task.step.title, "not_applicable", remark=reason, detail=detail)

    def together(self) -> AbstractContextManager[object]:
        return self._ledger.recorder.together()

    def changing(self, name: str, **fields: Any) -> AbstractContextManager[None]:
        measurement = Measurement(
            board=self.subject, step=self.step, name=name, result="untested", attempt=self.attempt, **fields
        )
        return written_ahead(self._ledger.recorder, measurement)

    # Looking back

    def results(self, step: str) -> Sequence[Measurement]:
        return self._ledger.results(step, self.subject)

    def fresh_results(self, step: str) -> Sequence[Measurement]:
        results = self.results(step)
        return [measurement for measurement in results if not self._ledger.earlier.includes(measurement)]

    def earlier(self, step: str, name: str) -> float | None:
        for measurement in reversed(self.results(step)):
            if measurement.name == name:
                return measurement.value
        return None

    def last_passed(self, name: str, fingerprint: str) -> float | None:
        return last_passed_value(self._ledger.recorder.database, name, fingerprint)

    def why_unfit(self) -> str | None:
        recorder = self._ledger.recorder
        history = history_of(recorder.database, recorder.run).board_history(recorder.run, self.board)
        standing = standing_after_pass(history, recorder.run)
        if standing.may_go_into_service:
            return None
        return standing.summary

    def result_of(self, step: str) -> Result | None:
        return self._ledger.result(step, self.subject)

    def is_due(self, step: str) -> bool:
        found = self._ledger.find_step(step)
        if found is None or not found.judges:
            return False
        return self._ledger.is_pending(Task.of(found, self.subject))

    # Changing the run

    def redo(self, step: str | None = None, corrected: bool = False) -> None:
        if step is None:
            self._ledger.start_over(self.board)
            return
        found = self._ledger.find_step(step)
        if found:
            self._ledger.reopen(found, self.subject, corrected=corrected)

    def set_boards(self, ids: Iterable[int]) -> None:
        ids = [operator.index(board) for board in ids]
        for source in self.prompter.sources:
            source.check_boards(ids)
        self._ledger.set_boards(ids)
        if self.task.board is None:
            # In place, because the runner and the contexts made by `about` share this list.
            self.boards[:] = self.present
        self.prompter.identity.labels.take_from_file(ids)

    def leave_out(self, ids: Iterable[int]) -> None:
        self._ledger.leave_out(ids)

    def set_label(self, label: str | None) -> bool:
        return self.prompter.identity.labels.give(self.board, label)

    def set_fingerprint(self, text: str | None) -> None:
        self.set_fingerprints({self.board: text})

    def set_fingerprints(self, fingerprints: Mapping[int, str | None]) -> None:
        self.prompter.identity.chips.see(fingerprints)

    def set_variant(self, name: str) -> None:
        self._ledger.set_variant(name)

    def set_setting(self, setting: Setting[Any], value: object) -> None:
        self._ledger.set_setting(setting.key, value)

    def add_caveat(self, text: str) -> None:
        self._ledger.add_caveat(self.board, text)

    def drop_caveat(self, text: str) -> None:
        self._ledger.drop_caveat(self.board, text)
