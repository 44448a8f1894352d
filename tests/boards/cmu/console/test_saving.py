"""Named commands and native lines calibrate and save by the same rules."""

from dataclasses import replace

import pytest

from cmutool.boards.cmu.console import interpreter
from cmutool.errors import CalibrationError
from tests.boards.cmu.console.bench import Bench

CALIBRATE = ["calibrate voltage 2 3451", "2s3451'vc"]
SAVE = ["save 2", "2su"]
BOTH_WAYS = pytest.mark.parametrize(("calibrate", "save"), list(zip(CALIBRATE, SAVE, strict=True)))


@pytest.mark.parametrize(
    ("fault", "lines"),
    [
        ("temp-sensor-dead", ["calibrate temperature 2 23", "save 2"]),
        ("temp-sensor-dead", ["2x", "3451'vc", "23'tc", "u"]),
        ("gain-error", ["2s3451'vcu"]),
        ("gain-error", ["raw 2s1000'vw", "u"]),
    ],
)
def test_a_bad_calibration_is_neither_saved_nor_called_so(fault, lines):
    bench = Bench(f"firmware=early&fault=2:{fault}")
    before = bench.boards[1].flash
    result = bench.run(*lines)
    assert result.status == 1 and "NOT SAVED" in result.out and "CMU 2: saved" not in result.out
    assert bench.boards[1].flash == before
    field = "voltage_word" if fault == "gain-error" else "temperature_offset"
    assert getattr(bench.boards[1].ram, field) == getattr(before, field)


@BOTH_WAYS
def test_what_was_calibrated_is_saved_after_a_gap_in_the_power(calibrate, save):
    bench = Bench()
    with bench.session() as session:
        interpreter.run(session, calibrate)
        word = bench.boards[1].ram.voltage_word
        bench.rig.power_cycle()
        for line in ("read 2", save):
            interpreter.run(session, line)
    assert bench.boards[1].flash.voltage_word == word != 32768


def test_a_calibration_is_not_saved_on_another_board_that_took_its_id():
    bench = Bench()
    with bench.session() as session:
        interpreter.run(session, CALIBRATE[0])
        for board, new_id in zip(bench.boards, (1, 3, 2), strict=True):
            board.chip.ram = replace(board.ram, id=new_id)
        with pytest.raises(CalibrationError, match="not the board that was calibrated"):
            interpreter.run(session, "save 2")
    assert [board.flash.voltage_word for board in bench.boards] == [32768] * 3


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
@pytest.mark.parametrize("line", ["calibrate voltage 1 3450", "1s3450'vc", "1su", "save 1"])
def test_a_board_that_hides_behind_anothers_id_is_not_changed(tmp_path, firmware, line):
    (tmp_path / "twins.toml").write_text("[[cmu]]\nid = 1\n" * 2)
    bench = Bench(f"firmware={firmware}&scenario={tmp_path / 'twins.toml'}", numbered=False, count=None)
    before = [(board.ram.voltage_word, len(board.saves)) for board in bench.boards]
    assert bench.pipe(line).status == 2
    assert [(board.ram.voltage_word, len(board.saves)) for board in bench.boards] == before


@pytest.mark.parametrize("lines", [["number"], ["calibrate temperature 2 23", "save 2"], ["2s0'lwu"]])
def test_a_word_that_someone_left_in_ram_is_not_saved_with_something_else(lines):
    bench = Bench()
    bench.run("2s33900'vw")
    result = bench.run(*lines)
    assert bench.boards[1].flash.voltage_word == 32768 and "The saved one is back" in result.err


@BOTH_WAYS
def test_one_script_can_save_what_the_one_before_calibrated(calibrate, save):
    bench = Bench()
    assert bench.run(calibrate).status == bench.run(save).status == 0
    assert bench.run("break", "expect voltage 2 3451 +- 1").status == 0


def test_numbering_saves_a_good_calibration_under_the_new_id():
    assert Bench().run(CALIBRATE[1], "number 5", "break", "expect voltage 6 3451 +- 1").status == 0


@pytest.mark.parametrize("again", ["calibrate voltage 2 3400", "2s3400'vc"])
def test_a_new_word_keeps_the_temperature_right(again):
    lines = ["2s3451'vc23'tcu", again, "save 2", "break", "expect temperature 2 22..24", "expect voltage 2 3400 +- 1"]
    assert Bench().run(*lines).status == 0


def test_scan_does_not_call_a_word_that_was_never_calibrated_in_range():
    rows = [row for row in Bench().run("2s3451'vcu", "scan").out.splitlines() if " mV " in row]
    assert [("in range" in row, "never calibrated" in row) for row in rows] == [(0, 1), (1, 0), (0, 1)]
