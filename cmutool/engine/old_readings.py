"""Keeps a repaired board from passing on the readings that a file held before its repair.

A file's date proves nothing, since a copy has a new one. So each measurement that comes from a file keeps the board's
whole row in its `detail`. A row is *old* if it repeats one that was used before the board's last repair, in any of its
runs. Any reading that differs shows that the row was measured again. The readings of an old row go to the operator,
who can type them if they have truly come out the same. `calibrate` has no operator, and takes --force for that.

A board can fail before its row is used, so a failure keeps the row too. And a spare's row is old if it repeats one of
the board whose place the spare took.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cmutool.engine.ledger import Ledger
from cmutool.records.history import BoardHistory, History, history_of
from cmutool.records.loading import load_run
from cmutool.records.model import Measurement
from cmutool.records.spares import replaced_boards

# A board's readings in a file, by quantity. An open circuit is None.
FileRow = Mapping[str, float | None]

# In a measurement's detail: the row that it was read from, or for another failure the row that the file had then.
ROW_READ = "file_row"
ROW_AT_FAILURE = "file_row_at_failure"


def with_row(measurement: Measurement, key: str, row: FileRow) -> Measurement:
    """Return a measurement with a row in its detail."""
    detail = dict(measurement.detail or {})
    detail[key] = dict(row)
    return replace(measurement, detail=detail)


@dataclass
class _OldMeasurements:
    """What was measured before one board's last repair, or before it took another's place."""

    # The last attempt before the repair.
    last_attempt: int = 0
    rows: list[FileRow] = field(default_factory=list)
    # The source and value of each measurement without a row. Records from before version 3 have no rows.
    values: set[tuple[str, float | None]] = field(default_factory=set)

    def add(self, measurement: Measurement) -> None:
        """Keep a measurement's row or, if it has none, its source and value."""
        row = _row_of(measurement, ROW_READ) or _row_of(measurement, ROW_AT_FAILURE)
        if row:
            self.rows.append(row)
        else:
            self.values.add((measurement.source, measurement.value))

    def has_row(self, row: FileRow) -> bool:
        """Return whether a row agrees with one of these in every quantity that both have."""
        for old_row in self.rows:
            shared = row.keys() & old_row.keys()
            if shared and all(row[quantity] == old_row[quantity] for quantity in shared):
                return True
        return False


class OldReadings:
    """Knows which readings of one sitting's boards are older than their repairs."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        # Each board's ID, label and fingerprint for which `reopen_steps` has checked it.
        self._checked: set[tuple[int, str | None, str | None]] = set()
        # All below is looked up when it is first needed, and again whenever `_looked_up_for` no longer holds.
        self._looked_up_for: object = None
        self._history: History | None = None
        self._old_by_board: dict[int, _OldMeasurements] = {}

    def is_old_row(self, board: int, row: FileRow) -> bool:
        """Return whether a board's row repeats one from before its repair."""
        return self._look_up(board).has_row(row)

    def is_old_value(self, board: int, source: str, value: float) -> bool:
        """Return whether a file of this name gave this value before the repair, in a record that kept no rows."""
        return (source, value) in self._look_up(board).values

    def reopen_steps(self) -> None:
        """Reopen the steps that used an old row before a label or fingerprint showed which board it is."""
        for board in self._ledger.present:
            recorded = self._ledger.boards[board]
            identifiers = (board, recorded.label, recorded.fingerprint)
            if identifiers not in self._checked:
                self._checked.add(identifiers)
                self._reopen_steps_of(board)

    def _reopen_steps_of(self, board: int) -> None:
        """Reopen each of a board's steps that has used an old row since its repair."""
        ledger = self._ledger
        for step in ledger.steps:
            for measurement in ledger.results(step.name, board):
                row = _row_of(measurement, ROW_READ)
                if not row:
                    continue
                old = self._look_up(board)
                if measurement.attempt > old.last_attempt and old.has_row(row):
                    ledger.reopen(step, board, corrected=True)
                    break

    def _look_up(self, board: int) -> _OldMeasurements:
        """Return what was measured before a board's last repair or swap."""
        ledger = self._ledger
        # A new label or fingerprint on any board can change which runs are whose, and a new repair what is old.
        identifiers = [(other.id, other.label, other.fingerprint) for other in ledger.boards.values()]
        state = (identifiers, dict(ledger.job.reworked))
        if self._history is None or state != self._looked_up_for:
            self._looked_up_for = state
            self._history = history_of(ledger.recorder.database, ledger.recorder.run)
            self._old_by_board = {}
        if board not in self._old_by_board:
            history = self._history.board_history(ledger.recorder.run, board)
            self._old_by_board[board] = self._load(board, history)
        return self._old_by_board[board]

    def _load(self, board: int, history: BoardHistory) -> _OldMeasurements:
        """Read from the record what was measured before a board's last repair or swap."""
        old = _OldMeasurements(self._last_attempt_before_repair(board, history))
        if self._ledger.job.readings_are_new:
            return old
        database = self._ledger.recorder.database
        for board_run in history.board_runs:
            replaced = replaced_boards(database, board_run.run, board_run.board)
            if not old.last_attempt and not replaced:
                continue
            for measurement in load_run(database, board_run.run).measurements:
                # A board that has moved to another place would get the row of the board that stood there.
                is_of_its_place = measurement.board in (board_run.board, board)
                is_before_repair = is_of_its_place and measurement.attempt <= old.last_attempt
                if is_before_repair or measurement.board in replaced:
                    old.add(measurement)
        return old

    def _last_attempt_before_repair(self, board: int, history: BoardHistory) -> int:
        """Return the last attempt before a board's last repair, or 0. One that failed another run has had a repair."""
        recorder = self._ledger.recorder
        attempts = [repair.failed_attempt for repair in history.repairs]
        for board_run in history.board_runs:
            if board_run.result == "fail" and board_run.run != recorder.run and board_run.purpose != "log":
                attempts.append(recorder.database.value("SELECT max(id) FROM attempts WHERE run = ?", board_run.run))
        rework = self._ledger.job.reworked.get(board)
        was_repaired_in_this_run = any(repair.run == recorder.run for repair in history.repairs)
        if rework and (rework.whole or was_repaired_in_this_run):
            attempts.append(rework.after)
        return max(attempts, default=0)


def _row_of(measurement: Measurement, key: str) -> FileRow | None:
    """Return the row that a measurement's detail has under this key, or None."""
    detail = measurement.detail or {}
    return detail.get(key)
