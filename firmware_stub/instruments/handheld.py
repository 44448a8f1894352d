"""What emulated handheld meters share: a dial, a display that is slow to change, and buttons that alter it."""

import math
from collections.abc import Callable, Sequence

from firmware_stub.instruments.converter import Sense
from firmware_stub.instruments.instrument import Instrument

DIALS = ("VOLT", "CURR", "RES", "FREQ", "DIOD", "TEMP")
MODES = ("HOLD", "REL", "MIN", "MAX", "BATTERY")


def autorange(value: float, tops: Sequence[float]) -> int | None:
    """The place of the lowest range that holds the value, or None for an overload."""
    return next((place for place, top in enumerate(tops) if abs(value) < top), None)


class Handheld(Instrument):
    """`dial` gives one of DIALS. `modes` may hold any of MODES, of which BATTERY means a low one."""

    role = "meter"
    BYTE_S: float
    UPDATE_S: float
    # Whether HOLD freezes what the cable reports, as well as the display.
    HOLDS_DATA = True

    def __init__(self, model: str, sense: Sense, dial: Callable[[], str]) -> None:
        super().__init__(None, self.BYTE_S)
        self.model = model
        self.modes: set[str] = set()
        self.position = dial()
        self._sense, self._dial = sense, dial
        self._measured = self._reference = 0.0
        self._update: int | None = None

    @property
    def shown(self) -> float:
        relative = "REL" in self.modes and math.isfinite(self._reference)
        return self._measured - (self._reference if relative else 0)

    def refresh(self) -> bool:
        """Updates the display if that is due. Returns whether the dial has just moved."""
        before, self.position = self.position, self._dial()
        update, fresh = int(self.schedule.now / self.UPDATE_S + 1e-9), self._update is None or before != self.position
        if fresh or (update != self._update and not (self.HOLDS_DATA and "HOLD" in self.modes)):
            value, self._update = self._sense(self.position, self.schedule.now), update
            if not fresh and self.modes & {"MIN", "MAX"}:
                value = (min if "MIN" in self.modes else max)(value, self._measured)
            self._measured = value
            if "REL" not in self.modes:
                self._reference = value
        return before != self.position

    def flags(self, **bits: int) -> int:
        """The sum of the bits of those modes that are on."""
        return sum(bit for mode, bit in bits.items() if mode in self.modes)
