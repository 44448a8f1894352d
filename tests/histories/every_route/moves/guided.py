"""The guided test: a new run, a resume and a retest."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

from firmware_stub.kinds import build_rig
from firmware_stub.settings import EmulatorSettings
from tests.histories.every_route import oracle
from tests.histories.every_route.bench import Process
from tests.histories.every_route.boards import Board, Condition
from tests.histories.every_route.model import REPLACED_ID_STEP
from tests.histories.every_route.moves import BENCH, PLACE, STRING, Sometimes, move
from tests.histories.every_route.moves.handwork import FAULTS, board_at
from tests.histories.every_route.moves.readings import SLIPS, old_readings, write_readings
from tests.histories.every_route.moves.tools import battery_program, image_file, load_testical, number_if_needed
from tests.histories.every_route.technician import Conduct, Technician
from tests.support import cmutool

_STOPS = ["2", "4", "4", "6", "7d", "7g", "7i", "7j", "8", "10", "failure", "sticker", "sticker"]
# The fields of Conduct, and where the tool is killed.
_SITTING = {
    "mishaps": Sometimes(0.15, [0.02, 0.05]),
    "hasty": Sometimes(0.4),
    "stop_at": Sometimes(0.25, _STOPS),
    "slip_mv": Sometimes(0.1, [-14, 16, 27, 90]),
    "instrument": Sometimes(0.06, ["meter low", "thermometer high"]),
    "solder": Sometimes(0.25, ["cured", "cured", "vcc-low"]),
    # A bypass that sticks in mid-run would change the other boards' readings, and no step looks for it after step 1.
    "breaks": Sometimes(0.08, [fault for fault in FAULTS if fault != "bypass-stuck"]),
    "kill_at_byte": Sometimes(0.08, range(2500)),
}
_STEPS = ["7g", "7", "10", "7c,7d,7k"]
_READINGS = ["new", "old", "old", *SLIPS]
_PRINTED_COMMAND = re.compile(r"cmutool (test .*--(resume|retest).*)")
# How many true readings of twelve boards may be doubted on thin leads.
_DOUBTS_ON_THIN_LEADS = 4


@dataclass
class GuidedRun:
    """What the technicians remember of a run of the guided test."""

    string: str
    number: int | None = None
    is_finished: bool = False
    # The command to go on with it, as cmutool printed it.
    next_command: list[str] = field(default_factory=list)
    # The jig as the last sitting left it.
    places: dict[int, Board] = field(default_factory=dict)
    bridged: set[int] = field(default_factory=set)
    conditions: list[Condition] = field(default_factory=list)
    # The references that have had their one slip.
    slipped_in: set[str] = field(default_factory=set)
    # Whether every sitting was careful, on the same boards, which nothing else changed.
    is_plain: bool = True


def stopped_runs(shop):
    return shop.stopped_runs


def runs_to_retest(shop):
    """Return the finished runs in which a board did not pass, newest first."""
    runs = []
    for run in reversed(shop.guided_runs.values()):
        if run.is_finished and _places_not_passed(shop, run):
            runs.append(run)
    return runs


@move(
    20,
    string=STRING,
    bench=BENCH,
    labels=Sometimes(0.5),
    only=Sometimes(0.07, _STEPS),
    readings=Sometimes(0.25, _READINGS),
    service=Sometimes(0.1),
    **_SITTING,
)
def start_test(shop, string="A", bench=1, labels=False, only=None, readings=None, service=False, **sitting):
    """Start a run. With `service`, step 10s loads the battery's program."""
    places = shop.places(string)
    arguments = ["test"]
    if labels:
        arguments.append("--labels")
    if service:
        image = image_file(battery_program(places[1]), places[1].firmware)
        Path(f"{image}.toml").write_text(f'version = 1\nservice_image = "{image}"\n')
        arguments += ["--limits", f"{image}.toml"]
    shop.mount(bench, places)
    if only:
        number_if_needed(shop, shop.benches[bench])
        arguments += ["--only", only]
    run = GuidedRun(string, is_plain=not only)
    _sit(shop, bench, run, arguments, readings, **sitting)


@move(
    30,
    when=stopped_runs,
    bench=Sometimes(0.3, [2]),
    other_string=Sometimes(0.15),
    as_left=Sometimes(0.5),
    count=Sometimes(0.05, [5]),
    **_SITTING,
)
def resume(shop, bench=1, other_string=False, as_left=False, count=None, **sitting):
    """Type the command that a bench was shown when its run stopped, with that run's string or with another.

    The jig is set up again first. With `as_left` it is not, if it still holds the run's boards.
    """
    if bench not in shop.stopped_runs:
        bench = min(shop.stopped_runs)
    run = shop.stopped_runs[bench]
    places = _places_for(shop, run, other_string)
    is_same_string = run.places.items() <= places.items()
    if is_same_string:
        places = run.places
    is_untouched = is_same_string and [board.condition() for board in places.values()] == run.conditions
    run.is_plain = run.is_plain and is_untouched
    if not (as_left and is_untouched and shop.benches[bench].places == places):
        shop.mount(bench, places)
        for place in run.bridged & places.keys():
            shop.benches[bench].rig.act("bridge", place)
    arguments = list(run.next_command)
    if count:
        arguments += ["--count", count]
    can_talk = all(board.cmu.program == "testical" and "dead" not in board.faults for board in places.values())

    work = _sit(shop, bench, run, arguments, **sitting)
    if count and work.status in (0, 1) and len(work.result.json["boards"]) != count:
        shop.report("an option was neither honoured nor refused", f"--resume --count {count}")
    if work.status in (2, 3) and run.is_plain and can_talk and not count:
        shop.report(f"a resume on its own boards ended with status {work.status}", work.result.json["error"])


@move(
    16,
    when=runs_to_retest,
    bench=BENCH,
    older=Sometimes(0.2),
    other_string=Sometimes(0.15),
    failed_only=Sometimes(0.5),
    only=Sometimes(0.2, _STEPS),
    readings=Sometimes(0.1, ["new", "old"]),
    **_SITTING,
)
def retest(shop, bench=1, older=False, other_string=False, failed_only=False, only=None, readings=None, **sitting):
    """Retest the newest run that needs it, or the oldest, by the command that was shown at its end."""
    runs = runs_to_retest(shop)
    run = runs[0]
    if older:
        run = runs[-1]
    places = _places_for(shop, run, other_string)
    if failed_only or any(board.in_service for board in places.values()):
        places = {place: places[place] for place in _places_not_passed(shop, run) if place in places}
    if not places:
        return
    arguments = list(run.next_command)
    if only:
        arguments += ["--only", only]
    shop.mount(bench, places)
    run.is_plain = False
    _sit(shop, bench, run, arguments, readings, **sitting)


@move(2, place=PLACE, broken=Sometimes(0.7))
def test_lithiumate(shop, place=1, broken=False):
    """Test a Lithiumate board whose label happens to be that of a CMU of string A."""
    label = board_at(shop, "A", place).label
    if label in shop.labels_on_lithiumates:
        return
    shop.labels_on_lithiumates.add(label)
    pairs = [("boards", "1")]
    if broken:
        pairs.append(("fault", "1:load-stuck"))
    rig = build_rig("lithiumate", EmulatorSettings.parse(pairs), shop.clock)
    board = mock.Mock(label=label, repairs=[])
    technician = Technician(rig, {1: board}, Conduct(), set(), handwork=None, last_seen={})
    with Process(rig, shop.record).running():
        result = _answered_by(technician, ["test", "lithiumate-fixture", "--count", 1, "--labels"])
    if result.json["boards"][0]["repairs"]:
        shop.report("a board is given another's failure and repair", f"the Lithiumate board {label} has a CMU's")
    shop.check_record(board_at(shop, "A", place))


@move(0)
def pass_every_board(shop):
    """Take the manual's way to a pass with each used board that lacks one: a repair, TestICal and a new run."""
    boards_by_firmware = {}
    for board in shop.used_boards():
        if board.faults or shop.model.standings(board) != {"passed"}:
            boards_by_firmware.setdefault(board.firmware, []).append(board)
    for boards in boards_by_firmware.values():
        shop.take_off(*boards)
        for board in boards:
            if board.faults:
                board.repair()
            if board.cmu.program != "testical":
                load_testical(shop, 1, {1: board})
        shop.mount(1, dict(enumerate(boards, 1)))
        work = _sit(shop, 1, GuidedRun("A"), ["test", "--labels"])
        for board in boards:
            if shop.model.standings(board) != {"passed"}:
                shop.report("a good board is refused for good", f"{board}: {work.result and work.result.err[-500:]}")


def _places_for(shop, run, other_string):
    """Return the string that a run was started on, as it is made up now, or its look-alike."""
    if not other_string:
        return shop.places(run.string)
    if run.string == "A":
        return shop.places("B")
    return shop.places("A")


def _places_not_passed(shop, run):
    places = []
    for entry in shop.model.entries_of(run.number):
        if entry.verdict != "pass" and entry.json["id"] < REPLACED_ID_STEP:
            places.append(entry.json["id"])
    return sorted(places)


def _answered_by(technician, arguments):
    """Run a guided test. The offer to go on with an unfinished run instead is declined."""
    with mock.patch("cmutool.cli.guided.sitting.choose_operator", technician.come_to):
        return cmutool(*arguments, "--json", stdin="n\n")


def _sit(shop, bench_number, run, arguments, readings=None, kill_at_byte=None, **conduct_fields):
    """Work through one sitting on the boards that are on a bench's jig, check it, and return its Work."""
    bench = shop.benches[bench_number]
    conduct = Conduct(**conduct_fields)
    goes_on = run.number is not None
    if readings:
        arguments = [*arguments, "--readings", _readings_file(shop, bench, run, readings).name]
    file_has_slip = any(name in arguments and file.has_slip for name, file in shop.readings_files.items())
    is_careful = conduct.is_careful and not file_has_slip

    def handwork():
        work.run = technician.run
        return shop.handwork(work)

    technician = Technician(bench.rig, bench.places, conduct, run.slipped_in, handwork, shop.model.last_seen())
    with shop.working(bench, kill_at_byte) as work:
        try:
            work.result = _answered_by(technician, arguments)
        finally:
            work.run = technician.run
            work.wronged = _wronged_boards(technician, bench, file_has_slip)
            work.went_back = technician.went_back
            work.shares_supply = True
            # A faulty instrument gives the same reading again, which confirms it.
            work.unconfirmed_references = not (conduct.instrument and technician.doubts)

    for prompt in technician.unknown_questions:
        shop.report("the technician does not know a question", f"teach technician.py to answer {prompt!r}")
    if run.number and work.run not in (None, run.number):
        shop.report("the command that was shown went on with another run", f"run {work.run}, for {run.number}")
        run = shop.guided_runs.get(work.run, GuidedRun(run.string))
        run.is_plain = False
    run.is_plain = run.is_plain and is_careful and not (conduct.breaks or conduct.solder)
    _remember(shop, bench_number, run, work)
    _check_sitting(shop, run, work)
    if is_careful and not conduct.breaks:
        _check_doubts(shop, work, technician.doubts, goes_on)
    return work


def _readings_file(shop, bench, run, readings):
    """Return the readings file for a sitting: an old one, a new one, or a new one with this slip."""
    if readings == "old":
        return old_readings(shop, bench.places)
    if readings == "new":
        return write_readings(shop, bench.places)
    # Two slips can bear each other out.
    run.slipped_in.update(["pad voltage", "temperature"])
    return write_readings(shop, bench.places, slip=readings)


def _wronged_boards(technician, bench, file_has_slip):
    """Return the boards that may fail through no fault of their own."""
    if file_has_slip or None in technician.wronged:
        return set(bench.boards)
    return {board for place, board in bench.places.items() if place in technician.wronged}


def _remember(shop, bench_number, run, work):
    """Note how a sitting left its run and the jig, and which command goes on from there."""
    entries = shop.model.entries_of(work.run)
    if not any(entry.taken for entry in entries) or work.status == 2:
        return
    run.number = work.run
    run.is_finished = entries[0].run["state"] == "finished"
    run.places = work.bench.places
    run.bridged = set(work.bench.rig.bridged)
    run.conditions = [board.condition() for board in work.bench.boards]
    shop.guided_runs[run.number] = run
    for number, stopped in list(shop.stopped_runs.items()):
        if stopped is run:
            del shop.stopped_runs[number]
    if not run.is_finished:
        shop.stopped_runs[bench_number] = run

    printed = work.result and _PRINTED_COMMAND.search(work.result.err)
    if printed:
        run.next_command = shlex.split(printed[1])
    # A tool that was killed has shown nothing, so the technician looks the run up.
    elif run.is_finished:
        run.next_command = ["test", "--retest", "--run", run.number]
    else:
        run.next_command = ["test", "--resume", "--run", run.number]


def _check_sitting(shop, run, work):
    """Check the exit status, which boards got the battery's program, and that a plain run passed its good boards."""
    entries = shop.model.entries_of(work.run)
    if work.status == 0 and any(entry.verdict != "pass" for entry in entries):
        shop.report("exit status 0, though not every board passed", f"run {work.run}")
    for entry in entries:
        board = entry.board
        if board not in work.before:
            continue
        if board.in_service and work.before[board].program != board.cmu.program:
            shop.findings += oracle.check_load_in_test(entry, shop.model.pasts[board])
        if run.is_plain and run.is_finished and not board.faults and entry.verdict != "pass":
            shop.report("a careful run did not pass a good board", f"{entry} ({board}) is {entry.verdict}")


def _check_doubts(shop, work, doubts, goes_on):
    """A careful technician is not made to measure again, where every board is new or reads true."""
    if not all(oracle.is_new_or_true(condition) for condition in work.before.values()):
        return
    allowed = 0
    if goes_on:
        # A board may still hold, unsaved, a wrong reference of an earlier sitting. The true one contradicts that, and
        # only measuring again can show which is right.
        allowed += oracle.wrong_calibrations_in_ram(work.before.values())
    if shop.stock.thin_leads:
        allowed += _DOUBTS_ON_THIN_LEADS
    # New boards may all happen to err one way. They then question the meter, and the thermometer, once.
    allowed += oracle.instruments_in_doubt(list(work.before.values()))
    if doubts > allowed:
        shop.report("true readings of good boards were doubted", f"{doubts} times")
