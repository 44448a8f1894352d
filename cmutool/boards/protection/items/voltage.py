"""Overcharge and overdischarge: for each cell the threshold, the release and the delay."""

from abc import abstractmethod
from dataclasses import dataclass

from cmutool.boards.protection import ratings
from cmutool.boards.protection.cells import RESTING_V
from cmutool.boards.protection.estimate import LOW_RANGE_A, Accuracy
from cmutool.boards.protection.items.cell_sweep import CellSweep
from cmutool.boards.protection.items.item import CELL_V
from cmutool.boards.protection.items.tripping import DWELL_S, TripItem, delay_warnings
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.station import Station
from cmutool.boards.protection.trial import Trial
from cmutool.limits import Limit

_STEP_V = (0.005, 1.0)
_MOST_CHARGE_A = 1.9
_RELEASE_KEYS = ["release_v", "release_step_v", "release_dwell_s", "release_current_a", "release_with"]


@dataclass(frozen=True)
class Release:
    stop_v: float
    step_v: float
    dwell_s: float
    amps: float
    limit: Limit


class VoltageTrip(TripItem):
    # 1 if the cell rises towards the trip, -1 if it falls.
    direction: int
    release_with: str

    def __init__(self, keys: Keys, most_amps: float) -> None:
        super().__init__(keys)
        self.start_v = keys.number("start_v", *CELL_V)
        self.stop_v = keys.number("stop_v", *CELL_V)
        self._require_before_stop("start_v", self.start_v)
        self.step_v = keys.number("step_v", *_STEP_V, default=_STEP_V[0])
        self.ramp_s = keys.number("ramp_s", 0, 60, default=0.2)
        self.amps = keys.number("current_a", 0.01, most_amps, default=0.05)
        self.limit = keys.limit("trip_v", *CELL_V, "V")
        self.release = self._read_release(most_amps)
        self.others_v = (keys.cells - 1) * RESTING_V
        for key in ("start_v", "stop_v", "release_stop_v"):
            self.demands += ratings.of_cells(self.origin(key), keys.table.get(key, 0))

    @abstractmethod
    def stimulate(self, station: Station) -> None:
        """Switches on the charger or the load that shows the trip."""

    @abstractmethod
    def is_tripped(self, output_v: float, pack_v: float) -> bool: ...

    @abstractmethod
    def invite_release(self, station: Station, release: Release) -> None:
        """Switches on what shows the release."""

    def is_released(self, output_v: float, pack_v: float) -> bool:
        return not self.is_tripped(output_v, pack_v)

    def warnings(self, accuracy: Accuracy) -> list[str]:
        found = self.too_fine("trip_v", self.limit, accuracy.cell(self.stop_v), self.step_v)
        found += self.uncovered("trip_v", self.limit, self.start_v, self.stop_v)
        if release := self.release:
            found += self.too_fine("release_v", release.limit, accuracy.cell(release.stop_v), release.step_v)
            found += self.uncovered("release_v", release.limit, self.stop_v, release.stop_v)
        return found + delay_warnings(self, self.delay_limit, self.dwell_s)

    def run(self, trial: Trial) -> None:
        trial.rewire()
        for cell in range(1, trial.station.cell_count + 1):
            CellSweep(self, trial, cell).run()

    def _require_before_stop(self, key: str, volts: float) -> None:
        if (self.stop_v - volts) * self.direction <= 0:
            side = "below" if self.direction > 0 else "above"
            raise self.keys.wrong(key, f"is {volts:g}, and must be {side} stop_v, {self.stop_v:g}")

    def _read_release(self, most_amps: float) -> Release | None:
        keys = self.keys
        if not keys.has("release_stop_v") and not any(key in keys.table for key in _RELEASE_KEYS):
            return None
        stop_v = keys.number("release_stop_v", *CELL_V)
        self._require_before_stop("release_stop_v", stop_v)
        return Release(
            stop_v,
            keys.number("release_step_v", *_STEP_V, default=self.step_v),
            keys.number("release_dwell_s", *DWELL_S, default=self.dwell_s),
            keys.number("release_current_a", 0.01, most_amps, default=self.amps),
            keys.limit("release_v", *CELL_V, "V", optional=True),
        )


class Overcharge(VoltageTrip):
    kind = "ovp"
    title = "Overcharge"
    direction = 1
    release_with = "charger"

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys, _MOST_CHARGE_A)
        # Little headroom, since some parts do not release while they see a charger well above the pack.
        self._charger_v = self.others_v + self.stop_v + 0.2
        self.demands += ratings.of_charger(self.origin("stop_v"), self._charger_v)
        self.demands += ratings.of_charge_current(self.origin("current_a"), self.amps)
        if self.release:
            self.demands += ratings.of_charge_current(self.origin("release_current_a"), self.release.amps)

    def stimulate(self, station: Station) -> None:
        station.charge(self._charger_v, self.amps)

    def is_tripped(self, output_v: float, pack_v: float) -> bool:
        return output_v > pack_v + 0.1

    def invite_release(self, station: Station, release: Release) -> None:
        # Not the load, under which a board releases just below its trip.
        station.charge(self._charger_v, release.amps)


class Overdischarge(VoltageTrip):
    kind = "uvp"
    title = "Overdischarge"
    direction = -1

    def __init__(self, keys: Keys) -> None:
        self.release_with = keys.choice("release_with", ["load", "charger"], "load")
        super().__init__(keys, LOW_RANGE_A)
        pack_v = keys.cells * RESTING_V
        self.demands += ratings.of_load(self.origin("current_a"), self.amps, pack_v)
        if self.release and self.release_with == "load":
            self.demands += ratings.of_load(self.origin("release_current_a"), self.release.amps, pack_v)
        elif self.release:
            self.demands += ratings.of_charger(self.origin("release_stop_v"), self._charger_v(self.release))
            self.demands += ratings.of_charge_current(self.origin("release_current_a"), self.release.amps)

    def stimulate(self, station: Station) -> None:
        station.draw(self.amps)

    def is_tripped(self, output_v: float, pack_v: float) -> bool:
        return output_v < pack_v / 2

    def invite_release(self, station: Station, release: Release) -> None:
        if self.release_with == "load":
            station.draw(release.amps)
        else:
            station.charge(self._charger_v(release), release.amps)

    def is_released(self, output_v: float, pack_v: float) -> bool:
        # Until then a charge goes through the discharge FET's diode.
        return output_v < pack_v + 0.3 if self.release_with == "charger" else super().is_released(output_v, pack_v)

    def _charger_v(self, release: Release) -> float:
        return self.others_v + release.stop_v + 1
