"""Commands and native lines for a string in service, which is one that runs a battery's program.

These lines are not parsed as TestICal's are. The driver's table of dangers says what consent each needs, and the
driver's gate refuses to send it without that consent.
"""

import re
from dataclasses import replace
from functools import partial

from cmutool.boards.cmu.driver import gate
from cmutool.boards.cmu.driver.gate import Consent, Danger
from cmutool.boards.cmu.in_service import BMU_ID, require_line_fits
from cmutool.boards.cmu.protocol import MAX_BOARDS
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.common.errors import InputError, LineError
from cmutool.console.commands import in_place, recording
from cmutool.console.commands.base import CommandGroup, Needs, Plan
from cmutool.console.model import explain, predict, service_results, unchecked_writes
from cmutool.console.model.arguments import CommandArguments
from cmutool.console.model.hazards import (
    CONSENT_LEVELS,
    RELEASE_HINT,
    Hazard,
    battery_hazards,
    line_hazards,
    require_unique_ids,
)
from cmutool.console.model.marks import Boards, name_boards
from cmutool.console.model.native import Verb, parse
from cmutool.console.model.native_help import BMU_COMMANDS, commands_in, native_commands
from cmutool.console.model.results import LineResult
from cmutool.console.model.state import StringState
from cmutool.console.model.typing_errors import check_service_line
from cmutool.console.session.session import Session

group = CommandGroup("In service")

_CONSENT_MESSAGES = {
    Consent.READ: "On a string in service, only reads are sent without a question.",
    Consent.CHANGE: "Lines that change state are now sent without a question. Dangerous ones are not.",
    Consent.OFF_BATTERY: "The boards count as off the battery, so every line is now sent without a question.",
}
# `2x` at the start of a line, or `2X` as a whole line.
_SELECTION = re.compile(r"[0-9]+ *x|[0-9]+ *X$")
_ADDRESS = re.compile(r"([0-9]+) *s")
# Of the lines that have no danger, only these have no read. Nothing runs after a backslash.
_ASKS_NOTHING = re.compile(r"[0-9sSd\] -]*(\\.*)?")
# Calibrating or writing a value that belongs to one board.
_SETS_OWN_VALUE = re.compile(r"'[vVti] *[cw]")
_PLAIN_REPLIES = {
    "\\Done": "written to flash",
    "\\FAIL": "the board could not do that",
    "\\?": "the board refused that",
}
_CONSENT_EXPLANATIONS = {
    Consent.READ: "In service, send only reads without a question",
    Consent.CHANGE: "In service, send lines that change state without a question",
    Consent.OFF_BATTERY: "Take the boards to be off the battery, and send every line without a question",
}


@group.command("stress [BOARDS]", example="stress 1-3", in_service=True)
def stress(args: CommandArguments) -> Plan:
    """Show the stress, and its log. The log has the worst since it was cleared, and the extremes."""
    if not args.state.in_service:
        raise InputError("TestICal measures no stress.", "Only a battery's program does.")
    boards = args.take_boards()

    def action(session: Session) -> None:
        string = session.connection.require_service()
        for board in session.each_id(boards):
            cmu = string.board(board)
            session.report(service_results.stress_log(board, cmu.stress_log()))
            session.report(service_results.stress(board, cmu.stress()))

    return Plan(explain.for_boards(boards, "read the stress, and its log"), action, only_reads=True)


@group.command(f"allow {'|'.join(CONSENT_LEVELS)}", example="allow changes", needs=Needs.NOTHING)
def allow(args: CommandArguments) -> Plan:
    """Say what may be sent in service unasked. `changes` lets through lines that change state, such as clearing a log.
    `off-battery` is your word that the boards are on no battery, and lets everything through. Either ends if the line
    is lost.
    """
    consent = CONSENT_LEVELS[args.take_required_keyword(CONSENT_LEVELS)]

    def action(session: Session) -> None:
        session.out.say(_CONSENT_MESSAGES[consent])

    return Plan(_CONSENT_EXPLANATIONS[consent], action, replace(args.state, consent=consent))


def plan_service_line(line: str, state: StringState) -> Plan:
    """Return the plan for a native line on a string in service."""
    check_service_line(line, state.firmware)
    selection = _SELECTION.match(line)
    if selection:
        return _plan_selection(selection[0], line[selection.end() :].strip(), state)
    if state.modes.selection is None:
        return plan_for_boards(line, None, state)
    return plan_for_boards(line, state.listening, state)


def plan_for_boards(line: str, boards: Boards | None, state: StringState) -> Plan:
    """Return the plan that sends a line to each of these boards in turn, or with None to the whole string."""
    if boards is None and gate.asks_every_board(line, state.firmware, state.program):
        # Replies from every board at once would hold the status bytes up, so ask them one by one.
        boards = state.ids
    if boards == ():
        raise InputError("No board is listening.", RELEASE_HINT)

    line = in_place.with_bolt_word(line, state)
    longest_line = line if boards is None else f"{MAX_BOARDS}s{line}"
    require_line_fits(longest_line, state.firmware)
    danger = gate.danger_of_line(longest_line, state.firmware, state.program)
    hazards = battery_hazards(danger, state)
    reaches_several = len(boards or state.ids) > 1 and not _ADDRESS.match(line)
    if reaches_several and _SETS_OWN_VALUE.search(line):
        hazards.append(Hazard("Several boards would get one board's value.", "Select one first, as with 2x."))
    written_boards: Boards = ()
    if unchecked_writes.may_write_flash(line, state):
        written_boards = boards or unchecked_writes.boards_reached(line, state)
        # Only the last board of each ID can be read, so the record would miss the others' changes.
        require_unique_ids(written_boards, state)

    def action(session: Session) -> None:
        send = partial(_send_to_boards, session, danger=danger)
        if not written_boards:
            send(line, boards)
            return

        def write() -> None:
            send(line, boards)
            in_place.verify(session, line, written_boards, send)

        with session.confirmed(in_place.check_references(session, line, written_boards)):
            recording.record_unchecked_write(session, written_boards, write)

    only_reads = danger is None and not _ASKS_NOTHING.fullmatch(line)
    return Plan(_explain_line(line, boards, danger, state), action, hazards=hazards, only_reads=only_reads)


def _explain_line(line: str, boards: Boards | None, danger: Danger | None, state: StringState) -> str:
    """Return what a line does in service, and to which boards."""
    known = native_commands(state)
    commands = line
    who = name_boards(boards or state.ids)
    remark = ""
    board = None
    address = _ADDRESS.match(line)
    if address:
        commands = line[address.end() :]
        board = int(address[1])
        who = f"CMU {board}"
        if board == BMU_ID and board not in state.ids:
            who = "The BMU"
            known |= {command.name: command for command in BMU_COMMANDS}
        elif not state.boards_with_ids([board]):
            remark = ", though no such board was found"
        if boards is not None and board not in boards:
            who = "No board"
            remark = f", since CMU {board} is not selected"
    if danger:
        remark += f". {danger.reason}"
    phrases = []
    for number, command in commands_in(commands, known):
        if command.name == "s" and board is not None and number != str(board):
            # The other boards have stopped listening at the first address.
            phrases.append("the rest reaches no board")
            break
        phrases.append(command.summary_with(number))
    phrase = "; ".join(phrases) or f"send `{line}`"
    return f"{who}: {phrase}{remark}"


def _plan_selection(selection: str, rest_of_line: str, state: StringState) -> Plan:
    """Return the plan for a line that starts with `2x` or `2X`.

    The selection is never sent, since it would shut the BMU out too. The console addresses each later line instead.
    """
    operations = parse(selection, state.firmware)
    if operations[0].verb is Verb.SELECT:
        state = state.with_selection(None)
    effects = predict.effects_of_line(state, operations)
    after = effects[-1].after
    hazards = line_hazards(effects)
    explanation = explain.native_line(effects)
    if rest_of_line:
        rest_plan = plan_for_boards(rest_of_line, after.listening, after)
        return Plan(f"{explanation}. {rest_plan.explanation}", rest_plan.action, after, [*hazards, *rest_plan.hazards])

    def action(session: Session) -> None:
        session.out.say(f"{name_boards(after.listening)}: selected, until Esc.")

    return Plan(explanation, action, after, hazards)


def _send_to_boards(session: Session, line: str, boards: Boards | None, danger: Danger | None) -> None:
    """Send the line as `plan_for_boards` describes, and say what came of it."""
    string = session.connection.require_service()
    answered = False
    try:
        if boards is None:
            answered = _send_and_report(session, string, line)
        else:
            for board in session.each_id(boards):
                if _send_and_report(session, string, f"{board}s{line}"):
                    answered = True
    finally:
        if danger:
            # It may have changed the selection, the checksums or the IDs.
            session.connection.reconnect_before_next_line()

    if answered:
        return
    if danger:
        session.out.say(f"Sent, with its checksum: {danger.reason}.")
        return
    if not _ASKS_NOTHING.fullmatch(line):
        raise LineError("The line was sent once, but no board answered.", "`scan` shows the IDs that the string has.")
    session.out.say("Sent, with its checksum.")


def _send_and_report(session: Session, string: ServiceString, line: str) -> bool:
    """Send one line with its checksum, and show the replies. Return whether anything came back."""
    answer = string.run(line)
    remark = "" if answer.checked else " (no checksum)"
    for reply in answer.replies:
        result = service_results.explain_reply(reply, session.state)
        session.report(replace(result, reply=f"\\{reply.board:03}:{reply.tag} {reply.text}"), remark)
    for text in answer.others:
        meaning = _PLAIN_REPLIES.get(text, "text that is not a reading")
        session.out.show_result(LineResult(None, "bytes", None, meaning, reply=text))
    return bool(answer.replies or answer.others)
