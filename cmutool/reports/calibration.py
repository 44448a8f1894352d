"""Works out a board's calibration errors as found and as left, from all its attempts in a run.

An error is the board's reading less the reference. For a quantity such as voltage, each attempt records:

    "voltage error before"   the error with what flash held at that moment
    "voltage error"          the error with the new values, which are still only in RAM
    "voltage word"           the new values, under "values" in its detail

The errors' detail may give the `reference` and the board's `resolution`. That of an error before may also give the
saved value, as `word_before` or `offset_before`. A save has the "flash" in its detail.

As found is the first attempt's error before. If a later attempt shows that the first reference was a slip, it is taken
against the corrected one. As left is the last attempt's error if its values are in flash at the end, or its error
before if they are known to have been undone. Where the record cannot tell, there is no figure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from cmutool.records.model import Measurement, Repair, Result, Run
from cmutool.records.verdict import worst
from cmutool.reports.formatting import format_signed
from cmutool.reports.grouping import distinct

_BEFORE_SUFFIX = " error before"
_AFTER_SUFFIX = " error"
# The values in flash that a quantity's reading depends on. The last is the one that its calibration sets.
FIELDS_OF_QUANTITY = {"voltage": ("voltage_word",), "temperature": ("voltage_word", "temperature_offset")}
# Where the detail of a quantity's error before has the saved value of that last field.
_SAVED_VALUE_KEYS = {"voltage": "word_before", "temperature": "offset_before"}
# Two readings of a steady quantity can differ by this many of the board's smallest steps.
_NOISE_STEPS = 2
_NOT_KNOWN = "not known"


@dataclass(frozen=True)
class CalibrationErrors:
    """One quantity's errors in one run. A figure is None if the record does not show it."""

    quantity: str
    as_found: float | None
    # False if the board had a new board's value, which a calibration can also give by chance.
    was_calibrated: bool
    as_left: float | None
    # Whether the last calibration is known to be in flash.
    was_saved: bool
    # Whether that calibration no longer counts, because the board has since been repaired or has failed.
    is_outdated: bool
    # The saved word or offset with which the board had its error as found, and as left.
    value_as_found: float | None
    value_as_left: float | None
    # "pass" only for a good calibration that is in flash, and still counts.
    result: Result
    # The last attempt's reference reading, and the smallest change that the board can read.
    reference: float | None
    resolution: float | None
    first_attempt: int
    # The last attempt's error, which gives the unit, the limits and the time.
    latest: Measurement
    # The last attempt's errors and, unless they were saved, its new values. Alone, each of these could mislead.
    replaces: tuple[Measurement, ...]

    @property
    def unit(self) -> str:
        """Return the unit of the errors."""
        return self.latest.unit

    @property
    def shown_as_found(self) -> str:
        """Return the error as found as text."""
        return format_signed(self.as_found, self.unit) or _NOT_KNOWN

    @property
    def shown_as_left(self) -> str:
        """Return the error as left as text."""
        return format_signed(self.as_left, self.unit) or _NOT_KNOWN

    @property
    def as_left_remark(self) -> str:
        """Return why the error as left is not that of a new calibration, or "" if it is."""
        if self.is_outdated:
            return "The board has changed since."
        if self.was_saved and self.as_left is None:
            return "The reference was taken back."
        if self.was_saved:
            return ""
        if self.as_left is None:
            return "The record shows no save of it."
        return "The calibration was not saved."


@dataclass(frozen=True)
class _Try:
    """What one attempt recorded about one quantity."""

    quantity: str
    before: Measurement | None
    after: Measurement | None
    # The measurement of the new values, and those values by field.
    new_value: Measurement | None
    values: Mapping[str, float]
    # The worst of the attempt's results.
    result: Result
    # True if the operator or the closing check took the attempt back as a slip.
    taken_back: bool

    @property
    def error(self) -> Measurement:
        """Return the error after the calibration, or else the error before it."""
        measurement = self.after or self.before
        assert measurement
        return measurement

    @property
    def attempt(self) -> int:
        return self.error.attempt

    @property
    def reference(self) -> float | None:
        return _number_in_detail(self.error, "reference")

    @property
    def resolution(self) -> float | None:
        return _number_in_detail(self.error, "resolution")

    @property
    def value_before(self) -> float | None:
        """Return the word or offset that flash had when the try began, or None if it is not recorded."""
        if self.before is None or self.quantity not in _SAVED_VALUE_KEYS:
            return None
        return _number_in_detail(self.before, _SAVED_VALUE_KEYS[self.quantity])


class _Flash(NamedTuple):
    """What the board's flash held in one attempt, by field. It is empty if the flash was blank."""

    attempt: int
    values: Mapping[str, float]


def calibration_errors(run: Run, board: int) -> list[CalibrationErrors]:
    """Return the errors of each quantity that the run calibrated on a board."""
    measurements = run.superseded(board) + run.current(board)
    measurements.sort(key=lambda measurement: measurement.attempt)
    all_tries = _find_tries(run, measurements)
    flashes = _find_flashes(measurements)
    repairs = run.repairs_of(board)

    all_errors = []
    for quantity in distinct(this_try.quantity for this_try in all_tries):
        tries = [this_try for this_try in all_tries if this_try.quantity == quantity]
        last = tries[-1]
        # A log, such as that of a dry run, never counts as a calibration.
        was_saved = run.purpose != "log" and _was_saved(last, flashes)
        was_undone = False
        if run.purpose != "log" and not was_saved and not _ends_with_unconfirmed_save(measurements):
            was_undone = _was_undone(last, all_tries, flashes)
        is_outdated = _is_outdated(last, all_tries, repairs)
        as_left = None
        if not is_outdated:
            as_left = _as_left(last, was_saved, was_undone)
        # The error before has a remark only if the board had never been calibrated.
        was_new = tries[0].before and tries[0].before.remark
        errors = CalibrationErrors(
            quantity=quantity,
            as_found=_as_found(tries, flashes, repairs),
            was_calibrated=not was_new,
            as_left=as_left,
            was_saved=was_saved,
            is_outdated=is_outdated,
            value_as_found=tries[0].value_before,
            value_as_left=_value_as_left(last, was_saved),
            result=_result(last, was_saved),
            reference=last.reference,
            resolution=last.resolution,
            first_attempt=tries[0].attempt,
            latest=last.error,
            replaces=_replaced_measurements(last, was_saved),
        )
        all_errors.append(errors)
    return all_errors


# Reading the measurements


def _find_tries(run: Run, measurements: Sequence[Measurement]) -> list[_Try]:
    """Return every try at a calibration, oldest first."""
    by_attempt: dict[int, list[Measurement]] = {}
    for measurement in measurements:
        by_attempt.setdefault(measurement.attempt, []).append(measurement)

    tries: list[_Try] = []
    for of_attempt in by_attempt.values():
        quantities = []
        for measurement in of_attempt:
            name = measurement.name
            if measurement.value is not None and name.endswith((_BEFORE_SUFFIX, _AFTER_SUFFIX)):
                quantities.append(name.removesuffix(_BEFORE_SUFFIX).removesuffix(_AFTER_SUFFIX))
        for quantity in distinct(quantities):
            this_try = _read_try(run, quantity, of_attempt)
            # An error with none of these is only a check.
            if this_try and (this_try.before or this_try.new_value or this_try.reference is not None):
                tries.append(_with_values_in_use(this_try, tries))
    return tries


def _with_values_in_use(this_try: _Try, earlier_tries: Sequence[_Try]) -> _Try:
    """Return a try with the values of earlier good tries that its reading depends on, beside its own."""
    if not this_try.values:
        return this_try
    values = {}
    for earlier in earlier_tries:
        for field, value in earlier.values.items():
            if earlier.result != "fail" and field in FIELDS_OF_QUANTITY[this_try.quantity]:
                values[field] = value
    return replace(this_try, values={**values, **this_try.values})


def _read_try(run: Run, quantity: str, of_attempt: Sequence[Measurement]) -> _Try | None:
    """Return what one attempt's measurements say about a quantity, or None if they have no error of it."""
    by_name = {measurement.name: measurement for measurement in of_attempt if measurement.value is not None}
    before = by_name.get(quantity + _BEFORE_SUFFIX)
    after = by_name.get(quantity + _AFTER_SUFFIX)
    if before is None and after is None:
        return None

    new_value = None
    values = {}
    if quantity in FIELDS_OF_QUANTITY:
        field = FIELDS_OF_QUANTITY[quantity][-1]
        new_value = by_name.get(field.replace("_", " "))
        if new_value:
            # Version 1 of the record has no "values".
            detail = new_value.detail or {}
            values = {field: detail.get("values", {}).get(field, new_value.value)}

    result = worst(measurement.result for measurement in of_attempt) or "untested"
    taken_back = run.attempt_of(of_attempt[0]).outcome == "corrected"
    return _Try(quantity, before, after, new_value, values, result, taken_back)


def _find_flashes(measurements: Sequence[Measurement]) -> list[_Flash]:
    """Return what the flash was seen to hold, oldest first."""
    flashes = []
    for measurement in measurements:
        detail = measurement.detail or {}
        for key in ("flash_before", "flash"):
            if isinstance(detail.get(key), dict):
                flashes.append(_Flash(measurement.attempt, detail[key]))
    return flashes


def _ends_with_unconfirmed_save(measurements: Sequence[Measurement]) -> bool:
    """Return whether a save was begun, and the flash was not read afterwards."""
    for measurement in reversed(measurements):
        detail = measurement.detail or {}
        if "flash" in detail:
            return False
        if "flash_wanted" in detail:
            return True
    return False


def _number_in_detail(measurement: Measurement, key: str) -> float | None:
    """Return an entry of a measurement's detail, if it is there and is a number."""
    detail = measurement.detail or {}
    value = detail.get(key)
    if isinstance(value, int | float):
        return value
    return None


def _holds(flash: _Flash, this_try: _Try) -> bool:
    """Return whether the flash holds the values of a try."""
    return all(flash.values.get(field) == value for field, value in this_try.values.items())


def _read_alike(flashes: Sequence[_Flash], quantity: str) -> bool:
    """Return whether a board reads the quantity the same with each of these flashes."""
    for field in FIELDS_OF_QUANTITY.get(quantity, ()):
        if len({flash.values.get(field) for flash in flashes}) > 1:
            return False
    return True


# As found


def _as_found(tries: Sequence[_Try], flashes: Sequence[_Flash], repairs: Sequence[Repair]) -> float | None:
    """Return the error with the flash that the board came with, against the corrected reference."""
    first = tries[0]
    if first.before is None or first.before.value is None:
        return None
    # A blank flash counts as a new board's values, which the first save then writes.
    earlier_flashes = [flash for flash in flashes if flash.attempt < first.attempt and flash.values]
    if not _read_alike(earlier_flashes, first.quantity):
        return None
    tries = list(tries)
    while tries and tries[-1].taken_back:
        # Its reference may be a slip, and nothing has corrected it.
        tries.pop()
    if not tries:
        return None

    error = first.before.value
    for earlier, later in pairwise(tries):
        was_repaired = any(earlier.attempt <= repair.failed_attempt < later.attempt for repair in repairs)
        slip = _slip_in_reference(earlier, later, flashes, was_repaired)
        if slip is None:
            return None
        error += slip
    return round(error, 3)


def _slip_in_reference(earlier: _Try, later: _Try, flashes: Sequence[_Flash], was_repaired: bool) -> float | None:
    """Return how much too high the earlier try's reference was, or None if the later try leaves that in doubt.

    A reference may also differ because the supply or the room has changed, but then the board's reading follows it.
    """
    if earlier.reference is None or later.reference is None:
        return 0
    resolution = later.resolution or 0
    noise = _NOISE_STEPS * resolution
    reference_change = later.reference - earlier.reference
    references_agree = abs(reference_change) <= noise
    if references_agree:
        return 0
    reading_change = _reading_change(earlier, later, flashes, noise)
    if reading_change is None:
        # Nothing shows whether the earlier reference was a slip, or the supply or the room has changed.
        return None
    reading_followed = abs(reference_change - reading_change) <= noise
    if reading_followed:
        return 0
    if abs(reading_change) <= resolution:
        # The board reads as it did, so the whole change was the slip.
        return -reference_change
    may_have_changed = was_repaired or (earlier.result == "fail" and not earlier.taken_back)
    if may_have_changed and abs(reading_change) > noise:
        # It may be the board that has changed, and then its reading shows nothing about the references.
        return None
    return reading_change - reference_change


def _reading_change(earlier: _Try, later: _Try, flashes: Sequence[_Flash], noise: float) -> float | None:
    """Return how far the board's reading moved between two tries, leaving out the effect of a save, or None."""
    reading_now = _reading(later, later.before)
    uncalibrated_reading = _reading(earlier, earlier.before)
    calibrated_reading = _reading(earlier, earlier.after)
    if reading_now is None or uncalibrated_reading is None:
        return None

    before = [flash for flash in flashes if flash.attempt < earlier.attempt]
    between = [flash for flash in flashes if earlier.attempt <= flash.attempt < later.attempt]
    if calibrated_reading is not None:
        save_is_recorded = bool(between) and _holds(between[-1], earlier)
        looks_saved = abs(reading_now - calibrated_reading) <= noise or _starts_from_word_of(later, earlier)
        if save_is_recorded or (looks_saved and _may_save_unrecorded(earlier)):
            return reading_now - calibrated_reading
    if not _read_alike(before[-1:] + between[-1:], earlier.quantity):
        # Something else has written to the flash.
        return None
    return reading_now - uncalibrated_reading


def _starts_from_word_of(later: _Try, earlier: _Try) -> bool:
    """Return whether a try found in flash the voltage word that an earlier one worked out."""
    return earlier.new_value is not None and later.value_before == earlier.new_value.value


def _may_save_unrecorded(this_try: _Try) -> bool:
    """Return whether a try is from a release that could save before step 7k. Its error before has no reference."""
    return this_try.before is not None and _number_in_detail(this_try.before, "reference") is None


def _reading(this_try: _Try, error: Measurement | None) -> float | None:
    """Return what the board read, from one of the try's errors."""
    if error is None or error.value is None or this_try.reference is None:
        return None
    return this_try.reference + error.value


# As left


def _was_saved(this_try: _Try, flashes: Sequence[_Flash]) -> bool:
    """Return whether a try's values were saved, and nothing that its reading depends on has changed since."""
    if this_try.after is None or this_try.result == "fail":
        return False
    if not this_try.values:
        # The procedure records no saves.
        return True
    since_saved: list[_Flash] = []
    for flash in flashes:
        if since_saved or (flash.attempt >= this_try.attempt and _holds(flash, this_try)):
            since_saved.append(flash)
    return bool(since_saved) and _read_alike(since_saved, this_try.quantity)


def _was_undone(this_try: _Try, all_tries: Sequence[_Try], flashes: Sequence[_Flash]) -> bool:
    """Return whether the flash is known to be as it was when the try began."""
    earlier = [flash for flash in flashes if flash.attempt < this_try.attempt]
    later = [flash for flash in flashes if flash.attempt >= this_try.attempt]
    known = earlier[-1:] + later
    if not _read_alike(known, this_try.quantity):
        return False
    if later and len(known) > 1:
        # The flash was seen twice, at least once after the try began, and was the same.
        return True
    # Nothing is saved if this calibration fails, or the one that follows it.
    place = all_tries.index(this_try)
    return any(other.result == "fail" for other in all_tries[place : place + 2])


def _is_outdated(last: _Try, all_tries: Sequence[_Try], repairs: Sequence[Repair]) -> bool:
    """Return whether a try was superseded, and the board is known to have changed since."""
    if last.error.current:
        return False
    if any(repair.failed_attempt >= last.attempt for repair in repairs):
        return True
    return any(other.result == "fail" and other.attempt > last.attempt for other in all_tries)


def _as_left(last: _Try, was_saved: bool, was_undone: bool) -> float | None:
    """Return the error with what flash holds at the end."""
    if last.taken_back:
        return None
    if was_saved and last.after:
        return last.after.value
    if was_undone and last.before:
        return last.before.value
    return None


def _value_as_left(last: _Try, was_saved: bool) -> float | None:
    """Return the word or offset that goes with the error as left."""
    if was_saved and last.values:
        return last.values[FIELDS_OF_QUANTITY[last.quantity][-1]]
    return last.value_before


def _result(last: _Try, was_saved: bool) -> Result:
    """Return the result of a quantity's calibration."""
    if last.taken_back:
        return "untested"
    if last.result == "pass" and not (was_saved and last.error.current):
        return "untested"
    return last.result


def _replaced_measurements(last: _Try, was_saved: bool) -> tuple[Measurement, ...]:
    """Return the passes of the last try that a table of the errors as found and as left stands in for."""
    candidates = [last.before, last.after]
    if not was_saved:
        candidates.append(last.new_value)
    replaced = []
    for measurement in candidates:
        if measurement and measurement.result == "pass":
            replaced.append(measurement)
    return tuple(replaced)
