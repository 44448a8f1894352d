"""Each meter's stated accuracy on DC volts, in the range that holds one cell. Some of these can only be read by eye."""

from dataclasses import dataclass

from cmutool.instruments.models import MODELS, plain_name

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


_READ_BY_EYE = [
    *(StatedAccuracy(f"Fluke {number}", 0.05, 1) for number in ("87", "87 III", "87V")),
    StatedAccuracy("BM257s", 0.2, 3),
]
_DRIVEN = [StatedAccuracy(model.label, *model.accuracy) for model in MODELS.values() if model.accuracy]
ACCURACIES = {plain_name(accuracy.model): accuracy for accuracy in [*_DRIVEN, *_READ_BY_EYE]}


def find_accuracy(meter: str) -> StatedAccuracy | None:
    """`meter` is a model's name, or a reading's source, which adds ` s/n` and the serial number."""
    return ACCURACIES.get(plain_name(meter.partition(" s/n ")[0]))
