"""Commands that change nothing."""

import re
from collections.abc import Callable
from functools import partial

from cmutool.boards.cmu.console.commands.flash_checks import unsaved_fields, with_unsaved
from cmutool.boards.cmu.console.commands.plans import Group, Needs, Plan
from cmutool.boards.cmu.console.model import findings
from cmutool.boards.cmu.console.model.arguments import Words
from cmutool.boards.cmu.console.model.findings import Finding
from cmutool.boards.cmu.console.model.state import Boards, StringState, name_boards
from cmutool.boards.cmu.console.session.session import Session
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.protocol import MAX_BOARDS
from cmutool.errors import InputError
from cmutool.limits import Limit
from cmutool.screen import table
from cmutool.units import parse_quantity

group = Group("Reading")

MEASURES: dict[str, tuple[str, Callable[[Cmu], int | None]]] = {
    "voltage": ("voltage", Cmu.voltage),
    "bolt": ("bolt voltage", Cmu.bolt_voltage),
    "temperature": ("temperature", Cmu.temperature),
    "link": ("link voltage", Cmu.link_voltage),
}
FIELDS = {
    "word": "voltage_word",
    "temperature-offset": "temperature_offset",
    "link-offset": "link_offset",
    "bolt-word": "bolt_word",
    "clock": "clock_word",
    "id": "id",
}
_RANGE = re.compile(r"(.*?)\s*(\.\.|\bto\b|(?<=[0-9])-(?=[^\s]*[0-9]\s*[^\s0-9]*$)|±|\+/?-)\s*([-+−$.,]?[0-9].*)")


def find_field(word: str, state: StringState) -> str:
    if FIELDS[word] not in state.firmware.letters:
        raise InputError(f"{state.firmware.name} boards have no letter for `{word}`.")
    return FIELDS[word]


@group.command("scan", "scan", needs=Needs.PORT)
def scan(words: Words) -> Plan:
    """Look at the string afresh: each board's ID, voltage, temperature and calibration."""

    def action(session: Session) -> None:
        session.connect(quietly=True)
        rows = []
        for board in session.each(session.state.ids):
            found = board.readings()
            seen = [
                findings.reading(board.id, "voltage", found.voltage_mv),
                findings.reading(board.id, "temperature", found.temperature_c),
                findings.calibration_value(board.id, "voltage_word", found.voltage_word, session.state),
            ]
            for finding in seen:
                session.out.keep(finding)
            word = seen[2].meaning.removeprefix("word ")
            offset = f"{found.temperature_offset_c:g} °C"
            rows.append([board.id, f"{found.voltage_mv} mV", f"{found.temperature_c} °C", offset, word])
        headers = ["ID", "Voltage", "Temperature", "Offset", "Voltage word"]
        session.out.say(session.tracker.describe())
        session.out.show(table(headers, rows, right=headers[:4]))

    return Plan(action)


@group.command("voltage [BOARDS]", "voltage 1-3", aliases=["volts"])
def voltage(words: Words) -> Plan:
    """Read the cell voltage."""
    return Plan(partial(_report, "voltage", words.boards()))


@group.command("bolt [BOARDS]", "bolt 2")
def bolt(words: Words) -> Plan:
    """Read the voltage at the bolt."""
    words.keyword(["voltage"])
    return Plan(partial(_report, "bolt", words.boards()))


@group.command("temperature [BOARDS]", "temperature all", aliases=["temp"])
def temperature(words: Words) -> Plan:
    """Read the temperature."""
    return Plan(partial(_report, "temperature", words.boards()))


@group.command("link [BOARDS]", "link 2")
def link(words: Words) -> Plan:
    """Read the link voltage."""
    return Plan(partial(_report, "link", words.boards()))


@group.command(f"read [{'|'.join(FIELDS)}] [BOARDS]", "read word 2", aliases=["values"])
def read(words: Words) -> Plan:
    """Read calibration values. It says which are not saved."""
    word = words.keyword(FIELDS)
    fields = [find_field(word, words.state)] if word else list(words.state.firmware.letters)
    boards = words.boards()

    def action(session: Session) -> StringState:
        state = session.state
        for cmu in session.each(boards):
            ram = cmu.ram()
            unsaved = unsaved_fields(ram, cmu.flash(), state.firmware)
            state = with_unsaved(state, cmu.id, unsaved) if state.alone([cmu.id]) else state
            for field in fields:
                finding = findings.calibration_value(cmu.id, field, getattr(ram, field), state)
                session.report(finding, ", not saved" * (field in unsaved))
        return state

    return Plan(action)


@group.command("resets [BOARDS] [clear]", "resets 2")
def resets(words: Words) -> Plan:
    """Show the reset log, or clear it. Until it is cleared, its count is garbage."""
    clear = words.keyword(["clear"])
    boards = words.boards()

    def show(session: Session) -> None:
        for cmu in session.each(boards):
            count, reasons = cmu.reset_log()
            newest = f"; newest first: {', '.join(map(findings.reset_reason, reasons))}" if reasons else ""
            session.report(findings.reset_count(cmu.id, count), newest)

    def wipe(session: Session) -> None:
        session.tracker.tell(boards, "^")
        session.out.say(f"{name_boards(boards)}: reset log cleared.")

    return Plan(wipe if clear else show)


_EXPECTED = [*MEASURES, "word", "temperature-offset", "link-offset", "bolt-word", "boards"]


@group.command(f"expect [{'|'.join(_EXPECTED)}] [BOARDS] RANGE", "expect voltage all 3.3..3.6 V")
def expect(words: Words) -> Plan:
    """Check a range: LOW..HIGH, LOW to HIGH or VALUE +- TOLERANCE. With nothing but the range, check what the line
    before read. A script that fails one goes on, and ends with status 1."""
    state = words.state
    what = words.keyword(_EXPECTED)
    if what == "boards":
        return Plan(partial(_expect_count, words.whole_number("count", 1, MAX_BOARDS)))
    match = _RANGE.fullmatch(words.take_rest())
    if not match:
        raise words.refusal("Give the range as LOW..HIGH or VALUE +- TOLERANCE.", words.text.partition(" ")[0])
    words.put_back(match[1])
    limit = partial(_limit, words.value("range"), match[2], match[3])
    if what is None:
        words.end()
        _check_in_some_unit(limit)
        return Plan(partial(_expect_last, limit))
    if what in FIELDS:
        find_field(what, state)
    limit("°C" if what.startswith("temperature") else "" if what in FIELDS else "mV")
    boards = words.boards()

    def action(session: Session) -> None:
        for cmu in session.each(boards):
            _judge(session, _take(what, cmu, session.state), limit)

    return Plan(action)


def _take(what: str, cmu: Cmu, state: StringState) -> Finding:
    if what in MEASURES:
        name, measure = MEASURES[what]
        return findings.reading(cmu.id, name, measure(cmu))
    return findings.calibration_value(cmu.id, FIELDS[what], cmu.value(FIELDS[what]), state)


def _report(what: str, boards: Boards, session: Session) -> None:
    for cmu in session.each(boards):
        session.report(_take(what, cmu, session.state))


def _limit(left: str, between: str, right: str, unit: str) -> Limit:
    def number(text: str, most: float) -> float:
        # A bare number under 10 is in volts, unless the other end says mV.
        bare = ("V", "mV") if unit == "mV" and not right.lower().endswith("mv") else ()
        return parse_quantity(text, unit, (-most, most) if bare else (-1e6, 1e6), bare)

    if between in ("..", "to", "-"):
        low, high = number(left, 9999), number(right, 9999)
    else:
        middle = parse_quantity(left, unit, (-9999, 9999), ("V", "mV")) if unit == "mV" else number(left, 0)
        low, high = (round(middle + sign * number(right, 999), 6) for sign in (-1, 1))
    if low > high:
        raise InputError(f"The range {Limit(low, high, unit)} is inverted.", "Give the low end first, with its unit.")
    return Limit(low, high, unit)


def _check_in_some_unit(limit: Callable[[str], Limit]) -> None:
    for unit in ("", "°C"):
        try:
            limit(unit)
        except InputError:
            continue
        return
    limit("mV")


def _judge(session: Session, finding: Finding, limit: Callable[[str], Limit]) -> None:
    allowed, value = limit(finding.unit), finding.value
    good = isinstance(value, int | float) and allowed.holds(value)
    shown = f"{finding.name} {value} {finding.unit}".strip() if value is not None else finding.meaning
    verdict = f"{shown}: {'pass' if good else 'FAIL'}, expected {allowed}"
    session.out.report(Finding(finding.board, finding.name, value, verdict, finding.unit, good))


def _expect_last(limit: Callable[[str], Limit], session: Session) -> None:
    if not session.last_findings:
        raise InputError("The line before read nothing to check.", "Name what to read: expect voltage 2 3.4..3.5")
    name = session.last_findings[-1].name
    for finding in (finding for finding in session.last_findings if finding.name == name):
        _judge(session, finding, limit)


def _expect_count(count: int, session: Session) -> None:
    session.connect(quietly=True)
    found = Finding(None, "boards", len(session.state.ids), "")
    _judge(session, found, lambda unit: Limit(count, count))
