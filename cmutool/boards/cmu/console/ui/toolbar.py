"""The two lines under the prompt."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from cmutool.boards.cmu.console.model.state import marked, name_boards
from cmutool.text import printable

if TYPE_CHECKING:
    from prompt_toolkit.formatted_text import StyleAndTextTuples

    from cmutool.boards.cmu.console.session.session import Session

STYLES = {
    "toolbar": "reverse",
    "toolbar.trouble": "noreverse bold bg:ansired ansiwhite",
    "toolbar.danger": "noreverse bold bg:ansiyellow ansiblack",
    "prompt": "bold",
}
_KEYS = "Esc release  Alt-B break  Tab complete  help"
_SHORTEST_PORT = 12


def facts(session: "Session") -> list[tuple[str, str]]:
    """What the toolbar shows, each with its kind: place, trouble, mode or danger."""
    state, connection = session.state, session.connection
    facts = [("place", connection.line.port.name), *[("place", "SIMULATED")] * session.ports.simulated]
    if connection.string:
        count = len(state.ids) if state.known else connection.line.length
        facts += [("place", state.firmware.name), ("place", f"{count} CMU{'s' * (count != 1)}")]
        facts += [("trouble", "not numbered")] * (state.known and not state.numbered)
    else:
        facts.append(
            (
                "trouble",
                "UNPLUGGED" if connection.unplugged else "IN SERVICE" if connection.in_service else "NO ANSWER",
            )
        )
    selection, in_hex, no_echo = state.modes
    facts.append(("mode", f"selected: {'none' if selection is None else _brief(selection) or 'nobody listens'}"))
    for output, words in (("bypass", "bypass on"), ("alarm", "alarm on"), ("mute", "muted")):
        if boards := marked(state.outputs, output):
            left = session.watchman.seconds_left() if output == "bypass" else None
            timer = "" if left is None else f" ({left:.0f} s)"
            facts.append(("mode" if output == "mute" else "danger", f"{words}: {_brief(boards)}{timer}"))
    facts += [("danger", f"unsaved: {_brief(marked(state.unsaved))}")] * bool(state.unsaved)
    tracer = session.out.tracer
    flags = {"no echo": no_echo, "hex": in_hex, "half a line": state.half_line}
    flags |= {"trace": tracer.showing, "log": bool(tracer.log_path)}
    return facts + [("mode", name) for name, on in flags.items() if on]


def toolbar(facts: list[tuple[str, str]], width: int) -> "StyleAndTextTuples":
    """The port and the boards above, and what was done to them below. A long port's name is cut at its start."""
    count = sum(kind in ("place", "trouble") for kind, _ in facts)
    (_, port), *boards = facts[:count]
    room = max(_SHORTEST_PORT, width - _length(boards) - 2)
    port = printable(port)
    top = [("place", port if len(port) <= room else f"...{port[3 - room :]}"), *boards]
    # What can do harm comes first, in case the line is cut.
    bottom = sorted(facts[count:], key=lambda fact: fact[0] != "danger")
    bottom += [("mode", _KEYS)] * (_length(bottom) + len(_KEYS) + 2 <= width)
    return [*_line(top), ("", "\n"), *_line(bottom)]


def _brief(boards: Iterable[int]) -> str:
    return name_boards(boards).removeprefix("CMU ").replace("every CMU", "all")


def _length(facts: list[tuple[str, str]]) -> int:
    return sum(len(text) + 3 for _, text in facts)


def _line(facts: list[tuple[str, str]]) -> "StyleAndTextTuples":
    parts: StyleAndTextTuples = []
    for kind, text in facts:
        parts += [("", "|"), (f"class:toolbar.{kind}", f" {text} ")]
    return parts[1:]
