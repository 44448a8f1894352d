"""--log, and replay:// on what it wrote."""

import re
import shutil
import sys
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmutool.common.errors import InputError, PortLost
from cmutool.console.session.session import ConsoleUser
from cmutool.port import Ports
from cmutool.port.log_writer import WireLog
from cmutool.port.simulated import SimulatedPort
from cmutool.port.wire_log import FIRST_LINE, Event, EventKind, escape, read_log
from firmware_stub.cmu.images import practice_image
from tests.support import ROOT, cmutool

SAMPLES = ROOT / "tests/samples"
TWO = "sim://?cmus=2&seed=3"
REPLAY = "replay://user.log"
CALIBRATE = ["calibrate", "--voltage", "3.45", "--set-ids"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def capture_and_replay(port, *command, stdin=""):
    """Runs a command with a log, and then on that log with an empty record."""
    then = cmutool(*command, "--port", port, "--log", "user.log", stdin=stdin)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CMUTOOL_DB", "maintainer.db")
        return then, cmutool(*command, "--port", REPLAY, stdin=stdin)


def words(result, port):
    """What was printed, without the port's name and any line that gives a command for that port."""
    text = (result.out + result.err).replace(REPLAY, "PORT").replace(port, "PORT")
    return text.partition("After a repair")[0].split()


@pytest.mark.parametrize(
    ("port", "command", "status"),
    [
        (TWO + "&fault=noisy:150", ["ids"], 0),
        (TWO, ["doctor"], 0),
        (TWO + "&program=monolith", ["health"], 0),
        (TWO + "&fault=2:gain-error", ["test", "--auto"], 1),
        (TWO + "&fault=inverted", ["scan"], 3),
        (TWO + "&fault=unplug:200", ["scan"], 3),
    ],
)
def test_a_replay_shows_what_the_user_saw(port, command, status):
    then, now = capture_and_replay(port, *command)
    assert then.status == now.status == status
    assert words(now, port) == words(then, port)


def test_a_replay_needs_nothing_from_the_users_record_and_is_marked_as_simulated():
    assert cmutool(*CALIBRATE, "--port", TWO).status == 0
    then, now = capture_and_replay(TWO, "scan")
    assert " is 1:" in then.out
    assert (now.status, now.err) == (0, "")
    then, now = capture_and_replay(TWO, *CALIBRATE, "--json")
    assert now.verdicts == ["pass", "pass"]
    assert [run["simulated"] for run in cmutool("runs", "--json", "--db", "maintainer.db").json["runs"]] == [True]


def test_a_slow_computer_is_replayed_as_it_was(monkeypatch):
    write = SimulatedPort._write

    def write_late(port, data):
        port.clock.sleep(0.011)
        write(port, data)

    monkeypatch.setattr(SimulatedPort, "_write", write_late)
    then, now = capture_and_replay(TWO, "doctor")
    assert words(now, TWO) == words(then, TWO)


def test_the_consoles_log_has_what_was_typed_and_shown():
    then, now = capture_and_replay(TWO, "console", stdin="number\nbreak\n2sv\n")
    assert now.out == then.out
    log = Path("user.log").read_text(encoding="utf-8")
    assert re.search(r"typed 2sv\n(.*\n)+.* shown .* mV", log)
    assert " ! break" in log


def test_a_port_that_cannot_be_opened_still_gives_a_log():
    then, now = capture_and_replay("no-such-port", "scan")
    assert (now.status, now.err) == (3, then.err)
    head = read_log(Path("user.log"))[0].head
    assert {"cmutool", "system", "adapter"} < set(head)
    assert head["command"] == "cmutool scan --port no-such-port --log user.log"
    assert "no-such-port" in head["ended"]


def test_an_interrupt_is_logged_and_replayed(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SimulatedPort, "_read", interrupt)
    then, now = capture_and_replay(TWO, "scan")
    assert now.err == then.err
    assert "Stopped before the end" in now.err
    assert Path("user.log").read_text().endswith("# ended: interrupted\n")


def test_a_replay_stops_at_the_first_byte_that_differs():
    cmutool("console", "--port", TWO, "--log", "user.log", stdin="number\n1sv\n")
    result = cmutool("console", "--port", REPLAY, stdin="number\n1st\n")
    assert result.status == 3
    assert re.search(r'line \d+ of user.log, at .* now sends "t", where it then sent "v"', result.err)


def test_each_command_adds_a_session_and_the_last_is_played():
    cmutool("ids", "--port", TWO, "--log", "user.log")
    cmutool("scan", "--port", TWO, "--log", "user.log")
    assert cmutool("scan", "--port", REPLAY).status == 0
    assert "2 sessions" in cmutool("ids", "--port", REPLAY).err
    assert cmutool("ids", "--port", REPLAY + "?session=1").status == 0
    assert cmutool("ids", "--port", REPLAY + "?session=3").status == 2


def test_an_exported_log_is_replayed():
    cmutool(*CALIBRATE, "--port", TWO)
    cmutool("export", "-o", "user.log")
    assert cmutool(*CALIBRATE, "--port", REPLAY, "--db", "maintainer.db", "--json").verdicts == ["pass", "pass"]


def test_a_log_takes_no_other_files_place():
    Path("notes.txt").write_text("mine")
    assert cmutool("scan", "--sim", "--log", "notes.txt").status == 2
    assert Path("notes.txt").read_text() == "mine"
    assert cmutool("backup", "new.toml", "--sim", "--log", "new.toml").status == 2
    assert not Path("new.toml").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_stops_only_the_log():
    log = WireLog()
    log.open(Path("user.log"), "test")
    log._drop_file()
    log._file = Path("/dev/full").open("w")  # noqa: SIM115
    log.add_typed("off")
    assert "Logging is off" in log.take_failure()


def test_a_replay_opens_no_instrument_and_resumes_no_other_run():
    cmutool("test", "--port", TWO, "--auto", "--log", "user.log")
    assert "cannot mix" in cmutool("test", "--port", REPLAY, "--retest", "--run", 1).err
    with Ports(REPLAY) as ports, pytest.raises(InputError, match="no instruments"):
        ports.open("meter")


@pytest.mark.parametrize(
    ("sample", "sent", "received"),
    [("v1", b"2\xffs\xffv", b"2sv"), ("export-v1", b"\x11", b"\x11"), ("v2", b"\x11", b"\x11")],
)
def test_each_released_format_is_played(sample, sent, received):
    port = Ports(f"replay://{SAMPLES / f'wire-log-{sample}.log'}").open()
    port.write(sent)
    assert port.read(port.clock.now() + 1) == received


def test_a_session_is_added_to_an_older_log():
    shutil.copy(SAMPLES / "wire-log-v1.log", "user.log")
    _, now = capture_and_replay(TWO, "scan")
    assert now.status == 0
    assert len(read_log(Path("user.log"))) == 2


def test_a_lost_port_is_lost_again():
    Path("user.log").write_text(f'{FIRST_LINE}\n0.1 open\n0.2 error [["PortLost"], "Gone.", ""]\n')
    with pytest.raises(PortLost, match="Gone"):
        Ports(REPLAY).open().read(1)


@pytest.mark.parametrize("line", ["0.1 > \\x1", "0.1 > é", "0.1 polls many", "0.1 what", "xff\\xff", "0.1 error 7"])
def test_a_damaged_line_is_named(line):
    Path("user.log").write_text(f"{FIRST_LINE}\n{line}\n", encoding="utf-8")
    result = cmutool("scan", "--port", REPLAY)
    assert result.status == 2
    assert "Line 2 of user.log is damaged" in result.err


@settings(max_examples=30, derandomize=True, database=None)
@given(st.binary(max_size=20))
def test_any_bytes_survive_the_file_and_trimmed_lines(data):
    text = escape(data)
    assert text.isascii() and text == "".join(text.split())
    assert Event(0, EventKind.SENT, text).data == data


def test_a_run_with_instruments_is_replayed_without_them():
    test = ["test", "--auto", "--only", "5,7c,7k", "--json"]
    then = cmutool(*test, "--port", TWO, "--bench", ROOT / "docs/benches/emulated.toml", "--log", "user.log")
    now = cmutool(*test, "--port", REPLAY, "--db", "maintainer.db")
    assert "[sim://34461a] > " in Path("user.log").read_text(encoding="utf-8")
    assert now.verdicts == then.verdicts == ["pass", "pass"]


def test_a_watch_is_replayed_without_waiting_and_ends_at_its_ctrl_c(monkeypatch):
    sleep = mock.Mock(side_effect=[None, KeyboardInterrupt])
    monkeypatch.setattr("time.sleep", sleep)
    then, now = capture_and_replay(TWO, "watch", "--interval", "60")
    assert (now.status, now.err, sleep.call_count) == (0, "", 2)
    assert now.out.count("spread") == then.out.count("spread") > 0


def test_the_consoles_log_has_the_screens_of_a_step():
    then, now = capture_and_replay(TWO, "console", stdin="number\nstep 7c 1\n3.458\n")
    shown = [event.text for event in read_log(Path("user.log"))[0].events if event.kind is EventKind.SHOWN]
    assert any("Pad voltage" in line for line in shown)
    assert " ".join(then.out.split()[-8:]) in " ".join(" ".join(shown).split())
    assert now.status == then.status


def test_a_log_that_was_started_part_way_says_why_it_cannot_be_replayed():
    cmutool("console", "--port", TWO, stdin="number\nlog user.log\n1sv\n")
    result = cmutool("console", "--port", REPLAY, stdin="1sv\n")
    assert result.status == 2 and "started part-way" in result.err


@pytest.mark.parametrize("line", ["repeat voltage 1-2", "UU"])
def test_a_command_that_a_key_ends_is_replayed_as_far_as_it_ran(monkeypatch, line):
    monkeypatch.setattr(ConsoleUser, "is_person", True)
    lines = f"number\n{line}\n1st\n"
    with monkeypatch.context() as keys:
        keys.setattr(ConsoleUser, "wait_for_key", mock.Mock(side_effect=[False] * 7 + [True]))
        keys.setattr(ConsoleUser, "watch_held_key", lambda *_: mock.Mock(side_effect=[True] * 40 + [False]))
        then = cmutool("console", "--port", TWO, "--log", "user.log", stdin=lines)
    now = cmutool("console", "--port", REPLAY, stdin=lines)
    assert (now.status, now.out) == (0, then.out)


def test_a_resume_is_replayed_from_a_log_of_its_own():
    for log, options in [("first.log", []), ("second.log", ["--resume"])]:
        then = cmutool("test", *options, "--port", TWO, "--log", log, stdin="2\ny\ny\n3.46\n")
        now = cmutool("test", *options, "--auto", "--port", f"replay://{log}", "--db", "maintainer.db")
        assert (now.status, now.err) == (then.status, "")
    assert "Run 1: CMU acceptance test" in now.out


def test_a_load_that_the_users_record_refused_is_refused_in_the_replay():
    port = "sim://?cmus=1&firmware=rev64&fault=gain-error"
    cmutool(*CALIBRATE, "--port", port)
    Path("monolith.bin").write_bytes(practice_image("monolith", "rev64"))
    then, now = capture_and_replay(port, "flash", "monolith.bin", "--yes")
    assert "Take such a board out" in then.err
    assert (now.status, now.err) == (2, then.err)
