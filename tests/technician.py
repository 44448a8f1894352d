"""A technician for tests: reads the simulated bench, and types as a person would."""

from unittest import mock

from cmutool.engine.interfaces import Operator
from cmutool.operators.simulated import SimulatedBench
from cmutool.port.simulated import rig_for
from cmutool.procedure.commands import OperatorCommand, parse_reply
from cmutool.procedure.questions import Decision, Do, Number, WhichBoards, YesNo
from tests.support import BURST_GAP_MS, cmutool

# How often a terminal looks for a key, and how long the simulated bench takes to glance.
POLL_S = 0.05


class Technician(Operator):
    """`script` maps (step, board) to what is typed at its prompts in place of the truth.

    An entry of None is the truth, and a function is called with the technician first.
    """

    # Whether the bench's adapter hands bytes over in bursts, which is quicker to emulate.
    in_bursts = True

    def __init__(self, address="sim://?cmus=3", script=None, rig=None):
        self.address = address
        self.rig = rig or rig_for(address, "cmu")
        faults = self.rig.line.faults
        if self.in_bursts and not rig and not faults.latency_s:
            faults.latency_s = BURST_GAP_MS / 1000
        self.script = {place: list(lines) for place, lines in (script or {}).items()}
        self.typed = []
        self.prompts = []
        self.heard = []
        self.place = ("0", None)

    def test(self, *arguments):
        """Runs `cmutool test --json` on this technician's bench."""

        def come_to_the_bench(job, ports, *_):
            self._hands = SimulatedBench(ports, job.first)
            return self

        with (
            mock.patch("cmutool.port.simulated.rig_for", return_value=self.rig),
            mock.patch("cmutool.cli.guided.sitting.choose_operator", come_to_the_bench),
        ):
            return cmutool("test", "--port", self.address, "--json", *arguments)

    def with_only(self, *places):
        """For a retest: the other boards are packed away."""
        recall, away = self.rig.recall, set(range(1, len(self.rig.boards) + 1)) - set(places)
        self.rig.recall = lambda memory: recall({**memory, "bridged": sorted(away)})
        return self

    def asked_at(self, step):
        """The board of each prompt at that step."""
        return [board for its, board, _ in self.typed if its == step]

    def enter(self, progress):
        self.place = (progress.step, progress.board)

    def say(self, text):
        self.heard.append(text)

    warn = say

    def ask(self, question, capture, idle):
        self._hands.act(question, idle)
        self.take_time(question, idle)
        self.heard.append(question.how)
        line = self.script[self.place].pop(0) if self.script.get(self.place) else None
        line = line(self) if callable(line) else line
        if line is None and isinstance(question, Decision):
            return OperatorCommand(question.otherwise)
        line = self._truth(question) if line is None else line
        self.typed.append((*self.place, line))
        self.prompts.append(question.prompt)
        return parse_reply(question, line)

    def take_time(self, question, idle):
        """Passes before each answer."""

    def outputs_on(self):
        readings = [self.rig.readings(place) for place in range(1, len(self.rig.boards) + 1)]
        return [reading for reading in readings if reading.red_led or reading.yellow_led]

    def _truth(self, question):
        if isinstance(question, Do):
            return ""
        seen = self._hands.observe(question) if question.look or question.quantity else question.unattended
        if isinstance(question, YesNo):
            return "" if seen == question.default else "ny"[seen]
        if isinstance(question, WhichBoards):
            return ",".join(map(str, seen))
        if isinstance(question, Number) and question.unit != "mV":
            return f"{seen:g}".removeprefix("0") or "0"
        return f"{seen:g}" if isinstance(seen, float) else str(seen)


class PacedTechnician(Technician):
    """Takes so many seconds over each answer, and notes each wait for the next prompt, all in the bench's time."""

    in_bursts = False

    def __init__(self, address, reading_s, other_s=None, script=None):
        super().__init__(address, script)
        self._seconds = reading_s, reading_s if other_s is None else other_s
        # The step of each prompt, and the seconds since the answer before it.
        self.waits = []
        # When the last answer was given. None while a prompt is shown.
        self._answered = None

    def waited_s(self):
        """All the waiting so far, as a clock that stands still while a prompt is shown."""
        ended_waits_s = sum(wait for _step, wait in self.waits)
        if self._answered is None:
            return ended_waits_s
        return ended_waits_s + self.rig.clock.now() - self._answered

    def take_time(self, question, idle):
        clock = self.rig.clock
        shown = clock.now() - POLL_S
        if self._answered is not None:
            self.waits.append((self.place[0], shown - self._answered))
        self._answered = None
        due = shown + self._seconds[0 if isinstance(question, Number) else 1]
        while clock.now() < due:
            idle()
            clock.sleep(max(0, min(POLL_S, due - clock.now())))
        # Work on the wire that outlasts the operator is part of the wait.
        self._answered = max(due, shown + POLL_S)


def measured(board, step, name, among="measurements"):
    return [m for m in board[among] if (m["step"], m["name"]) == (step, name)]


def off_by(error):
    """Types the true reading with this error, in mV or °C."""

    def typed(technician):
        step, board = technician.place
        true = technician.rig.readings(board)
        return str(round(true.pad_voltage * 1000 if step == "7c" else true.temperature) + error)

    return typed
