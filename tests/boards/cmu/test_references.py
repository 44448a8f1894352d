"""No single slip reaches a pass, and a careful operator meets no question."""

import re
from dataclasses import replace
from random import Random

import pytest

from benchmarks.slips import FIRMWARES, MOST_SLIPS, ORDERS, Bench, Slip, questions_to_a_careful_operator, try_slip
from tests.boards.cmu.truth import Jig
from tests.support import cmutool
from tests.technician import Technician, measured, off_by

ONE, THREE = "sim://?cmus=1", "sim://?cmus=3"
CALIBRATE = ("--only", "5,7c,7d,7k")


def pad_errors(technician, run):
    """Of each board's recorded reference, in mV."""
    technician.rig.act("supply on", None)
    return [measured(board, "7c", "pad voltage")[0]["value"] - 1000 * technician.rig.supply for board in run["boards"]]


@pytest.mark.parametrize("seed", range(10))
def test_a_share_of_all_single_digit_slips_is_caught(seed):
    choose, outcome = Random(seed), None
    while outcome is None:
        bench = Bench(FIRMWARES[seed % 3], choose.choice(ORDERS), 3, seed)
        step = "7c" if seed % 2 else "7d"
        outcome = try_slip(bench, Slip(step, choose.choice([1, 2, 3]), choose.randrange(MOST_SLIPS[step])))
    assert outcome == "caught"


@pytest.mark.parametrize(("firmware", "order"), [("early", "step"), ("rev61", "board"), ("rev64", "board")])
def test_a_careful_operator_meets_no_question_while_the_supply_drifts_and_the_room_warms(firmware, order):
    assert questions_to_a_careful_operator(Bench(firmware, order, 4, len(firmware) + len(order))) == 0


@pytest.mark.parametrize(("step", "error"), [("7c", 9), ("7d", -6)])
def test_the_closing_check_sends_the_first_board_back_and_the_slip_leaves_no_mark(step, error):
    technician = Technician(THREE, {(step, 1): [off_by(error)]})
    run = technician.test(*CALIBRATE).json
    # The second board's reading is questioned, since it is the first that has a calibrated neighbour.
    assert technician.asked_at(step) == [1, 2, 2, 3, 1]
    assert run["result"] == "pass" and all(abs(error) < 4 for error in pad_errors(technician, run))
    assert {board["caveat"] for board in run["boards"]} == {"Only steps 5, 7c, 7d, 7k were run."}


def test_a_sticker_that_came_of_the_first_boards_temperature_is_taken_back():
    technician = Technician("sim://?cmus=2", {("7d", 1): [off_by(10)], ("7j", 1): [None, "f"]})
    assert technician.test("--only", "5,7c,7d,7j,7k").verdicts == ["pass", "pass"]
    assert technician.asked_at("7j") == [1, 1, 2, 1]


def test_the_sweep_notices_a_slip_that_the_checks_let_through(monkeypatch):
    monkeypatch.setattr("cmutool.boards.cmu.steps.closing.odd_ones_out", lambda readings, spread: [])
    monkeypatch.setattr("cmutool.boards.cmu.steps.closing._record_agreement", lambda *_: None)
    monkeypatch.setattr("benchmarks.slips.slips_of", lambda text: [str(int(text) + 10)])
    assert try_slip(Bench("rev61", "board", 3, 0), Slip("7c", 1, 0)) == "miscalibrated"


@pytest.mark.parametrize("way_out", ["s", "q"])
def test_a_board_that_was_sent_back_does_not_pass_unless_it_is_measured_again(way_out):
    result = Technician(THREE, {("7c", 1): [off_by(9), way_out]}).test(*CALIBRATE)
    assert result.verdicts == ["untested", *["untested" if way_out == "q" else "pass"] * 2]


@pytest.mark.parametrize(("board", "again"), [(1, off_by(12)), (2, "y"), (2, off_by(13))])
def test_a_reading_that_is_measured_twice_is_taken_and_questioned_no_more(board, again):
    technician = Technician(THREE, {("7c", board): [off_by(12), again]})
    run = technician.test(*CALIBRATE).json
    assert run["result"] == "pass" and technician.asked_at("7c").count(board) == 2
    assert technician.asked_at("7c").count(3) == 1
    assert measured(run["boards"][board - 1], "7c", "pad voltage")[0]["detail"] == {"confirmed": True}


def test_enter_confirms_nothing_and_the_question_gives_no_value_away():
    technician = Technician(THREE, {("7c", 2): ["3.541", ""]})
    run = technician.test(*CALIBRATE).json
    assert technician.asked_at("7c") == [1, 2, 2, 2, 3] and abs(pad_errors(technician, run)[1]) < 4
    assert any(re.fullmatch(r"3.541 V is 8\d mV from the present .* CMU 1.", text) for text in technician.heard)


def test_a_slip_at_step_0_has_the_supply_read_again():
    technician = Technician(THREE, {("0", None): [None, None, None, "3.425"]})
    run = technician.test(*CALIBRATE).json
    assert (technician.asked_at("7c"), technician.asked_at("9b")) == ([1, 1, 2, 3], [None])
    assert run["result"] == "pass" and measured(run["bench"], "9b", "supply voltage")[0]["value"] > 3.45


def test_a_supply_that_is_out_of_range_when_read_again_lets_no_board_pass():
    technician = Technician(THREE, {("0", None): [None, None, None, "3.45"]})
    technician.rig.drift(volts=-0.1)
    assert technician.test(*CALIBRATE).verdicts == ["untested"] * 3


def test_a_meter_that_is_wrong_for_all_is_noticed_by_the_direction_of_the_errors():
    script = {("7c", board): [off_by(-80), "q"] for board in range(1, 7)}
    script |= {("0", None): [None, None, None, "3.46"], ("9b", None): ["n"]}
    technician = Technician("sim://?cmus=6", script)
    technician.rig.drift(volts=0.08)
    result = technician.test(*CALIBRATE, "--set", "voltage_word=[30000, 36000]")
    assert "Is the meter right?" in technician.prompts and result.verdicts == ["untested"] * 6


@pytest.mark.parametrize("on_the_jig", [(1, 2, 3), (3,)])
def test_a_retest_reads_the_boards_that_passed_and_one_that_has_gone_wrong_fails(on_the_jig):
    cmutool("test", "--auto", "--port", THREE, "--only", "5,7c,7d,7h,7k")
    technician = Technician(f"{THREE}&fault=3:gain-error").with_only(*on_the_jig)
    retested = 1 if 1 in on_the_jig else 3
    assert technician.test("--retest", "--boards", retested, "--only", "7h").verdicts == ["pass", "pass", "7c"]


def test_the_closing_check_reads_a_board_by_its_flash_whatever_was_left_in_ram():
    def meddle(technician):
        chip = technician.rig.boards[0].chip
        chip.use(replace(chip.ram, voltage_word=chip.ram.voltage_word + 300))

    technician = Technician(THREE, {("7d", 3): [meddle]})
    run = technician.test(*CALIBRATE).json
    assert technician.asked_at("7c") == [1, 2, 3] and run["result"] == "pass"
    assert list(measured(run["bench"], "9b", "largest difference in voltage")[0]["detail"]["readings"]) == list("123")


def test_a_board_retested_alone_is_checked_against_its_own_calibration():
    cmutool("test", "--auto", "--port", f"{THREE}&fault=2:red-led-dead", "--only", "5,7c,7d,7h,7k")
    technician = Technician(THREE, {("7c", 2): [off_by(10)], ("7d", 2): [off_by(6)]}).with_only(2)
    run = technician.test("--retest").json
    assert (technician.asked_at("7c"), technician.asked_at("7d")) == ([2, 2], [2, 2])
    assert run["result"] == "pass" and "cross-checked" not in run["boards"][1]["caveat"]


def test_a_lone_new_board_passes_with_the_caveat_that_nothing_checked_it():
    board = Technician(ONE).test(*CALIBRATE).json["boards"][0]
    assert board["result"] == "pass" and board["caveat"].count("was not cross-checked") == 2


def test_a_board_that_lost_its_unsaved_calibration_checks_no_other():
    technician = Technician(THREE, {("7c", 2): [lambda technician: technician.rig.power_cycle()]})
    assert technician.test(*CALIBRATE, "--order", "step").verdicts == ["pass"] * 3
    assert technician.asked_at("7c") == [1, 2, 3]


def test_a_board_that_was_set_aside_still_checks_the_next_temperature():
    script = {("7g", 1): [None, None, "a"], ("7d", 2): ["52"]}
    technician = Technician("sim://?cmus=2&fault=1:bypass-open", script)
    run = technician.test().json
    assert any("from the other boards' temperatures" in text for text in technician.heard)
    assert measured(run["boards"][1], "7d", "temperature")[0]["value"] < 30


def test_a_steady_drop_along_the_leads_is_no_slip():
    assert questions_to_a_careful_operator(Bench("rev61", "board", 12, 1, drop_mv=15)) <= 1


@pytest.mark.parametrize(("step", "error", "instrument"), [("7c", -15, "meter"), ("7d", 15, "thermometer")])
def test_new_rev64_boards_question_a_bad_instrument_once_and_pass_with_a_good_one(step, error, instrument):
    script = {(step, board): [off_by(error)] for board in (1, 2, 3, 4)}
    technician = Technician("sim://?cmus=4&firmware=rev64", script)
    run = technician.test(*CALIBRATE).json
    assert technician.prompts.count(f"Is the {instrument} right?") == 1
    assert technician.asked_at(step) == [1, 2, 3, 4] * 2 and run["result"] == "pass"


def returned(count, drifted):
    """A technician with boards that were calibrated before, one of which now reads about 30 mV high."""
    jig = Jig("rev61", count)
    Technician(rig=jig.rig).test(*CALIBRATE)
    for action in ("boards on", "supply on"):
        jig.rig.act(action, None)
    jig.boards[drifted - 1].hardware.divider *= 1.009
    return Technician(rig=jig.rig)


@pytest.mark.parametrize(("count", "asked"), [(1, [1, 1]), (3, [1, 2, 3])])
def test_a_board_that_has_drifted_is_questioned_once_if_alone_and_passes_clean(count, asked):
    technician = returned(count, drifted=1)
    board = technician.test(*CALIBRATE).json["boards"][0]
    assert technician.asked_at("7c") == asked
    assert board["result"] == "pass" and "cross-checked" not in board["caveat"]
    assert abs(measured(board, "7c", "voltage error before")[0]["value"]) > 25


def test_boards_that_share_a_slip_do_not_outvote_the_one_that_is_right():
    technician = Technician("sim://?cmus=4", {("7d", board): ["0"] for board in (1, 2, 3)})
    run = technician.test(*CALIBRATE).json
    assert run["result"] == "pass"
    assert all(measured(board, "7d", "temperature")[0]["value"] > 15 for board in run["boards"])


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
@pytest.mark.parametrize("step", ["7c", "7d"])
def test_a_slip_on_a_new_first_board_is_not_saved_beside_boards_that_were_calibrated_before(tmp_path, firmware, step):
    jig = Jig(firmware, ids=[1, 2, 3, 4])
    header, _first, *others = jig.readings_table().splitlines()
    (tmp_path / "others.csv").write_text("\n".join([header, *others]))
    jig.run("calibrate", "--readings", tmp_path / "others.csv")
    technician = Technician("sim://", {(step, 1): [off_by(15)], ("7c", 2): ["q"]}, rig=jig.rig)
    technician.test(*CALIBRATE)
    assert technician.asked_at(step).count(1) == 2
    assert jig.errors_with(1, jig.boards[0].flash) == pytest.approx((0, 0), abs=2)


def test_a_returned_board_shows_a_slip_though_its_new_word_moves_its_offset_to_zero():
    jig = Jig("early", ids=[1], voltage_word=[32744], temperature_offset=[2])
    jig.boards[0].hardware.divider *= 1.0067
    technician = Technician("sim://", {("7d", 1): [off_by(6)]}, jig.rig)
    technician.test("--only", "5,7c,7d,7k")
    assert abs(jig.errors_with(1, jig.boards[0].flash)[1]) <= 1
