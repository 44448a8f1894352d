"""The Korad KA3005P and its relations. Nothing ends a command or a reply, and nothing is acknowledged."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from firmware_stub.instruments.instrument import Instrument
from firmware_stub.instruments.supply import SupplyChanged, SupplyFlows, SupplySetting

_IDENTITIES = {
    "ka3005p": "KORAD KA3005P V5.8 SN:EMULATED",
    "ka3005ps": "KORAD KA3005PS V1.0 SN:EMULATED",
    "72-2540": "TENMA 72-2540 V2.1\0",
    "ps3005d": "VELLEMANPS3005DV1.3\xbc",
}
_COMMAND = re.compile(r"\*IDN\?|STATUS\?|[VI](?:SET|OUT)1\?|[VI]SET1:[0-9]+\.?[0-9]*|(?:OUT|OVP|OCP|BEEP)[01]")
_SILENCE_S = 0.005
# It holds one command while it works on another, and loses any more.
_WORKING_S = 0.02
# The Velleman hears nothing for this long after a setting or STATUS?.
_DEAF_S = 0.5
_RATING = {"V": 31.0, "I": 5.1}


class KoradSupply(Instrument):
    role = "supply"

    def __init__(self, model: str, changed: SupplyChanged, flows: SupplyFlows) -> None:
        super().__init__(None, 10 / 9600)
        self.model = model
        self.settings = {1: SupplySetting(0.0, 5.0, False)}
        self.protections: set[str] = set()
        self._changed, self._flows = changed, flows
        self._end = "\n" if model == "ka3005ps" else ""
        self._partial = ""
        self._busy_until = self._deaf_until = 0.0
        self._identified = False

    def set(self, channel: int, **changes: Any) -> None:
        """Changes fields of the setting, as a command or a hand on the front panel does."""
        self.settings[channel] = replace(self.settings[channel], **changes)
        self._changed(channel, self.settings[channel], self.schedule.now)
        if "OCP" in self.protections and self._is_limiting():
            self.set(channel, on=False)

    def hear(self, text: str) -> None:
        self._partial = (self._partial + text)[-200:]
        self.after(_SILENCE_S, partial(self._take_commands, self._partial))

    def _take_commands(self, heard: str) -> None:
        if heard != self._partial or not heard.endswith(self._end):
            return
        self._partial, now = "", self.schedule.now
        for command in _COMMAND.findall(heard):
            if now >= self._deaf_until and self._busy_until - now <= _WORKING_S * 1.01:
                self._busy_until = max(self._busy_until, now) + _WORKING_S
                self.after(self._busy_until - now, partial(self._run, command))
                if self.model == "ps3005d" and (command == "STATUS?" or "?" not in command):
                    self._deaf_until = now + _DEAF_S

    def _run(self, command: str) -> None:
        if command.endswith("?"):
            self.say(self._answer(command) + self._end)
        elif self.fault == "error":
            return
        elif ":" in command:
            if (level := float(command[6:])) <= _RATING[command[0]]:
                self.set(1, **({"volts": round(level, 2)} if command[0] == "V" else {"amps": round(level, 3)}))
        elif command.startswith("OUT"):
            self.set(1, on=command == "OUT1")
        elif command[:3] in ("OVP", "OCP"):
            (self.protections.add if command[3] == "1" else self.protections.discard)(command[:3])

    def _answer(self, query: str) -> str:
        setting = self.settings[1]
        if query == "*IDN?":
            self._identified = True
            return "KORAD-KEL103 V3.30" if self.fault == "wrong" else _IDENTITIES[self.model]
        if query == "STATUS?":
            return chr(0x10 | 0x40 * setting.on | 0x80 * bool(self.protections) | (not self._is_limiting()))
        volts, amps = (setting.volts, setting.amps) if "SET" in query else self._flows(1, self.schedule.now)
        # Once it has given its identity, that text's sixth character is left behind the five of this reply.
        stray = _IDENTITIES[self.model][5] if query == "ISET1?" and self._identified and not self._end else ""
        return f"{volts:05.2f}" if query[0] == "V" else f"{amps:05.3f}{stray}"

    def _is_limiting(self) -> bool:
        setting = self.settings[1]
        return setting.on and self._flows(1, self.schedule.now)[1] >= 0.999 * setting.amps


MODELS = dict.fromkeys(_IDENTITIES, KoradSupply)
