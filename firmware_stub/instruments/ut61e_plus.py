"""The UNI-T UT61E+ meter, as the bytes that its USB cable carries.

It answers each request with a frame: a header, the function's code, the range's number, the display as seven
characters, two bytes of bar graph, three bytes of flags, and the sum of all those bytes.
"""

from dataclasses import dataclass

from firmware_stub.instruments.handheld import PolledHandheld, autorange

_FRAME_HEADER = b"\xab\xcd\x10"
_REPLY_S = 0.1
_DIGITS = 5
_BAR_SEGMENTS = 46
_OVERLOAD_TEXT = " OL.   "
# The range's number and each byte of flags are sent with these bits set.
_BASE_BITS = 0x30
# In the third byte of flags.
_MINUS_BIT = 0x01


@dataclass(frozen=True)
class _Ut61ePlusRange:
    """One range: its function's code and its number in a frame, and the lowest value that overloads it."""

    function_code: int
    number: int
    top: float
    # The display's unit in base units, such as 1e3 for kΩ.
    unit: float


# The ranges of each position of the dial, from the lowest.
_RANGES = {
    "VOLT": [
        _Ut61ePlusRange(0x02, 0, top=2.2, unit=1.0),
        _Ut61ePlusRange(0x02, 1, top=22.0, unit=1.0),
        _Ut61ePlusRange(0x02, 2, top=220.0, unit=1.0),
        _Ut61ePlusRange(0x02, 3, top=2200.0, unit=1.0),
    ],
    "CURR": [
        _Ut61ePlusRange(0x0E, 0, top=0.022, unit=1e-3),
        _Ut61ePlusRange(0x0E, 1, top=0.22, unit=1e-3),
        _Ut61ePlusRange(0x10, 1, top=22.0, unit=1.0),
    ],
    "RES": [
        _Ut61ePlusRange(0x06, 0, top=220.0, unit=1.0),
        _Ut61ePlusRange(0x06, 1, top=2.2e3, unit=1e3),
        _Ut61ePlusRange(0x06, 2, top=22e3, unit=1e3),
        _Ut61ePlusRange(0x06, 3, top=220e3, unit=1e3),
        _Ut61ePlusRange(0x06, 4, top=2.2e6, unit=1e6),
        _Ut61ePlusRange(0x06, 5, top=22e6, unit=1e6),
        _Ut61ePlusRange(0x06, 6, top=220e6, unit=1e6),
    ],
    "FREQ": [
        _Ut61ePlusRange(0x04, 0, top=22.0, unit=1.0),
        _Ut61ePlusRange(0x04, 1, top=220.0, unit=1.0),
        _Ut61ePlusRange(0x04, 2, top=2.2e3, unit=1e3),
        _Ut61ePlusRange(0x04, 3, top=22e3, unit=1e3),
        _Ut61ePlusRange(0x04, 4, top=220e3, unit=1e3),
        _Ut61ePlusRange(0x04, 5, top=2.2e6, unit=1e6),
        _Ut61ePlusRange(0x04, 6, top=22e6, unit=1e6),
        _Ut61ePlusRange(0x04, 7, top=220e6, unit=1e6),
    ],
    "DIOD": [_Ut61ePlusRange(0x08, 0, top=2.2, unit=1.0)],
    # This meter has no thermometer, so capacitance stands in for that position.
    "TEMP": [_Ut61ePlusRange(0x09, 0, top=2.2e-8, unit=1e-9)],
}


class EmulatedUt61ePlus(PolledHandheld):
    """A UT61E+ behind its USB cable."""

    REQUEST = "\xab\xcd\x03\x5e\x01\xd9"
    BYTE_S = 10 / 9600
    UPDATE_S = 0.5

    def _reply_delay_s(self) -> float:
        return _REPLY_S

    def _send_frame(self) -> None:
        self.update_display()
        ranges = _RANGES[self.dial_position]
        range_tops = [each.top for each in ranges]
        meter_range = ranges[autorange(self.displayed_value, range_tops)]
        frame = bytearray(_FRAME_HEADER)
        frame.append(meter_range.function_code)
        frame.append(_BASE_BITS | meter_range.number)
        frame += _display_bytes(self.displayed_value, meter_range)
        for flags in self._flag_bytes():
            frame.append(_BASE_BITS | flags)
        frame += sum(frame).to_bytes(2, "big")
        self.send(frame.decode("latin-1"))

    def _flag_bytes(self) -> list[int]:
        """Return the three bytes of flags."""
        button_modes = self.mode_bits({"REL": 0x01, "HOLD": 0x02, "MIN": 0x04, "MAX": 0x08})
        battery = self.mode_bits({"BATTERY": 0x02})
        polarity = 0
        if self.displayed_value < 0:
            polarity = _MINUS_BIT
        return [button_modes, battery, polarity]


def _display_bytes(value: float, meter_range: _Ut61ePlusRange) -> bytes:
    """Return the display's seven characters, and then the tens and the units of the bar graph's length."""
    if abs(value) >= meter_range.top:
        return _OVERLOAD_TEXT.encode() + bytes(2)
    whole_digits = len(str(int(meter_range.top / meter_range.unit)))
    text = f"{value / meter_range.unit:7.{_DIGITS - whole_digits}f}"
    bar_length = int(abs(value) / meter_range.top * _BAR_SEGMENTS)
    return text.encode() + bytes([bar_length // 10, bar_length % 10])


MODELS = {"ut61e+": EmulatedUt61ePlus}
