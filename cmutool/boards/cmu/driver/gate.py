"""The gate that every byte and break passes on its way to a string, and the list of what can harm a battery.

A string may be on a live battery, so the gate starts shut. While it is shut, it passes only what this file lists as
harmless, or what the user has consented to. A command that is not listed is dangerous. The gate opens once the boards
have shown that they run TestICal, and then passes everything.

Boards collect bytes until a CR, and then run the line. So the shut gate keeps its own copy of the unfinished line, and
judges each write together with it. There is one gate to a port, however many drivers use the port.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NamedTuple
from weakref import WeakKeyDictionary

from cmutool.boards.cmu.driver.errors import InService
from cmutool.boards.cmu.in_service import BMU_ID
from cmutool.boards.cmu.protocol import CR, ESC, LONGEST_LINE, REV64, XOFF, XON, Firmware
from cmutool.common.errors import HardwareError
from cmutool.common.programs import TESTICAL
from cmutool.port import Port


class Consent(IntEnum):
    """What the user has agreed to, on a string that is not known to run TestICal. Each includes those before it."""

    READ = 0
    CHANGE = 1
    OFF_BATTERY = 2


class Danger(NamedTuple):
    """Why something may not be sent to a battery, and the consent that lets it pass."""

    needs: Consent
    # Such as "`{` erases the worst-stress log".
    reason: str


class NeedsConsent(InService):
    """The gate refused to send something."""

    def __init__(self, port: str, danger: Danger, program: str | None) -> None:
        state = "may be in service"
        if program:
            state = f"is in service, running {program}"
        consent = "your word that the boards are off the battery"
        if danger.needs is Consent.CHANGE:
            consent = "your consent"
        HardwareError.__init__(
            self, f"The string on {port} {state}, and {danger.reason}.", f"It was not sent, since that needs {consent}."
        )
        self.danger = danger


BREAK = Danger(Consent.OFF_BATTERY, "a break resets the boards, which stop reporting for some seconds")
_UNKNOWN_LINE = Danger(Consent.OFF_BATTERY, "a CR would run whatever somebody left half typed")

# Commands that send nothing back and leave nothing behind. `d` and `]` only restore what boards start with.
_HARMLESS = {"s", "S", "d", "]", "-"}

# The reads, each with the most bytes that it brings back.
_COMMON_READS = {"v": 14, "V": 14, "t": 13, "l": 15, "#": 29, "?": 16}
_OLDER_READS = _COMMON_READS | {"p": 13, "q": 40, "R": 230, "r": 13}
_REV64_READS = _COMMON_READS | {"j": 16, "p": 16, "n": 16, "Is": 16, "Pd": 16, "Rx": 16, "C?": 16, "q": 40, "Rl": 240}
_REV64_READS_BY_PROGRAM = {"monitor": {"r": 16}, "monolith": {"r": 16, "W": 16, "O": 16, "Tc": 16, "Er": 16}}
# The state of charge and the depth of discharge. Only the BMU answers them.
_BMU_READS = {"f": 16, "g": 16}
# Status bytes wait behind replies, and `monitor` reports an error once they are 0.6 s late.
_MOST_REPLY_BYTES = 400
# The only reads that may go to several boards. One asks what they run. The other asks who is there besides the boards
# that were already found.
_ROLL_CALL = re.compile(r"\]d#?v|([0-9]+S)*t")

# Commands that need Consent.CHANGE.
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
# Every other command needs Consent.OFF_BATTERY. For these, the message can say why.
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

# A line is a series of commands, each with an optional number before it. The number is hex, decimal or a quoted letter.
_NUMBER = r"\$[0-9A-F]+|[0-9]+|'."
_ONE_LETTER = r"(?!\$[0-9A-F])[^0-9' ]"
_TWO_LETTERS = r"Is|Pd|Rx|Rl|C\?|Tc|Er|Th|Br|Pp|Pw|Ff"
_OLDER_COMMAND = re.compile(rf"({_NUMBER})? *({_ONE_LETTER})?")
_REV64_COMMAND = re.compile(rf"({_NUMBER})? *({_TWO_LETTERS}|{_ONE_LETTER})?")


class Gate:
    """Decides whether bytes may be sent on one port. Get it from `gate_of`."""

    def __init__(self, port_name: str) -> None:
        self.consent = Consent.READ
        self.program: str | None = None
        self.firmware: Firmware | None = None
        self._port_name = port_name
        # What this host has sent since its last CR.
        self._unfinished_line = b""
        # Until this host has sent a CR, the boards may hold the start of somebody else's line too.
        self._line_is_known = False

    @property
    def is_open(self) -> bool:
        """Whether the boards are known to run TestICal, so that everything passes."""
        return self.program == TESTICAL

    def set_program(self, program: str | None, firmware: Firmware | None = None) -> None:
        """Tell the gate what the boards run. With None, it passes only what is harmless to every program."""
        self.program = program
        self.firmware = firmware
        if program is None:
            self._unfinished_line = b""
            self._line_is_known = False

    @contextmanager
    def allowing(self, consent: Consent) -> Iterator[None]:
        """Raise the consent to at least this level, until the end of the block."""
        before = self.consent
        self.consent = max(before, consent)
        try:
            yield
        finally:
            self.consent = before

    def danger_of(self, data: bytes) -> Danger | None:
        """Return the worst that these bytes would do if they were sent now, whatever the consent."""
        if self.is_open:
            return None
        dangers = [danger_of_byte(byte) for byte in data]
        lines = self._lines_with(data)
        ends_a_line = len(lines) > 1
        if ends_a_line and not self._line_is_known and len(lines[0]) <= LONGEST_LINE:
            dangers.append(_UNKNOWN_LINE)
        # An unfinished line is judged too, since anybody's CR would run it. An overlong line is never run.
        for line in lines:
            if len(line) <= LONGEST_LINE:
                dangers.append(danger_of_line(line.decode("latin-1"), self.firmware, self.program))
        return _worst(dangers)

    def admit(self, data: bytes) -> None:
        """Raise NeedsConsent if the bytes may not be sent. Otherwise take note that they are being sent."""
        if self.is_open:
            return
        if self.consent < Consent.OFF_BATTERY:
            self._require_consent(self.danger_of(data))
        self._unfinished_line = self._lines_with(data)[-1][: LONGEST_LINE + 1]
        if CR in data:
            self._line_is_known = True

    def admit_break(self) -> None:
        """Raise NeedsConsent if a break may not be sent."""
        if not self.is_open:
            self._require_consent(BREAK)

    def _lines_with(self, data: bytes) -> list[bytes]:
        """Return the lines that the boards would collect from these bytes. The last one is unfinished."""
        # XON and ESC act at once, and do not enter the line.
        text = data.translate(None, XON + ESC)
        return (self._unfinished_line + text).split(CR)

    def _require_consent(self, danger: Danger | None) -> None:
        """Raise NeedsConsent unless the user has agreed to this danger."""
        if danger and danger.needs > self.consent:
            raise NeedsConsent(self._port_name, danger, self.program)


_GATES: WeakKeyDictionary[Port, Gate] = WeakKeyDictionary()


def gate_of(port: Port) -> Gate:
    """Return the port's one gate."""
    if port not in _GATES:
        _GATES[port] = Gate(port.name)
    return _GATES[port]


def danger_of_byte(byte: int) -> Danger | None:
    """Return the harm that one byte can do to a battery, wherever it stands in a line."""
    if byte >= 0x80:
        return Danger(Consent.OFF_BATTERY, f"the byte 0x{byte:02X} is taken for a status byte, and can trip the BMU")
    if byte in XOFF:
        return Danger(Consent.OFF_BATTERY, "XOFF stops all text, the BMU's included")
    if byte < 0x20 and byte not in CR + XON + ESC:
        return Danger(Consent.OFF_BATTERY, f"the control byte 0x{byte:02X} can alter a line or start a download")
    return None


def danger_of_line(line: str, firmware: Firmware | None, program: str | None) -> Danger | None:
    """Return the worst that a line does. If `firmware` is None, it must be harmless on all of them to pass."""
    reads = _reads_of(firmware, program)
    dangers: list[Danger | None] = []
    selected_id = ""
    reply_bytes = 0
    for command in _parse_commands(line, firmware):
        if command.name == "s":
            selected_id = command.number
            if firmware and selected_id == str(BMU_ID):
                reads = reads | _BMU_READS
        elif command.name in reads:
            reply_bytes += reads[command.name]
        elif command.name not in _HARMLESS:
            dangers.append(_danger_of_command(command, selected_id, firmware))
    commands_text = line.partition("\\")[0]
    if asks_every_board(line, firmware, program) and not _ROLL_CALL.fullmatch(commands_text):
        dangers.append(Danger(Consent.OFF_BATTERY, "replies from every board at once hold the status bytes up"))
    if reply_bytes > _MOST_REPLY_BYTES:
        dangers.append(Danger(Consent.OFF_BATTERY, "so many replies to one line hold the status bytes up"))
    return _worst(dangers)


def asks_every_board(line: str, firmware: Firmware | None, program: str | None) -> bool:
    """Return whether a read comes before any `s` or `x` has selected one board."""
    reads = _reads_of(firmware, program)
    for command in _parse_commands(line, firmware):
        if command.name in reads:
            return True
        if command.name in ("s", "x"):
            return False
    return False


class _LineCommand(NamedTuple):
    """One command of a line."""

    # The number just before it, as it was typed. Empty if there is none.
    number: str
    name: str


def _parse_commands(line: str, firmware: Firmware | None) -> Iterator[_LineCommand]:
    """Yield the commands of a line, up to the backslash that ends them."""
    pattern = _REV64_COMMAND if firmware is REV64 else _OLDER_COMMAND
    for number, name in pattern.findall(line):
        if name == "\\":
            return
        if name:
            yield _LineCommand(number, name)


def _danger_of_command(command: _LineCommand, selected_id: str, firmware: Firmware | None) -> Danger:
    """Return the danger of a command that is neither a read nor harmless. `selected_id` is the number before `s`."""
    selects_id_0 = selected_id != "" and selected_id.strip("$0") == ""
    if command.name == "y" and selects_id_0:
        return Danger(Consent.OFF_BATTERY, "`y` switches the insulation monitor's relays")
    change = _CHANGES.get(command.name) or _CHANGES.get(command.number + command.name)
    if change:
        # While the program is unknown, the command may do more than this change.
        needs = Consent.CHANGE if firmware else Consent.OFF_BATTERY
        return Danger(needs, f"`{command.name}` {change}")
    harm = _HARMS.get(command.name, "is not known to be harmless in service")
    return Danger(Consent.OFF_BATTERY, f"`{command.name}` {harm}")


def _reads_of(firmware: Firmware | None, program: str | None) -> dict[str, int]:
    """Return the commands that only read, each with the most bytes that it brings back."""
    if firmware is None:
        return _COMMON_READS
    if firmware is REV64:
        return _REV64_READS | _REV64_READS_BY_PROGRAM.get(program or "", {})
    return _OLDER_READS


def _worst(dangers: Iterable[Danger | None]) -> Danger | None:
    """Return the first of the dangers that need the most consent, or None if there is none."""
    worst = None
    for danger in dangers:
        if danger and (worst is None or danger.needs > worst.needs):
            worst = danger
    return worst
