"""The operator who answers on a page in the browser. browser_view.py says what the page shows.

Each time that a question is put, it gets a new serial number, and a reply counts only if it names that number. So a
late or repeated reply, from any tab, answers nothing. A reading that an instrument offers is numbered in the same way.
`web/static/guided.js` has the other half of the guard: it drops a press that was made before the question was seen.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.console import Console

from cmutool.common import files
from cmutool.common.errors import InputError
from cmutool.common.text import printable
from cmutool.engine.interfaces import Capture, Progress
from cmutool.operators import browser_view
from cmutool.operators.browser_signal import PageSignal
from cmutool.operators.simulated import SimulatedBench, begin_question
from cmutool.operators.unattended import Unattended
from cmutool.procedure.commands import OperatorCommand, parse_reply
from cmutool.procedure.questions import Answer, Decision, Question, T
from cmutool.records.model import Measurement
from cmutool.web.server import PageServer, State

_POLL_S = 0.05
_PICTURE_TYPES = {
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".gif": "image/gif",
    ".webp": "image/webp",
    ".svg": "image/svg+xml",
}
_MAX_PICTURE_BYTES = 20_000_000


class _BadLine(Exception):
    """A line is neither an answer nor a command. Unlike an InputError from an instrument, it does not end the run."""


class BrowserOperator(Unattended):
    """Shows each question on the page, and takes the reply from it. The terminal gets the steps and the failures.

    With a simulated `bench` it is a training run: the bench does the handwork, and the page says what it shows.
    """

    def __init__(self, console: Console, server: PageServer) -> None:
        super().__init__(console)
        self._server = server
        self.bench: SimulatedBench | None = None
        self._signal = PageSignal()
        # Remarks and warnings, which stay until a question has been answered beside them.
        self._messages: list[State] = []
        self._question_serial = 0
        self._offer_serial = 0

    def enter(self, progress: Progress) -> None:
        super().enter(progress)
        self._signal.begin_step()
        self.update(progress)
        self._publish()

    def update(self, progress: Progress) -> None:
        self._progress = progress
        self._signal.update(progress)

    def say(self, text: str) -> None:
        self._messages.append({"kind": "remark", "text": printable(text, keep="\n")})
        self._publish()

    def inform(self, text: str) -> None:
        super().inform(text)
        self.say(text)

    def warn(self, text: str) -> None:
        super().warn(text)
        self._messages.append({"kind": "warning", "text": f"Warning: {printable(text)}"})
        self._publish()

    def show(self, measurement: Measurement) -> None:
        super().show(measurement)
        # It is published with the next step or question, so that a pass never flashes up before a step's failure.
        self._signal.add(measurement)

    def ask(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        reply: Answer[T] | OperatorCommand | None = begin_question(self.bench, question, capture, idle)
        try:
            if reply is None:
                reply = self._ask_until_valid(question, capture, idle)
                self._messages.clear()
            self._signal.note_answer(is_decision=isinstance(question, Decision))
            return reply
        finally:
            # Take the question off the page, also if a time limit has ended it.
            self._publish()

    def _ask_until_valid(
        self, question: Question[T], capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        """Ask until there is a reply for the engine. After a bad line, ask again with the reason."""
        view = browser_view.question_view(question, self._progress)
        if self.bench and not capture:
            view["simulated"] = self.bench.describe(question)
        if question.picture:
            self._add_picture(view, Path(question.picture))
        error = ""
        while True:
            self._question_serial += 1
            try:
                shown = {**view, "serial": self._question_serial, "error": error}
                return self._wait_for_reply(question, shown, capture, idle)
            except _BadLine as bad_line:
                error = printable(str(bad_line), keep="\n")

    def _wait_for_reply(
        self, question: Question[T], view: State, capture: Capture[T] | None, idle: Callable[[], None]
    ) -> Answer[T] | OperatorCommand:
        """Wait for a line from the page or an instrument's reading, whichever comes first."""
        meter = None
        if capture:
            meter = self._meter_view(capture)
        while True:
            self._publish(view, meter)
            message = self._server.next_message(_POLL_S)
            if message and message.get("question") == view["serial"]:
                return self._parse_message(message, question, capture)
            if self.bench:
                # Simulated time passes with the trainee's, so that watchdogs and time limits act as on a real bench.
                self.bench.clock.sleep(_POLL_S)
            idle()
            if capture:
                had_offer = capture.offer is not None
                reading = capture.poll()
                if reading:
                    return reading
                if capture.offer and not had_offer:
                    self._offer_serial += 1
                meter = self._meter_view(capture)

    def _parse_message(
        self, message: dict[str, Any], question: Question[T], capture: Capture[T] | None
    ) -> Answer[T] | OperatorCommand:
        """Return the reply that a page's message gives. Raise _BadLine if it is none."""
        # As on a terminal, a key that prints nothing is ignored.
        line = "".join(character for character in str(message.get("line")) if character.isprintable())
        offer = None
        if capture and message.get("offer") == self._offer_serial:
            offer = capture.offer
        try:
            return parse_reply(question, line, offer)
        except InputError as error:
            raise _BadLine(str(error)) from error

    def _meter_view(self, capture: Capture[Any]) -> State:
        """Return what the page shows of an instrument."""
        offer = None
        if capture.offer:
            offer = self._offer_serial
        return {"reading": capture.reading, "advice": printable(capture.advice), "offer": offer}

    def _add_picture(self, view: State, path: Path) -> None:
        """Serve a question's own picture, or warn that it cannot be shown."""
        media_type = _PICTURE_TYPES.get(path.suffix.lower())
        if media_type is None:
            self.warn(f"The picture {path} is not a PNG, JPEG, GIF, WebP or SVG file.")
            return
        try:
            content = files.read_bytes(path, _MAX_PICTURE_BYTES)
        except InputError as error:
            self.warn(f"The picture cannot be shown. {error.cause}")
            return
        self._server.documents["picture"] = lambda: (content, media_type)
        # The number makes the browser fetch it anew.
        view["picture"] = {"address": f"documents/picture?{self._question_serial}"}

    def _publish(self, question: State | None = None, meter: State | None = None) -> None:
        """Show the run as it stands on the page, with a question or without."""
        if self._progress:
            state = browser_view.progress_view(self._progress)
        elif question or self._server.has_begun:
            state = {}
        else:
            # Publishing would open the browser, though the run may yet be refused.
            return
        state.update(signal=self._signal.view(), messages=list(self._messages), question=question, meter=meter)
        self._server.publish(state)
