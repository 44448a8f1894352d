"""Keeps a failed board in the record when a spare takes its place in a run.

The spare gets the place's ID. The board that was there moves to an ID above those of all places, such as 1002 for
place 2, with its label, its chip and its results. So it stays in the repair queue, and the spare inherits nothing.
"""

from cmutool.records.database import Database
from cmutool.records.model import REPLACED_ID_STEP


def move_board_aside(database: Database, run: int, board: int, last_attempt: int) -> int:
    """Copy a board's row to a new ID, move to it what was recorded up to an attempt, and return that ID."""
    with database.transaction():
        new_id = _free_id(database, run, board)
        row = dict(database.rows("SELECT * FROM boards WHERE run = ? AND id = ?", run, board)[0])
        row.update(id=new_id, removed=True, result="untested", sticker=None)
        row["caveat"] = f"It was board {board}, until a spare took its place."
        query = "SELECT 1 FROM measurements WHERE run = ? AND board = ? AND attempt > ? AND result = 'fail'"
        if database.rows(query, run, board, last_attempt):
            # The spare has failed already, so these point at its parts.
            row["suspects"] = "[]"
        database.insert("boards", **row)

        ids = (new_id, run, board)
        database.change("UPDATE attempts SET board = ? WHERE run = ? AND board = ? AND id <= ?", *ids, last_attempt)
        database.change(
            "UPDATE measurements SET board = ? WHERE run = ? AND board = ? AND attempt <= ?", *ids, last_attempt
        )
        database.change("UPDATE notes SET board = ? WHERE run = ? AND board = ?", *ids)
        database.change("UPDATE repairs SET board = ? WHERE run = ? AND board = ?", *ids)
        database.change("UPDATE repairs SET failed_board = ? WHERE failed_run = ? AND failed_board = ?", *ids)
        database.change("UPDATE same_boards SET board = ? WHERE run = ? AND board = ?", *ids)
        database.change("UPDATE same_boards SET other_board = ? WHERE other_run = ? AND other_board = ?", *ids)
        _restore_last_failure(database, run, new_id)
    return new_id


def replaced_boards(database: Database, run: int, place: int) -> list[int]:
    """Return the present IDs of the boards that have been moved aside from a place of a run."""
    query = "SELECT id FROM boards WHERE run = ? AND id > ? AND id % ? = ?"
    return [row["id"] for row in database.rows(query, run, REPLACED_ID_STEP, REPLACED_ID_STEP, place)]


def _free_id(database: Database, run: int, place: int) -> int:
    """Return the first of the IDs for a place's replaced boards, such as 1002 and 2002, that the run has not used."""
    new_id = place + REPLACED_ID_STEP
    while database.rows("SELECT 1 FROM boards WHERE run = ? AND id = ?", run, new_id):
        new_id += REPLACED_ID_STEP
    return new_id


def _restore_last_failure(database: Database, run: int, board: int) -> None:
    """Make a board's last failure count again, and delete its repair. The spare's results may have cleared it."""
    failures = """FROM measurements m JOIN attempts a ON a.id = m.attempt
                  WHERE m.run = ? AND m.board = ? AND result = 'fail'"""
    attempt = database.value(f"SELECT max(attempt) {failures} AND outcome != 'corrected'", run, board)
    if attempt is None:
        return
    at_attempt = (run, board, attempt)
    database.change(
        "UPDATE measurements SET current = 1 WHERE run = ? AND board = ? AND attempt = ? AND result = 'fail'",
        *at_attempt,
    )
    database.change(
        "DELETE FROM repairs WHERE run = ? AND board = ? AND failed_attempt = ? AND NOT scrapped", *at_attempt
    )
    first_sticker = f"SELECT coalesce(sticker, m.step) {failures} AND current ORDER BY step_order, m.id"
    sticker = database.value(first_sticker, run, board)
    database.change("UPDATE boards SET result = 'fail', sticker = ? WHERE run = ? AND id = ?", sticker, run, board)
