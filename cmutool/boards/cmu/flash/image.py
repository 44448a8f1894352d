"""Reads a program image, which is raw bytes, Intel HEX or TI-TXT, and works out what to send to the boards."""

import hashlib
import io
import re
from dataclasses import dataclass

from cmutool.boards.cmu.in_service import PROGRAMS, xor_of
from cmutool.boards.cmu.protocol import ESC, PAD
from cmutool.common.errors import InputError
from cmutool.common.files import decode

_MEMORY_END = 0x10000
# Calibration values are kept here. A linker may put defaults there, but a download never touches it.
_INFO_FLASH = range(0x1000, 0x1100)
_ERASED_BYTE = 0xFF
_ELF_MARK = b"\x7fELF"
_HEX_END_MARK = ":00000001FF"
# The machine code with which the `#` command sends "#", a space and its program's letter. For each character, one
# instruction moves it into a register, and the next calls the routine that sends it.
_IDENTITY_CODE = re.compile(
    rb"[\x38\x78]\x40#\0\xb0\x12..[\x38\x78]\x40 \0\xb0\x12..[\x38\x78]\x40(?P<letter>[TRLW])\0", re.DOTALL
)


@dataclass(frozen=True)
class Family:
    """The generations of board that take the same size of image, and the same password."""

    name: str
    image_bytes: int
    # The rest of the image is the bootloader, which a download leaves alone.
    sent_bytes: int
    password: bytes
    # How long the boards take to erase their program after the password.
    erase_s: float

    @property
    def start(self) -> int:
        """The address of the image's first byte."""
        return _MEMORY_END - self.image_bytes


OLDER = Family("early and rev61", image_bytes=8192, sent_bytes=7680, password=b"\x1b\x05\x04\x03\x02", erase_s=0.52)
NEWER = Family("rev64", image_bytes=16384, sent_bytes=15360, password=b"\x1b\x05\x04\x03\x01", erase_s=0.7)
_FAMILY_BY_SIZE = {OLDER.image_bytes: OLDER, NEWER.image_bytes: NEWER}


def starts_download(data: bytes) -> bool:
    """Return whether these bytes hold a password. The bootloader needs no ESC before it, and may not hear padding."""
    heard = data.replace(PAD, b"")
    return any(family.password.removeprefix(ESC) in heard for family in (OLDER, NEWER))


@dataclass(frozen=True)
class Image:
    """A program that is ready to be sent."""

    name: str
    family: Family
    # The bytes to send. The last is the XOR of all the others.
    payload: bytes

    @property
    def program(self) -> str | None:
        """Which program this seems to be, or None. Only the boards' reply after the download is proof."""
        match = _IDENTITY_CODE.search(self.payload)
        if not match:
            return None
        return PROGRAMS[match["letter"].decode()]

    @property
    def digest(self) -> str:
        """The SHA-256 of the payload, in hex."""
        return hashlib.sha256(self.payload).hexdigest()


def parse_image(data: bytes, name: str) -> Image:
    """Return the image in a file's bytes. Raise InputError, with the file's `name`, if it holds no CMU program."""
    raw = _raw_image(data, name)
    if len(raw) not in _FAMILY_BY_SIZE:
        raise _not_a_program(name, f"{len(raw):,} bytes long")
    family = _FAMILY_BY_SIZE[len(raw)]
    body = raw[: family.sent_bytes - 1]
    if len(set(body)) == 1:
        raise InputError(f"{name} holds no program: every byte is ${body[0]:02X}.", "Build it again.")
    return Image(name, family, body + bytes([xor_of(body)]))


def _raw_image(data: bytes, name: str) -> bytes:
    """Return the bytes of program memory that a file describes, in any of the three formats."""
    if data.startswith(_ELF_MARK):
        raise InputError(
            f"{name} is an ELF file, which a linker writes for a debugger.",
            "Give Intel HEX. `msp430-elf-objcopy -O ihex PROGRAM.elf PROGRAM.hex` converts it.",
        )
    text = _as_ascii_text(data, name)
    if not text:
        return data
    if text.startswith(":"):
        return _flatten(_parse_intel_hex(text, name), name)
    if text.startswith("@"):
        return _flatten(_parse_ti_txt(text, name), name)
    raise _not_a_program(name, "text")


def _as_ascii_text(data: bytes, name: str) -> str:
    """Return the file's text, or "" unless it is all printable ASCII and white space."""
    try:
        text = decode(data, name)
    except InputError:
        return ""
    # Files that were joined may each have a byte-order mark, and Windows' `copy` ends the result with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a").strip()
    if not re.fullmatch(r"[ -~\s]*", text):
        return ""
    return text


def _parse_intel_hex(text: str, name: str) -> dict[int, int]:
    """Return the bytes of an Intel HEX file, by address."""
    from intelhex import IntelHex, IntelHexError

    lines = [line.strip() for line in text.split("\n")]
    before_end, end_mark, after_end = text.upper().partition(_HEX_END_MARK)
    if not end_mark:
        raise _cut_short(name)
    if after_end:
        raise _goes_on_after_end(name, line=before_end.count("\n") + 1)
    try:
        memory = IntelHex(io.StringIO("\n".join(lines)))
    except IntelHexError as error:
        raise InputError(f"{name} is damaged Intel HEX: {error}.", "Build or copy it again.") from error
    return {address: memory[address] for address in memory.addresses()}


def _parse_ti_txt(text: str, name: str) -> dict[int, int]:
    """Return the bytes of a TI-TXT file, by address. `@` starts an address, and `q` ends the file."""
    before_end, end_mark, after_end = text.replace("Q", "q").partition("q")
    lines = before_end.split("\n")
    if not end_mark:
        raise _cut_short(name)
    if after_end:
        raise _goes_on_after_end(name, line=len(lines))
    memory: dict[int, int] = {}
    address = 0
    for number, line in enumerate(lines, 1):
        for word in line.split():
            if re.fullmatch(r"@[0-9A-Fa-f]{1,8}", word):
                address = int(word[1:], 16)
            elif re.fullmatch(r"[0-9A-Fa-f]{2}", word) and address not in memory:
                memory[address] = int(word, 16)
                address += 1
            else:
                raise InputError(
                    f"{name} is damaged TI-TXT: {word[:20]!r} in line {number}.", "Build or copy it again."
                )
    return memory


def _flatten(memory: dict[int, int], name: str) -> bytes:
    """Return the raw image of the smallest size that holds these addresses."""
    addresses = [address for address in memory if address not in _INFO_FLASH]
    if not addresses:
        raise InputError(f"{name} holds no program.", "Build it again.")
    for address in addresses:
        if not NEWER.start <= address < _MEMORY_END:
            raise InputError(
                f"{name} has data at ${address:04X}, outside a CMU's program memory.", "Check the linker's processor."
            )
    family = OLDER if min(addresses) >= OLDER.start else NEWER
    return bytes(memory.get(address, _ERASED_BYTE) for address in range(family.start, _MEMORY_END))


def _not_a_program(name: str, what_it_is: str) -> InputError:
    """Return the error for a file that is in none of the formats."""
    return InputError(
        f"{name} is no CMU program: it is {what_it_is}.",
        "Give Intel HEX, TI-TXT, or a raw image of 8,192 bytes (early, rev61) or 16,384 (rev64).",
    )


def _cut_short(name: str) -> InputError:
    """Return the error for a text image that lacks its last line."""
    return InputError(f"{name} is cut short: its end mark is missing.", "Build or copy it again.")


def _goes_on_after_end(name: str, line: int) -> InputError:
    """Return the error for a text image with more after its end mark, which is in this line."""
    return InputError(
        f"{name} goes on after its end mark in line {line}, as when two files are joined end to end.",
        "Give a file that holds one program.",
    )
