"""The master unit, which closes the ring and has a serial port of its own. This follows the source alone."""

import math
from collections.abc import Callable

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.firmware import EARLY
from firmware_stub.cmu.service.checksums import crc12, xor_sum
from firmware_stub.cmu.service.program import InService
from firmware_stub.cmu.stress import MONITOR, Rules
from firmware_stub.cmu.wire import CR, FRAME, HOP, LF, XON, Frame

BMU_ID = 255
# Tenths of an amp of charge, and tenths of a percent.
BATTERY_CURRENT, _CHARGE = 123, 874
_INVERTER_TEXT, _INVERTER_PERIODS = "(ACK9 \r", 20
_LONGEST_HALF_LINE_S = 12.0


class Bmu(InService):
    """The end of the ring. It echoes nothing, and passes status bytes and whole replies to its port."""

    takes_passwords = False

    def __init__(self, chip: Chip, rules: Rules) -> None:
        super().__init__(chip, rules)
        self.mute = self.repeats_replies = True
        if rules is not MONITOR:
            self.commands |= {
                "f": lambda: self.reply("f", _CHARGE, 4),
                "g": lambda: self.reply("g", 1000 - _CHARGE, 4),
            }

    def edit(self, byte: int) -> None:
        if byte != XON:
            super().edit(byte)

    def cell_mv(self) -> int:
        """The whole battery, in tenths of a volt."""
        return round(10 * self.chip.hardware.battery_volts())

    def each_period(self) -> None:
        if self.rules is not MONITOR and self.periods % _INVERTER_PERIODS == _INVERTER_PERIODS // 2:
            self.say(_INVERTER_TEXT)

    def pass_status_on(self, byte: int) -> None:
        self.status = byte & 0x3F
        if self.sends_status:
            self.chip.echo(byte)

    def store(self, field: str, number: int) -> None:
        if field == "id":
            self.refuse()
        else:
            super().store(field, number)

    def take_id(self, number: int, command: str) -> None:
        """A BMU stays 255."""


class BmuPort:
    """The start of the ring. The host's bytes go to the first CMU, with the BMU's own lines between their lines."""

    def __init__(self, program: Callable[[], Bmu | None], announces: bool) -> None:
        self._program = program
        self._announces = announces
        self._next_line = 0.25 if announces else math.inf
        self._half_line_since: float | None = None
        self._free = -math.inf

    @property
    def due(self) -> float:
        if self._half_line_since is None:
            return self._next_line
        return max(self._next_line, self._half_line_since + _LONGEST_HALF_LINE_S)

    def forward(self, frames: list[Frame], now: float) -> list[Frame]:
        sent: list[Frame] = []
        for start, byte in frames:
            self._announce_until(start, sent)
            # The BMUs that announce the current also keep false status bytes out of the ring.
            if byte < 0x80 or not self._announces:
                self._send(bytes([byte]), start + HOP, sent)
            if byte == CR:
                self._half_line_since = None
            elif byte not in (0, LF) and self._half_line_since is None:
                self._half_line_since = start
        self._announce_until(now, sent)
        return sent

    def _announce_until(self, time: float, sent: list[Frame]) -> None:
        while (due := self.due) <= time:
            self._next_line = max(due, self._free) + 0.5
            if (program := self._program()) and program.sends_status:
                text = f"{BATTERY_CURRENT:04}i"
                if program.checksums:
                    text += xor_sum(text) if program.chip.firmware is EARLY else crc12(text)
                ending_half_line = "" if self._half_line_since is None else "\r"
                self._send(f"{ending_half_line}{text}\r".encode(), due, sent)
            self._half_line_since = None

    def _send(self, data: bytes, time: float, sent: list[Frame]) -> None:
        for byte in data:
            time = max(time, self._free)
            sent.append((time, byte))
            self._free = time + FRAME
