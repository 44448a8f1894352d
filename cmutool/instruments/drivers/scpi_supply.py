"""One output of a SCPI power supply."""

from dataclasses import dataclass, replace

from cmutool.instruments.bench_file import Entry
from cmutool.instruments.drivers.scpi import Refused, Scpi
from cmutool.instruments.output import Output

# Keeps the supply's own protection from tripping on a setting at the ceiling.
_PROTECTION_MARGIN_V = 0.1


@dataclass(frozen=True)
class _Dialect:
    """Commands, in which {n} is the channel. One without {n} is sent after selecting the channel."""

    set: tuple[str, ...] = ("CURR {amps}", "VOLT {volts}")
    volts: str = "VOLT?"
    amps: str = "CURR?"
    switch: str = "OUTP {state}"
    state: str = "OUTP?"
    measure: str = "MEAS:{what}?"
    regulation: str | None = None
    protect: tuple[str, ...] = ()


_KEYSIGHT_REGULATION = "STAT:QUES:INST:ISUM{n}:COND?"
_DIALECTS = {
    "scpi-supply": _Dialect(),
    "dp832": _Dialect(
        set=("APPL CH{n},{volts},{amps}",),
        switch="OUTP CH{n},{state}",
        state="OUTP? CH{n}",
        measure="MEAS:{what}? CH{n}",
        regulation="OUTP:MODE?",
        protect=("OUTP:OVP:VAL {volts}", "OUTP:OVP ON"),
    ),
    "e3631a": _Dialect(regulation=_KEYSIGHT_REGULATION),
    "e36312a": _Dialect(
        set=("CURR {amps},(@{n})", "VOLT {volts},(@{n})"),
        volts="VOLT? (@{n})",
        amps="CURR? (@{n})",
        switch="OUTP {state},(@{n})",
        state="OUTP? (@{n})",
        measure="MEAS:{what}? (@{n})",
        regulation=_KEYSIGHT_REGULATION,
        protect=("VOLT:PROT {volts},(@{n})",),
    ),
}


class Supply(Output):
    def __init__(self, entry: Entry, scpi: Scpi) -> None:
        super().__init__(entry, scpi)
        self._dialect = _DIALECTS[entry.model.key]
        self._protected = False

    def set(self, volts: float, amps: float) -> None:
        """Sets the voltage and the current limit, and reads both back. The output stays on or off."""
        self._refuse_above(volts, self.entry.ceiling.volts, "V")
        self._refuse_above(amps, self.entry.ceiling.amps, "A")
        self.scpi.send(*self._commands(*self._dialect.set, volts=f"{volts:.4f}", amps=f"{amps:.4f}"))
        self._confirm(self._query(self._dialect.volts), volts, "V")
        self._confirm(self._query(self._dialect.amps), amps, "A")

    def switch_on(self, volts: float, amps: float) -> None:
        self.set(volts, amps)
        if not self._protected:
            self._protect()
        self._switch(True)

    def is_on(self) -> bool:
        return self.scpi.flag(self._query(self._dialect.state))

    def measure_volts(self) -> float:
        return self.scpi.number(self._query(self._dialect.measure, what="VOLT"))

    def measure_amps(self) -> float:
        return self.scpi.number(self._query(self._dialect.measure, what="CURR"))

    def is_limiting(self) -> bool:
        """Whether the current limit holds the output below its set voltage."""
        if self._dialect.regulation:
            try:
                return self.scpi.query(self._query(self._dialect.regulation)).upper().lstrip("+") in ("CC", "1")
            except Refused:
                self._dialect = replace(self._dialect, regulation=None)
        return self.measure_amps() >= 0.99 * self.scpi.number(self._query(self._dialect.amps)) > 0

    def _protect(self) -> None:
        """Guards against a hand on the knob, and against outputs that come on with this one."""
        volts = f"{self.entry.ceiling.volts + _PROTECTION_MARGIN_V:.3f}"
        self.scpi.offer(*self._commands(*self._dialect.protect, volts=volts))
        if self.entry.model.ganged:
            for other in sorted({1, 2, 3} - {self.entry.channel or 1}):
                self.scpi.send(f"INST:NSEL {other}", "VOLT 0")
        self._protected = True

    def _switch_commands(self, on: bool) -> list[str]:
        return self._commands(self._dialect.switch, state="ON" if on else "OFF")

    def _commands(self, *templates: str, **values: str) -> list[str]:
        channel = self.entry.channel
        select = [f"INST:NSEL {channel}"] if channel and any("{n}" not in template for template in templates) else []
        return select + [template.format(n=channel, **values) for template in templates]

    def _query(self, template: str, **values: str) -> str:
        *select, query = self._commands(template, **values)
        self.scpi.send(*select)
        return query
