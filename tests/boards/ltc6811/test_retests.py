"""A repair, a shorter chain or another board's fault never gives a board a verdict that is not its own."""

import pytest

from cmutool.common.saved_setup import setup_path
from tests.boards.ltc6811.bench import Bench, measurements, verdicts
from tests.boards.ltc6811.test_procedure import LADDER


def steps_done_again(result, board):
    return {m["step"] for m in result.json["boards"][board]["superseded"]}


def test_a_repair_that_broke_something_else_is_found():
    assert verdicts(Bench("fault=open-wire:3").run("--only", "C,O,G")) == ["O4"]
    assert verdicts(Bench("fault=aux-selftest:2").run("--retest")) == ["G1"]


@pytest.mark.parametrize("fault", ["no-response", "bad-pec", "rail-short", "dcc-stuck", "config-ignored"])
def test_a_bad_board_in_the_middle_gives_its_neighbours_no_sticker(fault):
    first, bad, last = verdicts(Bench(f"devices=3&fault=2:{fault}").run("--only", "P1,P2,C1,B2"))
    assert {first, last} <= {"pass", "untested"} and bad not in ("pass", "untested")


@pytest.fixture
def third_failed():
    assert verdicts(Bench("devices=3&fault=3:cell-low:2").run("--only", "O1")) == ["pass", "pass", "O1"]


@pytest.mark.parametrize(
    ("arguments", "typed"),
    [
        pytest.param(["--set", "devices=1"], ["", "1", "", "1-2", "3", "", "", ""], id="by the setting"),
        pytest.param([], ["", "3", "r", "1", "3", "", "", ""], id="at the prompt"),
        pytest.param([], ["", "3", "", "", "n", "", "1", "3", "", "", ""], id="unannounced"),
    ],
)
def test_a_repaired_board_that_is_retested_alone_keeps_its_id(third_failed, arguments, typed):
    result = Bench("devices=1").run("--retest", *arguments, typed=typed)
    assert (verdicts(result), result.status) == (["pass"] * 3, 0)
    assert ["O1" in steps_done_again(result, board) for board in range(3)] == [False, False, True]
    assert "mid-run" not in result.json["boards"][2]["caveat"]


def test_a_board_that_is_still_bad_is_not_taken_for_the_first_of_a_shorter_chain(third_failed):
    assert verdicts(Bench("devices=1&fault=cell-low:2").run("--retest")) == ["pass", "pass", "O1"]


def test_a_board_that_should_be_alone_gets_no_pass_from_a_whole_chain_that_is_still_there(third_failed):
    bench = Bench("devices=3&fault=3:cell-low:2")
    act = bench.rig.act
    bench.rig.act = lambda action, position: action.startswith("line up") or act(action, position)
    result = bench.run("--retest", "--set", "devices=1", typed=["", "1", "3", "", "", ""])
    assert (verdicts(result), "More boards answer" in result.err) == (["pass", "pass", "O1"], True)


def test_a_failed_board_that_is_left_out_of_the_chain_keeps_its_sticker(third_failed):
    result = Bench("devices=2").run("--retest", "--set", "devices=2", typed=["", "2", "1,2", "", "", ""])
    assert (verdicts(result), result.status) == (["pass", "pass", "O1"], 1)


def test_a_shorted_board_gets_no_power_when_its_retest_skips_the_check():
    Bench("fault=rail-short").run("--only", "P1,P2")
    bench = Bench("fault=rail-short")
    bench.rig.act("disconnect", None)
    # A run ends by disconnecting the board, so look at its power after every action.
    powered = []
    act = bench.rig.act

    def act_and_note_power(action, position):
        act(action, position)
        powered.append(bench.chip.hardware.powered)

    bench.rig.act = act_and_note_power
    result = bench.run("--retest", typed=["", "s", "", "", "", ""])
    assert not any(powered)
    assert verdicts(result) == ["P1"]


def test_only_settings_that_judge_are_marked_as_changed_limits():
    changes = ["--set", "discharge_max_s=20", "--set", "mux_settle_ms=20", "--set", "cfg_mask=0xE0"]
    assert (
        Bench()
        .run("--only", "C1", *changes)
        .json["boards"][0]["caveat"]
        .endswith("run. Limit changed: cfg_mask is E0.")
    )


def thermistors(*typed, query=""):
    return Bench(query).run("--only", "M1,M3", "--count", "1", typed=["", *typed, "", ""])


def test_resistors_that_were_saved_are_offered_in_the_next_run():
    assert verdicts(thermistors(*LADDER[:31], "OL", "y", "y")) == ["untested"]
    result = thermistors("y")
    assert [m["name"] for m in measurements(result, "untested")] == ["channel 31 voltage"]
    assert thermistors("n", *LADDER, "y", "y").status == thermistors("y").status == 0
    (saved,) = setup_path().parent.glob("ltc6811-resistors*")
    assert saved.name.endswith("-simulated.toml")
    assert Bench().run("--only", "M3", "--limits", saved).status == 0


def test_a_retest_offers_the_resistors_that_were_typed_and_not_saved():
    assert verdicts(thermistors(*LADDER, "y", "n", "", "f", query="fault=mux-open:3")) == ["M3"]
    result = Bench("seed=1").run("--retest", typed=["new wire", "", "y", "n", "", ""])
    assert (result.status, list(setup_path().parent.glob("ltc6811-*"))) == (0, [])


def test_a_damaged_file_of_resistors_is_passed_over():
    setup_path().with_name("ltc6811-resistors-simulated.toml").write_text("mux_ohms = [1")
    result = thermistors(*LADDER, "y", "n")
    assert (result.status, "cannot be used" in result.err) == (0, True)


def test_a_dead_board_is_taken_out_in_mid_run_and_the_one_behind_it_keeps_its_id():
    typed = ["", "", "back S1", "2", "1,3", "", "", "", ""]
    result = Bench("devices=3&fault=2:no-response").run("--only", "C1", "--count", "3", typed=typed)
    assert verdicts(result) == ["pass", "untested", "pass"]


def test_a_board_that_was_left_out_by_mistake_comes_back_at_a_retry(third_failed):
    result = Bench().run("--retest", "--set", "devices=1", typed=["", "1", "1", "r", "1", "3", "", "", ""])
    assert verdicts(result) == ["pass", "pass", "pass"]
