"""Siglent's SPD3303X supplies and SDL1000X loads. Their error queue is not relied on: each setting is read back."""

import re

from cmutool.instruments.drivers.scpi_load import ScpiLoad
from cmutool.instruments.drivers.scpi_supply import ScpiSupply
from cmutool.instruments.instrument import Function, Model, Rating

# Bits of the status, for channel 1. Channel 2's are the next higher.
_LIMITING, _ON = 0x01, 0x10
_TRACKING, _INDEPENDENT = 0x0C, 0x04


class Spd3303x(ScpiSupply):
    SET = ("CH{n}:CURR {amps}", "CH{n}:VOLT {volts}")
    VOLTS, AMPS = "CH{n}:VOLT?", "CH{n}:CURR?"
    SWITCH = "OUTP CH{n},{state}"
    MEASURE = "MEAS:{what}? CH{n}"

    def is_on(self) -> bool:
        return self._has(_ON)

    def is_limiting(self) -> bool:
        return self._has(_LIMITING)

    def _untrack(self) -> None:
        if self._status() & _TRACKING != _INDEPENDENT:
            self.scpi.send("OUTP:TRACK 0")
            if self._status() & _TRACKING != _INDEPENDENT:
                raise self.error("stays in series or parallel mode", "Switch that off on its front panel.")

    def _has(self, bit: int) -> bool:
        return bool(self._status() & bit << ((self.entry.channel or 1) - 1))

    def _status(self) -> int:
        if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,8}", reply := self.scpi.query("SYST:STAT?")):
            raise self.scpi.nonsense("SYST:STAT?", reply)
        return int(reply, 16)


class Spd3303xE(Spd3303x):
    # It sets and reads volts in steps of 10 mV.
    functions = frozenset({Function.AMPS})


class Sdl1000x(ScpiLoad):
    ROOT, INPUT, RANGE = ":SOUR:", "INP:STAT", "CURR:IRANG"
    SET_UP = (":SOUR:VOLT:ON 0",)


_OUTPUTS = (Rating(32, 3.2), Rating(32, 3.2))
MODELS = [
    Model("spd3303x", "SPD3303X", Spd3303x, "SPD3303X", _OUTPUTS, error_queue=False),
    Model("spd3303x-e", "SPD3303X-E", Spd3303xE, "SPD3303(X-E|C)", _OUTPUTS, error_queue=False),
    Model("sdl1020x", "SDL1020X", Sdl1000x, "SDL10[23]0X(-E)?", (Rating(150, 30, 200),), error_queue=False),
]
