"""A few runs of each kind of damage. `scripts/bench bad_line` makes thousands."""

import os
import re
from contextlib import contextmanager
from unittest import mock

import pytest

from cmutool.boards.cmu.driver.string import CmuString
from firmware_stub.cmu.images import practice_image
from tests.boards.cmu.damage import COMMANDS, wrongs_after_one_fault
from tests.boards.cmu.truth import FIRMWARES, Jig, calibrate, calibrate_on_a_bad_line, calibrate_with_one_fault
from tests.support import IN_BURSTS

# A new word's reply follows the echo of the line that calibrates.
WORD_OF_1, WORD_OF_2 = rb"'vcv'vr\r.001:  ", rb"'vcv'vr\r.002:  "


def once(after, change):
    """For `tamper`: changes the first byte that follows a match of the pattern `after`. None loses it."""
    seen, pending = bytearray(), [change]

    def tamper(byte):
        due = pending and byte != 0xFF and re.search(after + rb"\Z", seen[-80:])
        seen.extend([byte] * (byte != 0xFF))
        return [byte] if not due else [] if pending.pop() is None else [byte ^ change]

    return tamper


@contextmanager
def one_damaged_byte(jig, after, change):
    """Damages a received byte as `once` does, and checks that there was such a byte."""
    damage, damaged = once(after, change), []

    def tamper(byte):
        received = damage(byte)
        damaged.append(received != [byte])
        return received

    jig.tamper(received=tamper)
    yield
    assert any(damaged)


def line_errors(outcome):
    return next(m["value"] for m in outcome.json["bench"]["measurements"] if m["name"] == "line errors")


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(("seed", "options"), [(0, "fault=noisy"), (1, "flip=1/150&lose=1/150&fault=late&latency=16")])
def test_calibration_finishes_right_on_a_noisy_line(tmp_path, firmware, seed, options):
    outcome, wrongs = calibrate_on_a_bad_line(tmp_path, firmware, seed, options)
    assert (outcome.status, wrongs) == (1 - seed, [])
    assert line_errors(outcome) > 0


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("options", ["late=1", "latency=16"])
def test_replies_that_are_late_or_bunched_are_no_errors(tmp_path, firmware, options):
    outcome, wrongs = calibrate_on_a_bad_line(tmp_path, firmware, 1, options)
    assert (outcome.status, wrongs, line_errors(outcome)) == (0, [], 0)


@pytest.mark.parametrize(("options", "status"), [("fault=noisy:6", 3), ("trickle=20", 3), ("trickle=700", 0)])
def test_a_hopeless_line_is_given_up_with_nothing_wrong(tmp_path, options, status):
    outcome, wrongs = calibrate_on_a_bad_line(tmp_path, "rev61", 1, options)
    assert (outcome.status, wrongs) == (status, [])


@pytest.mark.parametrize("place", [40, 122, *range(170, 1100, 130)])
def test_a_rerun_completes_the_job_after_an_unplugging(tmp_path, place):
    outcome, wrongs = calibrate_with_one_fault(tmp_path, FIRMWARES[place % 3], "unplugged", place)
    assert (outcome.status, wrongs) == (0, [])


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_a_line_whose_echo_was_wrong_never_runs(firmware):
    jig = Jig(firmware, ids=[1, 2])
    string = CmuString(jig.port)
    jig.wire.clear()
    # `t` becomes `u`.
    jig.tamper(sent=once(b"2s", 0x01))
    assert 10 < string.board(2).temperature() < 40
    sent = b"".join(data for direction, data in jig.wire if direction == "sent").replace(b"\xff", b"")
    assert sent.split(b"\r")[0].startswith(b"2st\x11\x1b" + b" " * 48)
    assert (jig.boards[1].saves, string.line.errors) == ([], 1)


def test_synchronising_never_runs_half_a_line_when_spaces_are_lost():
    jig = Jig("rev64", ids=[1, 2])
    jig.type("u")
    lost = iter(range(70))
    jig.tamper(sent=lambda byte: [] if byte in b" \xff" and next(lost, None) is not None else [byte])
    CmuString(jig.port)
    assert [board.saves for board in jig.boards] == [[], []]


@pytest.fixture(scope="module")
def clean_run_bytes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    jig = Jig()
    with mock.patch.dict(os.environ, CMUTOOL_SETUP=str(folder / "setup.toml")):
        calibrate(jig, folder)
    return jig.rig.line.bytes_crossed


@pytest.mark.parametrize(
    ("sent", "received"),
    [
        pytest.param(None, (WORD_OF_1 + rb"-?\d{4}", 1), id="the last digit of a word"),
        pytest.param(None, (WORD_OF_2 + b"-3", 1), id="a word, out of range"),
        pytest.param(None, (WORD_OF_2, None), id="the sign of a word"),
        pytest.param(None, (b"002:v 3", 1), id="the reading before"),
        pytest.param(None, (b"002:t 2", 4), id="the temperature before"),
        pytest.param(None, (rb"u4112q4114q4116q4118q\r.001:  3", 1), id="the flash"),
        pytest.param(None, (b"\x1300", 4), id="the number that comes back"),
        pytest.param((rb"0y0e\r\x13", 1), None, id="numbering from 0"),
        pytest.param((rb"0y0e\r\x13", 2), None, id="numbering from 3"),
        pytest.param((b"\x131", 0x10), None, id="1i becomes 1y"),
        pytest.param((b"'lr", 1), None, id="a CR"),
        pytest.param((b"2s34", 1), (b"2s34", 1), id="a digit, undone on the way back"),
        pytest.param((b"1s34..'vcv'vr\r", 1), (rb"001:v \d+\r.001:  \d+\r", 1), id="an ID, undone on the way back"),
        pytest.param(
            (b"1s34..'vcv'vr\r2", 0x10), (rb"001:v \d+\r.001:  \d+\r2", 0x10), id="s becomes c, undone on the way back"
        ),
    ],
)
def test_damage_in_the_worst_places_changes_no_verdict_and_no_saved_value(tmp_path, clean_run_bytes, sent, received):
    jig = Jig()
    jig.tamper(**{way: once(*where) for way, where in [("sent", sent), ("received", received)] if where})
    outcome = calibrate(jig, tmp_path)
    assert (outcome.verdicts, jig.wrongs(outcome)) == (["pass"] * 3, [])
    # The damage was met.
    assert jig.rig.line.bytes_crossed > clean_run_bytes


def test_a_line_that_ran_on_another_board_is_noticed_on_an_otherwise_quiet_line(tmp_path):
    jig = Jig(cmus=12)
    jig.boards[10].hardware.cell = 3.47
    # CMU 11's line calibrates CMU 10.
    jig.tamper(sent=once(b"10s34..'vcv'vr\r1", 1), received=once(rb"010:v \d+\r.010:  -?\d+\r1", 1))
    outcome = calibrate(jig, tmp_path)
    assert (outcome.status, jig.wrongs(outcome), line_errors(outcome)) == (0, [], 1)


def test_a_damaged_count_does_not_make_three_new_boards_pass_for_one():
    jig = Jig("rev64")
    jig.tamper(received=once(b"\x1300", 2))
    assert jig.run("calibrate", "--voltage", "3.45").status == 2


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_boards_that_run_at_a_quarter_of_real_time_are_calibrated(tmp_path, firmware):
    jig = Jig(firmware, 6)
    line = jig.rig.line
    write, read, next_due = line.write, line.read, line.next_due
    line.write, line.read = lambda data, now: write(data, now / 4), lambda now: read(now / 4)
    line.next_due = lambda: next_due() and next_due() * 4
    outcome = calibrate(jig, tmp_path)
    assert (outcome.status, jig.wrongs(outcome), line_errors(outcome)) == (0, [], 0)


def test_a_word_that_damage_brings_into_range_is_not_saved(tmp_path):
    jig = Jig(cmus=1)
    jig.boards[0].hardware.divider = 1.08
    # 30xxx becomes 32xxx.
    jig.tamper(received=once(WORD_OF_1 + b"3", 2))
    outcome = calibrate(jig, tmp_path)
    assert (outcome.verdicts, jig.wrongs(outcome, unfit=[1])) == (["7c"], [])


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_scan_ids_and_restore_are_right_on_a_noisy_line(tmp_path, firmware):
    words = [32600, 32700, 32750, 32650]
    jig = Jig(firmware, options="&fault=noisy:100", ids=[9, 2, 1, 5], voltage_word=words)
    found = jig.run("scan", "--json").json
    assert [(board["id"], board["voltage_word"]) for board in found["boards"]] == list(
        zip([9, 2, 1, 5], words, strict=True)
    )
    assert jig.run("ids").status == jig.run("backup", tmp_path / "b.toml").status == 0
    other = Jig(firmware, 4, f"&fault=noisy:100{IN_BURSTS}")
    assert other.run("restore", tmp_path / "b.toml").status == 0
    for each in (jig, other):
        assert [(board.flash.id, board.flash.voltage_word) for board in each.boards] == list(enumerate(words, 1))


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_on_a_noisy_line_a_board_is_saved_only_after_its_own_ram_is_confirmed(firmware):
    """Noise can make a line for one board run on another, so an earlier look at that board's RAM proves nothing."""
    good_word = 32600
    jig = Jig(firmware, options=f"&fault=noisy:100{IN_BURSTS}", ids=[7, 8, 9], voltage_word=[good_word] * 3)
    first_board = jig.boards[0]
    sent = bytearray()

    def spoil_board_1_when_board_3_is_addressed(byte):
        if byte != 0xFF:
            sent.append(byte)
        if sent.endswith(b"3s") and not first_board.saves:
            jig.set_ram(1, voltage_word=good_word + 50)
        return [byte]

    jig.tamper(sent=spoil_board_1_when_board_3_is_addressed)
    assert jig.run("ids").status == 0
    assert b"3s" in sent
    assert {values.voltage_word for values in first_board.saves} == {good_word}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("place", [104, *range(281, 480, 31)])
def test_one_damaged_byte_spoils_nothing_on_calibrated_boards(tmp_path, command, place):
    assert wrongs_after_one_fault(tmp_path, FIRMWARES[place % 3], command, place) == []


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_a_saved_id_is_not_misread_as_the_boards_place(tmp_path, firmware):
    """The second board's ID is 3, which is one flipped bit from 2."""
    jig = Jig(firmware, ids=[1, 3])
    id_word = str(jig.boards[1].flash.data_version * 256 + 3).encode()
    with one_damaged_byte(jig, rb"002:. 0*" + id_word[:-1], 1):
        outcome = jig.run("backup", tmp_path / "b.toml", "--json")
    assert [entry["id"] for entry in outcome.json["boards"]] == [1, 3]
    assert [board.ram.id for board in jig.boards] == [1, 3]


def test_blank_flash_with_a_damaged_id_word_is_not_taken_for_saved_values(tmp_path):
    """The ID's word is the last of four. Without its minus sign it would be ID 1, and the flash would not be blank."""
    jig = Jig("early")
    with one_damaged_byte(jig, rb"(\\001:  -00001\r){3}\\001:  ", None):
        outcome = calibrate(jig, tmp_path)
    assert (outcome.status, jig.wrongs(outcome)) == (0, [])


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_scan_does_not_show_a_damaged_voltage_word(firmware):
    jig = Jig(firmware, ids=[1], voltage_word=[32603])
    with one_damaged_byte(jig, rb"326", 1):
        assert jig.run("scan", "--json").json["boards"][0]["voltage_word"] == 32603


def test_a_damaged_reading_at_the_closing_check_does_not_send_a_lone_board_back(tmp_path):
    jig = Jig("rev61", 1)
    with one_damaged_byte(jig, rb"0e0Q\r1svt[^\r]*\r\\001:v 3", 1):
        outcome = jig.run("test", "--auto", "--db", tmp_path / "r.db", "--json")
    assert outcome.status == 0
    assert "Measure it again" not in outcome.err


def test_ids_saves_an_id_whose_damaged_digit_made_it_look_saved():
    jig = Jig("rev61", ids=[1, 3, 3])
    with one_damaged_byte(jig, rb"2s4118[^\r]*\r\\002:. 00", 1):
        assert jig.run("ids").status == 0
    assert [board.flash.id for board in jig.boards] == [1, 2, 3]


def test_a_damaged_reading_does_not_hide_the_jigs_supply_from_flash(tmp_path):
    """One bit makes 3050 mV of 3450."""
    jig = Jig("rev64", ids=[1])
    (tmp_path / "monolith.bin").write_bytes(practice_image("monolith", "rev64"))
    with one_damaged_byte(jig, rb"1sv+\r\\001:v 3", 4):
        outcome = jig.run("flash", tmp_path / "monolith.bin", "--yes")
    assert (outcome.status, jig.boards[0].program) == (2, "testical")


def test_backup_leaves_an_unsaved_id_although_a_damaged_digit_made_it_look_saved(tmp_path):
    jig = Jig("rev61", ids=[1, 3])
    jig.set_ram(2, id=2)
    with one_damaged_byte(jig, rb"2s4118[^\r]*\r\\002:. 00", 1):
        assert jig.run("backup", tmp_path / "b.toml").status == 0
    assert [board.ram.id for board in jig.boards] == [1, 2]
