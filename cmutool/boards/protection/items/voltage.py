"""Overcharge and overdischarge: for each cell the threshold, the release and the delay."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from cmutool.boards.protection import ratings
from cmutool.boards.protection.capture import Jump
from cmutool.boards.protection.cells import RESTING_V
from cmutool.boards.protection.estimate import LOW_RANGE_A, Accuracy, Estimate
from cmutool.boards.protection.items.item import CELL_V
from cmutool.boards.protection.items.tripping import DWELL_S, Sweep, Threshold, TripItem, delay_warnings
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.search import Probe
from cmutool.boards.protection.station import Station
from cmutool.boards.protection.trial import Trial
from cmutool.procedure import Limit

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
            self.demands += ratings.of_cells(self.origin(key), keys.values.get(key, 0))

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
            raise self.keys.wrong(key, problem=f"is {volts:g}, and must be {side} stop_v, {self.stop_v:g}")

    def _read_release(self, most_amps: float) -> Release | None:
        keys = self.keys
        if not keys.has("release_stop_v") and not any(key in keys.values for key in _RELEASE_KEYS):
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


class CellSweep:
    """Takes one cell past a protection voltage and back, while the others rest."""

    def __init__(self, item: VoltageTrip, trial: Trial, cell: int) -> None:
        self._item = item
        self._trial = trial
        self._cell = cell
        self._station = trial.station
        self._cells = trial.station.cells
        self._source = self._cells.supplies[cell].description

    def run(self) -> None:
        item, trial = self._item, self._trial
        self._start()
        sweep = Sweep(start=item.start_v, stop=item.stop_v, step=item.step_v, attempt=self._try_trip, reset=self._start)
        found = item.find(trial, sweep)
        trip = item.record_threshold(trial, self._threshold("trip voltage", item.limit, "tripped"), found)
        if trip is None or found.changed is None:
            return
        if item.release:
            self._find_release(item.release, found.changed, trip)
        item.measure_delay(trial, self._name("trip delay"), self._jump())

    def _start(self) -> None:
        self._trial.reset()
        self._item.stimulate(self._station)
        self._cells.ramp(self._cell, self._item.start_v, self._item.ramp_s)

    def _hold(self, volts: float, dwell_s: float) -> tuple[float, float]:
        read_back = self._cells.set(self._cell, volts)
        self._cells.hold(dwell_s)
        return read_back, self._station.output()

    def _try_trip(self, volts: float) -> tuple[float, float, bool]:
        read_back, output_v = self._hold(volts, self._item.dwell_s)
        if tripped := self._item.is_tripped(output_v, self._cells.pack):
            self._cells.check()
        return read_back, output_v, tripped

    def _find_release(self, release: Release, tripped: Probe, trip: Estimate) -> None:
        item, trial = self._item, self._trial

        def trip_afresh() -> None:
            item.stimulate(self._station)
            if not self._try_trip(item.stop_v)[2]:
                trial.require(self._name("trips again"), False, f"It had not tripped by {item.stop_v:g} V this time.")
            item.invite_release(self._station, release)

        def attempt(volts: float) -> tuple[float, float, bool]:
            read_back, output_v = self._hold(volts, release.dwell_s)
            return read_back, output_v, item.is_released(output_v, self._cells.pack)

        trip_afresh()
        # A trip that is already beyond release_stop_v leaves one level to try.
        stop = (min if item.direction > 0 else max)(release.stop_v, tripped.setting)
        sweep = Sweep(start=tripped.setting, stop=stop, step=release.step_v, attempt=attempt, reset=trip_afresh)
        found = item.find(trial, sweep)
        if found.changed and not found.held:
            # It let go at the very level of its trip, so all that is known to hold is the level that tripped it afresh.
            found = replace(found, held=replace(tripped, setting=item.stop_v, read_back=item.stop_v))
        threshold = self._threshold("release voltage", release.limit, "released")
        if released := item.record_threshold(trial, threshold, found, release_with=item.release_with):
            hysteresis = trip - released if item.direction > 0 else released - trip
            trial.keep(self._name("hysteresis"), hysteresis, "V", self._source)

    def _jump(self) -> Jump:
        item = self._item

        def prepare() -> float:
            self._start()
            return item.stop_v - item.start_v

        def remove() -> None:
            self._station.rest()
            self._cells.set(self._cell, item.start_v)

        return Jump(
            item.dwell_s,
            prepare,
            lambda: self._cells.set(self._cell, item.stop_v),
            remove,
            lambda volts: item.is_tripped(volts, self._cells.pack_with(self._cell, item.stop_v)),
        )

    def _name(self, what: str) -> str:
        return f"cell {self._cell} {what}"

    def _threshold(self, what: str, limit: Limit, change: str) -> Threshold:
        return Threshold(
            name=self._name(what),
            limit=limit,
            change=change,
            axis="cell (V)",
            source=self._source,
            widen=self._station.accuracy.cell,
        )
