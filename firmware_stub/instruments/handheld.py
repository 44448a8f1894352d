"""What the emulated handheld meters share: a dial, a display that changes slowly, and buttons such as HOLD."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

from firmware_stub.instruments.instrument import EmulatedInstrument
from firmware_stub.instruments.probes import Sense

DIALS = ("VOLT", "CURR", "RES", "FREQ", "DIOD", "TEMP")
# BATTERY means that the battery is low. The others are switched on with a button.
MODES = ("HOLD", "REL", "MIN", "MAX", "BATTERY")


class EmulatedHandheld(EmulatedInstrument):
    """A handheld meter. `dial` returns the one of DIALS that it is turned to, and `modes` may hold any of MODES."""

    role = "meter"
    # The time of one character on the link, and the time between updates of the display.
    BYTE_S: float
    UPDATE_S: float
    # Whether HOLD freezes what the cable reports, as well as the display.
    HOLD_FREEZES_DATA = True

    def __init__(self, model: str, sense: Sense, dial: Callable[[], str]) -> None:
        super().__init__(self.BYTE_S)
        self.model = model
        self.modes: set[str] = set()
        self.dial_position = dial()
        self._sense = sense
        self._dial = dial
        self._measured = 0.0
        # What REL subtracts: the last value from before it was switched on.
        self._rel_reference = 0.0
        # The number of the display's last update, counted in UPDATE_S from time 0. None before the first.
        self._last_update: int | None = None

    @property
    def displayed_value(self) -> float:
        """The value on the display, before it is rounded to a range's digits."""
        if "REL" in self.modes and math.isfinite(self._rel_reference):
            return self._measured - self._rel_reference
        return self._measured

    def update_display(self) -> bool:
        """Take a new measurement if one is due. Return whether the dial has moved since the last call."""
        previous_position = self.dial_position
        self.dial_position = self._dial()
        dial_moved = self.dial_position != previous_position
        # The margin keeps rounding from putting a time at the very start of an update into the one before.
        update = int(self.schedule.now / self.UPDATE_S + 1e-9)
        is_frozen = self.HOLD_FREEZES_DATA and "HOLD" in self.modes
        if self._last_update is None or dial_moved:
            self._store(self._sense(self.dial_position, self.schedule.now), update)
        elif update != self._last_update and not is_frozen:
            value = self._sense(self.dial_position, self.schedule.now)
            self._store(self._apply_min_max(value), update)
        return dial_moved

    def mode_bits(self, bits_by_mode: Mapping[str, int]) -> int:
        """Return the bits of those modes that are on, combined."""
        bits = 0
        for mode, bit in bits_by_mode.items():
            if mode in self.modes:
                bits |= bit
        return bits

    def _apply_min_max(self, value: float) -> float:
        """Return the lowest value so far in MIN mode, the highest in MAX mode, and otherwise the new value."""
        if "MIN" in self.modes:
            return min(value, self._measured)
        if "MAX" in self.modes:
            return max(value, self._measured)
        return value

    def _store(self, value: float, update: int) -> None:
        """Keep a value as that of the display's latest update."""
        self._last_update = update
        self._measured = value
        if "REL" not in self.modes:
            self._rel_reference = value


class PolledHandheld(EmulatedHandheld):
    """A handheld meter that sends a frame only when the host sends it REQUEST."""

    REQUEST: str
    _latest_input = ""

    def receive(self, text: str) -> None:
        self._latest_input = (self._latest_input + text)[-len(self.REQUEST) :]
        if self._latest_input == self.REQUEST:
            self.call_later(self._reply_delay_s(), self._send_frame)

    @abstractmethod
    def _reply_delay_s(self) -> float:
        """Return how long the frame takes to follow a request that has just come."""

    @abstractmethod
    def _send_frame(self) -> None:
        """Send the present state of the display."""


def autorange(value: float, range_tops: Sequence[float]) -> int:
    """Return the index of the lowest range whose top is above the value. For an overload, return the last index."""
    for index, top in enumerate(range_tops):
        if abs(value) < top:
            return index
    return len(range_tops) - 1
