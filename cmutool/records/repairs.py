"""Writes repairs, and finds out whether they helped."""

from dataclasses import dataclass
from itertools import groupby, zip_longest

from cmutool.records.database import Database
from cmutool.records.history import Failure
from cmutool.records.loading import build
from cmutool.records.model import Repair, Result, timestamp
from cmutool.records.verdict import worst


@dataclass(frozen=True)
class JudgedRepair:
    repair: Repair
    # At the step that had failed, before any further repair.
    result: Result


def add_repair(
    database: Database,
    failure: Failure,
    place: tuple[int, int],
    sitting: int,
    action: str,
    operator: str,
    scrapped: bool = False,
) -> None:
    """`place` is the run and the ID under which the board is tested next."""
    first = next(iter(failure.evidence), None)
    database.insert(
        "repairs",
        run=place[0],
        board=place[1],
        sitting=sitting,
        action=action.strip(),
        operator=operator,
        written=timestamp(),
        failed_run=failure.sighting.run,
        failed_board=failure.sighting.board,
        failed_attempt=failure.attempt,
        step=first.step if first else "",
        sticker=failure.board.sticker or "",
        evidence=first.summary if first else "",
        scrapped=scrapped,
    )


def scrap(database: Database, failure: Failure, operator: str) -> None:
    """Takes a board off the repair pile. Its failure stands, and it belongs to no sitting."""
    add_repair(database, failure, (failure.sighting.run, failure.sighting.board), 0, "scrapped", operator, True)


def judged_repairs(database: Database) -> list[JudgedRepair]:
    rows = database.rows("SELECT * FROM repairs WHERE NOT scrapped ORDER BY run, board, id")
    judged = []
    for _, group in groupby((build(Repair, row) for row in rows), lambda repair: (repair.run, repair.board)):
        repairs = list(group)
        for repair, following in zip_longest(repairs, repairs[1:]):
            judged.append(JudgedRepair(repair, _result_after(database, repair, following)))
    return judged


def retests_in_later_runs(database: Database) -> dict[tuple[int, int], tuple[int, int]]:
    """From the run and ID of a failure to those of its whole retest, where somebody said what the repair was.

    A match that nobody vouched for is not enough to take two boards for one in a yield.
    """
    rows = database.rows(
        """SELECT failed_run, failed_board, run, board FROM repairs
           JOIN runs later ON later.id = run JOIN runs earlier ON earlier.id = failed_run
           WHERE action != '' AND run > failed_run AND later.procedure = earlier.procedure
           AND NOT later.partial AND NOT earlier.partial ORDER BY repairs.id"""
    )
    return {(row[0], row[1]): (row[2], row[3]) for row in rows}


def _result_after(database: Database, repair: Repair, following: Repair | None) -> Result:
    rows = database.rows(
        """SELECT attempt, result, sitting FROM measurements m JOIN attempts a ON a.id = m.attempt
           WHERE m.run = ? AND m.board = ? AND m.step = ? AND sitting >= ? AND attempt > ?
           AND outcome != 'corrected' AND (result = 'fail' OR outcome != 'interrupted') ORDER BY attempt""",
        *(repair.run, repair.board, repair.step, repair.sitting, repair.failed_attempt),
    )
    rows = [row for row in rows if following is None or row["sitting"] < following.sitting]
    return worst(row["result"] for row in rows if row["attempt"] == rows[-1]["attempt"]) or "untested"
