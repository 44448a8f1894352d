"""Lines of text to and from a board on --port, for a procedure whose board needs no driver of its own."""

from cmutool.errors import LineError
from cmutool.port.base import Framing
from cmutool.procedure.steps import Setup


class SerialLine:
    """Opens the port at 8N1. `end` closes each line that is sent, and its last character each reply."""

    def __init__(self, setup: Setup, baud: int = 9600, end: str = "\r\n") -> None:
        self._port = setup.ports.open(framing=Framing(baud))
        self._end = end.encode()

    def send(self, text: str) -> None:
        self._port.write(text.encode() + self._end)

    def query(self, text: str, timeout_s: float = 1.0) -> str:
        """Sends a line and returns the reply. If none comes, the operator may put that right and retry."""
        port, last = self._port, self._end[-1:]
        # A late reply to an earlier line must not pass for this one's.
        port.drain(0)
        self.send(text)
        reply, ended, _ = port.read_until(last, port.clock.now() + timeout_s).partition(last)
        if not ended:
            raise LineError(
                f"The board on {port.name} did not answer {text!r} within {timeout_s:g} s.",
                "Check its power and its cable.",
            )
        return reply.decode(errors="replace").strip()
