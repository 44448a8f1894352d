"""The statistics of a record, a procedure at a time."""

import gc
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cmutool.records.database import Database
from cmutool.records.loading import text
from cmutool.records.model import local_time
from cmutool.records.repairs import JudgedRepair, judged_repairs, retests_in_later_runs
from cmutool.records.search import Filter
from cmutool.reports.statistics.cures import Cure, cures
from cmutool.reports.statistics.outliers import FAR_SIGMAS, FEWEST_FELLOWS, FOR_FEW, LEAST_SHARE, Outlier, outliers
from cmutool.reports.statistics.series import grouped, split
from cmutool.reports.statistics.spread import CAPABLE, ENOUGH, Spread, spread
from cmutool.reports.statistics.tally import Tally, Yield

_MOST_CAVEATS = 5
METHOD = {
    "Yield": "First-pass yield counts boards that passed and never failed a measurement, but for attempts that the "
    "operator took back. Final yield is after retries and retests. Not tested is not passed. A board that "
    "comes back in a new run with a stated repair counts once, in the run that it failed.",
    "Repairs": "A repair cured a failure if the board then passed that step, before any other repair.",
    "Readings": "Each board's first reading counts, failures too. Other limits or units make another series.",
    "Cpk and Ppk": "The distance from the mean to the nearer limit, over 3σ. For Cpk, σ is the mean moving range of "
    "successive boards over 1.128; for Ppk, the sample standard deviation (SD). Both assume a normal distribution. "
    f"Below {CAPABLE} is marked !, and from fewer than {ENOUGH} readings ~.",
    "Drift": "The change from first run to last, along a least-squares line through the runs' means.",
    "Far from its fellows": f"Over {FAR_SIGMAS} + {FOR_FEW}/n robust σ (median absolute deviation over 0.6745), and "
    f"over {LEAST_SHARE:.0%} of the limits' width, from the median of its run; or of all runs, if under "
    f"{FEWEST_FELLOWS} of its run passed.",
}


@dataclass(frozen=True)
class FailedStep:
    step: str
    title: str
    boards: int
    # This step's and the commoner ones' share of all failures.
    cumulative: float


@dataclass(frozen=True)
class Summary:
    """Simulated runs get a summary of their own."""

    procedure: str
    title: str
    simulated: bool
    period: str
    yields: Yield
    pareto: list[FailedStep]
    cures: list[Cure]
    # Each caveat on a pass, with its count of boards, the commonest first.
    caveats: dict[str, int]
    spreads: list[Spread]
    # The farthest first.
    outliers: list[Outlier]
    # By run and ID, for the outliers.
    labels: dict[tuple[int, int], str | None]

    @property
    def remarks(self) -> list[str]:
        counts = self.yields
        said = {
            "Passed with a caveat": counts.passed_with_caveat,
            "Not tested, and so not passed": counts.untested,
            "Left out, boards that wait in an unfinished run": counts.waiting_boards,
            "Left out, partial runs": counts.partial_runs,
            "Left out, runs that are no acceptance test": counts.log_runs,
            "Back from repair, and counted where they failed": counts.returned_boards,
            "Left out, runs that took no reading": counts.empty_runs,
        }
        remarks = [f"{words}: {count}." for words, count in said.items() if count]
        commonest = list(self.caveats.items())[:_MOST_CAVEATS]
        return remarks + [f"Caveat on {count} of the boards: {caveat}" for caveat, count in commonest]


@dataclass(frozen=True)
class Statistics:
    chosen: Filter
    summaries: list[Summary]
    simulated_left_out: int


def gather(database: Database, chosen: Filter, with_simulated: bool) -> Statistics:
    condition, values = chosen.as_sql()
    with database.transaction(write=False), database.checked(), _without_collector():
        runs = database.rows(
            f"""SELECT id, procedure, title, started, state, firmware, simulated, partial, purpose,
                       EXISTS (SELECT 1 FROM measurements WHERE run = runs.id AND result != 'untested') AS took_reading
                FROM runs WHERE {condition} ORDER BY id""",
            *values,
        )
        kept = [run for run in runs if with_simulated or not run["simulated"]]
        corrected = {row[0] for row in database.rows("SELECT id FROM attempts WHERE outcome = 'corrected'")}
        groups = grouped(kept, lambda run: (run["simulated"], run["procedure"]))
        repairs, links = judged_repairs(database), retests_in_later_runs(database)
        summaries = [_summarise(Tally(database, corrected, links), groups[key], repairs) for key in sorted(groups)]
    return Statistics(chosen, summaries, len(runs) - len(kept))


@contextmanager
def _without_collector() -> Iterator[None]:
    """The readings form no cycles, and Python would search them all for some, over and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _summarise(tally: Tally, runs: list[sqlite3.Row], repairs: list[JudgedRepair]) -> Summary:
    for run in runs:
        tally.add(run)
    rows = tally.database.rows
    steps = {
        step: rows("SELECT step_order, title FROM attempts WHERE id = ?", id)[0] for step, id in tally.attempts.items()
    }
    firmware_of = {run["id"]: text(run["firmware"] or "") for run in runs}
    spreads, far = [], []
    for step, name, unit in sorted(tally.readings, key=lambda key: (steps[key[0]]["step_order"], key[0])):
        for series in split(tally.readings[step, name, unit], text(unit)):
            spreads.append(spread(series, text(step), text(name), firmware_of))
            far += outliers(series, step, name, unit)
    query = "SELECT label FROM boards WHERE run = ? AND id = ?"
    return Summary(
        procedure=text(runs[-1]["procedure"]),
        title=text(runs[-1]["title"]),
        simulated=bool(runs[-1]["simulated"]),
        period=" to ".join(dict.fromkeys(local_time(run["started"])[:10] for run in (runs[0], runs[-1]))),
        yields=tally.yields,
        pareto=_pareto(tally, steps),
        cures=cures(one for one in repairs if one.repair.run in firmware_of),
        caveats={text(caveat): count for caveat, count in tally.caveats.most_common()},
        spreads=[found for found in spreads if found],
        outliers=sorted(far, key=lambda outlier: -abs(outlier.sigmas)),
        labels={(one.run, one.board): rows(query, one.run, one.board)[0][0] for one in far},
    )


def _pareto(tally: Tally, steps: dict[str, sqlite3.Row]) -> list[FailedStep]:
    ranked = sorted(tally.failures.items(), key=lambda item: (-item[1], steps[item[0]]["step_order"]))
    pareto, so_far = [], 0
    for step, boards in ranked:
        so_far += boards
        pareto.append(FailedStep(text(step), text(steps[step]["title"]), boards, so_far / tally.failures.total()))
    return pareto
