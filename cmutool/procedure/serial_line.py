"""Lines of text to and from a board on --port, for a procedure whose board needs no driver of its own."""

import re
from collections.abc import Iterator

from cmutool.common.errors import InputError, LineError
from cmutool.port.base import Framing
from cmutool.procedure.steps import Setup

# How long the board gets to acknowledge or echo a line whose reply nobody waits for.
_QUIET_S = 0.2
# A terminal's control sequence, with which a shell colours its prompt.
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class SerialLine:
    """The port, opened at 8N1. `end` is added to each line that is sent, and its last character ends each reply."""

    def __init__(self, setup: Setup, baud: int = 9600, end: str = "\r\n") -> None:
        if setup.ports.address is None:
            raise InputError("This procedure opens a port that it has not asked for.", "Give it needs_port=True.")
        self._port = setup.ports.open(framing=Framing(baud))
        self._end = end.encode()
        self._reply_may_come = False
        self._board_echoes = False

    def send(self, text: str) -> None:
        """Send a line, without waiting for a reply."""
        self._port.write(text.encode() + self._end)
        self._reply_may_come = True

    def query(self, text: str, timeout_s: float = 1.0) -> str:
        """Send a line and return the reply. Raise LineError if none comes; the operator may then retry the step.

        Blank lines are skipped, and so is an echo of the line. The echo is the reply only if nothing follows it, and no
        reply has ever followed one.
        """
        self._drop_late_replies()
        self.send(text)
        echo = None
        for line in self._read_lines(self._port.clock.now() + timeout_s):
            if echo is None and _is_echo(line, text):
                echo = line
            else:
                self._board_echoes = self._board_echoes or echo is not None
                self._reply_may_come = False
                return line
        if echo is not None and not self._board_echoes:
            # A loopback, or a board that acknowledges a command by repeating it.
            return echo
        raise LineError(
            f"The board on {self._port.name} did not answer {text!r} within {timeout_s:g} s.",
            "Check its power and its cable.",
        )

    def _read_lines(self, deadline: float) -> Iterator[str]:
        """Yield each line that is complete by the deadline and not blank, without the space around it."""
        terminator = self._end[-1:]
        received = b""
        while self._port.clock.now() < deadline:
            received += self._port.read_until(terminator, deadline)
            complete, _, received = received.rpartition(terminator)
            # A board may echo only the CR of the line's end, so a CR ends a line too.
            for line in complete.replace(terminator, b"\r").split(b"\r"):
                text = line.decode(errors="replace").strip()
                if _visible_text(text):
                    yield text

    def _drop_late_replies(self) -> None:
        """Discard replies to earlier lines, so that none is taken for the reply to the next."""
        if self._reply_may_come:
            self._port.drain(_QUIET_S)
        else:
            self._port.drain(0)


def _is_echo(line: str, sent: str) -> bool:
    """Return whether a line repeats what was sent, in either case, perhaps after a prompt such as "uart:~$ "."""
    command = sent.strip()
    if not command:
        return False
    pattern = rf"(.*[>#$]\s*)?{re.escape(command)}"
    return re.fullmatch(pattern, _visible_text(line), re.IGNORECASE) is not None


def _visible_text(line: str) -> str:
    """Return a line without its terminal codes, and without the space around it."""
    return _TERMINAL_CODE.sub("", line).strip()
