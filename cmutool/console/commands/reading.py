"""Commands that read the boards, and `expect`, which checks what they read."""

from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.interface import AnyCmu
from cmutool.boards.cmu.protocol import MAX_BOARDS, field_name, reset_reason
from cmutool.common.errors import InputError
from cmutool.common.limits import Limit
from cmutool.common.screen import table
from cmutool.console.commands.base import CommandGroup, Needs, Plan
from cmutool.console.commands.calibration_work import fields_not_in_flash
from cmutool.console.commands.in_service import plan_for_boards
from cmutool.console.commands.record_lookup import with_known_calibration
from cmutool.console.model import explain, results, service_results
from cmutool.console.model.arguments import FIELD_WORDS, CommandArguments, find_field
from cmutool.console.model.expected_range import ExpectedRange, take_range
from cmutool.console.model.hazards import Hazard
from cmutool.console.model.marks import Boards, name_boards
from cmutool.console.model.results import LineResult
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Session

group = CommandGroup("Reading")

# What `expect` can read, and the unit of each.
_EXPECT_UNITS = {
    "voltage": "mV",
    "bolt": "mV",
    "temperature": "°C",
    "link": "mV",
    "word": "",
    "temperature-offset": "°C",
    "link-offset": "",
    "bolt-word": "",
    "boards": "",
}
_READING_NAMES = {"bolt": "bolt voltage", "link": "link voltage"}


@group.command("scan", example="scan", needs=Needs.PORT, in_service=True)
def scan(args: CommandArguments) -> Plan:
    """Look at the string afresh: each board's ID, voltage, temperature and calibration."""

    def action(session: Session) -> None:
        session.connect(quietly=True)
        number_columns = ["ID", "Voltage", "Temperature"]
        if session.state.in_service:
            number_columns.append("Stress")
        number_columns.append("Offset")

        rows = []
        for cmu in session.each_cmu_to_read(session.state.ids):
            readings = with_known_calibration(session, cmu.readings())
            _record_scan_results(session, readings)
            rows.append(_scan_row(readings, session.state))
        session.describe_string()
        session.out.show(table([*number_columns, "Voltage word"], rows, right=number_columns))

    return Plan("Find the boards afresh, and read each one", action, only_reads=True)


@group.command("voltage [BOARDS]", example="voltage 1-3", in_service=True)
def voltage(args: CommandArguments) -> Plan:
    """Read the cell voltage."""
    return _plan_reading("voltage", args.take_boards())


@group.command("bolt [BOARDS]", example="bolt 2", in_service=True)
def bolt(args: CommandArguments) -> Plan:
    """Read the voltage at the bolt."""
    return _plan_reading("bolt", args.take_boards())


@group.command("temperature [BOARDS]", example="temperature all", in_service=True)
def temperature(args: CommandArguments) -> Plan:
    """Read the temperature."""
    return _plan_reading("temperature", args.take_boards())


@group.command("link [BOARDS]", example="link 2", in_service=True)
def link(args: CommandArguments) -> Plan:
    """Read the link voltage."""
    return _plan_reading("link", args.take_boards())


@group.command(f"read [{'|'.join(FIELD_WORDS)}] [BOARDS]", example="read word 2", in_service=True)
def read(args: CommandArguments) -> Plan:
    """Read calibration values. It says which are not saved."""
    fields = [field for field in args.state.firmware.letters if field in FIELD_WORDS.values()]
    word = args.take_keyword(FIELD_WORDS)
    if word:
        fields = [find_field(word, args.state)]
    boards = args.take_boards()

    def action(session: Session) -> StringState:
        state = session.state
        for cmu in session.each_cmu_to_read(boards):
            ram, flash = cmu.ram_and_flash()
            unsaved_fields = fields_not_in_flash(cmu.id, ram, flash)
            if state.unique_ids([cmu.id]):
                state = state.with_unsaved_fields(cmu.id, unsaved_fields)
            for field in fields:
                remark = ", not saved" if field in unsaved_fields else ""
                session.report(results.calibration_value(cmu.id, field, getattr(ram, field), state), remark)
        return state

    values = field_name(fields[0]) if word else "calibration values"
    return Plan(explain.for_boards(boards, f"read the {values}"), action, only_reads=True)


@group.command("resets [BOARDS] [clear]", example="resets 2", in_service=True)
def resets(args: CommandArguments) -> Plan:
    """Show the reset log, or clear it. Until it is cleared, its count is garbage."""
    clear = args.take_flag("clear")
    boards = args.take_boards()

    def show_logs(session: Session) -> None:
        for cmu in session.each_cmu_to_read(boards):
            count, codes = cmu.reset_log()
            remark = ""
            if codes:
                remark = "; newest first: " + ", ".join(reset_reason(code) for code in codes)
            session.report(results.reset_count(cmu.id, count), remark)

    def clear_logs(session: Session) -> None:
        session.tracker.send_to(boards, "^")
        session.out.say(f"{name_boards(boards)}: reset log cleared.")

    if not clear:
        return Plan(explain.for_boards(boards, "read the reset log"), show_logs, only_reads=True)
    if args.state.in_service:
        return plan_for_boards("^", boards, args.state)
    return Plan(explain.for_boards(boards, "clear the reset log"), clear_logs)


@group.command(
    f"expect [{'|'.join(_EXPECT_UNITS)}] [BOARDS] RANGE", example="expect voltage all 3.3..3.6 V", in_service=True
)
def expect(args: CommandArguments) -> Plan:
    """Check a range: LOW..HIGH, LOW to HIGH or VALUE +- TOLERANCE. With nothing but the range, check what the line
    before read. A script that fails one goes on, and ends with status 1.
    """
    quantity = args.take_keyword(_EXPECT_UNITS)
    if quantity == "boards":
        return _plan_expect_count(args.take_integer("count", 1, MAX_BOARDS))
    expected = take_range(args)
    if quantity is None:
        args.require_empty()
        return _plan_expect_previous(expected)

    # These raise InputError now, before anything is sent, if the firmware or the range does not suit the quantity.
    if quantity in FIELD_WORDS:
        find_field(quantity, args.state)
    limit = expected.limit(_EXPECT_UNITS[quantity], quantity)
    boards = args.take_boards()

    def action(session: Session) -> None:
        for cmu in session.each_cmu_to_read(boards):
            result = _read_quantity(quantity, cmu, session.state)
            _check_result(session, result, expected.limit(result.unit, result.name))

    return Plan(explain.for_boards(boards, f"check the {quantity} against {limit}"), action, only_reads=True)


def _record_scan_results(session: Session, readings: Readings) -> None:
    """Record a board's row of the scan as results, for the JSON and the exit status."""
    board = readings.id
    session.out.record_result(results.reading(board, "voltage", readings.voltage_mv))
    session.out.record_result(results.reading(board, "temperature", readings.temperature_c))
    session.out.record_result(results.scanned_voltage_word(readings, session.state))
    if readings.stress is not None:
        session.out.record_result(service_results.stress(board, readings.stress))


def _scan_row(readings: Readings, state: StringState) -> list[object]:
    """Return a board's row of the scan's table."""
    row: list[object] = [readings.id, f"{readings.voltage_mv} mV", f"{readings.temperature_c} °C"]
    if readings.stress is not None:
        row.append(readings.stress)
    row.append(f"{readings.temperature_offset_c:g} °C")
    word = results.scanned_voltage_word(readings, state)
    row.append(word.meaning.removeprefix("word "))
    return row


def _plan_reading(quantity: str, boards: Boards) -> Plan:
    """Return the plan that reads and shows one quantity of each board."""

    def action(session: Session) -> None:
        for cmu in session.each_cmu_to_read(boards):
            session.report(_read_quantity(quantity, cmu, session.state))

    name = _READING_NAMES.get(quantity, quantity)
    return Plan(explain.for_boards(boards, f"read the {name}"), action, only_reads=True)


def _read_quantity(quantity: str, cmu: AnyCmu, state: StringState) -> LineResult:
    """Read a measurement or a calibration value from a board, by the word that the user types for it."""
    match quantity:
        case "voltage":
            return results.reading(cmu.id, "voltage", cmu.voltage())
        case "bolt":
            return results.reading(cmu.id, "bolt voltage", cmu.bolt_voltage())
        case "temperature":
            return results.reading(cmu.id, "temperature", cmu.temperature())
        case "link":
            return results.reading(cmu.id, "link voltage", cmu.link_voltage())
    field = FIELD_WORDS[quantity]
    return results.calibration_value(cmu.id, field, cmu.value(field), state)


def _plan_expect_count(count: int) -> Plan:
    """Return the plan that counts the boards afresh, and checks that there are this many."""

    def action(session: Session) -> None:
        session.connect(quietly=True)
        result = LineResult(None, "boards", len(session.state.ids), "")
        _check_result(session, result, Limit(count, count))

    return Plan(f"Count the boards afresh, and check that they are {count}", action)


def _plan_expect_previous(expected: ExpectedRange) -> Plan:
    """Return the plan that checks the last quantity that the line before read, on each board that it read."""
    expected.require_valid_in_some_unit()

    def check(session: Session) -> list[Hazard]:
        if not session.previous_results:
            raise InputError("The line before read nothing to check.", "Name what to read: expect voltage 2 3.4..3.5")
        return []

    def action(session: Session) -> None:
        name = session.previous_results[-1].name
        for result in session.previous_results:
            if result.name == name:
                _check_result(session, result, expected.limit(result.unit, result.name))

    return Plan("Check what the line before read against this range", action, check=check)


def _check_result(session: Session, result: LineResult, limit: Limit) -> None:
    """Show whether a result is within the limit. One that is no number fails."""
    value = result.value
    good = isinstance(value, int | float) and limit.holds(value)
    found = result.meaning
    if value is not None:
        found = f"{result.name} {value} {result.unit}".strip()
    verdict = "pass" if good else "FAIL"
    meaning = f"{found}: {verdict}, expected {limit}"
    session.out.show_result(LineResult(result.board, result.name, value, meaning, result.unit, good))
