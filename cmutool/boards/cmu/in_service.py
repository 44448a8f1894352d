"""What differs on boards in a working battery: checksums, status bytes and logs. Nothing here does I/O."""

import re
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from operator import xor
from typing import NamedTuple

from cmutool.boards.cmu.protocol import EARLY, REV64, Firmware, Query, Reply, parse_reply
from cmutool.common.crc import reflected_crc
from cmutool.common.errors import InputError
from cmutool.common.programs import TESTICAL

# The programs, by their letter in the reply to `#`.
PROGRAMS = {"T": TESTICAL, "R": "monitor", "L": "monolith", "W": "wmonolith"}
BMU_ID = 255
INSULATION_MONITOR_ID = 0
# The causes in a worst-stress log, by their number.
STRESS_CAUSES = ("none", "high voltage", "low voltage", "heat", "cold", "link")
# Controllers aim for this or less. Even a healthy cell has some stress, so up to here its cause is not shown.
HIGHEST_NORMAL_STRESS = 7

# The current that a BMU takes 1 mV from its shunt's amplifier for. The owner's shunt may differ.
_AMPS_PER_SHUNT_MV = {"monolith": 0.2, "wmonolith": 0.5}

# The bits of a status byte.
_COMMS_ERROR_BIT = 0x40
_ALL_FULL_BIT = 0x20
_STRESS_BITS = 0x0F
_ALL_FULL = "all cells full"
# What bits 5 and 4 mean on `monolith` and `wmonolith`.
_MONOLITH_CAUSES = ("heat or link", "high voltage or cold", "low voltage", _ALL_FULL)

# The reply to `q`, such as `\002:q 13 1 3620 2916 27 99 0000 `. Each number has a fixed width.
_LOG_REPLY = re.compile(
    rb"\\(?P<board>[0-9]{3}):q "
    rb"(?P<numbers>-?[0-9]{2} -?[0-9] -?[0-9]{4} -?[0-9]{4} -?[0-9]{2} -?[0-9]{2} -?[0-9]{4}) "
)
# The lowest temperature in a cleared log. It stays there if the program does not judge cold.
_CLEARED_LOWEST_C = 99
# The same for the lowest voltage, which the older `monitor` does not judge while it is told that the battery charges.
_CLEARED_LOWEST_MV = 9999

_CRC_START = 0xFFF
_CRC_POLYNOMIAL = 0xC16


def crc12(data: bytes, start: int = _CRC_START) -> bytes:
    """Return the two characters of checksum that end a line on every generation but `early`."""
    crc = reflected_crc(data, _CRC_POLYNOMIAL, start) ^ 0xFFF
    return bytes([_crc_character(crc & 0x3F), _crc_character(crc >> 6)])


def _crc_character(six_bits: int) -> int:
    """Return the printable character that carries half of a CRC."""
    if six_bits == 0x3F:
        return six_bits
    return six_bits + 0x40


def xor_of(data: bytes | bytearray) -> int:
    """Return the XOR of all the bytes."""
    return reduce(xor, data, 0)


def xor_checksum(data: bytes) -> bytes:
    """Return the checksum that ends a line on `early` boards. A space goes first if it would be a control byte."""
    total = xor_of(data)
    space = ord(" ")
    if total < space:
        return bytes([space, total ^ space])
    return bytes([total])


def with_checksum(text: str, firmware: Firmware | None) -> bytes:
    """Return the line to send, without its CR. If `firmware` is None, the line passes both kinds of checksum.

    A backslash ends the commands first. Without it, boards whose checksums are off would run the checksum as commands.
    """
    line = text.encode("ascii") + b"\\"
    if firmware is None:
        return _with_both_checksums(line)
    if firmware is EARLY:
        return line + xor_checksum(line)
    return line + crc12(line)


def require_line_fits(text: str, firmware: Firmware) -> None:
    """Raise InputError if a line is too long for the boards once its checksum is added."""
    if len(with_checksum(text, firmware)) > firmware.line_length:
        raise InputError("With its checksum that line is too long for the boards.", "Send it in two parts.")


@cache
def _with_both_checksums(line: bytes) -> bytes:
    """Add up to two filler characters and a CRC, chosen so that the XOR checksum of the whole is right too."""
    for filler_length in range(3):
        for filler in product(range(0x40, 0x7F), repeat=filler_length):
            body = line + bytes(filler)
            candidate = body + crc12(body)
            if xor_of(candidate) == 0:
                return candidate
    raise ValueError(f"No filler gives {line!r} both checksums.")


class ServiceReply(NamedTuple):
    """A reply from a board that may be in service."""

    reply: Reply
    # Whether it ended in a correct checksum.
    checked: bool


def parse_service_reply(line: bytes) -> ServiceReply | None:
    """Parse one line, given without its CR or status bytes. Return None unless it is a whole reply."""
    for body in _checksummed_bodies(line):
        reply = _parse_reply_or_log(body)
        if reply:
            return ServiceReply(reply, checked=True)
    reply = _parse_reply_or_log(line)
    if reply:
        return ServiceReply(reply, checked=False)
    return None


def _checksummed_bodies(line: bytes) -> list[bytes]:
    """Return the line without its checksum, once for each kind of checksum that it passes."""
    bodies = []
    # A board's first CRC after a reset starts from 0.
    if line[-2:] in (crc12(line[:-2]), crc12(line[:-2], start=0)):
        bodies.append(line[:-2])
    for length in (2, 1):
        if line[-length:] == xor_checksum(line[:-length]):
            bodies.append(line[:-length])
    return bodies


def _parse_reply_or_log(body: bytes) -> Reply | None:
    """Parse a reply that has no checksum: an ordinary one, or a worst-stress log."""
    match = _LOG_REPLY.fullmatch(body)
    if match:
        return Reply(int(match["board"]), "q", match["numbers"].decode())
    return parse_reply(body)


def stress_command(firmware: Firmware) -> str:
    """Return the command with which a board in service gives its cell's stress."""
    return "j" if firmware is REV64 else "p"


def stress_query(firmware: Firmware, all_in_service: bool) -> Query:
    """Return a query for the stress that is safe for every board that may hear it."""
    if firmware is REV64 and not all_in_service:
        # On TestICal `j` jumps to an address, while `pd` is a harmless read. In service `p` gives the status byte.
        return Query("pd", "p")
    command = stress_command(firmware)
    return Query(command, command)


@dataclass(frozen=True)
class Status:
    """A decoded status byte. It describes the worst cell of the string."""

    stress: int
    # Whether some cells are missing from it.
    comms_error: bool
    # Empty if the program gives none.
    cause: str

    @classmethod
    def from_byte(cls, byte: int, program: str | None) -> "Status":
        """Decode a status byte. If `program` is None, the cause is left empty."""
        comms_error = bool(byte & _COMMS_ERROR_BIT)
        cause = _status_cause(byte, program)
        if comms_error and cause == _ALL_FULL:
            # Cells that are missing from the status are not known to be full.
            cause = ""
        return cls(byte & _STRESS_BITS, comms_error, cause)

    def __str__(self) -> str:
        text = f"stress {self.stress} of 15"
        if self.cause == _ALL_FULL or (self.cause and self.stress > HIGHEST_NORMAL_STRESS):
            text += f" ({self.cause})"
        if self.comms_error:
            text += ", comms error"
        return text


def _status_cause(byte: int, program: str | None) -> str:
    """Return what bits 5 and 4 of a status byte say, which depends on the program."""
    if program in ("monolith", "wmonolith"):
        if byte & (_ALL_FULL_BIT | _STRESS_BITS):
            return _MONOLITH_CAUSES[(byte >> 4) & 3]
        return ""
    if program and byte & _ALL_FULL_BIT:
        return _ALL_FULL
    return ""


def shunt_amps(shunt_mv: int, program: str) -> float | None:
    """Return the current that a BMU's program takes its shunt's voltage for. None for `monitor`, which has no scale."""
    if program not in _AMPS_PER_SHUNT_MV:
        return None
    return round(shunt_mv * _AMPS_PER_SHUNT_MV[program], 1)


@dataclass(frozen=True)
class Battery:
    """What a BMU measures of the whole battery. The names of the fields are keys in JSON output."""

    voltage_v: float
    # Positive is charging. This and the state of charge are None on `monitor`.
    current_a: float | None
    state_of_charge_percent: float | None

    def __str__(self) -> str:
        parts = [f"{self.voltage_v:.1f} V"]
        if self.current_a is not None:
            parts.append(describe_current(self.current_a))
        if self.state_of_charge_percent is not None:
            parts.append(f"state of charge {self.state_of_charge_percent:.1f} %")
        return ", ".join(parts)


def describe_current(amps: float) -> str:
    """Return a battery's current in words, such as `charging at 11.2 A`."""
    if amps > 0:
        return f"charging at {amps:.1f} A"
    if amps < 0:
        return f"discharging at {-amps:.1f} A"
    return "no current"


@dataclass(frozen=True)
class StressLog:
    """A cell's worst stress and extremes since the log was cleared. The fields are in the order of the reply to `q`."""

    stress: int
    # An index into STRESS_CAUSES.
    cause: int
    highest_mv: int
    lowest_mv: int
    highest_c: int
    lowest_c: int
    highest_link_mv: int

    @property
    def notable_cause(self) -> str:
        """The cause of the worst stress in words, or "" if that stress is normal. The log must not be garbage."""
        if self.stress <= HIGHEST_NORMAL_STRESS:
            return ""
        return STRESS_CAUSES[self.cause]

    @property
    def follows_cold(self) -> bool:
        """Whether the program logs the lowest temperature."""
        return self.lowest_c != _CLEARED_LOWEST_C

    @property
    def is_garbage(self) -> bool:
        """Whether no cell can have given this log. After power-on it holds whatever was in RAM, until it is cleared."""
        return not (self._extremes_are_possible() and self._stress_is_possible())

    def _extremes_are_possible(self) -> bool:
        """Return whether a running board can have measured these voltages and temperatures."""
        # A CMU cannot run, and so cannot log, below 1.8 V. It reads no more than 4.1 V, or 4.4 V on rev64.
        lowest_mv = self.lowest_mv
        if lowest_mv == _CLEARED_LOWEST_MV:
            lowest_mv = self.highest_mv
        voltages = 1500 <= lowest_mv <= self.highest_mv <= 4500
        # The highest may be below the lowest, since an allowance for the bypass's heat is taken off it.
        temperatures = self.lowest_c >= -40 and -55 <= self.highest_c < 99
        link = 0 <= self.highest_link_mv <= 1500
        return voltages and temperatures and link

    def _stress_is_possible(self) -> bool:
        """Return whether the stress has a known cause. Owners can change the thresholds, so any level may be true."""
        if self.stress < 0 or not 0 <= self.cause < len(STRESS_CAUSES):
            return False
        return self.stress == 0 or self.cause != 0
