"""The acceptance test for a string of new CMUs. See docs/tasks/test-new-cmus.md."""

from dataclasses import replace

from cmutool.boards.cmu.parts import REV64_PARTS, suspects
from cmutool.boards.cmu.protocol import REV64

# Each of these writes its steps on the sheet.
from cmutool.boards.cmu.steps import bypass, calibration, chain, closing, final, per_board, service, setup  # noqa: F401
from cmutool.boards.cmu.steps.fixture import At, CmuFixture
from cmutool.boards.cmu.steps.questions import OTHER_NAMES, PAD_VOLTAGE, TEMPERATURE
from cmutool.boards.cmu.steps.sheet import CmuStep, steps_in_order
from cmutool.procedure import Procedure, Settings


def _only_when_numbered(step: CmuStep) -> CmuStep:
    def action(at: At) -> None:
        at.fixture.require_numbered(at)
        step.action(at)

    return replace(step, action=action) if step.needs_ids else step


STEPS = [_only_when_numbered(step) for step in steps_in_order()]


def _steps(settings: Settings) -> list[CmuStep]:
    # A bad file is better refused now than after the boards have been tested.
    service.service_image(settings)
    return STEPS


ACCEPTANCE_TEST = Procedure(
    name="cmu",
    title="CMU acceptance test",
    noun="CMU",
    emulator="cmu",
    settings=list(dict.fromkeys(setting for step in STEPS for setting in step.uses)),
    needs_port=True,
    quantities={
        **dict.fromkeys(["supply voltage", "jtag voltage", "pad voltage"], "V"),
        **dict.fromkeys(["supply current", "quiescent current"], "A"),
        **dict.fromkeys(["beeper frequency", "clock frequency"], "Hz"),
        "temperature": "°C",
    },
    other_names=OTHER_NAMES,
    suspects=suspects,
    parts={REV64.name: REV64_PARTS},
    plausible=[PAD_VOLTAGE, TEMPERATURE],
    steps=_steps,
    open=lambda given: CmuFixture(given.ports.open()),
)
PROCEDURES = [ACCEPTANCE_TEST]
