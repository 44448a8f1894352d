"""Commands for the line itself, and the commands that the paper sheet's keys stand for."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver import gate
from cmutool.boards.cmu.driver.string import send_pattern
from cmutool.boards.cmu.flash.image import starts_download
from cmutool.boards.cmu.protocol import CR, ESC, XOFF, XON
from cmutool.common.errors import InputError, LineError
from cmutool.console.commands import recording, reset_checks
from cmutool.console.commands.base import CommandGroup, Needs, Plan
from cmutool.console.commands.native_line import report_replies
from cmutool.console.model import explain, predict, unchecked_writes
from cmutool.console.model.arguments import CommandArguments
from cmutool.console.model.hazards import Hazard, NeedsTestical, battery_hazards, require_unique_ids, unsaved_hazards
from cmutool.console.model.marks import ANY_BOARD, Boards, name_boards
from cmutool.console.model.results import LineResult
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Session
from cmutool.console.session.wire_trace import show_bytes

group = CommandGroup("The line")

_DEFAULT_PATTERN_S = 10
# The paper sheet holds this key down for the scope.
HELD_U = re.compile("U+")
# The least time for which a row of Us is sent.
_HELD_U_S = 1
_RELEASED = "Released: every board listens."
_KEY_EXPLANATIONS = {
    ESC: "End the selection, so that every board listens",
    XOFF: "Start no-echo mode, for numbering by hand",
    XON: "End no-echo mode",
}
_RAW_ESCAPE = re.compile(rb"\\(?:x(?P<hex>[0-9A-Fa-f]{2})|(?P<letter>.))")
_RAW_ESCAPE_LETTERS = {b"r": CR, b"n": b"\n", b"e": ESC, b"b": b"\b", b"0": b"\0", b"\\": b"\\"}
_NO_CR_SUFFIX = "\\c"


@group.command("select BOARDS", example="select 2", in_service=True)
def select(args: CommandArguments) -> Plan:
    """Select boards, as 2x does. Native lines, and commands that name no board, then go to these only."""
    if args.is_empty:
        raise args.error("The board is missing.")
    state = args.state
    boards = args.take_boards()
    selects_all = ANY_BOARD in boards or (boards == state.ids and len(set(boards)) > 1)
    if selects_all:
        return _plan_key(ESC, state, _RELEASED)
    after = state.with_selection(frozenset(boards))

    def action(session: Session) -> None:
        session.connection.enter_modes(after)
        session.out.say(f"{name_boards(boards)}: selected, until Esc.")

    return Plan(explain.for_boards(boards, "select, until Esc"), action, after)


@group.command("release", example="release", alias="esc", in_service=True)
def release(args: CommandArguments) -> Plan:
    """End the selection. The key is Esc."""
    return _plan_key(ESC, args.state, _RELEASED)


@group.command("xoff", example="xoff")
def xoff(args: CommandArguments) -> Plan:
    """Start no-echo mode, for numbering by hand. The key is Ctrl-S."""
    message = f"No-echo mode, until Ctrl-Q. 1{args.state.firmware.number_command} numbers the boards."
    return _plan_key(XOFF, args.state, message)


@group.command("xon", example="xon", in_service=True)
def xon(args: CommandArguments) -> Plan:
    """End no-echo mode. The key is Ctrl-Q."""
    return _plan_key(XON, args.state, "No-echo mode is off.")


@group.command("break [anyway]", example="break", needs=Needs.PORT, in_service=True)
def send_break(args: CommandArguments) -> Plan:
    """Reset the boards, and say which were reset. The key is Alt-B. `anyway` gives up unsaved values."""
    state = args.state
    anyway = args.take_flag("anyway")
    after = predict.after_reset(state)
    explanation = "Send a break, which resets every board"
    if state.in_service:
        hazards = battery_hazards(gate.BREAK, state)
        return Plan(
            explanation, reset_checks.send_break_in_service, after, hazards, check=reset_checks.refuse_break_at_bmu
        )

    def action(session: Session) -> StringState:
        return reset_checks.send_break(session, state)

    hazards = []
    if not anyway:
        hazards = unsaved_hazards(state, loss="A reset loses that.", alternative="`break anyway` gives it up")
    return Plan(explanation, action, after, hazards, check=reset_checks.unknown_string_hazards)


@group.command("flood", example="flood")
def flood(args: CommandArguments) -> Plan:
    """Send the null flood. It must reset no board, and the reset logs show whether it did."""

    def action(session: Session) -> StringState:
        return reset_checks.send_flood(session, args.state)

    return Plan("Send the null flood, and check that it resets no board", action)


@group.command("pattern [SECONDS]", example="pattern 2", needs=Needs.PORT)
def pattern(args: CommandArguments) -> Plan:
    """Send U for the scope, and check its echo. It lasts 10 s, or as given. Ctrl-C ends it."""
    seconds: float = _DEFAULT_PATTERN_S
    if not args.is_empty:
        seconds = args.take_seconds()

    def action(session: Session) -> None:
        session.out.say(f"Sending U for {seconds:g} s.")
        _send_pattern(session, seconds, keep_going=lambda: False)

    return Plan(f"Send U for {seconds:g} s, for the scope", action, check=_refuse_broken_battery)


def plan_held_u(line: str, state: StringState) -> Plan:
    """Return the plan for a row of Us: send the scope's pattern for a moment, and then while the key is held."""
    if state.in_service:
        raise NeedsTestical("U", state)

    def action(session: Session) -> None:
        session.out.say("Sending U while the key is held.")
        _send_pattern(session, _HELD_U_S, keep_going=session.watch_held_key("U"))
        if line == "U":
            session.out.warn("Nothing was saved: that takes a small u.")

    return Plan("Send U for the scope, while the key is held", action, check=_refuse_broken_battery)


@group.command("raw [--exact] TEXT", example="raw 2sv", needs=Needs.PORT, in_service=True)
def raw(args: CommandArguments) -> Plan:
    r"""Send anything as it is, and then CR. TEXT may hold \r, \e and \xFF, and end in \c to leave out the CR.
    With --exact there is no CR and no padding. What it saves is recorded.
    """
    state = args.state
    typed = args.take_as_typed()
    exact = typed.startswith("--exact")
    text = typed.removeprefix("--exact").lstrip(" ")
    if not text:
        raise args.error("There is nothing to send.")
    data = _RAW_ESCAPE.sub(_unescape, text.removesuffix(_NO_CR_SUFFIX).encode(errors="replace"))
    if not exact and not text.endswith(_NO_CR_SUFFIX):
        data += CR
    if starts_download(state.half_line.encode("latin-1") + data):
        raise InputError(
            "This is the bootloader's password, at which every board erases its program.",
            "Load a program with `cmutool flash`, which checks the boards and records the load.",
        )

    pieces, _ = predict.split_raw(state.half_line, data)
    lines = [piece for piece in pieces if isinstance(piece, str)]
    may_save = any(unchecked_writes.may_write_flash(line, state) for line in lines)
    after = predict.after_raw(state, data)

    def check(session: Session) -> list[Hazard]:
        if may_save:
            _require_known_boards(session, lines, state)
        return battery_hazards(session.connection.line.gate.danger_of(data), state)

    def action(session: Session) -> StringState:
        if may_save:
            return _send_raw_and_record(session, data, lines, state, exact=exact)
        _send_raw(session, data, state, exact=exact)
        return after

    explanation = f"Send {show_bytes(data)} unchecked"
    if may_save:
        explanation += ". It may save, so the boards' flash is recorded before and after"
    return Plan(explanation, action, after, check=check)


def _plan_key(key: bytes, state: StringState, message: str) -> Plan:
    """Return the plan that sends ESC, XOFF or XON, and then shows a message."""
    after = predict.after_key(state, key)

    def action(session: Session) -> None:
        session.connection.send_key(key, state, after)
        session.out.say(message)

    return Plan(_KEY_EXPLANATIONS[key], action, after)


def _refuse_broken_battery(session: Session) -> list[Hazard]:
    """Raise the connection's error if the line leads to a battery whose chain is broken."""
    connection = session.connection
    if connection.error and connection.in_service:
        raise connection.error
    return []


def _send_pattern(session: Session, seconds: float, keep_going: Callable[[], bool]) -> None:
    """Send runs of U for this long, at least one, and more while `keep_going`. Report how many were echoed."""
    connection = session.connection
    end = connection.line.clock.now() + seconds
    if connection.testical_string:
        # End any no-echo mode. The pattern is sent even if the string has stopped answering.
        with suppress(LineError), session.tracker.noting_line_loss():
            connection.driver(timeout=0)

    sent = 0
    echoed = 0
    while keep_going() or sent == 0 or connection.line.clock.now() < end:
        connection.lose_sync()
        sent += 1
        if send_pattern(connection.line):
            echoed += 1
        session.check_timers()
    meaning = f"{echoed} of {sent} runs of U were echoed correctly"
    session.report(LineResult(None, "pattern echoes", echoed, meaning, good=echoed == sent))


def _require_known_boards(session: Session, lines: list[str], state: StringState) -> Boards:
    """Return the boards that raw lines may save. Raise InputError if the record could not tell which they are."""
    if not session.connection.string:
        raise InputError(
            "This may make the boards save, and while they do not answer that cannot be recorded.",
            "Mend the line, and type `scan`. Text without u, j, O or ! can be sent now.",
        )
    boards = state.ids
    if len(lines) == 1:
        boards = unchecked_writes.boards_reached(lines[0], state)
    require_unique_ids(boards, state)
    return boards


def _send_raw_and_record(
    session: Session, data: bytes, lines: list[str], before: StringState, *, exact: bool
) -> StringState:
    """Send unchecked bytes that may save, record the flash before and after, and return the state that they leave."""
    session.state = before
    session.ensure_connected()
    boards = _require_known_boards(session, lines, session.state)
    # Reading the flash drops any half line, so that is sent again.
    whole_data = before.half_line.encode("latin-1") + data
    before = replace(session.state, half_line="")
    session.state = before

    def send() -> None:
        after = predict.after_raw(before, whole_data)
        session.state = before.worst_case_with(after)
        _send_raw(session, whole_data, before, exact=exact)
        session.state = after

    recording.record_unchecked_write(session, boards, send)
    return session.state


def _send_raw(session: Session, data: bytes, before: StringState, *, exact: bool) -> None:
    """Send unchecked bytes, and show what comes back."""
    connection = session.connection
    received = connection.send_raw(data, before, exact=exact)
    meaning = f"Received {show_bytes(received) or 'nothing'}"
    session.out.show_result(LineResult(None, "bytes", received.decode("latin-1"), meaning))
    if before.in_service:
        connection.needs_reconnect = True
    else:
        replies = [line for line in received.split(CR) if protocol.parse_reply(line)]
        report_replies(session, replies)


def _unescape(escape: re.Match[bytes]) -> bytes:
    """Return the byte that an escape in `raw`'s text stands for. An unknown escape is sent as it is."""
    if escape["hex"]:
        return bytes.fromhex(escape["hex"].decode())
    return _RAW_ESCAPE_LETTERS.get(escape["letter"], escape[0])
