"""A CMU's standing, as `scan`, `health`, `history` and `stats` show it after real commands."""

import pytest

from firmware_stub.cmu.faults import BOARD_FAULTS
from firmware_stub.cmu.images import practice_image
from tests.boards.cmu.pack import Pack
from tests.boards.cmu.truth import FIRMWARES, Jig
from tests.support import IN_BURSTS, cmutool
from tests.technician import Technician


def passed_jig(firmware="rev61", cmus=3, options=""):
    jig = Jig(firmware, cmus, IN_BURSTS + options)
    jig.run("test", "--auto")
    put_back(jig)
    return jig


def put_back(jig):
    for action in ("supply on", "boards on", "plug comms", "power cycle"):
        jig.rig.act(action, None)


def change_flash(jig, place, **values):
    """As another program would, with no record."""
    jig.set_ram(place, **values)
    jig.boards[place - 1].chip.save()


def standings(jig):
    return [board["standing"] for board in jig.run("scan", "--json").json["boards"]]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_pass_outlives_new_ids_and_a_new_calibration(firmware):
    jig = passed_jig(firmware)
    assert standings(jig) == ["passed"] * 3
    assert jig.run("ids", "--first", 5).status == 0
    assert standings(jig) == ["passed"] * 3
    words = [board.flash.voltage_word for board in jig.boards]
    millivolts, celsius = jig.true_readings()[0]
    assert jig.run("calibrate", "--set-ids", "--voltage", millivolts + 3, "--temperature", celsius + 2).status == 0
    assert words != [board.flash.voltage_word for board in jig.boards]
    assert standings(jig) == ["passed"] * 3


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_scan_sees_flash_that_was_changed_with_no_record(firmware):
    jig = passed_jig(firmware, 2)
    for field in ("voltage_word", "temperature_offset", "link_offset"):
        passed = getattr(jig.boards[1].flash, field)
        change_flash(jig, 2, **{field: passed + 9})
        boards = jig.run("scan", "--json").json["boards"]
        shown = [(board["standing"], board["last_verdict"]["result"]) for board in boards]
        assert shown == [("passed", "pass"), ("changed", "untested")], field
        assert "CMU 2 is 1:2: CHANGED" in jig.run("scan").out
        change_flash(jig, 2, **{field: passed})
        assert standings(jig) == ["passed", "passed"], field


def test_a_tested_board_that_is_mended_between_two_calibrations_needs_a_whole_test():
    jig = passed_jig()
    calibrate = ["calibrate", "--voltage", jig.true_readings()[0][0], "--temperature", jig.true_readings()[0][1]]
    jig.boards[1].hardware.divider *= 1.06
    assert jig.run(*calibrate, "--force").status == 1
    jig.boards[1].hardware.divider /= 1.06
    assert jig.run(*calibrate).status == 0
    assert standings(jig) == ["passed", "changed", "passed"]
    jig.run("test", "--auto")
    put_back(jig)
    assert standings(jig) == ["passed"] * 3


def test_a_calibration_that_failed_by_a_wrong_reading_costs_no_test():
    jig = passed_jig(cmus=1)
    millivolts, celsius = jig.true_readings()[0]
    assert jig.run("calibrate", "--voltage", millivolts - 250, "--temperature", celsius, "--force").status == 1
    assert jig.run("calibrate", "--voltage", millivolts, "--temperature", celsius).status == 0
    assert standings(jig) == ["passed"]


def test_a_resumed_run_does_not_pass_a_board_on_readings_from_before_its_failure_in_another():
    jig = Jig(cmus=1)
    Technician("sim://", {("10", 1): ["q"]}, jig.rig).test()
    put_back(jig)
    hardware = jig.boards[0].hardware
    hardware.divider *= 1.06
    assert jig.run("calibrate", "--voltage", jig.true_readings()[0][0], "--force").status == 1
    hardware.divider /= 1.06
    BOARD_FAULTS["bypass-open"].apply(hardware)
    assert jig.run("test", "--auto", "--json", "--resume", "--run", 1).verdicts == ["7g"]


def test_a_passed_board_loses_its_pass_if_a_run_stops_at_its_failure_before_step_5():
    jig = passed_jig(cmus=1)
    BOARD_FAULTS["vcc-low"].apply(jig.boards[0].hardware)
    assert Technician("sim://", {("2", 1): [None, "q"]}, jig.rig).test().json["state"] == "stopped"
    assert standings(jig) == ["failed"]


def test_a_calibration_does_not_clear_a_failed_bypass():
    jig = passed_jig(options="&fault=2:bypass-open")
    assert jig.run("calibrate", "--voltage", jig.true_readings()[0][0]).status == 0
    assert standings(jig) == ["passed", "failed", "passed"]
    assert cmutool("repairs", "--scrap", "1:2").status == 0
    assert standings(jig) == ["passed", "scrapped", "passed"]


def test_health_calls_attention_to_a_failed_or_changed_board_and_history_remembers_it():
    passed_jig("rev64", options="&fault=2:bypass-open")
    # The same chips, with a calibration that no test saved.
    result = Pack().run("health", "--json")
    assert [cell["standing"] for cell in result.json["cells"]] == ["changed", "failed", "changed"]
    assert (result.status, len(result.json["attention"])) == (1, 3)
    assert cmutool("history", "1:1", "--json").json["standing"] == "changed"


def test_a_board_that_passes_in_a_new_run_counts_once_in_the_yield():
    passed_jig(cmus=4, options="&fault=2:bypass-open")
    passed_jig(cmus=4)
    (found,) = cmutool("stats", "--simulated", "--json").json["procedures"]
    assert (found["boards"], found["first_pass_yield"], found["final_yield"]) == (4, 0.75, 1)


@pytest.mark.parametrize("firmware, program", [("rev61", "monitor"), ("rev64", "monolith")])
def test_a_pass_goes_with_a_board_into_service(tmp_path, firmware, program):
    jig = passed_jig(firmware, 2)
    (tmp_path / "battery.bin").write_bytes(practice_image(program, firmware))
    jig.rig.set_supply(3.3)
    assert jig.run("flash", tmp_path / "battery.bin", "--yes").status == 0
    assert standings(jig) == ["passed", "passed"]
    assert [cell["standing"] for cell in jig.run("health", "--json").json["cells"]] == ["passed", "passed"]
    change_flash(jig, 1, link_offset=30)
    assert standings(jig) == ["changed", "passed"]


def test_a_word_that_is_saved_by_hand_undoes_the_pass_until_the_backup_is_restored(tmp_path):
    jig = passed_jig(cmus=2)
    jig.run("backup", tmp_path / "jig.toml")
    (tmp_path / "edit.txt").write_text("write word 2 33800\nsave 2\n")
    assert jig.run("run", tmp_path / "edit.txt").status == 0
    assert standings(jig) == ["passed", "changed"]
    assert cmutool("history", "1:2", "--json").json["standing"] == "changed"
    assert jig.run("restore", tmp_path / "jig.toml").status == 0
    assert cmutool("history", "1:2", "--json").json["standing"] == "passed"


def test_a_practice_test_leaves_the_practice_pack_healthy():
    assert cmutool("test", "--auto", "--port", "sim://?cmus=2").status == 0
    assert cmutool("health", "--sim").status == 0
