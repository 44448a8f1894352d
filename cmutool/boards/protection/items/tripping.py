"""What the items that trip a board share: a threshold search, a delay capture, and how both are recorded."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cmutool.boards.protection.capture import Jump, capture_delay, expected_resolution
from cmutool.boards.protection.estimate import Estimate
from cmutool.boards.protection.items.item import Item
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.plots import delay_plot, search_plot
from cmutool.boards.protection.search import STRIDES, Found, Probe, levels_between, search
from cmutool.boards.protection.trace import Delay, Trace
from cmutool.boards.protection.trial import Trial
from cmutool.procedure import Limit

DWELL_S = (0.01, 60.0)
DELAY_MS = (0.001, 40_000.0)
# With less, the search moves on while the delay still runs, and overstates the threshold.
_DWELL_PER_DELAY = 1.5


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The levels that a search goes through, and how to try one."""

    start: float
    stop: float
    step: float
    # Holds a level for one dwell. Returns the source's read-back, P+ to P-, and whether the board changed state.
    attempt: Callable[[float], tuple[float, float, bool]]
    # Undoes that change.
    reset: Callable[[], None]


@dataclass(frozen=True, kw_only=True)
class Threshold:
    """How a search is recorded."""

    name: str
    limit: Limit
    # "tripped" or "released".
    change: str
    # Of the plot, such as "cell (V)".
    axis: str
    source: str
    widen: Callable[[float], Estimate]


class TripItem(Item):
    is_hands_free = True

    def __init__(self, keys: Keys) -> None:
        super().__init__(keys)
        self.method = keys.choice("search", list(STRIDES), keys.search)
        self.delay_limit = keys.limit("delay_ms", *DELAY_MS, "ms")
        self.dwell_s = keys.number("dwell_s", *DWELL_S)
        least = round(_DWELL_PER_DELAY * (self.delay_limit.high or 0) / 1000, 9)
        if self.dwell_s < least:
            raise keys.wrong(
                "dwell_s",
                f"Give {least:g} or more. With less, the search moves on while the delay runs, and reads late.",
                f"is {self.dwell_s:g}, under {_DWELL_PER_DELAY:g} times the upper limit of delay_ms",
            )

    def find(self, trial: Trial, sweep: Sweep) -> Found:
        clock, began = trial.station.clock, trial.station.clock.now()

        def probe(level: float) -> Probe:
            return Probe(level, *sweep.attempt(level), round(clock.now() - began, 3))

        return search(levels_between(sweep.start, sweep.stop, sweep.step), self.method, probe, sweep.reset)

    def record_threshold(self, trial: Trial, threshold: Threshold, found: Found, **more: str) -> Estimate | None:
        """Returns None, and fails the item, if the threshold is not within the sweep."""
        name, limit = threshold.name, threshold.limit
        plot = search_plot(f"{self.title}: {name}", threshold.axis, threshold.change, found, limit)
        detail: dict[str, Any] = {
            "search": self.method,
            "readings": [vars(probe) for probe in found.probes],
            "plots": [plot],
            **more,
        }
        if not (found.held and found.changed):
            level = f"{found.probes[-1].setting:g} {limit.unit}"
            reason = f"It had {threshold.change} already at" if found.changed else f"It had not {threshold.change} by"
            trial.verify(f"{name} found", False, f"{reason} {level}.", **detail)
            return None
        ends = [threshold.widen(probe.read_back) for probe in (found.held, found.changed)]
        estimate = Estimate(found.changed.read_back, min(end.low for end in ends), max(end.high for end in ends))
        trial.judge(name, estimate, limit, threshold.source, **detail)
        return estimate

    def measure_delay(self, trial: Trial, name: str, jump: Jump) -> None:
        record_delay(self, trial, name, self.delay_limit, *capture_delay(trial.station, jump))

    def uncovered(self, key: str, limit: Limit, start: float, stop: float) -> list[str]:
        ends = [end for end in (limit.low, limit.high) if end is not None]
        if all(min(start, stop) <= end <= max(start, stop) for end in ends):
            return []
        span = f"{start:g} to {stop:g} {limit.unit}"
        return [f"{self.origin(key)} reaches beyond the search, {span}. A board that changes out there will fail."]


def delay_warnings(item: Item, limit: Limit, dwell_s: float) -> list[str]:
    period_ms = 1000 * expected_resolution(dwell_s)
    # Each edge is known to one period. An upper bound alone has one edge.
    return item.too_fine("delay_ms", limit, Estimate(0, 0, period_ms * (2 if limit.low else 1)))


def record_delay(item: Item, trial: Trial, name: str, limit: Limit, trace: Trace, delay: Delay | None) -> None:
    if delay is None:
        estimate, remark = Estimate(math.nan, 0, math.inf), "The capture missed the stimulus."
    elif delay.trip_at is None:
        estimate, remark = delay.estimate, "A lower bound: it had not tripped when the stimulus ended."
    else:
        estimate = delay.estimate
        remark = "" if estimate.value < estimate.high else "An upper bound: no reading shows the stimulus alone."
    trial.judge(
        name,
        estimate * 1000,
        limit,
        trial.station.meter.description,
        remark,
        method=trace.method,
        resolution_s=round(trace.resolution_s, 6),
        plots=[delay_plot(f"{item.title}: {name}", trace, delay, limit)],
    )
