"""The person at the guided test. They may slip, skip and stop, but never lie about the boards or their repairs."""

import re
from dataclasses import dataclass, replace
from random import Random
from types import SimpleNamespace
from unittest import mock

from cmutool.operators.simulated import SimulatedBench
from cmutool.procedure import TYPED, Answer, Number, WhichBoards, Words, YesNo
from cmutool.procedure.commands import OperatorCommand, parse_command
from cmutool.procedure.questions import Decision, Recheck
from tests.histories.every_route.boards import FAULT_STEPS
from tests.histories.operator import REFERENCES, FallibleOperator

# What each faulty instrument adds to the readings that it gives, in mV or °C.
INSTRUMENT_ERRORS = {
    None: {},
    "meter low": {"pad voltage": -15},
    "thermometer high": {"temperature": 15},
}
# The prompts that ask whether a board is, or was, the one with some label.
_ASKS_FOR_A_LABEL = re.compile(r"(Is CMU \d+( still)?|Are the file's readings those of) (?P<label>[A-Z]-\S+)\?")
_ASKS_ABOUT_A_NEW_LABEL = re.compile(r"Has (?P<old>[A-Z]-\S+) been relabelled (?P<new>\S+)\?")
# How often a terminal lets cmutool work in the background, at the least, while a prompt is being read.
_POLLS_WHILE_READING = 4


@dataclass(frozen=True)
class Conduct:
    """How one sitting goes. By default the technician is careful, and stays to the end."""

    # The share of prompts at which they slip, skip, go back or quit, and the seed that picks those prompts.
    mishaps: float = 0
    seed: int = 0
    # They answer before cmutool has done any work in the background.
    hasty: bool = False
    # They type `q` at this step, or at "failure" when asked what to do about one, or at "sticker" just after that.
    stop_at: str | None = None
    # The first board's voltage is typed so many mV out, once.
    slip_mv: int = 0
    instrument: str | None = None
    # At the first failure they unclip the board, repair it, clip it back and retry. That cures it, or gives this fault.
    solder: str | None = None
    # A fault that the last board develops unseen, as step 7 begins.
    breaks: str | None = None

    @property
    def is_careful(self):
        """Return whether every step is done, and every reading is true."""
        return not (self.mishaps or self.slip_mv or self.instrument)


class Technician(FallibleOperator):
    """Works through one sitting.

    `handwork` returns the context in which a board is changed in mid-step. `last_seen` has, by a run's number and a
    place, the condition of the board that was last measured there.
    """

    def __init__(self, rig, places, conduct, slipped_in, handwork, last_seen):
        super().__init__(Random(conduct.seed), conduct.mishaps, slipped_in)
        self._bench = _Instruments(rig, places, INSTRUMENT_ERRORS[conduct.instrument])
        self._rig = rig
        self._places = places
        # What has yet to happen in this sitting.
        self._plan = conduct
        self._handwork = handwork
        self._last_seen = last_seen
        self._has_seen_failure = False
        self._asked_for_label = set()
        # By place, the board's condition at the start of the sitting, and when they last spoke of its repairs.
        self._at_start = {place: board.condition() for place, board in places.items()}
        self._told = {}
        # How often they were asked to measure a reading again, or to check an instrument.
        self.doubts = 0
        # The prompts that this class has no truthful answer to.
        self.unknown_questions = []
        if conduct.instrument:
            self.wronged.add(None)

    @property
    def run(self):
        """Return the number of the run on the screen, or None before the first step."""
        return self._progress and self._progress.run

    @property
    def went_back(self):
        """Return whether they have typed `back`."""
        return any(isinstance(reply, OperatorCommand) and reply.verb == "back" for *_, reply in self.log)

    def come_to(self, *_):
        return self

    def ask(self, question, capture, idle):
        self._let_a_board_break()
        if not self._plan.hasty:
            for _ in range(_POLLS_WHILE_READING):
                idle()
        command = self._planned_command(question)
        if command:
            return parse_command(command)
        if isinstance(question, Recheck):
            self.doubts += 1
        answer = self._answer_from_knowledge(question)
        if answer is not None:
            self._bench.act(question, idle)
            return Answer(answer, TYPED)
        return self._with_planned_slip(question, super().ask(question, capture, idle))

    def _let_a_board_break(self):
        if self._plan.breaks and self._progress.step.startswith("7"):
            with self._handwork():
                self._places[max(self._places)].add_fault(self._plan.breaks)
            self._plan = replace(self._plan, breaks=None)

    def _planned_command(self, question):
        """Return the command that the plan has for this prompt, or None. Solder first, if that is the plan."""
        stop_at = self._plan.stop_at
        if stop_at == self._progress.step or (stop_at == "sticker" and self._has_seen_failure):
            return "q"
        if not isinstance(question, Decision):
            return None
        self._has_seen_failure = True
        if self._plan.solder and self._solder(self._progress.board):
            return "r"
        if stop_at == "failure":
            return "q"
        return None

    def _solder(self, place):
        """Repair the board in a place if it is faulty, and return whether it was.

        Before step 7 the boards do not talk, so no tool could notice. The manual asks for a retest instead.
        """
        board = self._places.get(place)
        if not (board and board.faults and self._progress.step.startswith("7")):
            return False
        with self._handwork():
            self._rig.act("bridge", place)
            board.repair()
            if self._plan.solder in FAULT_STEPS:
                board.add_fault(self._plan.solder)
            self._rig.act("unbridge", place)
        self._plan = replace(self._plan, solder=None)
        return True

    def _with_planned_slip(self, question, reply):
        """Return the reply, with the planned slip in it if this is the first voltage."""
        is_voltage = isinstance(question, Number) and question.quantity == "pad voltage" and isinstance(reply, Answer)
        if not (is_voltage and self._plan.slip_mv) or question.quantity in self._slipped_in:
            return reply
        self._slipped_in.add(question.quantity)
        self.wronged.add(question.board)
        return Answer(reply.value + self._plan.slip_mv, TYPED)

    def _answer_from_knowledge(self, question):
        """Return the true answer to a question that no look at the bench can answer. Return None for any other."""
        prompt = question.prompt.lower()
        if isinstance(question, Words):
            answer = self._words_for(prompt, question.board)
        elif isinstance(question, YesNo):
            answer = self._yes_or_no(question.prompt, question.board)
        elif isinstance(question, WhichBoards) and "repaired" in prompt:
            answer = [place for place in question.among if self._tell_of_repair(place)]
        elif isinstance(question, WhichBoards) and "not on the jig" in prompt:
            answer = [place for place in question.among if place not in self._places]
        else:
            return None
        if answer is None and not _is_answered_by_looking(question):
            self.unknown_questions.append(question.prompt)
            return question.parse("n")
        return answer

    def _words_for(self, prompt, place):
        """Return what they type at a prompt for text, or None if it is unknown."""
        board = self._places.get(place)
        if prompt.startswith("label"):
            if board is None or place in self._asked_for_label:
                return ""
            self._asked_for_label.add(place)
            return board.label
        if "what was done" in prompt:
            self._tell_of_repair(place)
            if board and board.repairs:
                return board.repairs[-1]
            return ""
        if prompt.startswith("press enter"):
            return ""
        return None

    def _yes_or_no(self, prompt, place):
        """Return their answer to a yes-or-no prompt, or None if it is unknown."""
        same_boards = re.match(r"(Is|Are) CMU (.*) the same boards? as before", prompt)
        if same_boards:
            return all(self._holds_the_same_board(place) for place in _ids_in(same_boards[2]))
        if "with a new microcontroller" in prompt:
            return False
        named = _ASKS_FOR_A_LABEL.fullmatch(prompt)
        if named:
            return named["label"] in self._places[place].labels
        relabelled = _ASKS_ABOUT_A_NEW_LABEL.fullmatch(prompt)
        if relabelled:
            board = self._places[place]
            return relabelled["old"] in board.labels and relabelled["new"] == board.label
        if "repaired or replaced" in prompt:
            return self._tell_of_repair(place)
        if re.search("(meter|thermometer) right", prompt):
            return self._check_instrument(prompt)
        # They type only a board's own label, so an earlier board with that label is this one.
        if re.search("^Renumber|^Label .* all the same|that same board", prompt):
            return True
        return None

    def _check_instrument(self, prompt):
        """Return whether the instrument that a prompt names was right. A faulty one is changed for a good one."""
        self.doubts += 1
        quantity = "pad voltage"
        if "thermometer" in prompt:
            quantity = "temperature"
        return not self._bench.errors.pop(quantity, 0)

    def _tell_of_repair(self, place):
        """Return whether the board in a place has been repaired or replaced since they last told the run so."""
        board = self._places.get(place)
        if board is None:
            return False
        known = self._told.get(place) or self._last_seen_in(place) or self._at_start[place]
        self._told[place] = board.condition()
        return known.board is not board or known.is_before_a_repair

    def _holds_the_same_board(self, place):
        """Return whether a place has the board that the run last measured there. An empty place has not."""
        last_seen = self._last_seen_in(place)
        if last_seen is None:
            return True
        return last_seen.board is self._places.get(place)

    def _last_seen_in(self, place):
        """Return the condition in which the run's earlier sittings last had a board in this place, or None."""
        return self._last_seen.get((self.run, place))


class _Instruments(SimulatedBench):
    """The technician's hands and instruments. `errors` is what they add to each quantity."""

    def __init__(self, rig, places, errors):
        super().__init__(SimpleNamespace(rig=rig, clock=rig.clock), first=1)
        self.errors = dict(errors)
        self._places = places

    def act(self, question, idle):
        """Do a question's action, unless that is to a board which is not on the jig."""
        if not self._is_empty(question.board):
            super().act(question, idle)

    def observe(self, question):
        truth = super().observe(question)
        if question.quantity in REFERENCES:
            return truth + self.errors.get(question.quantity, 0)
        return truth

    def _look(self, quantity, board):
        """Return what the bench shows. In an empty place nothing is lit, and nothing can be heard."""
        if self._is_empty(board):
            return False
        return super()._look(quantity, board)

    def _is_empty(self, place):
        return place is not None and place not in self._places


def _ids_in(text):
    """Return the IDs in text such as "1-3, 5"."""
    ids = []
    for first, last in re.findall(r"(\d+)(?:-(\d+))?", text):
        ids += range(int(first), int(last or first) + 1)
    return ids


def _is_answered_by_looking(question):
    """Return whether the bench shows the answer. Some questions only carry a fixed one, for `--auto`."""
    if question.quantity:
        return True
    look = mock.Mock(return_value=0)
    if question.look:
        question.look(look)
    return look.called
