"""What goes round every step: the run may have ended, and the boards need their power and configuration."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from cmutool.boards.ltc6811.fixture import At, Carried, Ltc6811Fixture
from cmutool.boards.ltc6811.hookup import DISCHARGE_OFF, SUPPLY_HOLDS, power_down, power_up
from cmutool.boards.ltc6811.link import Muted
from cmutool.boards.ltc6811.reading import devices_of, in_play, send_run
from cmutool.procedure import NotTested, Scope, Step

Action = Callable[[At], object]
# The state in which a step's code finds the boards. "running" is with the reference on and discharge off.
State = Literal["unpowered", "powered", "running"]
# Nothing after these sections means anything if they fail.
_ESSENTIAL = ("P", "C")


@dataclass
class Section:
    needs_cells: bool = False
    steps: list[Step[Ltc6811Fixture]] = field(default_factory=list)
    starts_unpowered: set[str] = field(default_factory=set)

    def step(
        self, name: str, title: str, scope: Scope = Scope.ONCE, boards: State = "running", **details: Any
    ) -> Callable[[Action], Action]:
        def add(action: Action) -> Action:
            self.steps.append(Step(name, title, scope, lambda at: self._perform(at, action, boards), **details))
            if boards == "unpowered":
                self.starts_unpowered.add(name)
            return action

        return add

    def _perform(self, at: At, action: Action, state: State) -> None:
        fixture = at.fixture
        fixture.attend(at)
        if reason := why_run_ended(at, at.step):
            raise NotTested(reason)
        if at.again:
            _reopen_untested(at)
        with suppress(Muted):
            if self._prepare(at, state):
                action(at)
        if fixture.chain.unconfirmed:
            power_down(at)
            _cut_short(at, "The step was cut short, since discharge did not go off.")

    def _prepare(self, at: At, state: State) -> bool:
        fixture, letter = at.fixture, at.step[0]
        if state == "unpowered":
            power_down(at)
        elif not power_up(at, self.needs_cells):
            _cut_short(at, "The supply was in current limit.")
            return False
        if state == "running" and not (
            fixture.section == letter and fixture.chain.is_running(devices_of(at, at.boards))
        ):
            send_run(at)
        if fixture.section != letter:
            fixture.carried = Carried()
        fixture.section = letter if state != "unpowered" else ""
        return bool(in_play(at))


def why_run_ended(at: At, now: str) -> str | None:
    """The boards share their power and their cable, so one board's failure ends the run for all."""
    for step in at.steps[: at.steps.index(now)]:
        # The rest of the section still helps to find the fault, but a board with a short must get no power.
        ends = step == "P1" or (step[0] in _ESSENTIAL and step[0] != now[0])
        for board in at.present:
            failures = [m.name for m in at.about(board).results(step) if m.result == "fail"]
            if failures and (ends or DISCHARGE_OFF in failures or SUPPLY_HOLDS in failures):
                return f"The run ended when board {board} failed step {step}."
    return None


def _cut_short(at: At, reason: str) -> None:
    for on in map(at.about, at.boards):
        if on.result_of(at.step) != "fail":
            on.not_tested(reason)


def _reopen_untested(at: At) -> None:
    """The operator has come back to this step, and may put right the failure that ended the run."""
    for step in at.steps[at.steps.index(at.step) + 1 :]:
        for board in at.present:
            if at.about(board).result_of(step) == "untested":
                at.about(board).redo(step)
