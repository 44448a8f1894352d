"""The OWON XDM1041 family. Its commands look like SCPI, but it has no error queue and is silent on what it lacks."""

import math
import random
from contextlib import suppress
from functools import partial

from firmware_stub.instruments.converter import Sense
from firmware_stub.instruments.instrument import Instrument
from firmware_stub.instruments.syntax import ScpiError, at_least, matches, only, split_line

_VOLTS = (0.05, 0.5, 5.0, 50.0, 500.0, 1000.0)
_AMPS = (5e-4, 5e-3, 0.05, 0.5, 5.0, 10.0)
# The header after CONFigure, to FUNC?'s answer, the ranges, and the one that it takes when none is named.
_FUNCTIONS: dict[str, tuple[str, tuple[float, ...], float | None]] = {
    "VOLTage[:DC]": ("VOLT", _VOLTS, 5.0),
    "VOLTage:AC": ("VOLT AC", _VOLTS[1:], 5.0),
    "CURRent[:DC]": ("CURR", _AMPS, 5.0),
    "CURRent:AC": ("CURR AC", _AMPS, 5.0),
    "RESistance": ("RES", tuple(500.0 * 10**power for power in range(6)), None),
    "FREQuency": ("FREQ", tuple(50.0 * 10**power for power in range(7)), None),
    "DIODe": ("DIOD", (3.0,), None),
    "CAPacitance": ("CAP", (5e-8,), None),
}
_READINGS_A_SECOND = {"S": 4, "M": 16, "F": 65}
_OVERLOAD = 1e9
# The display keeps its old number while the relays move.
_SWITCHING_S = 1.0
_REPLY_S = 0.01


class OwonMeter(Instrument):
    """`modes` may hold HOLD, which is the Run/Stop key, and REL. No query shows either."""

    role = "meter"

    def __init__(self, model: str, sense: Sense, seed: int = 0) -> None:
        super().__init__(None, 10 / 115200)
        self.modes: set[str] = set()
        self.keys_locked = False
        # The socket that the red lead is in, "mA" or "10A". None is always the right one.
        self.socket: str | None = None
        # Some firmware answers each setting.
        self.says_ok = model == "xdm1241"
        self.function, self._ranges, _ = _FUNCTIONS["VOLTage[:DC]"]
        self.range: float | None = None
        self._model, self._sense, self._noise = model.upper(), sense, random.Random(seed)
        self._rate, self._partial = "M", ""
        self._measured: float | None = None
        self._reference = self._next_reading = 0.0

    def hear(self, text: str) -> None:
        self._partial = (self._partial + text)[-200:]
        if text.endswith("\n"):
            commands, self._partial = split_line(self._partial), ""
            for header, words in commands[:1]:
                with suppress(ScpiError):
                    reply = self._answer(header) if header.endswith("?") else self._obey(header, words)
                    self.after(_REPLY_S, partial(self.say, f"{reply}\r\n" if reply else ""))

    def _answer(self, query: str) -> str | None:
        if query == "*IDN?":
            return f"OWON,{'XDS3062A' if self.fault == 'wrong' else self._model},EMULATED,V4.3.0,3"
        if matches("[SENSe:]FUNCtion[1]?", query):
            return f'"{self.function}"'
        if matches("MEASure[1]?", query):
            return f"{self._display():.6E}"
        return self._rate if query == "RATE?" else None

    def _obey(self, header: str, words: list[str]) -> str | None:
        named = [facts for name, facts in _FUNCTIONS.items() if matches(f"CONFigure[:SCALar]:{name}", header)]
        if named and self.fault != "error":
            self._display()
            function, ranges, default = named[0]
            self.range = default if not words else None if words[0].upper() == "AUTO" else at_least(words[0], ranges)
            self.function, self._ranges, self._next_reading = function, ranges, self.schedule.now + _SWITCHING_S
        elif header == "RATE" and only(words).upper() in _READINGS_A_SECOND:
            self._rate = words[0].upper()
        elif matches("CALCulate:STATe", header) and only(words).upper() == "OFF":
            self.modes -= {"REL", "MIN", "MAX"}
        elif matches("SYSTem:REMote", header) or matches("SYSTem:LOCal", header):
            self.keys_locked = "REM" in header
        else:
            return None
        return "OK" if self.says_ok else None

    def _display(self) -> float:
        if self._measured is None or (self.schedule.now >= self._next_reading and "HOLD" not in self.modes):
            self._next_reading = self.schedule.now + 1 / _READINGS_A_SECOND[self._rate]
            self._measured = self._measure()
            if "REL" not in self.modes:
                self._reference = self._measured
        return self._measured - (self._reference if "REL" in self.modes else 0)

    def _measure(self) -> float:
        # The emulated circuits have neither ripple nor capacitance.
        value = 0.0 if self.function in ("VOLT AC", "CURR AC", "CAP") else self._sense(self.function, self.schedule.now)
        top = self.range or next((top for top in self._ranges if abs(value) <= 1.1 * top), self._ranges[-1])
        if self.function == "CURR" and self.socket not in (None, "mA" if top < 1 else "10A"):
            return 0.0
        if abs(value) > 1.1 * top:
            return math.copysign(_OVERLOAD, value)
        count = 10.0 ** math.floor(math.log10(top / 50_000) + 0.5)
        return round(value / count + self._noise.gauss(0, 0.2 if self._rate == "S" else 2)) * count


MODELS = dict.fromkeys(["xdm1041", "xdm1141", "xdm1241", "xdm2041"], OwonMeter)
