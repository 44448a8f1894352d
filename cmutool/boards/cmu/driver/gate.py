"""The gate that every byte and break passes on its way to a string.

A string may be on a live battery, so the gate starts shut: it passes only what dangers.py calls harmless, or what the
user has consented to. It opens once the boards have shown that they run TestICal. There is one gate to a port, however
many drivers use the port.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from cmutool.boards.cmu.driver import dangers
from cmutool.boards.cmu.driver.dangers import Consent, Danger
from cmutool.boards.cmu.driver.errors import NeedsConsent
from cmutool.boards.cmu.in_service import TESTICAL
from cmutool.boards.cmu.protocol import CR, ESC, LONGEST_LINE, XON, Firmware
from cmutool.port import Port


class Gate:
    def __init__(self, port_name: str) -> None:
        self.consent = Consent.READ
        self._port_name = port_name
        self.set_program(None)

    @property
    def is_open(self) -> bool:
        return self.program == TESTICAL

    def set_program(self, program: str | None, firmware: Firmware | None = None) -> None:
        """Says what the boards run. None shuts the gate to all that could harm any program."""
        self.program, self.firmware = program, firmware
        if program is None:
            # The line that the boards hold, if `_line_is_known`. Otherwise it is only the end of that line.
            self._typed, self._line_is_known = b"", False

    @contextmanager
    def allowing(self, consent: Consent) -> Iterator[None]:
        before, self.consent = self.consent, max(self.consent, consent)
        try:
            yield
        finally:
            self.consent = before

    def danger_of(self, data: bytes) -> Danger | None:
        """The worst that these bytes would do if they were sent now, whatever the consent."""
        if self.is_open:
            return None
        found = [dangers.danger_of_byte(byte) for byte in dict.fromkeys(data)]
        lines = self._lines(data)
        if len(lines) > 1 and not self._line_is_known and len(lines[0]) <= LONGEST_LINE:
            found.append(dangers.UNKNOWN_LINE)
        # Half a line is judged too, since anybody's CR would run it. An overlong one is never run.
        found += [
            dangers.danger_of_line(line.decode("latin-1"), self.firmware, self.program)
            for line in lines
            if len(line) <= LONGEST_LINE
        ]
        return max(filter(None, found), key=lambda danger: danger.needs, default=None)

    def admit(self, data: bytes) -> None:
        """Raises NeedsConsent, or takes note that the bytes are sent."""
        if self.is_open:
            return
        if self.consent < Consent.OFF_BATTERY:
            self._require(self.danger_of(data))
        self._typed = self._lines(data)[-1][: LONGEST_LINE + 1]
        self._line_is_known |= CR in data

    def admit_break(self) -> None:
        if not self.is_open:
            self._require(dangers.BREAK)

    def _lines(self, data: bytes) -> list[bytes]:
        return (self._typed + data.translate(None, XON + ESC)).split(CR)

    def _require(self, danger: Danger | None) -> None:
        if danger and danger.needs > self.consent:
            raise NeedsConsent(self._port_name, danger, self.program)


_GATES: WeakKeyDictionary[Port, Gate] = WeakKeyDictionary()


def gate_of(port: Port) -> Gate:
    if port not in _GATES:
        _GATES[port] = Gate(port.name)
    return _GATES[port]
