"""Divides a job's wire time among the kinds of work that the driver does for a board."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from benchmarks.measure import report
from cmutool.boards.cmu.driver.board import Cmu

# The methods of the driver that are timed, and the work that each counts as. None of them calls another.
WORK_OF_METHOD = {
    "fingerprint": "fingerprints",
    "ram_and_flash": "flash and RAM, before a change",
    "confirmed_readings": "readings as found",
    "calibrate": "calibrating and verifying",
    "write_changes": "calibrating and verifying",
    "save": "saving, and reading flash back",
}


@contextmanager
def timed_work(now: Callable[[], float]) -> Iterator[Counter[str]]:
    """Count the seconds of each kind of work that is done inside the block. `now` reads the clock to count by."""
    seconds: Counter[str] = Counter()

    def timed(method: Callable[..., Any], work: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = now()
            try:
                return method(*arguments, **options)
            finally:
                seconds[work] += now() - start

        return call

    with ExitStack() as patches:
        for name, work in WORK_OF_METHOD.items():
            patches.enter_context(mock.patch.object(Cmu, name, timed(getattr(Cmu, name), work)))
        yield seconds


def report_work(seconds: Counter[str], total_s: float) -> None:
    """Report each kind of work, and what is left of the job's time."""
    for work in dict.fromkeys(WORK_OF_METHOD.values()):
        if seconds[work]:
            report(f"  of which {work}", seconds[work], "s")
    report("  of which all else", total_s - seconds.total(), "s")
