"""Writes repairs, and finds out whether they helped."""

from cmutool.records.database import Database
from cmutool.records.history import Failure
from cmutool.records.model import timestamp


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
