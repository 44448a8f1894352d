"""The UNI-T UT61E, which hears nothing and sends its reading twice a second."""

from collections.abc import Callable

from firmware_stub.instruments.converter import Sense
from firmware_stub.instruments.handheld import Handheld, autorange

# For each position of the dial, its ranges: the function byte, the range's number, and one count.
_RANGES = {
    "VOLT": [(0x3B, number, 10.0 ** (number - 4)) for number in range(4)],
    "CURR": [(0x3F, 0, 1e-6), (0x3F, 1, 1e-5), (0x30, 0, 1e-3)],
    "RES": [(0x33, number, 10.0 ** (number - 2)) for number in range(7)],
    "FREQ": [(0x32, 0, 0.01), (0x32, 1, 0.1), *((0x32, number, 10.0 ** (number - 3)) for number in range(3, 8))],
    "DIOD": [(0x31, 0, 1e-4)],
}
_CAPACITANCE = [(0x36, 0, 1e-12)]
_COUNTS = 22_000


class Ut61e(Handheld):
    BYTE_S, UPDATE_S, HOLDS_DATA = 10 / 19200, 0.5, False

    def __init__(self, model: str, sense: Sense, dial: Callable[[], str]) -> None:
        super().__init__(model, sense, dial)
        self.after(self.UPDATE_S, self._send)

    def hear(self, text: str) -> None:
        pass

    def _send(self) -> None:
        self.after(self.UPDATE_S, self._send)
        self.refresh()
        ranges, value = _RANGES.get(self.position, _CAPACITANCE), self.shown
        place = autorange(value, [count * _COUNTS for _, _, count in ranges])
        function, number, count = ranges[-1 if place is None else place]
        digits = 22580 if place is None else round(abs(value) / count)
        flags = [
            (place is None) | self.flags(BATTERY=2) | 4 * (value < 0),
            self.flags(REL=2, MIN=4, MAX=8),
            0,
            2 | 8 * (self.position in ("VOLT", "CURR")),
            self.flags(HOLD=2),
        ]
        self.say(f"{number}{digits:05}{function:c}{''.join(chr(0x30 + flag) for flag in flags)}\r\n")


MODELS = {"ut61e": Ut61e}
