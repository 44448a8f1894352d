"""Every route but the guided test: `ids`, `calibrate`, `backup`, `restore`, `flash`, the console and the API."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

import cmutool as api
from firmware_stub.cmu.images import practice_image
from tests.histories.every_route import oracle
from tests.histories.every_route.bench import PORT
from tests.histories.every_route.boards import ROOM_C, SUPPLY_V, Board
from tests.histories.every_route.moves import BENCH, PLACE, STRING, Sometimes, move, place_in
from tests.histories.every_route.moves.handwork import WRONG_WORDS
from tests.histories.every_route.moves.readings import SLIPS, write_readings
from tests.histories.every_route.workshop import BATTERY_V
from tests.support import cmutool

_SLIP_MV = Sometimes(0.4, [-15, 27, 90])
_KILL = Sometimes(0.1, range(600))
# The values that the first release kept in a backup.
_FIELDS_OF_OLD_BACKUP = ("voltage_word", "temperature_offset", "link_offset", "clock_word")
# The console lines that write a voltage word, and those that then save it.
_NAMED_SCRIPT = (["write word {id} {word}"], ["save {id}"])
_SCRIPT_IN_SERVICE = (["allow off-battery"], ["{id}s{word}'vw"])
_RAW_SCRIPTS = {
    "write": (["raw {id}s{word}'vw"], ["save {id}"]),
    "save": (["write word {id} {word}"], ["raw {id}su"]),
    "both": (["raw {id}s{word}'vw"], ["raw {id}su"]),
    "half a line": ([r"raw {id}s{word}'vw\c"], ["raw u"]),
    "half a line with the save": ([r"raw {id}s{word}'vwu\c"], [r"raw \r\c"]),
    "selected": (["raw {id}x", "raw {word}'vw"], ["raw u"]),
    "all but one": (["raw {id}S{word}'vw"], ["raw {id}Su"]),
    "address rubbed out": ([r"raw {id}s\x08\x08{word}'vw"], [r"raw {id}s\x08\x08u"]),
    "new ID": (["raw {id}s{word}'vw", "raw {id}s9'iw"], ["raw 9su"]),
    "no echo": (["raw {id}s{word}'vw", r"raw \x13\c"], ["raw {id}su"]),
}


@dataclass(frozen=True)
class Backup:
    """A backup's text, and the values that it should hold for each board, in the order of the string."""

    text: str
    values: dict[Board, dict[str, int]]
    is_old: bool

    def find(self):
        """Return a file that holds it, under whatever name, or None."""
        for path in sorted(Path().glob("pack*")):
            if path.read_text(encoding="utf-8") == self.text:
                return path
        return None


def battery_program(board):
    if board.firmware == "rev64":
        return "monolith"
    return "monitor"


def image_file(program, firmware):
    """Write a program's image, and return the file's name."""
    name = f"{program}-{firmware}.bin"
    Path(name).write_bytes(practice_image(program, firmware))
    return name


def number_if_needed(shop, bench):
    """Run `ids`, unless each board has the ID of its place."""
    if any(board.flash.id != place or board.cmu.ram.id != place for place, board in bench.places.items()):
        shop.run(bench, "ids", "--json")


def _is_sound(bench):
    """Return whether every board on the jig is free of faults, and runs TestICal."""
    return all(not board.faults and board.cmu.program == "testical" for board in bench.boards)


def _pad_mv(board):
    return round(board.condition().readings["voltage"].truth)


@move(2, string=STRING, bench=BENCH, first=Sometimes(0.5, [17]), kill_at_byte=_KILL)
def ids(shop, string="A", bench=1, first=1, kill_at_byte=None):
    jig = shop.mount(bench, shop.places(string))
    work = shop.run(jig, "ids", "--first", first, "--json", kill_at_byte=kill_at_byte)
    for board, before in work.before.items():
        if board.condition().calibration != before.calibration:
            shop.report("`ids` changed a calibration", str(board))


@move(
    10,
    string=STRING,
    bench=BENCH,
    slip_mv=Sometimes(0.25, [-15, 27, 90]),
    readings=Sometimes(0.35, ["new", *SLIPS]),
    temperature=Sometimes(0.3, [None, None, ROOM_C + 15]),
    force=Sometimes(0.2),
    kill_at_byte=_KILL,
)
def calibrate(shop, string="A", bench=1, slip_mv=0, readings=None, temperature=ROOM_C, force=False, kill_at_byte=None):
    """Calibrate a string to one voltage and temperature, or to a readings file, which may have a slip."""
    jig = shop.mount(bench, shop.places(string))
    arguments = ["calibrate", "--set-ids", "--json"]
    if readings:
        has_slip = readings != "new"
        arguments += ["--readings", write_readings(shop, jig.places, readings if has_slip else None).name]
    else:
        has_slip = slip_mv != 0 or temperature not in (None, ROOM_C)
        millivolts = round(mean(_pad_mv(board) for board in jig.boards)) + slip_mv
        arguments += ["--voltage", f"{millivolts}mV"]
        if temperature is not None:
            arguments += ["--temperature", temperature]
    if force:
        arguments.append("--force")

    with shop.working(jig, kill_at_byte) as work:
        if has_slip:
            work.wronged = set(jig.boards)
        work.unconfirmed_references = not force
        work.shares_supply = not readings
        work.result = cmutool(*arguments)
    if force and not has_slip and _is_sound(jig) and work.status not in (0, None):
        shop.report("`calibrate --force` refused good boards their true readings", work.result.err)


@move(6, string=STRING, bench=BENCH, old=Sometimes(0.2))
def backup(shop, string="A", bench=1, old=False):
    """Back a string up, always as pack.toml. With `old`, write the file that the first release did."""
    jig = shop.mount(bench, shop.places(string))
    number_if_needed(shop, jig)
    if old:
        shop.backups[string] = _write_old_backup(f"pack-{string}-old.toml", jig.places)
        return
    for name in ("pack.toml", f"pack-{len(list(Path().glob('pack*')))}.toml"):
        # Another name is used only if that one is refused.
        if shop.run(jig, "backup", name, "--json").status == 0:
            values = {board: vars(board.condition().calibration) for board in jig.boards}
            shop.backups[string] = Backup(Path(name).read_text(encoding="utf-8"), values, is_old=False)
            break
    for other, kept in list(shop.backups.items()):
        if kept.find() is None:
            shop.report("a string's only backup is gone", f"string {other}'s")
            del shop.backups[other]


def _write_old_backup(name, places):
    fields = list(_FIELDS_OF_OLD_BACKUP)
    if places[1].firmware == "rev64":
        fields.append("bolt_word")
    lines = ["version = 1", f'firmware = "{places[1].firmware}"', f"count = {len(places)}"]
    values = {}
    for place, board in places.items():
        values[board] = {field: getattr(board.flash, field) for field in fields}
        lines += ["[[cmu]]", f"id = {place}"]
        lines += [f"{field} = {value}" for field, value in values[board].items()]
    text = "\n".join(lines)
    Path(name).write_text(text, encoding="utf-8")
    return Backup(text, values, is_old=True)


def backups(shop):
    return shop.backups


@move(10, when=backups, bench=BENCH, onto=Sometimes(0.2, "AB"), same_boards=Sometimes(0.4), kill_at_byte=_KILL)
def restore(shop, bench=1, onto=None, same_boards=False, kill_at_byte=None):
    """Restore the first backup onto its string, as that is made up now, or onto another."""
    string, kept = next(iter(shop.backups.items()))
    jig = shop.mount(bench, shop.places(onto or string))
    is_as_it_was = jig.boards == list(kept.values)
    arguments = ["restore", kept.find(), "--json"]
    # An old backup has nothing to check the word against, so it is given only when it is true.
    same_boards = same_boards and (is_as_it_was or not kept.is_old)
    if same_boards:
        arguments.append("--same-boards")

    work = shop.run(jig, *arguments, kill_at_byte=kill_at_byte)
    shop.findings += oracle.check_restore(work.before.values(), kept, says_restored=work.status == 0)
    must_succeed = set(jig.boards) == set(kept.values) and (same_boards or not kept.is_old)
    if must_succeed and _is_sound(jig) and work.status not in (0, None):
        shop.report("`restore` refused a backup's own boards", work.result.err)


@move(
    6,
    string=STRING,
    bench=BENCH,
    testical=Sometimes(0.25),
    volts=Sometimes(0.15, [SUPPLY_V]),
    force=Sometimes(0.15),
    kill_at_byte=Sometimes(0.1, range(9000)),
)
def flash(shop, string="A", bench=1, testical=False, volts=BATTERY_V, force=False, kill_at_byte=None):
    """Load the battery's program into a string, or TestICal. A string without TestICal gets that."""
    places = shop.places(string)
    if testical or any(board.cmu.program != "testical" for board in places.values()):
        load_testical(shop, bench, places, kill_at_byte)
        return
    jig = shop.mount(bench, places, volts=volts)
    standings = {board: shop.model.standings(board) for board in jig.boards}
    was_sound = _is_sound(jig)
    may_bypass = any(oracle.may_bypass(board, volts) for board in jig.boards)
    arguments = ["flash", image_file(battery_program(places[1]), places[1].firmware), "--yes", "--json"]
    if force:
        arguments.append("--force")

    work = shop.run(jig, *arguments, kill_at_byte=kill_at_byte)
    for board in jig.boards:
        if board.in_service and not force:
            shop.findings += oracle.check_load(board, standings[board], volts)
    all_are_good = not may_bypass and all(allowed <= {"passed", "unknown"} for allowed in standings.values())
    # Nothing in an `early` image shows that it is a CMU's program, so --yes alone does not load it.
    must_load = force or (all_are_good and places[1].firmware != "early" and volts == BATTERY_V)
    if must_load and was_sound and work.status == 2:
        shop.report("`flash` refused good boards, or --force", work.result.json["error"])


def load_testical(shop, bench, places, kill_at_byte=None):
    """Load TestICal, after switching the power off and on as the manual says for boards without a program."""
    jig = shop.mount(bench, places, volts=BATTERY_V)
    jig.rig.act("power cycle", None)
    firmware = jig.boards[0].firmware
    arguments = ["flash", image_file("testical", firmware), "--yes", "--json"]
    if firmware == "early":
        # Nothing in an `early` image shows that it is TestICal.
        arguments.append("--force")
    work = shop.run(jig, *arguments, kill_at_byte=kill_at_byte)
    if work.status == 2:
        shop.report("`flash` refused to load TestICal", work.result.json["error"])


@move(
    6,
    string=STRING,
    bench=BENCH,
    place=PLACE,
    save=Sometimes(0.2, [False]),
    raw=Sometimes(0.5, list(_RAW_SCRIPTS)),
    kill_at_byte=_KILL,
)
def console_write(shop, string="A", bench=1, place=1, save=True, raw=None, kill_at_byte=None):
    """Write a voltage word in a console script, and save it or leave it in RAM. `raw` names one of _RAW_SCRIPTS."""
    jig = shop.mount(bench, shop.places(string))
    number_if_needed(shop, jig)
    place = place_in(jig.boards, place)
    write_lines, save_lines = _RAW_SCRIPTS.get(raw, _NAMED_SCRIPT)
    if jig.places[place].in_service:
        write_lines, save_lines = _SCRIPT_IN_SERVICE
    lines = list(write_lines)
    if save:
        lines += save_lines
    script = "\n".join(lines).format(id=place, word=WRONG_WORDS[jig.places[place].firmware])
    shop.run(jig, "run", "-", "--json", stdin=script, kill_at_byte=kill_at_byte)


@move(5, string=STRING, bench=BENCH, place=PLACE, step=Sometimes(0.5), slip_mv=_SLIP_MV, kill_at_byte=_KILL)
def console_calibrate(shop, string="A", bench=1, place=1, step=False, slip_mv=0, kill_at_byte=None):
    """Calibrate one board's voltage in the console, by its named command or by the guided test's steps."""
    jig = shop.mount(bench, shop.places(string))
    number_if_needed(shop, jig)
    place = place_in(jig.boards, place)
    millivolts = _pad_mv(jig.places[place]) + slip_mv
    if step:
        # The empty lines answer "What was done to it?", which is asked of a board with a sticker.
        lines = f"step 7c {place}\n{millivolts}\n\nstep 7k {place}\n\n"
    else:
        lines = f"calibrate voltage {place} {millivolts}\nsave {place}\n"
    with shop.working(jig, kill_at_byte) as work:
        if slip_mv:
            work.wronged = {jig.places[place]}
        work.unconfirmed_references = True
        work.result = cmutool("console", stdin=lines)


@move(
    6,
    string=STRING,
    bench=BENCH,
    place=PLACE,
    slip_mv=_SLIP_MV,
    force=Sometimes(0.2),
    ending=Sometimes(0.4, ["kill -9", "SIGTERM"]),
    kill_at_byte=_KILL,
)
def api_calibrate(shop, string="A", bench=1, place=1, slip_mv=0, force=False, ending=None, kill_at_byte=None):
    """Run a program that calibrates one board, and then switches the last board's bypass on. It may get a signal."""
    jig = shop.mount(bench, shop.places(string))
    number_if_needed(shop, jig)
    place = place_in(jig.boards, place)
    board = jig.places[place]
    with shop.working(jig, kill_at_byte) as work, work.process.catching_own_signals():
        if slip_mv:
            work.wronged = {board}
        work.unconfirmed_references = not force
        with suppress(api.CmutoolError, KeyboardInterrupt, SystemExit), api.connect(PORT, record=True) as cmus:
            with suppress(api.CmutoolError):
                cmus.board(place).calibrate(_pad_mv(board) + slip_mv, ROOM_C, force=force)
                work.reported.add(board)
            cmus.board(len(jig.boards)).set_bypass(True)
            if ending == "kill -9":
                work.process.kill()
            if ending == "SIGTERM":
                work.process.terminate()
    if work.process.was_terminated and jig.boards[-1].outputs_on():
        shop.report("an output was left on", f"{jig.boards[-1]}, after SIGTERM")
