"""How a kind of board describes its test: steps on a sheet, and the fixture that they work with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from cmutool.port import Ports
from cmutool.procedure.questions import Number
from cmutool.procedure.settings import Setting, Settings
from cmutool.records.model import Run

if TYPE_CHECKING:
    from cmutool.engine.attempt import Context


class Fixture:
    """A procedure's drivers, and what the runner needs of them between steps."""

    def make_safe(self) -> None:
        """Switches every output off. Called on every way out; its error names what may still be on."""

    def idle(self) -> None:
        """Called about twenty times a second while the operator is waited for."""

    def recognise(self, at: "Context[Any]", earlier: Run) -> bool:
        """On a resume or retest: makes the outputs safe, and raises InputError if these are other boards.

        False means that it cannot tell yet. It is then called again before each step.
        """
        return True

    def excuse(self, at: "Context[Any]") -> str | None:
        """Called for a board that has just failed. Says what happened if that may be the bench's doing.

        The attempt then does not count, and the step is done once more.
        """
        return None

    def take_out(self, at: "Context[Any]") -> None:
        """Has the operator take off a board that failed a step with `removes`."""

    def put_back(self, at: "Context[Any]") -> None:
        """Has the operator put that board back for a retest."""


K = TypeVar("K", bound=Fixture)


class Scope(Enum):
    # Once, for all the boards together.
    ONCE = auto()
    # For each board, before the next step.
    EACH = auto()
    # With the neighbouring steps of this scope, one board after another.
    BLOCK = auto()


@dataclass(frozen=True, eq=False)
class Step(Generic[K]):
    name: str
    title: str
    scope: Scope
    action: "Callable[[Context[K]], object]"
    # A board that did not pass these steps is not tested here. Doing one of them again repeats this step.
    needs: Sequence[str] = ()
    # The step that saves what this one leaves in RAM. Until that has passed, a later sitting repeats this one.
    kept_by: str | None = None
    # False for setting up and clearing away: it gives no board a verdict, and runs in every sitting.
    judges: bool = True
    # A board that fails comes off the bench, and a step for all boards is repeated without it.
    removes: bool = False
    when: Callable[[Settings], bool] | None = None

    def applies(self, settings: Settings) -> bool:
        return self.when is None or self.when(settings)


class Sheet(Generic[K]):
    """Collects steps in the order of their definition, with the limits and settings that each one `uses`."""

    def __init__(self) -> None:
        self.steps: list[Step[K]] = []
        self.settings: list[Setting[Any]] = []

    def step(
        self, name: str, title: str, scope: Scope, uses: Sequence[Setting[Any]] = (), **details: Any
    ) -> "Callable[[Callable[[Context[K]], object]], Step[K]]":
        def add(action: "Callable[[Context[K]], object]") -> Step[K]:
            self.steps.append(Step(name, title, scope, action, **details))
            self.settings += [setting for setting in uses if setting not in self.settings]
            return self.steps[-1]

        return add


@dataclass(frozen=True)
class Setup:
    """What a procedure gets to open its fixture with."""

    ports: Ports
    settings: Settings
    bench_file: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Procedure(Generic[K]):
    name: str
    title: str
    # What one board is called on the screen.
    noun: str = "Board"
    # The folder of firmware_stub behind sim://.
    emulator: str
    settings: Sequence[Setting[Any]]
    # Called before anything is opened, so it may refuse settings that do not fit together.
    steps: Callable[[Settings], Sequence[Step[K]]]
    open: Callable[[Setup], K]
    # What its questions measure, by name, to the base unit or "diode". A bench file may name these.
    quantities: Mapping[str, str] = field(default_factory=dict)
    # Questions that a readings file is checked against before the run.
    plausible: Sequence[Number] = ()
    most_boards: int = 254
    needs_port: bool = True
    # The fixture opens the bench file's instruments itself, and they answer no questions.
    drives_bench: bool = False
    # All the boards are connected at once, so the operator may go step by step along them.
    all_connected: bool = True
