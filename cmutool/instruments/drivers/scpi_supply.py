"""One output of a SCPI power supply: a generic one, the Rigol DP832, and Keysight's E3631A and E36312A."""

from cmutool.instruments.drivers.scpi import RS232_8N2, Refused, ScpiOutput
from cmutool.instruments.instrument import Model, Rating
from cmutool.instruments.output import Supply

# Keeps the supply's own protection from tripping on a setting at the ceiling.
_PROTECTION_MARGIN_V = 0.1


class ScpiSupply(ScpiOutput, Supply):
    """A subclass changes the commands. In them {n} is the channel; one without {n} follows a channel selection."""

    SET: tuple[str, ...] = ("CURR {amps}", "VOLT {volts}")
    VOLTS, AMPS = "VOLT?", "CURR?"
    SWITCH, STATE = "OUTP {state}", "OUTP?"
    MEASURE = "MEAS:{what}?"
    REGULATION: str | None = None
    PROTECT: tuple[str, ...] = ()
    # Ends the modes in which one output follows another.
    UNTRACK: tuple[str, ...] = ()
    _protected = _untracked = False

    def switch_on(self, volts: float, amps: float) -> None:
        self.set(volts, amps)
        if not self._protected:
            self._protect()
        self._switch(True)

    def is_on(self) -> bool:
        return self.scpi.flag(self._query(self.STATE))

    def measure_volts(self) -> float:
        return self.scpi.number(self._query(self.MEASURE, what="VOLT"))

    def measure_amps(self) -> float:
        return self.scpi.number(self._query(self.MEASURE, what="CURR"))

    def is_limiting(self) -> bool:
        if self.REGULATION:
            try:
                return self.scpi.query(self._query(self.REGULATION)).upper().lstrip("+") in ("CC", "1")
            except Refused:
                self.REGULATION = None
        return self.measure_amps() >= 0.99 * self.scpi.number(self._query(self.AMPS)) > 0

    def _set(self, volts: float, amps: float) -> tuple[float, float]:
        if not self._untracked:
            self._untrack()
            self._untracked = True
        self.scpi.send(*self._commands(*self.SET, volts=f"{volts:.4f}", amps=f"{amps:.4f}"))
        return self.scpi.number(self._query(self.VOLTS)), self.scpi.number(self._query(self.AMPS))

    def _untrack(self) -> None:
        for command in self.UNTRACK:
            self.scpi.offer(command)

    def _protect(self) -> None:
        """Guards against a hand on the knob, and against outputs that come on with this one."""
        volts = f"{self.entry.ceiling.volts + _PROTECTION_MARGIN_V:.3f}"
        self.scpi.offer(*self._commands(*self.PROTECT, volts=volts))
        if self.entry.model.ganged:
            for other in sorted({1, 2, 3} - {self.entry.channel or 1}):
                self.scpi.send(f"INST:NSEL {other}", "VOLT 0")
        self._protected = True

    def _switch_commands(self, on: bool) -> list[str]:
        return self._commands(self.SWITCH, state="ON" if on else "OFF")

    def _commands(self, *templates: str, **values: str) -> list[str]:
        channel = self.entry.channel
        select = [f"INST:NSEL {channel}"] if channel and any("{n}" not in template for template in templates) else []
        return select + [template.format(n=channel, **values) for template in templates]

    def _query(self, template: str, **values: str) -> str:
        *select, query = self._commands(template, **values)
        self.scpi.send(*select)
        return query


class Dp832(ScpiSupply):
    SET = ("APPL CH{n},{volts},{amps}",)
    SWITCH, STATE = "OUTP CH{n},{state}", "OUTP? CH{n}"
    MEASURE = "MEAS:{what}? CH{n}"
    REGULATION = "OUTP:MODE?"
    PROTECT = ("OUTP:OVP:VAL {volts}", "OUTP:OVP ON")
    UNTRACK = ("OUTP:TRAC CH1,OFF", "OUTP:TRAC CH2,OFF")


class E3631a(ScpiSupply):
    REGULATION = "STAT:QUES:INST:ISUM{n}:COND?"
    UNTRACK = ("OUTP:TRAC OFF",)


class E36312a(E3631a):
    SET = ("CURR {amps},(@{n})", "VOLT {volts},(@{n})")
    VOLTS, AMPS = "VOLT? (@{n})", "CURR? (@{n})"
    SWITCH, STATE = "OUTP {state},(@{n})", "OUTP? (@{n})"
    MEASURE = "MEAS:{what}? (@{n})"
    PROTECT = ("VOLT:PROT {volts},(@{n})",)


_KEYSIGHT = (Rating(6, 5), Rating(25, 1), Rating(25, 1))
MODELS = [
    Model("scpi-supply", "SCPI supply", ScpiSupply, None),
    Model("dp832", "DP832", Dp832, "DP832A?", (Rating(30, 3), Rating(30, 3), Rating(5, 3)), common_negative=(2, 3)),
    # Its third output is negative, which no procedure can use.
    Model("e3631a", "E3631A", E3631a, "E3631A", _KEYSIGHT[:2], framing=RS232_8N2, agilent_rs232=True, ganged=True),
    Model("e36312a", "E36312A", E36312a, "E36312A", _KEYSIGHT),
]
