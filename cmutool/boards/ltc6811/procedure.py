"""`cmutool test ltc6811`: the sections in their order, between setting up and clearing away."""

from dataclasses import replace

from cmutool.boards.ltc6811 import limits, lineup, resistors
from cmutool.boards.ltc6811.chain_step import ChainStep, why_run_ended
from cmutool.boards.ltc6811.fixture import At, Ltc6811Fixture, open_fixture
from cmutool.boards.ltc6811.hookup import power_down, power_up
from cmutool.boards.ltc6811.steps import balancing, cells, communication, power, self_tests, thermistors
from cmutool.procedure import Procedure, Scope, Settings, Step

_SHEETS = [
    power.sheet,
    communication.sheet,
    cells.sheet,
    balancing.sheet,
    self_tests.on_cells,
    self_tests.on_any_power,
    thermistors.sheet,
]
_TESTS = {step.name: step for sheet in _SHEETS for step in sheet.steps if isinstance(step, ChainStep)}


def set_up(at: At) -> None:
    boards = lineup.choose_boards(at, lineup.count_boards(at))
    if boards != at.present:
        # The count was wrong, so a silence is no board's fault.
        power_down(at.among([]))
    lineup.set_chain(at, boards)
    at.fixture.attend(at)
    at.set_setting(limits.DEVICES, len(at.roster))
    at.set_variant(at.fixture.link.bridge.name)
    lineup.lay_out(at)
    _power_for_first_step(at)
    lineup.check_length(at)


def clear_away(at: At) -> None:
    at.fixture.attend(at)
    # Only a board with power can show that its discharge is off after all.
    if at.again:
        power_up(at, needs_cells=False)
    power_down(at, record_pass=True)


def _power_for_first_step(at: At) -> None:
    due = [_TESTS[step] for step in at.steps if any(at.about(board).is_due(step) for board in at.boards)]
    if due and due[0].boards != "unpowered" and not why_run_ended(at, due[0].name):
        power_up(at, due[0].needs_cells)
    elif not due and any(at.about(board).result_of("S2") == "fail" for board in at.boards):
        # Only the switching off is left to be shown.
        power_up(at, needs_cells=False)


_STEPS: list[Step[Ltc6811Fixture]] = [
    Step(lineup.SET_UP, "Set up", Scope.ONCE, set_up, judges=False),
    *(replace(step, action=step.perform) for step in _TESTS.values()),
    Step("S2", "Switch off and disconnect", Scope.ONCE, clear_away, judges=False),
]


def _steps(settings: Settings) -> list[Step[Ltc6811Fixture]]:
    limits.check_together(settings)
    return _STEPS


PROCEDURES = [
    Procedure(
        name="ltc6811",
        title="LTC6811 board",
        emulator="ltc6811",
        needs_port=True,
        settings=limits.ALL,
        quantities={**power.QUANTITIES, **balancing.QUANTITIES, **resistors.QUANTITIES},
        steps=_steps,
        open=open_fixture,
        most_boards=limits.MOST_DEVICES,
    )
]
