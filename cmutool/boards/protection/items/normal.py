"""A board in its normal state passes the pack's voltage and a load's current."""

import statistics

from cmutool.boards.protection import ratings
from cmutool.boards.protection.activation import lightly_loaded_output
from cmutool.boards.protection.cells import RESTING_V
from cmutool.boards.protection.estimate import LOW_RANGE_A, Accuracy
from cmutool.boards.protection.items.item import CELL_V, Item
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.trial import Trial

_POLL_S = 0.1


class NormalVoltage(Item):
    kind = "nmv"
    title = "Normal voltage"
    is_hands_free = True

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.pack_v = keys.number("pack_v", round(CELL_V[0] * keys.cells, 2), round(CELL_V[1] * keys.cells, 2))
        self.limit = keys.limit("limit_v", 0.01, 19.99, "V")
        self.demands = [
            *ratings.of_cells(self.origin("pack_v"), self.pack_v / keys.cells),
            ratings.Demand(self.origin("pack_v"), "load", self.pack_v, "V"),
        ]

    def warnings(self, accuracy: Accuracy) -> list[str]:
        return self.too_fine("limit_v", self.limit, accuracy.meter(self.pack_v))

    def run(self, trial: Trial) -> None:
        station = trial.station
        trial.prepare()
        station.cells.set_all(round(self.pack_v / station.cell_count, 4))
        volts = lightly_loaded_output(station)
        estimate = station.accuracy.meter(volts, station.output_range)
        readings = {"pack_v": station.cells.pack, "output_v": volts}
        trial.judge("output voltage", estimate, self.limit, station.meter.description, readings=readings)


class NormalCurrent(Item):
    kind = "ndc"
    title = "Normal load current"
    is_hands_free = True

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.amps = keys.number("current_a", 0.01, LOW_RANGE_A)
        self.time_s = keys.number("time_s", 1, 10)
        self.limit = keys.limit("limit_a", 0.01, LOW_RANGE_A, "A")
        self.demands = ratings.of_load(self.origin("current_a"), self.amps, keys.cells * RESTING_V)

    def warnings(self, accuracy: Accuracy) -> list[str]:
        return self.too_fine("limit_a", self.limit, accuracy.load(self.amps, self.amps))

    def run(self, trial: Trial) -> None:
        station = trial.station
        trial.prepare()
        readings = self._discharge(trial)
        last = readings[-1]
        reason = f"P+ to P- fell to {last['output_v']:.3f} V within {last['time_s']:g} s."
        trial.verify("carries the load", not station.is_cut_off(last["output_v"]), reason, readings=readings)
        currents = [reading["current_a"] for reading in readings]
        for name, pick in (("lowest", min), ("mean", statistics.fmean), ("highest", max)):
            estimate = station.accuracy.load(pick(currents), self.amps)
            trial.judge(f"{name} current", estimate, self.limit, station.load.description)

    def _discharge(self, trial: Trial) -> list[dict[str, float]]:
        """Ends early at a trip."""
        station, readings = trial.station, []
        station.draw(self.amps)
        start = station.clock.now()
        while True:
            station.cells.hold(_POLL_S)
            amps, volts, seconds = station.load.measure_amps(), station.output(), station.clock.now() - start
            readings.append({"time_s": round(seconds, 3), "current_a": amps, "output_v": volts})
            if seconds >= self.time_s or station.is_cut_off(volts):
                station.cells.check()
                station.rest()
                return readings
