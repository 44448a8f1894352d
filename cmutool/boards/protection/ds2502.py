"""The DS2502, a 1-Wire EPROM of 128 bytes. Programming turns bits from 1 to 0, and cannot be undone."""

from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar

from cmutool.boards.protection.ds9097u import Ds9097u
from cmutool.common.crc import reflected_crc
from cmutool.common.interrupts import uninterrupted

P = ParamSpec("P")
T = TypeVar("T")

MEMORY_SIZE = 128
PAGE_SIZE = 32
_ROM_SIZE = 8
_STATUS_SIZE = 8
_FAMILY_CODES = (0x09, 0x89)
_CRC_POLYNOMIAL = 0x8C
_TRIES = 3

# ROM commands, one of which starts every transaction.
_READ_ROM = b"\x33"
_MATCH_ROM = b"\x55"
# Memory commands.
_READ_PAGE = 0xC3
_READ_STATUS = 0xAA
_WRITE_BYTE = 0x0F


class IdChipError(Exception):
    """The chip is absent, is of another kind, or answers wrongly. The text goes into the record."""


def crc8(data: bytes) -> int:
    """Return the 1-Wire CRC. It is 0 for data that ends in its own correct CRC."""
    return reflected_crc(data, _CRC_POLYNOMIAL)


class Ds2502:
    """The one chip on the line.

    Every command is addressed to the ROM that was read first, so none can reach a board that was put in its place.
    """

    def __init__(self, adapter: Ds9097u) -> None:
        self._adapter = adapter
        self.rom = _with_retries(self._read_rom)
        family = self.rom[0]
        if family not in _FAMILY_CODES:
            raise IdChipError(f"The chip is of family {family:02X}, not a DS2502.")

    def read_memory(self) -> bytes:
        """Return all 128 bytes."""
        memory = b""
        for address in range(0, MEMORY_SIZE, PAGE_SIZE):
            memory += _with_retries(self._read_block, _READ_PAGE, address, PAGE_SIZE)
        return memory

    def protected_pages(self) -> set[int]:
        """Return the numbers of the write-protected pages."""
        status = _with_retries(self._read_block, _READ_STATUS, 0, _STATUS_SIZE)
        writable_bits = status[0]
        pages = set()
        for page in range(MEMORY_SIZE // PAGE_SIZE):
            if not writable_bits & (1 << page):
                pages.add(page)
        return pages

    def program(self, address: int, value: int) -> int:
        """Program one byte, and return what it reads afterwards."""
        with uninterrupted():
            # The chip cannot check what it received, so the pulse is given only after it has returned the right CRC.
            _with_retries(self._send_command, bytes([_WRITE_BYTE, address, 0, value]))
            self._adapter.pulse()
            return self._read(1)[0]

    def _read_rom(self) -> bytes:
        """Return the chip's ROM: its family code, serial number and CRC."""
        self._start_transaction(_READ_ROM)
        rom = self._read(_ROM_SIZE)
        # A line that is held low reads all zeros, which have a correct CRC.
        if crc8(rom) != 0 or rom == bytes(_ROM_SIZE):
            raise IdChipError("The ROM has a CRC error. A second chip on the line, as in a DS9097U-009, does that too.")
        return rom

    def _read_block(self, command: int, address: int, count: int) -> bytes:
        """Send a read command, and return `count` bytes once their CRC is checked."""
        self._send_command(bytes([command, address, 0]))
        block = self._read(count + 1)
        if crc8(block) != 0:
            raise IdChipError("The chip's data has a CRC error.")
        return block[:-1]

    def _send_command(self, command: bytes) -> None:
        """Send a memory command to this chip, and check the CRC that the chip returns for it."""
        self._start_transaction(_MATCH_ROM + self.rom + command)
        if self._read(1)[0] != crc8(command):
            raise IdChipError("The chip confirmed a command with a wrong CRC.")

    def _start_transaction(self, data: bytes) -> None:
        """Reset the line, check that a chip is present, and send the data."""
        line = self._adapter.reset()
        if line.shorted:
            raise IdChipError("The data line is shorted.")
        if not line.presence:
            raise IdChipError("No chip answers on the data line.")
        if self._adapter.transfer(data) != data:
            raise IdChipError("Something disturbs the data line.")

    def _read(self, count: int) -> bytes:
        """Return the next `count` bytes from the chip."""
        return self._adapter.transfer(b"\xff" * count)


def _with_retries(action: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    """Call `action` until it raises no IdChipError, three times at most."""
    for _ in range(_TRIES - 1):
        with suppress(IdChipError):
            return action(*arguments, **options)
    return action(*arguments, **options)
