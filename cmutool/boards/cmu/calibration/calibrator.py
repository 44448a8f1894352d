"""The one way to calibrate a CMU, for one board or many. It has four stages:

1. `as_found`: switch every output off, and read the board's fingerprint, flash, RAM and readings.
2. The caller cross-checks the references, before anything is written. cross_check.py says how each route does.
3. `calibrate`: calibrate a field in RAM, verify it, and undo it if it is bad.
4. `save`: save, and read the flash back.

A Calibrator reads each board once, and from then on follows its own writes. So make a new one for each step or command:
between them a board may lose its power, be written to, or be swapped. Only `pending` is handed from one to the next.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

from cmutool.boards.cmu.calibration import saving
from cmutool.boards.cmu.calibration.as_found import (
    BOLT_FIELD,
    LINK_FIELD,
    TEMPERATURE_FIELD,
    VOLTAGE_FIELD,
    AsFound,
)
from cmutool.boards.cmu.calibration.limits import Ranges
from cmutool.boards.cmu.calibration.origin import Origin, origin_of
from cmutool.boards.cmu.calibration.pending import NOTHING_PENDING, Pending, Trial
from cmutool.boards.cmu.calibration.saving import Saved, StoredValues
from cmutool.boards.cmu.driver.board import with_divider
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import LINK_OFF, REV64, Calibration, factory_link_share, field_name
from cmutool.common.errors import CalibrationError
from cmutool.common.interrupts import uninterrupted
from cmutool.procedure import Limit

# Before rev64 the temperature is measured from about absolute zero, and scaled by the voltage word.
_ABSOLUTE_ZERO_C = -275


class OtherBoard(CalibrationError):
    """The board at an ID is not the one that the pending values were made for."""

    def __init__(self, board: int) -> None:
        super().__init__(f"CMU {board} is not the board that was calibrated.", "Calibrate this one afresh.")
        self.board = board


class Calibrator:
    """Calibrates and saves the boards of a string, for the length of one step or command.

    `alone` names the boards that are known to have an ID of their own. `pending` is by board, and is changed in place.
    """

    def __init__(
        self,
        string: CmuString,
        ranges: Ranges | None = None,
        alone: Iterable[int] = (),
        pending: dict[int, Pending] | None = None,
    ) -> None:
        self.string = string
        self.ranges = ranges or Ranges.of(string.firmware)
        self.pending = pending if pending is not None else {}
        # Fingerprints that need no second read, such as those in the record.
        self.known_chips: Collection[str] = ()
        # Takes a measurement's name and a fingerprint, and gives the value with which that chip last passed, or None.
        self.recorded_value: Callable[[str, str], float | None] = lambda _name, _fingerprint: None
        self._alone = set(alone)
        self._outputs_are_off = False
        # The rest are by board.
        # What it holds now. A board is taken out during a write, so that one whose write was cut short is read again.
        self._stored: dict[int, StoredValues] = {}
        # Its RAM before any write, for `put_back`.
        self._first_ram: dict[int, Calibration] = {}
        self._fingerprints: dict[int, str | None] = {}
        self._found: dict[int, AsFound] = {}

    def pending_of(self, board: int) -> Pending:
        """Return what awaits a board's save, which may be nothing."""
        return self.pending.get(board, NOTHING_PENDING)

    # Reading the board as found

    def find_boards(self) -> list[int] | None:
        """Return the IDs along the string, or None unless each board has one of its own."""
        survey = self.string.survey(lambda cmu: cmu.fingerprint(self.known_chips))
        if not survey.numbered:
            return None
        self.note_alone(survey.boards)
        self._fingerprints.update(survey.boards)
        return list(survey.boards)

    def note_alone(self, boards: Iterable[int]) -> None:
        """Note that each of these boards has an ID of its own, as it has just after numbering."""
        self._alone.update(boards)

    def switch_outputs_off(self) -> None:
        """Switch every output off, whoever left it on. A bypass pulls its board's voltage down."""
        if not self._outputs_are_off:
            self.string.all_off()
            self._outputs_are_off = True

    def stored(self, board: int) -> StoredValues:
        """Return a board's flash and RAM. Raise SharedId or OtherBoard if it is not safe to change."""
        if board not in self._stored:
            stored = saving.read_stored(self.string, board, known_alone=board in self._alone)
            self._require_same_chip(stored)
            self._alone.add(board)
            self._stored[board] = stored
            self._first_ram.setdefault(board, stored.ram)
        return self._stored[board]

    def fingerprint(self, board: int) -> str | None:
        """Return the fingerprint of a board's chip, or None if its factory data is blank."""
        self.stored(board)
        if board not in self._fingerprints:
            self._fingerprints[board] = self.string.board(board).fingerprint(self.known_chips)
        return self._fingerprints[board]

    def as_found(self, board: int) -> AsFound:
        """Return the board as it was before this Calibrator changed it. Its values stay as they are."""
        if board not in self._found:
            self.switch_outputs_off()
            fingerprint = self.fingerprint(board)
            voltage, temperature = self._read_with_saved_values(board, VOLTAGE_FIELD, TEMPERATURE_FIELD)
            flash = self.stored(board).flash
            origins = {field: self._origin(board, field) for field in (VOLTAGE_FIELD, TEMPERATURE_FIELD)}
            self._found[board] = AsFound(board, fingerprint, flash, voltage, temperature, origins)
        return self._found[board]

    def _origin(self, board: int, field: str) -> Origin:
        """Return where a field's saved value came from."""
        recorded = partial(self.look_up, self.fingerprint(board))
        return origin_of(self.stored(board).flash, field, self.string.firmware, recorded)

    def look_up(self, fingerprint: str | None, name: str) -> float | None:
        """Return the value of a measurement with which a chip last passed, or None."""
        if fingerprint is None:
            return None
        return self.string.line.port.replayable(name, self.recorded_value(name, fingerprint))

    def _require_same_chip(self, stored: StoredValues) -> None:
        """Raise OtherBoard, and drop the pending values, if they were made for another chip."""
        board = stored.id
        pending = self.pending_of(board)
        if pending.fingerprint is None:
            return
        # A board cannot be swapped without a gap in its power, which would have cleared this word from RAM.
        if VOLTAGE_FIELD in stored.unsaved and stored.ram.voltage_word == pending.values.get(VOLTAGE_FIELD):
            self._fingerprints[board] = pending.fingerprint
            return
        self._fingerprints[board] = self.string.board(board).fingerprint(known=[pending.fingerprint])
        if self._fingerprints[board] != pending.fingerprint:
            del self.pending[board]
            raise OtherBoard(board)

    def _read_with_saved_values(self, board: int, *fields: str) -> list[int]:
        """Return the readings that these fields calibrate, as the board gives them after a reset."""
        stored = self.stored(board)
        saved = _with_clock_in_use(stored.flash, stored)
        if self.string.firmware is REV64 and fields == (TEMPERATURE_FIELD,):
            # The voltage words have no bearing on its temperature, so they need not be changed and changed back.
            saved = replace(saved, voltage_word=stored.ram.voltage_word, bolt_word=stored.ram.bolt_word)
        self._write(board, saved)
        readings = self.string.board(board).confirmed_readings(*fields)
        self._write(board, stored.ram)
        return readings

    # Calibrating in RAM

    def calibrate(self, board: int, field: str, target: float = 0, caveat: str = "") -> Trial:
        """Calibrate a field in RAM, so that the board reads `target` mV or °C. The link is calibrated to zero.

        The trial starts from the saved and the pending values. A good one is added to those that are pending, and one
        that is bad or cut short is undone. `caveat` is the cross-check's, and is kept with the trial.
        """
        found = self._reading_as_found(board, field)
        if self.string.line.errors:
            self._read_ram_again(board)
        stored = self.stored(board)
        flash = stored.flash
        origin = self._origin(board, field)
        pending = replace(self.pending_of(board), fingerprint=self.fingerprint(board))
        start = _with_clock_in_use(replace(flash, **pending.values), stored)
        self._write(board, start)

        is_good = False
        try:
            del self._stored[board]
            value, reading = self.string.board(board).calibrate(field, target, start)
            self._note_ram(stored, replace(start, **{field: value}))
            problem = self.problem_with(board, field, target, value, reading)
            values = {field: value}
            if field == VOLTAGE_FIELD and not problem:
                values |= self._values_that_follow(board, start, value)
                self._write(board, replace(start, **values))
            is_good = not problem
        finally:
            if not is_good:
                with uninterrupted():
                    self._write(board, start)

        trial = Trial(
            board,
            field,
            target,
            found=found,
            old_value=getattr(flash, field),
            origin=origin,
            reading=reading,
            values=values,
            problem=problem,
            caveat=caveat,
        )
        self.pending[board] = pending.with_trial(trial)
        return trial

    def problem_with(self, board: int, field: str, target: float, value: int, reading: int) -> str:
        """Return why a calibration must not be kept, or "". An offset wraps, so its range alone proves nothing."""
        if field == LINK_FIELD:
            in_range = value != LINK_OFF and self.link_limit(board).holds(value)
        else:
            in_range = self.ranges.allow(field, value)
        if not in_range:
            return f"CMU {board} would need the {field_name(field)} {value}, which is out of range."
        if field == LINK_FIELD:
            return ""

        quantity = "voltage"
        allowed = self.ranges.voltage_error
        if field == TEMPERATURE_FIELD:
            quantity = "temperature"
            allowed = self.ranges.temperature_error
        if not allowed.holds(round(reading - target, 3)):
            return f"CMU {board} does not read the {quantity} that it was calibrated to: {reading} {allowed.unit}."
        return ""

    def link_limit(self, board: int) -> Limit:
        """Return the limit on a board's link offset. On rev64 it is moved by the share that corrects the chip."""
        if self.string.firmware is not REV64:
            return self.ranges.link_offset
        share = factory_link_share(self.stored(board).flash, self.fingerprint(board))
        return self.ranges.link_offset.shifted(share)

    def hold(self, board: int, field: str, value: int) -> None:
        """Add a value that comes from no trial to those that are pending. `save` puts it in RAM."""
        self.pending[board] = self.pending_of(board).with_value(field, value)

    def hold_divider(self, board: int, divider: int) -> None:
        """Add the clock word that gives this beeper divider to the values that are pending."""
        pending = self.pending_of(board)
        clock_word = replace(self.stored(board).flash, **pending.values).clock_word
        assert clock_word is not None
        self.hold(board, "clock_word", with_divider(clock_word, divider))

    def set_caveat(self, board: int, field: str, caveat: str) -> None:
        """Replace the caveat of a board's unsaved calibration. It has none once it is borne out or measured again."""
        self.pending[board] = self.pending[board].with_caveat(field, caveat)

    def _reading_as_found(self, board: int, field: str) -> int:
        """Return the reading that a field calibrates, as the board gives it with its saved values."""
        if board in self._found and field in (VOLTAGE_FIELD, TEMPERATURE_FIELD):
            return self._found[board].reading(field)
        self.switch_outputs_off()
        return self._read_with_saved_values(board, field)[0]

    def _values_that_follow(self, board: int, start: Calibration, new_word: int) -> dict[str, int]:
        """Return the other values that must change with the voltage word, which RAM has already."""
        pending = self.pending_of(board)
        if self.string.firmware is REV64:
            # `V` shares the chip's error with `v`, and in service any difference between them counts as a link drop.
            if BOLT_FIELD in pending.trials:
                return {}
            return {BOLT_FIELD: new_word}

        # The word scales the temperature too, so a calibrated one keeps its reading only if its offset moves.
        if TEMPERATURE_FIELD not in pending.values and not self._may_read_true_temperature(board, start):
            return {}
        celsius = self.string.board(board).confirmed_readings(TEMPERATURE_FIELD)[0]
        kelvin = celsius + start.temperature_offset - _ABSOLUTE_ZERO_C
        shift = round(kelvin * (new_word - start.voltage_word) / new_word)
        if shift == 0:
            return {}
        return {TEMPERATURE_FIELD: start.temperature_offset + shift}

    def _may_read_true_temperature(self, board: int, values: Calibration) -> bool:
        """Return whether a board's saved offset may come from a calibration, and these values are in range."""
        if self._origin(board, TEMPERATURE_FIELD) is Origin.NEW_BOARD:
            return False
        return all(self.ranges.allow(field, getattr(values, field)) for field in (VOLTAGE_FIELD, TEMPERATURE_FIELD))

    # Undoing

    def undo(self, board: int) -> list[str]:
        """Drop a board's pending values, and give RAM the saved ones. Return the fields that RAM had other values for.

        The ID stays as it is.
        """
        self.pending.pop(board, None)
        stored = self.stored(board)
        self._write(board, stored.flash)
        return stored.unsaved

    def put_back(self, board: int) -> None:
        """Drop a board's pending values, and give RAM all that this Calibrator found there, saved or not."""
        self.pending.pop(board, None)
        if board in self._first_ram:
            self._write(board, self._first_ram[board])

    # Saving

    def values_to_save(self, board: int, values: Mapping[str, int] | None = None) -> dict[str, int]:
        """Return a board's pending values, with any further `values` in their place or beside them."""
        to_save = dict(self.pending_of(board).values)
        if values:
            to_save.update(values)
        return to_save

    def save(self, board: int, values: Mapping[str, int] | None = None) -> Saved:
        """Save the pending values, any further `values` and the ID, and read the flash back.

        Every other field keeps what flash has. The values stay pending unless the flash holds them all.
        """
        stored = self.stored(board)
        to_save = self.values_to_save(board, values)
        del self._stored[board]
        saved = saving.save(self.string, stored, to_save, self.ranges)
        # Report what RAM had before this Calibrator overwrote it.
        found_unsaved = self._first_ram.pop(board).changed_fields(stored.flash)
        saved = replace(saved, put_back=tuple(field for field in found_unsaved if field not in to_save))
        if not saved.differences:
            self.pending.pop(board, None)
        return saved

    # RAM

    def _write(self, board: int, values: Calibration) -> None:
        """Write each of these values that a board's RAM does not have yet."""
        stored = self.stored(board)
        del self._stored[board]
        self.string.board(board).write_changes(stored.ram.as_dict(), values.as_dict())
        self._note_ram(stored, values)

    def _read_ram_again(self, board: int) -> None:
        """Read a board's RAM after a line error, since a damaged line for another board may have run on it."""
        stored = self.stored(board)
        ram = self.string.board(board).ram(expected=stored.ram.as_dict())
        # rev64 cannot read its clock word, so that stays as it was.
        self._note_ram(stored, replace(stored.ram, **ram.as_dict()))

    def _note_ram(self, stored: StoredValues, values: Calibration) -> None:
        """Note that a board's RAM now has these values."""
        self._stored[stored.id] = replace(stored, ram=replace(values, id=stored.id))


def _with_clock_in_use(values: Calibration, stored: StoredValues) -> Calibration:
    """Return the values with RAM's clock word. It has no bearing on a reading, and a bad write loses the baud rate."""
    return replace(values, clock_word=stored.ram.clock_word)
