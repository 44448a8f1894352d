"""Runs a batch calibration, and shows how it ended."""

from contextlib import suppress

from rich.console import Console

from cmutool.batch.fixture import Batch
from cmutool.batch.steps import calibrate_string
from cmutool.boards.cmu.calibration.origin import WORD_NAME
from cmutool.boards.cmu.calibration.recording import CALIBRATION_SAVED, TEMPERATURE_BEFORE, VOLTAGE_BEFORE
from cmutool.cli.outcome import print_outcome
from cmutool.common.progress import showing_progress
from cmutool.common.screen import new_console, table
from cmutool.engine.session import RunSession
from cmutool.operators.unattended import Unattended
from cmutool.records.database import Database
from cmutool.records.history import history_of
from cmutool.records.model import Measurement, Run
from cmutool.reports.since_run import lapsed_passes

_RUN_AGAIN = "Run the same command again to complete the job."
_HEADERS = ["ID", "mV before", "mV after", "°C before", "°C after", "Word before", "Word after"]


def run_batch(batch: Batch, session: RunSession, as_json: bool, is_sim: bool) -> int:
    """Calibrate the string, print the outcome, and return the exit status."""
    console = new_console(stderr=as_json)
    with showing_progress("Working", in_pipes=not is_sim):
        run = calibrate_string(batch, session, Unattended(console), resume_advice=_RUN_AGAIN)
    status = print_outcome(run, as_json, _name_unfit_boards(session.recorder.database, run))
    # After SIGHUP there is no terminal to write to.
    with suppress(OSError):
        _print_errors(console, run, batch.choices.dry_run)
        _print_ending(console, run, batch)
    return status


def _name_unfit_boards(database: Database, run: Run) -> str:
    """Return a line for each board whose calibration passed, but which is still failed, changed or scrapped."""
    # A run without a pass may have been deleted from the record.
    if not any(board.result == "pass" for board in run.boards):
        return ""
    lines = []
    for board, news in lapsed_passes(run, history_of(database, run.id)).items():
        lines.append(f"CMU {board} {news.phrase}.")
    return "\n".join(lines)


def _print_errors(console: Console, run: Run, dry_run: bool) -> None:
    """Print each board's error, which is its reading less the reference, before and after."""
    rows = []
    for board in run.boards:
        measurements = {measurement.name: measurement for measurement in run.current(board.id)}
        if VOLTAGE_BEFORE in measurements:
            rows.append(_row(board.id, measurements, dry_run))
    if not rows:
        return

    headers = []
    for header in _HEADERS:
        if any(row.get(header) for row in rows):
            headers.append(header)
    cells = []
    for row in rows:
        cells.append([row.get(header, "") for header in headers])
    if dry_run:
        console.print("\nEach board's error, as it would be:")
    else:
        console.print("\nEach board's error:")
    console.print(table(headers, cells, right=headers))


def _row(board: int, measurements: dict[str, Measurement], dry_run: bool) -> dict[str, str]:
    """Return one board's cells, by their headers. `measurements` are by name."""
    as_found = measurements[VOLTAGE_BEFORE]
    row = {
        "ID": str(board),
        "mV before": _signed(as_found),
        "°C before": _signed(measurements.get(TEMPERATURE_BEFORE)),
        "Word before": str((as_found.detail or {})["word_before"]),
    }
    has_failed = any(measurement.result == "fail" for measurement in measurements.values())
    is_saved = CALIBRATION_SAVED in measurements and measurements[CALIBRATION_SAVED].result == "pass"
    if has_failed or not (dry_run or is_saved):
        row["mV after"] = "not saved"
        return row
    row["mV after"] = _signed(measurements.get("voltage error"))
    row["°C after"] = _signed(measurements.get("temperature error"))
    row["Word after"] = measurements[WORD_NAME].shown_value
    return row


def _signed(measurement: Measurement | None) -> str:
    """Return a measurement's value to a tenth, with its sign, or "" if there is none."""
    if measurement is None or measurement.value is None:
        return ""
    value = round(measurement.value, 1)
    if value == 0:
        return "0"
    return f"{value:+g}"


def _print_ending(console: Console, run: Run, batch: Batch) -> None:
    """Print the count of line errors, and anything that is left to do."""
    errors = batch.string.line.errors
    if errors:
        console.print(f"Line errors: {errors}. Each was repeated, but they point to a bad plug: reseat the comms.")
    else:
        console.print("Line errors: 0.")
    if batch.choices.dry_run:
        console.print("This was a dry run. The boards are as they were.")
    elif run.state != "finished":
        console.print(_RUN_AGAIN)
