"""Each meter's stated accuracy on DC volts, in the range that holds one cell. Some of these can only be read by eye."""

import re
from dataclasses import dataclass

_CELL_V = 3.45


@dataclass(frozen=True)
class StatedAccuracy:
    """The maker's figure for a year after calibration: a share of the reading, and a fixed part."""

    model: str
    percent: float
    fixed_mv: float

    def error_mv(self, volts: float = _CELL_V) -> float:
        return round(abs(volts) * 10 * self.percent + self.fixed_mv, 6)

    def __str__(self) -> str:
        return f"±({self.percent:g} % + {self.fixed_mv:g} mV)"


def plain_name(model: str) -> str:
    """A model's name without case, spaces, hyphens or an affordable meter's maker: `UNI-T UT61E+` is ut61e+."""
    name = re.sub(r"[\s_-]", "", model.lower()).replace("plus", "+")
    return re.sub(r"^(owon|brymen|unit|korad|hp|agilent|keysight|rigol|siglent)(?=.)", "", name)


ACCURACIES = {
    plain_name(accuracy.model): accuracy
    for accuracy in [
        StatedAccuracy("34401A", 0.0035, 0.05),
        StatedAccuracy("34460A", 0.0075, 0.05),
        StatedAccuracy("34461A", 0.0035, 0.05),
        StatedAccuracy("34465A", 0.003, 0.04),
        StatedAccuracy("34470A", 0.0016, 0.02),
        *(StatedAccuracy(f"Fluke {number}", 0.025, 0.2) for number in (287, 289)),
        *(StatedAccuracy(f"Fluke {number}", 0.05, 1) for number in ("87", "87 III", "87V")),
        *(StatedAccuracy(f"XDM{number}", 0.05, 0.5) for number in (1041, 1141, 1241)),
        StatedAccuracy("XDM2041", 0.025, 0.5),
        StatedAccuracy("BM869s", 0.02, 0.2),
        StatedAccuracy("BM257s", 0.2, 3),
        StatedAccuracy("UT61E", 0.1, 2),
        StatedAccuracy("UT61E+", 0.05, 5),
    ]
}


def find_accuracy(meter: str) -> StatedAccuracy | None:
    """`meter` is a model's name, or a reading's source, which adds ` s/n` and the serial number."""
    return ACCURACIES.get(plain_name(meter.partition(" s/n ")[0]))
