"""A record of format 3 must open, whole, in every later release. Never make the sample anew."""

import shutil

import pytest

from tests.support import ROOT, cmutool


@pytest.fixture(autouse=True)
def sample(db):
    shutil.copyfile(ROOT / "tests/samples/record-v3.db", db)


def test_a_board_with_a_new_microcontroller_has_one_history():
    history = cmutool("history", "B-1", "--json").json
    failed, passed = (run["boards"][0] for run in history["runs"])
    assert (history["standing"], history["clash"], passed["repairs"][0]["action"]) == ("passed", False, "Replaced U1.")
    assert failed["fingerprint"] != passed["fingerprint"]


def test_a_board_that_a_spare_replaced_still_waits_though_another_kind_has_its_label():
    waiting = cmutool("repairs", "--simulated", "--json").json["boards"]
    assert [(board["run"], board["id"], board["label"]) for board in waiting] == [(3, 1001, "B-2")]
    assert [cmutool("history", name, "--json").json["standing"] for name in ("3:1", "4:1")] == ["passed", "passed"]
    both_kinds = cmutool("history", "B-2").out
    assert both_kinds.count("Board B-2") == 2 and "corrects one" not in both_kinds
