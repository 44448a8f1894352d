"""Which boards get which program, and what the record then says of them."""

from dataclasses import replace
from random import Random
from unittest import mock

import pytest

from firmware_stub.cmu.faults import BOARD_FAULTS
from firmware_stub.cmu.images import practice_image
from tests.boards.cmu.truth import Jig
from tests.support import IN_BURSTS, cmutool


@pytest.fixture
def flash(tmp_path):
    def flash(jig, program, *options, firmware="rev64"):
        path = tmp_path / f"{program}.bin"
        path.write_bytes(Random(0).randbytes(16384) if program == "blinker" else practice_image(program, firmware))
        return jig.run("flash", path, *options)

    return flash


def after_a_test(options=""):
    jig = Jig("rev64", 2, IN_BURSTS + options)
    jig.run("test", "--auto")
    back_on_the_supply(jig)
    return jig


def back_on_the_supply(jig):
    jig.rig.act("boards on", None)
    jig.rig.act("plug comms", None)
    jig.rig.set_supply(3.3)
    jig.rig.power_cycle()


def programs(jig):
    return [board.program for board in jig.boards]


def history(board):
    return cmutool("history", board, "--json").json


def test_a_load_is_recorded_against_the_chip_and_leaves_its_pass(flash):
    jig = after_a_test()
    outcome = flash(jig, "monolith", "--yes")
    assert outcome.status == 0 and "Step " not in outcome.out
    board = history("1:2")
    load = board["changes"][-1]
    assert (board["standing"], load["program"], load["image"]) == ("passed", "monolith", "monolith.bin")
    assert load["before"]["voltage_word"] == load["after"]["voltage_word"] == jig.boards[1].flash.voltage_word
    assert flash(jig, "testical", "--yes").status == 0
    board = history("1:2")
    assert (board["standing"], board["changes"][-1]["program"]) == ("passed", "testical")


def test_a_failed_board_gets_testical_but_a_batterys_program_only_by_force(flash):
    jig = after_a_test("&fault=2:gain-error")
    before = jig.state()
    refused = flash(jig, "monolith", "--yes")
    assert (refused.status, programs(jig), jig.state()) == (2, ["testical"] * 2, before)
    assert "CMU 2 is 1:2" in refused.err and "sticker 7c" in refused.err
    assert flash(jig, "testical", "--yes").status == 0
    forced = flash(jig, "monolith", "--yes", "--force")
    assert (forced.status, programs(jig)) == (0, ["monolith"] * 2) and "Forced. CMU 2" in forced.out
    assert flash(jig, "monitor", "--yes").status == 2
    assert history("1:2")["standing"] == "failed"


def test_a_passed_board_that_later_fails_before_it_is_numbered_is_refused(flash):
    jig = after_a_test()
    jig.rig.set_supply(3.45)
    BOARD_FAULTS["bypass-stuck"].apply(jig.boards[0].hardware)
    assert jig.run("test", "--auto", "--json").verdicts == ["1", "pass"]
    jig.rig.act("unbridge", 1)
    back_on_the_supply(jig)
    outcome = flash(jig, "monolith", "--yes")
    assert (outcome.status, programs(jig)) == (2, ["testical"] * 2) and "sticker 1" in outcome.err


def change_calibration(jig, place):
    board = jig.boards[place - 1]
    board.chip.shipped = replace(board.flash, voltage_word=board.flash.voltage_word + 40)
    board.chip.saves.clear()
    jig.rig.power_cycle()


def lose_programs(jig, flash):
    with mock.patch("cmutool.boards.cmu.flash.bootloader.Download._send_up_to", side_effect=KeyboardInterrupt):
        assert flash(jig, "testical", "--yes").status == 3
    jig.rig.power_cycle()
    assert programs(jig) == ["bootloader"] * 2


def test_a_board_that_changed_since_its_pass_is_refused(flash):
    jig = after_a_test()
    change_calibration(jig, 1)
    outcome = flash(jig, "monolith", "--yes")
    assert (outcome.status, programs(jig)) == (2, ["testical"] * 2) and "CHANGED" in outcome.err


def test_boards_that_cannot_be_read_need_testical_first_if_any_board_has_failed(flash):
    jig = after_a_test("&fault=2:gain-error")
    lose_programs(jig, flash)
    assert history("1:1")["changes"][-1]["result"] == "untested"
    outcome = flash(jig, "monolith", "--yes")
    assert (outcome.status, programs(jig)) == (2, ["bootloader"] * 2) and "Load TestICal first" in outcome.err
    assert flash(jig, "testical", "--yes").status == 0
    assert history("1:1")["changes"][-1]["program"] == "testical"


def test_a_changed_board_that_cannot_be_read_gets_a_batterys_program_only_by_force(flash):
    jig = after_a_test()
    change_calibration(jig, 2)
    lose_programs(jig, flash)
    assert (flash(jig, "monolith", "--yes").status, programs(jig)) == (2, ["bootloader"] * 2)
    forced = flash(jig, "monolith", "--yes", "--force")
    assert (forced.status, programs(jig)) == (0, ["monolith"] * 2) and "CHANGED" in forced.out


def test_boards_that_cannot_be_read_are_loaded_if_the_record_has_judged_none(flash):
    jig = Jig("rev64", 2, IN_BURSTS, ids=[1, 2])
    jig.rig.set_supply(3.3)
    lose_programs(jig, flash)
    assert (flash(jig, "monolith", "--yes").status, programs(jig)) == (0, ["monolith"] * 2)


@pytest.mark.parametrize("program", ["monitor", "monolith", "wmonolith"])
def test_a_batterys_program_is_refused_on_the_jigs_supply(flash, program):
    jig = Jig("rev64", 2)
    before = jig.state()
    outcome = flash(jig, program, "--yes")
    assert (outcome.status, jig.state(), programs(jig)) == (2, before, ["testical"] * 2) and "3.3 V" in outcome.err
    assert cmutool("runs", "--json").json["runs"] == []


def test_a_word_left_in_ram_does_not_hide_the_jigs_supply(flash):
    jig = Jig("rev64", 1)
    jig.set_ram(1, voltage_word=31500)
    before = jig.state()
    assert (flash(jig, "monolith", "--yes").status, jig.state(), programs(jig)) == (2, before, ["testical"])


def test_ids_out_of_order_fail_no_board(flash):
    jig = Jig("rev61", options=IN_BURSTS, ids=[2, 1])
    back_on_the_supply(jig)
    outcome = flash(jig, "monitor", "--yes", firmware="rev61")
    assert outcome.status == 0 and "CMU 1 must be first" in outcome.out + outcome.err


def test_an_unrecognised_image_needs_a_confirmation_and_counts_as_a_batterys_program(flash):
    jig = Jig("rev64", 2)
    refused = flash(jig, "blinker", "--yes")
    assert refused.status == 2 and "Real `early` images are not recognised" in refused.err
    with mock.patch("cmutool.cli.cmu.flash.is_terminal", return_value=True), mock.patch("click.confirm") as confirm:
        assert "supply is too high" in flash(jig, "blinker").err
        jig.rig.set_supply(3.3)
        assert flash(jig, "blinker").status == 0
    assert confirm.call_args.args == ("Load it all the same?",)


@pytest.mark.parametrize(("seed", "adapter"), [(0, ""), (1, ""), (2, IN_BURSTS), (3, IN_BURSTS)])
def test_testical_between_two_monitors_is_not_backed_up_but_is_loaded(flash, tmp_path, seed, adapter):
    scenario = tmp_path / "string.toml"
    names = ["monitor", "testical", "monitor"]
    scenario.write_text("".join(f'[[cmu]]\nid = {id}\nprogram = "{name}"\n' for id, name in enumerate(names, 1)))
    jig = Jig("rev64", 3, f"&seed={seed}&scenario={scenario.as_posix()}{adapter}")
    assert jig.run("backup", tmp_path / "backup.toml").status == 3
    assert (flash(jig, "monitor", "--yes").status, programs(jig)) == (0, ["monitor"] * 3)


def test_rev61s_monolith_is_not_left_in_hex(flash):
    jig = Jig("rev61", 2, IN_BURSTS, ids=[1, 2])
    jig.rig.set_supply(3.3)
    with mock.patch(
        "cmutool.port.simulated.SimulatedPort._write", autospec=True, side_effect=type(jig.port)._write
    ) as w:
        assert flash(jig, "monolith", "--yes", firmware="rev61").status == 0
    assert b"'VTh" not in b"".join(call.args[1] for call in w.call_args_list)
