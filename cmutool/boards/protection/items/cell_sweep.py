"""Takes one cell past a protection voltage and back, while the others rest."""

from dataclasses import replace
from typing import TYPE_CHECKING

from cmutool.boards.protection.capture import Jump
from cmutool.boards.protection.estimate import Estimate
from cmutool.boards.protection.items.tripping import Sweep, Threshold
from cmutool.boards.protection.search import Probe
from cmutool.boards.protection.trial import Trial
from cmutool.limits import Limit

if TYPE_CHECKING:
    from cmutool.boards.protection.items.voltage import Release, VoltageTrip


class CellSweep:
    def __init__(self, item: "VoltageTrip", trial: Trial, cell: int) -> None:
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

    def _find_release(self, release: "Release", tripped: Probe, trip: Estimate) -> None:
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
