"""A board's standing, from histories that are written by hand."""

import pytest

from cmutool.records.database import Database
from cmutool.records.history import History
from cmutool.records.repairs import scrap
from cmutool.records.standing import standing_of
from tests.records.making import drafting
from tests.support import cmutool

PASSED = {"id": 1, "voltage_word": 32900, "temperature_offset": 2}
CALIBRATION = {"procedure": "trim", "purpose": "calibration"}


def standing(db, flash=None):
    with Database(db) as database:
        return standing_of(History(database, False).board_history(1, 1), flash)


def record(db, result="pass", calibrates=(), saves=None, repair=None, **about):
    """A run of the board B-1. It `saves` these changes to PASSED, of which it `calibrates` some."""
    with drafting(db, kind="demo", **about) as run:
        if repair is not None:
            run.recorder.add_repair(1, repair, run.failure_of(1, 1))
        flash = PASSED | (saves or {})
        run.add(1, "a", "word", result, detail={"values": {field: flash[field] for field in calibrates}})
        if saves is not None:
            run.add(1, "k", "saved", "pass", detail={"flash": flash})
        run.board(1, result, label="B-1")


def scrap_it(db):
    failure = standing(db).failure
    with Database(db, write=True) as database:
        scrap(database, failure, "bench-1")


WORD = {"voltage_word": 33000}
OFFSET = {"temperature_offset": 20}
EDIT = {"purpose": "log", "procedure": "console"}


@pytest.mark.parametrize(
    "later, state",
    [
        ([], "passed"),
        ([{"saves": WORD, **EDIT}], "changed"),
        ([{"saves": {"id": 9}, **EDIT}], "passed"),
        ([{"saves": WORD, **EDIT}, {"saves": {}, **EDIT}], "passed"),
        ([{"saves": WORD, **EDIT}, {"saves": WORD}], "passed"),
        ([{"saves": WORD, **EDIT}, {"procedure": "other"}], "changed"),
        ([{"saves": WORD, "calibrates": WORD, **CALIBRATION}], "passed"),
        ([{"saves": OFFSET, **EDIT}, {"saves": OFFSET | WORD, "calibrates": WORD, **CALIBRATION}], "changed"),
        ([{"saves": WORD, "calibrates": WORD, "partial": True}], "passed"),
        ([{"saves": WORD, **CALIBRATION}], "passed"),
        ([{"saves": WORD, "partial": True}], "changed"),
        ([{"saves": WORD, "calibrates": WORD, "result": "untested"}], "changed"),
        ([{"result": "untested"}], "passed"),
        ([{"result": "fail", "partial": True}], "failed"),
        ([{"result": "fail", **EDIT}], "passed"),
        ([{"result": "fail"}, CALIBRATION], "failed"),
        ([{"result": "fail", **CALIBRATION}, {"repair": "", **CALIBRATION}], "passed"),
        ([{"result": "fail", **CALIBRATION}, {"repair": "new divider", **CALIBRATION}], "changed"),
        ([{"result": "fail", "partial": True}, {"repair": "", "retest": 2}], "changed"),
        ([{"result": "fail"}, {"repair": "new divider"}], "passed"),
        ([{"result": "fail", "simulated": True}], "passed"),
    ],
)
def test_what_later_runs_do_to_a_pass(db, later, state):
    record(db, saves={})
    for run in later:
        record(db, **run)
    assert standing(db).state == state


@pytest.mark.parametrize(
    "flash, state",
    [(PASSED, "passed"), (PASSED | WORD, "changed"), (OFFSET, "changed"), ({}, "changed"), ({"new": 1}, "passed")],
)
def test_a_connected_boards_flash_is_compared_as_far_as_it_was_read_and_recorded(db, flash, state):
    record(db, saves={})
    assert standing(db, flash).state == state


def test_part_of_the_flash_does_not_hide_a_recorded_change_to_the_rest(db):
    record(db, saves={})
    record(db, saves=OFFSET, **EDIT)
    assert standing(db, {"voltage_word": 32900}).changes == ("its temperature offset is 20, not 2",)
    assert standing(db).verdict.result == "untested"
    assert standing(db, PASSED).state == "passed"


@pytest.mark.parametrize("held, wanted", [({}, WORD), (WORD, {})])
def test_a_save_that_was_never_confirmed_leaves_the_pass_in_doubt_until_the_flash_is_read(db, held, wanted):
    record(db, saves={})
    record(db, saves=held, **EDIT)
    with drafting(db, kind="demo", **EDIT) as run:
        run.add(1, "k", "saved", "untested", detail={"flash_wanted": PASSED | wanted})
        run.board(1, "untested", label="B-1")
    assert (standing(db).state, standing(db, PASSED).state) == ("changed", "passed")


def test_a_retest_that_is_left_half_way_lifts_no_failure(db):
    record(db, "fail")
    record(db, "untested", repair="reflowed", retest=1, state="stopped")
    assert (standing(db).state, standing(db).verdict.sticker) == ("failed", "a")
    assert [board["sticker"] for board in cmutool("repairs", "--json").json["boards"]] == ["a"]
    record(db, retest=1)
    assert standing(db).state == "passed"


def test_the_newest_sitting_gives_the_calibration_though_its_run_is_older(db):
    record(db, "fail", saves={})
    record(db, saves=OFFSET)
    record(db, saves=WORD, retest=1)
    assert (standing(db, PASSED | WORD).state, standing(db, PASSED | OFFSET).state) == ("passed", "changed")


@pytest.mark.parametrize(
    "later, state",
    [
        (CALIBRATION, "scrapped"),
        ({"result": "fail", **CALIBRATION}, "scrapped"),
        ({"result": "untested"}, "scrapped"),
        ({"partial": True}, "scrapped"),
        ({"result": "fail"}, "failed"),
        ({}, "passed"),
    ],
)
def test_only_a_test_brings_a_scrapped_board_back(db, later, state):
    record(db, "fail")
    scrap_it(db)
    record(db, **later)
    assert standing(db).state == state


@pytest.mark.parametrize(
    "runs, first_pass, final",
    [
        ([{"result": "fail"}, {}], 0, 1),
        ([{}, {}], 1, 1),
        ([{}, {"result": "fail"}], 1, 0),
        ([{"result": "untested"}, {}], 1, 1),
        ([{"result": "untested"}, CALIBRATION], 0, 0),
        ([{}, {"saves": WORD, **EDIT}], 1, 0),
    ],
)
def test_the_yield_counts_a_board_once_by_its_first_verdict_and_its_standing(db, runs, first_pass, final):
    for run in runs:
        record(db, **{"saves": {}, **run})
    (found,) = cmutool("stats", "--json", "--procedure", "demo").json["procedures"]
    assert (found["boards"], found["first_pass_yield"], found["final_yield"]) == (1, first_pass, final)


WORD_CALIBRATED = {"saves": WORD, "calibrates": WORD, **CALIBRATION}
WORD_CALIBRATED_AFTER_EDIT = {**WORD_CALIBRATED, "saves": OFFSET | WORD}
OFFSET_CALIBRATED = {"saves": {"temperature_offset": 5}, "calibrates": OFFSET, **CALIBRATION}


@pytest.mark.parametrize(
    "later, run",
    [
        ([{"saves": OFFSET, **EDIT}, WORD_CALIBRATED_AFTER_EDIT], 1),
        ([OFFSET_CALIBRATED, {"saves": OFFSET, **EDIT}, WORD_CALIBRATED_AFTER_EDIT], 2),
        ([WORD_CALIBRATED, {"saves": {"voltage_word": 33800}, **EDIT}], 2),
    ],
)
def test_a_change_dates_from_the_pass_of_the_value_that_it_replaced(db, later, run):
    record(db, saves={})
    for each in later:
        record(db, **each)
    assert (standing(db).state, standing(db).board_run.run) == ("changed", run)


def test_blank_flash_is_a_change_also_where_the_pass_recorded_no_values(db):
    record(db)
    assert standing(db, {}).changes == ("its flash is blank",)
