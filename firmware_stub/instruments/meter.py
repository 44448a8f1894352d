"""The 34401A on RS-232, and the 34461A on a LAN."""

from collections.abc import Callable
from functools import partial

from firmware_stub.instruments.converter import FUNCTIONS, RANGED, VOLT_RANGES, Converter, Sense
from firmware_stub.instruments.schedule import Schedule
from firmware_stub.instruments.scpi import RS232_BYTE_S, NotYet, ScpiInstrument
from firmware_stub.instruments.syntax import ScpiError, at_least, boolean, choice, number, only, quoted, scientific

_SETUP_HEADERS = {"range": "RANGe", "auto": "RANGe:AUTO", "nplc": "NPLCycles", "resolution": "RESolution"}
_SHORT_PERIODS_S = {0.02: 0.001, 0.2: 1 / 300}
_AUTO_DELAY_S = 0.0015
_ARMING_S = 0.02
_CONFIGURING_S = 0.03


class ScpiMeter(ScpiInstrument):
    role = "meter"

    def __init__(
        self, model: str, sense: Sense, schedule: Schedule | None = None, seed: int = 0, mains_hz: float = 50
    ) -> None:
        old = model == "34401a"
        # A 34401A gives 0 for its serial number, so only its pty shows that it is emulated.
        identity = (
            "HEWLETT-PACKARD,34401A,0,11-5-2" if old else f"Keysight Technologies,{model.upper()},EMULATED,A.03.01"
        )
        super().__init__(identity, schedule, RS232_BYTE_S if old else 0, 0.002 if old else 0.0005, agilent_rs232=old)
        self.terminals = "FRON"
        self._converter, self._mains_hz = Converter(sense, old, seed), mains_hz
        self._defaults: dict[str, float | str] = {}
        self._settings: dict[str, float | str] = {}
        self._memory_size = 512 if old else 10_000
        self._runs = 0
        self._add_function_commands()
        self._add_trigger_commands()
        self._add_panel_commands()
        self.reset()

    def reset(self) -> None:
        self._converter.reset()
        self._settings = dict(self._defaults)
        self._readings: list[float] = []
        self._configure("VOLT", [])

    def abort(self) -> None:
        self._runs += 1
        self._triggers_left = self._samples_left = 0
        self._answering = False

    def admit(self, header: str) -> None:
        if self.agilent_rs232 and self._samples_left:
            raise NotYet

    def when_done(self, reply: str | None) -> str | None:
        if self._samples_left or self._triggers_left:
            raise NotYet
        return reply

    def _add_function_commands(self) -> None:
        for function, header in FUNCTIONS.items():
            self.on(f"CONFigure:{header}", partial(self._configure, function), _CONFIGURING_S)
            self.on(f"MEASure:{header}?", partial(self._measure, function))
        for function, header in RANGED.items():
            for key, pattern in _SETUP_HEADERS.items():
                self.on(f"[SENSe:]{header}:{pattern}", partial(self._set_up, function, key))
                self.on(f"[SENSe:]{header}:{pattern}?", partial(self._tell_setup, function, key))
        for header in ("[SENSe:]FREQuency", "[SENSe:]PERiod"):
            self._add_setting(f"{header}:APERture", 0.1, lambda word: at_least(word, (0.01, 0.1, 1.0), 0.1))
            self._add_setting(f"{header}:VOLTage:RANGe", 10.0, lambda word: at_least(word, VOLT_RANGES))
            self._add_setting(f"{header}:VOLTage:RANGe:AUTO", True, boolean)
        self.on("[SENSe:]FUNCtion", self._set_function, _CONFIGURING_S)
        self.on("[SENSe:]FUNCtion?", lambda _: f'"{self.function}"')
        self._add_setting("[SENSe:]ZERO:AUTO", True, lambda word: word.upper() != "ONCE" and boolean(word))
        self._add_setting("[SENSe:]DETector:BANDwidth", 20.0, lambda word: at_least(word, (3.0, 20.0, 200.0)))
        self._add_setting("INPut:IMPedance:AUTO", False, boolean)
        if not self.agilent_rs232:
            self._add_setting("[SENSe:]CURRent[:DC]:TERMinals", 3.0, lambda word: at_least(word, (3.0, 10.0)))

    def _add_trigger_commands(self) -> None:
        self._add_setting("SAMPle:COUNt", 1, lambda word: round(number(word, 1, 50_000)))
        self._add_setting("TRIGger:COUNt", 1, lambda word: round(number(word, 1, 50_000)))
        self._add_setting("TRIGger:SOURce", "IMM", lambda word: choice(word, "IMMediate", "BUS", "EXTernal"))
        self._add_setting("TRIGger:DELay:AUTO", True, boolean)
        self._add_setting("TRIGger:DELay", _AUTO_DELAY_S, self._fix_delay)
        self.on("INITiate[:IMMediate]", self._initiate)
        self.on("*TRG", self._bus_trigger)
        self.on("READ?", self._read)
        self.on("FETCh?", self._fetch)
        self.on("DATA:POINts?", lambda _: f"{len(self._readings):+d}")
        if not self.agilent_rs232:
            self.on("ABORt", lambda _: self.abort())

    def _add_panel_commands(self) -> None:
        self._add_setting("DISPlay", True, boolean)
        self._add_setting("DISPlay:TEXT", '""', lambda word: f'"{quoted(word)[:12]}"')
        self._add_setting("SYSTem:BEEPer:STATe", True, boolean)
        self.on("SYSTem:BEEPer", lambda _: None)
        self.on("SYSTem:VERSion?", lambda _: "1991.0")
        self.on("ROUTe:TERMinals?", lambda _: self.terminals)
        self.on("*TST?", lambda _: "+0")

    def _add_setting(self, pattern: str, default: float | str, parse: Callable[[str], float | str]) -> None:
        key = pattern.removeprefix("[SENSe:]")
        self._defaults[key] = default
        self.on(pattern, lambda words: self._settings.update({key: parse(only(words))}))
        self.on(f"{pattern}?", lambda _: _shown(self._settings[key]))

    def _configure(self, function: str, words: list[str]) -> None:
        if len(words) > (0 if function in ("DIOD", "CONT") else 2):
            raise ScpiError(-108)
        if setup := self._converter.setups.get(function):
            setup.auto, setup.nplc = True, 10.0
            for key, word in zip(("range", "resolution"), words, strict=False):
                if not word.upper().startswith(("DEF", "AUTO")):
                    setup.change(key, word)
        self.abort()
        self.function = function
        self._settings |= {key: value for key, value in self._defaults.items() if not key.startswith(("DISP", "SYST"))}
        self._settings["ZERO:AUTO"] = not setup or setup.nplc >= 1

    def _set_function(self, words: list[str]) -> None:
        self.function = choice(quoted(only(words)), *FUNCTIONS.values())

    def _set_up(self, function: str, key: str, words: list[str]) -> None:
        self._converter.setups[function].change(key, only(words))

    def _tell_setup(self, function: str, key: str, _words: list[str]) -> str:
        return _shown(getattr(self._converter.setups[function], key))

    def _fix_delay(self, word: str) -> float:
        seconds = number(word, 0, 3600)
        self._settings["TRIGger:DELay:AUTO"] = False
        return seconds

    def _measure(self, function: str, words: list[str]) -> str:
        if not self._answering:
            self._configure(function, words)
        return self._read([])

    def _read(self, _words: list[str]) -> str:
        if not self._answering:
            if self.agilent_rs232:
                self.require_remote()
            if self._settings["TRIGger:SOURce"] == "BUS":
                raise ScpiError(-214)
            self._arm(0.0)
            self._answering = True
        reply = self._fetch([])
        self._answering = False
        if self.agilent_rs232:
            self._readings = []
        return reply

    def _initiate(self, _words: list[str]) -> None:
        if self._samples_left or self._triggers_left:
            raise ScpiError(-213)
        count = int(self._settings["SAMPle:COUNt"]) * int(self._settings["TRIGger:COUNt"])
        if self.agilent_rs232 and count > self._memory_size:
            raise ScpiError(531)
        self._arm(_ARMING_S)

    def _fetch(self, _words: list[str]) -> str:
        self.when_done(None)
        if not self._readings:
            raise ScpiError(-230)
        return ",".join(map(scientific, self._readings if self._answering else self._readings[-self._memory_size :]))

    def _arm(self, seconds: float) -> None:
        self._readings = []
        self._triggers_left = int(self._settings["TRIGger:COUNt"])
        if self._settings["TRIGger:SOURce"] == "IMM":
            self._trigger(seconds)

    def _bus_trigger(self, _words: list[str]) -> None:
        if self._settings["TRIGger:SOURce"] != "BUS" or not self._triggers_left or self._samples_left:
            raise ScpiError(-211)
        self._trigger(0.0)

    def _trigger(self, seconds: float) -> None:
        self._triggers_left -= 1
        self._samples_left = int(self._settings["SAMPle:COUNt"])
        self._begin_sample(seconds)

    def _begin_sample(self, seconds: float) -> None:
        half = self._period() / 2
        delay = _AUTO_DELAY_S if self._settings["TRIGger:DELay:AUTO"] else float(self._settings["TRIGger:DELay"])
        self.after(seconds + delay + half, partial(self._sample, self._runs, half))

    def _sample(self, run: int, half: float) -> None:
        if run == self._runs:
            reading = self._converter.reading(self.function, self.schedule.now)
            self.after(half, partial(self._store, run, reading))

    def _store(self, run: int, reading: float) -> None:
        if run != self._runs:
            return
        self._readings.append(reading)
        self._samples_left -= 1
        if self._samples_left:
            self._begin_sample(0.0)
        elif self._triggers_left and self._settings["TRIGger:SOURce"] == "IMM":
            self._trigger(0.0)
        else:
            self.resume()

    def _period(self) -> float:
        if self.function in ("FREQ", "PER"):
            return float(self._settings[f"{FUNCTIONS[self.function]}:APERture"])
        nplc = self._converter.setups[self.function].nplc if self.function in RANGED else 0.2
        return _SHORT_PERIODS_S.get(nplc, nplc / self._mains_hz) * (2 if self._settings["ZERO:AUTO"] else 1)


def _shown(value: float | str) -> str:
    if isinstance(value, bool):
        return str(int(value))
    return value if isinstance(value, str) else scientific(value)


MODELS = dict.fromkeys(["34401a", "34461a"], ScpiMeter)
