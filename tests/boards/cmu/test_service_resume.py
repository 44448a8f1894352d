"""Wherever a run stops around steps 10 and 10s, its good boards get their program."""

import shutil

import pytest

from firmware_stub.cmu.images import practice_image
from tests.technician import Technician

GOOD = "sim://?cmus=3&firmware=rev64"
BROKEN = f"{GOOD}&fault=2:quiescent-high"


@pytest.fixture
def limits(tmp_path):
    (tmp_path / "battery.bin").write_bytes(practice_image("monolith", "rev64"))
    (tmp_path / "limits.toml").write_text('version = 1\nservice_image = "battery.bin"\n')
    return "--limits", tmp_path / "limits.toml"


def programs(technician):
    return [board.program for board in technician.rig.boards]


@pytest.mark.parametrize(
    ("place", "lines"),
    [
        (("10", 1), ["q"]),
        (("10", 2), ["q"]),
        (("10", 2), [None, "q"]),
        (("10", 3), ["q"]),
        (("10s", None), ["q"]),
        (("10s", None), [None, "q"]),
        (("10s", None), [None, None, "q"]),
        (("11", None), ["q"]),
    ],
)
def test_a_resume_gives_the_good_boards_their_program(limits, db, place, lines):
    first = Technician(BROKEN, {place: lines})
    assert first.test(*limits).json["state"] == "stopped"
    first.rig.recall = lambda memory: None
    for bench, rig in {"set up anew": None, "as it was left": first.rig}.items():
        second = Technician(BROKEN, rig=rig)
        result = second.test("--resume", "--db", shutil.copy(db, db.with_name(f"{bench}.db")))
        assert result.verdicts == ["pass", "10", "pass"], bench
        assert programs(second) == ["monolith", "testical", "monolith"], bench
        assert not [m for m in result.json["boards"][0]["superseded"] if m["step"] == "5"], bench


def test_a_board_that_is_repaired_before_the_resume_costs_the_others_nothing(limits):
    Technician(BROKEN, {("10", 2): [None, "q"]}).test(*limits)
    technician = Technician(GOOD)
    assert (technician.test("--resume").verdicts, programs(technician)) == (["pass"] * 3, ["monolith"] * 3)
    assert technician.asked_at("7c") == [2]
