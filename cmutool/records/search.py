"""Finds and lists the runs that match a filter."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from pathlib import Path

from cmutool.common.errors import CmutoolError
from cmutool.records.database import Database
from cmutool.records.loading import PACK_NAME_OF_RUN, from_row, require_text
from cmutool.records.model import Purpose, Result, RunState
from cmutool.records.recall import uses_of_meter

# For each field of RunFilter but `meter`, its condition on the table `runs`.
_CONDITIONS = {
    "since": "started >= ?",
    "until": "started <= ?",
    "operator": "id IN (SELECT run FROM sittings WHERE fold(operator) = fold(?))",
    "procedure": "procedure = fold(?)",
    "result": "? IN (result, CASE state WHEN 'finished' THEN '' ELSE 'unfinished' END)",
    "label": "id IN (SELECT run FROM boards WHERE label NOT NULL AND instr(fold(label), fold(?)))",
    "batch": "batch NOT NULL AND fold(batch) = fold(?)",
}
_SQL_NO_LIMIT = -1


@dataclass(frozen=True)
class RunFilter:
    """The conditions that a run must meet. Days are local, both ends are included, and case is ignored."""

    since: date | None = None
    until: date | None = None
    operator: str | None = None
    procedure: str | None = None
    # A run's result, or "unfinished".
    result: str | None = None
    # Part of the label of any board in the run.
    label: str | None = None
    batch: str | None = None
    # The model or serial number of a meter that gave a reading.
    meter: str | None = None

    def as_sql(self, database: Database) -> tuple[str, list[str]]:
        """Return a WHERE condition on the table `runs`, and the values for its placeholders."""
        conditions = []
        values = []
        for name, value in vars(self).items():
            if not value:
                continue
            if name == "meter":
                runs = {use.run for use in uses_of_meter(database, value)}
                conditions.append(f"id IN ({', '.join(str(run) for run in runs)})")
                continue
            if name == "since":
                value = _utc_timestamp(value, time.min)
            elif name == "until":
                value = _utc_timestamp(value, time.max)
            conditions.append(_CONDITIONS[name])
            values.append(value)
        if not conditions:
            return "1", []
        return " AND ".join(conditions), values

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in vars(self).items() if value)


@dataclass(frozen=True)
class ListedRun:
    """A run as `cmutool runs` lists it: counts of boards, and no measurements. The fields are the JSON keys."""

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
    # Boards that failed at any time in the run.
    first_pass_failures: int
    # Boards that came to the run from repair.
    repaired: int
    purpose: Purpose
    batch: str | None
    pack: str | None


def list_runs(database: Database, run_filter: RunFilter, limit: int | None) -> tuple[list[ListedRun], int]:
    """Return up to `limit` matching runs, newest first, and how many match in all."""
    condition, values = run_filter.as_sql(database)
    with database.transaction(write=False), database.detect_damage():
        rows = database.rows(
            f"""SELECT r.*, sum(b.result IS 'pass') AS passed, sum(b.result IS 'fail') AS failed,
                       sum(b.result IS 'untested') AS untested, count(b.caveat) AS caveats, {PACK_NAME_OF_RUN},
                       (SELECT count(DISTINCT m.board) FROM measurements m JOIN attempts a ON a.id = m.attempt
                        WHERE m.run = r.id AND m.result = 'fail' AND a.outcome != 'corrected') AS first_pass_failures,
                       (SELECT count(DISTINCT board) FROM repairs WHERE run = r.id AND NOT scrapped) AS repaired
                FROM (SELECT id, procedure, purpose, batch, started, operator, firmware, simulated, partial, state,
                             result FROM runs WHERE {condition} ORDER BY id DESC LIMIT ?) r
                LEFT JOIN boards b ON b.run = r.id GROUP BY r.id ORDER BY r.id DESC""",
            *values,
            limit or _SQL_NO_LIMIT,
        )
        runs = []
        for row in rows:
            runs.append(from_row(ListedRun, row, caveat_texts=_caveats(database, row["id"])))
        total = database.value(f"SELECT count(*) FROM runs WHERE {condition}", *values)
    return runs, total


def matching_runs(database: Database, run_filter: RunFilter) -> dict[int, str | None]:
    """Map the number of each matching run to its batch."""
    condition, values = run_filter.as_sql(database)
    rows = database.rows(f"SELECT id, batch FROM runs WHERE {condition}", *values)
    return {row["id"]: row["batch"] for row in rows}


def _caveats(database: Database, run: int) -> list[str]:
    """Return the different caveats on a run's boards."""
    rows = database.rows("SELECT DISTINCT caveat FROM boards WHERE run = ? AND caveat NOT NULL", run)
    return [require_text(row["caveat"]) for row in rows]


def _utc_timestamp(day: date, time_of_day: time) -> str:
    """Return a local day and time in the form that the record stores."""
    return datetime.combine(day, time_of_day).astimezone(UTC).isoformat(timespec="seconds")


def recorded_fingerprints(database: Database) -> set[str]:
    """Return every fingerprint that the record has."""
    rows = database.rows("SELECT DISTINCT fingerprint FROM boards WHERE fingerprint IS NOT NULL")
    return {row["fingerprint"] for row in rows}


def fingerprints_in_record(path: Path | None) -> set[str]:
    """Open the record and return its fingerprints, or none if it is unreadable. They only spare a second read."""
    try:
        with Database(path) as database:
            return recorded_fingerprints(database)
    except CmutoolError:
        return set()


def last_value_in_record(path: Path | None, name: str, fingerprint: str) -> float | None:
    """Open the record and return `last_passed_value`, or None if it is unreadable."""
    try:
        with Database(path) as database:
            return last_passed_value(database, name, fingerprint)
    except CmutoolError:
        return None


def last_passed_value(database: Database, name: str, fingerprint: str) -> float | None:
    """Return a measurement's value from the newest test or calibration that has it, and that this chip passed."""
    query = """SELECT m.value FROM boards b JOIN runs r ON r.id = b.run
               JOIN measurements m ON m.run = b.run AND m.board = b.id
               WHERE b.fingerprint = ? AND b.result = 'pass' AND r.purpose != 'log' AND m.name = ? AND m.current
               ORDER BY m.id DESC LIMIT 1"""
    rows = database.rows(query, fingerprint, name)
    if not rows:
        return None
    value: float | None = rows[0]["value"]
    return value
