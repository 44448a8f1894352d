"""SCPI power supplies: a generic one of 10 A, the DP832, the E3631A and the E36312A."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from firmware_stub.instruments.schedule import Schedule
from firmware_stub.instruments.scpi import RS232_BYTE_S, ScpiInstrument
from firmware_stub.instruments.syntax import ScpiError, boolean, number, only, scientific


@dataclass(frozen=True)
class SupplySetting:
    volts: float
    amps: float
    on: bool


# Told a channel's new setting, and the time.
SupplyChanged = Callable[[int, SupplySetting, float], None]
# Asked for the volts and amps at a channel's terminals, at a time.
SupplyFlows = Callable[[int, float], tuple[float, float]]


@dataclass(frozen=True)
class _Model:
    identity: str
    # Name, volts and amps.
    outputs: tuple[tuple[str, float, float], ...]
    command_s: float
    measure_s: float


@dataclass
class _Guard:
    """Switches an output off when it goes above `level`."""

    highest: float
    on: bool
    level: float = math.inf
    tripped: bool = False

    def trips_at(self, value: float) -> bool:
        trips = self.on and value > self.level
        self.tripped |= trips
        return trips


_KEYSIGHT = (("P6V", 6.0, 5.0), ("P25V", 25.0, 1.0), ("N25V", 25.0, 1.0))
_RIGOL = (("CH1", 30.0, 3.0), ("CH2", 30.0, 3.0), ("CH3", 5.0, 3.0))
SUPPLIES = {
    "scpi-supply": _Model("firmware_stub,PSU-2010,EMULATED,1.0", (("CH1", 20.0, 10.0),), 0.001, 0.01),
    "dp832": _Model("RIGOL TECHNOLOGIES,DP832,EMULATED,00.01.16", _RIGOL, 0.005, 0.05),
    "e3631a": _Model("HEWLETT-PACKARD,E3631A,0,2.1-5.0-1.0", _KEYSIGHT, 0.02, 0.1),
    "e36312a": _Model("Keysight Technologies,E36312A,EMULATED,2.1.0", _KEYSIGHT, 0.003, 0.04),
}


def regulate(setting: SupplySetting, demand: float) -> tuple[float, float]:
    """Volts and amps into a resistive circuit that draws `demand` at the set voltage."""
    if not setting.on:
        return 0.0, 0.0
    if demand <= setting.amps:
        return setting.volts, demand
    return setting.volts * setting.amps / demand, setting.amps


class ScpiSupply(ScpiInstrument):
    """Its circuit decides what flows, and so when the current limit takes hold. `regulate` does that for a resistor."""

    role = "supply"

    def __init__(
        self, model: str, changed: SupplyChanged, flows: SupplyFlows, schedule: Schedule | None = None
    ) -> None:
        facts, serial = SUPPLIES[model], model == "e3631a"
        super().__init__(facts.identity, schedule, RS232_BYTE_S if serial else 0, facts.command_s, agilent_rs232=serial)
        self.model = model
        self._outputs = dict(enumerate(facts.outputs, 1))
        self._changed, self._flows = changed, flows
        self.settings = {channel: SupplySetting(0.0, amps, False) for channel, (_, _, amps) in self._outputs.items()}
        self._selected = 1
        # The DP832's channels, 1 or 2, whose voltage the other follows.
        self.tracking: set[int] = set()
        # By channel, and OVP or OCP.
        self._guards = {
            (channel, name): _Guard(1.1 * rating, on=(model, name) == ("e36312a", "OVP"))
            for channel, (_, volts, amps) in self._outputs.items()
            for name, rating in (("OVP", volts), ("OCP", amps))
        }
        for key, header in (("volts", "VOLTage"), ("amps", "CURRent")):
            self._on(f"[SOURce:]{header}[:LEVel][:IMMediate][:AMPLitude]", partial(self._set_level, key))
            self._on(f"[SOURce:]{header}[:LEVel][:IMMediate][:AMPLitude]?", partial(self._tell_level, key))
        self._on("MEASure[:VOLTage][:DC]?", lambda channel, _: self._shown(self._measure(channel)[0]), facts.measure_s)
        self._on("MEASure:CURRent[:DC]?", lambda channel, _: self._shown(self._measure(channel)[1]), facts.measure_s)
        self._on("OUTPut[:STATe]", self._switch)
        self._on("OUTPut[:STATe]?", self._tell_state)
        if model != "scpi-supply":
            self._add_channel_commands()

    def set(self, channel: int, **changes: Any) -> None:
        """Changes fields of a channel's setting, as a command or a hand on the front panel does."""
        setting = replace(self.settings[channel], **changes)
        if setting.on and self._guards[channel, "OVP"].trips_at(setting.volts):
            setting = replace(setting, on=False)
        self.settings[channel] = setting
        self._changed(channel, setting, self.schedule.now)
        if channel in self.tracking and self.settings[3 - channel].volts != setting.volts:
            self.set(3 - channel, volts=setting.volts)
        overcurrent = self._guards[channel, "OCP"]
        if setting.on and overcurrent.on and overcurrent.trips_at(self._measure(channel)[1]):
            self.set(channel, on=False)

    def reset(self) -> None:
        for channel, (_, _, amps) in self._outputs.items():
            self.set(channel, volts=0.0, amps=amps, on=False)

    def admit(self, header: str) -> None:
        if self.agilent_rs232 and not header.startswith(("*", "SYST")):
            self.require_remote()

    def _add_channel_commands(self) -> None:
        self.on("INSTrument:NSELect", self._select)
        self.on("INSTrument:NSELect?", lambda _: str(self._selected))
        self._on("APPLy", self._apply)
        self._on("APPLy?", self._tell_applied)
        if self.model == "dp832":
            self._on("MEASure:ALL[:DC]?", self._measure_all)
            self._on("OUTPut:TRACk", self._set_tracking)
            self._on("OUTPut:MODE?", lambda channel, _: "CC" if self._limiting(channel) else "CV")
            for name in ("OVP", "OCP"):
                self._on(f"OUTPut:{name}:VALue", partial(self._set_trip, name))
                self._on(f"OUTPut:{name}[:STATe]", partial(self._set_guard, name))
                self._on(f"OUTPut:{name}:QUES?", partial(self._tell_tripped, name))
            return
        for channel in self._outputs:
            header = f"STATus:QUEStionable:INSTrument:ISUMmary{channel}:CONDition?"
            self.on(header, partial(self._tell_condition, channel))
        if self.model == "e36312a":
            self._on("[SOURce:]VOLTage:PROTection[:LEVel]", partial(self._set_trip, "OVP"))

    def _on(self, pattern: str, handler: Callable[[int, list[str]], str | None], seconds: float | None = None) -> None:
        self.on(pattern, lambda words: handler(*self._channel_in(words)), seconds)

    def _channel_in(self, words: list[str]) -> tuple[int, list[str]]:
        if self.model == "e36312a" and words and (listed := re.fullmatch(r"\(@([123])\)", words[-1])):
            return int(listed[1]), words[:-1]
        for channel, (name, _, _) in self._outputs.items():
            if self.model != "scpi-supply" and words and words[0].upper() == name:
                return channel, words[1:]
        return self._selected, words

    def _select(self, words: list[str]) -> None:
        self._selected = round(number(only(words), 1, len(self._outputs)))

    def _level(self, key: str, channel: int, word: str) -> float:
        _, volts, amps = self._outputs[channel]
        low, high = (-volts, 0.0) if (self.model, channel) == ("e3631a", 3) else (0.0, volts)
        return round(number(word, low, high, 0.0) if key == "volts" else number(word, 0, amps, amps), 3)

    def _set_level(self, key: str, channel: int, words: list[str]) -> None:
        self.set(channel, **{key: self._level(key, channel, only(words))})

    def _tell_level(self, key: str, channel: int, words: list[str]) -> str:
        return self._shown(self._level(key, channel, only(words)) if words else getattr(self.settings[channel], key))

    def _apply(self, channel: int, words: list[str]) -> None:
        levels = {key: self._level(key, channel, word) for key, word in zip(("volts", "amps"), words, strict=False)}
        self._selected = channel
        self.set(channel, **levels)

    def _tell_applied(self, channel: int, _words: list[str]) -> str:
        (name, volts, amps), setting = self._outputs[channel], self.settings[channel]
        levels = f"{setting.volts:.3f},{setting.amps:.3f}"
        return f"{name}:{volts:g}V/{amps:g}A,{levels}" if self.model == "dp832" else f'"{levels}"'

    def _switch(self, channel: int, words: list[str]) -> None:
        on = boolean(only(words))
        for switched in self._outputs if self.model == "e3631a" else [channel]:
            self.set(switched, on=on)

    def _tell_state(self, channel: int, words: list[str]) -> str:
        if words:
            raise ScpiError(-108)
        return (("OFF", "ON") if self.model == "dp832" else ("0", "1"))[self.settings[channel].on]

    def _set_tracking(self, channel: int, words: list[str]) -> None:
        if channel == 3:
            raise ScpiError(-224)
        (self.tracking.add if boolean(only(words)) else self.tracking.discard)(channel)

    def _set_trip(self, name: str, channel: int, words: list[str]) -> None:
        guard = self._guards[channel, name]
        guard.level = number(only(words), 0, guard.highest)
        self.set(channel)

    def _set_guard(self, name: str, channel: int, words: list[str]) -> None:
        self._guards[channel, name].on = boolean(only(words))
        self.set(channel)

    def _tell_tripped(self, name: str, channel: int, _words: list[str]) -> str:
        return "YES" if self._guards[channel, name].tripped else "NO"

    def _measure(self, channel: int) -> tuple[float, float]:
        volts, amps = self._flows(channel, self.schedule.now)
        if self.model == "e3631a" and not self.settings[channel].on and not volts:
            volts = -0.3
        return round(volts, 4), round(amps, 4)

    def _measure_all(self, channel: int, _words: list[str]) -> str:
        volts, amps = self._measure(channel)
        return ",".join(map(self._shown, (volts, amps, volts * amps)))

    def _limiting(self, channel: int) -> bool:
        setting = self.settings[channel]
        return setting.on and self._flows(channel, self.schedule.now)[1] >= 0.999 * setting.amps

    def _tell_condition(self, channel: int, _words: list[str]) -> str:
        return "+0" if not self.settings[channel].on else "+1" if self._limiting(channel) else "+2"

    def _shown(self, value: float) -> str:
        return f"{value:.4f}" if self.model in ("dp832", "scpi-supply") else scientific(value)


MODELS = dict.fromkeys(SUPPLIES, ScpiSupply)
