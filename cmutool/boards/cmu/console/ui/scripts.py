"""Scripts, from a file or a pipe. The first line that is refused or fails ends one."""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from cmutool.boards.cmu.console import interpreter
from cmutool.boards.cmu.console.model.native import OtherFirmware
from cmutool.boards.cmu.console.model.state import ANY, StringState, marked
from cmutool.boards.cmu.console.session.session import Session
from cmutool.boards.cmu.console.session.tracker import blank_state
from cmutool.boards.cmu.protocol import REV61, REV64
from cmutool.errors import CmutoolError, InputError
from cmutool.operators.keyboard import keyboard
from cmutool.procedure.settings import Settings

_POLL_S = 0.1


@dataclass(frozen=True)
class Statement:
    source: str
    number: int
    text: str

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except CmutoolError as error:
            error.cause = f"{self.source}, line {self.number} ({self.text[:60]}): {error.cause}"
            raise


def read_script(text: str, source: str) -> list[Statement]:
    lines = enumerate(text.split("\n"), 1)
    return [Statement(source, number, part) for number, line in lines for part in interpreter.statements(line)]


def check_alone(script: Sequence[Statement], settings: Settings) -> None:
    """Refuses, before any port is opened, a script that would be refused whatever the boards."""
    refusals = []
    for firmware in (REV61, REV64):
        try:
            rehearse(script, blank_state(firmware, settings), reached := list[Statement]())
        except InputError as error:
            refusals.append((not isinstance(error, OtherFirmware), len(reached), error))
        else:
            return
    # The family that the script suits best gets furthest.
    raise max(refusals, key=lambda refusal: (refusal[1], refusal[0]))[2]


def rehearse(script: Sequence[Statement], state: StringState, passed: list[Statement] | None = None) -> None:
    """Plans every line against the state that the lines before it would leave."""
    for statement in script:
        with statement.blamed():
            plan = interpreter.make_plan(statement.text, state)
            if plan.hazards:
                raise plan.hazards[0]
        state = plan.after or state
        if passed is not None:
            passed.append(statement)


def perform(session: Session, script: Iterable[Statement]) -> None:
    for statement in script:
        session.out.begin(statement.number, statement.text)
        with statement.blamed():
            interpreter.run(session, statement.text)
        if session.finished:
            break
    session.warn_of_unsaved()


def piped(session: Session) -> Iterator[Statement]:
    """Lines from standard input as they arrive. The engine's questions take their answers from the same pipe."""
    number = 0
    while True:
        started = time.monotonic()
        try:
            line = keyboard().read_line(_POLL_S)
        except EOFError:
            return
        if line is None:
            session.idle(time.monotonic() - started)
            continue
        for piece in re.split(r"\r+", line):
            number += 1
            yield from (Statement("Standard input", number, part) for part in interpreter.statements(piece))


def as_json(session: Session) -> dict[str, Any]:
    return {
        "firmware": session.state.firmware.name,
        "simulated": session.ports.simulated,
        "result": "fail" if session.out.failed else "pass",
        "unsaved": sorted(marked(session.state.unsaved) - {ANY}),
        "lines": session.out.lines,
    }
