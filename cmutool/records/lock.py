"""Keeps two benches from working on one run.

The claim is SQLite's lock on an empty file beside the record. It works on every system, and dies with its process.
"""

import sqlite3
from contextlib import suppress
from pathlib import Path

from cmutool.records.database import Database


class Claim:
    def __init__(self, path: Path, lock: sqlite3.Connection) -> None:
        self._path = path
        self._lock = lock

    @classmethod
    def take(cls, database: Database, run: int) -> "Claim | None":
        """None if a living process has the run."""
        path = Path(f"{database.path.resolve()}-run{run}")
        with database.explained():
            lock = sqlite3.connect(path, timeout=0, isolation_level=None)
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                lock.close()
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    return None
                raise
        return cls(path, lock)

    def release(self) -> None:
        self._lock.close()
        with suppress(OSError):
            self._path.unlink()


def is_claimed(database: Database, run: int) -> bool:
    claim = Claim.take(database, run)
    if claim:
        claim.release()
    return claim is None
