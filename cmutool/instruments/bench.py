"""The instruments of one bench file, connected as they are needed and left safe."""

from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from cmutool.instruments.bench_file import BenchFile, Entry
from cmutool.instruments.drivers.fluke import FlukeMeter
from cmutool.instruments.drivers.scpi import Scpi
from cmutool.instruments.drivers.scpi_load import Load
from cmutool.instruments.drivers.scpi_meter import ScpiMeter
from cmutool.instruments.drivers.scpi_supply import Supply
from cmutool.instruments.instrument import Instrument, InstrumentError, Line
from cmutool.instruments.meter import Meter
from cmutool.instruments.output import Output
from cmutool.instruments.visa_port import VisaPort, is_visa
from cmutool.interrupts import uninterrupted
from cmutool.port import Port, Ports

_SCPI_DRIVERS = {"meter": ScpiMeter, "supply": Supply, "load": Load}


class Bench:
    """Whoever switches an output on must call `switch_off` on every way out. `close` leaves the outputs as they are."""

    def __init__(self, file: BenchFile, ports: Ports) -> None:
        self.file = file
        self.connected: dict[str, Instrument] = {}
        self._ports = ports
        self._conversations: dict[str, Scpi] = {}
        self._visa_ports: dict[str, Port] = {}

    def connect(self, name: str) -> Instrument:
        """Checks who answers, and changes no output."""
        if name not in self.connected:
            self.connected[name] = instrument = self._drive(self.file.instruments[name])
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
        failures = []
        with uninterrupted():
            for name in dict.fromkeys([*first, *loads, *reversed(self.connected)]):
                if isinstance(output := self.connected.get(name), Output):
                    try:
                        output.switch_off()
                    except InstrumentError as error:
                        failures.append(f'{error.cause}\n"{name}" MAY STILL BE ON.')
            if failures:
                raise InstrumentError("\n".join(failures), "Switch it off by hand.")

    def close(self) -> None:
        while self.connected:
            with suppress(InstrumentError):
                self.connected.popitem()[1].release()
        self._conversations.clear()
        while self._visa_ports:
            self._visa_ports.popitem()[1].close()

    def _drive(self, entry: Entry) -> Instrument:
        if entry.model.handheld:
            return FlukeMeter(entry, Line(entry, lambda: self._open(entry)))
        if entry.address not in self._conversations:
            self._conversations[entry.address] = Scpi(entry, lambda: self._open(entry))
        driver: Instrument = _SCPI_DRIVERS[entry.model.role](entry, self._conversations[entry.address])
        return driver

    def _open(self, entry: Entry) -> Port:
        if not is_visa(entry.address):
            return self._ports.open(entry.address, entry.framing)
        if entry.address in self._visa_ports:
            self._visa_ports.pop(entry.address).close()
        self._visa_ports[entry.address] = VisaPort(entry.address, self._ports.taps)
        return self._visa_ports[entry.address]
