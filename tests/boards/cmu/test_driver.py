import os
import sys

import pytest
import serial

from cmutool.boards.cmu.driver.errors import BreakFailed, NoAnswer, NoEcho
from cmutool.boards.cmu.driver.string import CmuString
from tests.boards.cmu.truth import FIRMWARES, Jig
from tests.support import cmutool

needs_a_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
LEFT_BY_A_PERSON = {
    "selected": "2x\r",
    "nobody listening": "2x\r3x\r",
    "mute": "\x13",
    "hex": "h\r",
    "half a calibration": "1000'vc",
    "half a save": "u",
    "all of it": "h\r2x\r\x131000'vcu",
    "a full line": "1000'vcu" + " " * 38,
}


def scanned(jig):
    result = jig.run("scan", "--json")
    assert result.status == 0, result.err
    return result.json


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("typed", LEFT_BY_A_PERSON.values(), ids=LEFT_BY_A_PERSON)
def test_it_synchronises_from_any_state_and_changes_nothing(firmware, typed):
    jig = Jig(firmware, ids=[1, 2, 3])
    before = jig.state()
    jig.type(typed)
    found = scanned(jig)
    assert (found["firmware"], found["line_errors"]) == (firmware, 0)
    assert [board["id"] for board in found["boards"]] == [1, 2, 3]
    assert all(3380 < board["voltage_mv"] < 3520 for board in found["boards"])
    assert jig.state() == before


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_it_waits_out_a_clock_burst(firmware):
    jig = Jig(firmware, ids=[1, 2, 3])
    jig.type("2sf\r")
    found = scanned(jig)
    assert (found["count"], found["line_errors"]) == (3, 0)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(
    "ids", [[1], [7], [17, 18, 19], [1, 2, 5, 9], [2, 1, 3, 4], [6, 1, 7], [4, 3, 2, 1], [252, 253, 254]], ids=str
)
def test_scan_finds_every_board_whatever_the_ids(firmware, ids):
    jig = Jig(firmware, ids=ids)
    before = jig.state()
    found = scanned(jig)
    assert sorted(board["id"] for board in found["boards"]) == sorted(ids)
    assert (found["count"], found["line_errors"], "numbered" in found) == (len(ids), 0, False)
    assert jig.state() == before


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("ids", [[255] * 3, [1, 2, 2, 3], [1, 2, 255], [255, 1, 2], [1, 2, 3, 1, 2, 3]], ids=str)
def test_scan_says_when_boards_share_an_id_or_have_none(firmware, ids):
    if firmware == "rev64":
        # There ID 255 makes a BMU.
        ids = [min(id, 254) for id in ids] + [254]
    jig = Jig(firmware, ids=ids)
    found = scanned(jig)
    assert found["numbered"] is False
    assert {board["id"] for board in found["boards"]} == set(ids)
    assert "not numbered" in jig.run("scan").out


def test_new_rev64_boards_are_counted_though_each_restarts_the_count():
    found = scanned(Jig("rev64", 5))
    assert (found["count"], found["numbered"]) == (5, False)


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_commands_that_change_things_count_every_board_with_id_1(firmware):
    jig = Jig(firmware, ids=[1, 1, 2, 3])
    before = jig.state()
    assert CmuString(jig.port).count_all() == 4
    assert jig.state() == before


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_254_boards_are_numbered_counted_and_reached(firmware):
    string = CmuString(Jig(firmware, 254).port)
    assert (string.number(1), string.quick_count(), string.board(254).value("id"), string.line.errors) == (
        254,
        254,
        254,
        0,
    )


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(("cmus", "first"), [(1, 1), (3, 17), (2, 253)])
def test_ids_numbers_the_boards_and_saves_that(firmware, cmus, first):
    jig = Jig(firmware, cmus)
    result = jig.run("ids", "--first", first, "--json")
    wanted = list(range(first, first + cmus))
    assert [board["id"] for board in result.json["boards"]] == [board.flash.id for board in jig.boards] == wanted


def test_ids_that_would_pass_254_change_nothing():
    jig = Jig(ids=[1, 2, 3])
    before = jig.state()
    result = jig.run("ids", "--first", 253)
    assert (result.status, jig.state()) == (2, before)
    assert "--first 252" in result.err


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_temperature_below_zero_is_calibrated(firmware):
    jig = Jig(firmware, ids=[1])
    jig.boards[0].hardware.temperature = -12
    cmu = CmuString(jig.port).board(1)
    offset, reading = cmu.calibrate("temperature_offset", -12, cmu.ram())
    assert abs(reading + 12) <= 1 and offset == jig.boards[0].ram.temperature_offset


def test_a_reset_count_that_prints_as_negative_has_no_reasons():
    jig = Jig(ids=[1])
    jig.boards[0].chip.reset_count = 0xFFF0
    assert CmuString(jig.port).board(1).reset_log() == (-16, [])


def test_a_board_that_is_not_there_is_named():
    with pytest.raises(NoAnswer, match=r"CMU 9 .* does not answer"):
        CmuString(Jig(ids=[1, 2]).port).board(9).voltage()


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("fault=2:dead", "No echo"),
        ("fault=bootloader", "echoed, but no CMU answers"),
        ("fault=two-wire", "They passed no running CMU"),
        ("program=monitor", "in service"),
        ("program=monolith", "in service"),
        ("unplug=100", "Lost the port"),
        ("trickle=5", "damages too many bytes"),
    ],
)
def test_each_failure_of_the_string_has_its_own_message(firmware, options, words):
    jig = Jig(firmware, 3, f"&{options}")
    before = jig.state()
    result = jig.run("ids", "--json")
    assert (result.status, jig.state()) == (3, before)
    assert words in result.err and words in result.json["error"]


def test_a_missing_port_is_named(tmp_path):
    result = cmutool("scan", "--port", tmp_path / "ttyUSB9")
    assert result.status == 3 and "does not exist" in result.err


@needs_a_pty
def test_a_forbidden_port_says_which_group_to_join(monkeypatch):
    def refuse(*_, **__):
        # Root may open anything, so no file can show this.
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        result = cmutool("scan", "--port", "/dev/ttyUSB0")
    assert result.status == 3 and "dialout" in result.err


@needs_a_pty
def test_on_a_pty_a_busy_port_is_refused_and_a_free_one_calibrated(emulate):
    pty = emulate("--cmus", "3")
    with serial.Serial(pty, exclusive=True):
        busy = cmutool("scan", "--port", pty)
    assert busy.status == 3 and "in use" in busy.err
    assert cmutool("calibrate", "--port", pty, "--set-ids", "--voltage", "3.45").status == 0
    boards = cmutool("scan", "--port", pty, "--json").json["boards"]
    assert [(board["id"], abs(board["voltage_mv"] - 3450) <= 2) for board in boards] == [(n, True) for n in (1, 2, 3)]


@needs_a_pty
def test_a_pty_that_goes_away_in_mid_command_is_reported(emulate):
    result = cmutool("scan", "--port", emulate("--cmus", "3", "--fault", "unplug:200"))
    assert result.status == 3 and "Lost the port" in result.err


def test_one_lost_stray_cr_loses_no_rev64_board_from_the_count():
    jig = Jig("rev64", cmus=5)
    string = CmuString(jig.port)
    read, seen = jig.port.read, bytearray()

    def read_losing_one(deadline):
        data = read(deadline)
        seen.extend(data)
        if not seen.endswith(b"001\r\r\r"):
            return data
        jig.port.read = read
        return read(deadline)

    jig.port.read = read_losing_one
    assert string.quick_count() == 5
    assert jig.port.read == read


def test_a_newly_programmed_chip_is_waited_for_with_the_reason(caplog):
    result = cmutool("scan", "--port", "sim://?cmus=2&firmware=rev64&fresh=1", "--json")
    assert (result.json["count"], result.json["line_errors"]) == (2, 0)
    assert "deaf for 11 s" in caplog.text


def test_a_quick_look_at_a_dead_line_neither_waits_nor_explains(caplog):
    jig = Jig("rev64", 3, "&fault=2:dead")
    started = jig.rig.clock.now()
    with pytest.raises(NoEcho):
        CmuString(jig.port, timeout=0)
    assert (jig.rig.clock.now() - started < 1.5, caplog.text) == (True, "")


@pytest.mark.parametrize("ids", [[1, 2, 3], [17, 18, 19], [1, 1, 1]], ids=str)
def test_replies_that_repeat_after_an_arrow_key_are_stopped(ids):
    jig = Jig("rev64", ids=ids)
    jig.type("\x1b[A\r")
    found = scanned(jig)
    assert (found["count"], found["line_errors"]) == (3, 0)


@pytest.mark.parametrize("firmware", ["early", "rev61"])
@pytest.mark.parametrize("ids", [[1, 2, 3], [5, 6, 7]], ids=str)
def test_monitors_bootloader_is_named_by_scan_and_replaced_by_ids(firmware, ids, caplog):
    jig = Jig(firmware, options="".join(f"&fault={place}:monitor-bootloader" for place in (1, 2, 3)), ids=ids)
    assert [board["id"] for board in scanned(jig)["boards"]] == ids
    assert "`monitor`'s bootloader" in caplog.text
    assert all(board.hardware.monitor_bootloader for board in jig.boards)
    assert jig.run("ids").status == 0
    assert [board.flash.id for board in jig.boards] == [1, 2, 3]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_break_that_the_adapter_drops_goes_again_as_a_slow_nul_or_is_reported(firmware):
    jig = Jig(firmware, ids=[1, 2])
    string = CmuString(jig.port)
    string.clear_reset_logs()
    send_break, jig.port.send_break = jig.port.send_break, lambda seconds: None
    with pytest.raises(BreakFailed):
        string.send_break()
    jig.port.use_slow_break = lambda: setattr(jig.port, "send_break", send_break) or True
    string.send_break()
    assert [string.board(id).reset_log() for id in (1, 2)] == [(1, [0x0A])] * 2


def test_a_break_whose_nuls_the_adapter_swallows_is_sent_only_once():
    jig = Jig(ids=[1, 2])
    jig.tamper(received=lambda byte: [byte] * bool(byte))
    string = CmuString(jig.port)
    string.clear_reset_logs()
    string.send_break()
    assert string.board(2).reset_log() == (1, [0x0A])
