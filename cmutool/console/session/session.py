"""The `Session` that every command's action works with, and the user who gives the commands."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from cmutool.boards.cmu.calibration.by_hand import SessionCheck
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.gate import Consent
from cmutool.boards.cmu.interface import AnyCmu
from cmutool.common.errors import LineError
from cmutool.common.interrupts import uninterrupted
from cmutool.common.progress import showing_progress
from cmutool.console.model import service_results
from cmutool.console.model.hazards import Hazard, consent_needed
from cmutool.console.model.marks import Boards, describe_unsaved, share_an_id
from cmutool.console.model.results import READING_OF_FIELD, LineResult, compared_with_meter
from cmutool.console.model.state import StringState
from cmutool.console.session.connection import Connection
from cmutool.console.session.line_watcher import LineWatcher
from cmutool.console.session.output_guard import OutputGuard
from cmutool.console.session.tracker import StringTracker
from cmutool.console.session.transcript import Transcript
from cmutool.port import Ports
from cmutool.procedure import Settings

# How often the console calls `Session.poll` while it waits.
POLL_S = 0.1
SEND_QUESTION = "Send it anyway?"
LEAVE_QUESTION = "Leave anyway?"


class Declined(Exception):
    """The user did not confirm a hazard."""

    def __init__(self, typed_instead: str = "") -> None:
        """`typed_instead` is a command that the user typed in place of an answer."""
        super().__init__(typed_instead)
        self.typed_instead = typed_instead


class ConsoleUser:
    """Whoever gives the commands. This base class is a script, which cannot be asked; `Repl` is a person."""

    is_person = False

    def confirm(self, hazards: Sequence[Hazard], question: str = SEND_QUESTION) -> None:
        """Return if there are no hazards, or the user accepts them. Otherwise raise the first one, or Declined."""
        if hazards:
            raise hazards[0]

    def lending_terminal(self) -> AbstractContextManager[None]:
        """Return a context in which the engine can ask its own questions on the terminal."""
        return nullcontext()

    def wait_for_key(self, seconds: float) -> bool:
        """Wait up to this long for any key, and return whether one was pressed. A script does not wait."""
        return False

    def watch_held_key(self, key: str) -> Callable[[], bool]:
        """Return a function that says whether this key, which was just pressed, is still held down."""
        return lambda: False


class Session:
    """The string, the user, the output and the settings. Leaving its `with` block switches every output off."""

    def __init__(
        self, ports: Ports, out: Transcript, settings: Settings, db: Path | None = None, operator: str | None = None
    ) -> None:
        self.ports = ports
        self.out = out
        self.settings = settings
        self.db = db
        self.operator = operator
        self.user = ConsoleUser()
        self.cross_check = SessionCheck(settings)
        # Set by `run --force`: calibrate to a reading even if the cross-check doubts it.
        self.force = False
        # Set by `quit`.
        self.finished = False
        # The results of the line before, for an `expect` that names nothing to read.
        self.previous_results: list[LineResult] = []
        self._line_results: list[LineResult] = []
        # The meter readings that boards were just calibrated to, by board and the name of the reading.
        self._meter_readings: dict[tuple[int | None, str], float] = {}

        ports.taps.append(out.trace.tap)
        # A log that --log opened is closed by the command line, which knows how the command ended.
        self._owns_log = ports.log is None
        if self._owns_log:
            ports.keep_log(out.log)
        self.connection = Connection(ports, out.warn)
        self.tracker = StringTracker(self.connection, settings)
        self.guard = OutputGuard(self.tracker, out)
        self.watcher = LineWatcher(self.tracker, self.guard, out)

    @property
    def state(self) -> StringState:
        """What the console knows of the string."""
        return self.tracker.state

    @state.setter
    def state(self, state: StringState) -> None:
        self.tracker.state = state

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with uninterrupted():
            try:
                self.guard.make_safe()
            finally:
                # The terminal may have gone.
                with suppress(OSError):
                    self.out.flush_trace()
                if self._owns_log:
                    self.out.log.close()

    @contextmanager
    def running(self, statement: str) -> Iterator[None]:
        """Poll the line before a statement runs. However it ends, update `previous_results`, timers and screen."""
        self.note_typed(statement)
        self.poll()
        try:
            with self.tracker.noting_line_loss():
                yield
        finally:
            # `expect` leaves the results of the line before in place, so that a second `expect` can check them too.
            if self._line_results or not statement.lower().startswith("expect"):
                self.previous_results = self._line_results
                self._line_results = []
            self.guard.update_timers()
            self.out.clear_progress()
            self.out.flush_trace()

    @contextmanager
    def confirmed(self, hazards: Sequence[Hazard]) -> Iterator[None]:
        """Have the user confirm the hazards, and raise the gate's consent to match for the length of the block."""
        connection = self.connection
        line_before = connection.line
        string_before = connection.string
        self.user.confirm(hazards)

        consent = max(consent_needed(hazards), line_before.gate.consent)
        # The answer was given for the boards that were there when the question was asked.
        is_same_string = connection.line is line_before and connection.string is string_before
        if consent is not Consent.READ and not is_same_string:
            raise LineError("The connection was lost during the question, so nothing was sent.", "Type the line again.")
        with connection.line.gate.allowing(max(self.state.consent, consent)):
            yield

    def connect(self, timeout: float | None = 0, *, quietly: bool = False) -> None:
        """Find the string afresh, and describe it unless `quietly`."""
        with showing_progress("Looking for the string", in_pipes=False):
            self.tracker.connect(timeout)
        if not quietly:
            self.describe_string()

    def describe_string(self) -> None:
        """Show the count, firmware and IDs of the boards, and in service their status."""
        self.out.say(self.tracker.describe_string())
        string = self.connection.service_string
        if string:
            self.out.show_result(service_results.string_status(string.next_status()))
            self.watcher.status.mark_shown()

    def ensure_connected(self) -> None:
        """Make sure that the string answers, and that its IDs are known."""
        if not self.connection.string:
            self.connect()
        elif self.connection.needs_reconnect:
            self.connect(quietly=True)
        elif not self.state.ids_are_known:
            with showing_progress("Finding the boards", in_pipes=False):
                self.state = self.state.with_ids(self.tracker.find_ids())

    def each_id(self, boards: Boards, activity: str = "Asking") -> Iterator[int]:
        """Yield each ID once. Between boards, show progress and check the bypass timers."""
        if share_an_id(boards):
            self.out.warn("Boards that share an ID cannot be told apart: only the last of them is shown.")
        ids = list(dict.fromkeys(boards))
        for board in ids:
            self.check_timers()
            if len(ids) > 1:
                self.out.show_progress(f"{activity} CMU {board} ...")
            yield board
        self.out.clear_progress()

    def each_cmu(self, boards: Boards, activity: str = "Asking") -> Iterator[Cmu]:
        """Yield the driver for each board, as `each_id` does. The string must run TestICal."""
        for board in self.each_id(boards, activity):
            yield self.connection.driver().board(board)

    def each_cmu_to_read(self, boards: Boards) -> Iterator[AnyCmu]:
        """Yield a read-only driver for each board, as `each_id` does, whatever program the string runs."""
        for board in self.each_id(boards):
            yield self.connection.reader().board(board)

    def check_timers(self) -> None:
        """Switch overdue bypasses off, and flush the trace. A command that takes long calls this now and then."""
        self.guard.end_overdue_bypasses()
        self.out.flush_trace()

    def poll(self) -> None:
        """Do the work between commands: watch the line, and check the timers."""
        self.watcher.poll()
        self.check_timers()

    def note_typed(self, line: str) -> None:
        """Add a typed line to the wire log. A replay first does the polling that was done before it."""
        self.ports.idle_until_typed(self.poll)
        self.ports.note_typed(line)

    def wait_for_key(self, seconds: float) -> bool:
        """Wait up to this long for any key, and return whether one was pressed. A replay takes that from its log."""
        is_pressed = not self.ports.replay and self.user.wait_for_key(seconds)
        return self.connection.line.port.replayable("a key was pressed", is_pressed)

    def watch_held_key(self, key: str) -> Callable[[], bool]:
        """Return a function that says whether this key is still held down. A replay takes that from its log."""
        is_held = self.user.watch_held_key(key)
        return lambda: self.connection.line.port.replayable("the key is held", is_held())

    def idle(self, waited_s: float) -> None:
        """Poll after waiting this long for input. In a replay, `note_typed` does that."""
        if self.ports.replay:
            return
        if self.ports.rig:
            # An emulated string's clock does not run by itself.
            self.ports.clock.sleep(waited_s)
        self.poll()

    def wait(self, seconds: float) -> None:
        """Let time pass, and keep polling meanwhile."""
        clock = self.ports.clock
        end = clock.now() + seconds
        remaining = end - clock.now()
        while remaining > 0:
            clock.sleep(min(remaining, POLL_S))
            self.poll()
            remaining = end - clock.now()

    def report(self, result: LineResult, remark: str = "") -> None:
        """Show a result with a remark after it, and keep it for a following `expect`.

        The first reading after a calibration is judged against the meter reading that the board was calibrated to.
        """
        meter = self._meter_readings.pop((result.board, result.name), None)
        if meter is not None and isinstance(result.value, int):
            ranges = self.state.ranges
            allowed_error = ranges.temperature_error if result.unit == "°C" else ranges.voltage_error
            result = compared_with_meter(result, meter, allowed_error)
        self._line_results.append(result)
        self.out.show_result(replace(result, meaning=result.meaning + remark))

    def note_meter_reading(self, board: int, field: str, reading: float) -> None:
        """Keep the reading that a field was calibrated to, for `report` to judge the board's next reading by."""
        if field != "link_offset":
            self._meter_readings[board, READING_OF_FIELD[field]] = reading

    def warn_of_unsaved(self) -> None:
        """Warn if any value is unsaved."""
        if self.state.unsaved:
            self.out.warn(f"Not saved, so the next reset loses it: {describe_unsaved(self.state.unsaved)}.")
