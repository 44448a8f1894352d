"""What goes round every step: the run may have ended, and the boards need their power and configuration."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, Literal

from cmutool.boards.ltc6811.fixture import At, Carried, Ltc6811Fixture
from cmutool.boards.ltc6811.hookup import DISCHARGE_OFF, SUPPLY_HOLDS, power_down, power_up
from cmutool.boards.ltc6811.lineup import check_length
from cmutool.boards.ltc6811.link import Muted
from cmutool.boards.ltc6811.reading import devices_of, in_play, send_run
from cmutool.procedure import NotTested, Step

# Nothing after these sections means anything if they fail.
_ESSENTIAL = ("P", "C")


@dataclass(frozen=True, eq=False)
class ChainStep(Step[Ltc6811Fixture]):
    # The state in which its code finds the boards. "running" is with the reference on and discharge off.
    boards: Literal["unpowered", "powered", "running"] = "running"
    needs_cells: ClassVar[bool] = False

    def perform(self, at: At) -> None:
        fixture = at.fixture
        fixture.attend(at)
        if reason := why_run_ended(at, at.step):
            raise NotTested(reason)
        if at.again:
            _reopen_untested(at)
        with suppress(Muted):
            if self._prepare(at):
                self.action(at)
        if fixture.chain.unconfirmed:
            power_down(at)
            _cut_short(at, "The step was cut short, since discharge did not go off.")

    def _prepare(self, at: At) -> bool:
        fixture, letter = at.fixture, at.step[0]
        if self.boards == "unpowered":
            power_down(at)
        elif not power_up(at, self.needs_cells):
            _cut_short(at, "The supply was in current limit.")
            return False
        else:
            check_length(at)
        if self.boards == "running" and not (
            fixture.section == letter and fixture.chain.is_running(devices_of(at, at.boards))
        ):
            send_run(at)
        if fixture.section != letter:
            fixture.carried = Carried()
        fixture.section = letter if self.boards != "unpowered" else ""
        return bool(in_play(at))


class StepOnCells(ChainStep):
    """A step for which a bench supply will not do."""

    needs_cells = True


def why_run_ended(at: At, now: str) -> str | None:
    """The boards share their power and their cable, so one board's failure ends the run for all."""
    for step in at.steps[: at.steps.index(now)]:
        # The rest of the section still helps to find the fault, but a board with a short must get no power.
        ends = step == "P1" or (step[0] in _ESSENTIAL and step[0] != now[0])
        for board in at.present:
            failures = [m.name for m in at.about(board).results(step) if m.result == "fail"]
            # Skipping P1 in a retest does not mend a short.
            still_shorted = step == "P1" == at.roster[board].sticker
            if still_shorted or (failures and (ends or DISCHARGE_OFF in failures or SUPPLY_HOLDS in failures)):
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
