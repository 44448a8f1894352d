"""The resistance of the board's own current path, and of its thermistor and fixed resistor."""

import math
from collections.abc import Sequence

from cmutool.boards.protection import ratings
from cmutool.boards.protection.cells import RESTING_V
from cmutool.boards.protection.estimate import Accuracy, Estimate
from cmutool.boards.protection.items.current import Overcurrent, check_load
from cmutool.boards.protection.items.item import Item
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.trial import Trial
from cmutool.boards.protection.wiring import Probes
from cmutool.instruments.instrument import Function
from cmutool.procedure import Number

_PATHS = [Probes("positive path", "the B+ pad", "the P+ pad"), Probes("negative path", "the P- pad", "the B- pad")]
_SETTLING_S = 0.1


class InternalResistance(Item):
    """From the drop under load. The ohms function must never see this path, which is live."""

    kind = "itr"
    title = "Internal resistance"

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.amps = keys.number("current_a", 0.01, 19.9)
        self.limit = keys.limit("limit_mohm", 1, 499, "mΩ")
        self.demands = ratings.of_load(self.origin("current_a"), self.amps, keys.cells * RESTING_V)

    def check_against(self, items: Sequence[Item]) -> None:
        for item in items:
            if isinstance(item, Overcurrent) and self.amps >= (lowest := item.limit.low or item.start_a):
                problem = f"is {self.amps:g}, and {item.keys.name} lets a board trip at {lowest:g} A"
                raise self.keys.wrong("current_a", "Measure with less.", problem)

    def warnings(self, accuracy: Accuracy) -> list[str]:
        doubt = accuracy.load(self.amps, self.amps) * ((self.limit.low or 0) / self.amps)
        return self.too_fine("limit_mohm", self.limit, doubt)

    def run(self, trial: Trial) -> None:
        positive, negative = (self._measure(trial, path) for path in _PATHS)
        if math.isclose(positive.value, negative.value, rel_tol=0.01):
            trial.at.warn(f"Both paths of board {trial.at.board} read the same. Were the meter's leads moved?")
        trial.judge("internal resistance", positive + negative, self.limit, trial.station.meter.description)

    def _measure(self, trial: Trial, path: Probes) -> Estimate:
        station, accuracy = trial.station, trial.station.accuracy
        trial.prepare(meter=path)
        zero = station.read_meter(Function.VOLTS)
        station.draw(self.amps)
        station.cells.hold(_SETTLING_S)
        drop, amps, output_v = station.read_meter(Function.VOLTS), station.load.measure_amps(), station.output()
        station.rest()
        readings = {"zero_v": zero, "drop_v": drop, "current_a": amps, "output_v": output_v}
        if station.is_cut_off(output_v):
            reason = f"P+ to P- fell to {output_v:.3f} V under {self.amps:g} A."
            trial.require("carries the load", False, reason, readings=readings)
        check_load(station, self.amps, amps, self.amps)
        # Leads the wrong way round change only the sign.
        sign = 1 if drop >= zero else -1
        volts = accuracy.meter(sign * drop) - accuracy.meter(sign * zero)
        milliohms = volts / accuracy.load(amps, self.amps) * 1000
        trial.keep(path.place, milliohms, "mΩ", station.meter.description, readings=readings)
        return milliohms


class FixedResistor(Item):
    kind = "pcr"
    title = "Fixed resistor"
    part = "resistor"
    most_kohm = 1000

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        hint = 'Give the names of two pins, such as ["TH", "P-"].'
        pins = keys.value("pins", hint)
        named = isinstance(pins, list) and all(isinstance(pin, str) and pin.strip().isprintable() for pin in pins)
        if not named or len(pins) != 2 or len({pin.strip() for pin in pins} - {""}) != 2:
            raise keys.wrong("pins", hint)
        self.probes = Probes(self.part, *(pin.strip() for pin in pins))
        self.limit = keys.limit("limit_kohm", 0.1, self.most_kohm, "kΩ")

    def warnings(self, accuracy: Accuracy) -> list[str]:
        return self.too_fine("limit_kohm", self.limit, accuracy.ohms(self.limit.low or 0))

    def run(self, trial: Trial) -> None:
        station = trial.station
        trial.prepare(meter=self.probes)
        # The ohms function is true only where nothing else drives a current.
        station.switch_off()
        ohms = station.read_meter(Function.OHMS)
        station.use_meter(Function.VOLTS, station.output_range)
        kilohms = station.accuracy.ohms(abs(ohms) / 1000)
        trial.judge("resistance", kilohms, self.limit, station.meter.description, readings={"ohms": ohms})


class Thermistor(FixedResistor):
    kind = "ntc"
    title = "Thermistor"
    part = "thermistor"
    most_kohm = 300

    def run(self, trial: Trial) -> None:
        super().run(trial)
        trial.at.measure(
            Number(
                "Temperature beside the board",
                how="Read a thermometer that lies beside the thermistor.",
                quantity="ambient temperature",
                on_bench=True,
                unit="°C",
                plausible=(-20, 60),
                resolution=0.1,
            )
        )
