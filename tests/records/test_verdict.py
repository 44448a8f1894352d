import pytest

from cmutool.records.model import Measurement
from cmutool.records.verdict import judge_board, judge_run, judge_step


def reading(result="pass", **fields):
    return Measurement(**{"board": 1, "step": "7c", "name": "word", "result": result, **fields})


@pytest.mark.parametrize(
    ("results", "verdict"),
    [([], None), (["pass"], "pass"), (["pass", "untested"], "untested"), (["untested", "fail", "pass"], "fail")],
)
def test_a_step_has_its_worst_result(results, verdict):
    assert judge_step(map(reading, results)) == verdict


def test_a_number_passes_a_step_only_against_a_limit():
    assert judge_step([reading(kind="number")]) is None
    assert judge_step([reading(kind="number")], records_only=True) == "pass"
    assert judge_step([reading(kind="number", low=0)]) == judge_step([reading(kind="number", high=0)]) == "pass"
    assert judge_step([reading("fail", kind="number")]) == "fail"


def test_a_board_gets_the_sticker_of_its_first_failure():
    assert judge_board([reading("fail"), reading("fail", step="8")], ["pass"], True) == ("fail", "7c")
    assert judge_board([reading("fail", sticker="off")], [], False) == ("fail", "off")


@pytest.mark.parametrize(
    ("steps", "bench_failed", "verdict"),
    [
        (["pass", "pass"], False, "pass"),
        (["pass", "pass"], True, "untested"),
        (["pass", None], False, "untested"),
        (["pass", "untested"], False, "untested"),
        ([], False, "untested"),
    ],
)
def test_a_board_passes_only_every_step_on_a_good_bench(steps, bench_failed, verdict):
    assert judge_board([], steps, bench_failed) == (verdict, None)


@pytest.mark.parametrize(
    ("state", "boards", "verdict"),
    [
        ("finished", ["pass"], "pass"),
        ("finished", [], "untested"),
        ("finished", ["pass", "untested"], "untested"),
        ("stopped", ["pass"], "untested"),
        ("running", ["untested", "fail"], "fail"),
    ],
)
def test_a_run_passes_only_when_it_is_finished_and_every_board_has(state, boards, verdict):
    assert judge_run(state, boards) == verdict
