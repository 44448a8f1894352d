"""TestICal, the program that boards run on the bench: its commands beyond the common ones."""

from functools import partial

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.common_commands import nothing
from firmware_stub.cmu.interpreter import pair
from firmware_stub.cmu.value_commands import ValueCommands
from firmware_stub.cmu.wire import BIT

_BURST_S = 4.6
_ADC_BURST_S = 5.0
_REWRITE_BOOTLOADER_S = 0.04
# A NUL's nine low bits, and the shortest stop bit that the firmware can make.
_NUL_S = 9.84 * BIT
_ADC_CHANNELS = {0x3: "link", 0x7: "cell", 0xA: "temp", 0xB: "vcc"}
_FACTORY_ADDRESSES = {"g": 0x10DC, "o": 0x10DE, "r": 0x10E0, "3": 0x10E2, "8": 0x10E4}


class TestICal(ValueCommands):
    """The commands that every build has."""

    letter = "T"
    plain = frozenset([0, *range(0x20, 0x80), 0xC1])

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        self.commands |= {
            "c": self.calibrate,
            "r": self.read_value,
            "w": self.write_value,
            "u": chip.save,
            "f": self._burst,
            "z": self._send_nuls,
            "m": lambda: self.say(chr(self.top & 0xFF)),
            "j": self._jump,
            "b": self._rewrite_bootloader,
            "!": nothing,
        }

    @property
    def echoes(self) -> bool:
        """The bootloader does the echoing, and `monitor`'s looks for the no-echo flag at the wrong address."""
        return not self.mute or self.chip.monitor_bootloader

    def hear(self, byte: int) -> None:
        super().hear(0xC1 if byte & 0x80 else byte)

    def _burst(self) -> None:
        self.chip.set_pins(bursting=True)
        self.chip.time += _BURST_S
        self.chip.set_pins(bursting=False)

    def _send_nuls(self) -> None:
        for _ in range(self.top & 0xFF or 256):
            if self.chip.firmware.uart:
                self.chip.send(0, 0.0)
            else:
                self.chip.send(0, _NUL_S)
                self.chip.line_free = self.chip.time
        self.top = 0

    def _jump(self) -> bool:
        self.ended = "crash"
        return True

    def _rewrite_bootloader(self) -> bool:
        if not self.chip.monitor_bootloader:
            return False
        self.chip.hardware.monitor_bootloader = False
        self.chip.time += _REWRITE_BOOTLOADER_S
        self.ended = "restart"
        return True


class BitBangedTestICal(TestICal):
    """`early` and `rev61`."""

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        self.commands |= {
            "i": lambda: self.take_id(self.top, "i"),
            "q": partial(self.show_word, " "),
            "p": lambda: chip.set_pins(pulled_down=bool(self.top)),
            "o": self._next_octave,
            "M": lambda: self.reply("M", self.meter.scaled("vcc"), 4),
            "a": self._measure_channel,
        }

    def _next_octave(self) -> None:
        word = self.chip.ram.clock_word
        self.store("clock_word", word & ~0x3000 | word + 0x1000 & 0x3000)

    def _measure_channel(self) -> None:
        channel = _ADC_CHANNELS.get(self.top >> 12)
        reading = self.meter.scaled(channel or "cell")
        self.top = reading if channel else 0


class Rev64TestICal(TestICal):
    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        self.commands |= {
            "q": self._show_factory_value,
            pair("Fa"): lambda: setattr(chip, "time", chip.time + _ADC_BURST_S),
        }

    def _show_factory_value(self) -> None:
        self.top = _FACTORY_ADDRESSES.get(chr(self.top & 0xFF), 0)
        if self.top:
            self.show_word("q")
        else:
            self.refuse()


def start_testical(chip: Chip) -> TestICal:
    return Rev64TestICal(chip) if chip.firmware.uart else BitBangedTestICal(chip)
