"""Every route tells alike whether a board was calibrated, also where only the record can show it."""

from dataclasses import replace
from unittest import mock

import pytest

from cmutool import CalibrationError, connect
from cmutool.boards.cmu.calibration.origin import OFFSET_NAME, WORD_NAME, Origin, origin_in_ram, origin_of
from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.protocol import REV61
from tests.boards.cmu.truth import Jig
from tests.console.bench import Bench
from tests.technician import Technician

NEW_WORD = REV61.new_board.voltage_word
CALIBRATE = ("--only", "5,7c,7d,7k")


@pytest.mark.parametrize(
    ("word", "offset", "record", "of_word", "of_offset"),
    [
        (NEW_WORD, 0, {}, Origin.NEW_BOARD, Origin.NEW_BOARD),
        (NEW_WORD, 0, {WORD_NAME: 32700, OFFSET_NAME: 0}, Origin.NEW_BOARD, Origin.NEW_BOARD),
        (NEW_WORD, 0, {WORD_NAME: NEW_WORD, OFFSET_NAME: 0}, Origin.CALIBRATION, Origin.CALIBRATION),
        (NEW_WORD, 0, {OFFSET_NAME: 0}, Origin.NEW_BOARD, Origin.CALIBRATION),
        (32700, 3, {}, Origin.CALIBRATION, Origin.CALIBRATION),
        (32700, 0, {}, Origin.CALIBRATION, Origin.UNKNOWN),
        (32700, 0, {WORD_NAME: 32700}, Origin.CALIBRATION, Origin.NEW_BOARD),
        (32700, 0, {WORD_NAME: 32700, OFFSET_NAME: 0}, Origin.CALIBRATION, Origin.CALIBRATION),
        (32700, 0, {WORD_NAME: 32700, OFFSET_NAME: 3}, Origin.CALIBRATION, Origin.UNKNOWN),
    ],
)
def test_flash_and_ram_give_the_same_origin(word, offset, record, of_word, of_offset):
    values = replace(REV61.new_board, voltage_word=word, temperature_offset=offset)
    readings = Readings(1, 3450, 23, voltage_word=word, temperature_offset_c=offset, calibrated=word != NEW_WORD)
    for field, origin in (("voltage_word", of_word), ("temperature_offset", of_offset)):
        assert origin_of(values, field, REV61, record.get) is origin
        assert origin_in_ram(readings, field, REV61, record.get) is origin


def test_a_board_calibrated_twice_for_voltage_alone_meets_no_doubt_of_its_temperature():
    jig = Jig(ids=[1])
    board = jig.boards[0]
    board.hardware.sensor_error = 8
    millivolts, celsius = jig.true_readings()[0]
    assert jig.run("calibrate", "--voltage", millivolts).status == 0
    board.hardware.reference *= 1.005
    assert jig.run("calibrate", "--voltage", millivolts, "--force").status == 0
    assert board.flash.temperature_offset == 0
    assert jig.run("calibrate", "--voltage", millivolts, "--temperature", celsius).status == 0
    assert abs(board.flash.temperature_offset) > 3


def test_the_guided_test_knows_from_the_record_a_calibration_that_gave_a_new_boards_offset():
    jig = Jig(ids=[1])
    board = jig.boards[0]
    millivolts, celsius = jig.true_readings()[0]
    calibrate = ("calibrate", "--voltage", millivolts, "--temperature", celsius, "--force")
    jig.run(*calibrate)
    board.hardware.sensor_error -= board.flash.temperature_offset
    jig.run(*calibrate)
    assert board.flash.temperature_offset == 0

    technician = Technician("sim://?cmus=1", {("7d", 1): [str(celsius + 6)]}, rig=jig.rig)
    assert technician.test(*CALIBRATE).json["result"] == "pass"
    assert technician.asked_at("7d") == [1, 1]
    assert abs(board.flash.temperature_offset) <= 1


def bench_with_offsets(db, *offsets):
    """New boards, and the console's lines that would give them these temperature offsets."""
    bench, twin = Bench(), Bench()
    lines = []
    for place, board in enumerate(bench.boards, 1):
        lines.append(f"calibrate voltage {place} {board.hardware.pad_voltage(False):.3f}")
        lines.append(f"calibrate temperature {place} 21")
    twin.run(*lines, "save", options=["--db", db.with_name("twin.db")])
    for board, calibrated, offset in zip(bench.boards, twin.boards, offsets, strict=True):
        board.hardware.sensor_error += offset - calibrated.flash.temperature_offset
    return bench, lines


@pytest.mark.parametrize("known_by", ["held values", "the record", "another board"])
def test_the_console_counts_neighbours_whose_calibration_gave_a_new_boards_offset(db, known_by):
    bench, lines = bench_with_offsets(db, 4 if known_by == "another board" else 0, 0, 0)
    earlier = lines[:4]
    if known_by != "held values":
        assert bench.run(*earlier, "save 1-2").status == 0
        assert bench.boards[1].flash.temperature_offset == 0
        earlier = []
    if known_by == "another board":
        db.unlink()
    result = bench.run(*earlier, "calibrate temperature 3 30")
    assert "from the present reading of the calibrated CMU 1-2" in " ".join(result.out.split())


def test_a_scan_knows_a_calibration_that_gave_a_new_boards_word():
    bench = Bench(count=1)
    board = bench.boards[0]
    assert "never calibrated" in bench.run("scan").out
    with mock.patch.object(board.software.running.meter, "value_for", return_value=NEW_WORD):
        reading = bench.cmutool("scan", "--json").json["boards"][0]["voltage_mv"]
        assert "never" not in bench.run(f"calibrate voltage 1 {reading}", "scan", "save").out
    assert board.flash.voltage_word == NEW_WORD
    assert "never" not in bench.run("scan").out + bench.cmutool("scan").out


def test_the_api_counts_such_neighbours_without_a_record(db):
    bench, _ = bench_with_offsets(db, 0, 0, 0)
    millivolts = [round(1000 * board.hardware.pad_voltage(False)) for board in bench.boards]
    with mock.patch("cmutool.port.simulated.rig_for", return_value=bench.rig), connect(bench.address) as string:
        for board in (1, 2):
            assert string.board(board).calibrate(millivolts[board - 1], 21).temperature_offset == 0
        with pytest.raises(CalibrationError, match="calibrated CMU 1-2"):
            string.board(3).calibrate(millivolts[2], 30)
