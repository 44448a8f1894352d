"""What every item of a recipe has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from cmutool.boards.protection.estimate import Accuracy, Estimate
from cmutool.boards.protection.keys import Keys
from cmutool.boards.protection.ratings import Demand
from cmutool.boards.protection.trial import Trial
from cmutool.procedure import Limit

CELL_V = (1.0, 4.99)
# A cell supply's current limit leaves this much for a bleed resistor of unknown size.
_BLEED_ALLOWANCE_A = 1.5


class Item(ABC):
    """A subclass reads its keys in `__init__`, and lists its `demands` there."""

    kind: str
    title: str
    # The name of its step: the kind, numbered if it repeats.
    step: str
    # The bench file's adapter that it needs.
    adapter: str | None = None
    # It needs no lead moved and asks nothing.
    is_hands_free = False

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.demands: list[Demand] = []

    @abstractmethod
    def run(self, trial: Trial) -> None: ...

    def check_against(self, items: Sequence["Item"]) -> None:  # noqa: B027
        """Learns what it must of the recipe's other items. Raises InputError if it contradicts one."""

    def warnings(self, accuracy: Accuracy) -> list[str]:
        """What is allowed, but unlikely to be meant, such as a limit that no board can pass."""
        return []

    @property
    def cell_limit_a(self) -> float:
        amps = [demand.amount for demand in self.demands if (demand.instrument, demand.unit) == ("cell", "A")]
        return round(max(amps, default=0.0) + _BLEED_ALLOWANCE_A, 3)

    def origin(self, key: str) -> str:
        return self.keys.where + key

    def too_fine(self, key: str, limit: Limit, doubt: Estimate, step: float = 0.0) -> list[str]:
        """A warning if no result, with the width of `doubt` and one `step`, fits between the limit's ends."""
        width = doubt.high - doubt.low + step
        if limit.high is None or limit.high - (limit.low or 0) >= width:
            return []
        return [
            f"{self.origin(key)} is finer than this bench's resolution of {width:.3g} {limit.unit}: it cannot pass."
        ]
