"""The guided test's checks fail what they are there to fail."""

import pytest

from tests.boards.cmu.truth import Jig
from tests.technician import Technician, measured

ONE = "sim://?cmus=1"


def test_7c_fails_a_board_that_does_not_read_the_voltage_it_was_calibrated_to():
    jig = Jig(cmus=1)
    board = jig.boards[0]
    use = board.chip.use

    def use_and_drift(values):
        if values.voltage_word not in (board.chip.ram.voltage_word, 32768):
            board.hardware.divider *= 1.003
        use(values)

    board.chip.use = use_and_drift
    outcome = jig.run("test", "--auto", "--only", "5,7c,7k", "--json")
    assert outcome.verdicts == ["7c"]
    error = measured(outcome.json["boards"][0], "7c", "voltage error")[0]
    assert (error["value"], error["result"]) == (pytest.approx(10, abs=2), "fail")
    assert {saved.voltage_word for saved in board.saves} == {32768}


def test_step_4_passes_no_board_when_the_pattern_never_comes_back_whole():
    jig = Jig(cmus=1)
    jig.tamper(received=lambda byte: [ord("T") if byte == ord("U") else byte])
    outcome = jig.run("test", "--auto", "--only", "4", "--json")
    assert outcome.status == 1 and "pass" not in outcome.verdicts
    assert measured(outcome.json["bench"], "4", "the U pattern comes back")[0]["result"] == "fail"


@pytest.mark.parametrize(
    ("step", "reading", "verdict"),
    [
        ("2", "2.469", "2"),
        ("2", "2.47", "pass"),
        ("2", "2.53", "pass"),
        ("2", "2.531", "2"),
        ("10", "1.69", "10"),
        ("10", "1.7", "pass"),
        ("10", "2.1", "pass"),
        ("10", "2.11", "10"),
    ],
)
def test_the_regulator_and_the_quiescent_current_fail_just_past_their_limits(step, reading, verdict):
    # Step 10 first has the comms unplugged.
    lines = [None, reading] if step == "10" else [reading]
    assert Technician(ONE, {(step, 1): lines}).test("--only", step).verdicts == [verdict]
