"""What was done to each physical board, and the standings that follow from it.

cmutool knows a board as an ID in a run. The model calls that an entry. It reads each run's JSON after every command,
and pins each new measurement to the board that was really in that place, in the condition that it was really in. So a
verdict that rests on another board's readings, or on readings from before a repair, shows up.

Where the rules leave a choice, the model allows both answers, and a comment says why.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from firmware_stub.cmu.firmware import CalibrationBlock
from tests.histories.every_route.boards import FAULT_STEPS, Board, Condition

# When a spare takes a board's place in a run, cmutool adds this to that board's ID.
REPLACED_ID_STEP = 1000


@dataclass(frozen=True)
class Taken:
    """One measurement of a run's JSON, with the truth behind it."""

    step: str
    name: str
    result: str
    condition: Condition
    # The model's clock, which ticks whenever it reads a run.
    time: int


@dataclass(eq=False)
class Entry:
    """One ID in one run."""

    run: dict
    json: dict
    # The board that was last measured here.
    board: Board | None = None
    # The boards that cmutool was in a position to recognise here, by their chips or by labels that it knew.
    recognisable: set[Board] = field(default_factory=set)
    taken: dict[tuple, Taken] = field(default_factory=dict)
    # The measurements of the present command.
    new: list[Taken] = field(default_factory=list)
    verdict_before: str = "untested"
    # The conditions that a certificate may give as found, and as left. There are several if the board was changed by
    # other hands between two sittings.
    as_found: list[Condition] = field(default_factory=list)
    as_left: list[Condition] = field(default_factory=list)
    # Whether the present command found another calibration in the board than this run had left there.
    was_found_changed: bool = False

    def __repr__(self):
        return f"{self.run['run']}:{self.json['id']}"

    @property
    def verdict(self):
        return self.json["result"]

    @property
    def caveat(self):
        return self.json["caveat"] or ""

    @property
    def is_whole_test(self):
        return self.run["procedure"] == "cmu" and not self.run["partial"]

    @property
    def has_news(self):
        """Return whether the present command measured the board, or changed its verdict."""
        return self.board is not None and (bool(self.new) or self.verdict != self.verdict_before)

    def current(self, step=None):
        """Return the measurements on which the verdict rests, of one step or of all."""
        measurements = []
        for measurement in self.json["measurements"]:
            taken = self.taken.get(key_of(measurement))
            if taken and step in (None, taken.step):
                measurements.append(taken)
        return measurements


@dataclass(eq=False)
class Failure:
    """A step that a board failed, and has not passed since."""

    entry: Entry
    taken: Taken
    # False if the attempt was repeated or taken back, and the run then stopped short of a verdict.
    stood: bool

    @property
    def is_certain(self):
        """Return whether cmutool must hold it against the board. It cannot, if it never learnt which board it was."""
        return self.stood and self.taken.condition.board in self.entry.recognisable

    @property
    def was_cured(self):
        """Return whether a fault caused it, and the board has been repaired since."""
        condition = self.taken.condition
        return condition.is_before_a_repair and any(FAULT_STEPS[fault] == self.taken.step for fault in condition.faults)


@dataclass
class Past:
    """What cmutool has said of one physical board."""

    failures: list[Failure] = field(default_factory=list)
    # The values that passed, at each pass, oldest first. A calibration that passed counts.
    passes: list[CalibrationBlock] = field(default_factory=list)
    # Whether it has passed a whole test, or a calibration with no step left out.
    has_complete_pass: bool = False
    # The first whole test that it passed.
    first_pass: Entry | None = None
    # Of the whole tests up to its first pass: whether it failed a measurement at all, and whether it earned a sticker
    # or needed a repair. A retest is part of its run, so a failure there counts even after the pass.
    stumbled_at_first: bool = False
    failed_at_first: bool = False
    scrapped: bool = False
    tested_since_scrapped: bool = False
    # Whether cmutool has seen its present label together with its chip.
    label_is_known: bool = False
    # Since a pass last read its flash: whether that was changed without cmutool, and whether cmutool was killed
    # between beginning a save and reading it back.
    has_unseen_write: bool = False
    has_unconfirmed_save: bool = False
    # Whether cmutool knows of a repair since its last whole test or, if it has passed none, its last whole calibration.
    was_repaired_since_pass: bool = False
    # Whether a run has had cause to start it over, since its last whole test.
    pass_was_taken_back: bool = False

    @property
    def passed_whole_test(self):
        return self.first_pass is not None

    def standings(self, calibration, *, connected):
        """Return the standings that are right for the board, whose flash holds this calibration."""
        waiting = {"failed"}
        if self.scrapped:
            waiting = {"scrapped"}
        if self.tested_since_scrapped:
            # A board is tested again if scrapping it was a mistake, but the rules do not say when that counts.
            waiting = {"scrapped", "failed"}
        if any(failure.is_certain for failure in self.failures):
            return waiting
        standings = self._standings_by_passes(calibration, connected=connected)
        if self.failures:
            standings |= waiting
        return standings

    def _standings_by_passes(self, calibration, *, connected):
        if not self.has_complete_pass:
            return {"unknown"}
        standings = {"changed"}
        if self.was_repaired_since_pass:
            return standings
        if calibration == self.passes[-1]:
            standings = {"passed"}
        if self.has_unseen_write and not connected:
            # The record goes by the flash that it last saw, which may be from before that write or after it.
            standings = {"passed", "changed"}
        if self.has_unconfirmed_save and not connected:
            # The record cannot tell whether the save was made.
            standings.add("changed")
        if self.pass_was_taken_back:
            # That run no longer vouches for the board, though an earlier one may.
            standings.add("changed")
        return standings


class Model:
    """Follows the runs of the record, and keeps each board's past."""

    def __init__(self):
        # By run and ID.
        self.entries: dict[tuple[int, int], Entry] = {}
        self.pasts: dict[Board, Past] = defaultdict(Past)
        self._time = 0

    def standings(self, board, *, connected=True):
        """Return the standings that are right for a board, as it is now."""
        return self.pasts[board].standings(board.condition().calibration, connected=connected)

    def last_seen(self):
        """Return, by run and ID, the condition of the board that was last measured there."""
        return {key: entry.as_left[-1] for key, entry in self.entries.items() if entry.board}

    def entries_of(self, run):
        return [entry for entry in self.entries.values() if entry.run["run"] == run]

    def read_run(self, run, before, file_conditions):
        """Pin a run's new measurements to the boards.

        `before` has the condition in which each board began this stretch of work, by its ID in the run.
        `file_conditions` has, by the name of a readings file and an ID, the board as it was when the row was written.
        """
        self._time += 1
        for board_json in run["boards"]:
            if board_json["id"] > REPLACED_ID_STEP and (run["run"], board_json["id"]) not in self.entries:
                self._move_aside(run, board_json)
        for board_json in run["boards"]:
            board_id = board_json["id"]
            earlier = self.entries.get((run["run"], board_id))
            had_chip = earlier is not None and earlier.json["fingerprint"]
            has_new_chip = bool(board_json["fingerprint"]) and not had_chip
            entry = self.entries.setdefault((run["run"], board_id), Entry(run, board_json))
            entry.run = run
            entry.json = board_json
            if board_id in before:
                self._read_entry(entry, before[board_id], file_conditions, has_new_chip)

    def note_kill(self, run, boards_by_id):
        """Note the boards for which a run that was killed has a save that it began, and never confirmed."""
        for board_json in run["boards"]:
            has_begun = any("flash_wanted" in unused.get("detail", {}) for unused in board_json["superseded"])
            if has_begun and board_json["id"] in boards_by_id:
                self.pasts[boards_by_id[board_json["id"]]].has_unconfirmed_save = True

    def settle(self, went_back):
        """Add the verdicts of the present command to the boards' pasts. Return the entries that have news.

        `went_back` says that the technician had earlier steps done again.
        """
        entries = [entry for entry in self.entries.values() if entry.has_news]
        for entry in entries:
            past = self.pasts[entry.board]
            past.tested_since_scrapped = past.scrapped
            was_started_over = (entry.verdict_before, entry.verdict) == ("pass", "untested")
            # A run's pass belongs to the calibration that the run saved. So a retest starts a board over that holds
            # another, even one that has passed `calibrate`.
            if was_started_over and (went_back or entry.was_found_changed):
                past.pass_was_taken_back = True
            if entry.run["purpose"] == "log":
                # The checks after a load or a restore are no test of the board.
                continue
            self._note_failures(entry)
            if entry.verdict == "pass":
                self._note_pass(entry)
        return entries

    def end_command(self):
        for entry in self.entries.values():
            entry.new = []
            entry.was_found_changed = False
            entry.verdict_before = entry.verdict

    def _move_aside(self, run, board_json):
        """Follow an entry to its new ID, now that a spare has its place. What it leaves behind is the spare's."""
        place = (run["run"], board_json["id"] % REPLACED_ID_STEP)
        entry = self.entries[place]
        spare = Entry(run, entry.json)
        self.entries[place] = spare
        self.entries[run["run"], board_json["id"]] = entry
        moved = {key_of(measurement) for measurement in board_json["measurements"] + board_json["superseded"]}
        for key in list(entry.taken):
            if key in moved:
                entry.board = entry.taken[key].condition.board
            else:
                spare.taken[key] = entry.taken.pop(key)

    def _read_entry(self, entry, before, file_conditions, has_new_chip):
        board = before.board
        now = board.condition()
        new = []
        for measurement in entry.json["measurements"] + entry.json["superseded"]:
            if measurement["result"] != "untested" and key_of(measurement) not in entry.taken:
                new.append(measurement)
        if not new:
            return
        for measurement in new:
            condition = file_conditions.get((measurement["source"], entry.json["id"]), now)
            taken = Taken(measurement["step"], measurement["name"], measurement["result"], condition, self._time)
            entry.taken[key_of(measurement)] = taken
            entry.new.append(taken)
        self._note_conditions(entry, before, now)
        entry.board = board

        past = self.pasts[board]
        has_own_label = entry.json["label"] == board.label
        # A board that fails an early step has its chip read, though no measurement comes from the wire.
        has_talked = has_new_chip or any(measurement["source"] == "wire" for measurement in new)
        if has_talked or (has_own_label and past.label_is_known):
            entry.recognisable.add(board)
        if has_own_label and board in entry.recognisable:
            past.label_is_known = True

    def _note_conditions(self, entry, before, now):
        """Keep the conditions that the entry's certificate may show. What the run itself did is never as found."""
        if entry.board is not before.board:
            entry.as_found = []
            entry.as_left = []
        if entry.as_left and entry.as_left[-1].calibration != before.calibration:
            entry.was_found_changed = True
        # A retest finds the board anew.
        begins_retest = entry.run["sittings"][-1]["kind"] == "retest"
        if begins_retest or not entry.as_left or not _is_unchanged(entry.as_left[-1], before):
            entry.as_found.append(before)
        if any(taken.step == "7c" and taken.time == self._time for taken in entry.new):
            entry.as_left = []
        entry.as_left.append(now)

    def _note_failures(self, entry):
        for taken in entry.new:
            if taken.result != "fail":
                continue
            board = taken.condition.board
            past = self.pasts[board]
            stood = entry.verdict == "fail"
            was_repaired = taken.condition.is_before_a_repair
            past.failures.append(Failure(entry, taken, stood))
            if past.first_pass in (None, entry):
                past.stumbled_at_first = True
                # No board here has a bad clock. Its limit moves with the temperature that was typed, so such a failure
                # is the thermometer's, and may be taken back once that is corrected.
                is_boards_own = taken.name != "clock frequency"
                if entry.is_whole_test and board in entry.recognisable and is_boards_own and (stood or was_repaired):
                    past.failed_at_first = True

    def _note_pass(self, entry):
        past = self.pasts[entry.board]
        cleared = [failure for failure in past.failures if _clears(entry, failure)]
        past.failures = [failure for failure in past.failures if failure not in cleared]
        has_recorded_repair = entry.run["purpose"] == "test" and entry.json["repairs"]
        if any(failure.was_cured or has_recorded_repair for failure in cleared):
            past.was_repaired_since_pass = True
        if not past.failures:
            past.scrapped = False
            past.tested_since_scrapped = False
        saves = entry.current("7k")
        if saves:
            calibration = saves[-1].condition.calibration
            if past.passes and not entry.is_whole_test:
                calibration = _renewed(past.passes[-1], calibration, entry)
            past.passes.append(calibration)
            past.has_complete_pass |= not entry.run["partial"]
        if any(taken.step == "7k" for taken in entry.new):
            past.has_unseen_write = False
            past.has_unconfirmed_save = False
        if entry.is_whole_test or not (entry.run["partial"] or past.passed_whole_test):
            past.was_repaired_since_pass = False
        if entry.is_whole_test:
            past.first_pass = past.first_pass or entry
            past.pass_was_taken_back = False


def key_of(measurement):
    """Return what tells a measurement from the others of its entry."""
    return measurement["attempt"], measurement["step"], measurement["name"]


def _is_unchanged(earlier, later):
    """Return whether a board has had no repair, drift or write between two moments."""
    same_readings = earlier.readings == later.readings
    return same_readings and earlier.calibration == later.calibration and earlier.repairs == later.repairs


def _renewed(passed, saved, entry):
    """Return the calibration that passed before, with the values that a run short of a whole test set or checked."""
    found = entry.as_found[-1].calibration
    names = [name for name, value in vars(saved).items() if value != getattr(found, name)]
    if entry.current("7c"):
        names += ["voltage_word", "bolt_word"]
    if entry.current("7d"):
        names.append("temperature_offset")
    return replace(passed, **{name: getattr(saved, name) for name in names})


def _clears(passed, failure):
    """Return whether a pass takes a failure off its board, as "Repair boards" in the manual promises."""
    if passed is failure.entry:
        return True
    if any(taken.time < failure.taken.time for taken in passed.current()):
        return False
    if passed.is_whole_test:
        return True
    both_are_calibrations = passed.run["purpose"] == failure.entry.run["purpose"] == "calibration"
    return both_are_calibrations and bool(passed.current(failure.taken.step))
