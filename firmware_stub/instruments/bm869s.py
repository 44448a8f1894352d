"""The Brymen BM869s meter, as the bytes that its BU-86X cable carries.

It answers each request with a frame of 24 bytes, in which each bit is a segment or a symbol of its display.
"""

from dataclasses import dataclass

from firmware_stub.instruments.handheld import PolledHandheld, autorange

_FRAME_BYTES = 24
_DIGITS = 5
_FIRST_DIGIT_BYTE = 3
_OVERLOAD_TEXT = "  0L "
_SEGMENTS = {
    "0": 0xBE,
    "1": 0xA0,
    "2": 0xDA,
    "3": 0xF8,
    "4": 0xE4,
    "5": 0x7C,
    "6": 0x7E,
    "7": 0xA8,
    "8": 0xFE,
    "9": 0xFC,
    "L": 0x16,
    " ": 0x00,
}
# In a digit's byte, a decimal point before that digit.
_POINT_BIT = 0x01
# In a diode test, the second display spells "diod".
_SECOND_DISPLAY = slice(10, 14)
_DIODE_SEGMENTS = b"\xf2\x20\x72\xf2"
_MODEL_FIELD = slice(16, 20)
_MODEL_BYTES = b"\x86\x86\x86\x86"

# The byte and the bit of each symbol. Those of the modes have the names in handheld.MODES.
_SYMBOLS = {
    "AUTO": (1, 0x01),
    "HOLD": (1, 0x08),
    "DC": (1, 0x10),
    "MAX": (1, 0x20),
    "MIN": (1, 0x40),
    "-": (2, 0x80),
    "REL": (3, 0x01),
    "V": (8, 0x01),
    "BATTERY": (9, 0x80),
    "A": (14, 0x80),
    "Hz": (15, 0x01),
    "m": (15, 0x04),
    "µ": (15, 0x08),
    "Ω": (15, 0x10),
    "M": (15, 0x20),
    "k": (15, 0x40),
}
_SYMBOLS_BY_DIAL = {"VOLT": ["V", "DC"], "CURR": ["A", "DC"], "RES": ["Ω"], "FREQ": ["Hz"], "DIOD": ["V"], "TEMP": []}
_PREFIX_FACTORS = {"µ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}


@dataclass(frozen=True)
class _Bm869sRange:
    """One range: the lowest value that overloads it, its unit's prefix, and the digits before the decimal point."""

    top: float
    prefix: str
    whole_digits: int


# The ranges of each position of the dial, from the lowest.
_RANGES = {
    "VOLT": [
        _Bm869sRange(5.0, "", 1),
        _Bm869sRange(50.0, "", 2),
        _Bm869sRange(500.0, "", 3),
        _Bm869sRange(1000.0, "", 4),
    ],
    "CURR": [
        _Bm869sRange(5e-4, "µ", 3),
        _Bm869sRange(5e-3, "µ", 4),
        _Bm869sRange(0.05, "m", 2),
        _Bm869sRange(0.5, "m", 3),
        _Bm869sRange(5.0, "", 1),
        _Bm869sRange(10.0, "", 2),
    ],
    "RES": [
        _Bm869sRange(500.0, "", 3),
        _Bm869sRange(5e3, "k", 1),
        _Bm869sRange(5e4, "k", 2),
        _Bm869sRange(5e5, "k", 3),
        _Bm869sRange(5e6, "M", 1),
        _Bm869sRange(5e7, "M", 2),
    ],
    "FREQ": [
        _Bm869sRange(99.99, "", 2),
        _Bm869sRange(999.9, "", 3),
        _Bm869sRange(9999.0, "k", 2),
        _Bm869sRange(99_990.0, "k", 2),
        _Bm869sRange(999_900.0, "k", 3),
    ],
    "DIOD": [_Bm869sRange(2.0, "", 1)],
    "TEMP": [_Bm869sRange(1000.0, "", 4)],
}


class EmulatedBm869s(PolledHandheld):
    """A BM869s behind its infrared cable. It answers a request at the next update of its display."""

    REQUEST = "\x00\x86\x66"
    BYTE_S = 0.001
    UPDATE_S = 0.2

    def _reply_delay_s(self) -> float:
        return self.UPDATE_S - self.schedule.now % self.UPDATE_S

    def _send_frame(self) -> None:
        self.update_display()
        ranges = _RANGES[self.dial_position]
        range_tops = [each.top for each in ranges]
        meter_range = ranges[autorange(self.displayed_value, range_tops)]
        frame = bytearray(_FRAME_BYTES)
        for index, character in enumerate(_display_text(self.displayed_value, meter_range)):
            frame[_FIRST_DIGIT_BYTE + index] = _SEGMENTS[character]
        frame[_FIRST_DIGIT_BYTE + meter_range.whole_digits] |= _POINT_BIT
        for symbol in self._lit_symbols(meter_range):
            index, bit = _SYMBOLS[symbol]
            frame[index] |= bit
        if self.dial_position == "DIOD":
            frame[_SECOND_DISPLAY] = _DIODE_SEGMENTS
        frame[_MODEL_FIELD] = _MODEL_BYTES
        self.send(frame.decode("latin-1"))

    def _lit_symbols(self, meter_range: _Bm869sRange) -> list[str]:
        """Return the names of the symbols that the display shows beside its digits."""
        symbols = ["AUTO", *self.modes, *_SYMBOLS_BY_DIAL[self.dial_position]]
        if meter_range.prefix:
            symbols.append(meter_range.prefix)
        if self.displayed_value < 0:
            symbols.append("-")
        return symbols


def _display_text(value: float, meter_range: _Bm869sRange) -> str:
    """Return the five characters that show a value, without its sign and its decimal point."""
    if abs(value) >= meter_range.top:
        return _OVERLOAD_TEXT
    scaled = abs(value) / _PREFIX_FACTORS[meter_range.prefix]
    decimals = _DIGITS - meter_range.whole_digits
    text = f"{scaled:06.{decimals}f}"
    return text.replace(".", "")[:_DIGITS]


MODELS = {"bm869s": EmulatedBm869s}
