"""The UNI-T UT61E+, as the bytes that its USB cable carries."""

from firmware_stub.instruments.handheld import Handheld, autorange

_REQUEST = "\xab\xcd\x03\x5e\x01\xd9"
_REPLY_S = 0.1
# For each position of the dial, its ranges: the mode, the range's number, its top, and the unit on the display.
_RANGES = {
    "VOLT": [(0x02, number, 2.2 * 10**number, 1.0) for number in range(4)],
    "CURR": [(0x0E, 0, 0.022, 1e-3), (0x0E, 1, 0.22, 1e-3), (0x10, 1, 22.0, 1.0)],
    "RES": [(0x06, number, 220.0 * 10**number, 1000.0 ** ((number + 2) // 3)) for number in range(7)],
    "FREQ": [(0x04, number, 22.0 * 10**number, 1000.0 ** ((number + 1) // 3)) for number in range(8)],
    "DIOD": [(0x08, 0, 2.2, 1.0)],
}
_CAPACITANCE = [(0x09, 0, 2.2e-8, 1e-9)]


class Ut61ePlus(Handheld):
    BYTE_S, UPDATE_S = 10 / 9600, 0.5
    _heard = ""

    def hear(self, text: str) -> None:
        self._heard = (self._heard + text)[-len(_REQUEST) :]
        if self._heard == _REQUEST:
            self.after(_REPLY_S, self._send)

    def _send(self) -> None:
        self.refresh()
        ranges, value = _RANGES.get(self.position, _CAPACITANCE), self.shown
        place = autorange(value, [top for _, _, top, _ in ranges])
        mode, number, top, unit = ranges[-1 if place is None else place]
        decimals = 5 - len(str(int(top / unit)))
        text = " OL.   " if place is None else f"{value / unit:7.{decimals}f}"
        bar = 0 if place is None else int(abs(value) / top * 46)
        flags = [self.flags(REL=1, HOLD=2, MIN=4, MAX=8), self.flags(BATTERY=2), value < 0]
        frame = bytes([0xAB, 0xCD, 0x10, mode, 0x30 + number, *text.encode(), *divmod(bar, 10)])
        frame += bytes(0x30 + flag for flag in flags)
        self.say((frame + sum(frame).to_bytes(2, "big")).decode("latin-1"))


MODELS = {"ut61e+": Ut61ePlus}
