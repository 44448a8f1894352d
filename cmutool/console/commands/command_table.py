"""The table of all named commands, and the `help` command that shows it and the boards' own commands."""

import re
from dataclasses import replace

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from cmutool.boards.cmu.protocol import REV61, REV64
from cmutool.common.errors import InputError
from cmutool.common.programs import TESTICAL
from cmutool.console.commands import (
    calibrating,
    general,
    in_service,
    outputs,
    procedure,
    reading,
    repeating,
    sourcing,
    wire,
)
from cmutool.console.commands.base import ConsoleCommand, Needs, Plan
from cmutool.console.model.arguments import CommandArguments, suggest_word
from cmutool.console.model.native_help import RARE_COMMANDS, NativeCommand, commands_in, native_commands
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Session

# In the order that `help` lists them.
GROUPS = [
    reading.group,
    calibrating.group,
    outputs.group,
    wire.group,
    procedure.group,
    in_service.group,
    repeating.group,
    sourcing.group,
    general.group,
]

# With this, the list fits on 24 rows together with the prompt, its menu and the toolbar.
_HELP_FOOTER = """\
Name boards as 3, 1-4,7 or all; else it is the selection, or all: `bypass 2 on`.
The boards' own lines, such as 2x and 3451'vc, work too: see `help native`.
Keys: Tab complete, Esc release, Alt-B break, Ctrl-S xoff, Ctrl-Q xon.
`help calibrate` or `help 'vc` explains one command."""
# `help native` has no room for these, such as the read and write of each value but the voltage word. Tab offers them.
_UNLISTED = re.compile(r"'[^v][rw]|Tc|Er")
# A topic with this many letters, and nothing else, is a word and not a native line.
_SHORTEST_WORD = 3


@general.group.command("help [COMMAND]", example="help calibrate", needs=Needs.NOTHING)
def show_help(args: CommandArguments) -> Plan:
    """List the commands, or explain one. `help native` lists the boards' own."""
    topic = args.take_rest()
    command = find_command(topic)
    if not topic:
        explanation = "List the commands"
        page = _overview_page()
    elif topic.lower() == "native":
        explanation = "List the boards' own commands"
        page = _native_overview_page(args.state)
    elif command:
        explanation = f"Explain `{command.name}`"
        page = _command_page(command)
    else:
        explanation = f"Explain the boards' own `{topic}`"
        page = _native_page(topic, args.state)

    def action(session: Session) -> None:
        session.out.show(page)

    return Plan(explanation, action)


def _commands_by_name() -> dict[str, ConsoleCommand]:
    """Return every command under its name, and under its alias if it has one."""
    commands = {}
    for group in GROUPS:
        for command in group.commands:
            commands[command.name] = command
            if command.alias:
                commands[command.alias] = command
    return commands


# No name is a single letter, so that `v`, `t` and `u` stay the boards' own.
COMMANDS = _commands_by_name()


def find_command(statement: str) -> ConsoleCommand | None:
    """Return the command that a statement starts with, or None if it is a native line."""
    words = statement.split()
    if not words:
        return None
    return COMMANDS.get(words[0].lower())


def _overview_page() -> RenderableType:
    """Return the page that lists the name of every command."""
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(style="cyan")
    for group in GROUPS:
        grid.add_row(group.title, "  ".join(command.name for command in group.commands))
    return Group(grid, Text(_HELP_FOOTER))


def _command_page(command: ConsoleCommand) -> RenderableType:
    """Return the page for one named command."""
    usage = command.usage.replace("|", " | ")
    lines = [Text(usage, "bold"), Text(command.help), Text(f"Example: {command.example}")]
    if command.alias:
        lines.append(Text(f"Also: {command.alias}"))
    return Group(*lines)


def _native_overview_page(state: StringState) -> RenderableType:
    """Return the page that lists this string's own commands, in two columns."""
    commands = [command for command in native_commands(state).values() if not _UNLISTED.fullmatch(command.name)]
    grid = Table.grid(padding=(0, 1))
    row_count = (len(commands) + 1) // 2
    for row in range(row_count):
        cells = []
        for command in commands[row::row_count]:
            cells += [Text(command.example, "cyan"), Text(command.summary)]
        grid.add_row(*cells)
    return grid


def _native_page(topic: str, state: StringState) -> RenderableType:
    """Return the page for each of the boards' own commands in a line. Raise InputError if it is no such line."""
    found = _find_native(topic, state)
    if found:
        return _describe_native(found, "")
    other_strings = {
        "TestICal before rev64": replace(state, firmware=REV61, program=TESTICAL),
        "TestICal on rev64": replace(state, firmware=REV64, program=TESTICAL),
        "a battery's program on rev64": replace(state, firmware=REV64, program="monolith"),
    }
    for where, other_state in other_strings.items():
        found = _find_native(topic, other_state)
        if found:
            return _describe_native(found, f"That is for {where}, and not for these boards.")
    hint = suggest_word(topic.lower(), [*COMMANDS, "native"]) or "`help native` lists the boards' own commands."
    raise InputError(f"There is no help on `{topic}`.", hint)


def _find_native(topic: str, state: StringState) -> list[NativeCommand]:
    """Return the commands of this string that a topic such as `v`, `vc`, `'vc` or `2s1y` stands for."""
    if topic.isalpha() and len(topic) >= _SHORTEST_WORD and len(set(topic)) > 1:
        return []
    known = native_commands(state)
    if not state.in_service:
        known |= {command.name: command for command in RARE_COMMANDS}
    found = commands_in(topic, known) or commands_in(f"'{topic}", known)
    return list(dict.fromkeys(command for _, command in found))


def _describe_native(commands: list[NativeCommand], remark: str) -> RenderableType:
    """Return the help of the boards' own commands, with any remark after it."""
    lines = []
    for command in commands:
        usage = command.name
        text = f"{command.summary[0].upper()}{command.summary[1:]}. {command.detail}".strip()
        if command.takes_number:
            usage = f"N {command.name}"
            text += f"\nExample: {command.example}"
        lines += [Text(usage, "bold"), Text(text)]
    if remark:
        lines.append(Text(remark, "yellow"))
    return Group(*lines)
