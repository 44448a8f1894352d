"""What a script can do about a doubted reading, and what the record adds to the cross-check."""

from unittest import mock

import pytest

import cmutool as api
from tests.boards.cmu.truth import Jig
from tests.console.bench import Bench
from tests.support import cmutool


@pytest.fixture
def run_script(tmp_path):
    def run(jig, text, *options):
        (tmp_path / "script.txt").write_text(text)
        return jig.run("run", tmp_path / "script.txt", *options)

    return run


def calibrated(jig, *options):
    millivolts, _ = jig.true_readings()[0]
    assert jig.run("calibrate", "--voltage", millivolts, *options).status == 0
    return millivolts


def last_board():
    return cmutool("export", "last", "--format", "json").json["boards"][0]


def test_a_script_recalibrates_a_lone_board_that_has_drifted_only_with_force(run_script):
    jig = Jig(ids=[1])
    script = f"calibrate voltage 1 {calibrated(jig)}\nsave\n"
    jig.boards[0].hardware.reference *= 1.007
    before = jig.state()
    assert (run_script(jig, script).status, jig.state()) == (1, before)
    assert run_script(jig, script, "--force").status == 0
    assert abs(jig.errors_with(1, jig.boards[0].flash)[0]) <= 2 and not last_board()["caveat"]


def test_a_forced_reading_that_other_boards_contradict_gets_a_caveat(run_script):
    jig = Jig(ids=[1, 2, 3])
    assert run_script(jig, f"1s{calibrated(jig) + 27}'vc\n1su\n", "--force").status == 0
    assert "A doubted reading was used, with --force." in last_board()["caveat"]


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
def test_the_record_shows_a_calibration_that_arrived_at_a_new_boards_offset(run_script, firmware):
    jig = Jig(firmware, ids=[1])
    board = jig.boards[0]
    # Make the sensor exact, so that its calibration changes nothing.
    millivolts = calibrated(jig)
    new_offset = board.flash.temperature_offset
    for quarter_degrees in range(-40, 40):
        board.hardware.sensor_error = quarter_degrees / 4
        if jig.errors_with(1, board.flash)[1] == 0:
            break
    board.hardware.sensor_error += 0.5
    _, celsius = jig.true_readings()[0]
    calibrated(jig, "--temperature", celsius)
    assert board.flash.temperature_offset == new_offset

    before = jig.state()
    assert jig.run("calibrate", "--voltage", millivolts, "--temperature", celsius + 6).status == 2
    assert run_script(jig, f"calibrate temperature 1 {celsius + 6}\nsave\n").status == 1
    with (
        mock.patch("cmutool.port.simulated.rig_for", return_value=jig.rig),
        api.connect("sim://", record=True) as string,
        pytest.raises(api.CalibrationError),
    ):
        string.board(1).calibrate(millivolts, celsius + 6)
    assert jig.state() == before


def test_a_board_that_had_only_its_voltage_calibrated_is_not_questioned_on_its_temperature():
    jig = Jig(ids=[1])
    jig.boards[0].hardware.sensor_error = 8
    calibrated(jig)
    calibrated(jig, "--temperature", jig.true_readings()[0][1])


def test_one_reading_for_a_pack_does_not_take_another_cell_for_drift(run_script):
    jig = Jig(ids=[1, 2, 3, 4])
    millivolts = calibrated(jig)
    jig.rig.set_cell(4, millivolts / 1000 - 0.09)
    before = jig.boards[3].flash
    assert run_script(jig, f"calibrate voltage all {millivolts}\nsave\n").status == 1
    assert jig.boards[3].flash == before


def test_a_doubted_meter_names_the_boards_that_were_already_saved(run_script):
    jig = Jig("rev64", ids=[1, 2, 3])
    lines = []
    for board, (millivolts, _) in enumerate(jig.true_readings(), 1):
        lines.append(f"calibrate voltage {board} {millivolts - 15}\nsave {board}\n")
    assert "also used for CMU 1-2." in " ".join(run_script(jig, "".join(lines)).out.split())


def test_boards_whose_reading_was_refused_still_speak_against_the_same_slip(run_script):
    jig = Jig(ids=[1, 2, 3], voltage_word=[32750, 32955, 32768])
    before = jig.state()
    slip = jig.true_readings()[0][0] + 27
    lines = [f"calibrate voltage {board} {slip}\nsave {board}\n" for board in (1, 2, 3)]
    assert (run_script(jig, "".join(lines)).status, jig.state()) == (1, before)


def test_a_steps_unchecked_reference_keeps_its_caveat_when_the_console_saves_it():
    bench = Bench(count=1)
    assert bench.pipe("step 7c 1", "3.458", "save 1").status == 0
    assert last_board()["caveat"] == "The reference was not cross-checked."


@pytest.mark.parametrize(
    "lines",
    [
        ["step 7c 1", "3.475", "step 7c 2", "3.458", "y", "step 7c 3", "3.458"],
        ["step 7c 1-2", "3.475", "3.458", "y", "q"],
    ],
    ids=["one at a time", "sent back by the closing check"],
)
def test_a_slip_at_the_first_boards_step_is_not_saved_once_later_boards_contradict_it(lines):
    bench = Bench()
    before = bench.boards[0].flash
    result = bench.pipe(*lines, "save")
    assert (result.status, bench.boards[0].flash) == (1, before) and "NOT SAVED" in result.out
