"""The Siglent SPD3303X supply, which has few of the generic SCPI commands."""

from dataclasses import replace
from functools import partial
from typing import Any

from firmware_stub.instruments.scpi import ScpiInstrument
from firmware_stub.instruments.supply import SupplyChanged, SupplyFlows, SupplySetting
from firmware_stub.instruments.syntax import ScpiError, boolean, choice, number, only

_HIGHEST = {"volts": 32.0, "amps": 3.2}
# OUTPut:TRACK's independent, series and parallel, to bits 2 and 3 of the status.
_TRACKING_BITS = (0x04, 0x0C, 0x08)


class SiglentSupply(ScpiInstrument):
    role = "supply"

    def __init__(self, model: str, changed: SupplyChanged, flows: SupplyFlows) -> None:
        super().__init__(f"Siglent Technologies,{model.upper()},EMULATED,1.01.01.02.05,V3.0", None, 0, 0.01)
        self.settings = {channel: SupplySetting(0.0, 3.2, False) for channel in (1, 2)}
        self.tracking = 0
        self._changed, self._flows = changed, flows
        for channel in self.settings:
            for key, header in (("volts", "VOLTage"), ("amps", "CURRent")):
                self.on(f"CH{channel}:{header}", partial(self._set_level, channel, key))
                self.on(f"CH{channel}:{header}?", partial(self._tell_level, channel, key))
        self.on("MEASure:VOLTage?", partial(self._measure, 0), 0.05)
        self.on("MEASure:CURRent?", partial(self._measure, 1), 0.05)
        self.on("OUTPut", lambda words: self.set(_channel(words[:1]), on=boolean(only(words[1:]))))
        self.on("OUTPut:TRACK", self._set_tracking)
        self.on("SYSTem:STATus?", self._tell_status)

    def write(self, data: bytes, now: float) -> None:
        """It runs only the first command of a packet."""
        super().write(b"".join(data.partition(b"\n")[:2]), now)

    def set(self, channel: int, **changes: Any) -> None:
        for linked in self.settings if self.tracking else [channel]:
            self.settings[linked] = replace(self.settings[linked], **changes)
            self._changed(linked, self.settings[linked], self.schedule.now)

    def reset(self) -> None:
        raise ScpiError(-113)

    def _set_level(self, channel: int, key: str, words: list[str]) -> None:
        self.set(channel, **{key: round(number(only(words), 0, _HIGHEST[key]), 3)})

    def _tell_level(self, channel: int, key: str, _words: list[str]) -> str:
        return f"{getattr(self.settings[channel], key):.3f}"

    def _measure(self, place: int, words: list[str]) -> str:
        return f"{self._flows(_channel(words or ['CH1']), self.schedule.now)[place]:.3f}"

    def _set_tracking(self, words: list[str]) -> None:
        self.tracking = int(choice(only(words), "0", "1", "2"))

    def _tell_status(self, _words: list[str]) -> str:
        status = _TRACKING_BITS[self.tracking]
        for channel, setting in self.settings.items():
            limiting = setting.on and self._flows(channel, self.schedule.now)[1] >= 0.999 * setting.amps
            status |= (limiting | setting.on << 4) << (channel - 1)
        return f"0x{status:x}"


def _channel(words: list[str]) -> int:
    return int(choice(only(words), "CH1", "CH2")[2])


MODELS = {"spd3303x": SiglentSupply}
