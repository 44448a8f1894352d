import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmutool.boards.cmu.driver.errors import InService
from cmutool.boards.cmu.driver.gate import Consent, NeedsConsent
from cmutool.boards.cmu.in_service import Status, StressLog, crc12, parse_service_reply, with_checksum
from cmutool.boards.cmu.interface import open_string
from cmutool.boards.cmu.protocol import EARLY, REV61, XOFF
from cmutool.common.errors import InputError
from tests.boards.cmu.pack import PROGRAMS, Pack
from tests.boards.cmu.truth import Jig

TRANSCRIPTS = Path(__file__).parents[2] / "transcripts" / "in-service"


def scanned(pack):
    result = pack.run("scan", "--json")
    assert result.status == 0, result.err
    return result.json


def test_lines_get_the_checksums_that_the_firmware_took():
    assert [with_checksum("2sv", EARLY), with_checksum("2sv", REV61)] == [rb"2sv\k", rb"2sv\gD"]
    assert with_checksum("1sv#", None) == rb"1sv#\@EN"
    assert crc12(b"123456789") == b"Ud"


@pytest.mark.parametrize("firmware", ["early", "rev61", "rev64"])
def test_every_reply_of_the_real_firmware_is_read_and_its_checksum_accepted(firmware):
    recorded = json.loads((TRANSCRIPTS / f"{firmware}.json").read_text())
    cases = [case for case in recorded if "testical" not in case["programs"]]
    texts = "".join(step.get("expect", "") for case in cases for step in case["steps"])
    replies = re.findall(r"(?<=\r)\\[0-9]{3}:[^c][^\r]*", texts)
    assert len(replies) > 150
    assert [text for text in replies if not (parse_service_reply(text.encode()) or [0, False])[1]] == []


def test_a_checksum_that_is_a_digit_is_no_part_of_the_number():
    assert parse_service_reply(rb"\003:p 0005")[0].number == 0


@given(st.integers(0, 12), st.integers(0, 6))
def test_no_flipped_bit_passes_the_checksum(place, bit):
    line = bytearray(rb"\002:v 3261EY")
    line[place] ^= 1 << bit
    assert parse_service_reply(bytes(line)) is None


@given(st.binary(max_size=45) | st.from_regex(rb"\\[0-9]{3}:q( -?[0-9]{1,4}){7} [ -~]{0,2}", fullmatch=True))
def test_any_bytes_give_a_reply_or_nothing(line):
    parsed = parse_service_reply(line)
    assert parsed is None or line[4:].startswith(f":{parsed[0].tag} {parsed[0].text}".encode())


@pytest.mark.parametrize(
    ("byte", "program", "words"),
    [
        (0x90, "monitor", "stress 0 of 15"),
        (0x8D, "monitor", "stress 13 of 15"),
        (0xB6, "monitor", "stress 6 of 15 (all cells full)"),
        (0xA7, "monolith", "stress 7 of 15"),
        (0xA8, "monolith", "stress 8 of 15 (low voltage)"),
        (0xDF, "wmonolith", "stress 15 of 15 (high voltage or cold), comms error"),
    ],
)
def test_status_bytes_are_put_in_words(byte, program, words):
    assert str(Status.from_byte(byte, program)) == words


@pytest.mark.parametrize(
    ("log", "garbage"),
    [
        ("13 1 3620 2916 27 99 0000", False),
        ("00 0 3329 3329 31 99 0000", False),
        ("17 2 3400 2800 30 10 0010", False),
        ("00 0 3329 0000 31 99 0000", True),
        ("87 2 3329 0006 31 20 0000", True),
        ("05 7 3329 3329 31 20 0000", True),
        ("50 0 3329 1930 31 20 0000", True),
        ("19 2 3307 2966 25 25 0000", False),
        ("47 2 3307 2405 25 25 0000", False),
        ("04 1 3450 9999 25 20 0000", False),
        ("05 1 9012 3329 31 20 0000", True),
    ],
)
def test_a_log_that_cannot_be_true_is_garbage(log, garbage):
    assert StressLog(*map(int, log.split())).is_garbage is garbage


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize(
    ("options", "first"), [("", 1), ("&checksums=0&first=17", 17), ("&status=0", 1), ("&bmu=1", 1)]
)
def test_scan_reads_every_program_however_it_was_left(program, options, first):
    pack = Pack(program, options)
    pack.rig.set_cell(2, volts=3.62, degrees=30)
    pack.rig.clock.sleep(1)
    found = scanned(pack)
    assert (found["program"], found["count"], found["line_errors"]) == (program.partition("&")[0], 3, 0)
    assert [board["id"] for board in found["boards"]] == [first, first + 1, first + 2]
    assert [board["voltage_word"] for board in found["boards"]] == [board.flash.voltage_word for board in pack.boards]
    assert [board["stress"] > 10 for board in found["boards"]] == [False, True, False]
    assert found["boards"][1]["voltage_mv"] == pytest.approx(3620, abs=10)
    assert (found["status"] is None, bool(pack.harm())) == ("status=0" in options, False)


@pytest.mark.parametrize("options", ["", "&checksums=0&first=17"])
def test_scan_of_the_slowest_16_boards_takes_under_11_s_of_the_emulators_time(options):
    pack = Pack("monitor&firmware=rev64", options, cmus=16)
    assert scanned(pack)["count"] == 16
    assert pack.rig.clock.now() < 10.6


def test_a_long_string_is_read_without_holding_its_status_up():
    # One query to all of these boards would hold it up for longer than is allowed here.
    pack = Pack("monitor", cmus=28)
    assert scanned(pack)["count"] == 28
    assert pack.harm().status.bad == 0 and pack.harm().status.longest_gap_s < 0.3


@pytest.mark.parametrize("ids", [[1, 2, 5, 200], [3, 9], [*range(1, 19), 22]], ids=str)
def test_ids_with_gaps_are_all_found(tmp_path, ids):
    pack = Pack(cells=[f"id = {id}" for id in ids], folder=tmp_path)
    assert [board["id"] for board in scanned(pack)["boards"]] == ids


def test_boards_that_share_an_id_are_counted(tmp_path):
    found = scanned(Pack(cells=[f"id = {id}" for id in (1, 2, 1, 4)], folder=tmp_path))
    assert (found["count"], found["numbered"]) == (4, False)


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("checksums", [0, 1])
def test_noise_changes_no_stored_value_that_is_read(program, checksums):
    pack = Pack(program, f"&fault=noisy&checksums={checksums}", cmus=2)
    string = open_string(pack.port)
    saved = [string.board(id).flash() for id in (1, 2)]
    assert [(one.voltage_word, one.clock_word) for one in saved] == [
        (board.flash.voltage_word, board.flash.clock_word) for board in pack.boards
    ]


@pytest.mark.parametrize("program", PROGRAMS[:4])
@pytest.mark.parametrize("place", [1, 2, 3])
def test_a_testical_board_in_a_battery_is_named_as_the_cause(tmp_path, program, place):
    cells = [f'id = {n}\nprogram = "testical"' if n == place else "" for n in (1, 2, 3)]
    pack = Pack(program, cells=cells, folder=tmp_path)
    result = pack.run("scan")
    assert "runs TestICal" in result.out + result.err
    assert "in service" in pack.run("ids").err
    assert max(pack.sent) < 0x80 and b"j" not in re.sub(rb"\\[^\r]*", b"", pack.sent)


def monolith_before_a_spare(folder, monolith_id):
    pack = Pack("monolith", cells=[f"id = {monolith_id}", 'id = 1\nprogram = "testical"'], folder=folder)
    pack.port.drain(0.1)
    return pack


@pytest.mark.parametrize("wait_s", [0, 0.1, 0.2, 0.3, 0.4])
@pytest.mark.parametrize("just_powered", [False, True])
def test_a_spare_does_not_hide_a_batterys_board_that_has_its_id(tmp_path, wait_s, just_powered):
    pack = monolith_before_a_spare(tmp_path, monolith_id=1)
    if just_powered:
        pack.rig.power_cycle()
    pack.port.clock.sleep(wait_s)
    assert "is in service" in pack.run("ids").err
    assert max(pack.sent) < 0x80 and XOFF not in pack.sent


def test_one_status_byte_in_the_overflow_shows_a_batterys_board_before_a_spare(tmp_path):
    pack = monolith_before_a_spare(tmp_path, monolith_id=2)
    assert pack.port.read(pack.port.clock.now() + 1)
    # The next status byte falls into the overflow, and the one after it comes when the queries are over.
    pack.port.clock.sleep(0.49)
    assert "is in service" in pack.run("ids").err
    assert max(pack.sent) < 0x80 and XOFF not in pack.sent


def test_boards_that_were_left_in_hex_are_read_as_they_are():
    pack = Pack()
    pack.rig.set_cell(1, degrees=-8)
    string = open_string(pack.port)
    with string.line.gate.allowing(Consent.CHANGE):
        string.run("h")
    board = scanned(pack)["boards"][0]
    assert (board["voltage_mv"], board["temperature_c"]) == (pytest.approx(3300, abs=15), pytest.approx(-8, abs=2))


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_native_read_for_all_goes_to_each_board_in_turn(program):
    pack = Pack(program)
    answer = open_string(pack.port).run("V")
    assert ([(reply.board, reply.tag) for reply in answer.replies], answer.checked) == (
        [(n, "V") for n in (1, 2, 3)],
        True,
    )
    assert b"\rV" not in pack.sent


def test_a_native_change_is_sent_only_with_consent_and_a_danger_needs_more():
    pack = Pack()
    string = open_string(pack.port)
    with pytest.raises(NeedsConsent, match="erases the worst-stress log"):
        string.run("2s{")
    assert not pack.harm()
    with string.line.gate.allowing(Consent.CHANGE):
        string.run("2s{")
        with pytest.raises(NeedsConsent, match="off the battery"):
            string.run("1K")
    assert (len(pack.harm().changes), pack.harm().dangers) == (1, [])


@pytest.mark.parametrize("text", ["1s" + "v" * 43, "1sv°", "1s\x13"])
def test_a_native_line_that_cannot_be_sent_is_bad_input(text):
    with pytest.raises(InputError):
        open_string(Pack().port).run(text)


@pytest.mark.parametrize("in_service", [False, True])
def test_the_same_reads_work_on_the_bench_and_in_service(in_service):
    bench = Pack() if in_service else Jig(ids=[1, 2, 3])
    string = open_string(bench.port)
    cmu = string.board(2)
    saved_word = bench.boards[1].flash.voltage_word
    assert (string.in_service, list(string.survey_ids().boards)) == (in_service, [1, 2, 3])
    assert [values.voltage_word for values in cmu.ram_and_flash()] == [saved_word, saved_word]
    assert cmu.value("voltage_word") == cmu.readings().voltage_word == saved_word
    assert (cmu.live_readings().stress is not None) == (string.next_status() is not None) == in_service


def test_a_string_gives_only_the_commands_of_its_own_program():
    in_service = open_string(Pack().port)
    on_the_bench = open_string(Jig().port)
    assert in_service.require_service() is in_service
    assert on_the_bench.require_testical() is on_the_bench
    with pytest.raises(InService, match="this needs TestICal"):
        in_service.require_testical()
    with pytest.raises(InputError, match="run TestICal"):
        on_the_bench.require_service()
