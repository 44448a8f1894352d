"""What the API's calls really do to a board, by the emulator's true state."""

from contextlib import contextmanager
from unittest import mock

import pytest

import cmutool
from tests.boards.cmu.truth import FIRMWARES, Jig


@contextmanager
def connected(jig):
    with mock.patch("cmutool.port.simulated.rig_for", return_value=jig.rig), cmutool.connect("sim://") as string:
        yield string


def test_a_dead_sensor_is_refused_even_when_its_offset_wraps_into_range():
    jig = Jig(options="&fault=1:temp-sensor-dead", ids=[1])
    before = jig.state()
    # The sensor reads about -275 °C, so 0 °C needs an offset of -275, which a byte holds as -19.
    with connected(jig) as string, pytest.raises(cmutool.CalibrationError, match="temperature"):
        string.board(1).calibrate(3450, 0)
    assert jig.state() == before


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_reset_switches_the_outputs_off_and_loses_unsaved_values(firmware):
    jig = Jig(firmware, ids=[1, 2])
    with connected(jig) as string:
        string.board(1).set_bypass(True)
        string.board(2).set_alarm(True)
        jig.set_ram(2, voltage_word=32600)
        assert jig.outputs_on() == [1, 2]
        string.reset()
        assert jig.outputs_on() == []
        assert jig.boards[1].ram == jig.boards[1].flash
