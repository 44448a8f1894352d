"""Turn a board's numbers into results: what each means, and whether it is good."""

from dataclasses import dataclass, replace

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.calibration.limits import PLAUSIBLE_C, PLAUSIBLE_MV
from cmutool.boards.cmu.driver.board import Readings
from cmutool.boards.cmu.in_service import PROGRAMS
from cmutool.boards.cmu.protocol import LINK_OFF, Reply, field_name
from cmutool.common.limits import Limit
from cmutool.common.programs import TESTICAL, program_name
from cmutool.common.text import plural
from cmutool.common.units import format_quantity
from cmutool.console.model.hazards import allowed_range
from cmutool.console.model.native import Operation, Verb
from cmutool.console.model.state import StringState

# The tags that the reply to each verb may have. A verb that is not listed gets no reply.
REPLY_TAGS = {
    Verb.VOLTAGE: ["v"],
    Verb.BOLT: ["V"],
    Verb.TEMPERATURE: ["t"],
    Verb.LINK: ["l"],
    Verb.SUPPLY: ["Mv"],
    Verb.NEGATIVE_BOLT: ["Is"],
    Verb.POSITIVE_DROP: ["Pd"],
    Verb.IDENTIFY: ["#"],
    Verb.RESET_LOG: ["R", "Rl"],
    Verb.CALIBRATE: [" "],
    Verb.READ: [" "],
    Verb.PEEK: [" ", "?"],
}
# The reading that each field of Calibration corrects.
READING_OF_FIELD = {
    "voltage_word": "voltage",
    "bolt_word": "bolt voltage",
    "temperature_offset": "temperature",
    "link_offset": "link voltage",
}
_READING_OF_TAG = {
    "v": "voltage",
    "V": "bolt voltage",
    "t": "temperature",
    "l": "link voltage",
    "Mv": "supply voltage",
    "Is": "negative bolt voltage",
    "Pd": "positive drop",
}
_SIGNED_VOLTAGE_TAGS = ("l", "Is", "Pd")
_PLAUSIBLE = {"voltage": PLAUSIBLE_MV, "bolt voltage": PLAUSIBLE_MV, "temperature": PLAUSIBLE_C}
# A higher count is what RAM happened to hold at power-on.
_MOST_RESETS = 99
# The voltage word that scales by 1.0.
_UNITY_WORD = 32768


@dataclass(frozen=True)
class LineResult:
    """One thing that a console line found: a row on the screen, and an entry of `results` in the JSON."""

    # None if it is about the whole string.
    board: int | None
    name: str
    value: float | str | None
    # The text for people.
    meaning: str
    unit: str = ""
    # None if nothing is judged.
    good: bool | None = None
    # For a native line, the reply as it came over the wire.
    reply: str = ""


def reading(board: int, name: str, value: int | None) -> LineResult:
    """Return the result of a measurement in mV or °C. A value of None means that it is switched off."""
    if value is None:
        return LineResult(board, name, None, f"{name} is switched off")
    unit = "°C" if name == "temperature" else "mV"
    meaning = f"{name} {value} {unit}"
    if name in _PLAUSIBLE:
        low, high = _PLAUSIBLE[name]
        meaning += ", plausible" if low <= value <= high else ", IMPLAUSIBLE"
    return LineResult(board, name, value, meaning, unit)


def compared_with_meter(result: LineResult, meter: float, allowed_error: Limit) -> LineResult:
    """Return a reading's result, judged by its distance from the meter reading that the board was calibrated to."""
    assert isinstance(result.value, int)
    error = round(result.value - meter, 3)
    distance = "as given"
    if error:
        distance = f"{error:+g} from the {meter:g} given"
    result = replace(result, meaning=f"{result.name} {result.value} {result.unit}, {distance}")
    return _with_verdict(result, allowed_error, good=allowed_error.holds(error))


def calibration_value(board: int, field: str, value: int, state: StringState) -> LineResult:
    """Return the result for a field of Calibration, judged against its limit if it has one."""
    name = field_name(field)
    if field == "id":
        return LineResult(board, name, value, f"ID {value}")
    if field == "clock_word":
        return LineResult(board, name, value, f"{name} ${value:04X}, beeper divider {protocol.beeper_divider(value)}")
    if field == "link_offset" and value == LINK_OFF:
        return LineResult(board, name, value, f"{name} {value}: the measurement is switched off")

    if field == "temperature_offset":
        degrees = value / state.firmware.offset_steps_per_degree
        result = LineResult(board, name, degrees, f"{name} {format_quantity(degrees, '°C')}", "°C")
    elif field == "link_offset":
        result = LineResult(board, name, value, f"{name} {value}")
    else:
        short_name = name.removeprefix("voltage ")
        percent = (value / _UNITY_WORD - 1) * 100
        result = LineResult(board, name, value, f"{short_name} {value}, {percent:+z.1f} %")
    return _with_verdict(result, allowed_range(field, state), good=state.ranges.allow(field, value))


def scanned_voltage_word(readings: Readings, state: StringState) -> LineResult:
    """Return the result for the voltage word in a scan. A word is called in range only if it was calibrated."""
    result = calibration_value(readings.id, "voltage_word", readings.voltage_word, state)
    if readings.calibrated or not result.good:
        return result
    meaning = f"word {readings.voltage_word}"
    # None means that the driver did not look.
    if readings.calibrated is False:
        meaning += ", never calibrated"
    return replace(result, meaning=meaning, good=None)


def reset_count(board: int, count: int) -> LineResult:
    """Return the result for the count in a board's reset log."""
    if not 0 <= count <= _MOST_RESETS:
        return LineResult(board, "resets", count, "the count is garbage until the log is cleared")
    return LineResult(board, "resets", count, f"{plural(count, 'reset')} in the log")


def explain_reply(reply: Reply, operation: Operation | None, state: StringState) -> LineResult:
    """Return the result for a reply. `operation` is the one that it answers, if that is known."""
    board = reply.board
    if reply.tag == "#":
        return LineResult(board, "program", reply.text, _describe_program(reply.text))
    if reply.tag in _READING_OF_TAG:
        return _explain_reading(reply)
    if reply.tag in REPLY_TAGS[Verb.RESET_LOG]:
        # The count comes first and answers the operation. The reasons follow it.
        if operation:
            return reset_count(board, reply.number)
        reason = protocol.reset_reason(reply.number)
        return LineResult(board, "reset reason", reply.number, f"reason for a reset: {reason}")
    if operation and operation.field:
        value = protocol.decode_value(operation.field, reply.number)
        return calibration_value(board, operation.field, value, state)

    word = reply.number & 0xFFFF
    meaning = f"{word} (${word:X})"
    if operation:
        meaning += f" at ${operation.number:04X}"
    return LineResult(board, "value", word, meaning)


def _explain_reading(reply: Reply) -> LineResult:
    """Return the result for the reply to a measurement."""
    name = _READING_OF_TAG[reply.tag]
    # A reply in hex has no sign.
    is_hex = reply.text.startswith("$")
    if is_hex and reply.tag == "t":
        return reading(reply.board, name, protocol.signed_byte(reply.number))
    if is_hex and reply.tag in _SIGNED_VOLTAGE_TAGS:
        return LineResult(reply.board, name, reply.text, "incomplete in hex; `d` switches back to decimal")
    if reply.tag == "l" and reply.number == protocol.LINK_OFF_READING:
        return reading(reply.board, name, None)
    return reading(reply.board, name, reply.number)


def _describe_program(text: str) -> str:
    """Return the reply to `#` in words."""
    identity = protocol.parse_identity(text)
    if not identity:
        return "an unknown program"
    program = program_name(TESTICAL)
    if identity.in_service:
        program = f"{PROGRAMS[identity.letter]}, in service"
    description = f"{program}, hardware revision {identity.hardware_revision}"
    if identity.old_bootloader:
        description += ", old bootloader"
    return description


def _with_verdict(result: LineResult, limit: Limit, *, good: bool) -> LineResult:
    """Return the result, marked as in or out of range."""
    verdict = "in range" if good else f"OUT OF RANGE ({limit})"
    return replace(result, meaning=f"{result.meaning}, {verdict}", good=good)
