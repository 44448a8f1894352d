"""The daisy chain: each chip's port dozes, wakes and passes frames on to the next."""

import math
import random
from dataclasses import dataclass

from firmware_stub.ltc6811.chip import WRITES, Chip
from firmware_stub.ltc6811.pec import is_intact, sealed

_IDLE_S = 0.0055
_READY_S = 10e-6
_WAKE_S = 400e-6
UNDRIVEN = 0xFF


@dataclass
class _Port:
    chip: Chip
    ready_at: float = math.inf
    last_traffic: float = -math.inf

    def has_dozed_off(self, now: float) -> bool:
        return self.chip.asleep or now - self.last_traffic > _IDLE_S


class IsoSpi:
    """Port A of the first board. A frame is `select`, an `exchange` for each byte, and `release`."""

    def __init__(self, chips: list[Chip], seed: int = 0) -> None:
        self._ports = [_Port(chip) for chip in chips]
        self._luck = random.Random(seed)
        self._selected = False
        self._listening: list[_Port] = []
        self._frame = bytearray()
        self._code: int | None = None
        self._reply = b""

    @property
    def chips(self) -> list[Chip]:
        return [port.chip for port in self._ports]

    def link(self, chips: list[Chip]) -> None:
        ports = {id(port.chip): port for port in self._ports}
        self._ports = [ports.get(id(chip)) or _Port(chip) for chip in chips]

    def select(self, now: float) -> None:
        if not self._selected:
            self._selected, self._frame, self._code, self._reply = True, bytearray(), None, b""
            self._listening = self._pulse(now)

    def exchange(self, byte: int, now: float) -> int:
        if not self._selected:
            return UNDRIVEN
        self._keep_listening(now)
        self._frame.append(byte)
        if len(self._frame) == 4 and is_intact(bytes(self._frame)):
            self._command(int.from_bytes(self._frame[:2], "big"), now)
        place = len(self._frame) - 5
        return self._reply[place] if 0 <= place < min(len(self._reply), 8 * len(self._listening)) else UNDRIVEN

    def release(self, now: float) -> None:
        if not self._selected:
            return
        self._selected = False
        self._keep_listening(now)
        following = bytes(self._frame[4:])
        if self._code is not None:
            for port in self._listening:
                port.chip.conclude(self._code, following, now)
                # Written data goes down the chain as through a shift register: each chip keeps the last block.
                following = following[:-8] if self._code in WRITES else following
        self._pulse(now)

    def _pulse(self, now: float) -> list[_Port]:
        """An edge of chip select. Returns the ports that were ready for it; the others wake, one after another."""
        ready: list[_Port] = []
        arrives = now
        for index, port in enumerate(self._ports):
            chip = port.chip
            chip.catch_up(now)
            if chip.hardware.silent or not chip.hardware.powered:
                break
            if port.has_dozed_off(now):
                port.ready_at = arrives + (_WAKE_S if chip.asleep else _READY_S)
                if chip.asleep:
                    chip.wake(port.ready_at)
            elif port.ready_at <= now and len(ready) == index:
                ready.append(port)
            port.last_traffic = arrives = max(arrives, port.ready_at)
        return ready

    def _keep_listening(self, now: float) -> None:
        for index, port in enumerate(self._listening):
            port.chip.catch_up(now)
            if port.has_dozed_off(now):
                del self._listening[index:]
                return
            port.last_traffic = now

    def _command(self, code: int, now: float) -> None:
        self._code = code
        for port in self._listening:
            if data := port.chip.obey(code, now):
                block = int.from_bytes(sealed(data), "big")
                if port.chip.hardware.bad_reads > 0:
                    port.chip.hardware.bad_reads -= 1
                    block ^= 1 << self._luck.randrange(64)
                self._reply += block.to_bytes(8, "big")
