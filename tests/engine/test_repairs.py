"""Boards that come back from repair."""

from cmutool.records.database import Database
from cmutool.records.loading import load_run
from tests.engine.demo import again, run
from tests.support import ROOT, cmutool


def repairs(db, number):
    with Database(db) as database:
        return [(one.board, one.sticker, one.failed_run, one.action) for one in load_run(database, number).repairs]


def test_a_retest_asks_what_was_done_and_says_which_sticker_to_peel_off(db):
    run("5;5;5;4;f")
    result = again("replaced R4;5;5", "--retest")
    assert (repairs(db, 1), "Peel sticker b off Board 2." in result.err) == ([(2, "b", 1, "replaced R4")], True)


def test_a_board_that_fails_again_keeps_its_sticker(db):
    run("5;5;5;4;f")
    result = again(";5;4;f", "--retest")
    assert (repairs(db, 1), "Peel" in result.err) == ([(2, "b", 1, "")], False)


def test_one_sitting_retests_a_pile_from_different_runs(db):
    run("B-1;4;f;B-2;5;5", None, None, "--labels")
    run("B-3;5;5;B-4;5;4;f", None, None, "--labels")
    result = again("B-4;5;new fuse;5;B-1;5;reflowed U2;5", "--labels")
    assert repairs(db, 3) == [(1, "b", 2, "new fuse"), (2, "a", 1, "reflowed U2")]
    assert "Peel sticker b off Board 1.\nPeel sticker a off Board 2." in result.err


def test_a_label_that_looks_wrong_is_questioned():
    result = again("4.98;;B-1;5;5;B-1;n;B-2;5;5", "--labels")
    assert [board["label"] for board in result.json["boards"]] == ["B-1", "B-2"]


def test_a_label_names_the_board_to_retest_and_the_batch_stays():
    again("label 2 B-9;4;f;4;f", "--batch", "week 52")
    result = again(";5;5", "--retest", "--boards", "b-9")
    assert (result.verdicts, result.json["batch"]) == (["a", "pass"], "week 52")


def test_a_readings_file_from_before_the_repair_passes_no_board(tmp_path):
    tray, regulator = tmp_path / "tray.csv", ROOT / "examples" / "regulator.py"
    tray.write_text("id,rail voltage\n1,4.4\n")
    first = cmutool("test", regulator, "--readings", tray, stdin="f\n")
    assert "--retest" in first.out and "--readings" not in first.out
    stale = cmutool("test", regulator, "--retest", "--readings", tray, stdin="\n4.3\nf\n")
    assert "Board 1 in tray.csv is the same as before" in stale.out and "4.3 V" in stale.out
    tray.write_text("id,rail voltage\n1,5.0\n")
    assert cmutool("test", regulator, "--retest", "--readings", tray, stdin="\n").status == 0


def test_a_retest_leaves_out_a_board_that_was_scrapped(db):
    run("4;f;4;f")
    cmutool("repairs", "--scrap", "1:1")
    assert again("new fuse;5;5", "--retest").verdicts == ["a", "pass"]
    assert repairs(db, 1) == [(1, "a", 1, "scrapped"), (2, "a", 1, "new fuse")]


def test_a_retest_leaves_out_a_board_that_has_passed_in_another_run():
    again("B-1;4;f;B-2;4;f", "--labels")
    again("B-1;5;reflowed U2;5;B-9;5;5", "--labels")
    assert again("new fuse;5;5", "--retest", "--run", 1).verdicts == ["a", "pass"]
