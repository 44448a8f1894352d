"""Finds and lists runs."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time

from cmutool.records.database import Database
from cmutool.records.loading import build, text
from cmutool.records.model import Purpose, Result, RunState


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
    batch: str | None = None

    def as_sql(self) -> tuple[str, list[str]]:
        """A condition on the table `runs`, and the values for its places."""
        conditions = {
            "started >= ?": self.since and _stamp(self.since, time.min),
            "started <= ?": self.until and _stamp(self.until, time.max),
            "id IN (SELECT run FROM sittings WHERE fold(operator) = fold(?))": self.operator,
            "procedure = fold(?)": self.procedure,
            "batch NOT NULL AND fold(batch) = fold(?)": self.batch,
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
    caveat_texts: list[str]
    # Boards that failed at any time in the run, and boards that came to it from repair.
    first_pass_failures: int
    repaired: int
    purpose: Purpose
    batch: str | None


def list_runs(database: Database, chosen: Filter, limit: int | None) -> tuple[list[Listed], int]:
    """The newest runs, newest first, and how many match in all."""
    condition, values = chosen.as_sql()
    with database.transaction(write=False), database.checked():
        rows = database.rows(
            f"""SELECT r.*, sum(b.result IS 'pass') AS passed, sum(b.result IS 'fail') AS failed,
                       sum(b.result IS 'untested') AS untested, count(b.caveat) AS caveats,
                       (SELECT count(DISTINCT m.board) FROM measurements m JOIN attempts a ON a.id = m.attempt
                        WHERE m.run = r.id AND m.result = 'fail' AND a.outcome != 'corrected') AS first_pass_failures,
                       (SELECT count(DISTINCT board) FROM repairs WHERE run = r.id AND NOT scrapped) AS repaired
                FROM (SELECT id, procedure, purpose, batch, started, operator, firmware, simulated, partial, state,
                             result FROM runs WHERE {condition} ORDER BY id DESC LIMIT ?) r
                LEFT JOIN boards b ON b.run = r.id GROUP BY r.id ORDER BY r.id DESC""",
            *values,
            limit or -1,
        )
        total = database.rows(f"SELECT count(*) FROM runs WHERE {condition}", *values)[0][0]
        return [build(Listed, row, caveat_texts=_caveats(database, row["id"])) for row in rows], total


def _caveats(database: Database, run: int) -> list[str]:
    query = "SELECT DISTINCT caveat FROM boards WHERE run = ? AND caveat NOT NULL"
    return [text(row[0]) for row in database.rows(query, run)]


def chosen_runs(database: Database, chosen: Filter) -> dict[int, str | None]:
    """The number of each run that the filter keeps, with its batch."""
    condition, values = chosen.as_sql()
    return {row[0]: row[1] for row in database.rows(f"SELECT id, batch FROM runs WHERE {condition}", *values)}


def _stamp(day: date, at: time) -> str:
    return datetime.combine(day, at).astimezone(UTC).isoformat(timespec="seconds")
