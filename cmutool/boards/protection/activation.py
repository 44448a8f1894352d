"""Wakes a board with a short charge, as every item needs first."""

from dataclasses import dataclass

from cmutool.boards.protection import ratings
from cmutool.boards.protection.cells import RESTING_V
from cmutool.boards.protection.errors import BenchError
from cmutool.boards.protection.station import Station
from cmutool.boards.protection.wiring import OUTPUT
from cmutool.instruments.instrument import Function

# An unloaded meter would read the pack through a FET that is off.
LIGHT_LOAD_A = 0.01
_CHARGE_V_PER_CELL, _CHARGE_A, _CHARGE_S = 4.2, 0.05, 0.5
_WITHIN_V = 0.1
_LOAD_SETTLING_S = 0.02


@dataclass(frozen=True)
class Activation:
    pack_v: float
    output_v: float

    @property
    def worked(self) -> bool:
        return abs(self.output_v - self.pack_v) <= _WITHIN_V

    def __str__(self) -> str:
        return f"P+ to P- is {self.output_v:.3f} V under {LIGHT_LOAD_A * 1000:g} mA, with a pack of {self.pack_v:.3f} V"


def demands(cells: int) -> list[ratings.Demand]:
    origin = f"Recipe: cells = {cells}, to activate a board,"
    return [
        *ratings.of_cells(origin, RESTING_V),
        *ratings.of_charger(origin, cells * _CHARGE_V_PER_CELL),
        *ratings.of_charge_current(origin, _CHARGE_A),
        *ratings.of_load(origin, LIGHT_LOAD_A, cells * RESTING_V),
    ]


def activate(station: Station, cell_limit_a: float) -> Activation:
    station.rest()
    station.use_meter(Function.VOLTS, station.output_range)
    station.cells.rest(cell_limit_a)
    station.charge(station.cell_count * _CHARGE_V_PER_CELL, _CHARGE_A)
    station.cells.hold(_CHARGE_S)
    output_v = lightly_loaded_output(station)
    return Activation(station.cells.pack, output_v)


def lightly_loaded_output(station: Station) -> float:
    station.draw(LIGHT_LOAD_A)
    station.cells.hold(_LOAD_SETTLING_S)
    meter_v, load_v = station.read_meter(Function.VOLTS, station.output_range), station.load.measure_volts()
    station.rest()
    _check_leads(station, meter_v, load_v)
    return meter_v if station.wiring.meter == OUTPUT else load_v


def _check_leads(station: Station, meter_v: float, load_v: float) -> None:
    """The load reads P+ to P- too. Without this, a lead that the operator forgot would cost a good board its pass."""
    if station.is_cut_off(load_v):
        return
    wanted, meter = station.wiring.meter, station.meter.entry.title
    if wanted == OUTPUT and station.is_cut_off(meter_v):
        problem = f"reads {meter_v:.3f} V, but the load sees {load_v:.3f} V on P+ and P-"
    elif wanted != OUTPUT and abs(abs(meter_v) - load_v) <= _WITHIN_V:
        problem = f"reads {meter_v:.3f} V, as if it were still on P+ and P-"
    else:
        return
    advice = f"Put its red lead on {wanted.red}, and its black lead on {wanted.black}."
    raise BenchError(f"{meter} {problem}.", advice + station.emulator_advice([f"meter {wanted.place}"], after=" "))
