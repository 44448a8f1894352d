"""Steps 10 and 11: the current at rest, and clearing the jig."""

import math

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.steps import drawings
from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.step import cmu_step
from cmutool.common.text import format_ids
from cmutool.procedure import Do, NotTested, Number, Power, Scope, StepInterrupt, limit

QUIESCENT = limit(
    "quiescent_ma", 1.7, 2.1, "mA", "10: one board's current at rest", early=(-math.inf, 1.0), rev64=(1.4, 2.1)
)


@cmu_step(step_names.QUIESCENT_CURRENT, "Quiescent current", Scope.EACH, uses=[QUIESCENT])
def quiescent_current(at: At) -> None:
    """Check the current that one board draws at rest, with the comms unplugged."""
    if not at.fixture.comms_unplugged:
        at.fixture.try_all_off(at)
        _require_known_limit(at)
        how = "All LEDs should be off. The adapter can pump up the last board's supply, so it must come off."
        at.ask(Do("Unplug the comms from the last CMU.", how=how, action="unplug comms", on_bench=True))
        at.fixture.comms_unplugged = True
    question = Number(
        "Quiescent current",
        how=f"Put a meter on its 300 mA range in place of one clip of CMU {at.board}. "
        "Wait for the supercapacitor to charge.",
        drawing=drawings.IN_SERIES,
        quantity="quiescent current",
        unit="mA",
        plausible=(0.01, 300),
        resolution=0.01,
        limit=at.settings[QUIESCENT],
    )
    at.measure(question)


def _require_known_limit(at: At) -> None:
    """Raise NotTested if the limit depends on the boards' firmware, and the string has never said which that is."""
    if at.settings.firmware is None and QUIESCENT.key not in at.settings.changes:
        raise NotTested(
            "The limit depends on the firmware, and the string does not answer. "
            f"Plug the comms in and bridge out any dead board, or give the limit {QUIESCENT.key}."
        )


@cmu_step(step_names.CLEAR_JIG, "Clear the jig", Scope.ONCE, judges=False, resets=True)
def clear_jig(at: At) -> None:
    """List the stickers, and have the boards taken off before the supply is switched off."""
    at.fixture.make_safe()
    lines = _sticker_instructions(at)
    lines.append("Leave the supply on until the boards are off.")
    try:
        at.ask(Do("Take the boards off the jig.", how="\n".join(lines), action="boards off"))
        at.fixture.forget_string()
        at.ask(Power("Now switch the supply off.", volts=0, action="supply off"))
    except StepInterrupt as interrupt:
        if interrupt.verb == "back":
            # Or a good board would be measured with no power.
            at.ask(Do("Have the supply on.", action="supply on"))
            at.ask(Do("Have the boards on the jig, in their places.", action="boards on"))
        raise


def _sticker_instructions(at: At) -> list[str]:
    """Return a line for each sticker that is to be put on, and one for the boards that were not tested."""
    boards_by_sticker: dict[str, list[int]] = {}
    untested = []
    for board in at.roster.values():
        if board.sticker:
            boards_by_sticker.setdefault(board.sticker, []).append(board.id)
        if board.result == "untested":
            untested.append(board.id)

    lines = []
    for sticker, boards in boards_by_sticker.items():
        lines.append(f"Sticker {sticker} goes on CMU {format_ids(boards)}.")
    if untested:
        lines.append(f"CMU {format_ids(untested)}: not tested, so NOT passed. Keep apart from the good boards.")
    if not lines:
        lines.append("No board needs a sticker.")
    return lines
