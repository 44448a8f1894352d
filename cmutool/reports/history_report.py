"""Collects what `cmutool history` shows about one board: its runs, the changes to its flash, and its drift."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from operator import attrgetter

from cmutool.records.history import BoardHistory, History
from cmutool.records.loading import load_run
from cmutool.records.model import Run
from cmutool.records.packs import Packs
from cmutool.records.standing import Standing, standing_of
from cmutool.reports.calibration import FIELDS_OF_QUANTITY, CalibrationErrors, calibration_errors
from cmutool.reports.flash_changes import FlashChange, flash_changes
from cmutool.reports.pack_places import PackPlace, places_of_board


@dataclass(frozen=True)
class DriftEntry:
    """One quantity's calibration errors in one run."""

    run: int
    errors: CalibrationErrors
    # The error as found, less the error as it was last left. None if either is unknown.
    drift: float | None


@dataclass(frozen=True)
class HistoryReport:
    """One board's history, ready to print."""

    name: str
    label: str | None
    # The kind of board, such as "cmu".
    kind: str
    simulated: bool
    standing: Standing
    # Each with this board alone, oldest first.
    runs: list[Run]
    changes: list[FlashChange]
    calibrations: list[DriftEntry]
    # Its places in packs, the newest last.
    places: list[PackPlace]


def build_history_report(history: History, board: BoardHistory, shown_runs: Collection[int]) -> HistoryReport:
    """Return a board's report. It lists only `shown_runs`, but its standing and its drift come from all runs."""
    runs = []
    changes = []
    for board_run in board.board_runs:
        run = load_run(history.database, board_run.run, only_board=board_run.board)
        runs.append(run)
        changes += flash_changes(run, board_run.board)
    changes.sort(key=attrgetter("measurement.attempt"))
    return HistoryReport(
        name=board.name,
        label=board.label,
        kind=board.kind,
        simulated=history.simulated,
        standing=standing_of(board),
        runs=[run for run in runs if run.id in shown_runs],
        changes=[change for change in changes if change.run in shown_runs],
        calibrations=[entry for entry in _drift_entries(runs, changes) if entry.run in shown_runs],
        places=places_of_board(history, Packs(history.database, history.simulated), board),
    )


def _drift_entries(runs: Sequence[Run], changes: Sequence[FlashChange]) -> list[DriftEntry]:
    """Return an entry for each run and quantity, oldest first."""
    entries = []
    # The newest entry that has an error as left, by quantity and unit.
    last_left: dict[tuple[str, str], DriftEntry] = {}
    for run in runs:
        all_errors = calibration_errors(run, run.boards[0].id)
        # One calibration may give a new board's value by chance. A board that has lost one has lost them all.
        was_calibrated = any(errors.was_calibrated for errors in all_errors)
        for errors in all_errors:
            key = (errors.quantity, errors.unit)
            drift = None
            if was_calibrated and key in last_left:
                drift = _drift(last_left[key], errors, changes)
            entry = DriftEntry(run.id, errors, drift)
            entries.append(entry)
            if errors.as_left is not None:
                last_left[key] = entry
    return entries


def _drift(earlier: DriftEntry, errors: CalibrationErrors, changes: Sequence[FlashChange]) -> float | None:
    """Return how far an error moved by itself since the earlier entry, or None if a write may have moved it."""
    left_at = earlier.errors.latest.attempt
    if errors.as_found is None or earlier.errors.as_left is None or left_at > errors.first_attempt:
        return None
    values = {earlier.errors.value_as_left, errors.value_as_found} - {None}
    if len(values) > 1:
        # It was written, perhaps by something that keeps no record.
        return None
    fields = FIELDS_OF_QUANTITY.get(errors.quantity, ())
    for change in changes:
        is_between = change.run != earlier.run and left_at < change.measurement.attempt < errors.first_attempt
        if is_between and change.may_have_changed(fields):
            return None
    return round(errors.as_found - earlier.errors.as_left, 6)
