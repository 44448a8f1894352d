"""The verdict on a step, a board and a run. Every procedure and every report gets it from here.

There are three results, and the worst wins: fail, then untested, then pass. A pass is therefore never a default. It
has to be earned at each level, and whatever is missing leaves "untested":

    measurement   the step's code judges it, mostly against a limit
    step          its measurements for one board, of which one at least must have been judged
    board         fails by any failure that stands, even at a step that the run no longer has; passes when
                  every step that judges has passed it, and no check of the bench has failed
    run           fails by any board; passes when it is finished and every board has passed

These functions are pure. What stands, among all the attempts, is the business of engine/ledger.py.
"""

from collections.abc import Iterable

from cmutool.records.model import Measurement, Result, RunState

_WORST_FIRST: tuple[Result, ...] = ("fail", "untested", "pass")


def worst(results: Iterable[Result]) -> Result | None:
    found = set(results)
    return next((result for result in _WORST_FIRST if result in found), None)


def judge_step(measurements: Iterable[Measurement], records_only: bool = False) -> Result | None:
    """None if nothing was judged. A number without a limit counts only in a step that declares `records_only`."""
    return worst(m.result for m in measurements if records_only or m.result != "pass" or not _has_no_limit(m))


def judge_board(
    failures: Iterable[Measurement], steps: Iterable[Result | None], bench_failed: bool
) -> tuple[Result, str | None]:
    """The result and the sticker, from the failures in the order of their steps, and each judging step's result."""
    if first := next(iter(failures), None):
        return "fail", first.sticker or first.step
    return "pass" if not bench_failed and set(steps) == {"pass"} else "untested", None


def judge_run(state: RunState, boards: Iterable[Result]) -> Result:
    result = worst(boards) or "untested"
    return "untested" if result == "pass" and state != "finished" else result


def _has_no_limit(measurement: Measurement) -> bool:
    return measurement.kind == "number" and measurement.low is None and measurement.high is None
