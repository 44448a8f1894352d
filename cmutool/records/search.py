"""Finds runs, and the runs that one board was in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time

from cmutool.errors import InputError
from cmutool.records.database import Database
from cmutool.records.loading import build, find_run, load_run
from cmutool.records.model import Board, Result, Run, RunState


@dataclass(frozen=True)
class Filter:
    """Days are local, and both ends count. Case never matters."""

    since: date | None = None
    until: date | None = None
    operator: str | None = None
    procedure: str | None = None
    # A run's result, or "unfinished".
    result: str | None = None
    # Part of the label of any board in the run.
    label: str | None = None

    def as_sql(self) -> tuple[str, list[str]]:
        """A condition on the table `runs`, and the values for its places."""
        conditions = {
            "started >= ?": self.since and _stamp(self.since, time.min),
            "started <= ?": self.until and _stamp(self.until, time.max),
            "id IN (SELECT run FROM sittings WHERE fold(operator) = fold(?))": self.operator,
            "procedure = fold(?)": self.procedure,
            "? IN (result, CASE state WHEN 'finished' THEN '' ELSE 'unfinished' END)": self.result,
            "id IN (SELECT run FROM boards WHERE label NOT NULL AND instr(fold(label), fold(?)))": self.label,
        }
        given = {condition: value for condition, value in conditions.items() if value}
        return " AND ".join(given) or "1", list(given.values())

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in vars(self).items() if value)


@dataclass(frozen=True)
class Listed:
    """A run without its measurements."""

    id: int
    procedure: str
    started: str
    operator: str
    firmware: str | None
    simulated: bool
    partial: bool
    state: RunState
    result: Result
    passed: int
    failed: int
    untested: int
    caveats: int


def list_runs(database: Database, chosen: Filter, limit: int | None) -> tuple[list[Listed], int]:
    """The newest runs, newest first, and how many match in all."""
    condition, values = chosen.as_sql()
    with database.transaction(write=False), database.checked():
        rows = database.rows(
            f"""SELECT r.*, sum(b.result IS 'pass') AS passed, sum(b.result IS 'fail') AS failed,
                       sum(b.result IS 'untested') AS untested, count(b.caveat) AS caveats
                FROM (SELECT id, procedure, started, operator, firmware, simulated, partial, state, result
                      FROM runs WHERE {condition} ORDER BY id DESC LIMIT ?) r
                LEFT JOIN boards b ON b.run = r.id GROUP BY r.id ORDER BY r.id DESC""",
            *values,
            limit or -1,
        )
        total = database.rows(f"SELECT count(*) FROM runs WHERE {condition}", *values)[0][0]
        return [build(Listed, row) for row in rows], total


def board_history(database: Database, name: str, chosen: Filter) -> list[tuple[Run, Board]]:
    """`name` is a label, or RUN:ID. Only a label can follow a board from run to run. Oldest first."""
    labelled = "SELECT run, id FROM boards WHERE label NOT NULL AND fold(label) = fold(?) ORDER BY run, id"
    places: Sequence[Sequence[int]] = database.rows(labelled, name)
    if not places:
        run, board, label = _board_at(database, name)
        places = database.rows(labelled, label) if label else [(run, board)]
    condition, values = chosen.as_sql()
    wanted = {row[0] for row in database.rows(f"SELECT id FROM runs WHERE {condition}", *values)}
    runs = [load_run(database, run, only_board=board) for run, board in places if run in wanted]
    return [(run, run.boards[0]) for run in runs]


def _board_at(database: Database, name: str) -> tuple[int, int, str | None]:
    match = re.fullmatch(r"(last|[0-9]+):([0-9]{1,6})", name.strip())
    if not match:
        raise InputError(
            f"No board has the label {name!r}.",
            "Search for part of it with --label, or name a board by run and ID: --board last:3.",
        )
    run, board = find_run(database, match[1]), int(match[2])
    found = database.rows("SELECT label FROM boards WHERE run = ? AND id = ?", run, board)
    if not found:
        raise InputError(f"Run {run} has no board {board}.", f"`cmutool report {run}` lists its boards.")
    return run, board, found[0][0]


def _stamp(day: date, at: time) -> str:
    return datetime.combine(day, at).astimezone(UTC).isoformat(timespec="seconds")
