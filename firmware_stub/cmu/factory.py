"""What the chip's maker measured and stored in a locked flash segment, and what rev64 makes of it."""

import struct
from dataclasses import dataclass, replace
from functools import reduce
from operator import xor
from random import Random

from firmware_stub.cmu.firmware import Calibration

FACTORY_ADDRESS = 0x10C0
FACTORY_BYTES = 64
ONE = 32768


@dataclass(frozen=True)
class FactoryData:
    """The defaults are the neutral chip on which the transcripts were recorded. Factors are 32768 for 1.0."""

    gain: int = ONE
    offset: int = 0
    reference: int = ONE
    # The temperature sensor's counts against the 1.5 V reference.
    at_30: int = 745
    at_85: int = 878
    reference_2v5: int = ONE
    # The oscillator's steps for 16, 12, 8 and 1 MHz.
    clock_steps: tuple[int, ...] = (0xA6, 0xAF, 0x90, 0xDD)
    # A programmer wiped the segment after the board had taken its values from it.
    erased: bool = False

    @property
    def correction(self) -> int:
        """The factor that undoes the errors of the reference and the ADC together."""
        return (self.reference * self.gain + ONE // 2) // ONE

    @property
    def temperature_slope(self) -> int:
        """Degrees a count, where 65536 is 1.0."""
        return round(55 * 65536 / (self.at_85 - self.at_30))

    def first_values(self, neutral: Calibration) -> Calibration:
        """What a new rev64 board works out and saves."""
        word = round(self.reference * self.gain * neutral.voltage_word / ONE**2)
        link_offset = round(neutral.link_offset - (self.reference - ONE) * 2046 / ONE)
        values = replace(neutral, link_word=self.correction, temperature_slope=self.temperature_slope)
        return replace(values, voltage_word=word, bolt_word=word, link_offset=link_offset)

    def segment(self) -> bytes:
        """A checksum, then tagged blocks: unused, the ADC's, unused, the oscillator's."""
        if self.erased:
            return b"\xff" * FACTORY_BYTES
        against_2v5 = round(self.at_30 * 0.6), round(self.at_85 * 0.6)
        adc = self.gain, self.offset, self.reference, self.at_30, self.at_85, self.reference_2v5, *against_2v5
        clocks = bytes(byte for pair in zip(self.clock_steps, b"\x8f\x8e\x8d\x86", strict=True) for byte in pair)
        blocks = (0xFE, b"\xff" * 22), (0x10, struct.pack("<Hh6H", *adc)), (0xFE, b"\xff" * 8), (0x01, clocks)
        body = b"".join(bytes([tag, len(data)]) + data for tag, data in blocks)
        return struct.pack("<H", -reduce(xor, struct.unpack("<31H", body)) & 0xFFFF) + body


def new_factory_data(random: Random) -> FactoryData:
    """Chips of one lot are close: the spreads are estimates around the one real chip whose data is known."""

    def about(centre: int, spread: int) -> int:
        return round(random.triangular(centre - spread, centre + spread))

    at_30 = about(745, 14)
    return FactoryData(
        gain=about(ONE, 22),
        offset=about(0, 2),
        reference=about(ONE - 30, 80),
        at_30=at_30,
        at_85=at_30 + about(133, 4),
        reference_2v5=about(ONE, 80),
        clock_steps=tuple(about(step, 30) for step in FactoryData.clock_steps),
    )
