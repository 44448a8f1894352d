"""What goes wrong on a bench, or in the operator's hands, must not change a verdict."""

import pytest

from tests.support import cmutool, verdicts
from tests.technician import Technician, measured, off_by

ONE, TWO = "sim://?cmus=1", "sim://?cmus=2"


def does(action, then=None):
    return lambda technician: technician.rig.act(action, None) or then


def first_pass():
    return cmutool("stats", "--sim", "--json").json["procedures"][0]["first_pass"]


@pytest.mark.parametrize("step", ["6", "7b", "7g", "7h", "9"])
def test_a_gap_in_the_power_fails_no_board(step):
    technician = Technician(ONE, {(step, 1 if step[0] == "7" else None): [does("power cycle")]})
    assert verdicts(technician.test().json) == ["pass"]
    assert any("has restarted" in text for text in technician.heard)
    assert first_pass() == 1


def test_a_gap_in_the_power_hides_no_real_fault():
    technician = Technician(f"{ONE}&fault=bypass-open", {("7d", 1): [does("power cycle")]})
    assert verdicts(technician.test().json) == ["7g"]


def test_a_board_that_restarts_each_time_its_bypass_is_on_fails():
    technician = Technician(ONE, {("7g", 1): [does("power cycle", "0.002"), "n", "n"] * 2})
    assert verdicts(technician.test().json) == ["7g"]


@pytest.mark.parametrize(("word", "verdict"), [("s", "untested"), ("f", "7g")])
def test_a_bypass_that_a_line_fault_left_on_is_off_for_the_next_board(word, verdict):
    on = []
    script = {
        ("7g", 1): [None, lambda technician: technician.rig.line.boards.clear(), does("plug comms", word)],
        ("7c", 2): [lambda technician: on.extend(technician.outputs_on())],
    }
    assert (verdicts(Technician(TWO, script).test().json), on) == ([verdict, "pass"], [])


@pytest.mark.parametrize("slip", ["f", "s"])
def test_back_undoes_a_fail_or_a_skip(slip):
    following = ("7b", 2) if slip == "f" else ("7h", 1)
    assert verdicts(Technician(TWO, {("7g", 1): [slip], following: ["b"]}).test().json) == ["pass", "pass"]
    assert first_pass() == 2


def test_a_failure_that_came_of_a_corrected_typo_is_not_in_the_yield():
    script = {("7d", 1): ["45"], ("7j", 1): [None, "f"], ("8", None): ["back 7d"]}
    assert verdicts(Technician(ONE, script).test().json) == ["pass"]
    assert first_pass() == 1


def test_a_supply_out_of_range_cannot_be_skipped():
    result = Technician(ONE, {("0", None): [None, None, None, "3.3", "s", "f"]}).test()
    assert (result.json["state"], verdicts(result.json)) == ("stopped", ["untested"])


def test_a_board_that_takes_anothers_place_is_tested_from_the_first_step():
    technician = Technician(TWO, {("3", 2): ["n", "r", "y", "n"]})
    assert verdicts(technician.test().json) == ["pass", "pass", "3"]
    assert [board for step, board, _ in technician.typed if step == "2"] == [1, 2, 2]
    assert first_pass() == 2


@pytest.mark.parametrize("step", ["6", "11"])
def test_only_its_own_retest_clears_a_board_that_the_operator_failed(step):
    Technician(f"{TWO}&fault=2:blue-led-dead", {(step, None): ["fail 1 cracked"]}).test()
    assert verdicts(Technician(TWO).test("--retest", "--boards", 2).json) == [step, "pass"]
    assert verdicts(Technician(TWO).test("--retest").json) == ["pass", "pass"]


def test_a_retest_that_stops_before_its_board_is_back_asks_for_it_again():
    cmutool("test", "--auto", "--port", f"{TWO}&fault=2:dead")
    first = Technician(TWO, {("0", None): [None, "fail 1", "q"]})
    assert verdicts(first.test("--retest").json)[1] == "4"
    assert any("No step is under way" in text for text in first.heard)
    assert verdicts(Technician(TWO).test("--resume").json) == ["pass", "pass"]


def test_a_board_keeps_no_trace_of_steps_that_its_firmware_lacks():
    cmutool("test", "--auto", "--port", f"{ONE}&firmware=rev64&fault=dead")
    board = cmutool("test", "--auto", "--json", "--retest", "--port", f"{ONE}&firmware=rev64").json["boards"][0]
    assert {m["result"] for m in board["measurements"]} == {"pass"}


def test_a_board_retested_alone_gets_no_allowance_for_the_others_idle_current():
    Technician("sim://?cmus=3&firmware=rev64&fault=3:bypass-open", {("1", None): [None, None, "0.21"]}).test()
    alone = Technician("sim://?cmus=3&firmware=rev64", {("7g", 3): ["0.55", None, "0.07"]}).with_only(3)
    assert measured(alone.test("--retest", "--only", "7g").json["boards"][2], "7g", "bypass current")[0]["value"] == 0.5


def test_a_string_that_is_plugged_in_late_is_still_checked_before_a_step_has_it():
    Technician(ONE, {("7g", 1): ["q"]}).test()
    stranger = Technician(f"{ONE}&seed=5")
    stranger.rig.act("boards off", None)
    result = stranger.test("--resume")
    assert (result.status, "not the string of run 1" in result.err) == (2, True)
    assert {step for step, _, _ in stranger.typed} == {"0"}


def test_only_a_step_that_is_switched_off_is_bad_input():
    assert cmutool("test", "--sim", "--auto", "--only", "7e").status == 2


def test_another_boards_stuck_bypass_gets_a_good_board_no_sticker_at_7g():
    Technician(TWO).test()
    retest = Technician(f"{TWO}&fault=1:bypass-stuck").test("--retest", "--boards", "2", "--only", "7g")
    assert retest.verdicts[1] == "untested"


@pytest.mark.parametrize("options", [["--retest", "--only", "7g"], ["--only", "7g"]])
def test_an_open_bypass_does_not_pass_on_the_current_of_a_stuck_one(options):
    first = Technician(f"{TWO}&fault=2:bypass-open")
    first.test()
    first.rig.add_fault(1, "bypass-stuck")
    first.rig.act("boards on", None)
    first.rig.act("plug comms", None)
    assert first.test(*options).verdicts[1] in ("7g", "untested")
    assert "Every bypass is off now. Read the ammeter in the supply lead again." in first.heard


def test_a_resume_measures_the_idle_current_again_once():
    Technician("sim://?cmus=3", {("7c", 2): ["q"]}).test()
    technician = Technician("sim://?cmus=3")
    assert technician.test("--resume").verdicts == ["pass"] * 3
    assert technician.asked_at("7g") == [2, 2, 2, 3, 3]


def test_the_clock_is_not_judged_at_the_temperature_of_another_day():
    Technician(ONE).test()
    technician = Technician(ONE)
    technician.rig.drift(degrees=12)
    assert technician.test("--retest", "--boards", "1", "--only", "7j").verdicts == ["pass"]


def test_too_much_bypass_current_still_fails_when_the_string_idles_as_it_should():
    Technician(TWO).test()
    retest = Technician(TWO, {("7g", 2): ["0.9"]}).test("--retest", "--boards", "2", "--only", "7g")
    assert retest.verdicts == ["pass", "7g"]


def test_ids_that_were_never_saved_get_no_board_sticker_8():
    miscounted = Technician("sim://?cmus=3", {("0", None): ["2"], ("5", None): ["s"]})
    assert miscounted.test().verdicts == ["untested", "untested"]


def test_going_back_from_the_last_step_has_the_boards_powered_again():
    technician = Technician(TWO, {("11", None): [None, "back 2"]})
    assert technician.test().verdicts == ["pass", "pass"]


def test_flash_that_forgets_only_the_link_offset_fails_7k():
    # This chip's factory values happen to be its calibration too.
    address = "sim://?firmware=rev64&cmus=4&seed=11&fault=3:bypass-stuck&fault=4:flash-forgets"
    assert Technician(address).test().verdicts == ["pass", "pass", "1", "7k"]


@pytest.mark.parametrize(("clock", "verdict"), [(None, "pass"), ("190", "7j")])
def test_only_a_sticker_that_came_of_a_slip_is_taken_back_after_a_resume(clock, verdict):
    first = Technician(TWO, {("7d", 1): [off_by(10)], ("7j", 1): [clock, "f"], ("7c", 2): ["q"]})
    assert first.test("--only", "5,7c,7d,7j,7k").verdicts == ["7j", "untested"]
    second = Technician(TWO, rig=first.rig)
    assert second.test("--resume").verdicts == [verdict, "pass"]
    assert ("Peel sticker 7j off CMU 1." in second.heard) == (verdict == "pass")
    assert "first pass" not in cmutool("report").out
