"""The values that await a save.

RAM cannot be trusted to keep them: any gap in the power resets it, and anyone may write to it. So a `Pending` holds
them from the moment that they are set until they are saved or undone, and nothing else does.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from typing import Self

from cmutool.boards.cmu.calibration.cross_check import NOT_CROSS_CHECKED
from cmutool.boards.cmu.calibration.origin import Origin


@dataclass(frozen=True)
class Trial:
    """One field that was calibrated in RAM. Readings are in mV or °C."""

    board: int
    field: str
    target: float
    # What the board read with its saved values, the field's saved value, and where that came from.
    found: int
    old_value: int
    origin: Origin
    # What it read with the new value.
    reading: int
    # By field, the new value and any other that had to move with it.
    values: Mapping[str, int]
    # Why it was undone, as a sentence. Empty for a good trial.
    problem: str
    # What a certificate must say about the reference, as a sentence. Usually empty.
    caveat: str = ""

    @property
    def is_cross_checked(self) -> bool:
        """Whether there was anything to compare the reference with. It may have been doubted, and forced."""
        return self.caveat != NOT_CROSS_CHECKED

    @property
    def value(self) -> int:
        """The field's new value."""
        return self.values[self.field]


@dataclass(frozen=True)
class Pending:
    """One board's values that await a save. It is never changed: each method returns a new one."""

    # By field of Calibration.
    values: Mapping[str, int] = dataclass_field(default_factory=dict)
    # The good trials that the values came from, by the field that each calibrated.
    trials: Mapping[str, Trial] = dataclass_field(default_factory=dict)
    # The fields whose last trial failed. An earlier value of such a field is still among `values`.
    failed: frozenset[str] = frozenset()
    # Of the chip that the trials were made on, if it is known.
    fingerprint: str | None = None

    def with_trial(self, trial: Trial) -> Self:
        """Return this with a good trial's values, or with a bad trial's failure."""
        if trial.problem:
            return self.with_failure(trial.field)
        trials = {**self.trials, trial.field: trial}
        for field, value in trial.values.items():
            if field != trial.field and field in trials:
                # The value moved so that the board still reads as that earlier trial left it.
                trials[field] = replace(trials[field], values={field: value})
        values = {**self.values, **trial.values}
        return replace(self, values=values, trials=trials, failed=self.failed - {trial.field})

    def with_failure(self, field: str) -> Self:
        """Return this after a calibration of the field has failed, and was undone."""
        return replace(self, failed=self.failed | {field})

    def with_value(self, field: str, value: int) -> Self:
        """Return this with a value that came from no trial."""
        others = self.without([field])
        return replace(others, values={**others.values, field: value})

    def with_caveat(self, field: str, caveat: str) -> Self:
        """Return this with another caveat on the field's trial."""
        trial = replace(self.trials[field], caveat=caveat)
        return replace(self, trials={**self.trials, field: trial})

    def without_trial(self, field: str) -> Self:
        """Return this with the field's value no longer counted as a calibration."""
        trials = {name: trial for name, trial in self.trials.items() if name != field}
        return replace(self, trials=trials)

    def without(self, fields: Collection[str]) -> Self:
        """Return this with no value, trial or failure for these fields."""
        values = {name: value for name, value in self.values.items() if name not in fields}
        trials = {name: trial for name, trial in self.trials.items() if name not in fields}
        return replace(self, values=values, trials=trials, failed=self.failed - set(fields))


NOTHING_PENDING = Pending()
