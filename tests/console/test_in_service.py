"""The console on a working battery."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmutool.common.errors import CmutoolError
from cmutool.console import interpreter
from cmutool.console.model.statements import split_statements
from cmutool.console.session.session import ConsoleUser, Declined
from cmutool.console.session.summary import SummaryItem, SummaryKind, summarise
from tests.console.bench import Bench

KINDS = ["monitor&firmware=early", "monitor&firmware=rev61", "monitor&firmware=rev64", "monolith", "wmonolith"]
CHANGES = ["{", "2s^", "h", "k", "2s1y", "bypass 2 on", "alarm on", "off", "resets 2 clear", "vx", "2x1e"]
DANGERS = ["1K", "1Q", "mute", "u", "2s3300'vc", "3300'bTh", "break", r"raw \xFF", r"raw \x13", "raw 1K", "b", ":v"]


def battery(kind="monolith"):
    return Bench(f"program={kind}", numbered=False)


@pytest.mark.parametrize(("line", "status"), [("1s5'vw", 2), ("1x5'vw", 2), ("0'nc", 2), ("3s5'vw", 0)])
def test_a_write_that_could_not_be_recorded_for_a_shared_id_is_not_sent(tmp_path, line, status):
    (tmp_path / "pack.toml").write_text("version = 1\n[[cmu]]\n[[cmu]]\nid = 1\n[[cmu]]\n")
    bench = Bench(f"program=monolith&scenario={tmp_path / 'pack.toml'}", numbered=False, count=None)
    result = bench.run("allow off-battery", line)
    assert (result.status, "share an ID" in result.err) == (status, status == 2)
    assert (line[-3:].encode() in bench.sent) == (status == 0)


@pytest.mark.parametrize("kind", [*KINDS, "monitor&checksums=0&first=17", "monolith&status=0", "monolith&bmu=1"])
def test_named_and_native_reads_work_and_do_no_harm(kind):
    bench, second = battery(kind), 18 if "first" in kind else 2
    lines = ["scan", "expect boards 3", "expect voltage 3.25..3.35", "stress", "read", "resets", "link", "0q"]
    result = bench.run(*lines, f"{second}x", "tv", "expect 3250..3350", "esc", "v", options=["--json"])
    assert (result.status, result.json["program"]) == (0, kind.partition("&")[0]), result.out + result.err
    selected, everyone = (result.json["lines"][place]["results"] for place in (-4, -1))
    assert [(each["id"], each["name"]) for each in selected] == [(second, "temperature"), (second, "voltage")]
    assert [each["id"] for each in everyone] == [second - 1, second, second + 1]
    assert not bench.rig.harm()


def test_a_line_gets_its_checksum_and_the_status_comes_in_words():
    bench = battery("monitor&firmware=rev64")
    bench.rig.set_cell(2, volts=3.62)
    result = bench.run("wait 2", "2sv", "2sj", "info")
    assert b"2sv\\gD\r" in bench.sent and result.out.isascii()
    assert "= stress 13 of 15" in result.out and "\nstress 13 of 15\n" in result.out


def test_a_change_in_the_status_is_told(capsys):
    bench = battery()
    with bench.session() as session:
        interpreter.run(session, "wait 11")
        bench.rig.add_fault(2, "chain-break")
        interpreter.run(session, "wait 25")
    assert "comms error" in capsys.readouterr().err


@pytest.mark.parametrize(("lines", "allowed"), [(CHANGES, "reads"), (DANGERS, "changes")], ids=["changes", "dangers"])
def test_a_script_sends_nothing_beyond_what_it_allows(lines, allowed):
    bench = battery()
    for line in lines:
        result = bench.pipe(f"allow {allowed}", line)
        assert result.status == 2 and "in service" in result.err, line
        assert ("off the battery" in result.err) == (lines is DANGERS), line
    assert not bench.rig.harm()


@pytest.mark.parametrize("line", ["0s1y", "0s0y", "00s1y"])
def test_y_reaches_the_insulation_monitor_only_off_the_battery(line):
    """The insulation monitor has ID 0. There `y` switches relays, where on a CMU it only switches the bypass."""
    bench = battery()
    refused = bench.pipe("allow changes", line)
    assert line.encode() not in bench.sent
    assert refused.status == 2 and "insulation monitor" in refused.err
    bench.pipe("allow off-battery", line)
    assert line.encode() in bench.sent


@pytest.mark.parametrize("line", ["number", "calibrate voltage 2 3.3", "save", "flood", "xoff", "step 7g 1", "test"])
def test_what_needs_testical_is_refused_whatever_is_allowed(line):
    bench = battery()
    result = bench.run("allow off-battery", line)
    assert result.status == 3 and "needs TestICal" in result.err and not bench.rig.harm()


@pytest.mark.parametrize(("line", "reason"), [("3300'vc", "one board"), ("4R", "4Rl"), ("status", "no command")])
def test_a_slip_is_still_stopped_once_everything_is_allowed(line, reason):
    bench = battery()
    result = bench.pipe("allow off-battery", line)
    assert result.status == 2 and reason in result.err and not bench.rig.harm()


def test_what_was_allowed_is_sent():
    bench = battery()
    assert bench.run("allow changes", "2s{", "k", "expect voltage 3.25..3.35").status == 0
    assert any("board 2 cleared" in change for change in bench.rig.harm().changes) and not bench.rig.harm().dangers
    assert bench.run("allow off-battery", "break", "expect boards 3").status == 0
    assert any("reset by a break" in danger for danger in bench.rig.harm().dangers)


def test_an_answer_covers_its_own_line_only():
    class SaysYesOnce(ConsoleUser):
        asked = 0

        def confirm(self, hazards, question=""):
            self.asked += bool(hazards)
            if hazards and self.asked > 1:
                raise Declined

    bench = battery()
    with bench.session() as session:
        session.user = SaysYesOnce()
        interpreter.run(session, "1s1Q")
        with pytest.raises(Declined):
            interpreter.run(session, "2s1Q")
    assert b"1s1Q" in bench.sent and b"2s1Q" not in bench.sent


def test_the_word_that_the_boards_are_off_the_battery_ends_when_the_line_is_lost():
    bench = battery()
    with bench.session() as session:
        interpreter.run(session, "allow off-battery")
        for action in ("unplug adapter", "plug adapter"):
            bench.rig.act(action, None)
            interpreter.run(session, "wait 1")
        with pytest.raises(CmutoolError, match="off the battery"):
            interpreter.run(session, "1K")


def test_plugs_that_are_moved_from_the_jig_to_a_battery_are_noticed():
    jig, pack = Bench("firmware=rev61"), battery()
    with jig.session() as session:
        port = session.connection.line.port
        pack.rig.clock.sleep(port.clock.now() - pack.rig.clock.now() + 1)
        moved = pack.port()
        port.write, port.read, port.drain = moved.write, moved.read, moved.drain
        port.clock = session.connection.line.clock = moved.clock
        with pytest.raises(CmutoolError, match="in service"):
            interpreter.run(session, "1y")
        assert SummaryItem(SummaryKind.PROBLEM, "IN SERVICE: monolith") in summarise(session)
    assert not pack.rig.harm()


LINES = st.sampled_from([*CHANGES, *DANGERS, "v", "2x", "esc", "scan", "pattern 1"])


@settings(max_examples=15)
@given(st.lists(LINES | st.text("12svVtqxKyc'k{\\", max_size=5), max_size=8), st.sampled_from(KINDS))
def test_nothing_that_is_typed_changes_a_battery_unasked(lines, kind):
    bench = battery(kind)
    with bench.session() as session:
        for text in (text for line in lines for text in split_statements(line)):
            with suppress(CmutoolError):
                interpreter.run(session, text)
    assert not bench.rig.harm()


@pytest.mark.parametrize("line", ["2s3325'vc", "2x3325'Vc", "2s21'tc", "2s'vc"])
def test_a_slip_is_not_calibrated_to_in_place(line):
    bench = battery()
    result = bench.run("allow off-battery", line)
    assert (result.status, bench.boards[1].saves) == (2, []) and "a slip" in " ".join(result.err.split())


@pytest.mark.parametrize(("millivolts", "options"), [(3300, []), (3310, ["--force"])])
def test_a_calibration_in_place_moves_the_bolt_too(millivolts, options):
    bench = battery()
    before = bench.boards[1].flash
    assert bench.run("allow off-battery", f"2s{millivolts}'vc", options=options).status == 0
    flash = bench.boards[1].flash
    assert flash.bolt_word == flash.voltage_word != before.voltage_word


@pytest.mark.parametrize(("adc_offset", "line"), [(2, "1s3300'vc"), (-5, "1x3300'Vc3300'vc")])
def test_a_calibration_in_place_allows_for_the_chips_adc_offset(tmp_path, adc_offset, line):
    (tmp_path / "pack.toml").write_text(f"version = 1\n[[cmu]]\nfactory = {{offset = {adc_offset}}}\n")
    bench = Bench(f"program=monolith&scenario={tmp_path / 'pack.toml'}", numbered=False, count=None)
    result = bench.run("allow off-battery", line, "expect voltage 3297..3303", "expect bolt 3297..3303")
    assert result.status == 0, result.out + result.err


def test_a_calibration_in_place_that_does_not_take_fails():
    bench = battery()
    bench.rig.add_fault(2, "flash-forgets")
    result = bench.run("allow off-battery", "2s3320'vc", options=["--force"])
    assert result.status == 1 and "from the 3320 given" in result.out
