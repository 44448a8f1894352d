"""Whatever `raw` makes a board save is in its history."""

import pytest

from cmutool.boards.cmu.in_service import with_checksum
from cmutool.boards.cmu.protocol import REV64
from tests.console.bench import Bench
from tests.console.test_recording import history, passed_bench


@pytest.mark.parametrize(
    "lines", [["2s33800'vw", "raw 2su"], [r"raw 2s33800'vw u\c", r"raw \r\c"], ["raw 258s33800'vw 9'iw u"]]
)
def test_a_raw_save_ends_the_pass(lines):
    bench = passed_bench()
    assert bench.run(*lines).status == 0
    found = history("1:2")
    assert found["standing"] == "changed" and found["changes"][-1]["after"]["voltage_word"] == 33800
    assert history("1:1")["standing"] == "passed"


def test_a_raw_save_that_changes_nothing_keeps_the_pass():
    assert passed_bench().run("raw u").status == 0
    assert history("1:2")["standing"] == "passed"


def test_a_board_that_cannot_be_read_afterwards_is_not_confirmed():
    bench = passed_bench()
    assert bench.run("raw 2s33800'vw3'iwu").status == 3
    found = history("1:2")
    assert found["standing"] == "changed" and found["changes"][-1]["summary"] == "Save begun, and not confirmed"


def test_boards_that_cannot_be_told_apart_are_not_saved():
    bench = Bench(numbered=False)
    assert bench.run("raw 33800'vwu").status == 2
    assert b"33800" not in bench.sent


def test_a_raw_write_in_service_is_recorded():
    bench = Bench("firmware=rev64&program=monolith", numbered=False)
    line = with_checksum("2s5'vw", REV64).decode().replace("\\", "\\\\")
    assert bench.run("allow off-battery", f"raw {line}").status == 0
    (change,) = history("1:2")["changes"]
    assert change["before"]["voltage_word"] != change["after"]["voltage_word"] == bench.boards[1].flash.voltage_word


@pytest.mark.parametrize("lines", [[r"raw \e\x05\x04\x03\x02"], [r"raw \x05\x04\c", r"raw --exact \x03\xFF\x02"]])
def test_raw_does_not_erase_the_program(lines):
    bench = Bench()
    assert bench.run(*lines).status == 2
    assert {board.program for board in bench.boards} == {"testical"}
