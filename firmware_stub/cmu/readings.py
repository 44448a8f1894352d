"""What eyes, ears and meters find on one board at one moment. Units are V, A, Hz and °C."""

from firmware_stub.cmu.board import Board
from firmware_stub.cmu.hardware import LED_AMPS

# The last board acts just after the host has its last byte. No eye or meter is quick enough to see that gap.
_GLANCE_S = 0.002
# How long after the last byte an LED on the line still counts as lit.
_FLICKER_S = 0.06
_BURST_HZ = 200_000
_REV64_BURST_HZ = 184_320
_REGULATOR_DROP = 0.1
_MANY_TIMES_NORMAL_AMPS = 0.02


class Readings:
    """Each property is a quantity of `Rig.observe`, with spaces for its underscores."""

    def __init__(self, board: Board, now: float) -> None:
        self.board = board
        self._now = now
        self._hardware = board.hardware
        self.pins = board.chip.pins_at(now + _GLANCE_S)

    @property
    def pad_voltage(self) -> float:
        return self._hardware.pad_voltage(self.pins.bypass)

    @property
    def jtag_voltage(self) -> float:
        return max(0.0, min(self._hardware.vcc, self.pad_voltage - _REGULATOR_DROP))

    @property
    def temperature(self) -> float:
        return self._hardware.temperature

    @property
    def quiescent_current(self) -> float:
        """What a meter in place of a clip shows, which includes whatever was left on."""
        if not self.board.powered:
            return 0.0
        leds = self.blue_led + self.red_led
        return self._hardware.quiescent + leds * LED_AMPS + self._hardware.bypass_current(self.pins.bypass)

    @property
    def draws_too_much(self) -> bool:
        return self.quiescent_current > _MANY_TIMES_NORMAL_AMPS

    @property
    def blue_led(self) -> bool:
        """On rev64 no pin drives it: it hangs on the transmit line."""
        lit = self._flickers(self.board.last_output) if self._hardware.firmware.uart else self.pins.blue
        return lit and self._hardware.blue_works

    @property
    def green_led(self) -> bool:
        """The yellow-green LED on rev64's receive line."""
        return self._hardware.firmware.uart and self._flickers(self.board.last_input) and self._hardware.green_works

    @property
    def traffic_leds(self) -> bool:
        return self.blue_led and self.green_led

    @property
    def yellow_led(self) -> bool:
        switched_on = self.pins.bypass or (self._hardware.bypass_stuck and self.board.powered)
        return switched_on and self._hardware.yellow_works

    @property
    def red_led(self) -> bool:
        return self.pins.red and self._hardware.red_works

    @property
    def any_led(self) -> bool:
        return self.blue_led or self.yellow_led or self.red_led

    @property
    def beeper(self) -> bool:
        return self.pins.beeper and self._hardware.beeper_works

    @property
    def beeper_frequency(self) -> float:
        return self._hardware.beeper_frequency(self.pins.divider) if self.pins.beeper else 0.0

    @property
    def loudest_octave(self) -> bool:
        return self._hardware.loudness(self.pins.divider) == max(map(self._hardware.loudness, (1, 2, 4, 8)))

    @property
    def clock_frequency(self) -> float:
        nominal = _REV64_BURST_HZ if self._hardware.firmware.uart else _BURST_HZ
        return nominal * self._hardware.speed(self.board.ram.clock_word) if self.pins.bursting else 0.0

    @property
    def programmed(self) -> bool:
        return self.board.program != "bootloader"

    def _flickers(self, last_byte: float) -> bool:
        return self.board.powered and last_byte > self._now - _FLICKER_S


BOARD_QUANTITIES = [name.replace("_", " ") for name, member in vars(Readings).items() if isinstance(member, property)]
