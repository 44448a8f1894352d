"""Commands that change nothing."""

from collections.abc import Callable
from functools import partial

from cmutool.boards.cmu.calibration import was_calibrated
from cmutool.boards.cmu.console.commands.calibration_work import fields_not_in_flash
from cmutool.boards.cmu.console.commands.plans import Group, Needs, Plan
from cmutool.boards.cmu.console.model import findings
from cmutool.boards.cmu.console.model.arguments import Words
from cmutool.boards.cmu.console.model.findings import Finding
from cmutool.boards.cmu.console.model.state import Boards, StringState, name_boards
from cmutool.boards.cmu.console.session.session import Session
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.errors import InputError
from cmutool.screen import table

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
                findings.voltage_word(found, was_calibrated(board.ram(), session.state.firmware), session.state),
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
            ram, flash = cmu.ram_and_flash()
            unsaved = fields_not_in_flash(cmu.id, ram, flash)
            state = state.with_unsaved(cmu.id, unsaved) if state.alone([cmu.id]) else state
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


def take(what: str, cmu: Cmu, state: StringState) -> Finding:
    if what in MEASURES:
        name, measure = MEASURES[what]
        return findings.reading(cmu.id, name, measure(cmu))
    return findings.calibration_value(cmu.id, FIELDS[what], cmu.value(FIELDS[what]), state)


def _report(what: str, boards: Boards, session: Session) -> None:
    for cmu in session.each(boards):
        session.report(take(what, cmu, session.state))
