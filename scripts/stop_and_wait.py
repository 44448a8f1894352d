"""Calibrates or backs up a string in the simplest way, as the baseline for the calibration benchmark.

It reads and writes the same values as the tool, but each byte waits for the echo of the one before it, and each query
has a line of its own. It cannot recover from a damaged byte, so use it only on the emulator:

    stop_and_wait.py PORT FIRMWARE calibrate|backup

docs/reference/protocol.md explains the commands.
"""

import sys
from dataclasses import dataclass
from typing import Protocol

import serial

XON = "\x11"
XOFF = "\x13"
ESC = "\x1b"
# Enough to overflow any half-typed line, which the boards then discard.
PADDING = " " * 48
VOLTAGE_MV = 3450
TEMPERATURE_C = 23
FINGERPRINT_ADDRESSES = (0x10C0, 0x10DC, 0x10E0, 0x10E2, 0x10E6, 0x10FE)
ID_ADDRESS = 0x1016
VOLTAGE_WORD_ADDRESS = 0x1010
# A reply is like `\001:v 32768`. The value starts here.
VALUE_START = 7


class Port(Protocol):
    """The part of a serial port that this script uses."""

    def write(self, data: bytes, /) -> object: ...

    def read_until(self, expected: bytes, /) -> bytes: ...


@dataclass(frozen=True)
class Dialect:
    """What differs between rev64 and the firmware before it."""

    is_rev64: bool
    number_command: str
    read_word_command: str
    ram_letters: str
    flash_addresses: range
    temperature_steps_per_degree: int


BEFORE_REV64 = Dialect(False, "1i", "q", "vtlf", range(0x1010, 0x1018, 2), 1)
REV64 = Dialect(True, "1'ic", "?", "vtnVIsoOcrab", range(0x1002, 0x1018, 2), 10)


class String:
    """A string of CMUs on a port."""

    def __init__(self, port: Port, firmware: str) -> None:
        self.port = port
        self.dialect = REV64 if firmware == "rev64" else BEFORE_REV64

    def send(self, text: str) -> None:
        """Send the text one byte at a time, and wait for each byte's echo."""
        for character in text:
            byte = character.encode()
            self.port.write(byte)
            if not self.port.read_until(byte).endswith(byte):
                sys.exit(f"No echo in {text!r}.")

    def ask(self, board: int, command: str) -> bytes:
        """Send a board one command, and return the value in its reply as it was sent."""
        self.send(f"{board}s{command}\r")
        return self.port.read_until(b"\r")[VALUE_START:].strip()

    def read_words(self, board: int, addresses: tuple[int, ...] | range) -> dict[int, bytes]:
        """Return the words of a board's memory, by address."""
        return {address: self.ask(board, f"{address}{self.dialect.read_word_command}") for address in addresses}

    def number(self) -> range:
        """Clear the boards' input, give them the IDs from 1, and return those."""
        self.send(f"{XON}{ESC}{PADDING}\rd\r{XOFF}")
        self.port.write(f"{self.dialect.number_command}\r".encode())
        # The last board passes on the command with the next free ID, in three digits.
        next_id = int(self.port.read_until(b"\r")[:3])
        self.send(XON)
        return range(1, next_id)

    def read_board(self, board: int) -> None:
        """Read a board's fingerprint and saved ID twice, and the rest of its flash and RAM once."""
        if self.read_words(board, FINGERPRINT_ADDRESSES) != self.read_words(board, FINGERPRINT_ADDRESSES):
            sys.exit(f"CMU {board} gave two fingerprints.")
        flash = self.read_words(board, self.dialect.flash_addresses)
        if self.read_words(board, (ID_ADDRESS,))[ID_ADDRESS] != flash[ID_ADDRESS]:
            sys.exit(f"CMU {board} gave two saved IDs.")
        for letter in self.dialect.ram_letters:
            self.ask(board, f"'{letter}r")

    def calibrate_board(self, board: int) -> None:
        """Read a board as found, calibrate and verify it, save, and read its flash back."""
        self.read_board(board)
        self.ask(board, "v")
        self.ask(board, "t")

        word = self.ask(board, f"{VOLTAGE_MV}'vc")
        self.ask(board, "v")
        if self.dialect.is_rev64:
            self.ask(board, f"{int(word) & 0xFFFF}'Vw'Vr")
        self.ask(board, f"{TEMPERATURE_C * self.dialect.temperature_steps_per_degree}'tc")
        self.ask(board, "t")

        # `u` has no reply, so a read shares its line and shows when the board is done.
        self.ask(board, "u'ir")
        if self.read_words(board, self.dialect.flash_addresses)[VOLTAGE_WORD_ADDRESS] != word:
            sys.exit(f"CMU {board} did not save its word.")

    def run(self, job: str) -> None:
        """Number the boards, and then "calibrate" or "backup" each of them."""
        for board in self.number():
            if job == "calibrate":
                self.calibrate_board(board)
            else:
                self.read_board(board)


def main() -> None:
    """Do the job that the command line names."""
    address, firmware, job = sys.argv[1:]
    String(serial.Serial(address, 9600, timeout=5), firmware).run(job)


if __name__ == "__main__":
    main()
