"""The operators that read no input: nobody, and those of --auto. They print progress and failures."""

from collections.abc import Callable

from rich.console import Console
from rich.text import Text

from cmutool.common.progress import is_showing_progress
from cmutool.common.text import printable
from cmutool.engine.interfaces import Capture, Operator, Progress
from cmutool.operators.screen import result_line
from cmutool.operators.simulated import SimulatedBench, begin_question
from cmutool.port.replay import Replay
from cmutool.procedure.commands import OperatorCommand, parse_logged_reply
from cmutool.procedure.questions import Answer, Question, T
from cmutool.records.model import Measurement

_PROGRESS_LINE_WIDTH = 40


class Unattended(Operator):
    """Prints each step once, and every warning and failure. Questions get their safe defaults.

    On a terminal, the last line also shows the progress, and is overwritten. Without `names_steps`, only the steps'
    titles are printed, for a command whose user never has to name one.
    """

    def __init__(self, console: Console, names_steps: bool = True) -> None:
        self._console = console
        self._names_steps = names_steps
        self._progress: Progress | None = None
        self._announced_steps: set[str] = set()

    def enter(self, progress: Progress) -> None:
        self._progress = progress
        if progress.step not in self._announced_steps:
            self._announced_steps.add(progress.step)
            heading = progress.step_title
            if self._names_steps:
                heading = f"Step {progress.step}: {heading}"
            if progress.step_is_per_board:
                heading += ", each board"
            self._erase_progress_line()
            self._console.print(heading)
        if self._console.is_terminal and progress.board is not None and not is_showing_progress():
            self._erase_progress_line()
            board = progress.board_name(progress.board)
            self._console.file.write(f"{progress.fraction_done:4.0%}  {board}, step {progress.step}")
            self._console.file.flush()

    def inform(self, text: str) -> None:
        self._console.print(printable(text))

    def warn(self, text: str) -> None:
        self._erase_progress_line()
        self._console.print(Text(f"Warning: {printable(text)}", "yellow"))

    def show(self, measurement: Measurement) -> None:
        if measurement.result == "fail" and self._progress:
            self._erase_progress_line()
            self._console.print(result_line(self._progress, measurement))

    def leave(self) -> None:
        self._erase_progress_line()

    def _erase_progress_line(self) -> None:
        if self._console.is_terminal and not is_showing_progress():
            self._console.file.write("\r" + " " * _PROGRESS_LINE_WIDTH + "\r")


class SimulatedOperator(Unattended):
    """Answers with the simulated bench's true values, and never looks at a limit."""

    def __init__(self, console: Console, bench: SimulatedBench) -> None:
        super().__init__(console)
        self._bench = bench

    def ask(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        reading = begin_question(self._bench, question, capture, idle)
        if reading:
            return reading
        if capture and capture.offer:
            return capture.offer
        if question.look or question.quantity:
            return Answer(self._bench.observe(question), "simulated operator")
        return super().ask(question, capture, idle)


class ReplayedOperator(Unattended):
    """Gives the replies that a wire log holds, and stops the run where they end."""

    def __init__(self, console: Console, replay: Replay) -> None:
        super().__init__(console)
        self._replay = replay

    def ask(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        line = self._replay.next_typed_line()
        if line is None:
            return OperatorCommand("stop")
        return parse_logged_reply(question, line)
