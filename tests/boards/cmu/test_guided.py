import sys
from pathlib import Path

import pytest

from tests.support import cmutool, verdicts
from tests.technician import Technician, measured

TWO = "sim://?cmus=2"


def test_step_7_costs_at_most_26_keystrokes_a_good_board():
    technician = Technician("sim://?cmus=12")
    run = technician.test().json
    assert run["result"] == "pass"
    in_a_band = [b["id"] for b in run["boards"] if measured(b, "7i", "beeper frequency")[0]["low"]]
    assert len(in_a_band) >= 6
    for board in in_a_band:
        lines = [line for step, whose, line in technician.typed if step.startswith("7") and whose == board]
        assert sum(len(line) + 1 for line in lines) <= 26, lines


@pytest.mark.parametrize("firmware", ["early", "rev61", "rev64"])
def test_boards_end_up_calibrated_in_flash(firmware):
    technician = Technician(f"{TWO}&firmware={firmware}")
    run = technician.test().json
    for board, true in zip(run["boards"], technician.rig.boards, strict=True):
        assert true.flash.id == board["id"]
        assert true.flash.voltage_word == measured(board, "7c", "voltage word")[0]["value"]
        steps = 2 if firmware == "rev64" else 1
        assert true.flash.temperature_offset == measured(board, "7d", "temperature offset")[0]["value"] * steps


def test_the_saved_octave_is_the_one_in_the_band():
    technician = Technician("sim://?cmus=4")
    run = technician.test("--set", "beeper=13mm").json
    for board, true in zip(run["boards"], technician.rig.boards, strict=True):
        assert 1 << (true.flash.clock_word >> 12 & 3) == measured(board, "7i", "beeper divider")[0]["value"]
        assert measured(board, "7i", "beeper frequency")[0]["low"] in (3.4, 1.3, None)


@pytest.mark.parametrize(
    ("fault", "field"), [("gain-error", "voltage_word"), ("temp-sensor-dead", "temperature_offset")]
)
def test_a_calibration_out_of_range_is_undone_and_never_saved(fault, field):
    in_ram = []
    script = {("7g", 1): [lambda technician: in_ram.append(technician.rig.boards[0].ram)]}
    technician = Technician(f"{TWO}&fault=1:{fault}", script)
    board = technician.test().json["boards"][0]
    assert getattr(in_ram[0], field) == {"voltage_word": 32768, "temperature_offset": 0}[field]
    assert {(saved.voltage_word, saved.temperature_offset) for saved in technician.rig.boards[0].saves} == {(32768, 0)}
    assert {m["step"] for m in board["measurements"] if m["result"] == "untested"} >= {"7j", "7k"}


def test_a_misplaced_point_is_questioned():
    technician = Technician(TWO, {("2", 1): ["25", "n"]})
    assert verdicts(technician.test().json) == ["pass", "pass"]
    assert "0.025 V is far out of range." in technician.heard


def test_the_clock_limit_follows_the_temperature():
    board = Technician("sim://?cmus=1", {("7d", 1): ["30"], ("7j", 1): ["201.5"]}).test().json["boards"][0]
    clock = measured(board, "7j", "clock frequency")[0]
    assert (clock["low"], clock["high"], clock["result"]) == (200.5, 201.5, "pass")


def test_the_bypass_limit_allows_for_a_long_strings_idle_current():
    script = {("1", None): [None, None, "0.040"], ("7g", 1): ["0.72"], ("7g", 2): ["0.721", "f"]}
    script["7a", 3] = script["7b", 3] = ["q"]
    run = Technician("sim://?cmus=12", script).test().json
    assert [measured(board, "7g", "bypass current")[0]["result"] for board in run["boards"][:2]] == ["pass", "fail"]


def test_a_retry_repeats_the_set_up_and_keeps_the_failed_reading():
    lit = []

    def look(technician):
        lit.append(len(technician.outputs_on()))

    board = Technician(TWO, {("7g", 1): ["0.3", None, "r", look]}).test().json["boards"][0]
    assert lit == [1]
    assert board["result"] == "pass"
    assert [m["result"] for m in measured(board, "7g", "bypass current", "superseded")] == ["fail"]


def test_going_back_after_the_save_calibrates_and_saves_again():
    technician = Technician(TWO, {("7c", 1): ["3.445", "3.455"], ("7b", 2): ["back 7c"]})
    board = technician.test().json["boards"][0]
    assert measured(board, "7c", "pad voltage")[0]["value"] == 3455
    assert measured(board, "7c", "pad voltage", "superseded")[0]["value"] == 3445
    assert technician.rig.boards[0].flash.voltage_word == measured(board, "7c", "voltage word")[0]["value"]
    assert board["result"] == "pass"


@pytest.mark.parametrize("said", ["1", "3"])
def test_a_miscount_is_caught_at_step_5_and_can_be_corrected(said):
    nothing_there = {("2", 3): ["2.5"], ("3", 3): ["y"], ("1", None): [None, "", None], ("4", None): [""]}
    script = {("0", None): [said], ("5", None): ["back 0"], **nothing_there}
    technician = Technician("sim://?cmus=3", script)
    technician.rig.act("bridge", 3)
    technician.script["0", None] += [None, None, None, "2"]
    run = technician.test().json
    assert verdicts(run) == ["pass", "pass"]
    assert measured(run["bench"], "5", "boards counted", "superseded")[0]["result"] == "fail"


def test_a_supply_out_of_range_blames_no_board():
    result = Technician(TWO, {("0", None): [None, None, None, "3.3"]}).test()
    assert (result.status, result.json["state"], verdicts(result.json)) == (1, "stopped", ["untested"] * 2)


def test_a_skipped_step_leaves_the_board_untested():
    result = Technician(TWO, {("7g", 2): [None, "skip"]}).test()
    assert (result.status, result.json["result"], verdicts(result.json)) == (1, "untested", ["pass", "untested"])


def test_the_operator_can_fail_a_board_and_the_others_go_on():
    technician = Technician(TWO, {("7g", 1): ["fail cracked case"]})
    run = technician.test().json
    assert verdicts(run) == ["7g", "pass"]
    assert measured(run["boards"][0], "7g", "failed by the operator")[0]["remark"] == "cracked case"
    assert ("7h", 1) not in {(step, board) for step, board, _ in technician.typed}


@pytest.mark.parametrize("place", [("7g", 1), ("7h", 2), ("7i", 1), ("8", None), ("9", None)])
def test_stopping_switches_the_outputs_off(place):
    technician = Technician(TWO, {place: ["stop"]})
    assert technician.test().json["state"] == "stopped"
    assert not technician.outputs_on()


def test_a_lost_adapter_says_what_may_still_be_on():
    result = Technician(TWO, {("7g", 2): [lambda technician: technician.rig.act("unplug adapter", None)]}).test()
    assert (result.status, result.json["run"]) == (3, 1)
    assert "THE BYPASS OF CMU 2 MAY STILL BE ON" in result.err


def test_both_orders_give_the_same_record():
    def record(order):
        technician = Technician("sim://?cmus=3&fault=2:gain-error")
        boards = technician.test("--order", order).json["boards"]
        steps = [(step, board) for step, board, _ in technician.typed if step in ("7b", "7c")]
        # A board's own readings carry ADC noise, which differs with the moment.
        readings = [
            [(m["step"], m["name"], m["result"], m["source"] == "wire" or m["value"]) for m in board["measurements"]]
            for board in boards
        ]
        return steps, readings

    by_board, by_step = record("board"), record("step")
    assert by_board[0][:3] == [("7b", 1), ("7c", 1), ("7b", 2)]
    assert by_step[0][:4] == [("7b", 1), ("7b", 2), ("7b", 3), ("7c", 1)]
    assert by_board[1] == by_step[1]


def test_the_sample_limits_file_changes_limits_and_switches_on_the_link_tests():
    sample = Path(__file__).parents[2] / "samples" / "cmu-limits-v1.toml"
    run = cmutool("test", "--port", TWO, "--auto", "--json", "--limits", sample).json
    board = run["boards"][0]
    assert run["result"] == "pass"
    assert run["limits"]["beeper"] == "13mm"
    assert measured(board, "7c", "voltage word")[0]["low"] == 31600
    assert [m["step"] for m in board["measurements"] if "link" in m["name"]] == ["7e", "7f"]


@pytest.fixture
def programmer(tmp_path):
    code = "import sys; open('log', 'a').write(sys.argv[1]); sys.exit('no target' if sys.argv[1] == '2' else 0)"
    limits = tmp_path / "limits.toml"
    limits.write_text(f"programmer = ['{sys.executable}', '-c', \"{code}\", '{{id}}']")
    return limits


def test_a_programmer_command_is_shown_then_runs_once_a_board_and_its_failure_is_the_sticker(programmer, monkeypatch):
    monkeypatch.setattr("cmutool.boards.cmu.steps.setup.SIM", "no port is simulated")
    log, seen = programmer.with_name("log"), []
    script = {("3", 1): [lambda technician: seen.append((technician.heard[-1], log.exists()))]}
    run = Technician("sim://?cmus=3", script).test("--limits", programmer, "--only", "3").json
    assert "sys.exit" in seen[0][0] and not seen[0][1]
    assert log.read_text() == "123"
    assert verdicts(run) == ["pass", "3", "pass"]
    assert "no target" in measured(run["boards"][1], "3", "program loaded")[0]["remark"]


def test_a_programmer_command_is_shown_but_never_run_on_simulated_boards(programmer):
    technician = Technician(TWO)
    assert technician.test("--limits", programmer, "--only", "3").verdicts == ["pass", "pass"]
    assert any("sys.exit" in text for text in technician.heard)
    assert not programmer.with_name("log").exists()


def test_auto_is_refused_on_a_real_port(tmp_path):
    result = cmutool("test", "--auto", "--port", tmp_path / "tty")
    assert result.status == 2
    assert "--sim" in result.err


def test_boards_with_no_blue_led_pass_once_its_steps_are_switched_off():
    run = Technician("sim://?cmus=1&fault=blue-led-dead").test("--set", "blue_led_tests=false").json
    assert run["result"] == "pass"
    assert not {"6", "7b"} & {m["step"] for m in run["boards"][0]["measurements"]}


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_a_dead_blue_led_is_not_cleared_by_leaving_its_test_out(firmware):
    test = ["test", "--auto", "--json", "--port", f"sim://?cmus=2&firmware={firmware}&fault=2:blue-led-dead"]
    failed = cmutool(*test).verdicts
    assert cmutool(*test, "--retest", "--set", "blue_led_tests=false").verdicts == failed != ["pass", "pass"]
