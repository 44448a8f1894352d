"""The acceptance test for a string of new CMUs. See docs/tasks/test-new-cmus.md."""

import re

from cmutool.boards.cmu.steps import calibration, final, per_board, setup
from cmutool.boards.cmu.steps.fixture import CmuFixture
from cmutool.boards.cmu.steps.questions import PAD_VOLTAGE, TEMPERATURE
from cmutool.procedure import Procedure


def _place(step_name: str) -> tuple[int, str]:
    """Sorts 7c after 7b, and 10 after 9."""
    return int(re.sub(r"\D", "", step_name)), step_name


_SHEETS = [setup.sheet, calibration.sheet, per_board.sheet, final.sheet]
_STEPS = sorted((step for sheet in _SHEETS for step in sheet.steps), key=lambda step: _place(step.name))

ACCEPTANCE_TEST = Procedure(
    name="cmu",
    title="CMU acceptance test",
    noun="CMU",
    emulator="cmu",
    settings=[setting for sheet in _SHEETS for setting in sheet.settings],
    quantities={
        **dict.fromkeys(["supply voltage", "jtag voltage", "pad voltage"], "V"),
        **dict.fromkeys(["supply current", "quiescent current"], "A"),
        **dict.fromkeys(["beeper frequency", "clock frequency"], "Hz"),
        "temperature": "°C",
    },
    plausible=[PAD_VOLTAGE, TEMPERATURE],
    steps=lambda settings: _STEPS,
    open=lambda setup: CmuFixture(setup.ports.open()),
)
PROCEDURES = [ACCEPTANCE_TEST]
