"""Asks for the readings that a board is calibrated to, its references, and cross-checks each as it is given.

The boards share one supply and one room. So a reference is compared with the first of these that there is:

1. What the boards that this run has calibrated read at this moment. That follows any drift of the bench.
2. What this board and its neighbours read by a calibration from before this run.
3. The supply's reading at step 0, or the temperatures that were typed for other boards.

The first new board has only the last of these, so the closing check (closing.py) looks at it again. The two files
share what a sitting has learnt through the fixture's `ReferenceLog`.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.as_found import TEMPERATURE_FIELD, VOLTAGE_FIELD, reading_now
from cmutool.boards.cmu.calibration.cross_check import (
    NEIGHBOURS,
    NEIGHBOURS_FOR_DROP,
    VOLTAGE_DOUBT,
    BoardReading,
    Tolerances,
    cross_check,
    nearest,
)
from cmutool.boards.cmu.calibration.limits import Ranges
from cmutool.boards.cmu.calibration.origin import OFFSET_NAME, WORD_NAME, Origin, origin_of
from cmutool.boards.cmu.calibration.pending import NOTHING_PENDING
from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.driver.errors import NoAnswer
from cmutool.boards.cmu.steps import drawings
from cmutool.boards.cmu.steps.background import BackgroundJobs
from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.questions import PAD_VOLTAGE, TEMPERATURE
from cmutool.procedure import Limit, Number

# How much the room may have warmed since another board's temperature was typed.
_WARMING_C = 2

Job = Callable[[], object]


@dataclass(frozen=True)
class Quantity:
    """A quantity that boards are calibrated to."""

    name: str
    step: str
    question: Number
    # The field of Calibration that the step sets, and the name of the measurement that records it.
    field: str
    value_name: str

    @property
    def caveat(self) -> str:
        """What a board's certificate says until another board has borne out its reference."""
        return f"The {self.name} reference was not cross-checked against another board."

    def reading_in(self, readings: Readings) -> int:
        """Return what the board reads of this quantity."""
        if self is VOLTAGE:
            return readings.voltage_mv
        return readings.temperature_c

    def value_in(self, readings: Readings) -> float:
        """Return the board's calibration value for this quantity, in the form that the step records."""
        if self is VOLTAGE:
            return readings.voltage_word
        return readings.temperature_offset_c

    def tolerances(self, at: At) -> Tolerances:
        return Tolerances.of(self.field, at.fixture.string(at).firmware, at.settings)


VOLTAGE = Quantity("voltage", step_names.VOLTAGE, PAD_VOLTAGE, VOLTAGE_FIELD, WORD_NAME)
BOARD_TEMPERATURE = Quantity("temperature", step_names.TEMPERATURE, TEMPERATURE, TEMPERATURE_FIELD, OFFSET_NAME)


def measure_pad_voltage(at: At, *jobs: Job) -> float:
    """Ask for the board's voltage, record it and return it, in mV. `jobs` may be done while the operator measures."""
    how = f"Put the precise meter's probes right on the + and - pads of CMU {at.board}."
    return _measure(at, VOLTAGE, replace(PAD_VOLTAGE, how=how, drawing=drawings.PADS), jobs)


def measure_temperature(at: At, *jobs: Job) -> float:
    """Ask for the board's temperature, record it and return it. `jobs` may be done while the operator measures."""
    how = f"Aim the non-contact thermometer at U1, the microcontroller of CMU {at.board}."
    return _measure(at, BOARD_TEMPERATURE, replace(TEMPERATURE, how=how, drawing=drawings.chip(at.settings)), jobs)


def supply_mv(at: At) -> float | None:
    """Return the supply's reading at step 0, or None if this run has none."""
    volts = at.about(None).earlier(step_names.BENCH_SET_UP, "supply voltage")
    if volts is None:
        return None
    return round(volts * 1000, 3)


def calibrated_in_run(at: At, quantity: Quantity) -> list[int]:
    """Return the boards on the jig that this run has calibrated for this quantity, where that still stands."""
    boards = []
    for board in at.present:
        about = at.about(board)
        has_passed = about.result_of(quantity.step) == "pass" and not about.is_due(quantity.step)
        if has_passed and about.result_of(step_names.SAVE) in ("pass", None):
            boards.append(board)
    return boards


def read_calibrated(at: At, quantity: Quantity, boards: Iterable[int], fresh: bool = False) -> dict[int, int]:
    """Return what these boards read with the calibration that this run gave them.

    One that is silent, or has lost that calibration in a gap in the power, is left out.
    """
    found = {}
    for board in boards:
        with suppress(NoAnswer):
            readings = at.fixture.readings(at, board, fresh)
            about = at.about(board)
            # A board's temperature rests on its voltage word too.
            if _has_value_of_run(about, VOLTAGE, readings) and _has_value_of_run(about, quantity, readings):
                found[board] = quantity.reading_in(readings)
    return found


def _has_value_of_run(at: At, quantity: Quantity, readings: Readings) -> bool:
    """Return whether the board still has the calibration value that this run recorded for a quantity."""
    return quantity.value_in(readings) == at.earlier(quantity.step, quantity.value_name)


def _measure(at: At, quantity: Quantity, question: Number, jobs: Sequence[Job]) -> float:
    """Ask for a reference until it passes the cross-check or has been measured twice. Record it, and return it."""
    references = at.fixture.references
    references.note_asked(quantity.step, at.board)
    check = _ReferenceCheck(at, quantity)

    at.fixture.forget_readings()
    background = BackgroundJobs(*check.reading_jobs(), *jobs)
    question = replace(question, doubt=check.reason_to_doubt, meanwhile=background)
    # For a board that was sent back, ask the operator, not the file: the file would give the same value again.
    was_sent_back = references.reading_when_sent_back(quantity.step, at.board) is not None
    again = at.again or was_sent_back
    answer = at.among(at.boards, again=again).answer(question)

    detail = None
    is_confirmed = answer.confirmed or check.is_confirmed
    if is_confirmed:
        detail = {"confirmed": True}
    if not check.calibrated_boards():
        at.add_caveat(quantity.caveat)
    references.note_given(quantity.step, at.board, is_confirmed)
    at.fixture.forget_readings()
    at.check(question.quantity, answer.value, Limit(None, None, question.unit), source=answer.source, detail=detail)
    return answer.value


class _ReferenceCheck:
    """Gathers the evidence on one board's reference, and says whether to doubt it."""

    def __init__(self, at: At, quantity: Quantity) -> None:
        self._at = at
        self._quantity = quantity
        self._tolerances = quantity.tolerances(at)
        # Whether a doubted reading was taken because a second measurement gave the same.
        self.is_confirmed = False
        # The last value that was doubted, to compare with a second measurement.
        self._doubted: float | None = None
        # The peers are the boards that this run has calibrated, and that this one is compared with.
        others = [board for board in calibrated_in_run(at, quantity) if board != at.board]
        if quantity is VOLTAGE:
            self._peers = nearest(at.board, others, NEIGHBOURS_FOR_DROP)
        else:
            # The earliest, since the bypass has just warmed the latest.
            self._peers = others[:NEIGHBOURS]

    def reading_jobs(self) -> list[Job]:
        """Return jobs that read ahead the boards that the check will look at first."""
        boards = self._peers[:NEIGHBOURS] or self._boards_to_search(thorough=False)
        return [partial(self._at.fixture.readings, self._at, board) for board in boards]

    def reason_to_doubt(self, value: float) -> str | None:
        """Return why the value may be a slip, or None if it agrees with the evidence or has been measured twice."""
        sent_back_at = self._at.fixture.references.reading_when_sent_back(self._quantity.step, self._at.board)
        if self._is_same_reading(value, sent_back_at):
            self.is_confirmed = True
            return None
        if self._disagreement(value, self.calibrated_boards()) is None:
            return None
        # Before troubling the operator, rule out a drift of the bench and a drop along the leads.
        reason = self._disagreement(value, self.calibrated_boards(thorough=True))
        # The engine takes the very same value as a confirmation, but a meter's last digit may have moved.
        if reason and value != self._doubted and self._is_same_reading(value, self._doubted):
            self._at.warn(f"CMU {self._at.board}: {reason} It was measured again, and confirmed.")
            self.is_confirmed = True
            return None
        self._doubted = value
        return reason

    def calibrated_boards(self, thorough: bool = False) -> list[BoardReading]:
        """Return the readings of the calibrated boards that speak for this one, which may be among them.

        `thorough` looks at more boards, and takes fresh readings.
        """
        peers = self._peers if thorough else self._peers[:NEIGHBOURS]
        readings = read_calibrated(self._at, self._quantity, peers, fresh=thorough)
        if not readings:
            readings = self._read_calibrated_before(thorough)
        return [BoardReading(board, reading, calibrated=True) for board, reading in readings.items()]

    def _is_same_reading(self, value: float, earlier: float | None) -> bool:
        """Return whether a value is near enough to an earlier one to confirm it."""
        return earlier is not None and abs(value - earlier) <= self._tolerances.spread / 2

    def _disagreement(self, value: float, calibrated: Sequence[BoardReading]) -> str | None:
        """Return how the value differs from these boards' readings or, with none, from the bench's. Else None."""
        board = self._at.board
        if not calibrated:
            if self._quantity is VOLTAGE:
                return self._compare_with_supply(value)
            return self._compare_with_typed_temperatures(value)

        # A new board's own reading has no weight beside calibrated boards, so it is not taken.
        subject = BoardReading(board, value, calibrated=False, reference=value)
        neighbours = []
        for reading in calibrated:
            if reading.board == board:
                subject = replace(reading, reference=value)
            else:
                neighbours.append(reading)
        return cross_check([subject, *neighbours], self._tolerances, one_supply=True).suspects.get(board)

    def _boards_to_search(self, thorough: bool) -> list[int]:
        """Return this board and those of its neighbours that may have a calibration from before, the nearest first."""
        at = self._at
        boards = []
        for board in at.fixture.ids_on_string(at):
            is_wanted = thorough or board == at.board or not self._was_numbered_as_new(board)
            if is_wanted and not at.fixture.references.is_given(self._quantity.step, board):
                boards.append(board)
        return nearest(at.board, boards, len(boards))

    def _was_numbered_as_new(self, board: int) -> bool:
        """Return whether step 5 found no calibration in this board's flash, so that reading it shows nothing."""
        at = self._at
        if board not in at.present:
            return False
        firmware = at.fixture.string(at).firmware
        for measurement in at.about(board).results(step_names.NUMBERING):
            flash = (measurement.detail or {}).get("flash")
            if flash:
                values = replace(firmware.new_board, **flash)
                origin = origin_of(values, self._quantity.field, firmware, partial(self._recorded_value, board))
                return origin is not Origin.CALIBRATION
        return False

    def _read_calibrated_before(self, thorough: bool) -> dict[int, int]:
        """Return what this board and its nearest neighbours read, if they were calibrated before this sitting."""
        found: dict[int, int] = {}
        for board in self._boards_to_search(thorough):
            if len(found.keys() - {self._at.board}) == NEIGHBOURS:
                break
            with suppress(NoAnswer):
                readings = self._at.fixture.readings(self._at, board, fresh=thorough)
                if self._has_calibration(readings):
                    found[board] = self._quantity.reading_in(readings)
        return found

    def _has_calibration(self, readings: Readings) -> bool:
        """Return whether a board's readings rest on a calibration that is in range."""
        pending = self._at.fixture.pending.get(readings.id, NOTHING_PENDING)
        if self._quantity is BOARD_TEMPERATURE and TEMPERATURE_FIELD in pending.values:
            # Step 7c has moved its calibrated offset, perhaps on to a new board's value.
            return True
        ranges = Ranges.of(self._at.fixture.string(self._at).firmware, self._at.settings)
        recorded = partial(self._recorded_value, readings.id)
        return reading_now(readings, self._quantity.field, ranges, recorded).calibrated

    def _recorded_value(self, board: int, name: str) -> float | None:
        """Return the value that an earlier sitting saved in a board, or else that with which its chip last passed."""
        at = self._at
        value = at.fixture.references.value_saved_earlier(board, name)
        if value is not None or board not in at.roster:
            return value
        fingerprint = at.roster[board].fingerprint
        if fingerprint is None:
            return None
        return at.last_passed(name, fingerprint)

    def _compare_with_supply(self, millivolts: float) -> str | None:
        """Return how a voltage differs from the supply's reading at step 0, or None if it is near enough."""
        supply = supply_mv(self._at)
        if supply is None:
            return None
        apart = round(abs(millivolts - supply), 3)
        if apart <= self._at.settings[VOLTAGE_DOUBT]:
            return None
        return f"{PAD_VOLTAGE.shown(millivolts)} is {apart:.0f} mV from the supply's reading at step 0."

    def _compare_with_typed_temperatures(self, celsius: float) -> str | None:
        """Return how a temperature differs from those typed for other boards, or None if it is near enough.

        Those are the only evidence if the other boards failed and saved nothing.
        """
        at = self._at
        typed = []
        for board in at.roster:
            its_celsius = at.about(board).earlier(BOARD_TEMPERATURE.step, TEMPERATURE.quantity)
            is_of_this_sitting = at.fixture.references.is_given(BOARD_TEMPERATURE.step, board)
            if board != at.board and is_of_this_sitting and its_celsius is not None:
                typed.append(its_celsius)
        if not typed:
            return None
        apart = abs(celsius - median(typed))
        if apart <= self._tolerances.spread + _WARMING_C:
            return None
        return f"{TEMPERATURE.shown(celsius)} is {apart:.0f} °C from the other boards' temperatures."
