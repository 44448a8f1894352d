"""A board calibrated in one line, and its flash read in another.

No reply is asked for twice here. Each is checked against the others, and whatever does not fit is left to the slow,
confirmed ways of driver/board.py.
"""

from dataclasses import dataclass, replace

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.board import TEMPERATURE, VOLTAGE, Readings
from cmutool.boards.cmu.driver.line import Ahead
from cmutool.boards.cmu.driver.saving import Ranges
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import REV64, Calibration, Firmware, Query, decode_value
from cmutool.errors import LineError

# How far the new values can be from what the readings before them foretell, for noise and rounding.
_WORD_SLACK = 30
_OFFSET_SLACK_C = 2
# Before rev64 the temperature is measured from about absolute zero, and scaled by the voltage word.
_ZERO_C = -275
_BYTE_REPLY, _WORD_REPLY = len("\\001:  255\r"), len("\\001:? 01794\r")


@dataclass(frozen=True)
class Target:
    """What a board should read. `before` is None for a board that is taken to be new."""

    id: int
    millivolts: float
    celsius: float | None
    before: Readings | None = None


@dataclass
class Trial:
    before: Readings
    ram: Calibration
    voltage_mv: int
    temperature_c: int | None
    # Fields that must be read again before they are saved.
    unsure: list[str]
    # The line's count when it was made.
    errors: int


def calibrate(string: CmuString, ranges: Ranges, target: Target, then: Target | None) -> Trial | None:
    """Returns a trial only if its replies fit together and its values are in range. RAM has been changed either way."""
    firmware = string.firmware
    queries = _queries(firmware, target)
    ahead = Ahead(protocol.join(list(_queries(firmware, then).values()))[0], then.id, _BYTE_REPLY) if then else None
    numbers = _ask_once(string, target.id, list(queries.values()), ahead)
    if numbers is None:
        return None
    got = dict(zip(queries, numbers, strict=True))
    new = firmware.new_board
    new_offset = new.temperature_offset / firmware.offset_steps_per_degree
    before = target.before or Readings(target.id, got["old mV"], got.get("old °C", 0), new.voltage_word, new_offset)
    ram = Calibration(target.id, **{field: decode_value(field, got[field]) for field in got if field in vars(new)})
    trial = Trial(before, ram, got["mV"], got.get("°C"), _unsure(ram, target, ranges, firmware), string.line.errors)
    in_range = all(ranges.allow(field, value, None, firmware) for field, value in _values(ram).items())
    return trial if in_range and _fits(trial, target, firmware) else None


def confirm(string: CmuString, trial: Trial) -> bool:
    """Reads the unsure fields again. False if one is not as the trial had it."""
    cmu, values = string.board(trial.ram.id), _values(trial.ram)
    # A line that went wrong since may have run on this board, in place of the one that it named.
    fields = list(values) if string.line.errors != trial.errors else trial.unsure
    if any(cmu.value(field, values[field]) != values[field] for field in fields):
        return False
    trial.unsure, trial.errors = [], string.line.errors
    return True


def can_calibrate(firmware: Firmware, target: Target) -> bool:
    return not (firmware is REV64 and target.celsius is not None and target.celsius < 0)


def read_flash(string: CmuString, ram: Calibration, save_first: bool, then: int | None) -> Calibration | None:
    """What flash holds, if that is `ram`. `then` is the next board, if it is sure to be asked the same."""
    firmware = string.firmware
    word = firmware.read_word(protocol.WORD_AT)
    queries = [
        word._replace(text="u" * save_first + word.text),
        firmware.read_word(protocol.OFFSETS_AT),
        firmware.read_low_byte(protocol.ID_AT),
    ]
    last_reply = _WORD_REPLY if firmware is REV64 else _BYTE_REPLY
    ahead = Ahead(protocol.join(queries)[0], then, last_reply) if then else None
    numbers = _ask_once(string, ram.id, queries, ahead)
    if numbers and [*numbers[:2], numbers[2] & 0xFF] == [*protocol.encode_flash(ram, firmware)[:2], ram.id]:
        return replace(ram, bolt_word=None)
    return None


def _queries(firmware: Firmware, target: Target) -> dict[str, Query]:
    """By the field of Calibration, or the reading, that each gives. The last reply is a byte."""
    queries = {}
    if not target.before:
        queries["old mV"] = VOLTAGE
        if target.celsius is not None:
            queries["old °C"] = TEMPERATURE
    queries["voltage_word"] = firmware.calibrate("voltage_word", round(target.millivolts))
    queries["mV"] = VOLTAGE
    if target.celsius is not None:
        number = firmware.temperature_number(target.celsius)
        queries["temperature_offset"] = firmware.calibrate("temperature_offset", number)
        queries["°C"] = TEMPERATURE
    # `u` saves these too. A clock word with which the board is understood is a working one.
    for field in ("bolt_word", "temperature_offset", "link_offset"):
        if field in firmware.letters:
            queries.setdefault(field, firmware.read(field))
    return queries


def _ask_once(string: CmuString, board: int, queries: list[Query], then: Ahead | None) -> list[int] | None:
    text, tags = protocol.join(queries)
    try:
        return [reply.value for reply in string.line.exchange(text, tags, board, tries=1, then=then)]
    except LineError:
        return None


def _fits(trial: Trial, target: Target, firmware: Firmware) -> bool:
    """Whether the board reads its targets, with values that the readings before them foretold."""
    before, word = trial.before, trial.ram.voltage_word
    if abs(trial.voltage_mv - target.millivolts) > 1.5 or not before.voltage_word:
        return False
    if abs(word * before.voltage_mv / target.millivolts - before.voltage_word) > _WORD_SLACK:
        return False
    if target.celsius is None or trial.temperature_c is None:
        return True
    if firmware is REV64:
        foretold = before.temperature_offset_c + target.celsius - before.temperature_c
    else:
        kelvin = before.temperature_c + before.temperature_offset_c - _ZERO_C
        foretold = kelvin * word / before.voltage_word + _ZERO_C - target.celsius
    offset = trial.ram.temperature_offset / firmware.offset_steps_per_degree
    return abs(trial.temperature_c - target.celsius) <= 1 and abs(offset - foretold) <= _OFFSET_SLACK_C


def _unsure(ram: Calibration, target: Target, ranges: Ranges, firmware: Firmware) -> list[str]:
    """The fields so near a limit that a damaged digit could hide there, and those that nothing foretold."""
    slack = {"voltage_word": 2 * _WORD_SLACK}
    if target.celsius is not None:
        slack["temperature_offset"] = 2 * _OFFSET_SLACK_C * firmware.offset_steps_per_degree

    def is_sure(field: str, value: int) -> bool:
        if field not in slack:
            return bool(value == getattr(firmware.new_board, field))
        return all(ranges.allow(field, value + by, None, firmware) for by in (slack[field], -slack[field]))

    return [field for field, value in _values(ram).items() if not is_sure(field, value)]


def _values(ram: Calibration) -> dict[str, int]:
    return {field: value for field, value in vars(ram).items() if field != "id" and value is not None}
