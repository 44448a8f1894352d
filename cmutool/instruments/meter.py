"""What every meter offers, and what one that can time a delay adds."""

from abc import ABC, abstractmethod

from cmutool.instruments.instrument import Function, Instrument
from cmutool.instruments.line import InstrumentError, problem_of

__all__ = ["BURST_READINGS", "BurstMeter", "Function", "Meter", "NoReading"]

# The 34401A's memory. Its successors hold more.
BURST_READINGS = 512


class NoReading(InstrumentError):
    """The meter works but shows no measurement, as with its dial on another function. The hint says what to do."""


class Meter(Instrument, ABC):
    role = "meter"
    function: Function | None = None

    @abstractmethod
    def select(self, function: Function, up_to: float | None = None, nplc: float = 1) -> None:
        """`up_to` fixes the range, and `nplc` is the power-line cycles in a reading. Only a BurstMeter heeds them."""

    @abstractmethod
    def read(self) -> float:
        """A new reading in the function's unit. An overload is infinite. Without `select`, any will do."""

    def no_reading(self, problem: str, hint: str) -> NoReading:
        return NoReading(problem_of(self.entry.title, problem), hint)

    def _require(self, function: Function) -> None:
        if function not in self.functions:
            raise self.error(f"cannot measure {function.words}", "Give that quantity to another instrument.")


class BurstMeter(Meter):
    """Takes evenly spaced readings into its own memory."""

    @abstractmethod
    def prepare_burst(self, up_to: float, nplc: float) -> None:
        """DC volts at an even pace: a fixed range, no autozero and no delay. `select` undoes it."""

    @abstractmethod
    def time_burst(self, count: int = 100) -> float:
        """Seconds from one reading to the next, which readings do not carry."""

    @abstractmethod
    def start_burst(self, count: int = BURST_READINGS) -> None:
        """Returns once the meter is taking readings."""

    @abstractmethod
    def fetch_burst(self) -> list[float]:
        """Waits for the burst's end."""
