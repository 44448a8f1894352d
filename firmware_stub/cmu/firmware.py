"""How the three builds of the firmware differ. Times are in seconds, fitted to the transcripts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Calibration:
    """The values that `u` saves. The offsets are signed."""

    voltage_word: int = 32768
    temperature_offset: int = 0
    link_offset: int = 0
    clock_word: int = 0xAD90
    id: int = 255
    # Only rev64 uses the rest, but for the capacity in tenths of an amp-hour and the resistance in µΩ.
    bolt_word: int = 32768
    link_word: int = 32768
    temperature_slope: int = 27101
    cell_offset: int = 0
    bolt_offset: int = 0
    capacity: int = 1800
    resistance: int = 740
    adc_timing: int = 0
    spare: int = 0
    data_version: int = 6


WORD_FIELDS = {"voltage_word", "clock_word", "bolt_word", "link_word", "temperature_slope", "capacity", "resistance"}
# What a program finds that reads erased flash.
ERASED = Calibration(0xFFFF, -1, -1, 0xFFFF, 255)
_LETTERS = {"v": "voltage_word", "t": "temperature_offset", "i": "id"}
_OLDER_LETTERS = _LETTERS | {"l": "link_offset", "f": "clock_word"}
_BATTERY_LETTERS = {"c": "capacity", "r": "resistance"}
_REV64_LETTERS = {"n": "link_offset", "V": "bolt_word", "I": "link_word", "s": "temperature_slope"} | {
    "o": "cell_offset",
    "O": "bolt_offset",
    "a": "adc_timing",
    "b": "spare",
    "d": "data_version",
}


@dataclass(frozen=True)
class Firmware:
    name: str
    hardware_revision: int
    # A hardware UART listens while it sends. Without one the processor times every bit itself.
    uart: bool
    builds: tuple[int, int] | None  # the program's and the bootloader's, for `#`
    new: Calibration
    # The letter that `r`, `w` and `c` take for each value.
    letters: Mapping[str, str]
    line_length: int
    password: bytes
    image_bytes: int
    # From the start of a byte that it sends until the processor is free again.
    echo_s: float
    reply_byte_s: float
    before_reply_s: float
    measure_s: float
    boot_s: float


REV61 = Firmware(
    name="rev61",
    hardware_revision=61,
    uart=False,
    builds=(1300, 1280),
    new=Calibration(),
    letters=_OLDER_LETTERS | _BATTERY_LETTERS,
    line_length=47,
    password=bytes([5, 4, 3, 2]),
    image_bytes=7680,
    echo_s=0.001015,
    reply_byte_s=0.00204,
    before_reply_s=0.00105,
    measure_s=0.0007,
    boot_s=0.0,
)
# It listens again a little sooner: during the last data bit of a byte that follows back to back.
EARLY = replace(REV61, name="early", hardware_revision=60, builds=None, letters=_OLDER_LETTERS, echo_s=0.00096)
REV64 = Firmware(
    name="rev64",
    hardware_revision=64,
    uart=True,
    builds=(1450, 1430),
    new=Calibration(32827, -3, 2, 0xBD90, 1, 32827, data_version=7),
    letters=_LETTERS | _BATTERY_LETTERS | _REV64_LETTERS,
    line_length=46,
    password=bytes([5, 4, 3, 1]),
    image_bytes=15360,
    echo_s=0.0,
    reply_byte_s=0.0,
    before_reply_s=0.0008,
    measure_s=0.0027,
    boot_s=0.109,
)
FIRMWARES = {firmware.name: firmware for firmware in (EARLY, REV61, REV64)}
