"""What every port offers."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

Direction = Literal["sent", "received"]
# Called with the port's name, the direction and the bytes, for all that crosses a wire.
Tap = Callable[[str, Direction, bytes], None]


class Clock(Protocol):
    """Drivers take time from here, so that simulated runs never sleep."""

    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


class RealClock:
    def now(self) -> float:
        # On Windows before Python 3.13, monotonic ticks only every 15.6 ms.
        return time.perf_counter()

    def sleep(self, seconds: float) -> None:
        time.sleep(max(0.0, seconds))


@dataclass(frozen=True)
class Framing:
    baud: int = 9600
    data_bits: int = 8
    parity: str = "N"
    stop_bits: int = 1
    # Some meters' cables draw their power from DTR being on and RTS off.
    rts: bool = True


class Port(ABC):
    """Every method raises PortLost when the adapter has gone."""

    # True behind sim://, and on a port that `cmutool emulate` serves.
    simulated = False

    def __init__(self, name: str, clock: Clock, taps: list[Tap]) -> None:
        self.name = name
        self.clock = clock
        self.taps = taps

    def write(self, data: bytes) -> None:
        self._write(data)
        for tap in self.taps:
            tap(self.name, "sent", data)

    def read(self, deadline: float) -> bytes:
        """Returns as soon as there are bytes, and returns none only once the clock has reached `deadline`."""
        data = self._read(deadline)
        if data:
            for tap in self.taps:
                tap(self.name, "received", data)
        return data

    def read_until(self, end: bytes, deadline: float) -> bytes:
        """Reads until `end` has come or time is up. The result may go on past `end`, or lack it."""
        data = self.read(deadline)
        while end not in data and self.clock.now() < deadline:
            data += self.read(deadline)
        return data

    def drain(self, quiet: float, at_most: float = 2.0) -> bytes:
        """Reads until the line has been silent for `quiet` seconds, and gives up after `at_most`."""
        give_up = self.clock.now() + at_most
        data = b""
        while chunk := self.read(min(self.clock.now() + quiet, give_up)):
            data += chunk
            if self.clock.now() >= give_up:
                break
        return data

    def reopen(self) -> None:  # noqa: B027
        """Connects again after PortLost, to the same adapter. Raises HardwareError for as long as that is away."""

    def use_slow_break(self) -> bool:
        """For when a break had no effect: sends the slow NUL from now on. False if there is no other way to try."""
        return False

    @abstractmethod
    def send_break(self, seconds: float) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _write(self, data: bytes) -> None: ...

    @abstractmethod
    def _read(self, deadline: float) -> bytes: ...
