"""The sheet that every step of the acceptance test is written on, and what a step declares about the string."""

import re
from dataclasses import dataclass
from typing import Any

from cmutool.procedure import Sheet, Step


@dataclass(frozen=True, eq=False)
class CmuStep(Step[Any]):
    # It addresses boards by ID. A board that is not numbered is not tested.
    needs_ids: bool = False
    # It cannot be done for only some of the boards on the jig.
    whole_string: bool = False
    # The field of Calibration that it sets in RAM, for a later step to save.
    leaves_in_ram: str | None = None
    # It saves RAM to flash.
    saves: bool = False
    # It restarts the boards, which lose what is not saved.
    resets: bool = False

    @property
    def needs_line(self) -> bool:
        """Whether it has nothing to do unless the string answers."""
        return self.needs_ids or self.saves

    @property
    def changes_boards(self) -> bool:
        """Whether it may change a value, or take a board out of the string."""
        return self.judges and bool(self.leaves_in_ram or self.saves or self.resets or self.removes or self.removable)


sheet = Sheet[Any](CmuStep)
CLOSING_CHECK = "9b"


def steps_in_order() -> list[CmuStep]:
    """7c comes after 7b, and 10 after 9."""
    steps = [step for step in sheet.steps if isinstance(step, CmuStep)]
    return sorted(steps, key=lambda step: (int(re.sub(r"\D", "", step.name)), step.name))


def needs_line(name: str) -> bool:
    return any(step.needs_line for step in steps_in_order() if step.name == name)
