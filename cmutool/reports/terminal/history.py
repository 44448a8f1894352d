"""Prints one board's history."""

from collections.abc import Sequence

from rich.console import Console

from cmutool.records.model import Run
from cmutool.records.standing import Standing
from cmutool.reports.flash_changes import FlashChange
from cmutool.reports.formatting import comma_list, format_signed, local_day
from cmutool.reports.history_report import DriftEntry, HistoryReport
from cmutool.reports.rework import board_events
from cmutool.reports.summary import LOG_RESULT_WORDS, suspect_names, why_not_passed
from cmutool.reports.terminal.output import Row, board_verdict, event_line, join_lines, print_line, print_table, styled


def print_history(console: Console, reports: Sequence[HistoryReport]) -> None:
    """Print a board's history. There are several reports only if different boards have had the label."""
    # Boards of different kinds may rightly share a label.
    kinds = {report.kind for report in reports}
    if len(reports) > len(kinds):
        print_line(console, f"{len(reports)} boards that may not be the same have had this label.", "yellow")
        print_line(console, "`cmutool label RUN:ID LABEL` corrects one.", "yellow")
        console.print()
    for report in reports:
        _print_board(console, report)
        console.print()
    if reports[-1].runs:
        run = reports[-1].runs[-1]
        print_line(console, f"`cmutool report {run.id}:{run.boards[0].id}` shows every measurement of a run.", "dim")


def _print_board(console: Console, report: HistoryReport) -> None:
    """Print one board's name, standing, runs, changes and calibration errors."""
    title = f"Board {report.name}"
    if report.simulated:
        title += ", SIMULATED"
    print_line(console, title, "bold")
    print_line(console, _status(report.standing))
    for place in reversed(report.places):
        print_line(console, place.summary)

    rows = [_run_row(run) for run in report.runs]
    print_table(console, "", ["Run:ID", "Day", "What happened", "Result"], rows)

    rows = [_change_row(change) for change in report.changes]
    print_table(console, "Changes to its flash", ["Run", "Day", "Change"], rows)

    rows = [_drift_row(entry) for entry in report.calibrations]
    number_headers = ["As found", "As left", "Drift"]
    print_table(console, "Calibration errors", ["Run", "Day", "Quantity", *number_headers], rows, right=number_headers)


def _status(standing: Standing) -> str:
    """Return the board's standing in a sentence or two."""
    if standing.state == "scrapped":
        return "It was scrapped."
    failure = standing.failure
    if failure:
        text = f"It waits for repair, with sticker {failure.board.sticker} from run {failure.board_run.run}."
        if failure.board.suspects:
            text += f" Look at: {suspect_names(failure.board)}."
        return text
    last = standing.board_run
    if last is None:
        return "It has never been tested."
    text = f"Standing: {standing.summary}."
    if last.caveat:
        text += f" {last.caveat}"
    return text


def _run_row(run: Run) -> Row:
    """Return the row for a run that was loaded with this board alone."""
    board = run.boards[0]
    lines = [styled(_describe_run(run))]
    for event in board_events(run, board.id):
        # The earlier run has its own row.
        if event.kind != "earlier failure":
            lines.append(event_line(event))
    if board.result == "untested":
        lines.append(styled(why_not_passed(run, board), "yellow"))
    if board.caveat:
        lines.append(styled(f"* {board.caveat}", "yellow"))
    result = board_verdict(board)
    if run.purpose == "log":
        result = styled(LOG_RESULT_WORDS[board.result])
    return [f"{run.id}:{board.id}", local_day(run.started), join_lines(lines), result]


def _describe_run(run: Run) -> str:
    """Return a run's title, batch, pack and operators, and whether it is unfinished."""
    facts = [run.title]
    if run.batch:
        facts.append(f"batch {run.batch}")
    if run.pack:
        facts.append(f"pack {run.pack}")
    operators = comma_list(sitting.operator for sitting in run.sittings)
    facts.append(f"by {operators}")
    if run.state != "finished":
        facts.append("unfinished")
    return comma_list(facts)


def _change_row(change: FlashChange) -> Row:
    """Return the row for one save or program load."""
    style = ""
    if change.measurement.result != "pass":
        style = "yellow"
    return [change.run, local_day(change.measurement.taken), styled(change.summary, style)]


def _drift_row(entry: DriftEntry) -> Row:
    """Return the row for one quantity's calibration errors in one run."""
    errors = entry.errors
    as_found = format_signed(errors.as_found, errors.unit)
    as_left = [format_signed(errors.as_left, errors.unit)]
    if errors.result == "fail":
        as_left.append("failed")
    drift = format_signed(entry.drift, errors.unit)
    return [entry.run, local_day(errors.latest.taken), errors.quantity, as_found, comma_list(as_left), drift]
