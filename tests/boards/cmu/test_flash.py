import io
import random
from itertools import pairwise
from unittest import mock
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from intelhex import IntelHex

from cmutool.boards.cmu.flash.image import parse_image
from cmutool.boards.cmu.in_service import xor_of
from cmutool.common.errors import InputError
from cmutool.port.simulated import SimulatedPort, rig_for
from firmware_stub.cmu.images import practice_image
from tests.support import IN_BURSTS, cmutool
from tests.technician import measured

SIZES = {"early": (8192, 7680), "rev61": (8192, 7680), "rev64": (16384, 15360)}


def raw(firmware):
    return random.Random(1).randbytes(SIZES[firmware][0])


def as_hex(data):
    memory, text = IntelHex(), io.StringIO()
    memory.frombytes(data, 0x10000 - len(data))
    memory[0x1017] = 6
    memory.write_hex_file(text)
    return text.getvalue()


def as_ti_txt(data):
    rows = [data[n : n + 16].hex(" ").upper() for n in range(0, len(data), 16)]
    return "\n".join([f"@{0x10000 - len(data):04X}", *rows, "q", ""])


class Bench:
    def __init__(self, tmp_path, firmware, settings="", numbered=True, adapter=IN_BURSTS):
        self.firmware = firmware
        self.rig = rig_for(f"sim://?cmus=2&firmware={firmware}{adapter}&{settings}", "cmu")
        self.path = tmp_path / "program.bin"
        self.path.write_bytes(raw(firmware))
        body = raw(firmware)[: SIZES[firmware][1] - 1]
        self.payload = body + bytes([xor_of(body)])
        self.rig.act("supply down", None)
        if numbered:
            assert self.run("ids", "--first", 5).status == 0

    def run(self, *arguments):
        with mock.patch("cmutool.port.simulated.rig_for", return_value=self.rig):
            return cmutool(*arguments, "--sim", "--json")

    def flash(self, program=None):
        if program:
            self.path.write_bytes(practice_image(program, self.firmware))
        # Neither random bytes nor `early` programs are recognised.
        force = [] if program and self.firmware != "early" else ["--force"]
        return self.run("flash", self.path, "--yes", *force)

    @property
    def loaded(self):
        return all((board.program, board.image) == ("testical", self.payload) for board in self.rig.boards)


def meddle(at_byte, action):
    """Passes the write that holds this byte of the session through `action`, once."""
    write, sent = SimulatedPort._write, [0]

    def meddling(port, data):
        before, sent[0] = sent[0], sent[0] + len(data)
        write(port, action(data) if before <= at_byte < sent[0] else data)

    return mock.patch.object(SimulatedPort, "_write", meddling)


@pytest.mark.parametrize("firmware", SIZES)
def test_the_program_is_loaded_and_the_calibration_is_kept_first(tmp_path, firmware):
    bench = Bench(tmp_path, firmware, adapter="")
    before = [board.flash for board in bench.rig.boards]
    result = bench.flash()
    assert (result.status, result.json["result"], bench.loaded) == (0, "pass", True)
    assert [board.flash for board in bench.rig.boards] == before == [board.ram for board in bench.rig.boards]
    assert all(len(board.saves) == 1 for board in bench.rig.boards)
    assert [board["id"] for board in result.json["boards"]] == [5, 6]
    assert measured(result.json["boards"][1], "keep", "saved clock word")[0]["value"] == before[1].clock_word
    assert ("may be `early` boards" in result.err) == (firmware == "early")


@pytest.mark.parametrize("program", ["testical", "bootloader", "monitor"])
@pytest.mark.parametrize(("firmware", "other"), [("rev61", "rev64"), ("rev64", "rev61")])
def test_only_an_image_that_fits_is_loaded_whatever_the_boards_run(tmp_path, program, firmware, other):
    bench = Bench(tmp_path, firmware, f"program={program}", numbered=False)
    bench.path.write_bytes(raw(other))
    refused = bench.flash()
    assert (refused.status, "does not fit" in refused.json["error"]) == (2, True)
    assert [board.program for board in bench.rig.boards] == [program] * 2
    assert not bench.rig.harm()
    bench.path.write_bytes(raw(firmware))
    assert (bench.flash().status, bench.loaded) == (0, True)


@pytest.mark.parametrize(("firmware", "numbered"), [("rev61", True), ("rev61", False), ("rev64", True)])
@pytest.mark.parametrize("damage", [lambda data: bytes([data[0] ^ 4]) + data[1:], lambda data: data[2:]])
def test_a_damaged_download_is_sent_again(tmp_path, firmware, numbered, damage):
    bench = Bench(tmp_path, firmware, numbered=numbered)
    with meddle(3000, damage):
        result = bench.flash()
    assert (result.status, bench.loaded) == (0, True)
    assert measured(result.json["bench"], "load", "tries")[0]["value"] == 2


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_an_interrupted_download_says_so_and_is_rescued(tmp_path, firmware):
    def interrupt(_):
        raise KeyboardInterrupt

    bench = Bench(tmp_path, firmware)
    with meddle(3000, interrupt):
        result = bench.flash()
    assert (result.status, "NO PROGRAM" in result.json["error"]) == (3, True)
    assert (bench.flash().status, bench.loaded) == (0, True)


KINDS = [(firmware, "monitor") for firmware in SIZES] + [("rev64", "monolith"), ("rev64", "wmonolith")]


@pytest.mark.parametrize(("firmware", "program"), KINDS)
def test_a_battery_program_comes_off_and_goes_back_on(tmp_path, firmware, program):
    bench = Bench(tmp_path, firmware, f"program={program}", numbered=False)
    boards = bench.rig.boards
    before = [board.flash for board in boards]
    off = bench.flash("testical")
    assert (off.status, [board.program for board in boards]) == (0, ["testical"] * 2)
    assert measured(off.json["boards"][1], "keep", "saved voltage word")[0]["value"] == before[1].voltage_word
    assert 3280 < measured(off.json["boards"][1], "keep", "lowest voltage logged")[0]["value"] < 3320
    back = bench.flash(program)
    assert (back.status, back.json["result"], "NO PROGRAM" in back.err) == (0, "pass", False)
    assert [(board.program, board.flash) for board in boards] == [(program, flash) for flash in before]
    for place, board in enumerate(boards, 1):
        assert board.chip.stress_log.stress <= 5 and 3280 < board.chip.stress_log.lowest_mv < 3320
        assert not bench.rig.observe("any led", place) or bench.rig.observe("blue led", place)


@pytest.mark.parametrize("firmware", SIZES)
def test_new_boards_get_saved_ids_before_a_battery_program(tmp_path, firmware):
    bench = Bench(tmp_path, firmware, numbered=False)
    assert bench.flash("monitor").status == 0
    assert [board.flash.id for board in bench.rig.boards] == [1, 2]


def test_testical_does_not_number_new_boards(tmp_path):
    bench = Bench(tmp_path, "rev61", numbered=False)
    assert (bench.flash("testical").status, [board.saves for board in bench.rig.boards]) == (0, [[], []])


@pytest.mark.parametrize("firmware", SIZES)
def test_an_unknown_image_that_turns_out_to_be_testical_leaves_new_boards_unnumbered(tmp_path, firmware):
    bench = Bench(tmp_path, firmware, numbered=False)
    before = [board.ram for board in bench.rig.boards]
    result = bench.flash()
    assert (result.status, "saved IDs" in result.err) == (0, False)
    assert [(board.ram, board.flash) for board in bench.rig.boards] == [(values, values) for values in before]


@pytest.mark.parametrize("numbered", [True, False])
def test_an_unknown_image_that_turns_out_to_be_monolith_is_finished_off(tmp_path, numbered):
    bench = Bench(tmp_path, "rev64", numbered=numbered)
    with mock.patch("firmware_stub.cmu.software.program_in", return_value="monolith"):
        assert bench.flash().status == 0
    assert [board.flash.id for board in bench.rig.boards] == ([5, 6] if numbered else [1, 2])
    assert all(board.chip.thresholds.alarm == 12 for board in bench.rig.boards)


def test_ids_that_do_not_start_at_1_are_no_communications_error(tmp_path):
    result = Bench(tmp_path, "rev64").flash("monolith")
    assert (result.status, [board["id"] for board in result.json["boards"]]) == (0, [5, 6])


def test_thresholds_that_did_not_take_fail_the_board(tmp_path):
    with mock.patch("cmutool.boards.cmu.flash.commissioning._THRESHOLDS", "1s3130 40'VTh12'aTh3410'bTh3450'fTh"):
        result = Bench(tmp_path, "rev64", numbered=False).flash("monolith")
    assert (result.status, [board["result"] for board in result.json["boards"]]) == (1, ["pass", "fail"])
    assert measured(result.json["boards"][1], "answer", "has its thresholds")[0]["result"] == "fail"


def test_boards_in_service_get_the_password_slowly(tmp_path):
    bench = Bench(tmp_path, "rev64", "program=monitor", numbered=False)
    line, times = bench.rig.line, {}
    write = line.write
    line.write = lambda data, now: (times.setdefault(data, now), write(data, now))
    assert bench.flash().status == 0
    password = [times[bytes([byte])] for byte in (5, 4, 3, 1)]
    assert all(later - earlier >= 0.1 for earlier, later in pairwise(password))


@pytest.mark.parametrize("places", [(1, 2), (2,)])
def test_monitors_bootloader_is_replaced_once_testical_is_on_it(tmp_path, places):
    faults = "&".join(f"fault={place}:monitor-bootloader" for place in places)
    bench = Bench(tmp_path, "rev61", f"program=monitor&{faults}", numbered=False)
    assert bench.flash("testical").status == 0
    assert not any(board.hardware.monitor_bootloader for board in bench.rig.boards)


@pytest.mark.parametrize(
    ("firmware", "programs"),
    [("early", ("bootloader", "testical")), ("rev61", ("monitor", "testical")), ("rev64", ("bootloader", "monitor"))],
)
def test_a_string_of_different_programs_gets_one(tmp_path, firmware, programs):
    scenario = tmp_path / "string.toml"
    scenario.write_text("".join(f'[[cmu]]\nid = {n}\nprogram = "{name}"\n' for n, name in enumerate(programs, 1)))
    bench = Bench(tmp_path, firmware, f"scenario={quote(str(scenario))}", numbered=False)
    assert (bench.flash("monitor").status, [board.program for board in bench.rig.boards]) == (0, ["monitor"] * 2)


def test_an_early_board_that_cannot_be_saved_first_does_not_get_a_battery_program(tmp_path):
    scenario = tmp_path / "string.toml"
    scenario.write_text('[[cmu]]\nid = 1\nprogram = "bootloader"\n[[cmu]]\n')
    bench = Bench(tmp_path, "early", f"scenario={quote(str(scenario))}", numbered=False)
    result = bench.flash("monitor")
    assert ("lost its program" in result.json["error"], bench.rig.boards[1].program) == (True, "testical")


@pytest.mark.parametrize("program", ["monolith", "bootloader"])
def test_nothing_harmful_is_sent_until_the_boards_are_said_to_be_off_the_battery(tmp_path, program):
    bench = Bench(tmp_path, "rev64", f"program={program}", numbered=False)
    questions = []
    with (
        mock.patch("cmutool.cli.cmu.flash.is_terminal", return_value=True),
        mock.patch("click.confirm", lambda question, err: questions.append(question)),
    ):
        assert bench.run("flash", bench.path).status == 2
    assert questions == ["Are the boards off the battery?"]
    assert not bench.rig.harm() and [board.program for board in bench.rig.boards] == [program] * 2


@pytest.mark.parametrize(("firmware", "program"), [("rev61", "monitor"), ("rev64", "monolith")])
def test_boards_that_run_at_an_eighth_of_real_time_are_loaded_at_the_first_try(tmp_path, firmware, program):
    bench = Bench(tmp_path, firmware, f"program={program}", numbered=False)
    line = bench.rig.line
    write, read, next_due = line.write, line.read, line.next_due
    line.write, line.read = lambda data, now: write(data, now / 8), lambda now: read(now / 8)
    line.next_due = lambda: next_due() and next_due() * 8
    for result in (bench.flash("testical"), bench.flash(program)):
        assert (result.status, measured(result.json["bench"], "load", "tries")[0]["value"]) == (0, 1)


def test_an_adapters_own_nuls_are_no_damage(tmp_path):
    bench = Bench(tmp_path, "rev64", "nul=1")
    bench.path.write_bytes(b"\xb0\r\\\0" + raw("rev64")[4:])
    assert measured(bench.flash().json["bench"], "load", "tries")[0]["value"] == 1


def test_the_bmus_port_is_refused(tmp_path):
    bench = Bench(tmp_path, "rev64", "program=monolith&bmu=1", numbered=False)
    result = bench.flash()
    assert (result.status, "BMU's port" in result.json["error"], bool(bench.rig.harm())) == (2, True, False)


def test_a_rev61_program_is_kept_from_early_boards_unless_the_user_knows_better(tmp_path):
    bench = Bench(tmp_path, "early", numbered=False)
    bench.path.write_bytes(practice_image("testical", "rev61"))
    result = bench.flash()
    assert (result.status, "rev61 program" in result.json["error"]) == (2, True)
    with mock.patch("cmutool.cli.cmu.flash.is_terminal", return_value=True), mock.patch("click.confirm") as confirm:
        assert bench.run("flash", bench.path).status == 0
    assert confirm.call_args_list[0].args == ("Are these really rev61 boards?",)


def test_a_script_must_say_yes(tmp_path):
    bench = Bench(tmp_path, "rev61", numbered=False)
    assert bench.run("flash", bench.path).status == 2
    assert bench.rig.line.bytes_crossed == 0


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
@pytest.mark.parametrize("form", [as_hex, as_ti_txt])
@pytest.mark.parametrize(("encoding", "end"), [("ascii", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_every_format_gives_the_same_image(firmware, form, encoding, end):
    text = form(raw(firmware)).replace("\n", end)
    assert parse_image(text.encode(encoding), "x") == parse_image(raw(firmware), "x")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (raw("rev61")[:-1], "8,191 bytes long"),
        (b"\xff" * 8192, "holds no program"),
        (b"some notes\n".ljust(8192), "it is text"),
        (as_hex(raw("rev61"))[:9000].encode(), "cut short"),
        (as_hex(raw("rev61")).replace(":10E010", ":10E011").encode(), "damaged Intel HEX"),
        (as_ti_txt(raw("rev61"))[:9000].encode(), "cut short"),
        (as_hex(raw("rev61")).encode() * 2, "two files are joined"),
        (as_hex(raw("rev61")).strip().encode("utf-8-sig") * 2 + b"\x1a", "two files are joined"),
        (as_ti_txt(raw("rev61")).encode() * 2, "line 514, as when two files are joined"),
        (b"\x7fELF" + raw("rev61")[4:], "an ELF file"),
        (b"@8000\n01 02\nq", "outside a CMU's program memory"),
        (b"@E000\n01 2\nq", "line 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_image_is_refused_with_its_cause(data, words):
    with pytest.raises(InputError, match=words):
        parse_image(data, "x")


@given(st.binary() | st.from_regex(rb"[:@][0-9A-F @\n]{0,40}\n(q|:00000001FF)", fullmatch=True))
def test_any_file_is_an_image_with_a_good_checksum_or_a_clear_error(data):
    try:
        assert xor_of(parse_image(data, "x").payload) == 0
    except InputError as error:
        assert error.cause.startswith("x ")
