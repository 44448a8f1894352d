"""Commands that change IDs and calibration values."""

from dataclasses import replace

from cmutool.boards.cmu.console.commands import flash_checks
from cmutool.boards.cmu.console.commands.plans import Group, Plan
from cmutool.boards.cmu.console.commands.reading import FIELDS, find_field
from cmutool.boards.cmu.console.model import findings
from cmutool.boards.cmu.console.model.arguments import Words
from cmutool.boards.cmu.console.model.findings import Finding
from cmutool.boards.cmu.console.model.hazards import hazards_of, number_first
from cmutool.boards.cmu.console.model.native import Op
from cmutool.boards.cmu.console.model.state import Boards, StringState, name_boards
from cmutool.boards.cmu.console.session.session import Session
from cmutool.boards.cmu.driver import saving
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.numbering import number_and_save, require_room
from cmutool.boards.cmu.protocol import MAX_BOARDS, REV64, beeper_divider, decode_value
from cmutool.boards.cmu.steps.per_board import DIVIDERS
from cmutool.boards.cmu.steps.questions import PLAUSIBLE_C, PLAUSIBLE_MV
from cmutool.errors import InputError
from cmutool.units import parse_quantity

group = Group("Numbering and calibrating")

_CALIBRATED = {
    "voltage": "voltage_word",
    "temperature": "temperature_offset",
    "temp": "temperature_offset",
    "link": "link_offset",
    "bolt": "bolt_word",
}


def distinct_boards(words: Words) -> Boards:
    boards = words.boards()
    if len(set(boards)) < len(boards):
        raise InputError("These boards share an ID, so they cannot be told apart.", number_first(words.state))
    return boards


@group.command("number [FIRST]", "number 1")
def number(words: Words) -> Plan:
    """Number the boards, and save. They count from 1, or from FIRST."""
    state = words.state
    first = words.whole_number("first ID", 1, MAX_BOARDS) if words else 1
    require_room(first, len(state.ids))
    after = state.with_modes(selection=None).do(Op("number", first), state.ids)

    def action(session: Session) -> StringState:
        ids = number_and_save(session.connection.driver(), first, state.ranges)
        session.out.report(Finding(None, "boards", len(ids), f"{name_boards(ids)}: numbered and saved.", good=True))
        return replace(after.with_ids(tuple(ids)), unsaved=frozenset())

    return Plan(action, replace(after, unsaved=frozenset()))


@group.command("calibrate voltage|temperature|link|bolt [BOARDS] READING", "calibrate voltage 2 3.451 V", ["cal"])
def calibrate(words: Words) -> Plan:
    """Calibrate to the meter's reading, in RAM; the link is calibrated to zero, and takes none. A value that comes
    out of range is undone."""
    state = words.state
    field = _CALIBRATED[words.choice(_CALIBRATED)]
    if field not in state.firmware.letters:
        raise InputError("Only rev64 has a word for the bolt.", "`calibrate voltage` covers both on these boards.")
    reading = 0.0
    if field == "temperature_offset":
        reading = parse_quantity(words.value("reading"), "°C", PLAUSIBLE_C)
    elif field != "link_offset":
        reading = parse_quantity(words.value("reading"), "mV", PLAUSIBLE_MV, ("V", "mV"))
    named = bool(words)
    boards = distinct_boards(words)
    if not named and len(boards) > 1 and field != "link_offset":
        raise words.refusal("Name the board, or select one: else every board gets one board's reading.")

    def action(session: Session) -> StringState:
        after = state
        for cmu in session.each(boards):
            kept = _calibrate(session, cmu, field, reading)
            after = replace(after, unsaved=after.unsaved | {(field, cmu.id)}) if kept else after
        return after

    return Plan(action, state.do(Op("calibrate", field=field), boards))


def _calibrate(session: Session, cmu: Cmu, field: str, reading: float) -> bool:
    """False if the new value was out of range, and the old one is back."""
    old = cmu.value(field)
    good = False
    try:
        if field == "link_offset":
            value, name, now = cmu.zero_link(), "link voltage", cmu.link_voltage()
        elif field == "bolt_word":
            session.tracker.tell((cmu.id,), f"{round(reading)}'Vc", [" "])
            value, name, now = cmu.value(field), "bolt voltage", cmu.bolt_voltage()
        elif field == "voltage_word":
            name, (value, now) = "voltage", cmu.calibrate_voltage(reading)
        else:
            name, (value, now) = "temperature", cmu.calibrate_temperature(reading)
        finding = findings.calibration_value(cmu.id, field, value, session.state)
        good = bool(finding.good)
    finally:
        if not good:
            cmu.write(field, old)
    session.report(replace(finding, good=good), "" if good else "; undone")
    if good:
        session.note_meter(cmu.id, field, reading)
        session.report(findings.reading(cmu.id, name, now))
    return good


@group.command(f"write {'|'.join(FIELDS)} [BOARDS] VALUE", "write word 2 32768")
def write(words: Words) -> Plan:
    """Set a calibration value in RAM. Give it as the board holds it: decimal, or hex after $."""
    state = words.state
    field = find_field(words.choice(FIELDS), state)
    op = Op("write", words.whole_number("value", -0x8000, 0xFFFF), field)
    boards = words.boards()
    value = decode_value(field, op.number or 0)

    def action(session: Session) -> None:
        for cmu in session.each(boards):
            cmu.write(field, value)
            now = session.connection.driver().board(value if field == "id" else cmu.id).value(field)
            session.report(findings.calibration_value(cmu.id, field, now, state), ", not saved yet")

    return Plan(action, state.do(op, boards), list(hazards_of(op, boards, state)))


@group.command("octave [BOARDS] [divider] [N]", "octave 2 divider 4")
def octave(words: Words) -> Plan:
    """Step the beeper to its next octave. With `divider`, set that to 1, 2, 4 or 8."""
    if words.state.firmware is REV64:
        raise InputError("rev64 boards have no octaves to choose from.")
    divider = words.whole_number("divider", 1, 8) if words.keyword(["divider"]) else None
    if divider not in (None, *DIVIDERS):
        raise words.refusal("The divider is 1, 2, 4 or 8.")
    boards = distinct_boards(words)

    def action(session: Session) -> None:
        for cmu in session.each(boards):
            cmu.set_divider(divider or cmu.divider() * 2 % 15)
            now = beeper_divider(cmu.value("clock_word"))
            session.report(Finding(cmu.id, "beeper divider", now, f"beeper divider {now}, not saved yet"))

    return Plan(action, words.state.do(Op("octave"), boards))


@group.command("save [BOARDS]", "save 2")
def save(words: Words) -> Plan:
    """Save to flash, and read it back. A value that is out of range is put back first."""
    state, boards = words.state, distinct_boards(words)
    after = state.do(Op("save"), boards)

    def action(session: Session) -> StringState:
        saves = {
            cmu.id: saving.save_checked(cmu, state.firmware, state.ranges, {}) for cmu in session.each(boards, "Saving")
        }
        for board, field in ((board, field) for board, saved in saves.items() for field in saved.put_back):
            name = field.replace("_", " ")
            session.report(Finding(board, name, None, f"the {name} was out of range, and is undone", good=False))
        return flash_checks.report_saves(session, saves, after)

    return Plan(action, after)


@group.command("undo [BOARDS]", "undo 2")
def undo(words: Words) -> Plan:
    """Put the saved calibration values back. IDs stay as they are."""
    state, boards = words.state, distinct_boards(words)
    after = state.do(Op("save"), boards)
    after = replace(after, unsaved=after.unsaved | {mark for mark in state.unsaved if mark[0] == "id"})

    def action(session: Session) -> None:
        for cmu in session.each(boards):
            changed = flash_checks.unsaved_fields(cmu.ram(), cmu.flash(), state.firmware)
            saving.undo(cmu, state.firmware, *(field for field in changed if field != "id"))
        session.out.say(f"{name_boards(boards)}: the saved values are back.")

    return Plan(action, after)
