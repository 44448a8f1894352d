import csv
from collections import deque
from unittest import mock

import pexpect
import pytest
from rich.console import Console

from cmutool.boards.cmu.driver.watching import HISTORY, Watched, sweep
from cmutool.cli.cmu.watch_view import draw
from cmutool.port.simulated import rig_for
from tests.support import cmutool, spawn


@pytest.fixture
def rig():
    rig = rig_for("sim://?cmus=3", "cmu")
    with mock.patch("cmutool.port.simulated.rig_for", return_value=rig):
        cmutool("ids", "--sim")
        yield rig


def watch(*arguments):
    return cmutool("watch", "--sim", "--interval", 0, *arguments)


def test_it_names_the_highest_and_lowest_and_adds_to_its_log(rig, tmp_path):
    rig.boards[0].hardware.cell, rig.boards[2].hardware.cell = 3.0, 3.9
    log = tmp_path / "log.csv"
    watch("--count", 2, "--csv", log)
    result = watch("--count", 1, "--csv", log)
    rows = list(csv.DictReader(log.read_text().splitlines()))
    assert [row["id"] for row in rows] == ["1", "2", "3"] * 3
    low, high = int(rows[-3]["voltage_mv"]), int(rows[-1]["voltage_mv"])
    assert f"spread {high - low} mV, highest {high} (CMU 3), lowest {low} (CMU 1)" in result.out
    assert low == pytest.approx(3000, rel=0.03)


def test_it_never_writes_into_another_file(rig, tmp_path):
    (tmp_path / "readings.csv").write_text("id,voltage\n")
    assert watch("--count", 1, "--csv", tmp_path / "readings.csv").status == 2
    assert (tmp_path / "readings.csv").read_text() == "id,voltage\n"


def test_a_board_that_goes_silent_is_shown_and_the_others_go_on_in_constant_memory(rig):
    seen = []

    def then_bridge(string, boards):
        sweep(string, boards)
        rig.act("bridge", 2)
        seen[:] = boards

    with mock.patch("cmutool.cli.cmu.watch.sweep", then_bridge):
        result = watch("--count", HISTORY + 5)
    assert (result.status, "no answer" in result.out) == (0, True)
    assert [len(board.history) for board in seen] == [HISTORY, 1, HISTORY]


def test_the_trend_is_the_slope_in_millivolts_a_minute():
    assert Watched(1, history=deque([(0, 3400), (30, 3399), (60, 3398)])).trend == pytest.approx(-2)


@pytest.mark.parametrize("count", [17, 18, 254])
def test_any_string_fits_the_terminal_and_every_board_gets_shown(count):
    boards = [Watched(n, 3000 + n, -12, deque((t, 3000 + n + t) for t in range(60))) for n in range(1, count + 1)]
    shown = ""
    for sweeps in range(0, 12, 3):
        console = Console(width=80, record=True, quiet=False, file=mock.Mock(encoding="utf-8"))
        console.print(draw("title", boards, sweeps, 80, 24, True))
        page = console.export_text()
        assert page.count("\n") < 24
        shown += page
    assert all(f" {board.voltage_mv} " in shown for board in boards)


def test_ctrl_c_ends_it_cleanly():
    child = spawn("watch", "--port", "sim://?cmus=1&firmware=rev64", "--interval", 0.05)
    child.expect("mV/min")
    child.sendintr()
    child.expect(pexpect.EOF)
    child.close()
    assert child.exitstatus == 0


def test_new_simulated_boards_are_all_shown_and_real_ones_are_left_unnumbered(emulate):
    assert "CMU 255" not in cmutool("watch", "--port", "sim://?cmus=2", "--count", 1).out
    result = cmutool("watch", "--port", emulate("--cmus", 2), "--count", 1)
    assert "not numbered" in result.out and "CMU 255" in result.out
