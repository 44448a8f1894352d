"""The cross-check for the console and the Python API, where boards are calibrated a few at a time.

Each command names only some boards, so the rest of the string is read for evidence, and so are the session's earlier
calibrations. A new board that comes first has no calibrated neighbours yet. Its reference is checked again when later
boards have been calibrated, for as long as it is unsaved.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from cmutool.boards.cmu.calibration.as_found import (
    BOLT_FIELD,
    TEMPERATURE_FIELD,
    VOLTAGE_FIELD,
    board_reading,
    reading_now,
)
from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.calibration.cross_check import (
    NEIGHBOURS,
    NEIGHBOURS_FOR_DROP,
    BoardReading,
    CrossCheck,
    Tolerances,
    cross_check,
    nearest,
)
from cmutool.boards.cmu.calibration.origin import OFFSET_NAME, WORD_NAME, Origin, RecordLookup, no_record, origin_in_ram
from cmutool.boards.cmu.calibration.pending import Trial
from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.driver.errors import NoAnswer
from cmutool.common.text import format_ids
from cmutool.procedure import Settings

_CROSS_CHECKED_FIELDS = (VOLTAGE_FIELD, TEMPERATURE_FIELD, BOLT_FIELD)
# On a long string of new boards, the search for calibrated ones ends after so many.
_MOST_SEARCHED = 12

# A board's fingerprint, which stays the same when it is renumbered. If that is blank, its ID.
_Chip = str | int


class SessionCheck:
    """Cross-checks the references of one session. Call `check` before a calibration, and `calibrate` to make it."""

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings
        # By field, and then by chip: what each board read as found, with the reference that it was calibrated to.
        self._as_found: dict[str, dict[_Chip, BoardReading]] = defaultdict(dict)
        # By chip, and then by the name that the record would give it: each value that the session has calibrated.
        self._session_values: dict[_Chip, dict[str, float]] = defaultdict(dict)
        # The boards that have such values, by ID, so that the others' fingerprints need not be read.
        self._calibrated_ids: set[int] = set()
        # The fields whose instrument was doubted, and then used all the same.
        self._confirmed_instruments: set[str] = set()

    def check(
        self, calibrator: Calibrator, boards: Sequence[int], field: str, target: float, string_ids: Sequence[int]
    ) -> CrossCheck:
        """Cross-check one reference for these boards. `string_ids` are the IDs that each belong to one board."""
        if field not in _CROSS_CHECKED_FIELDS:
            return CrossCheck()
        tolerances = self._tolerances(calibrator, field)
        subjects = [self._subject(calibrator, board, field, target) for board in boards]
        if all(subject.calibrated and abs(subject.error) <= tolerances.spread for subject in subjects):
            return CrossCheck()

        others = [board for board in string_ids if board not in boards]
        neighbours = self._read_calibrated(calibrator, boards[0], others, field, NEIGHBOURS)
        # One reading for several boards suggests one supply, unless a calibrated board reads like another cell.
        is_far_out = any(subject.calibrated and abs(subject.error) > tolerances.most_drift for subject in subjects)
        one_supply = len(boards) > 1 and not is_far_out
        result = cross_check([*subjects, *neighbours], tolerances, one_supply)
        if result.suspects and len(neighbours) == NEIGHBOURS:
            # More neighbours may show a drop along the leads.
            neighbours = self._read_calibrated(calibrator, boards[0], others, field, NEIGHBOURS_FOR_DROP)
            result = cross_check([*subjects, *neighbours], tolerances, one_supply)
        if result.suspects or field in self._confirmed_instruments:
            return result
        return self._check_instrument(calibrator, subjects, field) or result

    def _check_instrument(
        self, calibrator: Calibrator, subjects: Sequence[BoardReading], field: str
    ) -> CrossCheck | None:
        """Return a doubt of all these boards' references if the session's boards point to the instrument, or None.

        Neighbours that were calibrated to a bad instrument agree with it. Only how they were found shows it.
        """
        tolerances = self._tolerances(calibrator, field)
        boards = [subject.board for subject in subjects]
        as_found = self._all_as_found(calibrator, subjects, field)
        finding = cross_check(as_found, tolerances).instrument
        if not finding:
            return None
        earlier_boards = sorted({reading.board for reading in as_found} - set(boards))
        if earlier_boards:
            finding += f" That {tolerances.instrument} was also used for CMU {format_ids(earlier_boards)}."
        return CrossCheck(dict.fromkeys(boards, finding), instrument=finding)

    def calibrate(self, calibrator: Calibrator, board: int, field: str, target: float, caveat: str = "") -> Trial:
        """Calibrate a board in RAM, and keep how it was found as evidence on the instrument."""
        if field in (VOLTAGE_FIELD, TEMPERATURE_FIELD):
            self._as_found[field][_chip_of(calibrator, board)] = self._subject(calibrator, board, field, target)
        trial = calibrator.calibrate(board, field, target, caveat)
        if not trial.problem:
            self._note_values(calibrator, trial)
        return trial

    def _note_values(self, calibrator: Calibrator, trial: Trial) -> None:
        """Keep a good trial's values, since they may equal a new board's, and may not be in the record."""
        self._calibrated_ids.add(trial.board)
        values = self._session_values[_chip_of(calibrator, trial.board)]
        if VOLTAGE_FIELD in trial.values:
            values[WORD_NAME] = trial.values[VOLTAGE_FIELD]
        if TEMPERATURE_FIELD in trial.values:
            values[OFFSET_NAME] = trial.values[TEMPERATURE_FIELD] / calibrator.string.firmware.offset_steps_per_degree

    def accept(self, field: str, result: CrossCheck) -> None:
        """Note that the user stands by a doubted reference, so that its instrument is doubted only once."""
        if result.instrument:
            self._confirmed_instruments.add(field)

    def check_again(
        self, calibrator: Calibrator, boards: Sequence[int], field: str, string_ids: Sequence[int]
    ) -> dict[int, str]:
        """Check these boards' unsaved calibrations, if nothing could before. Return why any is doubted, by board."""
        suspects = {}
        for board in boards:
            pending = calibrator.pending_of(board)
            trial = pending.trials.get(field)
            if trial is None or trial.is_cross_checked or field in pending.failed:
                continue
            result = self._check_trial(calibrator, trial, string_ids)
            if board in result.suspects:
                suspects[board] = result.suspects[board]
            elif board not in result.unchecked:
                calibrator.set_caveat(board, field, "")
        return suspects

    def _all_as_found(self, calibrator: Calibrator, subjects: Sequence[BoardReading], field: str) -> list[BoardReading]:
        """Return what these boards, and the others that the session has calibrated for this field, read as found."""
        by_chip = dict(self._as_found[field])
        for subject in subjects:
            by_chip[_chip_of(calibrator, subject.board)] = subject
        return list(by_chip.values())

    def _check_trial(self, calibrator: Calibrator, trial: Trial, string_ids: Sequence[int]) -> CrossCheck:
        """Compare what a board reads with its unsaved calibration with what its calibrated neighbours read."""
        board = trial.board
        others = [other for other in string_ids if other != board]
        neighbours = self._read_calibrated(calibrator, board, others, trial.field, NEIGHBOURS)
        itself = self._read_calibrated(calibrator, board, [board], trial.field, 1)
        if not itself or len(neighbours) < 2:
            # Of two boards that disagree, either may be wrong.
            return CrossCheck(unchecked=[board])
        # The bench may have drifted, so the board's present reading stands for its reference.
        reference = itself[0].reading
        error_as_found = trial.found - trial.target
        subject = BoardReading(board, reference + error_as_found, calibrated=False, reference=reference)
        return cross_check([subject, *neighbours], self._tolerances(calibrator, trial.field))

    def _subject(self, calibrator: Calibrator, board: int, field: str, target: float) -> BoardReading:
        """Return what a board that is to be calibrated reads now, with `target` as its reference."""
        found = calibrator.as_found(board)
        if field != BOLT_FIELD:
            return board_reading(found, field, target, calibrator.ranges)
        # The bolt is at the cell's voltage, which may just have been calibrated in RAM.
        readings = calibrator.string.board(board).readings()
        return replace(reading_now(readings, VOLTAGE_FIELD, calibrator.ranges), reference=target)

    def _read_calibrated(
        self, calibrator: Calibrator, board: int, others: Sequence[int], field: str, count: int
    ) -> list[BoardReading]:
        """Return the present readings of up to `count` calibrated boards among `others`, nearest to `board` first."""
        if field == BOLT_FIELD:
            field = VOLTAGE_FIELD
        neighbours = []
        maybe_calibrated = []
        for other in nearest(board, others, _MOST_SEARCHED):
            with suppress(NoAnswer):
                readings = calibrator.string.board(other).readings()
                recorded = self._lookup_for(calibrator, readings)
                reading = reading_now(readings, field, calibrator.ranges, recorded)
                if reading.calibrated:
                    neighbours.append(reading)
                elif origin_in_ram(readings, field, calibrator.string.firmware, recorded) is Origin.UNKNOWN:
                    maybe_calibrated.append(replace(reading, calibrated=True))
            if len(neighbours) == count:
                break
        if len(neighbours) == 1:
            # One board cannot show that the room is shared. Those that may have been calibrated with it can.
            neighbours += maybe_calibrated
        return neighbours[:count]

    def _lookup_for(self, calibrator: Calibrator, readings: Readings) -> RecordLookup:
        """Return a lookup of what a neighbour was last calibrated with, in this session or else in the record."""
        board = readings.id
        if not readings.calibrated and board not in self._calibrated_ids:
            # It is all but surely new, and the fingerprints of a string of new boards would take seconds to read.
            return no_record
        return _CalibratedValues(calibrator, board, self._session_values).look_up

    def _tolerances(self, calibrator: Calibrator, field: str) -> Tolerances:
        return Tolerances.of(field, calibrator.string.firmware, self._settings)


class _CalibratedValues:
    """What one neighbour was last calibrated with. Its fingerprint is read only if a value is asked for."""

    def __init__(self, calibrator: Calibrator, board: int, session_values: Mapping[_Chip, Mapping[str, float]]) -> None:
        self._calibrator = calibrator
        self._board = board
        self._session_values = session_values
        # A wire log notes each lookup in the record, so none is made twice.
        self._from_record: dict[str, float | None] = {}

    def look_up(self, name: str) -> float | None:
        """Return the measurement's value from this session or else from the record, or None."""
        in_session = self._session_values.get(self._fingerprint or self._board, {})
        if name in in_session:
            return in_session[name]
        if name not in self._from_record:
            self._from_record[name] = self._calibrator.look_up(self._fingerprint, name)
        return self._from_record[name]

    @cached_property
    def _fingerprint(self) -> str | None:
        known = self._calibrator.pending_of(self._board).fingerprint
        return known or self._calibrator.string.board(self._board).fingerprint()


def _chip_of(calibrator: Calibrator, board: int) -> _Chip:
    """Return the key under which the session knows a board."""
    return calibrator.fingerprint(board) or board
