"""Goes through the runs of one procedure, and counts."""

import sqlite3
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from cmutool.records.database import Database
from cmutool.reports.statistics.series import Limits, Reading

Place = tuple[int, int]


@dataclass
class Yield:
    runs: int = 0
    boards: int = 0
    first_pass: int = 0
    passed: int = 0
    # Among `passed`.
    passed_with_caveat: int = 0
    # Among `boards`.
    untested: int = 0
    # The rest are left out of the yield.
    partial_runs: int = 0
    empty_runs: int = 0
    waiting_boards: int = 0
    log_runs: int = 0
    # Back from repair, and counted in the run that they failed.
    returned_boards: int = 0

    @property
    def first_pass_yield(self) -> float | None:
        return self.first_pass / self.boards if self.boards else None

    @property
    def final_yield(self) -> float | None:
        return self.passed / self.boards if self.boards else None


@dataclass
class Tally:
    database: Database
    # The attempts that the operator took back.
    corrected: set[int]
    # Where a board failed, and where it was tested after its repair. Both are a run and an ID.
    retested_as: dict[Place, Place]
    yields: Yield = field(default_factory=Yield)
    # By step, the boards that ever failed it.
    failures: Counter[str] = field(default_factory=Counter)
    # Of the boards that passed.
    caveats: Counter[str] = field(default_factory=Counter)
    # By step, name and unit.
    readings: dict[tuple[str, str, str], list[Reading]] = field(default_factory=lambda: defaultdict(list))
    # By step, an attempt at it, from which its title and place can be had.
    attempts: dict[str, int] = field(default_factory=dict)
    _limits: dict[Limits, Limits] = field(default_factory=dict)

    def add(self, run: sqlite3.Row) -> None:
        if not run["took_reading"]:
            self.yields.empty_runs += 1
            return
        boards = self.database.rows("SELECT id, result, caveat FROM boards WHERE run = ?", run["id"])
        failures = self._read(run["id"], {None: "bench", **{board["id"]: board["result"] for board in boards}})
        self.failures.update(step for _, step in failures)
        if run["partial"]:
            self.yields.partial_runs += 1
        elif run["purpose"] == "log":
            self.yields.log_runs += 1
        else:
            self._count(run["id"], boards, {board for board, _ in failures}, run["state"] == "finished")

    def _read(self, run: int, results: dict[int | None, str]) -> set[tuple[int, str]]:
        """Keeps the run's numbers, and returns which boards failed which steps."""
        rows = self.database.rows(
            """SELECT board, step, name, unit, CASE kind WHEN 'number' THEN value END, low, high,
                      result = 'fail', attempt, current
               FROM measurements WHERE run = ? AND (kind = 'number' OR result = 'fail') ORDER BY board, step, id""",
            run,
        )
        failures = set()
        for board, step, name, unit, value, low, high, failed, attempt, current in rows:
            if board not in results or attempt in self.corrected:
                continue
            self.attempts[step] = attempt
            if failed and board is not None:
                failures.add((board, step))
            # A count that must be exact has no spread to study.
            if value is not None and (low is None or high is None or low < high):
                # Millions of readings can share one tuple.
                limits = self._limits.setdefault((low, high), (low, high))
                taken = self.readings[step, name, unit]
                first = not taken or taken[-1].board != board or taken[-1].run != run
                taken.append(Reading(run, board, value, limits, first, current and results[board] == "pass"))
        return failures

    def _count(self, run: int, boards: list[sqlite3.Row], ever_failed: set[int], finished: bool) -> None:
        counts = self.yields
        counts.runs += 1
        for board, result, caveat in boards:
            if (run, board) in self._returned:
                counts.returned_boards += 1
                continue
            if result == "fail":
                result, caveat = self._after_repairs((run, board)) or (result, caveat)
            if result == "untested" and not finished and board not in ever_failed:
                counts.waiting_boards += 1
                continue
            counts.boards += 1
            counts.untested += result == "untested"
            if result == "pass":
                counts.passed += 1
                counts.first_pass += board not in ever_failed
                counts.passed_with_caveat += bool(caveat)
                self.caveats.update(filter(None, [caveat]))

    @cached_property
    def _returned(self) -> set[Place]:
        return set(self.retested_as.values())

    def _after_repairs(self, place: Place) -> tuple[str, str | None] | None:
        """The result and the caveat of a pass that followed the board's repairs in later runs."""
        query = "SELECT result, caveat FROM boards WHERE run = ? AND id = ? AND result = 'pass'"
        while place in self.retested_as:
            place = self.retested_as[place]
            if passed := self.database.rows(query, *place):
                return passed[0][0], passed[0][1]
        return None
