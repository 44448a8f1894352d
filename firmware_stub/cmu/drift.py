"""A supply that wanders and a room that warms."""

from dataclasses import dataclass


@dataclass
class Drift:
    """A steady change by `volts` and `degrees` in all, which begins at `start` and ends `seconds` later."""

    volts: float
    degrees: float
    start: float
    seconds: float
    _part_done: float = 0.0

    def advance(self, now: float) -> tuple[float, float]:
        """The volts and degrees of change since the last call."""
        part = min(1.0, (now - self.start) / self.seconds) if self.seconds else 1.0
        step, self._part_done = part - self._part_done, part
        return step * self.volts, step * self.degrees
