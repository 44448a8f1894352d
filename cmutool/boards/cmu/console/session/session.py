"""One visit to a string, from a prompt or a script: runs each line's plan, and keeps the state true."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from cmutool.boards.cmu.console import interpreter
from cmutool.boards.cmu.console.commands.plans import Needs
from cmutool.boards.cmu.console.model.findings import Finding, against_meter
from cmutool.boards.cmu.console.model.hazards import number_first
from cmutool.boards.cmu.console.model.state import ANY, Boards, StringState, describe_unsaved, marked, name_boards
from cmutool.boards.cmu.console.session.background import Watchman
from cmutool.boards.cmu.console.session.connection import Connection
from cmutool.boards.cmu.console.session.transcript import Transcript
from cmutool.boards.cmu.console.session.user import User
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.errors import EchoOnly, NoEcho
from cmutool.boards.cmu.driver.saving import Ranges
from cmutool.boards.cmu.driver.survey import survey_ids
from cmutool.boards.cmu.protocol import REV61, REV64, Firmware
from cmutool.boards.cmu.steps.calibration import TEMPERATURE_ERROR, VOLTAGE_ERROR
from cmutool.boards.cmu.steps.setup import SUPPLY_LIMIT_A
from cmutool.errors import InputError, PortLost
from cmutool.interrupts import uninterrupted
from cmutool.port import Ports
from cmutool.procedure.settings import Settings

BYPASS_TIMEOUT_S = 60
_BYPASS_A = 0.6
_WAIT_STEP_S = 0.1
_CALIBRATES = {"voltage_word": "voltage", "bolt_word": "bolt voltage", "temperature_offset": "temperature"}
_SWITCHED = {
    "bypass": ("bypass off", "bypass on"),
    "alarm": ("red LED and beeper off", "red LED and beeper on"),
    "mute": ("beeper allowed", "beeper muted"),
    "pull": ("link reference normal", "link reference pulled down"),
}


def blank_state(firmware: Firmware, settings: Settings) -> StringState:
    return StringState(firmware, Ranges.of(firmware, settings))


def assume(state: StringState, firmware: Firmware, settings: Settings) -> StringState:
    return replace(state, firmware=firmware, ranges=Ranges.of(firmware, settings))


class Session:
    """Leaving its `with` block switches every output off."""

    def __init__(
        self, ports: Ports, out: Transcript, settings: Settings, db: Path | None = None, operator: str | None = None
    ) -> None:
        self.ports = ports
        self.out = out
        self.settings = settings
        self.db = db
        self.operator = operator
        self.user = User()
        self.bypass_timeout: float = BYPASS_TIMEOUT_S
        self.state = blank_state(REV61, settings)
        self.finished = False
        # What the latest line that read anything found, for a bare `expect`.
        self.last_findings: list[Finding] = []
        self._findings: list[Finding] = []
        # Readings that boards were just calibrated to, by board and quantity.
        self._meter: dict[tuple[int, str], float] = {}
        ports.taps.append(out.tracer.tap)
        self.connection = Connection(ports)
        self.watchman = Watchman(self)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        with uninterrupted():
            try:
                self.watchman.make_safe()
            finally:
                with suppress(OSError):
                    self.out.flush()
                self.out.tracer.close_log()

    def run(self, text: str) -> None:
        """Runs one statement. InputError means that it was not sent."""
        self.watchman.look_round()
        try:
            with self.minding_the_line():
                self._run(text)
        finally:
            if self._findings or not text.lower().startswith("expect"):
                self.last_findings, self._findings = self._findings, []
            self.watchman.start_timers()
            self.out.progress()
            self.out.flush()

    @contextmanager
    def minding_the_line(self) -> Iterator[None]:
        try:
            yield
        except (PortLost, NoEcho, EchoOnly) as error:
            self.connection.give_up(error)
            raise

    def connect(self, patience: float | None = 0, quietly: bool = False) -> None:
        """Gets in step, and finds the firmware and the IDs."""
        with self.minding_the_line():
            line = self.connection.line
            string = self.connection.connect(None if line.busy else patience)
            self.state = assume(self.state, string.firmware, self.settings).with_ids(self.find_ids())
        if not quietly:
            self.out.say(self.describe_string())

    def reach(self) -> None:
        if not self.connection.string:
            self.connect()
        elif not self.state.known:
            self.state = self.state.with_ids(self.find_ids())

    def find_ids(self) -> Boards:
        string = self.connection.driver()
        found = survey_ids(string)
        ids = list(found.boards) or [string.last_id]
        # Which boards share an ID cannot be seen. Most likely they are new ones.
        new = string.firmware.new_board.id
        shared = new if new in ids else ids[-1]
        place = ids.index(shared)
        return (*ids[:place], *[shared] * (found.count - len(ids)), *ids[place:])

    def describe_string(self) -> str:
        state = self.state
        count = f"{len(state.ids)} CMU{'s' * (len(state.ids) != 1)}"
        kind = state.firmware.name + ", SIMULATED" * self.ports.simulated
        ids = f"{name_boards(state.ids)}." if state.numbered else f"not numbered. {number_first(state)}"
        return f"{count}, {kind}: {ids}"

    def refuse_in_service(self) -> None:
        if self.connection.trouble and self.connection.in_service:
            raise self.connection.trouble

    def each(self, boards: Boards, doing: str = "Asking") -> Iterator[Cmu]:
        if len(set(boards)) < len(boards):
            self.out.warn("Boards that share an ID cannot be told apart: only the last of them is shown.")
        for board in dict.fromkeys(boards):
            self.keep_watch()
            if len(set(boards)) > 1:
                self.out.progress(f"{doing} CMU {board} ...")
            yield self.connection.driver().board(board)
        self.out.progress()

    def tell(self, boards: Boards, text: str, tags: Sequence[str] = ()) -> None:
        """Runs a line that bears repeating: once if it is for the whole string, or else board by board."""
        line = self.connection.driver().line
        busy = self.state.firmware.alarm_busy_s * 1.2 * ("e" in text)
        everyone = ANY in boards or (boards == self.state.ids and not tags)
        for board in [None] if everyone else dict.fromkeys(boards):
            line.exchange(text, tags, board, busy)

    def all_off(self) -> None:
        self.connection.driver().all_off()
        if marked(self.state.outputs, "mute"):
            self.tell((ANY,), "0Q")
        self.state = self.state.with_outputs_off()

    def keep_watch(self) -> None:
        """For commands that take long."""
        self.watchman.end_overdue_bypasses()
        self.out.flush()

    def idle(self, waited: float) -> None:
        """The user has been waited for. Behind sim:// no time passes by itself."""
        if self.ports.rig:
            self.ports.clock.sleep(waited)
        self.watchman.look_round()

    def wait(self, seconds: float) -> None:
        clock = self.ports.clock
        end = clock.now() + seconds
        while (left := end - clock.now()) > 0:
            clock.sleep(min(left, _WAIT_STEP_S))
            self.watchman.look_round()

    def report(self, finding: Finding, remark: str = "") -> None:
        meter = self._meter.pop((finding.board or 0, finding.name), None)
        if meter is not None and isinstance(finding.value, int):
            allowed = self.settings[TEMPERATURE_ERROR if finding.unit == "°C" else VOLTAGE_ERROR]
            finding = against_meter(finding, meter, allowed)
        self._findings.append(finding)
        self.out.report(replace(finding, meaning=finding.meaning + remark))

    def note_meter(self, board: int, field: str, reading: float) -> None:
        """The board's next reading is judged against this one."""
        if field in _CALIBRATES:
            self._meter[board, _CALIBRATES[field]] = reading

    def say_switched(self, boards: Boards, output: str, on: bool) -> None:
        timer = f", for {self.bypass_timeout:g} s at most" if on and output == "bypass" else ""
        self.out.say(f"{name_boards(boards)}: {_SWITCHED[output][on]}{timer}.")
        if timer and len(boards) * _BYPASS_A > SUPPLY_LIMIT_A:
            self.out.warn(
                f"{len(boards)} bypasses draw about {len(boards) * _BYPASS_A:.0f} A, past the supply's limit."
            )

    def warn_of_unsaved(self) -> None:
        if self.state.unsaved:
            self.out.warn(f"Not saved, so the next reset loses it: {describe_unsaved(self.state.unsaved)}.")

    def _run(self, text: str) -> None:
        needs = interpreter.needs_of(text)
        if needs is Needs.STRING:
            if not self.connection.string:
                # A slip is told at once, not after waiting for a silent string.
                self._check_for_any_firmware(text)
            self.reach()
            if self.state.half_line:
                self.connection.driver()
        elif self.connection.unplugged and needs is Needs.PORT:
            self.connection.reopen()
        if self.state.half_line and not self.connection.after_raw:
            self.out.warn("The half line that `raw` left was dropped.")
            self.state = replace(self.state, half_line="")
        plan = interpreter.make_plan(text, self.state)
        self.user.overrule(plan.hazards)
        if plan.after and not self.connection.in_service:
            self.state = self.state.worst_case_with(plan.after)
        self.state = plan.action(self) or plan.after or self.state

    def _check_for_any_firmware(self, text: str) -> None:
        errors = []
        for firmware in (REV61, REV64):
            try:
                interpreter.make_plan(text, replace(assume(self.state, firmware, self.settings), ids=(ANY,)))
            except InputError as error:
                errors.append(error)
        if len(errors) == 2:
            raise errors[0]
