"""Checks a native line that calibrates a board on `monolith`, which saves the new value at once.

Such a line does not go through a Calibrator. So in_service.py calls `with_bolt_word` as it plans the line,
`check_references` before it sends it, and `verify` afterwards.
"""

import re
from collections.abc import Callable

from cmutool.boards.cmu.calibration.as_found import BOLT_FIELD, TEMPERATURE_FIELD, VOLTAGE_FIELD
from cmutool.boards.cmu.calibration.cross_check import BoardReading, Tolerances, cross_check
from cmutool.boards.cmu.in_service import BMU_ID
from cmutool.boards.cmu.protocol import REV64, parse_number
from cmutool.console.model import results
from cmutool.console.model.hazards import Hazard
from cmutool.console.model.marks import Boards
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Session

# Such as `3300'vc`. Without a number, the board takes whatever is on its stack.
_CALIBRATION = re.compile(r"(?P<number>\$[0-9A-F]+|[0-9]*) *'(?P<letter>[vVt]) *c")
_FIELD_OF_LETTER = {"v": VOLTAGE_FIELD, "V": BOLT_FIELD, "t": TEMPERATURE_FIELD}
_BMU_ADDRESS = re.compile(rf"{BMU_ID} *s")
# Makes the bolt's word the same as the cell's.
_COPY_WORD_TO_BOLT = "'v'Vw"
_TENTHS_IN_A_DEGREE = 10
# A steady voltage's reading flickers by this much.
_FLICKER_MV = 1


def check_references(session: Session, line: str, boards: Boards) -> list[Hazard]:
    """Return a hazard for each reference in the line that the cross-check doubts, unless the session is forced.

    Each board is on its own cell, so only its own earlier calibration is evidence.
    """
    if session.force:
        return []
    hazards = []
    for calibration in _calibrations_in(line, session.state):
        field = _FIELD_OF_LETTER[calibration["letter"]]
        if field == BOLT_FIELD:
            # The bolt is at the cell's voltage.
            field = VOLTAGE_FIELD
        reference = _reference_of(calibration)
        for board in session.each_id(boards):
            reading = BoardReading(board, _read(session, board, field), calibrated=True, reference=reference)
            result = cross_check([reading], Tolerances.of(field, REV64, session.settings))
            for reason in result.suspects.values():
                hazards.append(Hazard(f"CMU {board}: {reason}", "Measure it again. A script then needs --force."))
    return hazards


def with_bolt_word(line: str, state: StringState) -> str:
    """Return the line, made to give the bolt the cell's new word. Any difference would count as a link drop."""
    calibrations = _last_calibrations(line, state)
    sets_bolt_word = "V" in calibrations or _COPY_WORD_TO_BOLT in line
    if "v" not in calibrations or sets_bolt_word:
        return line
    end = calibrations["v"].end()
    return line[:end] + _COPY_WORD_TO_BOLT + line[end:]


def verify(session: Session, line: str, boards: Boards, send: Callable[[str, Boards], None]) -> None:
    """Judge what the boards read against the references in a line that they have run. `send` sends them another.

    The firmware's `c` misses most of the chip's ADC offset, and the program then adjusts its readings for temperature.
    So a voltage that is out is first calibrated once more, to the reference less its error.
    """
    calibrations = _last_calibrations(line, session.state)
    for letter, calibration in calibrations.items():
        field = _FIELD_OF_LETTER[letter]
        reference = _reference_of(calibration)
        for board in session.each_id(boards):
            reading = _read(session, board, field)
            error = reading - reference
            corrected_reference = reference - error
            if field != TEMPERATURE_FIELD and abs(error) > _FLICKER_MV and corrected_reference > 0:
                correction = f"{corrected_reference:.0f}'{letter}c"
                if "V" not in calibrations:
                    correction += _COPY_WORD_TO_BOLT
                send(correction, (board,))
                reading = _read(session, board, field)
            session.note_meter_reading(board, field, reference)
            session.report(results.reading(board, results.READING_OF_FIELD[field], reading))


def _read(session: Session, board: int, field: str) -> int:
    """Return the reading that a field calibrates, in mV or °C."""
    session.ensure_connected()
    cmu = session.connection.reader().board(board)
    return cmu.confirmed_readings(field)[0]


def _reference_of(calibration: re.Match[str]) -> float:
    """Return what a calibration is to make the board read, in mV or °C."""
    number = parse_number(calibration["number"] or "0")
    if calibration["letter"] == "t":
        return number / _TENTHS_IN_A_DEGREE
    return number


def _last_calibrations(line: str, state: StringState) -> dict[str, re.Match[str]]:
    """Return the line's last calibration with each letter, by that letter."""
    return {calibration["letter"]: calibration for calibration in _calibrations_in(line, state)}


def _calibrations_in(line: str, state: StringState) -> list[re.Match[str]]:
    """Return the line's calibrations of a cell's voltage or temperature. A BMU measures no cell."""
    if state.program != "monolith" or state.firmware is not REV64 or _BMU_ADDRESS.match(line):
        return []
    return list(_CALIBRATION.finditer(line))
