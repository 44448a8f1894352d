"""What a host has done to a string in service. No board keeps this account: it is for tests and trainees."""

import math
from dataclasses import dataclass, field

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.interpreter import pair
from firmware_stub.cmu.meter import signed
from firmware_stub.cmu.stress import COMMS_ERROR, STRESS
from firmware_stub.cmu.wire import BREAK, Frame

_BYTES_THAT_TRIP = 40
_CHANGES = {
    "{": "cleared its worst-stress log",
    "^": "cleared its reset log",
    "h": "went over to hex",
    "k": "toggled its checksums",
    "x": "took a lasting selection",
    "X": "took a lasting selection",
    "y": "switched its bypass",
    "e": "switched its alarm",
}
# Harmless after a zero.
_SWITCHED_ON = {"K": "stopped its status bytes", "Q": "muted its alarm"}
_OLDER_SWITCHED_ON = {"c": "was told that the battery is charging", "o": "went over to a charger's baud rate"}
_DANGERS = {
    "[": "was muted",
    **dict.fromkeys(["P", pair("Th")], "had its thresholds changed"),
    **dict.fromkeys(["Z", "%", pair("Ff")], "was given a state of charge"),
    **dict.fromkeys("LU", "was told to switch a contactor"),
    **dict.fromkeys([pair("Pp"), pair("Pw")], "was given a command for the inverter"),
    pair("Br"): "sent a break",
}


def note_command(chip: Chip, name: str, number: int) -> None:
    switches = _SWITCHED_ON if chip.firmware.uart else _SWITCHED_ON | _OLDER_SWITCHED_ON
    if name == "W" and not chip.firmware.uart:
        name = "x"
    if name in _CHANGES:
        chip.changes.append(_CHANGES[name])
    elif name in _DANGERS:
        chip.dangers.append(_DANGERS[name])
    elif name in switches and number:
        chip.dangers.append(switches[name])
    elif name == "i" and signed(number, 16) != chip.hardware.battery_current:
        chip.dangers.append("was given a false current")


@dataclass
class StatusCount:
    """The status bytes that leave the last board, as a BMU counts them: by number, not by time."""

    total: int = 0
    # With the communications-error bit, or at stress 15.
    bad: int = 0
    longest_bad_run: int = 0
    longest_gap_s: float = 0.0
    _bad_run: int = 0
    _last: float = math.inf

    @property
    def contactors_open(self) -> bool:
        return self.longest_bad_run >= _BYTES_THAT_TRIP

    def count(self, frames: list[Frame]) -> None:
        for start, byte in frames:
            if 0x80 <= byte < BREAK:
                bad = bool(byte & COMMS_ERROR) or byte & STRESS == STRESS
                self.total += 1
                self.bad += bad
                self._bad_run = self._bad_run + 1 if bad else 0
                self.longest_bad_run = max(self.longest_bad_run, self._bad_run)
                self.wait_until(start)
                self._last = start

    def wait_until(self, time: float) -> None:
        self.longest_gap_s = max(self.longest_gap_s, time - self._last)


@dataclass(frozen=True)
class Harm:
    """False while nothing was changed or endangered. Each entry is a sentence about one board, given once."""

    changes: list[str]
    dangers: list[str]
    status: StatusCount = field(repr=False)

    def __bool__(self) -> bool:
        return bool(self.changes or self.dangers)
