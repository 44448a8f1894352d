"""The operator who answers on standard input: a technician at the keyboard, or a script on a pipe."""

import re
from collections.abc import Callable
from contextlib import ExitStack

from rich.console import Console
from rich.text import Text

from cmutool.common.errors import CmutoolError, InputError
from cmutool.common.progress import progress_paused, showing_progress
from cmutool.common.text import printable
from cmutool.engine.interfaces import Capture, Operator, Progress
from cmutool.operators.keyboard import keyboard
from cmutool.operators.screen import BLANK_ROW, Block, Page, Priority
from cmutool.operators.simulated import SimulatedBench, begin_question
from cmutool.procedure.commands import HELP, REMINDER, OperatorCommand, parse_reply
from cmutool.procedure.questions import Answer, Choice, Decision, Number, Question, T
from cmutool.records.model import Measurement

_NOBODY_AT_THE_PROBES = (
    "The input has ended, so nobody is there to hold the probes. A step reads a meter that is wired in with"
    " at.instrument(NAME), and the bench file then needs no `measures`."
)
_POLL_S = 0.05
# The escape sequences that arrow and function keys leave in a line.
_KEY_CODES = re.compile(r"\x1b(\[[0-9;]*[A-Za-z~]|O[A-Z])?")


class TerminalOperator(Operator):
    """Shows each question on a console, and reads the reply from standard input.

    With a simulated `bench` it is a training run: the bench does the handwork, and the screen says what it shows.
    """

    def __init__(self, console: Console, bench: SimulatedBench | None = None, full_screen: bool = True) -> None:
        self._keyboard = keyboard()
        self._keyboard.note_enter()
        self._page = Page(console, redraws=full_screen and self._keyboard.is_terminal)
        self._bench = bench
        # Holds the line that shows long work between questions, from the first step until the end.
        self._work_display = ExitStack()

    def enter(self, progress: Progress) -> None:
        self._page.enter(progress)
        if self._page.redraws:
            self._work_display.enter_context(showing_progress("Still working", in_pipes=False))

    def leave(self) -> None:
        self._work_display.close()

    def update(self, progress: Progress) -> None:
        self._page.update(progress)

    def say(self, text: str) -> None:
        self._page.add_message(Text(printable(text, keep="\n")))

    def warn(self, text: str) -> None:
        self._page.add_message(Text(f"Warning: {printable(text)}", "yellow"))

    def show(self, measurement: Measurement) -> None:
        self._page.add_result(measurement)

    def ask(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        reading = begin_question(self._bench, question, capture, idle)
        if reading:
            return reading
        with progress_paused():
            reply = self._prompt_until_valid(question, capture, idle)
            self._page.answered()
        return reply

    def _prompt_until_valid(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        """Ask until there is a reply for the engine. After a bad line or `help`, ask again with a remark."""
        description = self._describe(question, capture)
        blocks = description
        while True:
            try:
                reply = self._prompt_once(question, blocks, capture, idle)
            except InputError as error:
                remark = Text(printable(str(error)), "yellow")
            else:
                if isinstance(reply, Answer) or reply.verb != "help":
                    return reply
                remark = Text(HELP)
            blocks = [Block(remark)]
            # In running text the description is still in sight, but a redrawn screen needs it again.
            if self._page.redraws:
                blocks = description + blocks

    def _prompt_once(
        self, question: Question[T], blocks: list[Block], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        """Show the blocks and the prompt, and return the reply. Raise InputError for a line that is not one."""
        prompt = f"{self._page.prompt_with_board(question)} "
        if question.hint:
            prompt += f"[{question.hint}] "
        # Enter accepts a reading that an instrument offers.
        enter_answers = capture is not None or question.enter_answers
        with self._keyboard.asking(enter_answers, lambda: self._pass_time(idle)):
            if question.is_unexpected:
                self._keyboard.drop_typed()
            status = ""
            if capture:
                status = capture.status
            self._page.ask(blocks, status, prompt)
            try:
                return self._wait_for_reply(question, capture, idle)
            except CmutoolError as error:
                if not isinstance(error, InputError):
                    # End the prompt's line, so that the error starts on its own.
                    self._page.console.print()
                raise

    def _describe(self, question: Question[T], capture: Capture[T] | None) -> list[Block]:
        """Return what is shown above a question's prompt."""
        blocks = []
        if question.how:
            blocks.append(Block(Text(question.how)))
        sketch = str(question.drawing)
        if sketch:
            blocks.append(Block(Text(sketch), Priority.DRAWING))
        if question.picture:
            blocks.append(Block(Text(f"Picture: {question.picture}"), Priority.DRAWING))
        if isinstance(question, Choice):
            for word, meaning in question.choices.items():
                if meaning:
                    blocks.append(Block(Text(f"  {word}: {meaning}")))
        if isinstance(question, Number) and question.limit:
            blocks.append(Block(Text(f"Limit: {question.limit}")))
        if self._bench and not capture:
            for observation in self._bench.describe(question):
                blocks.append(Block(Text(f"Simulated bench shows {observation}", "cyan")))
        if self._page.redraws:
            if blocks:
                blocks.append(BLANK_ROW)
            blocks.append(Block(Text(REMINDER, "dim"), Priority.REMINDER))
        return blocks

    def _wait_for_reply(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        """Wait for a typed line or an instrument's reading, whichever comes first."""
        while True:
            if capture:
                reading = self._poll_instrument(capture)
                if reading:
                    self._page.console.bell()
                    self._page.console.print()
                    return reading
            try:
                line = self._keyboard.read_line(_POLL_S)
            except EOFError:
                self._page.console.print()
                if capture and not self._keyboard.is_terminal:
                    self._page.console.print(_NOBODY_AT_THE_PROBES)
                return self._reply_at_end_of_input(question)
            if line is not None:
                return self._parse_line(line, question, capture)
            self._pass_time(idle)

    def _reply_at_end_of_input(self, question: Question[T]) -> OperatorCommand:
        """Return `stop`, unless a pipe has ended at a decision that needs nobody, such as a failed board's sticker."""
        if isinstance(question, Decision) and not self._keyboard.is_terminal:
            return OperatorCommand(question.otherwise)
        return OperatorCommand("stop")

    def _parse_line(self, line: str, question: Question[T], capture: Capture[T] | None) -> Answer[T] | OperatorCommand:
        """Return the reply that a line gives. A piped line is printed first, since no terminal has echoed it."""
        line = _KEY_CODES.sub("", line).strip()
        if not self._keyboard.is_terminal:
            self._page.console.print(printable(line))
        if capture:
            return parse_reply(question, line, capture.offer)
        return parse_reply(question, line)

    def _pass_time(self, idle: Callable[[], None]) -> None:
        """Do the engine's background work, once for each poll of the keyboard."""
        if self._bench:
            # Simulated time passes with the trainee's, so that watchdogs and time limits act as on a real bench.
            self._bench.clock.sleep(_POLL_S)
        idle()

    def _poll_instrument(self, capture: Capture[T]) -> Answer[T] | None:
        """Poll the instrument once, show its status, and return its reading if that has settled."""
        had_offer = capture.offer is not None
        reading = capture.poll()
        has_new_offer = capture.offer is not None and not had_offer
        if reading:
            self._keyboard.drop_typed()
            # An Enter that comes a moment too late must not answer the next question.
            self._keyboard.note_enter()
        elif has_new_offer:
            # An Enter from before the offer must not accept it.
            self._keyboard.drop_enters()
        if self._page.redraws:
            self._page.update_status(capture.status, self._keyboard.half_line)
        elif has_new_offer:
            self._page.console.print(f"\n{capture.status}")
        return reading
