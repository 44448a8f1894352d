"""What the engine needs of those who answer its questions.

A question goes first to each `Source`, such as a readings file or an instrument, and then to the `Operator`.

An operator is a front end and holds no rules. It is given plain values: a `Progress`, measurements, text and questions.
It shows them, and passes what was typed or clicked to `procedure.commands.parse_reply`. The engine does the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic

from cmutool.common.limits import Limit
from cmutool.common.reference_meter import ReferenceMeter
from cmutool.procedure.commands import OperatorCommand
from cmutool.procedure.questions import Answer, Decision, Do, Number, Question, Recheck, T
from cmutool.procedure.settings import ChangedLimit
from cmutool.records.model import Measurement, Part, RecordedBoard


class Capture(ABC, Generic[T]):
    """A reading that an instrument takes once the probes have landed. The operator can type a reply meanwhile."""

    # The meter's live value with its unit, or "" while there is none.
    reading = ""
    # What the operator should do, such as "Hold still ...".
    advice = ""
    # True while the probes must come off before a reading can count.
    wants_lift = False
    # A steady reading that is not taken automatically. Enter accepts it.
    offer: Answer[T] | None = None

    @property
    def status(self) -> str:
        """Return the live value and the advice on one line."""
        if not self.reading:
            return f"Meter: {self.advice}"
        return f"Meter: {self.reading:<13} {self.advice}"

    @abstractmethod
    def poll(self) -> Answer[T] | None:
        """Read the instrument once, and return the reading if it has settled."""


class Source:
    """Answers questions without the operator. By default each method declines, and the next source is asked."""

    def describe(self) -> str:
        """Return how the source was understood, such as the columns of a file. This is shown and recorded."""
        return ""

    def start(self, warn: Callable[[str], None]) -> None:
        """Get ready, before the first step. `warn` shows and records a warning."""

    def meters(self) -> list[ReferenceMeter]:
        """Return the instruments that it reads, for the certificate. Called after `start`."""
        return []

    def check_boards(self, boards: list[int]) -> None:
        """Raise InputError if the source does not fit these boards. Called once the boards are known."""

    def label(self, board: int) -> str | None:
        """Return a board's label, or None."""
        return None

    def row(self, board: int, source: str | None) -> Mapping[str, float | None]:
        """Return a board's readings by quantity, if this is a file, and `source` is None or marks its answers."""
        return {}

    def read(self, question: Number) -> Answer[float] | None:
        """Return a reading that needs no help from the operator, in the question's unit, or None."""
        return None

    def capture(self, question: Number) -> Capture[float] | None:
        """Start a reading for which the operator holds the probes, or return None."""
        return None

    def perform(self, request: Do) -> bool:
        """Carry out a request, as a programmable supply does a `Power`. Return False to decline."""
        return False


@dataclass(frozen=True, kw_only=True)
class Progress:
    """A snapshot of where the run stands, for an operator to show."""

    run: int
    procedure_title: str
    # What one board is called, such as "CMU".
    noun: str
    firmware: str | None
    simulated: bool
    # The names of all the run's steps, in order.
    steps: tuple[str, ...]
    # The present step.
    step: str
    step_title: str
    step_is_per_board: bool
    # The board that the step is about, or None for all of them.
    board: int | None
    # Every board of the run, with its present verdict, sticker, label and suspects.
    boards: tuple[RecordedBoard, ...]
    # False for a tray, whose boards are not counted beforehand.
    board_count_is_known: bool
    # From 0 to 1.
    fraction_done: float
    # The components of these boards, for a drawing. Empty if their places are not known.
    parts: tuple[Part, ...] = ()
    # The limits of the present step that are not the defaults.
    changed_limits: tuple[ChangedLimit, ...] = ()

    def board_name(self, board: int | None) -> str:
        """Return a board's name, such as "CMU 3", or "Bench" for None."""
        if board is None:
            return "Bench"
        return f"{self.noun} {board}"

    def board_asked_about(self, question: Question[Any]) -> int | None:
        """Return the board that a question is for. A reading of the whole bench may be taken for one board's step."""
        if question.on_bench:
            return self.board
        return question.board

    def limit_notes(self, measurement: Measurement) -> list[str]:
        """Return a sentence for each changed limit that may have judged this measurement."""
        if not measurement.shown_limit:
            return []
        notes = []
        for changed in self.changed_limits:
            is_another_range = isinstance(changed.value, Limit) and str(changed.value) != measurement.shown_limit
            if not is_another_range:
                notes.append(f"Limit changed by {changed.origin}: {changed.key} is {changed.value}.")
        return notes


class Operator:
    """The base class of all operators. By itself it stands for nobody: it shows nothing, and gives safe defaults."""

    def enter(self, progress: Progress) -> None:
        """Show that a step begins."""

    def update(self, progress: Progress) -> None:
        """Take a newer snapshot of the same step. Called before each question, since a step can change the boards."""

    def say(self, text: str) -> None:
        """Show a remark to whoever answers the questions."""

    def inform(self, text: str) -> None:
        """Show a remark that matters even when nobody answers."""
        self.say(text)

    def warn(self, text: str) -> None:
        """Show a warning."""

    def show(self, measurement: Measurement) -> None:
        """Show a measurement that has just been recorded."""

    def ask(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        """Return the answer to a question, or the command that was given instead.

        While waiting, poll `capture` if there is one, and call `idle` about twenty times a second. Let any exception
        from either pass: that is how a time limit ends a question.
        """
        if isinstance(question, Decision):
            return OperatorCommand(question.otherwise)
        if isinstance(question, Recheck):
            return OperatorCommand("skip", f"{question.how} Nobody measured it again.")
        if question.unattended is not None:
            return Answer(question.unattended, "tool")
        if question.quantity:
            return OperatorCommand("skip", f"No reading of the {question.quantity}.")
        return OperatorCommand("skip", "Nobody to ask.")

    def leave(self) -> None:
        """Tidy the screen at the end of the sitting."""
