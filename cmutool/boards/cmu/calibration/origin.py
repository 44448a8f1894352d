"""Was this board calibrated, for this field? Every route gets the answer here.

A value that differs from a new board's came from a calibration. But a calibration may also arrive at a new board's
value, as about one temperature offset in ten does. Only the record can tell that from a board that was never
calibrated, or was calibrated for its voltage alone.

So the caller supplies a `RecordLookup` for the chip. Each ends in `last_passed_value` of records/search.py. Two look
first at calibrations that the record has no pass for yet: by_hand.py at its session's, and steps/references.py at
those of its run's earlier sittings.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.protocol import Calibration, Firmware, was_calibrated

# The names of the measurements that record the voltage word, and the temperature offset in °C.
WORD_NAME = "voltage word"
OFFSET_NAME = "temperature offset"

# Takes one of those names, and gives the value with which one chip was last calibrated, or None.
RecordLookup = Callable[[str], float | None]


class Origin(Enum):
    """Where a board's calibration value came from."""

    CALIBRATION = auto()
    NEW_BOARD = auto()
    # A new board's temperature offset beside a calibrated voltage word, which the record does not explain.
    UNKNOWN = auto()


def no_record(_name: str) -> None:
    """Look up a chip of which nothing is recorded."""


def origin_of(values: Calibration, field: str, firmware: Firmware, recorded: RecordLookup = no_record) -> Origin:
    """Return where a field's value came from, given all of a board's values."""
    if was_calibrated(values, firmware, field):
        return Origin.CALIBRATION
    if field == "voltage_word" and recorded(WORD_NAME) == values.voltage_word:
        return Origin.CALIBRATION
    if field == "temperature_offset":
        word_origin = origin_of(values, "voltage_word", firmware, recorded)
        return _origin_of_new_offset(values.voltage_word, word_origin, firmware, recorded)
    return Origin.NEW_BOARD


def origin_in_ram(readings: Readings, field: str, firmware: Firmware, recorded: RecordLookup = no_record) -> Origin:
    """Return what `origin_of` would, for a board of which only these readings are known. They hold its RAM's values."""
    if field == "temperature_offset":
        if readings.temperature_offset_c != _new_offset_c(firmware):
            return Origin.CALIBRATION
        word_origin = origin_in_ram(readings, "voltage_word", firmware, recorded)
        return _origin_of_new_offset(readings.voltage_word, word_origin, firmware, recorded)
    if readings.calibrated or recorded(WORD_NAME) == readings.voltage_word:
        return Origin.CALIBRATION
    return Origin.NEW_BOARD


def with_calibrated_flag(readings: Readings, firmware: Firmware, recorded: RecordLookup) -> Readings:
    """Return the readings, marked as calibrated if the record shows that a calibration gave their voltage word."""
    if origin_in_ram(readings, "voltage_word", firmware, recorded) is Origin.CALIBRATION:
        return replace(readings, calibrated=True)
    return readings


def _origin_of_new_offset(voltage_word: int, word_origin: Origin, firmware: Firmware, recorded: RecordLookup) -> Origin:
    """Return where a temperature offset that equals a new board's came from. `word_origin` is the voltage word's."""
    recorded_offset = recorded(OFFSET_NAME)
    record_has_this_offset = recorded_offset == _new_offset_c(firmware)
    if word_origin is Origin.NEW_BOARD:
        if record_has_this_offset and recorded(WORD_NAME) is None:
            # It was calibrated for its temperature alone.
            return Origin.CALIBRATION
        # It was never calibrated, or has lost the recorded word, and so the offset too.
        return Origin.NEW_BOARD
    if record_has_this_offset:
        return Origin.CALIBRATION
    if recorded_offset is None and recorded(WORD_NAME) == voltage_word:
        # It was calibrated for its voltage alone.
        return Origin.NEW_BOARD
    return Origin.UNKNOWN


def _new_offset_c(firmware: Firmware) -> float:
    """Return a new board's temperature offset in °C."""
    return firmware.new_board.temperature_offset / firmware.offset_steps_per_degree
