"""Tests charger.py with no hardware. Run it with pytest."""

from pathlib import Path

import pytest

from cmutool import CmutoolError
from cmutool.testing import run_procedure

CHARGER = Path(__file__).with_name("charger.py")


class FakeCharger:
    def __init__(self, reads="4.201"):
        self.reads, self.supply_v, self.output_on = reads, 0, False

    def power(self, volts):
        self.supply_v = volts

    def reply(self, line):
        if line.startswith("OUT"):
            self.output_on = line == "OUT 1"
        return {"ID?": "CHARGER 2", "V?": self.reads}.get(line) if self.supply_v else None

    def test(self, meter):
        return run_procedure(CHARGER, {"output voltage": meter}, board=self.reply, supply=self.power)


def test_a_good_board_passes_and_is_left_off():
    board = FakeCharger()
    assert board.test(4.2)["result"] == "pass"
    assert (board.output_on, board.supply_v) == (False, 0)


def test_a_board_that_misreads_its_output_gets_sticker_2():
    assert FakeCharger(reads="4.10").test(4.2)["boards"][0]["sticker"] == "2"


def test_a_reply_that_is_no_number_leaves_the_output_off():
    board = FakeCharger(reads="ERR")
    with pytest.raises(CmutoolError, match=r"charger\.py, line \d+: ValueError"):
        board.test(4.2)
    assert not board.output_on
