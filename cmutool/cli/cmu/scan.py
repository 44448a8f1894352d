"""`cmutool scan`: shows each CMU's readings, and what the record says of it.

The record and the screen are slow to import, so they load while the string is being read.
"""

from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.driver.string import CmuString, Survey
from cmutool.boards.cmu.in_service import Battery, Status
from cmutool.boards.cmu.interface import AnyString, describe, find_boards, open_string
from cmutool.cli.options import PortChoice, db_option, json_option, port_options, print_json
from cmutool.cli.preloading import preloading
from cmutool.common.errors import CmutoolError, HardwareError
from cmutool.common.progress import progress_hidden, showing_progress
from cmutool.common.text import printable

if TYPE_CHECKING:
    from cmutool.pack.known_boards import KnownBoards

# With a longer echo than this, and two trips to each line, fingerprints would take a pack's scan past 10 s.
_LONG_ECHO_S = 0.1
# The keys of "last_verdict" in the JSON.
_VERDICT_KEYS = ("run", "procedure", "started", "result", "sticker", "caveat")


@click.command("scan")
@port_options
@db_option
@json_option
def command(port: PortChoice, db: Path | None, as_json: bool) -> None:
    """Show the program, and each CMU's ID, voltage, temperature and calibration. Changes nothing.

    A board that the record knows is named, with its standing: passed, failed, changed since its pass, or scrapped.
    """
    with port.ports() as ports, showing_progress("Reading", in_pipes=not port.is_sim):
        with preloading("cmutool.pack.known_boards"):
            string = open_string(ports.open())
            with_fingerprint = string.in_service and not _is_slow_pack(string)
            with nullcontext() if as_json else preloading("cmutool.common.screen"):
                survey = find_boards(string, lambda cmu: cmu.readings(with_fingerprint=with_fingerprint))
        if not string.in_service:
            from cmutool.records.search import fingerprints_in_record

            known_chips = fingerprints_in_record(db)
            survey = _with_fingerprints(string.require_testical(), survey, known_chips, of_all=as_json)
            survey = _with_recorded_calibrations(string, survey, db)
        known_boards = _look_up(string, survey, db, ports.simulated)
        status = string.present_status()
        is_status_hidden = status is None and string.in_service and string.require_service().bmu_hides_status()
        battery = string.battery()
    if as_json:
        print_json(_as_json(string, survey, status, battery, known_boards, ports.simulated))
    else:
        _print_report(string, survey, battery, known_boards, _remarks(string, survey, status, is_status_hidden))


def _is_slow_pack(string: AnyString) -> bool:
    """Return whether this is a string in service that would take too long to give its fingerprints."""
    if not string.in_service:
        return False
    # No echo comes through a BMU, so its delay is not known. Its port is as slow.
    has_long_echo = string.line.delay is None or string.line.delay > _LONG_ECHO_S
    needs_two_trips = string.through_bmu or not string.has_checksums
    return has_long_echo and needs_two_trips


def _with_fingerprints(string: CmuString, survey: Survey[Readings], known: set[str], of_all: bool) -> Survey[Readings]:
    """Return the survey with the fingerprints of all its boards, or only of those that may be `known` chips."""
    boards = {}
    for board, readings in survey.boards.items():
        cmu = string.board(board)
        if of_all or not survey.numbered:
            fingerprint = cmu.fingerprint(known)
        else:
            fingerprint = cmu.fingerprint_if_like(known)
        boards[board] = replace(readings, fingerprint=fingerprint)
    return replace(survey, boards=boards)


def _with_recorded_calibrations(string: AnyString, survey: Survey[Readings], db: Path | None) -> Survey[Readings]:
    """Return the survey with each board marked as calibrated whose calibration arrived at a new board's word."""
    from cmutool.boards.cmu.calibration.origin import with_calibrated_flag
    from cmutool.records.search import last_value_in_record

    boards = dict(survey.boards)
    for board, readings in survey.boards.items():
        if readings.fingerprint and not readings.calibrated:
            recorded = partial(last_value_in_record, db, fingerprint=readings.fingerprint)
            boards[board] = with_calibrated_flag(readings, string.firmware, recorded)
    return replace(survey, boards=boards)


def _look_up(string: AnyString, survey: Survey[Readings], db: Path | None, simulated: bool) -> "KnownBoards":
    """Return the boards that the record knows, by ID. An unreadable record gives only a warning."""
    from cmutool.pack.known_boards import KnownBoards, look_up_boards
    from cmutool.records.database import Database
    from cmutool.records.history import History

    fingerprints = {id: readings.fingerprint for id, readings in survey.boards.items()}
    try:
        with Database(db) as database:
            return look_up_boards(History(database, simulated), string, fingerprints)
    except HardwareError:
        raise
    except CmutoolError as error:
        with progress_hidden():
            click.echo(f"Warning: the boards cannot be named. {error.cause}", err=True)
        return KnownBoards()


def _as_json(
    string: AnyString,
    survey: Survey[Readings],
    status: Status | None,
    battery: Battery | None,
    known_boards: "KnownBoards",
    simulated: bool,
) -> dict[str, Any]:
    """Return the whole output of `scan --json`."""
    output: dict[str, Any] = {
        "firmware": string.firmware.name,
        "program": string.program,
        "simulated": simulated,
        "count": survey.count,
        "line_errors": string.line.errors,
    }
    if not survey.numbered:
        output["numbered"] = False
    if string.in_service:
        output["status"] = asdict(status) if status else None
    if battery:
        output["battery"] = asdict(battery)
    output["boards"] = [_board_as_json(readings, known_boards) for readings in survey.boards.values()]
    return output


def _board_as_json(readings: Readings, known_boards: "KnownBoards") -> dict[str, Any]:
    """Return one board's readings and standing and, if the record knows it, its name and last verdict."""
    fields = asdict(readings)
    if readings.stress is None:
        del fields["stress"]
    fields["standing"] = known_boards.standing(readings.id).state
    possible = known_boards.possible.get(readings.id)
    if possible:
        fields["may_be"] = {"name": possible.name, "standing": possible.standing.state}
    known = known_boards.certain.get(readings.id)
    if known is None:
        return fields
    fields["name"] = known.name
    fields["last_verdict"] = None
    verdict = known.standing.verdict
    if verdict:
        fields["last_verdict"] = {key: getattr(verdict, key) for key in _VERDICT_KEYS}
    return fields


def _print_report(
    string: AnyString,
    survey: Survey[Readings],
    battery: Battery | None,
    known_boards: "KnownBoards",
    remarks: list[str],
) -> None:
    """Print the table of boards, what the record says of them, and any remarks on the string."""
    from cmutool.common.screen import new_console, table

    console = new_console()
    console.print(describe(string, survey.count))
    numeric_headers = ["ID", "Voltage", "Temperature", "Voltage word", "Temperature offset"]
    if string.in_service:
        numeric_headers.append("Stress")
        headers = numeric_headers
    else:
        headers = [*numeric_headers, ""]
    console.print(table(headers, [_row(readings) for readings in survey.boards.values()], right=numeric_headers))
    for known in [*known_boards.certain.values(), *known_boards.possible.values()]:
        console.print(printable(known.description))
    if battery:
        console.print(f"Battery: {battery}.")
    for remark in remarks:
        console.print(remark)


def _row(readings: Readings) -> list[object]:
    """Return one board's row. It ends with the stress in service, and otherwise with a mark for a new board."""
    row: list[object] = [
        readings.id,
        f"{readings.voltage_mv} mV",
        f"{readings.temperature_c} °C",
        readings.voltage_word,
        f"{readings.temperature_offset_c:g} °C",
    ]
    if readings.stress is not None:
        row.append(readings.stress)
    elif readings.calibrated is False:
        row.append("never calibrated")
    else:
        row.append("")
    return row


def _remarks(string: AnyString, survey: Survey[Readings], status: Status | None, is_status_hidden: bool) -> list[str]:
    """Return the lines about the string's status, its numbering and its line errors."""
    remarks = []
    if is_status_hidden:
        remarks.append("Status: it reaches the BMU, which does not show it.")
    elif string.in_service:
        remarks += _describe_status(status, first_id=min(survey.boards))
    if _is_slow_pack(string):
        remarks.append("This line is slow, so the boards were not looked up in the record. `cmutool health` does that.")
    if not survey.numbered:
        remark = (
            "The string is not numbered. Boards that share an ID cannot be told apart, so only the last of them is "
            "shown."
        )
        if not string.in_service:
            remark += " `cmutool ids` numbers them."
        remarks.append(remark)
    if string.line.errors:
        remarks.append(f"Line errors: {string.line.errors}. They point to a bad plug or to interference.")
    return remarks


def _describe_status(status: Status | None, first_id: int) -> list[str]:
    """Return the line that gives the status and, after a comms error, one that gives its likeliest cause."""
    if status is None:
        return ["Status: none is sent, so the BMU cannot protect the battery."]
    lines = [f"Status: {status}."]
    if status.comms_error:
        cause = "a board runs TestICal or has no program"
        if first_id > 2:
            cause = f"the IDs start at {first_id}"
        lines.append(f"The likeliest cause of that error is that {cause}.")
    return lines
