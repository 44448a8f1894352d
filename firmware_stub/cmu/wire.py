"""What travels between two boards: 9600 baud, 8N1. Times are in seconds."""

from collections.abc import Sequence

BIT = 1 / 9600
FRAME = 10 * BIT
# A receiver has its byte in the middle of the stop bit.
HEARD = 9.5 * BIT
# From the start of a byte to the start of its echo.
HOP = HEARD + 15e-6

# When the start bit begins, and the byte. A symbol past 255 is a break, which `break_frame` makes.
Frame = tuple[float, int]
BREAK = 256

BACKSPACE, LF, CR, XON, XOFF, ESC = b"\b\n\r\x11\x13\x1b"


def break_frame(start: float, seconds: float) -> Frame:
    return start, BREAK + round(seconds * 1000)


def break_seconds(symbol: int) -> float:
    return (symbol - BREAK) / 1000


def is_high(frames: Sequence[Frame], time: float) -> bool:
    for start, symbol in reversed(frames):
        if start <= time:
            bit = int((time - start) / BIT)
            return symbol < BREAK and (bit > 8 or bool(symbol << 1 >> bit & 1))
    return True


def next_low(frame: Frame, time: float) -> float | None:
    """The first moment from `time` on at which this frame holds the line low."""
    start, byte = frame
    for bit in range(int((time - start) / BIT), 9):
        if not byte << 1 >> bit & 1:
            return max(time, start + bit * BIT)
    return None


def sample(frames: Sequence[Frame], edge: float, bit: float = BIT) -> int:
    """The byte that a receiver reads when it takes `edge` for the start of a frame."""
    return sum(is_high(frames, edge + (place + 1.5) * bit) << place for place in range(8))


def misread(byte: int, speed: float) -> int:
    """What a receiver makes of a byte when it runs at `speed` times the sender's rate."""
    return sample([(0.0, byte)], 0.0, BIT / speed)
