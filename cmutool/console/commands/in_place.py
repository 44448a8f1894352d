"""The rules of a calibration, for a native line to `monolith`, which calibrates in place and saves at once."""

import re

from cmutool.boards.cmu.calibration.as_found import TEMPERATURE_FIELD, VOLTAGE_FIELD
from cmutool.boards.cmu.calibration.cross_check import BoardReading, Tolerances, cross_check
from cmutool.boards.cmu.in_service import BMU_ID
from cmutool.boards.cmu.protocol import REV64, parse_number
from cmutool.console.model.hazards import Hazard
from cmutool.console.model.marks import Boards
from cmutool.console.model.state import StringState
from cmutool.console.session.session import Session

# Such as `3300'vc`. Without a number, the board takes whatever is on its stack.
_CALIBRATION = re.compile(r"(?P<number>\$[0-9A-F]+|[0-9]*) *'(?P<letter>[vVt]) *c")
_BMU_ADDRESS = re.compile(rf"{BMU_ID} *s")
_COPY_WORD_TO_BOLT = "'v'Vw"
_TENTHS_IN_A_DEGREE = 10


def check_references(session: Session, line: str, boards: Boards) -> list[Hazard]:
    """Return a hazard for each reference in the line that the cross-check doubts, unless the session is forced.

    Each board is on its own cell, so only its own earlier calibration is evidence.
    """
    if session.force:
        return []
    hazards = []
    for calibration in _calibrations_in(line, session.state):
        number = parse_number(calibration["number"] or "0")
        for cmu in session.each_cmu_to_read(boards):
            if calibration["letter"] == "t":
                field = TEMPERATURE_FIELD
                board = BoardReading(cmu.id, cmu.temperature(), calibrated=True, reference=number / _TENTHS_IN_A_DEGREE)
            else:
                field = VOLTAGE_FIELD
                board = BoardReading(cmu.id, cmu.voltage(), calibrated=True, reference=number)
            result = cross_check([board], Tolerances.of(field, REV64, session.settings))
            for reason in result.suspects.values():
                hazards.append(Hazard(f"CMU {cmu.id}: {reason}", "Measure it again. A script then needs --force."))
    return hazards


def with_bolt_word(line: str, state: StringState) -> str:
    """Return the line, made to give the bolt the cell's new word. Any difference would count as a link drop."""
    ends = {}
    for calibration in _calibrations_in(line, state):
        ends[calibration["letter"]] = calibration.end()
    if "v" not in ends or "V" in ends or _COPY_WORD_TO_BOLT in line:
        return line
    end = ends["v"]
    return line[:end] + _COPY_WORD_TO_BOLT + line[end:]


def _calibrations_in(line: str, state: StringState) -> list[re.Match[str]]:
    """Return the line's calibrations of a cell's voltage or temperature. A BMU measures no cell."""
    if state.program != "monolith" or state.firmware is not REV64 or _BMU_ADDRESS.match(line):
        return []
    return list(_CALIBRATION.finditer(line))
