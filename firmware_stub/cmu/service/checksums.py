"""The checksums that end an in-service line."""

from functools import reduce
from operator import xor

CRC_START = 0xFFF


def _shifted(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ 0xC16 * (crc & 1)
    return crc


_TABLE = [_shifted(byte) for byte in range(256)]


def crc12(text: str, start: int = CRC_START) -> str:
    crc = start
    for byte in text.encode("latin-1"):
        crc = crc >> 8 ^ _TABLE[(crc ^ byte) & 0xFF]
    return "".join(chr(six if six == 0x3F else six | 0x40) for six in (~crc & 0x3F, ~crc >> 6 & 0x3F))


def xor_of(text: str) -> int:
    return reduce(xor, text.encode("latin-1"), 0)


def xor_sum(text: str) -> str:
    """A space goes first where the sum would be a control character."""
    total = xor_of(text)
    return chr(total) if total >= 0x20 else " " + chr(total ^ 0x20)
