"""Does on the simulated bench what an operator does on a real one: the handwork, holding the probes, and looking."""

from collections.abc import Callable
from typing import Any

from cmutool.common.text import format_ids
from cmutool.engine.interfaces import Capture
from cmutool.port import Ports
from cmutool.port.simulated import missing_emulation_error
from cmutool.procedure.questions import SAME_BOARDS, Answer, Number, Question, Recheck, T
from firmware_stub.rig import NotEmulated

# The shortest time in which a person looks at anything. A board needs it to act on a command after its echo.
_GLANCE_S = 0.05
_CAPTURE_TIMEOUT_S = 30


class SimulatedBench:
    """Operates and reads the emulator's rig, as questions ask. `first` is the ID of the board in position 1."""

    def __init__(self, ports: Ports, first: int) -> None:
        assert ports.rig, "only sim:// has a rig in this process"
        self.clock = ports.clock
        self._rig = ports.rig
        self._first = first

    def act(self, question: Question[Any], idle: Callable[[], None]) -> None:
        """Do a question's action, if it has one, and let a moment pass."""
        if question.action:
            try:
                self._rig.act(question.action, self._position(question.board))
            except NotEmulated as error:
                raise missing_emulation_error(error) from error
        idle()
        self.clock.sleep(_GLANCE_S)

    def hold_probes(self, question: Question[T], capture: Capture[T], idle: Callable[[], None]) -> Answer[T] | None:
        """Hold the probes on the board, and return the instrument's reading.

        Return None if the instrument only offers one, or if time runs out.
        """
        deadline = self.clock.now() + _CAPTURE_TIMEOUT_S
        while self.clock.now() < deadline:
            if capture.wants_lift:
                self._rig.probes = None
            else:
                self._rig.probes = (question.quantity, self._position(question.board))
            idle()
            reading = capture.poll()
            if reading or capture.offer:
                return reading
            self.clock.sleep(_GLANCE_S)
        return None

    def observe(self, question: Question[T]) -> T:
        """Return the true answer to a question."""
        return question.true_answer(self._look)

    def describe(self, question: Question[Any]) -> list[str]:
        """Return a line for each quantity that a trainee would look at to find the answer."""
        if isinstance(question, Recheck):
            question = question.number
        if isinstance(question, Number):
            return [f"{question.quantity}: {question.shown(self.observe(question))}"]
        if not question.look and not question.quantity:
            return []

        # For each quantity, each value in words, with the boards that show it.
        observations: dict[str, dict[str, list[int | None]]] = {}

        def look_and_note(quantity: str, board: int | None) -> float | bool | str:
            value = self._look(quantity, board)
            boards_by_value = observations.setdefault(quantity, {})
            boards_by_value.setdefault(_in_words(quantity, value), []).append(board)
            return value

        # The answer is not wanted here, only the list of what was looked at to find it.
        question.true_answer(look_and_note)
        lines = []
        for quantity, boards_by_value in observations.items():
            name = quantity.replace(" led", " LED")
            lines.append(f"{name}: {_format_values(boards_by_value)}")
        return lines

    def _look(self, quantity: str, board: int | None) -> float | bool | str:
        """Return a quantity's true value for a board, or with None for the bench."""
        if quantity == SAME_BOARDS:
            return self._rig.has_same_boards
        try:
            return self._rig.observe(quantity, self._position(board))
        except NotEmulated as error:
            raise missing_emulation_error(error) from error

    def _position(self, board: int | None) -> int | None:
        """Return a board's position on the rig, counted from 1."""
        if board is None:
            return None
        return board - self._first + 1


def begin_question(
    bench: SimulatedBench | None, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
) -> Answer[T] | None:
    """Do what comes before a question is put: the engine's idle work and, on a simulated bench, the handwork.

    Return the instrument's reading if the simulated bench gets one, which leaves nothing to ask.
    """
    if bench is None:
        idle()
        return None
    bench.act(question, idle)
    if not capture:
        return None
    return bench.hold_probes(question, capture, idle)


def _in_words(quantity: str, value: float | bool | str) -> str:
    """Return a value as a trainee would say it."""
    if isinstance(value, str):
        return value
    if not isinstance(value, bool):
        return f"{value:.5g}"
    if quantity.endswith("led"):
        return "lit" if value else "dark"
    return "yes" if value else "no"


def _format_values(boards_by_value: dict[str, list[int | None]]) -> str:
    """Return text such as `lit on 1-3; dark on 4`, or only the value if just one thing was looked at."""
    entries = []
    for value, boards in boards_by_value.items():
        if len(boards_by_value) == 1 and len(boards) == 1:
            return value
        ids = [board for board in boards if board]
        entries.append(f"{value} on {format_ids(ids)}")
    return "; ".join(entries)
