"""The Brymen BM869s, as the bytes that its BU-86X cable carries: the segments of its display."""

from firmware_stub.instruments.handheld import Handheld, autorange

_REQUEST = "\x00\x86\x66"
_SEGMENTS = dict(zip("0123456789L ", bytes.fromhex("BE A0 DA F8 E4 7C 7E A8 FE FC 16 00"), strict=True))
_PREFIX_BITS = {1e-6: 0x08, 1e-3: 0x04, 1.0: 0, 1e3: 0x40, 1e6: 0x20}
# For each position of the dial, its ranges: the top, and the unit on the display.
_RANGES = {
    "VOLT": [(5.0, 1.0), (50.0, 1.0), (500.0, 1.0), (1000.0, 1.0)],
    "CURR": [(5e-4, 1e-6), (5e-3, 1e-6), (0.05, 1e-3), (0.5, 1e-3), (5.0, 1.0), (10.0, 1.0)],
    "RES": [(500.0, 1.0), (5e3, 1e3), (5e4, 1e3), (5e5, 1e3), (5e6, 1e6), (5e7, 1e6)],
    "FREQ": [(99.99, 1.0), (999.9, 1.0), (9999.0, 1e3), (99_990.0, 1e3), (999_900.0, 1e3)],
    "DIOD": [(2.0, 1.0)],
    "TEMP": [(1000.0, 1.0)],
}


class Bm869s(Handheld):
    BYTE_S, UPDATE_S = 0.001, 0.2
    _heard = ""

    def hear(self, text: str) -> None:
        self._heard = (self._heard + text)[-len(_REQUEST) :]
        if self._heard == _REQUEST:
            self.after(self.UPDATE_S - self.schedule.now % self.UPDATE_S, self._send)

    def _send(self) -> None:
        self.refresh()
        position, value, ranges = self.position, self.shown, _RANGES[self.position]
        place = autorange(value, [top for top, _ in ranges])
        top, unit = ranges[-1 if place is None else place]
        whole = len(str(round(top / unit - 0.499)))
        text = "  0L " if place is None else f"{abs(value) / unit:06.{5 - whole}f}".replace(".", "")
        frame = bytearray(24)
        frame[1] = 0x01 | 0x10 * (position in ("VOLT", "CURR")) | self.flags(HOLD=0x08, MAX=0x20, MIN=0x40)
        frame[2] = 0x80 * (value < 0)
        frame[3:8] = (_SEGMENTS[digit] for digit in text[:5])
        frame[3] |= self.flags(REL=1)
        frame[3 + whole] |= 1
        frame[8] = position in ("VOLT", "DIOD")
        frame[9] = self.flags(BATTERY=0x80)
        frame[10:14] = b"\xf2\x20\x72\xf2" if position == "DIOD" else bytes(4)
        frame[14] = 0x80 * (position == "CURR")
        frame[15] = _PREFIX_BITS[unit] | {"FREQ": 0x01, "RES": 0x10}.get(position, 0)
        frame[16:20] = b"\x86" * 4
        self.say(frame.decode("latin-1"))


MODELS = {"bm869s": Bm869s}
