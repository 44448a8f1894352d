"""Records P+ to P- across a jump of the stimulus, as fast as the meter can for that long."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cmutool.boards.protection.errors import BenchError
from cmutool.boards.protection.station import Station
from cmutool.boards.protection.trace import LEAD_READINGS, Delay, Trace, read_delay
from cmutool.instruments.meter import BURST_READINGS

# Integration time in power-line cycles, to a 34401A's period on 50 Hz mains.
_PERIODS_S = {0.02: 0.001, 0.2: 1 / 300, 1.0: 0.02}
_POLLED_PERIOD_S = 0.04
# What each try allows for the source to obey. A spare reading costs 18 ms to fetch, so the first is tight.
_LATENCIES_S = (0.02, 0.15, 0.6)
_TIMING_S = 0.5


@dataclass(frozen=True)
class Jump:
    dwell_s: float
    # Resets the board and holds the start level. Returns how far the jump will move P+ to P-.
    prepare: Callable[[], float]
    apply: Callable[[], object]
    remove: Callable[[], object]
    tripped: Callable[[float], bool]


def expected_resolution(dwell_s: float) -> float:
    fitting = (period for period in _PERIODS_S.values() if _fits(dwell_s + _LATENCIES_S[0], period))
    return next(fitting, _POLLED_PERIOD_S)


def capture_delay(station: Station, jump: Jump) -> tuple[Trace, Delay | None]:
    """Tries again if the trace missed the stimulus, or ended too soon after it."""
    for latency_s in _LATENCIES_S:
        window_s = jump.dwell_s + latency_s
        nplc = _fastest_mode(station, window_s)
        step_v = jump.prepare()
        before_v = station.output()
        trace = _polled(station, jump) if nplc is None else _buffered(station, jump, nplc, window_s)
        delay = read_delay(trace, before_v, step_v, jump.tripped)
        if delay and (delay.trip_at is not None or delay.estimate.low >= 0.8 * jump.dwell_s):
            break
    return trace, delay


def _readings(window_s: float, period_s: float) -> int:
    return LEAD_READINGS + math.ceil(window_s / period_s)


def _fits(window_s: float, period_s: float) -> bool:
    return _readings(window_s, period_s) <= BURST_READINGS


def _fastest_mode(station: Station, window_s: float) -> float | None:
    candidates = (nplc for nplc, period in _PERIODS_S.items() if _fits(window_s, period))
    return next((nplc for nplc in candidates if _fits(window_s, _period(station, nplc))), None)


def _period(station: Station, nplc: float) -> float:
    """Readings carry no time, and the period depends on the model and the mains."""
    if nplc not in station.burst_periods:
        station.prepare_burst(nplc)
        period = station.meter.time_burst(round(_TIMING_S / _PERIODS_S[nplc]))
        if period <= 0:
            raise BenchError("The meter's readings could not be timed.", "Close what keeps this computer busy.")
        station.burst_periods[nplc] = period
    return station.burst_periods[nplc]


def _buffered(station: Station, jump: Jump, nplc: float, window_s: float) -> Trace:
    period = station.burst_periods[nplc]
    station.prepare_burst(nplc)
    station.meter.start_burst(_readings(window_s, period))
    station.clock.sleep(LEAD_READINGS * period)
    jump.apply()
    station.cells.hold(jump.dwell_s)
    # Fetching takes seconds, which the board must not spend under the stimulus.
    jump.remove()
    volts = station.meter.fetch_burst()
    return Trace([index * period for index in range(len(volts))], volts, f"buffered, {nplc:g} PLC", period)


def _polled(station: Station, jump: Jump) -> Trace:
    clock, start = station.clock, station.clock.now()
    times: list[float] = []
    volts: list[float] = []
    round_trips: list[float] = []

    def read() -> None:
        asked = clock.now()
        volts.append(station.meter.read())
        times.append(asked - start)
        round_trips.append(clock.now() - asked)

    station.prepare_burst(min(_PERIODS_S))
    for _ in range(LEAD_READINGS):
        read()
    jump.apply()
    end = clock.now() + jump.dwell_s
    station.cells.hold(0)
    while clock.now() < end and not jump.tripped(volts[-1]):
        read()
    clock.sleep(end - clock.now())
    jump.remove()
    return Trace(times, volts, "polled", max(round_trips), slack_s=max(round_trips))
