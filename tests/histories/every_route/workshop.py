"""The workshop: its boards, benches and record. It runs each command, tells the model, and calls the oracle."""

import json
import os
import re
import shutil
import tempfile
import traceback
from contextlib import ExitStack, chdir, contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

from firmware_stub.clock import VirtualClock
from firmware_stub.cmu.firmware import FIRMWARES
from firmware_stub.cmu.stress import MONITOR, MONOLITH, WMONOLITH
from tests.histories.every_route import oracle, shortcuts
from tests.histories.every_route.bench import PORT, Bench, Process, wire_up
from tests.histories.every_route.boards import Board, Condition
from tests.histories.every_route.certificate import read_certificates
from tests.histories.every_route.model import Model
from tests.histories.every_route.oracle import Finding
from tests.support import Result, cmutool

BATTERY_V = 3.3
_LOOKALIKE_SEEDS = {"A-1": 183, "B-1": 338}
_DROP_ALONG_THIN_LEADS_V = 0.015
_UNNUMBERED_ID = 255
_RUN_AND_ID = re.compile(r"\d+:\d+")


@dataclass(frozen=True)
class Stock:
    """The boards that a workshop starts with.

    Strings A and B and the spares are of one revision, so that they can be mixed up. String C is of another.
    """

    firmware: str = "rev61"
    size: int = 2
    seed: int = 0
    # The fault with which the last board of string A was built, if any.
    fault: str | None = None
    # A-1 and B-1 have chips that agree in two of their factory words.
    lookalikes: bool = False
    # The jigs' leads drop 15 mV from the first place to the last.
    thin_leads: bool = False


@dataclass
class Work:
    """One command or program at a bench. A move fills in how it went, and the workshop checks it by that."""

    process: Process
    bench: Bench
    # Each board's condition at the start, and since the last handwork.
    before: dict[Board, Condition]
    since_handwork: dict[Board, Condition]
    result: Result | None = None
    # The run that it went on with, if any.
    run: int | None = None
    # The boards that were given a wrong reading, or failed by the operator's word.
    wronged: set[Board] = field(default_factory=set)
    # Whether it calibrated to references that nobody forced or confirmed, and if it was told that they share a supply.
    unconfirmed_references: bool = False
    shares_supply: bool = False
    # Whether the technician typed `back`.
    went_back: bool = False
    # The boards whose saves were reported before it was killed.
    reported: set[Board] = field(default_factory=set)

    @property
    def status(self):
        """Return the exit status, or None if it did not exit."""
        return self.result and self.result.status


class Workshop:
    """Use it in a `with` block, inside which cmutool has a record and a folder of its own."""

    def __init__(self, stock):
        self.stock = stock
        self.clock = VirtualClock()
        self.benches = {1: Bench(self.clock), 2: Bench(self.clock)}
        self.model = Model()
        self.findings = []
        self.boards = []
        other_firmware = "rev61" if stock.firmware == "rev64" else "rev64"
        self.strings = {
            "A": self._new_boards("A", stock.firmware, stock.size),
            "B": self._new_boards("B", stock.firmware, stock.size),
            "C": self._new_boards("C", other_firmware, 2),
        }
        self.spares = self._new_boards("S", stock.firmware, 2)
        if stock.fault:
            self.strings["A"][-1].add_fault(stock.fault)

        # What the technicians keep track of. The moves fill these in.
        self.guided_runs = {}
        self.stopped_runs = {}
        self.backups = {}
        self.readings_files = {}
        self.labels_on_lithiumates = set()

        # The boards that have been on a jig, each with its history as cmutool last gave it.
        self._histories = {}
        self._known_runs = set()
        self._exit_stack = ExitStack()

    def __enter__(self):
        folder = Path(self._exit_stack.enter_context(tempfile.TemporaryDirectory()))
        self.record = folder / "record.db"
        environment = {
            "CMUTOOL_DB": str(self.record),
            "CMUTOOL_SETUP": str(folder / "setup.toml"),
            "CMUTOOL_PORT": PORT,
            "CMUTOOL_OPERATOR": "technician",
        }
        self._exit_stack.enter_context(mock.patch.dict(os.environ, environment))
        self._exit_stack.enter_context(chdir(folder))
        self._exit_stack.enter_context(shortcuts.compiling_templates_once())
        self._exit_stack.enter_context(shortcuts.not_indenting_json())
        self._exit_stack.enter_context(shortcuts.not_waiting_for_the_disk())
        return self

    def __exit__(self, *_):
        self._exit_stack.close()

    @contextmanager
    def rewinding_afterwards(self):
        """After the block, put every board and file back as it was, and forget the block's findings."""
        state = dict(vars(self))
        del state["_exit_stack"]
        # The emulator tells its constants apart by identity. A run's JSON is large, and is replaced but never changed.
        not_copied = [*FIRMWARES.values(), MONITOR, MONOLITH, WMONOLITH]
        for entry in self.model.entries.values():
            not_copied += [entry.run, entry.json]
        state = deepcopy(state, {id(value): value for value in not_copied})
        folder = self.record.parent
        with tempfile.TemporaryDirectory() as copy:
            shutil.copytree(folder, copy, dirs_exist_ok=True)
            yield
            for path in folder.iterdir():
                path.unlink()
            shutil.copytree(copy, folder, dirs_exist_ok=True)
        vars(self).update(state)

    def report(self, kind, detail):
        self.findings.append(Finding(kind, detail))

    # Boards and benches

    def _new_boards(self, prefix, firmware, count):
        boards = []
        for place in range(1, count + 1):
            label = f"{prefix}-{place}"
            seed = 1000 + 100 * self.stock.seed + len(self.boards)
            if self.stock.lookalikes:
                seed = _LOOKALIKE_SEEDS.get(label, seed)
            board = Board(label, firmware, seed)
            boards.append(board)
            self.boards.append(board)
        return boards

    def places(self, string):
        """Return a string's boards by place."""
        return dict(enumerate(self.strings[string], 1))

    def used_boards(self):
        """Return the boards that have been on a jig."""
        return list(self._histories)

    def mount(self, bench_number, places, **options):
        """Put boards on a bench's jig, from wherever they are, and return the bench."""
        bench = self.benches[bench_number]
        if places != bench.places:
            self.take_off(*places.values())
        for place, board in places.items():
            self._histories.setdefault(board, "")
            if self.stock.thin_leads:
                board.cmu.hardware.clip_drop = _DROP_ALONG_THIN_LEADS_V * (place - 1) / (self.stock.size - 1)
        bench.mount(places, **options)
        return bench

    def take_off(self, *boards):
        """Clear any jig that holds one of these boards."""
        for bench in self.benches.values():
            if set(boards) & set(bench.boards):
                bench.clear()

    # Commands

    @contextmanager
    def working(self, bench, kill_at_byte=None):
        """Yield a Work for the block to carry out at a bench. Afterwards, check all that it did."""
        before = {board: board.condition() for board in bench.boards}
        had_outputs_on = {board for board in bench.boards if board.outputs_on()}
        work = Work(Process(bench.rig, self.record, kill_at_byte), bench, before, before)
        with self.reporting_tracebacks(), work.process.running():
            yield work
        # Let the boards act on the last bytes.
        self.clock.sleep(1)
        bench.rig.line.catch_up(self.clock.now())

        if not work.process.was_killed and work.status != 3:
            for board in set(bench.boards) - had_outputs_on:
                if board.outputs_on():
                    self.report("an output was left on", str(board))
        self._read_runs(work)
        self._check_work(work)

    def run(self, bench, *arguments, stdin="", kill_at_byte=None):
        """Run a command that takes no references at a bench, check it, and return its Work."""
        with self.working(bench, kill_at_byte) as work:
            work.result = cmutool(*arguments, stdin=stdin)
        return work

    def ask(self, *arguments):
        """Return the JSON of a command that only reads, and so must succeed."""
        result = cmutool(*arguments, "--json")
        assert result.status == 0, f"`{arguments[0]}` failed: {result.out} {result.err}"
        return result.json

    @contextmanager
    def handwork(self, work):
        """Let the block change a board in the middle of some work. What was measured so far was of the board before."""
        self._read_runs(work)
        yield
        work.since_handwork = {board: board.condition() for board in work.bench.boards}

    def _read_runs(self, work):
        """Show the model the runs that this work has added to so far."""
        listed = {run["run"] for run in self.ask("runs", "--all")["runs"] if _is_of_cmus(run)}
        runs = listed - self._known_runs
        if work.run in listed:
            runs.add(work.run)
        self._known_runs = listed
        file_conditions = {}
        for name, file in self.readings_files.items():
            for place, condition in file.conditions.items():
                file_conditions[name, place] = condition
        for number in sorted(runs):
            run = cmutool("export", number, "--format", "json").json
            boards_by_id = _boards_by_id(run, work.bench, self.backups)
            before = {}
            for board_id, board in boards_by_id.items():
                before[board_id] = work.since_handwork[board]
            self.model.read_run(run, before, file_conditions)
            if work.process.was_killed:
                self.model.note_kill(run, boards_by_id)

    @contextmanager
    def reporting_tracebacks(self):
        """End the block with a finding if it raises an exception."""
        try:
            yield
        except Exception as error:
            self.report(f"a traceback: {type(error).__name__}", traceback.format_exc())

    # Checks

    def _check_work(self, work):
        """Check the verdicts, calibrations and certificates of one command, and then the whole record."""
        repaired = self._boards_repaired_after_a_failure()
        entries = self.model.settle(work.went_back)
        for entry in entries:
            self.findings += oracle.check_names(entry)
            self.findings += oracle.check_repairs(entry, self.model)
            if entry.board not in work.wronged:
                self.findings += oracle.check_failures(entry, work.before)
            if entry.verdict == "pass" and entry.run["purpose"] != "log":
                self.findings += oracle.check_pass(entry)
                if not work.wronged:
                    self.findings += oracle.check_calibration_of_pass(entry)
        if work.unconfirmed_references:
            passed = {entry.board for entry in entries if entry.verdict == "pass"}
            self.findings += oracle.check_slips(list(work.before.values()), passed, shares_supply=work.shares_supply)
        self._check_certificates(entries, repaired)
        self.model.end_command()

        histories_before = dict(self._histories)
        self.check_record(*work.before)
        # Step 3 loads a board before its chip is read. If the run stops there, nobody can know which board that was.
        unrecognised = {entry.board for entry in entries if entry.board not in entry.recognisable}
        for board, condition in work.before.items():
            if board in unrecognised:
                continue
            if board in work.reported or not work.process.was_killed:
                histories = (histories_before[board], self._histories[board])
                self.findings += oracle.check_write_is_in_history(board, condition, *histories)

    def _boards_repaired_after_a_failure(self):
        """Return the boards that have been repaired since a failure that cmutool knows to be theirs."""
        failures = []
        for past in self.model.pasts.values():
            failures += [failure.taken for failure in past.failures if failure.is_certain]
        for entry in self.model.entries.values():
            failures += [taken for taken in entry.new if taken.result == "fail"]
        return {taken.condition.board for taken in failures if taken.condition.is_before_a_repair}

    def _check_certificates(self, entries, repaired):
        """Print the certificates of these entries, and check them."""
        entries = [entry for entry in entries if entry.run["purpose"] != "log"]
        for run in sorted({entry.run["run"] for entry in entries}):
            cmutool("report", run, "--part", "certificates", "-o", "certificates.html")
            certificates = read_certificates(Path("certificates.html").read_text(encoding="utf-8"))
            Path("certificates.html").unlink()
            for entry in entries:
                if entry.run["run"] == run:
                    certificate = certificates[entry.json["id"]]
                    self.findings += oracle.check_certificate(entry, certificate)
                    self.findings += oracle.check_headline(entry, certificate, self.model)
                    self.findings += oracle.check_repairs_on_certificate(entry, certificate, repaired)

    def check_record(self, *handled):
        """Check each board's standing and label, the repair queue, the yield, and the handled boards' histories."""
        for board, scanned in self._scan(self.used_boards()).items():
            self._check_scan(board, scanned)
            if board in handled and scanned.get("name"):
                self._check_history(board, self._unambiguous_name(board, scanned["name"]))
        self.findings += oracle.check_repair_queue(self.ask("repairs")["boards"], self.model)
        for stats in self.ask("stats")["procedures"]:
            if stats["procedure"] == "cmu":
                self.findings += oracle.check_yield(stats, self.model)

    def _check_scan(self, board, scanned):
        label = scanned.get("name")
        if label and _RUN_AND_ID.fullmatch(label):
            label = None
        self.findings += oracle.check_standing(board, scanned["standing"], self.model.standings(board), "scan")
        self.findings += oracle.check_label(board, label, self.model.pasts[board], "scan")

    def _check_history(self, board, name):
        history = self.ask("history", name)
        self._histories[board] = json.dumps(history)
        self.findings += oracle.check_repairs_are_own(board, self._histories[board], "`history`")
        standings = self.model.standings(board, connected=False)
        self.findings += oracle.check_standing(board, history["standing"], standings, "history")
        self.findings += oracle.check_label(board, history["label"], self.model.pasts[board], "history")

    # Finding a board in the record

    def name_of(self, board):
        """Return the name by which a user would find a board in the record after scanning it, or None."""
        return self._unambiguous_name(board, self._scan([board])[board].get("name"))

    def _scan(self, boards):
        """Return what `scan` says of each board. Stand-ins are scanned, so that no board is disturbed."""
        strings = {}
        for board in boards:
            strings.setdefault((board.firmware, board.cmu.program), []).append(board)
        scanned = {}
        for string in strings.values():
            stand_ins = [board.stand_in(board_id) for board_id, board in enumerate(string, 1)]
            with Process(wire_up(VirtualClock(), stand_ins, BATTERY_V), self.record).running():
                scanned.update(zip(string, self.ask("scan")["boards"], strict=True))
        return scanned

    def _unambiguous_name(self, board, name):
        """Return the name that `scan` gave a board or, if a Lithiumate board has that label too, a run and an ID."""
        if name in self.labels_on_lithiumates:
            for entry in reversed(self.model.entries.values()):
                # An entry lacks a label that was given after its run. One without a chip stands only for itself.
                is_this_board = entry.board is board or entry.json["label"] == name
                if is_this_board and entry.json["fingerprint"]:
                    return str(entry)
        return name


def _is_of_cmus(run):
    return not run["procedure"].startswith("lithiumate")


def _boards_by_id(run, bench, backups):
    """Return the boards on the jig by the IDs that a run gives them: their places, or for a load their saved IDs."""
    # A board without a program passes every byte on, so the numbering goes past it.
    with_program = [board for board in bench.boards if board.cmu.program != "bootloader"]
    if run["purpose"] == "calibration" and with_program != bench.boards:
        return dict(enumerate(with_program, 1))
    boards = bench.boards
    if run["procedure"] == "restore":
        # A board that is not in the backup is not in the run, even if it has the ID of one that is.
        backup = next(iter(backups.values()))
        boards = [board for board in boards if board in backup.values]
    saved_ids = {board.flash.id: board for board in boards}
    if run["purpose"] != "log" or len(saved_ids) < len(boards):
        return bench.places
    # A board that was never numbered has no ID of its own. Unless the run lists it so, the load went by places.
    listed_ids = {board["id"] for board in run["boards"]}
    if _UNNUMBERED_ID in saved_ids and _UNNUMBERED_ID not in listed_ids:
        return bench.places
    return saved_ids
