"""Whoever gives the commands."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from cmutool.boards.cmu.console.model.hazards import Hazard

SEND, LEAVE = "Send it anyway?", "Leave anyway?"


class Declined(Exception):
    """The user would rather not. Its text is a line that they typed in place of an answer, if any."""


class User:
    """A script, which cannot be asked."""

    is_person = False

    def overrule(self, hazards: Sequence[Hazard], question: str = SEND) -> None:
        """Returns only if there are no hazards, or the user goes on in spite of them."""
        if hazards:
            raise hazards[0]

    def lending_terminal(self) -> AbstractContextManager[None]:
        """While the engine asks its own questions."""
        return nullcontext()
