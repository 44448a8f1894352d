"""Lists the changes that a run made to a board's flash: its saves and its program loads.

A write is a measurement with the "flash_before" in its detail. It also has the "flash" that was read back or, if the
tool was cut off first, the "flash_wanted". A load names its "program", "image" and "sha256".
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter

from cmutool.common.programs import TESTICAL, program_name
from cmutool.records.model import Measurement, Run

# Older releases recorded no flash before a write. These are their names for a save, and for a check after a load.
_OLD_SAVE = "flash holds the calibration"
_OLD_LOAD_PREFIX = "runs "
# The procedure, step and name of the guided test's load of TestICal by a JTAG programmer, which cannot read flash.
_JTAG_LOAD = ("cmu", "3", "program loaded")

FlashValues = Mapping[str, int]


@dataclass(frozen=True)
class FlashChange:
    """One write to a board. Its flash is given by field: empty if it was blank, and None if it is not known."""

    run: int
    operator: str
    measurement: Measurement
    before: FlashValues | None = None
    after: FlashValues | None = None
    # What a save that was cut off meant to write. Empty if that could have been anything.
    wanted: FlashValues | None = None
    program: str | None = None
    image: str | None = None
    sha256: str | None = None
    by_jtag: bool = False

    @property
    def summary(self) -> str:
        """Return the change on one line, such as `Saved voltage word 33800 (was 32911)`."""
        if self.wanted:
            return f"Save begun, and not confirmed: {_differences(self.before, self.wanted) or 'no new value'}"
        differences = _differences(self.before, self.after)
        if self.program or self.image:
            text = self._load_summary()
            if differences and self.before is not None:
                text += f"; its flash then held {differences}"
            return text
        if self.after is None:
            return "Save begun, and not confirmed"
        if self.measurement.result != "pass":
            return f"Save failed; its flash then held {differences or 'the same values'}"
        return f"Saved {differences}"

    def may_have_changed(self, fields: Iterable[str]) -> bool:
        """Return whether the write changed any of these fields, or cannot be shown not to have."""
        if self.by_jtag:
            # A programmer sets no value. If it erases them, the board is next found never to have been calibrated.
            return False
        if self.before is None or self.after is None:
            return True
        return any(self.before.get(field) != self.after.get(field) for field in fields)

    def _load_summary(self) -> str:
        what = program_name(self.program or "a program")
        if self.image:
            what += f", from {self.image}"
        if self.by_jtag:
            what += ", by JTAG"
        if self.measurement.result == "pass":
            return f"Loaded {what}"
        return f"Load not confirmed: {what}"


def flash_changes(run: Run, board: int) -> list[FlashChange]:
    """Return a board's changes in a run, oldest first. A good save that changed nothing is left out."""
    measurements = sorted(run.superseded(board) + run.current(board), key=attrgetter("attempt"))
    changes = []
    for measurement in measurements:
        change = _read_change(run, measurement)
        if change is None:
            continue
        is_good_save = measurement.result == "pass" and not (change.program or change.image)
        if not (is_good_save and change.before == change.after):
            changes.append(change)
    if any(change.image for change in changes):
        return changes
    return changes + _old_loads(run, measurements)


def _read_change(run: Run, measurement: Measurement) -> FlashChange | None:
    """Return the write that a measurement records, if it records one."""
    if (run.procedure, measurement.step, measurement.name) == _JTAG_LOAD:
        return FlashChange(run.id, run.sitting_of(measurement).operator, measurement, program=TESTICAL, by_jtag=True)
    detail = measurement.detail or {}
    is_old_save = measurement.name == _OLD_SAVE and "flash" in detail
    if "flash_before" not in detail and not is_old_save:
        return None
    return FlashChange(
        run=run.id,
        operator=run.sitting_of(measurement).operator,
        measurement=measurement,
        before=_flash_values(detail.get("flash_before")),
        after=_flash_values(detail.get("flash")),
        wanted=_flash_values(detail.get("flash_wanted")),
        program=detail.get("program"),
        image=detail.get("image"),
        sha256=detail.get("sha256"),
    )


def _old_loads(run: Run, measurements: list[Measurement]) -> list[FlashChange]:
    """Return the loads of a run by an older release, which recorded only that each board then ran the program."""
    if not any(measurement.name == "image" and measurement.board is None for measurement in run.measurements):
        return []
    loads = []
    for measurement in measurements:
        if measurement.name.startswith(_OLD_LOAD_PREFIX):
            program = measurement.name.removeprefix(_OLD_LOAD_PREFIX)
            loads.append(FlashChange(run.id, run.sitting_of(measurement).operator, measurement, program=program))
    return loads


def _flash_values(entry: object) -> FlashValues | None:
    """Return an entry of a measurement's detail, if it holds values by field."""
    if isinstance(entry, dict):
        return entry
    return None


def _differences(before: FlashValues | None, after: FlashValues | None) -> str:
    """Return the values that are new, each with the one that it replaced, or "" if there are none."""
    if after is None or after == before:
        return ""
    if not after:
        return "nothing: it was blank"
    phrases = []
    for field, value in after.items():
        name = "ID" if field == "id" else field.replace("_", " ")
        if not before or field not in before:
            phrases.append(f"{name} {value}")
        elif before[field] != value:
            phrases.append(f"{name} {value} (was {before[field]})")
    return ", ".join(phrases)
