"""What all emulated instruments share: a link that takes time, and ways to fail."""

import re
from abc import abstractmethod
from collections.abc import Callable
from functools import partial

from firmware_stub.device import Device, Unplugged
from firmware_stub.instruments.schedule import Schedule

FAULTS = {
    "silent": "hears and says nothing",
    "wrong": "is another model",
    "error": "refuses its work",
    "garbled": "answers at another baud rate",
    "unplugged": "loses its link",
}
_LAN_LATENCY_S = 0.0005
_CHUNK = 64
# More than any reply. A meter that talks unasked would otherwise fill the memory.
_UNREAD = 200_000


class Instrument(Device):
    """`byte_s` is the time of one character on a serial link, and 0 on a LAN.

    A file that emulates instruments maps their names to their classes in MODELS, and `wiring` finds it.
    """

    # "meter", "supply" or "load".
    role: str

    def __init__(self, schedule: Schedule | None, byte_s: float) -> None:
        self.schedule = schedule or Schedule()
        self.byte_s = byte_s
        self._fault: str | None = None
        self._fault_from = 0.0
        self._heard_until = 0.0
        self._said_until = 0.0
        self._arrived = b""
        self._clears = 0

    @property
    def on_lan(self) -> bool:
        return not self.byte_s

    @property
    def fault(self) -> str | None:
        return self._fault if self.schedule.now >= self._fault_from else None

    def fail(self, fault: str | None, at: float = 0.0) -> None:
        """Gives it one of FAULTS from the time `at`, or mends it with None."""
        self._fault, self._fault_from = fault, at

    def write(self, data: bytes, now: float) -> None:
        self._catch_up(now)
        if self.fault == "silent":
            return
        for piece in re.findall(rb"[^\r\n\x03]*[\r\n\x03]|[^\r\n\x03]+", data):
            self._heard_until = max(self._heard_until, now + _LAN_LATENCY_S) + len(piece) * self.byte_s
            self.schedule.at(self._heard_until, partial(self.hear, piece.decode("latin-1")))

    def read(self, now: float) -> bytes:
        self._catch_up(now)
        data, self._arrived = self._arrived, b""
        return data

    def next_due(self) -> float | None:
        return self.schedule.now if self._arrived else self.schedule.next_due()

    @abstractmethod
    def hear(self, text: str) -> None:
        """Takes text that holds no line end or Ctrl-C, except as its last character."""

    def say(self, text: str) -> None:
        data = text.encode("latin-1")
        if self.fault == "garbled":
            data = bytes(byte if byte in b"\r\n" else byte << 1 & 0xFF | 0x80 for byte in data)
        for start in range(0, len(data), _CHUNK):
            chunk = data[start : start + _CHUNK]
            self._said_until = max(self._said_until, self.schedule.now) + len(chunk) * self.byte_s
            self.after(self._said_until - self.schedule.now, partial(self._deliver, chunk))

    @property
    def speaking(self) -> bool:
        return self._said_until > self.schedule.now

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        clears = self._clears
        self.schedule.at(self.schedule.now + seconds, lambda: action() if clears == self._clears else None)

    def drop_pending(self) -> None:
        """Cancels all that `say` and `after` have not yet done."""
        self._clears += 1
        self._said_until = self.schedule.now

    def _deliver(self, chunk: bytes) -> None:
        if self.fault != "silent":
            self._arrived = (self._arrived + chunk)[-_UNREAD:]

    def _catch_up(self, now: float) -> None:
        self.schedule.run(now)
        if self.fault == "unplugged":
            raise Unplugged
