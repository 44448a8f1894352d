"""The CMU's bytes, commands, replies and flash layout. Nothing here does I/O. See docs/reference/protocol.md."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

CR = b"\r"
# Ends a selection that `x` or `X` made.
ESC = b"\x1b"
# XOFF mutes the boards' echo, and XON brings it back.
XON = b"\x11"
XOFF = b"\x13"
# Sent after each byte to boards that are deaf while they echo. See `pad_bytes`.
PAD = b"\xff"
# What comes back for a byte of 0x80 or more: from a running program, and from a board with only its bootloader.
PROGRAM_ECHO = 0xC1
BOOTLOADER_ECHO = 0xC0

LONGEST_LINE = 47
# More spaces than a line holds, even if a few are lost. The boards drop an overlong line at its CR.
OVERFLOW_SPACES = 54
OVERFLOW = XON + ESC + b" " * OVERFLOW_SPACES
# `0z`, padded, and 256 NULs. No board may take these for a break.
NULL_FLOOD = b"0\xffz\xff\r\xff" + bytes(256)

MAX_BOARDS = 254
# The link offset that switches the link measurement off, and what the link then reads.
LINK_OFF = -128
LINK_OFF_READING = 9999
# What rev64's link channel counts with no voltage across the link.
_LINK_ZERO_COUNTS = 2046
# The two bits of the clock word that choose the beeper's octave.
OCTAVE_BITS = 0x3000
_OCTAVE_SHIFT = 12

# Where each field of Calibration is in flash. The addresses before $1010 are rev64's alone.
FLASH_ADDRESSES = {
    "spare": 0x1002,
    "adc_timing": 0x1003,
    "link_word": 0x1004,
    "temperature_slope": 0x1006,
    "bolt_offset": 0x1008,
    "cell_offset": 0x1009,
    "capacity": 0x100A,
    "resistance": 0x100C,
    "bolt_word": 0x100E,
    "voltage_word": 0x1010,
    "temperature_offset": 0x1012,
    "link_offset": 0x1013,
    "clock_word": 0x1014,
    "id": 0x1016,
}
# The fields of 16 bits. The others are bytes, of which the offsets are signed.
WORD_FIELDS = ("link_word", "temperature_slope", "capacity", "resistance", "bolt_word", "voltage_word", "clock_word")
VOLTAGE_WORD_ADDRESS = FLASH_ADDRESSES["voltage_word"]
# The low byte is the temperature offset, and the high byte the link offset.
OFFSETS_ADDRESS = FLASH_ADDRESSES["temperature_offset"]
CLOCK_WORD_ADDRESS = FLASH_ADDRESSES["clock_word"]
# The low byte is the ID, and the high byte the data version.
ID_ADDRESS = FLASH_ADDRESSES["id"]
# The word of the chip's factory data that corrects its 1.5 V reference.
REFERENCE_FACTOR_ADDRESS = 0x10E0
# The words of factory data that tell one chip from another: the checksum, the ADC's gain, the factor of each reference
# with the temperature sensor's count between them, and a clock setting.
FINGERPRINT_ADDRESSES = (0x10C0, 0x10DC, REFERENCE_FACTOR_ADDRESS, 0x10E2, 0x10E6, 0x10FE)
# The most bytes in the reply that gives a byte, and in the one that gives a word.
BYTE_REPLY_LENGTH = len("\\001:  255\r")
WORD_REPLY_LENGTH = len("\\001:? -01794\r")
# The word that scales by 1.0.
UNITY_WORD = 32768
# How far a word that a new rev64 board works out can be from the exact product.
_WORD_ROUNDING = 1.5
# Flash has the capacity in tenths of an Ah, and the commands have it in whole Ah.
CAPACITY_STEP = 10
# What a word of flash reads until it is first written.
BLANK_WORD = 0xFFFF

RESET_LOG_LENGTH = 16
POWER_RESET = 0x06
BREAK_RESET = 0x0A
# The names of the codes in a reset log. A code is the chip's reset flags, so one cause can give two codes.
_RESET_REASONS = {
    POWER_RESET: "power",
    0x0E: "power",
    BREAK_RESET: "break",
    0x09: "download",
    0x01: "watchdog",
    0x03: "watchdog",
}

# Times in seconds. One byte on the wire, and one board's delay in passing it on:
BYTE_S = 10 / 9600
HOP_S = 0.001005
# The clock burst of `f`, during which the board is deaf:
BURST_S = 4.6
# How long the host waits for a burst to end, since a board's clock may be slow:
BURST_WAIT_S = BURST_S * 1.03
# How long the host holds the line low for a break:
HOST_BREAK_S = 0.1
# A rev64 chip's deafness after it is first programmed, while it tries out its ADC's timings:
FRESH_CHIP_S = 11
# One board's turn in numbering or counting:
NUMBERING_S = 0.010


@dataclass(frozen=True)
class Calibration:
    """A board's values, in RAM or in flash. Words are unsigned, offsets signed."""

    id: int
    voltage_word: int
    # In whole degrees, or half degrees on rev64.
    temperature_offset: int
    link_offset: int
    # rev64 has no letter for this, so it cannot be read from RAM or written.
    clock_word: int | None = None
    # Only rev64 has the rest. The scales of `V` and of the link, and the temperature sensor's slope:
    bolt_word: int | None = None
    link_word: int | None = None
    temperature_slope: int | None = None
    # The offsets of `v` and `V`, in mV:
    cell_offset: int | None = None
    bolt_offset: int | None = None
    # The battery's, in tenths of an Ah and in µΩ:
    capacity: int | None = None
    resistance: int | None = None
    # The timing that each program finds for the ADC, and a byte that none uses:
    adc_timing: int | None = None
    spare: int | None = None

    def as_dict(self) -> dict[str, int]:
        """Return the values that the board has, by field."""
        return {field: value for field, value in vars(self).items() if value is not None}

    def changed_fields(self, other: "Calibration") -> list[str]:
        """Return the fields, apart from the ID, that have another value in `other`."""
        return [field for field, value in vars(self).items() if field != "id" and value != getattr(other, field)]


class Query(NamedTuple):
    """A command, and the tag of its one reply."""

    text: str
    tag: str = " "


@dataclass(frozen=True)
class Firmware:
    """All that differs between the generations of board: `EARLY`, `REV61` and `REV64`."""

    name: str
    # Whether the boards are deaf while they send, so that each byte to them needs a PAD after it.
    padded: bool
    line_length: int
    # The letter by which commands name each field of Calibration. A field without one cannot be read from RAM.
    letters: dict[str, str]
    new_board: Calibration
    number_command: str
    count_command: str
    reset_log_command: str
    read_word_command: str
    # The tag of the reply to a read of memory.
    memory_tag: str
    data_version: int
    offset_steps_per_degree: int
    # How long a board is deaf after it switches its alarm.
    alarm_busy_s: float
    # How long a board takes to pass a break on.
    break_s: float

    @property
    def family(self) -> str:
        """The name of the generations whose calibration values mean the same as this one's."""
        return "rev64" if self.name == "rev64" else "early/rev61"

    @property
    def alarm_wait_s(self) -> float:
        """How long the host waits after switching an alarm: `alarm_busy_s`, with a margin for a slow clock."""
        return self.alarm_busy_s * 1.25

    @property
    def flash_fields(self) -> list[str]:
        """The fields of Calibration that these boards keep in flash."""
        return [field for field in FLASH_ADDRESSES if field in self.letters or field == "clock_word"]

    @property
    def ram_fields(self) -> list[str]:
        """The fields of Calibration that can be read from RAM and written to it, apart from the ID."""
        return [field for field in self.letters if field != "id"]

    def read(self, field: str) -> Query:
        """Return the query that reads a field of Calibration from RAM."""
        return Query(f"'{self.letters[field]}r")

    def write_command(self, field: str, value: int) -> str:
        """Return the command that sets a field of Calibration in RAM. It has no reply."""
        return f"{encode_value(field, value)}'{self.letters[field]}w"

    def calibrate(self, field: str, number: int) -> Query:
        """Return the query that calibrates a field, so that the board reads `number`. The reply is the new value."""
        # The number is sent unsigned, since one flipped bit turns a minus sign into a CR.
        return Query(f"{number & 0xFFFF}'{self.letters[field]}c")

    def read_word(self, address: int) -> Query:
        """Return the query that reads a word of memory on TestICal."""
        return Query(f"{address}{self.read_word_command}", self.memory_tag)

    def read_low_byte(self, address: int) -> Query:
        """Return the query that reads a byte of memory, on any program. On rev64 the reply is the whole word."""
        return Query(f"{address}?", self.memory_tag)

    def temperature_number(self, celsius: float) -> int:
        """Return the number that `'tc` takes for a temperature: degrees, or tenths of a degree on rev64."""
        if self.name == "rev64":
            return round(celsius * 10)
        return round(celsius)


def _bit_banged_firmware(name: str) -> Firmware:
    """Return `early` or `rev61`, which have the same commands."""
    return Firmware(
        name=name,
        padded=True,
        line_length=LONGEST_LINE,
        letters={"id": "i", "voltage_word": "v", "temperature_offset": "t", "link_offset": "l", "clock_word": "f"},
        new_board=Calibration(id=255, voltage_word=32768, temperature_offset=0, link_offset=0),
        number_command="i",
        count_command="N",
        reset_log_command="R",
        read_word_command="q",
        memory_tag=" ",
        data_version=6,
        offset_steps_per_degree=1,
        alarm_busy_s=0,
        break_s=0.027,
    )


EARLY = _bit_banged_firmware("early")
REV61 = _bit_banged_firmware("rev61")
REV64 = Firmware(
    name="rev64",
    padded=False,
    line_length=46,
    letters={
        "id": "i",
        "voltage_word": "v",
        "temperature_offset": "t",
        "link_offset": "n",
        "bolt_word": "V",
        "link_word": "I",
        "temperature_slope": "s",
        "cell_offset": "o",
        "bolt_offset": "O",
        "capacity": "c",
        "resistance": "r",
        "adc_timing": "a",
        "spare": "b",
    },
    # On a chip whose factory data are neutral. Other chips work out their own words and link offset.
    new_board=Calibration(id=1, voltage_word=32827, temperature_offset=-3, link_offset=2, bolt_word=32827),
    number_command="'ic",
    count_command="Nc",
    reset_log_command="Rl",
    read_word_command="?",
    memory_tag="?",
    data_version=7,
    offset_steps_per_degree=2,
    alarm_busy_s=0.050,
    break_s=0.136,
)

_REPLY = re.compile(rb"\\(?P<board>[0-9]{3}):(?P<tag>#|[A-Za-z]{1,2}|[ ?]|C\?) (?P<text>[ -~]+)")
_NUMBER = re.compile(r"-?[0-9]{2,5}|\$[0-9A-F]{2,4}")
_IDENTITY = re.compile(
    r"(?P<letter>[A-Z]) \$?[0-9A-F]+ B \$?[0-9A-F]+ ?(?P<old_bootloader>!?) H (?P<revision>[0-9]{3}|\$[0-9A-F]{2})"
)
# How many digits a decimal reply can have, by its tag. A reply that lost a digit must not pass for a smaller number.
_DIGIT_COUNTS = {
    " ": (3, 5),
    "?": (5,),
    "t": (2,),
    "v": (4,),
    "V": (4,),
    "l": (4,),
    "p": (3,),
    "j": (3,),
    "R": (3,),
    "Rl": (3,),
}


@dataclass(frozen=True)
class Reply:
    r"""One reply from a board. `\002:v 3450` has the board 2, the tag "v" and the text "3450"."""

    board: int
    tag: str
    text: str

    @property
    def number(self) -> int:
        """The number as it was printed, in decimal or hex."""
        return parse_number(self.text)

    @property
    def value(self) -> int:
        """The number, made unsigned if it is a calibration value or comes from memory."""
        if self.tag in (" ", "?"):
            return self.number & 0xFFFF
        return self.number


@dataclass(frozen=True)
class ProgramIdentity:
    """What the reply to `#` says about a board's program."""

    # T for TestICal. `in_service.PROGRAMS` has the others.
    letter: str
    old_bootloader: bool
    hardware_revision: int

    @property
    def in_service(self) -> bool:
        """Whether the program is a battery's."""
        return self.letter in "RLW"


def parse_reply(line: bytes) -> Reply | None:
    """Parse one line, given without its CR. Return None unless it is a whole reply."""
    match = _REPLY.fullmatch(line)
    if not match or int(match["board"]) > 255:
        return None
    reply = Reply(int(match["board"]), match["tag"].decode(), match["text"].decode())
    if reply.tag == "#" or _has_whole_number(reply):
        return reply
    return None


def _has_whole_number(reply: Reply) -> bool:
    """Return whether the reply's text is a number with as many digits as its tag calls for."""
    if not _NUMBER.fullmatch(reply.text):
        return False
    if reply.text.startswith("$") or reply.tag not in _DIGIT_COUNTS:
        return True
    return len(reply.text.lstrip("-")) in _DIGIT_COUNTS[reply.tag]


def parse_identity(text: str) -> ProgramIdentity | None:
    """Parse the text of a reply to `#`. Return None for any other text."""
    match = _IDENTITY.fullmatch(text)
    if not match:
        return None
    return ProgramIdentity(match["letter"], bool(match["old_bootloader"]), parse_number(match["revision"]))


def parse_number(text: str) -> int:
    """Parse a decimal number, or a hex one that starts with `$`."""
    if text.startswith("$"):
        return int(text[1:], 16)
    return int(text)


def pad_bytes(data: bytes) -> bytes:
    """Put a PAD between the bytes. The first board misses each PAD while it echoes, so the bytes arrive spaced."""
    return PAD.join(bytes([byte]) for byte in data)


def join_queries(queries: Sequence[Query]) -> tuple[str, list[str]]:
    """Return one line that asks all the queries, and the tags of its replies."""
    text = "".join(query.text for query in queries)
    tags = [query.tag for query in queries]
    return text, tags


def split_into_lines(queries: Sequence[Query], firmware: Firmware) -> list[list[Query]]:
    """Split one board's queries into as few lines as will hold them, each with room for the board's ID."""
    room = firmware.line_length - len(f"{MAX_BOARDS}s")
    lines: list[list[Query]] = []
    length = 0
    for query in queries:
        if not lines or length + len(query.text) > room:
            lines.append([])
            length = 0
        lines[-1].append(query)
        length += len(query.text)
    return lines


def reset_reason(code: int) -> str:
    """Return the name of a code in a reset log, such as "break", or the code in hex if it has no name."""
    return _RESET_REASONS.get(code, f"${code:02X}")


def signed_byte(number: int) -> int:
    """Return the number's low byte, as a value from -128 to 127."""
    return (number + 128) % 256 - 128


def field_name(field: str) -> str:
    """Return the name of a field of Calibration, for people."""
    if field == "id":
        return "ID"
    return field.replace("_", " ").replace("adc", "ADC")


def decode_value(field: str, number: int) -> int:
    """Return a field's value from the number in the reply to `r` or `c`."""
    if field == "capacity":
        return (number & 0xFFFF) * CAPACITY_STEP
    return _from_bits(field, number)


def encode_value(field: str, value: int) -> int:
    """Return the unsigned number that `w` takes for a field's value."""
    if field == "capacity":
        value //= CAPACITY_STEP
    return _to_bits(field, value)


def _from_bits(field: str, number: int) -> int:
    """Return the value of a field that holds the number's lowest bits."""
    if field.endswith("_offset"):
        return signed_byte(number)
    return _to_bits(field, number)


def _to_bits(field: str, value: int) -> int:
    """Return a field's value as the unsigned word or byte that a board holds."""
    if field in WORD_FIELDS:
        return value & 0xFFFF
    return value & 0xFF


def word_address(field: str) -> int:
    """Return the address of the word of flash that holds a field."""
    return FLASH_ADDRESSES[field] & ~1


def _shift_in_word(field: str) -> int:
    """Return the position of a field's lowest bit in its word of flash."""
    return 8 * (FLASH_ADDRESSES[field] - word_address(field))


def flash_addresses(firmware: Firmware) -> list[int]:
    """Return the addresses of the words of flash that hold a Calibration, in order."""
    return sorted({word_address(field) for field in firmware.flash_fields})


def encode_flash(values: Calibration, firmware: Firmware) -> list[int]:
    """Return the words that `flash_addresses` hold once these values are saved."""
    words = dict.fromkeys(flash_addresses(firmware), 0)
    words[ID_ADDRESS] = firmware.data_version << 8
    for field, value in values.as_dict().items():
        words[word_address(field)] |= _to_bits(field, value) << _shift_in_word(field)
    return list(words.values())


def decode_flash(numbers: Sequence[int], firmware: Firmware) -> Calibration | None:
    """Decode the words at `flash_addresses`. Return None for blank flash, which a new `early` board has."""
    words = dict(zip(flash_addresses(firmware), numbers, strict=True))
    if words[ID_ADDRESS] & 0xFFFF == BLANK_WORD:
        return None
    values = {field: field_in_word(field, words[word_address(field)]) for field in firmware.flash_fields}
    return Calibration(**values)


def field_in_word(field: str, word: int) -> int:
    """Return a field's value from the word at its `word_address`."""
    return _from_bits(field, word >> _shift_in_word(field))


def fingerprint_of(words: Sequence[int]) -> str | None:
    """Return the fingerprint for the words at FINGERPRINT_ADDRESSES, or None if the factory data was erased."""
    reference_factor = words[FINGERPRINT_ADDRESSES.index(REFERENCE_FACTOR_ADDRESS)]
    if reference_factor in (0, BLANK_WORD):
        return None
    return "-".join(f"{word:04X}" for word in words)


def starts_a_fingerprint(word: int, fingerprints: Collection[str]) -> bool:
    """Return whether any of these fingerprints starts with this word."""
    return any(fingerprint.startswith(f"{word:04X}-") for fingerprint in fingerprints)


def fingerprint_words(fingerprint: str) -> list[int]:
    """Return the words at FINGERPRINT_ADDRESSES that a fingerprint stands for."""
    return [int(word, 16) for word in fingerprint.split("-")]


def factory_link_share(values: Calibration, fingerprint: str | None) -> int:
    """Return the part of a rev64 board's link offset that only corrects its chip's ADC offset and reference."""
    adc_offset = values.cell_offset or 0
    if fingerprint is None:
        return adc_offset
    reference_factor = fingerprint_words(fingerprint)[FINGERPRINT_ADDRESSES.index(REFERENCE_FACTOR_ADDRESS)]
    return round(adc_offset - (reference_factor - UNITY_WORD) * _LINK_ZERO_COUNTS / UNITY_WORD)


def was_calibrated(values: Calibration, firmware: Firmware, field: str = "voltage_word") -> bool:
    """Return whether a field's value came from a calibration, as far as the values show that."""
    new_board = firmware.new_board
    if firmware is not REV64 or field not in ("voltage_word", "bolt_word"):
        return bool(getattr(values, field) != getattr(new_board, field))
    # A new rev64 board works out its link word from the chip's factory data, and both voltage words from that.
    new_word = (values.link_word or UNITY_WORD) * new_board.voltage_word / UNITY_WORD
    if abs(getattr(values, field) - new_word) > _WORD_ROUNDING:
        return True
    # A calibration can arrive at that word too. The other values then usually show it.
    return values.voltage_word != values.bolt_word or values.temperature_offset != new_board.temperature_offset


def beeper_divider(clock_word: int) -> int:
    """Return the divider of the beeper's clock that a clock word chooses: 1, 2, 4 or 8."""
    return 1 << ((clock_word & OCTAVE_BITS) >> _OCTAVE_SHIFT)
