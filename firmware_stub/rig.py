"""The base of every emulated bench, and the description of a kind of board."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from firmware_stub.clock import BenchClock
from firmware_stub.device import Device
from firmware_stub.settings import EmulatorSettings

# Numbers are in V, A, Ω, Hz, s or °C. An open circuit is math.inf.
Observation = float | bool | str


class NotEmulated(LookupError):
    """A rig was asked for a quantity, an action or a board that it lacks. The hint says how to add it."""

    def __init__(self, cause: str, hint: str) -> None:
        super().__init__(cause, hint)
        self.cause = cause
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.cause} {self.hint}"


class Rig(ABC):
    """A bench with boards on it: what an operator can see and measure there, and do by hand.

    Positions count from 1. A position of None means the bench as a whole.
    """

    # What `act` takes, for the live view and for error messages. A trailing " N" is the position: "bridge N".
    actions: tuple[str, ...] = ()
    # What `observe` takes, written likewise: "pad voltage N".
    quantities: tuple[str, ...] = ()
    # Those of the quantities that a meter's probes can touch.
    probe_points: tuple[str, ...] = ()
    # For a rig that wires up its own instruments: the text of a bench file that names them as sim://NAME.
    bench_file: str = ""

    def __init__(self, clock: BenchClock) -> None:
        self.clock = clock
        # "" is what --port reaches. A bench file reaches the others as sim://NAME.
        self.devices: dict[str, Device] = {}
        # Buses that are not serial lines, such as SMBus, by name.
        self.buses: dict[str, Any] = {}
        # The quantity and position that the meter's probes touch, or None while they are lifted.
        self.probes: tuple[str, int | None] | None = None
        # For a run that goes on: whether these are the boards that its last sitting had.
        self.has_same_boards = False

    @abstractmethod
    def observe(self, quantity: str, position: int | None) -> Observation:
        """Return a quantity's true value, or raise `unknown_quantity`.

        The value follows from the boards' state, never from a limit or a fault's name.
        """

    @abstractmethod
    def act(self, action: str, position: int | None) -> None:
        """Do something that the operator does by hand, such as bridging out a board, or raise `unknown_action`."""

    @abstractmethod
    def show(self) -> list[str]:
        """Return the boards with their LEDs and true readings, as lines of at most 78 characters."""

    def memory(self) -> dict[str, Any]:
        """Return what outlasts a power cut, as JSON values, so that a simulated run can be resumed."""
        return {}

    def recall(self, memory: Mapping[str, Any]) -> None:  # noqa: B027
        """Put back what `memory` returned."""

    def unknown_quantity(self, quantity: str, position: int | None, add_to: str = "") -> NotEmulated:
        """Return the error for a quantity that this rig lacks. `add_to` is where it goes, if not into `observe`."""
        add_to = add_to or self._location_of("`observe` and `quantities`")
        return _not_emulated("quantity", quantity, position, self.quantities, add_to)

    def unknown_action(self, action: str, position: int | None) -> NotEmulated:
        """Return the error for an action that this rig lacks."""
        return _not_emulated("action", action, position, self.actions, self._location_of("`act` and `actions`"))

    def _location_of(self, members: str) -> str:
        """Return words that place these members in this rig's class and file."""
        path = type(self).__module__.replace(".", "/")
        return f"{members} of {type(self).__name__}, in {path}.py"


def _not_emulated(what: str, name: str, position: int | None, known: Sequence[str], add_to: str) -> NotEmulated:
    """Return the error for an unknown quantity or action. `what` says which of the two it is."""
    asked_of = "the bench as a whole" if position is None else "a board"
    return NotEmulated(
        f"The emulator has no {what} {name!r} for {asked_of}.",
        f"Add it to {add_to}. It has these, where N is a board: {', '.join(known)}.",
    )


@dataclass(frozen=True)
class Kind:
    """A kind of board. Each folder of firmware_stub that emulates one names it `KIND`."""

    summary: str
    build: Callable[[EmulatorSettings, BenchClock], Rig]
    # Descriptions by name. A fault that takes a number is listed as "open-wire:N".
    faults: Mapping[str, str] = field(default_factory=dict)
    # Descriptions by name of the settings that it takes besides `seed` and `fault`.
    options: Mapping[str, str] = field(default_factory=dict)
    # The option that says how many boards there are, if it has one.
    count_option: str = ""
