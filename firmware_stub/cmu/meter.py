"""The firmware's fixed-point arithmetic, from raw ADC sums to readings and calibration values."""

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.firmware import EARLY

LINK_OFF = -128
LINK_OFF_READING = 9999


def signed(number: int, bits: int) -> int:
    half = 1 << bits - 1
    return (number + half) % (2 * half) - half


def _scaled(total: int, word: int) -> int:
    return ((total * word >> 16) + 1) >> 1


def _link_offset(offset: int) -> int:
    return offset if abs(offset) <= 127 else LINK_OFF


class Meter:
    """`early` and `rev61`. Each method takes its measurements, and so its time, on the chip."""

    def __init__(self, chip: Chip) -> None:
        self.chip = chip

    def scaled(self, channel: str) -> int:
        return _scaled(self.chip.measure(channel), self.chip.ram.voltage_word)

    def cell(self) -> int:
        return _scaled(self._voltage_sum("cell"), self.chip.ram.voltage_word) + self.chip.ram.cell_offset

    def bolt(self) -> int:
        return _scaled(self._voltage_sum("bolt"), self.chip.ram.voltage_word)

    def temperature(self) -> int:
        return self._uncorrected_degrees() - self.chip.ram.temperature_offset

    def link(self) -> int:
        if self.chip.ram.link_offset == LINK_OFF:
            return LINK_OFF_READING
        counts = self._link_counts() - 2048 - self.chip.ram.link_offset
        size = abs(counts) * 48001 >> 16
        return -size if counts < 0 else size

    def value_for(self, field: str, target: int) -> int | None:
        """The calibration value that makes its reading `target`, or None if the firmware cannot work one out."""
        ram = self.chip.ram
        match field:
            case "voltage_word":
                return self.word_for("cell", target - ram.cell_offset)
            case "bolt_word":
                return self.word_for("bolt", target - ram.bolt_offset)
            case "cell_offset":
                return target - self.cell() + ram.cell_offset
            case "bolt_offset":
                return target - self.bolt() + ram.bolt_offset
            case "temperature_offset":
                return self.temperature_offset_for(target)
            case "link_offset":
                return self.link_offset_for(target)
        return None

    def word_for(self, channel: str, millivolts: int) -> int:
        total = self._voltage_sum(channel)
        return min(0xFFFF, (((2 * millivolts & 0xFFFF) << 16) + total // 2) // total) if total else 0xFFFF

    def temperature_offset_for(self, target: int) -> int:
        return self._uncorrected_degrees() - target

    def link_offset_for(self, target: int) -> int:
        """These builds ignore the target and always calibrate to zero."""
        return _link_offset(self._link_counts() - (2048 if self.chip.firmware is EARLY else 2046))

    def _voltage_sum(self, channel: str) -> int:
        return self.chip.measure(channel)

    def _link_counts(self) -> int:
        return self.scaled("link")

    def _uncorrected_degrees(self) -> int:
        slope, zero = (6760, 273) if self.chip.firmware is EARLY else (6767, 278)
        return (self.scaled("temp") * slope >> 16) - zero


class Rev64Meter(Meter):
    def bolt(self) -> int:
        return _scaled(self._voltage_sum("bolt"), self.chip.ram.bolt_word) + self.chip.ram.bolt_offset

    def temperature(self) -> int:
        return (self._quarter_degrees() + 2) >> 2

    def link(self) -> int:
        return max(abs(self.negative_bolt()), abs(self.positive_drop()))

    def positive_drop(self) -> int:
        return self.bolt() - self.cell()

    def negative_bolt(self) -> int:
        if self.chip.ram.link_offset == LINK_OFF:
            return LINK_OFF_READING
        return ((self._link_counts() + self.chip.ram.link_offset - 2046) * 48047 + 32768) >> 16

    def supply(self) -> int:
        return (self.scaled("vcc") * 48047 + 32768) >> 16

    def temperature_offset_for(self, target: int) -> int:
        half_degrees = ((self._quarter_degrees() + 1) >> 1) - self.chip.ram.temperature_offset
        return (target + 2 & 0xFFFF) // 5 - half_degrees

    def link_offset_for(self, target: int) -> int:
        return _link_offset(2046 + ((signed(target, 16) * 44696 + 16384) >> 15) - self._link_counts())

    def _voltage_sum(self, channel: str) -> int:
        total = self.chip.measure(channel)
        return total + ((total + 8) >> 4)

    def _link_counts(self) -> int:
        return _scaled(self.chip.measure("link"), self.chip.ram.link_word)

    def _quarter_degrees(self) -> int:
        counts = ((self.chip.measure("temp") + 2) >> 2) - 4 * self.chip.hardware.factory.at_30
        above_30 = counts * self.chip.ram.temperature_slope >> 16
        return above_30 + 120 + 2 * self.chip.ram.temperature_offset
