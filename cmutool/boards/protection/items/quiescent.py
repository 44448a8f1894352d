"""What the board itself draws, awake and in overdischarge."""

import math
from collections.abc import Sequence

from cmutool.boards.protection import ratings
from cmutool.boards.protection.activation import LIGHT_LOAD_A
from cmutool.boards.protection.estimate import Accuracy, Estimate
from cmutool.boards.protection.items.item import CELL_V, Item
from cmutool.boards.protection.items.voltage import Overdischarge
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.trial import Trial
from cmutool.boards.protection.wiring import Probes
from cmutool.instruments.instrument import Function

_ACROSS_SHUNT = Probes("shunt", "the shunt's supply end", "its board end")
_MOST_DROP_V = 0.1
_SHUNT_TOLERANCE = 0.01
_METER_OHMS = 10e6
_POLL_S = 0.1


class Quiescent(Item):
    """Through a shunt, since the meter's lowest current range is out by more than a board draws."""

    kind = "scc"

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.state = keys.choice("state", ["normal", "protected"], "normal")
        self.title = f"Quiescent current, {self.state}"
        self.cell_v = keys.number("cell_v", *CELL_V)
        self.shunt_ohm = keys.number("shunt_ohm", 1, 1_000_000)
        self.settle_s = keys.number("settle_s", 0, 600, default=2)
        self.limit = keys.limit("limit_ua", 0.1, 499, "µA")
        most_ohms = _MOST_DROP_V * 1e6 / (self.limit.high or 1)
        if self.shunt_ohm >= most_ohms:
            problem = f"is {self.shunt_ohm:g}, which drops {_MOST_DROP_V:g} V or more at the top of limit_ua"
            raise keys.wrong("shunt_ohm", f"Use less than {most_ohms:.0f}.", problem)
        self.demands = [
            *ratings.of_cells(self.origin("cell_v"), self.cell_v),
            ratings.Demand(self.origin("cell_v"), "load", keys.cells * self.cell_v, "V"),
        ]
        self._patience_s = max(2.0, self.settle_s)

    def check_against(self, items: Sequence[Item]) -> None:
        for item in items:
            if isinstance(item, Overdischarge) and self.state == "protected":
                self._patience_s = max(self._patience_s, item.dwell_s)
                if self.cell_v >= (lowest := item.limit.low or item.stop_v):
                    problem = f"is {self.cell_v:g}, and {item.keys.name} lets a board hold down to {lowest:g} V"
                    raise self.keys.wrong("cell_v", "Go lower, so that every good board trips.", problem)

    def warnings(self, accuracy: Accuracy) -> list[str]:
        drop_v = (self.limit.low or 0) * 1e-6 * self.shunt_ohm
        return self.too_fine("limit_ua", self.limit, self._microamps(accuracy, drop_v))

    def run(self, trial: Trial) -> None:
        station = trial.station
        trial.prepare(meter=_ACROSS_SHUNT, shunt_ohm=self.shunt_ohm)
        if self.state == "protected":
            self._trip(trial)
        else:
            station.cells.set_all(self.cell_v)
        trial.rewire(meter=_ACROSS_SHUNT, shunt_ohm=self.shunt_ohm, bypass_open=True)
        station.cells.hold(self.settle_s)
        drop_v = station.read_meter(Function.VOLTS)
        estimate = self._microamps(station.accuracy, abs(drop_v))
        readings = {"drop_v": drop_v, "shunt_ohm": self.shunt_ohm, "cell_v": station.cells.pack / station.cell_count}
        remark = ""
        if estimate.low <= 0:
            # A bypass that is still closed would hide any current.
            estimate, remark = Estimate(estimate.value, 0, math.inf), "The shunt shows no drop: is its bypass open?"
        trial.judge(f"{self.state} current", estimate, self.limit, station.meter.description, remark, readings=readings)

    def _trip(self, trial: Trial) -> None:
        station = trial.station
        station.draw(LIGHT_LOAD_A)
        station.cells.set_all(self.cell_v)
        give_up = station.clock.now() + self._patience_s
        while not station.is_cut_off(output_v := station.output()) and station.clock.now() < give_up:
            station.cells.hold(_POLL_S)
        station.cells.check()
        reason = f"P+ to P- was still {output_v:.3f} V after {self._patience_s:g} s."
        trial.require("trips", station.is_cut_off(output_v), reason, readings={"output_v": output_v})

    def _microamps(self, accuracy: Accuracy, drop_v: float) -> Estimate:
        ohms = 1 / (1 / self.shunt_ohm + 1 / _METER_OHMS)
        return accuracy.meter(drop_v) / Estimate.around(ohms, ohms * _SHUNT_TOLERANCE) * 1e6
