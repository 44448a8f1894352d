"""What each byte and command can do to a working battery. A command that is not listed as harmless is dangerous."""

import re
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from cmutool.boards.cmu.protocol import REV64, Firmware


class Consent(IntEnum):
    """What the user has agreed to, on a string that is not known to run TestICal. Each includes those before it."""

    READ = 0
    CHANGE = 1
    OFF_BATTERY = 2


class Danger(NamedTuple):
    needs: Consent
    # Such as "`{` erases the worst-stress log".
    reason: str


BREAK = Danger(Consent.OFF_BATTERY, "a break resets the boards, which stop reporting for some seconds")
UNKNOWN_LINE = Danger(Consent.OFF_BATTERY, "a CR would run whatever somebody left half typed")

# Commands that send nothing back and leave nothing behind. `d` and `]` only restore what boards start with.
_SILENT = {"s", "S", "d", "]", "-"}
# The reads, and the most bytes that each brings back.
_COMMON_READS = {"v": 14, "V": 14, "t": 13, "l": 15, "#": 29, "?": 16}
_OLDER_READS = _COMMON_READS | {"p": 13, "q": 40, "R": 230, "r": 13}
_REV64_READS = _COMMON_READS | dict.fromkeys(["j", "p", "n", "Pd", "Rx", "C?"], 16) | {"q": 40, "Rl": 240}
_READS_OF_PROGRAM = {"monitor": {"r": 16}, "monolith": dict.fromkeys(["r", "W", "O", "Tc", "Er"], 16)}
_PAIRS = ("Pd", "Rx", "Rl", "C?", "Tc", "Er", "Th", "Br", "Pp", "Pw", "Ff")
# Status bytes wait behind replies, and `monitor` reports an error once they are 0.6 s late.
_MOST_REPLY_BYTES = 400
# The only reads that go to several boards: who runs what, and who is there besides the boards already found.
_ROLL_CALL = re.compile(r"\]d#?v|([0-9]+S)*t")

_CHANGES = {
    "{": "erases the worst-stress log",
    "^": "erases the reset log",
    "h": "leaves the boards answering in hex",
    "k": "switches checksums off or on",
    "x": "leaves the other boards ignoring commands",
    "X": "leaves a board ignoring commands",
    "y": "switches the bypass, until the next measurement",
    "e": "switches the alarm, until the next measurement",
    "0K": "switches the status bytes back on",
    "0Q": "lets the alarm sound again",
}
_HARMS = {
    "K": "stops the status bytes that protect the battery",
    "Q": "mutes the alarm",
    "[": "stops all text, the BMU's included",
    "$": "with no number after it makes the BMU's next number hex",
    ":": "starts a Modbus command",
    **dict.fromkeys(["Th", "P"], "sets the thresholds for stress and bypass"),
    **dict.fromkeys(["c", "w"], "can change calibration or protection at once"),
    **dict.fromkeys(["i", "Z", "%", "Ff"], "falsifies the current or the state of charge"),
    **dict.fromkeys(["L", "U", "Br", "Pp", "Pw"], "commands the contactors, the BMU or the inverter"),
}


def danger_of_byte(byte: int) -> Danger | None:
    if byte >= 0x80:
        return Danger(Consent.OFF_BATTERY, f"the byte 0x{byte:02X} is taken for a status byte, and can trip the BMU")
    if byte == 0x13:
        return Danger(Consent.OFF_BATTERY, "XOFF stops all text, the BMU's included")
    if byte < 0x20 and byte not in b"\r\x11\x1b":
        return Danger(Consent.OFF_BATTERY, f"the control byte 0x{byte:02X} can alter a line or start a download")
    return None


def danger_of_line(line: str, firmware: Firmware | None, program: str | None) -> Danger | None:
    """The worst thing that the line does. With no firmware, only what is harmless on all of them passes."""
    reads = _reads(firmware, program)
    dangers: list[Danger] = []
    selected: str | None = None
    for number, name in _commands(line, firmware):
        if name == "s":
            selected = number
        elif name == "y" and selected and not selected.strip("$0"):
            dangers.append(Danger(Consent.OFF_BATTERY, "`y` switches the insulation monitor's relays"))
        elif change := _CHANGES.get(name) or _CHANGES.get(number + name):
            # Without knowing the program, nobody can say that a change is all it does.
            dangers.append(Danger(Consent.CHANGE if firmware else Consent.OFF_BATTERY, f"`{name}` {change}"))
        elif name not in reads and name not in _SILENT:
            harm = _HARMS.get(name, "is not known to be harmless in service")
            dangers.append(Danger(Consent.OFF_BATTERY, f"`{name}` {harm}"))
    if asks_every_board(line, firmware, program) and not _ROLL_CALL.fullmatch(line.partition("\\")[0]):
        dangers.append(Danger(Consent.OFF_BATTERY, "replies from every board at once hold the status bytes up"))
    if sum(reads.get(name, 0) for _, name in _commands(line, firmware)) > _MOST_REPLY_BYTES:
        dangers.append(Danger(Consent.OFF_BATTERY, "so many replies to one line hold the status bytes up"))
    return max(dangers, key=lambda danger: danger.needs, default=None)


def asks_every_board(line: str, firmware: Firmware | None, program: str | None) -> bool:
    """Whether a read comes before any `s` or `x` has picked one board."""
    reads = _reads(firmware, program)
    return next((name for _, name in _commands(line, firmware) if name in reads or name in ("s", "x")), "s") in reads


def _reads(firmware: Firmware | None, program: str | None) -> dict[str, int]:
    if firmware is REV64:
        return _REV64_READS | _READS_OF_PROGRAM.get(program or "", {})
    return _OLDER_READS if firmware else _COMMON_READS


def _commands(line: str, firmware: Firmware | None) -> Iterator[tuple[str, str]]:
    """Each command up to the backslash, with the number that stands just before it."""
    pairs = "".join(f"{re.escape(pair)}|" for pair in _PAIRS) if firmware is REV64 else ""
    for number, name in re.findall(rf"(\$[0-9A-F]+|[0-9]+|'.)? *({pairs}(?!\$[0-9A-F])[^0-9' ])?", line):
        if name == "\\":
            return
        if name:
            yield number, name
