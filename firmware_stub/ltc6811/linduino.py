"""A Linduino with the DC590B sketch, and the LTC6820 that turns its SPI into isoSPI."""

import re
from collections import deque

from firmware_stub.device import Device, Unplugged
from firmware_stub.ltc6811.isospi import UNDRIVEN, IsoSpi

_CHARACTER_S = 87e-6
_BUFFER = 63
# The sketch reads nothing for this long after `i`.
_IDENTIFYING_S = 0.0043
_USB_PACKET = 64
_PACKET_PATIENCE_S = 1.0
_ARGUMENT_LENGTHS = {"S": 2, "T": 2, "D": 4, "M": 1}


class Linduino(Device):
    """Within a request, time passes only by its characters and pauses, so a busy machine loses no frame."""

    def __init__(self, bus: IsoSpi, enhanced: bool = False, strapped_mode: int = 0) -> None:
        self.plugged = True
        self.falls_out_under_discharge = False
        self._bus = bus
        self._enhanced = enhanced
        self._strapped_mode = strapped_mode
        self._time = self._arrival = self._busy_until = 0.0
        self.restart()

    def restart(self) -> None:
        self._mode = 0
        self._command = ""
        self._more_to_come = False
        # When each character in the receive buffer gets its turn.
        self._waiting: deque[float] = deque()
        self._replies: deque[tuple[float, bytes]] = deque()

    def write(self, data: bytes, now: float) -> None:
        self._require_plugged()
        if not (self._more_to_come and now - self._time < _PACKET_PATIENCE_S):
            self._time, self._arrival = max(self._time, now), max(self._arrival, now)
        # A full packet that does not end a request is followed by the rest, however late that is handed to us.
        self._more_to_come = len(data) == _USB_PACKET and not data.endswith(b"Z")
        reply = "".join(self._take(character) for character in data.decode("latin-1") if self._has_room())
        if reply:
            self._replies.append((self._time, reply.encode()))
        if self.falls_out_under_discharge and any(chip.discharging for chip in self._bus.chips):
            self.plugged = self.falls_out_under_discharge = False

    def read(self, now: float) -> bytes:
        self._require_plugged()
        data = b""
        while self._replies and self._replies[0][0] <= now:
            data += self._replies.popleft()[1]
        return data

    def next_due(self) -> float | None:
        return self._replies[0][0] if self._replies else None

    def _require_plugged(self) -> None:
        if not self.plugged:
            raise Unplugged

    def _has_room(self) -> bool:
        """Characters go on arriving during a pause, and those that find the buffer full are lost."""
        self._arrival += _CHARACTER_S
        while self._waiting and self._waiting[0] <= self._arrival:
            self._waiting.popleft()
        if len(self._waiting) >= _BUFFER:
            return False
        self._busy_until = max(self._busy_until, self._arrival)
        self._waiting.append(self._busy_until)
        return True

    def _take(self, character: str) -> str:
        self._time += _CHARACTER_S
        self._command += character
        letter, argument = self._command[0], self._command[1:]
        if len(argument) < _ARGUMENT_LENGTHS.get(letter, 0):
            return ""
        self._command = ""
        return self._run(letter, argument)

    def _run(self, letter: str, argument: str) -> str:
        match letter:
            case "x":
                self._bus.select(self._time)
            case "X":
                self._bus.release(self._time)
            case "S":
                self._clock_out(_hex(argument))
            case "T" | "R":
                return f"{self._clock_out(_hex(argument)):02X}"
            case "D":
                self._block(_hex(argument) / 1000)
            case "M" if self._enhanced and argument in "0123":
                self._mode = int(argument)
            case "Z":
                return "\n"
            case "i":
                self._block(_IDENTIFYING_S)
                return f"USBSPI,PIC,{'02' if self._enhanced else '01'},01,DC,DC590,{'-' * 22}\n\0"
        return ""

    def _block(self, seconds: float) -> None:
        self._time += seconds
        self._busy_until += seconds

    def _clock_out(self, byte: int) -> int:
        # On the wrong clock edge, nothing that makes sense gets through.
        return self._bus.exchange(byte, self._time) if self._mode == self._strapped_mode else UNDRIVEN


def _hex(text: str) -> int:
    """As far as there are hex digits."""
    return int("0" + re.split("[^0-9A-Fa-f]", text)[0], 16)
