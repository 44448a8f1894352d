"""The instruments of one bench file, connected as they are needed and left safe."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import cast

from cmutool.errors import CmutoolError
from cmutool.instruments.bench_file import BenchFile
from cmutool.instruments.instrument import Entry, Instrument
from cmutool.instruments.line import InstrumentError, Line
from cmutool.instruments.meter import Meter
from cmutool.instruments.models import MODELS
from cmutool.instruments.output import Load, Output, Supply
from cmutool.instruments.visa_port import VisaPort, is_visa
from cmutool.interrupts import make_all_safe
from cmutool.port import Port, Ports


class Bench:
    """Whoever switches an output on must call `switch_off` on every way out. `close` leaves the outputs as they are."""

    def __init__(self, file: BenchFile, ports: Ports) -> None:
        self.file = file
        self.connected: dict[str, Instrument] = {}
        self._ports = ports
        self._lines: dict[str, Line] = {}
        # The ports that `ports` does not open, and so does not close.
        self._own_ports: dict[str, Port] = {}

    def connect(self, name: str) -> Instrument:
        """Checks who answers, and changes no output."""
        if name not in self.connected:
            entry = self.file.instruments[name]
            if entry.address not in self._lines:
                self._lines[entry.address] = entry.model.driver.open_line(entry, partial(self._open, entry))
            instrument = entry.model.driver(entry, self._lines[entry.address])
            _refuse_other_role(instrument)
            self.connected[name] = instrument
            self._ports.simulated |= instrument.identity.emulated
        return self.connected[name]

    def meter(self, name: str) -> Meter:
        return cast(Meter, self.connect(self.file.require(name, "meter").name))

    def supply(self, name: str) -> Supply:
        return cast(Supply, self.connect(self.file.require(name, "supply").name))

    def load(self, name: str) -> Load:
        return cast(Load, self.connect(self.file.require(name, "load").name))

    def switch_off(self, first: Sequence[str] = ()) -> None:
        """Tries every output, whatever fails: those named `first`, then loads, then supplies, last connected first."""
        loads = [name for name, instrument in self.connected.items() if isinstance(instrument, Load)]
        in_order = map(self.connected.get, dict.fromkeys([*first, *loads, *reversed(self.connected)]))
        make_all_safe((f'"{it.entry.name}"', partial(_switch_off, it)) for it in in_order if isinstance(it, Output))

    def close(self) -> None:
        while self.connected:
            with suppress(InstrumentError):
                self.connected.popitem()[1].release()
        self._lines.clear()
        while self._own_ports:
            self._own_ports.popitem()[1].close()

    def _open(self, entry: Entry) -> Port:
        if not is_visa(entry.address):
            return self._ports.open(entry.address, entry.framing)
        if entry.address in self._own_ports:
            self._own_ports.pop(entry.address).close()
        self._own_ports[entry.address] = VisaPort(entry.address, self._ports.taps)
        return self._own_ports[entry.address]


def _switch_off(output: Output) -> None:
    try:
        output.switch_off()
    except CmutoolError as error:
        danger = f'{error.cause}\n"{output.entry.name}" MAY STILL BE ON.'
        raise InstrumentError(danger, "Switch it off by hand.") from error


def _refuse_other_role(instrument: Instrument) -> None:
    """A generic model takes any identity, but a load must not be sent a supply's settings."""
    if any(model.answers_as(instrument.identity.model) and model.role != instrument.role for model in MODELS.values()):
        raise instrument.stranger()
