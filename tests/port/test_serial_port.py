import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import serial

from cmutool.common.errors import HardwareError, PortError, PortLost
from cmutool.port import Framing, Ports
from cmutool.port.listing import list_ports
from firmware_stub.pty_mark import mark
from tests.port.adapters import plugged_in
from tests.support import cmutool


@pytest.fixture
def pty():
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pty")
    master, slave = os.openpty()
    yield master, os.ttyname(slave)
    os.close(slave)


@pytest.mark.parametrize("marked", [False, True])
def test_only_the_emulators_pty_counts_as_simulated(pty, marked):
    master, path = pty
    if marked:
        mark(master)
    with Ports(path) as ports:
        assert ports.open().simulated == ports.simulated == marked


@pytest.mark.parametrize(
    "use", [lambda p: p.write(b"v"), lambda p: p.read(p.clock.now() + 1), lambda p: p.send_break(0)]
)
def test_every_use_of_a_lost_port_gives_one_error(pty, use):
    master, path = pty
    with Ports(path) as ports:
        port = ports.open()
        os.close(master)
        with pytest.raises(PortLost):
            use(port)


def test_a_slow_nul_keeps_its_speed_until_a_late_emulator_has_answered(pty):
    import termios

    master, path = pty
    mark(master)
    seen = []

    def answer_late():
        data = os.read(master, 1)
        time.sleep(0.3)
        *_, output_speed, _ = termios.tcgetattr(master)
        seen.append((data, output_speed))
        os.write(master, data)

    with Ports(path) as ports, ThreadPoolExecutor() as emulator:
        port = ports.open()
        emulator.submit(answer_late)
        port.send_break(0)
    assert seen == [(b"\0", termios.B300)]


class Adapter:
    """Notes what is done to it, and may refuse a break."""

    def __init__(self, refusal=None):
        vars(self).update(refusal=refusal, done=[], baudrate=9600, is_open=True, flush=lambda: None, close=lambda: None)

    def __setattr__(self, name, value):
        if name == "break_condition" and self.refusal:
            raise OSError(self.refusal, "no break")
        self.done.append((name, value))

    def write(self, data):
        self.done.append(data)


SLOW_NUL = [("baudrate", 300), b"\0", ("baudrate", 9600)]


@pytest.mark.parametrize(
    ("refusal", "forced", "done"),
    [
        (None, False, [("break_condition", True), ("break_condition", False)]),
        (errno.ENOTTY, False, SLOW_NUL),
        (None, True, SLOW_NUL),
    ],
)
def test_a_break_falls_back_to_the_slow_nul(refusal, forced, done):
    adapter = Adapter(refusal)
    with mock.patch.object(serial, "serial_for_url", return_value=adapter):
        Ports("adapter", slow_break=forced).open().send_break(0)
    assert adapter.done == done


def test_a_plain_socket_says_that_it_cannot_carry_a_break():
    with (
        mock.patch.object(serial, "serial_for_url", return_value=Adapter()),
        pytest.raises(HardwareError, match="2217"),
    ):
        Ports("socket://adapter").open().send_break(0)


@pytest.mark.parametrize(
    ("number", "words"),
    [(2, "does not exist"), (5, "in use"), (31, "driver"), (87, "refuses the speed"), (1234, "not a working")],
)
def test_each_of_windows_open_errors_has_its_own_advice(number, words):
    failure = serial.SerialException(f"could not open port 'COM3': OSError(22, 'Fehler (x).', None, {number})")
    with mock.patch.object(serial, "serial_for_url", side_effect=failure), pytest.raises(PortError, match=words):
        Ports("COM3").open()


def test_a_replugged_adapter_is_reopened_under_its_new_name_and_no_other_in_its_place():
    with mock.patch.object(serial, "serial_for_url", return_value=Adapter()) as opening:
        with plugged_in(COM3="A5"):
            port = Ports("COM3").open()
        with plugged_in(COM3="B7"), pytest.raises(PortError, match="not plugged in"):
            port.reopen()
        with plugged_in(COM3="B7", COM4="A5"):
            port.reopen()
    assert [call.args[0] for call in opening.call_args_list] == ["COM3", "COM4"]


def test_a_pty_opens_again_and_again_with_a_framing_that_it_cannot_have(pty):
    master, path = pty
    with Ports(path) as ports:
        for _ in range(2):
            ports.open(framing=Framing(19200, 7, "O", 1, rts=False)).write(b"v")
            assert os.read(master, 1) == b"v"


def test_usb_adapters_are_listed_first_with_their_names():
    with plugged_in(COM1=None, COM10="", COM9="A5"):
        assert [port.device for port in list_ports()] == ["COM9", "COM10", "COM1"]
        assert cmutool("ports", "--json").json["ports"][0]["usb_id"] == "0403:6001"
        assert "FT232R" in cmutool("ports").out


def test_with_no_port_given_none_is_opened_even_if_there_is_just_one():
    with plugged_in(COM9="A5"), mock.patch.object(serial, "serial_for_url") as opening:
        result = cmutool("scan")
    assert (result.status, "Found: COM9" in result.err, opening.called) == (2, True, False)
