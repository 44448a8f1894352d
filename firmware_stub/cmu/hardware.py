"""One board's parts, with their tolerances and faults. Units are V, A, Ω, Hz and °C."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from firmware_stub.cmu.factory import ONE, FactoryData
from firmware_stub.cmu.firmware import EARLY, Firmware

CHANNELS = ("cell", "bolt", "link", "temp", "vcc")
FULL_SCALE = 16 * 1023
LED_AMPS = 0.001
_CLIP_OHMS = 0.008
_RESONANCE_HZ = 4000


@dataclass
class Hardware:
    firmware: Firmware
    factory: FactoryData
    temperature: float
    # Gains are 1.0 when exact. The reference's error is in every channel.
    reference: float
    divider: float
    bolt_divider: float
    sensor_error: float
    link_error_mv: float
    clip_drop: float
    vcc: float
    quiescent: float
    bypass_ohms: float
    beeper_clock: float
    clock_gain: float
    supply: float = 0.0
    # A board on a real cell takes no notice of the supply, and has its link bolted down.
    cell: float | None = None
    # The drop across a cell's link, which is large where a bolt is loose.
    link_mv: float = 0.0
    # The battery's current in tenths of an amp, and what a BMU finds across it.
    battery_current: int = 0
    battery_volts: Callable[[], float] = field(default=lambda: 0.0, compare=False)
    pinned: dict[str, int] | None = None
    link_shorted: bool = False
    bypass_stuck: bool = False
    sensor_works: bool = True
    blue_works: bool = True
    green_works: bool = True
    yellow_works: bool = True
    red_works: bool = True
    beeper_works: bool = True
    input_works: bool = True
    output_works: bool = True
    monitor_bootloader: bool = False
    keeps_calibration: bool = True
    hears_breaks: bool = True
    trips_on_nuls: bool = False

    @property
    def source(self) -> float:
        return self.supply if self.cell is None else self.cell

    @property
    def factory_clock_word(self) -> int:
        return self.firmware.new.clock_word & 0xFF00 | self.factory.clock_steps[2]

    def pin(self, sums: dict[str, int]) -> None:
        """Fixes raw ADC sums."""
        self.pinned = sums
        self.divider = 1.0

    def bypass_current(self, bypass: bool) -> float:
        return self.source / self.bypass_ohms if bypass or self.bypass_stuck else 0.0

    def pad_voltage(self, bypass: bool) -> float:
        if self.cell is not None:
            return self.cell
        return max(0.0, self.supply - self.clip_drop - self.bypass_current(bypass) * _CLIP_OHMS)

    def speed(self, clock_word: int) -> float:
        """The processor's clock over its nominal rate. Revision 64 locks it to a crystal."""
        if self.firmware.uart:
            return 1.0
        steps = (clock_word & 0xFF) - (self.factory_clock_word & 0xFF)
        ranges = (clock_word >> 8 & 0xF) - (self.factory_clock_word >> 8 & 0xF)
        return self.clock_gain * (1 + 0.0005 * (self.temperature - 20)) * 1.0025**steps * 1.35**ranges

    def beeper_frequency(self, divider: int) -> float:
        return 4096.0 if self.firmware.uart else self.beeper_clock / divider

    def loudness(self, divider: int) -> float:
        """A square wave drives the resonance by its fundamental or, more weakly, by its third harmonic."""
        octaves_off = [math.log2(self.beeper_frequency(divider) * n / _RESONANCE_HZ) for n in (1, 3)]
        return max(strength / (1 + (4 * off) ** 2) for strength, off in zip((1, 0.5), octaves_off, strict=True))

    def convert(self, channel: str, bypass: bool, pulled_down: bool, noise: Random) -> int:
        """The sum of 16 ten-bit samples."""
        if self.pinned and channel in self.pinned:
            counts = float(self.pinned[channel])
        else:
            counts = 4 * self._level(channel, bypass, pulled_down) + noise.triangular(-3, 3)
        if channel == "temp" and not self.sensor_works:
            counts = 40.0
        elif channel == "cell":
            counts *= self.divider
        return min(FULL_SCALE, max(0, round(counts)))

    def _level(self, channel: str, bypass: bool, pulled_down: bool) -> float:
        """A channel's input, where 4092 is full scale."""
        if channel == "temp":
            return self._sensor_level()
        if channel == "vcc":
            return self.vcc * 1364 * self.reference
        if channel == "link":
            return self._link_level(pulled_down)
        level = self.pad_voltage(bypass) * 1000 * self.reference * (16 / 17 if self.firmware.uart else 1)
        return level * self.bolt_divider if channel == "bolt" else level

    def _sensor_level(self) -> float:
        degrees = self.temperature + self.sensor_error
        if self.firmware.uart:
            return 4 * (self.factory.at_30 + (degrees - 28.5) * (self.factory.at_85 - self.factory.at_30) / 55)
        return (degrees + 277.7) * 9.684 * self.reference

    def _link_level(self, pulled_down: bool) -> float:
        on_a_cell = self.firmware.uart or self.cell is not None
        millivolts = -500 if self.link_shorted else self.link_mv if on_a_cell else 1490
        # The input's divider hangs from the reference, so the reference's error cancels.
        level = 2046 + (millivolts + self.link_error_mv - 1000 * pulled_down) * 1.364
        return level * ONE / self.factory.gain if self.firmware.uart else level


def new_hardware(firmware: Firmware, factory: FactoryData, room: float, random: Random) -> Hardware:
    def about(centre: float, spread: float) -> float:
        return random.triangular(centre - spread, centre + spread)

    precise = firmware.uart
    # rev64's first voltage word leaves only what the factory's measurement missed.
    expected = ONE / factory.first_values(firmware.new).voltage_word
    return Hardware(
        firmware,
        factory,
        temperature=about(room, 1.2),
        reference=about(expected, 0.0012) if precise else about(1, 0.018),
        divider=about(1, 0.002),
        bolt_divider=about(1, 0.002),
        sensor_error=about(0, 3 if precise else 9),
        link_error_mv=about(0, 1 if precise else 15),
        clip_drop=about(0.0015, 0.0015),
        vcc=about(2.5, 0.022),
        quiescent=about(0.0007, 0.0002) if firmware is EARLY else about(0.0019, 0.00016),
        bypass_ohms=about(6.6, 0.5) if precise else about(5.65, 0.28),
        beeper_clock=about(12000, 8000),
        clock_gain=about(1, 0.0018),
    )


@dataclass(frozen=True)
class BoardFault:
    description: str
    apply: Callable[[Hardware], None]


def _part(description: str, **changes: object) -> BoardFault:
    return BoardFault(description, lambda hardware: vars(hardware).update(changes))


def _spoil_divider(hardware: Hardware) -> None:
    hardware.divider *= 1.06 if hardware.reference > 1 else 0.94


def _spoil_clock(hardware: Hardware) -> None:
    hardware.clock_gain *= 1.01 if hardware.clock_gain > 1 else 0.99


BOARD_FAULTS = {
    "bypass-stuck": _part("the bypass is always on", bypass_stuck=True),
    "vcc-low": _part("the 2.5 V regulator is low", vcc=2.38),
    "dead": _part("passes nothing on", output_works=False),
    "blue-led-dead": _part("the activity LED never lights", blue_works=False),
    "gain-error": BoardFault("the voltage divider is 6 % off", _spoil_divider),
    "temp-sensor-dead": _part("the temperature channel is stuck near zero", sensor_works=False),
    "bypass-open": _part("the bypass draws no current", bypass_ohms=math.inf),
    "yellow-led-dead": _part("the bypass LED never lights", yellow_works=False),
    "red-led-dead": _part("the error LED never lights", red_works=False),
    "beeper-dead": _part("the beeper is silent", beeper_works=False),
    "clock-off": BoardFault("the CPU clock is 1 % off", _spoil_clock),
    "flash-forgets": _part("saves the ID but not the calibration", keeps_calibration=False),
    "break-deaf": _part("a break does not reset it", hears_breaks=False),
    "break-trigger-happy": _part("the null flood resets it", trips_on_nuls=True),
    "chain-break": _part("the link into it is open", input_works=False),
    "loose-link": _part("90 mV are lost across its cell's link", link_mv=90.0),
    "monitor-bootloader": _part("has monitor's bootloader, so TestICal cannot go mute", monitor_bootloader=True),
    "quiescent-high": _part("draws 3 mA", quiescent=0.003),
}
