"""A SCPI electronic load, in constant current."""

from cmutool.instruments.bench_file import Entry
from cmutool.instruments.drivers.scpi import Scpi
from cmutool.instruments.output import Output

# A start voltage that somebody left set would keep the load from drawing on one cell.
_SETUP = {
    "dl3021": [":SOUR:CURR:VON 0"],
    "bk8600": ["VOLT:ON 0.1"],
}


class Load(Output):
    def __init__(self, entry: Entry, scpi: Scpi) -> None:
        super().__init__(entry, scpi)
        self._rigol = entry.model.key == "dl3021"
        self._root = ":SOUR:" if self._rigol else ""
        self._input = ":SOUR:INP:STAT" if self._rigol else "INP"
        self._range: float | None = None
        scpi.offer(*self._take_control())

    def prepare(self, up_to: float) -> None:
        """Switches off, and picks constant current and a range. Levels within it can then change with the input on."""
        self._refuse_above(up_to, self.entry.ceiling.amps, "A")
        self._range = None
        self._switch(False)
        self.scpi.send(f"{self._root}FUNC CURR", f"{self._root}CURR:RANG {up_to:g}")
        self.scpi.offer(*_SETUP.get(self.entry.model.key, []))
        mode = self.scpi.query(f"{self._root}FUNC?").upper().strip('"')
        if mode not in ("CC", "CURR", "CURRENT"):
            raise self.error(f"stays in {mode} mode", "Set it to constant current on its front panel.")
        self._range = up_to

    def set(self, amps: float) -> None:
        """Sets the level and reads it back. One beyond the prepared range switches the input off first."""
        self._refuse_above(amps, self.entry.ceiling.amps, "A")
        if self._range is None or amps > self._range:
            self.prepare(amps)
        self.scpi.send(f"{self._root}CURR {amps:.4f}")
        self._confirm(f"{self._root}CURR?", amps, "A")

    def switch_on(self, amps: float) -> None:
        self.set(amps)
        self._switch(True)

    def is_on(self) -> bool:
        return self.scpi.flag(f"{self._input}?")

    def measure_volts(self) -> float:
        return self.scpi.number("MEAS:VOLT?")

    def measure_amps(self) -> float:
        return self.scpi.number("MEAS:CURR?")

    def release(self) -> None:
        if self.entry.model.wants_remote:
            self.scpi.post("SYST:LOC")

    def _switch_commands(self, on: bool) -> list[str]:
        return [f"{self._input} {'ON' if on else 'OFF'}"]
