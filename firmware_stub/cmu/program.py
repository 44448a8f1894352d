"""What a board can be running, and the states of its bootloader."""

import math
from abc import ABC, abstractmethod
from functools import reduce
from operator import xor
from typing import Literal

from firmware_stub.cmu.chip import Chip

_ERASE_S_PER_BYTE = 0.016 / 512


class Program(ABC):
    # The bytes for which `hear` only echoes and appends to `buffer`, while there is `room`.
    # The board passes runs of them on by itself, which is what makes a long string quick to emulate.
    plain: frozenset[int] = frozenset()
    # Whether interrupts queue its input, so that it loses nothing while it is busy.
    queues_input = False
    # When it next acts unasked.
    due = math.inf
    # After a crash the watchdog leaves the bootloader in charge until the next reset.
    ended: Literal["crash", "restart"] | None = None
    takes_passwords = True

    def __init__(self, chip: Chip) -> None:
        self.chip = chip
        self.buffer = bytearray()
        chip.queues_output = self.queues_input

    @abstractmethod
    def hear(self, byte: int) -> None: ...

    def room(self) -> int:
        return 0

    def takes(self, time: float) -> bool:
        """For a program that queues its input: whether a byte that arrives at `time` finds room."""
        return True

    def resume(self) -> None:  # noqa: B027
        """Carries on after standing by for a download."""

    def run_until(self, time: float) -> None:  # noqa: B027
        """Does what was `due` by then."""


class Bootloader(Program):
    """A board with no program: it echoes, and waits for the password."""

    def hear(self, byte: int) -> None:
        self.chip.echo(0xC0 if byte & 0x80 else byte)


class Bystander(Program):
    """Passes the other family's download on untouched, and does nothing else until all of it has come."""

    def __init__(self, chip: Chip, interrupted: Program, image_bytes: int) -> None:
        super().__init__(chip)
        self.interrupted = interrupted
        self.bytes_left = image_bytes

    def hear(self, byte: int) -> None:
        self.chip.echo(byte)
        self.bytes_left -= 1


class Download(Program):
    plain = frozenset(range(256))

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        chip.time += chip.firmware.image_bytes * _ERASE_S_PER_BYTE

    def hear(self, byte: int) -> None:
        self.chip.echo(byte)
        self.buffer.append(byte)

    def room(self) -> int:
        return self.chip.firmware.image_bytes - len(self.buffer) - 1

    @property
    def complete(self) -> bool:
        return len(self.buffer) == self.chip.firmware.image_bytes

    @property
    def checksum_good(self) -> bool:
        return reduce(xor, self.buffer) == 0
