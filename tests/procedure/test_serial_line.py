from types import SimpleNamespace

import pytest

from cmutool.common.errors import InputError, LineError
from cmutool.port import Port, Ports
from cmutool.procedure import SerialLine, Settings, Setup
from firmware_stub.clock import VirtualClock


class SlowBoard(Port):
    """Answers each line 30 ms later."""

    def __init__(self, replies):
        super().__init__("a slow board", VirtualClock(), [])
        self.replies, self.coming = replies, []

    def _write(self, data):
        self.coming.append((self.clock.now() + 0.03, self.replies[data.strip()] + b"\r\n"))

    def _read(self, deadline):
        due, reply = self.coming.pop(0) if self.coming and self.coming[0][0] <= deadline else (deadline, b"")
        self.clock.sleep(max(0, due - self.clock.now()))
        return reply

    def send_break(self, seconds):
        pass

    def close(self):
        pass


def test_the_acknowledgement_of_an_earlier_line_is_not_taken_for_the_reply():
    board = SlowBoard({b"RUN": b"OK", b"SELFTEST?": b"BAD"})
    line = SerialLine(Setup(SimpleNamespace(address="COM4", open=lambda framing: board), Settings([])))
    line.send("RUN")
    assert line.query("SELFTEST?") == "BAD"


def line_to(replies):
    board = SlowBoard(replies)
    return SerialLine(Setup(SimpleNamespace(address="COM4", open=lambda framing: board), Settings([])))


@pytest.mark.parametrize(
    "echo",
    [b"", b"ID?\r\n", b"ID?\r", b"ID?\r\n\r\n", b"> ID?\r\n", b"uart:~$ ID?\r\r\n", b"\x1b[1;32m$ \x1b[mID?\r\n"],
)
def test_an_echo_is_not_the_reply(echo):
    assert line_to({b"ID?": echo + b"CHARGER"}).query("ID?") == "CHARGER"


@pytest.mark.parametrize(("sent", "echo"), [("id?", b"ID?"), ("ID?", b"> id?")])
def test_an_echo_in_the_other_case_is_not_the_reply(sent, echo):
    assert line_to({sent.encode(): echo + b"\r\nCHARGER"}).query(sent) == "CHARGER"


@pytest.mark.parametrize("blank", [b"\r\n", b"\n \r\n", b"\x1b[0m\r\n", b"\r\nID?\r \r"])
def test_a_blank_line_is_not_the_reply(blank):
    assert line_to({b"ID?": blank + b"CHARGER"}).query("ID?") == "CHARGER"


def test_a_blank_line_alone_is_no_answer():
    with pytest.raises(LineError, match="did not answer"):
        line_to({b"ID?": b""}).query("ID?")


def test_an_echo_alone_is_a_loopbacks_reply_but_an_echoing_boards_silence():
    line = line_to({b"PING": b"PING", b"ID?": b"ID?\r\nCHARGER"})
    assert (line.query("PING"), line.query("ID?")) == ("PING", "CHARGER")
    with pytest.raises(LineError, match="did not answer"):
        line.query("PING")


def test_a_procedure_that_forgot_needs_port_is_told_so():
    with pytest.raises(InputError, match="needs_port=True"):
        SerialLine(Setup(Ports(None), Settings([])))
