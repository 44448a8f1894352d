"""SCPI electronic loads: a generic one, the DL3021 on a LAN or RS-232, the BK 8600 and the SDL1020X."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from firmware_stub.instruments.schedule import Schedule
from firmware_stub.instruments.scpi import ScpiInstrument
from firmware_stub.instruments.syntax import at_least, boolean, choice, number, only


@dataclass(frozen=True)
class LoadSetting:
    amps: float
    on: bool
    # It draws nothing while its input is below this.
    start_volts: float = 0.0


# Told the new setting, and the time.
LoadChanged = Callable[[LoadSetting, float], None]
# Asked for the volts and amps at the input, at a time.
LoadFlows = Callable[[float], tuple[float, float]]

# Identity, current ranges, and seconds a character.
LOADS = {
    "scpi-load": ("firmware_stub,LOAD-6030,EMULATED,1.0", (3.0, 30.0), 0.0),
    "dl3021": ("RIGOL TECHNOLOGIES,DL3021,EMULATED,00.01.05", (4.0, 40.0), 0.0),
    "dl3021-rs232": ("RIGOL TECHNOLOGIES,DL3021,EMULATED,00.01.05", (4.0, 40.0), 10 / 9600),
    "sdl1020x": ("Siglent Technologies,SDL1020X-E,EMULATED,1.1.1.21", (5.0, 30.0), 0.0),
    "bk8600": ("B&K Precision, 8600, EMULATED, 1.37-1.42", (3.0, 30.0), 10 / 9600),
}
_RIGOL_MODES = {"CURR": "CC", "VOLT": "CV", "RES": "CR", "POW": "CP"}
_MEASURE_S = 0.01
# What a list or a battery test that somebody left set up draws.
_PROGRAM_AMPS = 2.0


class ScpiLoad(ScpiInstrument):
    """Only constant current draws anything. The other modes can be selected, and hold the input open."""

    role = "load"

    def __init__(self, model: str, changed: LoadChanged, flows: LoadFlows, schedule: Schedule | None = None) -> None:
        identity, self._ranges, byte_s = LOADS[model]
        super().__init__(identity, schedule, byte_s, 0.001)
        self.model = model = model.removesuffix("-rs232")
        self._changed = changed
        self._defaults()
        self._add_setting("FUNCtion", self._set_mode, self._tell_mode)
        self._add_setting(
            "CURRent:IRANGe" if model == "sdl1020x" else "CURRent:RANGe", self._set_range, lambda: f"{self._range:.4f}"
        )
        self._add_setting("CURRent[:LEVel][:IMMediate]", self._set_amps, lambda: f"{self._amps:.4f}")
        self._add_setting("INPut[:STATe]", self._switch, lambda: str(int(self._on)))
        if model == "dl3021":
            self._add_setting("FUNCtion:MODE", self._set_program, lambda: self.program)
        start = "CURRent:VON" if model == "dl3021" else "VOLTage:ON"
        self._add_setting(start, self._set_start, lambda: f"{self._start_volts:.4f}")
        self.on("MEASure:VOLTage[:DC]?", lambda _: f"{flows(self.schedule.now)[0]:.4f}", _MEASURE_S)
        self.on("MEASure:CURRent[:DC]?", lambda _: f"{flows(self.schedule.now)[1]:.4f}", _MEASURE_S)
        power = "FETCh:POWer?" if model == "bk8600" else "MEASure:POWer[:DC]?"
        self.on(power, lambda _: f"{math.prod(flows(self.schedule.now)):.4f}", _MEASURE_S)
        sense = "REMote:SENSe[:STATe]" if model == "bk8600" else "SENSe"
        self._add_setting(sense, self._set_sense, lambda: str(int(self._remote_sense)))
        for mode in ("VOLTage", "RESistance", "POWer"):
            self._add_setting(f"{mode}[:LEVel][:IMMediate]", partial(self._set_level, mode), partial(self._level, mode))

    @property
    def setting(self) -> LoadSetting:
        amps = _PROGRAM_AMPS if self.program != "FIX" else self._amps if self._mode == "CURR" else 0.0
        return LoadSetting(amps, self._on, self._start_volts)

    def hear(self, text: str) -> None:
        """On RS-232 a DL3021 takes a line only with CR before its LF."""
        if self.model == "dl3021" and not self.on_lan and not (self._partial + text).endswith("\r\n"):
            text = text.removesuffix("\n")
        super().hear(text)

    def reset(self) -> None:
        self._defaults()
        self._changed(self.setting, self.schedule.now)

    def admit(self, header: str) -> None:
        if self.model == "bk8600" and not header.startswith(("*", "SYST")) and not header.endswith("?"):
            self.require_remote()

    def _defaults(self) -> None:
        self._mode, self._range, self._on = "CURR", self._ranges[-1], False
        self._amps = self._start_volts = 0.0
        self.program = "FIX"
        self._other_levels: dict[str, float] = {}
        # The emulated leads have no resistance, so it changes no reading.
        self._remote_sense = False

    def _add_setting(self, header: str, change: Callable[[str], None], tell: Callable[[], str]) -> None:
        def handle(words: list[str]) -> None:
            change(only(words))
            self._changed(self.setting, self.schedule.now)

        self.on(f"[SOURce:]{header}", handle)
        self.on(f"[SOURce:]{header}?", lambda _: tell())

    def _set_mode(self, word: str) -> None:
        self._mode = choice(word, "CURRent", "VOLTage", "RESistance", "POWer")

    def _set_program(self, word: str) -> None:
        self.program = choice(word, "FIXed", "LIST", "WAVe", "BATTery")

    def _tell_mode(self) -> str:
        if self.model == "dl3021":
            return _RIGOL_MODES[self._mode]
        return "CURRENT" if self.model != "scpi-load" and self._mode == "CURR" else self._mode

    def _set_range(self, word: str) -> None:
        wanted = at_least(word, self._ranges)
        if wanted != self._range:
            self._range, self._amps = wanted, 0.0

    def _set_amps(self, word: str) -> None:
        self._amps = round(number(word, 0, self._range), 3)

    def _set_level(self, mode: str, word: str) -> None:
        self._other_levels[mode] = number(word, 0, 15_000)

    def _level(self, mode: str) -> str:
        return f"{self._other_levels.get(mode, 0.0):.4f}"

    def _set_sense(self, word: str) -> None:
        self._remote_sense = boolean(word)

    def _switch(self, word: str) -> None:
        self._on = boolean(word)

    def _set_start(self, word: str) -> None:
        self._start_volts = number(word, 0, 120)


MODELS = dict.fromkeys(LOADS, ScpiLoad)
