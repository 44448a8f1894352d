"""What supplies and loads share: a ceiling, settings that are read back, and a switch that must obey."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress

from cmutool.errors import InputError
from cmutool.instruments.drivers.scpi import ScpiInstrument
from cmutool.instruments.instrument import InstrumentError


class Output(ScpiInstrument, ABC):
    @abstractmethod
    def is_on(self) -> bool: ...

    @abstractmethod
    def measure_volts(self) -> float: ...

    @abstractmethod
    def measure_amps(self) -> float: ...

    @abstractmethod
    def _switch_commands(self, on: bool) -> list[str]: ...

    def switch_off(self) -> None:
        """Returns only when the instrument says that it is off."""
        try:
            self._switch(False)
        except InstrumentError:
            # One that cannot answer may still hear, and a new connection may work where the old one broke.
            self._switch_off_blind()
            if self.is_on():
                raise

    def _take_control(self) -> list[str]:
        """What it must hear before it obeys, as it must again after its Local key."""
        return ["SYST:REM"] if self.entry.model.wants_remote or self.scpi.agilent_rs232 else []

    def _switch_off_blind(self) -> None:
        commands = "\n".join([*self._take_control(), *self._switch_commands(False)])
        with suppress(InstrumentError):
            self.scpi.post(commands)
        self.scpi.reopen()
        self.scpi.post(commands)

    def _switch(self, on: bool) -> None:
        self.scpi.send(*self._switch_commands(on))
        if self.is_on() != on:
            raise self.error(f"did not switch {'on' if on else 'off'}", "Look at its display for a tripped protection.")

    def _refuse_above(self, value: float, ceiling: float, unit: str) -> None:
        if not 0 <= value <= ceiling:
            raise InputError(
                f"{self.entry.title} may not be set to {value:g} {unit}: its ceiling is {ceiling:g} {unit}.",
                "The ceiling is the lower of its rating and the one in the bench file.",
            )

    def _confirm(self, query: str, wanted: float, unit: str) -> None:
        found = self.scpi.number(query)
        # An instrument rounds a setting to its own step.
        if not math.isclose(found, wanted, rel_tol=0.001, abs_tol=0.006):
            raise self.error(f"was set to {wanted:g} {unit} but reads back {found:g} {unit}", "Check its range.")
