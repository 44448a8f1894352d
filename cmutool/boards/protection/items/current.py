"""Overcurrent and short circuit."""

from functools import partial

from cmutool.boards.protection import ratings
from cmutool.boards.protection.activation import activate
from cmutool.boards.protection.capture import Jump, capture_delay
from cmutool.boards.protection.cells import RESTING_V
from cmutool.boards.protection.errors import BenchError
from cmutool.boards.protection.estimate import Accuracy
from cmutool.boards.protection.items.item import Item
from cmutool.boards.protection.items.tripping import DELAY_MS, Sweep, Threshold, TripItem, delay_warnings, record_delay
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.station import Station
from cmutool.boards.protection.trial import Trial

_AMPS = (0.5, 19.999)
# Half the least current that an item may expect to trip a board.
_HARMLESS_A = 0.25
_LOAD_SETTLING_S = 0.02


def _sag_per_amp(station: Station, amps: float, up_to: float) -> float:
    """Tells how large a load step will look in a trace. It leaves the load on."""
    unloaded = station.output()
    station.draw(amps, up_to)
    station.cells.hold(_LOAD_SETTLING_S)
    return (station.output() - unloaded) / amps


def check_load(station: Station, wanted: float, amps: float, up_to: float) -> None:
    """For a board that conducts: the load's setting and its read-back may each be out by its accuracy."""
    allowed = station.accuracy.load(wanted, up_to)
    if abs(amps - wanted) > allowed.high - allowed.low:
        raise BenchError(
            f"{station.load.entry.title} is set to {wanted:g} A but draws {amps:.3f} A.",
            "Check its leads and its power limit. If it is only a few mA out, raise load_error_ma.",
        )


class Overcurrent(TripItem):
    kind = "ocp"
    title = "Overcurrent"

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.start_a = keys.number("start_a", *_AMPS)
        self.stop_a = keys.number("stop_a", *_AMPS)
        if self.start_a >= self.stop_a:
            raise keys.wrong("start_a", problem=f"is {self.start_a:g}, and must be below stop_a, {self.stop_a:g}")
        self.step_a = keys.number("step_a", 0.005, 10, default=0.05)
        self.rest_s = keys.number("rest_s", 0, 60, default=0.2)
        self.cell_v = keys.number("cell_v", 2, 4.99, default=RESTING_V)
        self.limit = keys.limit("trip_a", *_AMPS, "A")
        self.demands = [
            *ratings.of_cells(self.origin("cell_v"), self.cell_v),
            ratings.Demand(self.origin("cell_v"), "load", keys.cells * self.cell_v, "V"),
            *ratings.of_load(self.origin("stop_a"), self.stop_a, keys.cells * self.cell_v),
        ]

    def warnings(self, accuracy: Accuracy) -> list[str]:
        return [
            *self.too_fine("trip_a", self.limit, accuracy.load(self.start_a, self.stop_a), self.step_a),
            *self.uncovered("trip_a", self.limit, self.start_a, self.stop_a),
            *delay_warnings(self, self.delay_limit, self.dwell_s),
        ]

    def run(self, trial: Trial) -> None:
        station, start = trial.station, partial(self._start, trial)
        trial.rewire()
        start()
        attempt = partial(self._try_trip, station)
        sweep = Sweep(start=self.start_a, stop=self.stop_a, step=self.step_a, attempt=attempt, reset=start)
        threshold = Threshold(
            name="trip current",
            limit=self.limit,
            change="tripped",
            axis="load (A)",
            source=station.load.description,
            widen=lambda amps: station.accuracy.load(amps, self.stop_a),
        )
        if self.record_threshold(trial, threshold, self.find(trial, sweep)):
            step_up = partial(station.load.set, self.stop_a)
            jump = Jump(self.dwell_s, partial(self._hold_start, trial), step_up, station.rest, station.is_cut_off)
            self.measure_delay(trial, "trip delay", jump)

    def _start(self, trial: Trial) -> None:
        trial.reset()
        trial.station.cells.set_all(self.cell_v)

    def _hold_start(self, trial: Trial) -> float:
        self._start(trial)
        return _sag_per_amp(trial.station, self.start_a, self.stop_a) * (self.stop_a - self.start_a)

    def _try_trip(self, station: Station, amps: float) -> tuple[float, float, bool]:
        station.draw(amps, self.stop_a)
        station.cells.hold(self.dwell_s)
        drawn, output_v = station.load.measure_amps(), station.output()
        if tripped := station.is_cut_off(output_v):
            station.cells.check()
        else:
            check_load(station, amps, drawn, self.stop_a)
        # Warm FETs would trip at less current.
        station.rest()
        station.clock.sleep(self.rest_s)
        # After a trip nothing flows, and the load's setting is all that there is to read back.
        return amps if tripped else drawn, output_v, tripped


class ShortCircuit(Item):
    kind = "scp"
    title = "Short circuit"
    is_hands_free = True

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.amps = keys.number("current_a", 0.5, 19.99)
        self.time_s = keys.number("time_s", 0.1, 10)
        self.delay_limit = keys.limit("delay_ms", *DELAY_MS, "ms", optional=True)
        self.demands = ratings.of_load(self.origin("current_a"), self.amps, keys.cells * RESTING_V)

    def warnings(self, accuracy: Accuracy) -> list[str]:
        return delay_warnings(self, self.delay_limit, self.time_s)

    def run(self, trial: Trial) -> None:
        station = trial.station
        left: dict[str, float] = {}

        def prepare() -> float:
            trial.reset()
            sag = _sag_per_amp(station, _HARMLESS_A, self.amps)
            station.rest()
            return sag * self.amps

        def remove() -> None:
            left.update(current_a=station.load.measure_amps(), output_v=station.load.measure_volts())
            station.rest()

        trial.rewire()
        jump = Jump(self.time_s, prepare, partial(station.draw, self.amps), remove, station.is_cut_off)
        trace, delay = capture_delay(station, jump)
        conducts = not station.is_cut_off(left["output_v"])
        if conducts:
            check_load(station, self.amps, left["current_a"], self.amps)
        reason = f"It still carried {left['current_a']:.2f} A after {self.time_s:g} s."
        cut_off = trial.verify("cuts off", not conducts and left["current_a"] < 0.05 * self.amps, reason, readings=left)
        if cut_off or self.delay_limit.high:
            record_delay(self, trial, "trip delay", self.delay_limit, trace, delay)
        if cut_off:
            self._check_recovery(trial)

    def _check_recovery(self, trial: Trial) -> None:
        """The cells stay on, as a pack's would."""
        activation = activate(trial.station, self.cell_limit_a)
        if not activation.worked:
            activation = activate(trial.station, self.cell_limit_a)
        trial.verify("recovers", activation.worked, f"After a charge, {activation}.", readings=vars(activation))
