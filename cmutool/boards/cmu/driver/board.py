"""The commands for one CMU that runs TestICal.

Every line names the board, so no selection can be left behind or lost. A reply can have a damaged digit, so stored
values are always confirmed by further replies (voting.py). Live readings are confirmed once the line has shown noise,
and always by `readings` and `confirmed_readings`, which are for decisions.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.errors import NoisyLine
from cmutool.boards.cmu.driver.line import CmuLine, NextLine
from cmutool.boards.cmu.driver.voting import majority_read
from cmutool.boards.cmu.protocol import (
    CAPACITY_STEP,
    CLOCK_WORD_ADDRESS,
    FINGERPRINT_ADDRESSES,
    ID_ADDRESS,
    OCTAVE_BITS,
    REV64,
    WORD_REPLY_LENGTH,
    Calibration,
    Firmware,
    Query,
    decode_value,
    encode_value,
)
from cmutool.common.errors import LineError

VOLTAGE = Query("v", "v")
BOLT_VOLTAGE = Query("V", "V")
TEMPERATURE = Query("t", "t")
LINK_VOLTAGE = Query("l", "l")
# The reading that each field calibrates.
READING_OF_FIELD = {
    "voltage_word": VOLTAGE,
    "bolt_word": BOLT_VOLTAGE,
    "temperature_offset": TEMPERATURE,
    "link_offset": LINK_VOLTAGE,
}
_LIVE_TAGS = {query.tag for query in READING_OF_FIELD.values()}
# The offset that rev64 adds to each of its two voltages.
_OFFSET_OF_WORD = {"voltage_word": "cell_offset", "bolt_word": "bolt_offset"}
# rev64's `c` allows for only a quarter of that offset, so the board would read high by the rest.
_OFFSET_SHARE_MISSED = 0.75

# How far two readings of a steady voltage can differ.
_NOISE_MV = 2
_LINK_NOISE_MV = 4
# How far a clock word can be from a working one. A count moves the clock by 0.25 %, and 6 % loses the baud rate.
_MOST_CLOCK_COUNTS = 24
# How often to repeat a command that did not take effect, although its echo was right.
_ATTEMPTS = 4


@dataclass(frozen=True)
class Readings:
    """What a board measures now, with the calibration that gave it. `scan` shows these."""

    id: int
    voltage_mv: int
    temperature_c: int
    voltage_word: int
    temperature_offset_c: float
    # Whether the voltage was ever calibrated. None if that was not looked at.
    calibrated: bool | None = None
    fingerprint: str | None = None
    # From 0 to 15. None on TestICal, which does not judge its cell.
    stress: int | None = None


@dataclass(frozen=True)
class LiveReadings:
    """What a board measures now, without its calibration."""

    voltage_mv: int
    temperature_c: int
    # From 0 to 15. None on TestICal.
    stress: int | None = None
    # None on TestICal, and while that measurement is switched off.
    link_mv: int | None = None


class CalibratedField(NamedTuple):
    """The new value of a field that was calibrated, and what the board reads with it."""

    value: int
    reading: int


def with_divider(clock_word: int, divider: int) -> int:
    """Return the clock word with its octave bits set for this beeper divider: 1, 2, 4 or 8."""
    octave = divider.bit_length() - 1
    return _without_octave(clock_word) | (octave << 12)


def _without_octave(clock_word: int) -> int:
    """Return the bits of a clock word that set the CPU's clock, and so the baud rate."""
    return clock_word & ~OCTAVE_BITS


class Cmu:
    """One board that runs TestICal. Get it from `CmuString.board`."""

    def __init__(self, line: CmuLine, firmware: Firmware, id: int) -> None:
        self._line = line
        self._firmware = firmware
        self.id = id

    # Readings

    def voltage(self) -> int:
        """Return the cell voltage in mV."""
        return self._measure([VOLTAGE])[0]

    def bolt_voltage(self) -> int:
        """Return the voltage at the bolt in mV."""
        return self._measure([BOLT_VOLTAGE])[0]

    def temperature(self) -> int:
        """Return the temperature in °C."""
        return self._measure([TEMPERATURE])[0]

    def voltage_and_temperature(self) -> tuple[int, int]:
        """Return the cell voltage in mV and the temperature in °C, read in one line."""
        voltage, temperature = self._measure([VOLTAGE, TEMPERATURE])
        return voltage, temperature

    def live_readings(self) -> LiveReadings:
        """Return the voltage and the temperature."""
        voltage, temperature = self.voltage_and_temperature()
        return LiveReadings(voltage, temperature)

    def link_voltage(self) -> int | None:
        """Return the link voltage in mV, or None while that measurement is switched off."""
        query = LINK_VOLTAGE
        if self._firmware is not REV64:
            # `0p` makes the link input's reference normal, in case somebody left it pulled down.
            query = Query("0pl", "l")
        reading = self._confirm([query], tolerance=_LINK_NOISE_MV)[0]
        if reading == protocol.LINK_OFF_READING:
            return None
        return reading

    def confirmed_readings(self, *fields: str) -> list[int]:
        """Return the readings that these fields calibrate. They are confirmed even on a clean line."""
        queries = [READING_OF_FIELD[field] for field in fields]
        tolerance = _LINK_NOISE_MV if "link_offset" in fields else _NOISE_MV
        return self._confirm(queries, tolerance=tolerance)

    def readings(self, *, with_fingerprint: bool = False) -> Readings:
        """Return the live readings with their calibration, all confirmed."""
        firmware = self._firmware
        fields = ["voltage_word", "temperature_offset"]
        if firmware is REV64:
            fields += ["bolt_word", "link_word"]
        stored_queries = [firmware.read(field) for field in fields]
        voltage, temperature, *stored = self._confirm([VOLTAGE, TEMPERATURE, *stored_queries], tolerance=_NOISE_MV)
        ram = replace(firmware.new_board, **_decode_fields(fields, stored))
        fingerprint = None
        if with_fingerprint:
            fingerprint = self.fingerprint()
        return Readings(
            id=self.id,
            voltage_mv=voltage,
            temperature_c=temperature,
            voltage_word=ram.voltage_word,
            temperature_offset_c=ram.temperature_offset / firmware.offset_steps_per_degree,
            calibrated=protocol.was_calibrated(ram, firmware),
            fingerprint=fingerprint,
        )

    def fingerprint(self, known: Collection[str] = ()) -> str | None:
        """Return the factory data that identifies the chip, confirmed, or None if it was erased.

        One that is among the `known` is read only once, since damage cannot turn one chip's into another's.
        """
        queries = self._fingerprint_queries()
        words: list[int] = []
        if self._record_says("some chips are known", bool(known)):
            words = self._ask(queries)
            if self._record_says("the chip is known", protocol.fingerprint_of(words) in known):
                return protocol.fingerprint_of(words)
        return protocol.fingerprint_of(self._confirm(queries, words))

    def fingerprint_if_like(self, known: Collection[str]) -> str | None:
        """Return the fingerprint if it starts with the same word as one of the `known`, and otherwise None.

        That word is a checksum of the factory data, so it alone rules out nearly every other chip.
        """
        if not self._record_says("some chips are known", bool(known)):
            return None
        first_query, *other_queries = self._fingerprint_queries()
        first_word = self._ask([first_query])[0]
        if not self._record_says("the chip may be known", protocol.starts_a_fingerprint(first_word, known)):
            first_word = self._confirm([first_query], [first_word])[0]
        if not self._record_says("the chip may be known", protocol.starts_a_fingerprint(first_word, known)):
            return None
        words = [first_word, *self._ask(other_queries)]
        if not self._record_says("the chip is known", protocol.fingerprint_of(words) in known):
            words = self._confirm([first_query, *other_queries], words)
        return protocol.fingerprint_of(words)

    def _record_says(self, fact: str, is_true: bool) -> bool:
        """Return a fact from the record that decides what is read. A replay, with another record, gives the log's."""
        return self._line.port.replayable(fact, is_true)

    def reset_log(self, newest: int = 4) -> tuple[int, list[int]]:
        """Return the count of resets, and the codes of up to `newest` reasons, newest first."""
        command = self._firmware.reset_log_command
        count = self._confirm([Query(f"0{command}", command)])[0]
        reason_count = min(count, newest, protocol.RESET_LOG_LENGTH)
        # After power-on the count is garbage, and may print as negative.
        if reason_count <= 0:
            return count, []

        def read_reasons(indexes: list[int]) -> list[int]:
            # A board always sends the count, and then every reason up to the oldest that was asked for.
            wanted = indexes[-1] + 1
            reasons = self._line.exchange(f"{wanted}{command}", [command] * (1 + wanted), self.id)[1:]
            return [reasons[index].number for index in indexes]

        return count, majority_read(self._line, read_reasons, [None] * reason_count)

    # Calibration values. A value that equals the `expected` one needs one reply fewer.

    def value(self, field: str, expected: int | None = None) -> int:
        """Return one field of Calibration from RAM."""
        if field == "id":
            expected = self.id
        if expected is None:
            return self._read_fields([field], {})[field]
        return self._read_fields([field], {field: expected})[field]

    def values(self, expected: Mapping[str, int]) -> dict[str, int]:
        """Return the fields that `expected` names, from RAM."""
        return self._read_fields(list(expected), expected)

    def ram(self, expected: Mapping[str, int] | None = None) -> Calibration:
        """Return the calibration in RAM, which is the one in use."""
        return Calibration(self.id, **self._read_fields(self._firmware.ram_fields, expected or {}))

    def flash(self, expected: Calibration | None = None) -> Calibration | None:
        """Return the calibration in flash, or None if nothing was ever saved."""
        expected_words: list[int] = []
        if expected:
            expected_words = protocol.encode_flash(expected, self._firmware)
        return protocol.decode_flash(self._confirm(self._flash_queries(), expected_words), self._firmware)

    def ram_and_flash(self) -> tuple[Calibration, Calibration]:
        """Return the calibration in RAM and the one in flash. Blank flash counts as a new board's values."""
        ram, flash = self._read_ram_and_flash()
        if flash is None:
            return ram, replace(self._firmware.new_board, clock_word=ram.clock_word)
        if self._firmware is REV64:
            return _with_hidden_values(ram, flash), flash
        assert ram.clock_word is not None
        assert flash.clock_word is not None
        if abs(_without_octave(ram.clock_word) - _without_octave(flash.clock_word)) > _MOST_CLOCK_COUNTS:
            # The board cannot have started with the word in flash. Writing that to RAM would lose the baud rate.
            return ram, replace(flash, clock_word=ram.clock_word)
        return ram, flash

    def _read_ram_and_flash(self) -> tuple[Calibration, Calibration | None]:
        """Read RAM and flash. Where they hold the same value, each confirms the other. The rest is voted on."""
        # The key is a field's name for RAM, and an address for flash.
        queries: dict[str | int, Query] = {}
        for field in self._firmware.ram_fields:
            queries[field] = self._firmware.read(field)
        if self._firmware is REV64:
            # rev64 cannot read its clock word from RAM, so a second read of the flash stands in for that.
            queries["clock_word"] = self._firmware.read_word(CLOCK_WORD_ADDRESS)
        for address in protocol.flash_addresses(self._firmware):
            queries[address] = self._firmware.read_word(address)
        # The ID's word, which also shows blank flash, is read twice, since the ID in RAM need not be the saved one.
        replies = self._ask_if_clean([*queries.values(), queries[ID_ADDRESS]])
        if replies is None:
            return self.ram(), self.flash()

        second_id_word = replies.pop()
        numbers = dict(zip(queries, replies, strict=True))
        ram, flash = self._decode_ram_and_flash(numbers)
        unconfirmed = list(queries)
        if flash:
            fields = flash.changed_fields(ram)
            addresses = {protocol.word_address(field) for field in fields}
            if numbers[ID_ADDRESS] != second_id_word:
                self._line.errors += 1
                addresses.add(ID_ADDRESS)
            unconfirmed = [*fields, *sorted(addresses)]
        if unconfirmed:
            confirmed = self._confirm([queries[key] for key in unconfirmed], [numbers[key] for key in unconfirmed])
            numbers.update(zip(unconfirmed, confirmed, strict=True))
        return self._decode_ram_and_flash(numbers)

    def _decode_ram_and_flash(self, numbers: Mapping[str | int, int]) -> tuple[Calibration, Calibration | None]:
        """Decode the replies of `_read_ram_and_flash`."""
        in_ram = {}
        for key, number in numbers.items():
            if isinstance(key, str):
                in_ram[key] = decode_value(key, number)
        words = [numbers[address] for address in protocol.flash_addresses(self._firmware)]
        return Calibration(self.id, **in_ram), protocol.decode_flash(words, self._firmware)

    def write(self, field: str, value: int) -> None:
        """Set one field of Calibration in RAM, and read it back unless it is the ID. Its range is not checked."""
        for _ in range(_ATTEMPTS):
            self._line.exchange(self._firmware.write_command(field, value), board=self.id)
            if field == "id" or encode_value(field, self.value(field, expected=value)) == encode_value(field, value):
                return
        name = protocol.field_name(field)
        raise LineError(f"CMU {self.id} does not take its {name}.", "Check that it runs TestICal.")

    def write_changes(self, ram: Mapping[str, int], wanted: Mapping[str, int]) -> None:
        """Write each `wanted` field that `ram` does not show to be in RAM already. The ID is left alone."""
        changes = {}
        for field in self._firmware.ram_fields:
            if field in wanted and wanted[field] != ram.get(field):
                changes[field] = wanted[field]
        if "clock_word" in changes:
            self._write_clock_word(changes.pop("clock_word"), ram.get("clock_word"))
        if not changes:
            return

        queries = []
        for field, value in changes.items():
            queries.append(Query(self._firmware.write_command(field, value) + self._firmware.read(field).text))
        if self._ask_if_clean(queries) != [encode_value(field, value) for field, value in changes.items()]:
            for field, value in changes.items():
                self.write(field, value)

    def _write_clock_word(self, word: int, present_word: int | None) -> None:
        """Set the clock word in RAM. If only its octave changes, no digit of it is sent."""
        if present_word and _without_octave(present_word) == _without_octave(word):
            self.set_divider(protocol.beeper_divider(word), present_word)
        else:
            self.write("clock_word", word)

    def save(self, expected: Calibration) -> Calibration | None:
        """Save whatever is in RAM, and return what flash then holds. Only calibration/ may call this."""
        # `u` has no reply, so the first read shares its line and shows when the board is done.
        first, *others = self._flash_queries()
        words = self._ask([Query(f"u{first.text}", first.tag), *others])
        if words == protocol.encode_flash(expected, self._firmware) and not self._line.noisy:
            return expected
        return self.flash(expected)

    def calibrate(self, field: str, target: float, ram: Calibration) -> CalibratedField:
        """Calibrate a field in RAM, so that the board reads `target` mV or °C. The result is not judged.

        `ram` is what RAM holds beforehand. The link is always calibrated to zero.
        """
        if field == "link_offset":
            return self._zero_link()
        if field in _OFFSET_OF_WORD:
            offset_mv = getattr(ram, _OFFSET_OF_WORD[field]) or 0
            return self._calibrate_to(field, round(target - _OFFSET_SHARE_MISSED * offset_mv), round(target))
        if target < 0 and self._firmware is REV64:
            return self._calibrate_below_freezing(target)
        return self._calibrate_to(field, self._firmware.temperature_number(target), target)

    def _zero_link(self) -> CalibratedField:
        """Calibrate the link offset, so that the link reads zero."""
        queries = [self._firmware.calibrate("link_offset", 0), self._firmware.read("link_offset"), LINK_VOLTAGE]
        replied_offset, offset, reading = self._ask(queries)
        if self._line.noisy or replied_offset != offset:
            offset = self.value("link_offset", expected=replied_offset)
        return CalibratedField(decode_value("link_offset", offset), reading)

    def _calibrate_below_freezing(self, celsius: float) -> CalibratedField:
        """Calibrate to 0 °C and then move the offset, since rev64 takes no negative temperature."""
        offset_at_zero = self._calibrate_to("temperature_offset", 0, 0).value
        offset = protocol.signed_byte(offset_at_zero + round(celsius * self._firmware.offset_steps_per_degree))
        self.write("temperature_offset", offset)
        return CalibratedField(offset, self._confirm([TEMPERATURE], tolerance=1)[0])

    def _calibrate_to(self, field: str, number: int, target: float) -> CalibratedField:
        """Send the calibration command with `number`, and repeat it while the board does not read `target`.

        A repeat can help for two reasons. The board may have received another number. Or its reading may have
        flickered between two whole degrees, which leaves it between 1 and 2 out and is worth more attempts.
        """
        reading_query = READING_OF_FIELD[field]
        queries = [self._firmware.calibrate(field, number)]
        if self._firmware is REV64:
            # The designers' procedure for rev64 takes a reading just before a calibration, and ignores the next.
            queries = [reading_query, *queries, reading_query]
        queries += [reading_query, self._firmware.read(field)]
        calibration_index = queries.index(self._firmware.calibrate(field, number))
        for attempt in range(1, 3 * _ATTEMPTS):
            numbers = self._ask(queries)
            replied_value = numbers[calibration_index]
            reading, value = numbers[-2:]
            if self._line.noisy or replied_value != value or abs(reading - target) > 1:
                value = self.value(field, expected=replied_value)
                reading = self._confirm([reading_query], tolerance=1)[0]
            error = abs(reading - target)
            if error <= 1 or (attempt >= _ATTEMPTS and error >= 2):
                break
        return CalibratedField(decode_value(field, value), reading)

    # The clock and the beeper

    def divider(self) -> int:
        """Return the divider of the beeper's clock: 1, 2, 4 or 8."""
        return protocol.beeper_divider(self.value("clock_word"))

    def set_divider(self, divider: int, clock_word: int | None = None) -> None:
        """Set the divider of the beeper's clock to 1, 2, 4 or 8. Give the `clock_word` in RAM, if it is known.

        This steps through the octaves with `o`, since one wrong digit in a written clock word loses the baud rate.
        """
        word = clock_word or self.value("clock_word")
        for _ in range(2 * _ATTEMPTS):
            # Each `o` doubles the divider, and 8 wraps round to 1.
            octaves_up = (divider.bit_length() - protocol.beeper_divider(word).bit_length()) % 4
            if octaves_up == 0:
                return
            expected_word = with_divider(word, divider)
            word = self._ask([Query("o" * octaves_up + self._firmware.read("clock_word").text)])[0]
            if word != expected_word or self._line.noisy:
                word = self.value("clock_word")
        raise LineError(f"CMU {self.id} does not change its beeper's octave.", "Check that it runs TestICal.")

    def start_clock_burst(self) -> None:
        """Start the burst by which the CPU's clock is measured. The next command waits out its 4.6 s."""
        self._line.exchange("f", board=self.id, busy=protocol.BURST_WAIT_S)
        # Later boards take the burst for bytes, and put them in their lines.
        self._line.in_sync = False

    # Asking

    def _flash_queries(self) -> list[Query]:
        """Return the queries that read all of the saved values."""
        return [self._firmware.read_word(address) for address in protocol.flash_addresses(self._firmware)]

    def _fingerprint_queries(self) -> list[Query]:
        """Return the queries that read the words of the chip's fingerprint."""
        return [self._firmware.read_word(address) for address in FINGERPRINT_ADDRESSES]

    def _read_fields(self, fields: Sequence[str], expected: Mapping[str, int]) -> dict[str, int]:
        """Return confirmed values of these fields from RAM."""
        queries = []
        expected_numbers: list[int | None] = []
        for field in fields:
            queries.append(self._firmware.read(field))
            if field in expected:
                expected_numbers.append(encode_value(field, expected[field]))
            else:
                expected_numbers.append(None)
        return _decode_fields(fields, self._confirm(queries, expected_numbers))

    def _measure(self, queries: Sequence[Query]) -> list[int]:
        """Return live readings. They are confirmed only if the line is noisy."""
        numbers = self._ask_if_clean(queries)
        if numbers is None:
            return self._confirm(queries, tolerance=_NOISE_MV)
        return numbers

    def _ask_if_clean(self, queries: Sequence[Query]) -> list[int] | None:
        """Return one reply to each query, or None on a noisy line, where they must be confirmed."""
        if self._line.noisy:
            return None
        numbers = self._ask(queries)
        # This very exchange may have shown the noise.
        if self._line.noisy:
            return None
        return numbers

    def _confirm(self, queries: Sequence[Query], expected: Sequence[int | None] = (), tolerance: int = 0) -> list[int]:
        """Return a number for each query on which enough replies agree. Live readings may differ by `tolerance`."""
        tolerances = [tolerance if query.tag in _LIVE_TAGS else 0 for query in queries]
        if not expected and not self._line.noisy:
            # Asking for each number twice at once saves a line.
            numbers = self._ask([*queries, *queries])
            first = numbers[: len(queries)]
            second = numbers[len(queries) :]
            exceeded_tolerances = []
            for earlier, later, allowed in zip(first, second, tolerances, strict=True):
                if abs(earlier - later) > allowed:
                    exceeded_tolerances.append(allowed)
            if not self._line.noisy and not exceeded_tolerances:
                return second
            # A live reading may truly have moved, but a value with no tolerance was damaged.
            if 0 in exceeded_tolerances:
                self._line.errors += 1

        def ask_unsettled(indexes: list[int]) -> list[int]:
            return self._ask([queries[index] for index in indexes])

        return majority_read(self._line, ask_unsettled, expected or [None] * len(queries), tolerances)

    def _ask(self, queries: Sequence[Query]) -> list[int]:
        """Return one unconfirmed number for each query, with as many queries on a line as it holds."""
        lines = protocol.split_into_lines(queries, self._firmware)
        numbers = []
        for line_queries, following in zip_longest(lines, lines[1:]):
            next_line = None
            # Boards that share an ID may still be sending when the last one's reply ends.
            if following and not self._line.has_shared_ids:
                next_text, _tags = protocol.join_queries(following)
                next_line = NextLine(next_text, self.id, WORD_REPLY_LENGTH)
            numbers += self._ask_in_one_line(line_queries, next_line)
        return numbers

    def _ask_in_one_line(self, queries: Sequence[Query], next_line: NextLine | None) -> list[int]:
        """Return one unconfirmed number for each query. They share a line, unless noise stops a long one."""
        if len(queries) > 1 and not self._line.noisy:
            with suppress(NoisyLine):
                text, tags = protocol.join_queries(queries)
                replies = self._line.exchange(text, tags, self.id, tries=2, next_line=next_line)
                return [reply.value for reply in replies]
        numbers = []
        for query in queries:
            reply = self._line.exchange(query.text, [query.tag], self.id)[0]
            numbers.append(reply.value)
        return numbers


def _with_hidden_values(ram: Calibration, flash: Calibration) -> Calibration:
    """Complete a rev64 board's RAM from its flash with what no command shows: the clock word, and tenths of an Ah."""
    ram = replace(ram, clock_word=flash.clock_word)
    if flash.capacity and ram.capacity == flash.capacity - flash.capacity % CAPACITY_STEP:
        return replace(ram, capacity=flash.capacity)
    return ram


def _decode_fields(fields: Sequence[str], numbers: Sequence[int]) -> dict[str, int]:
    """Return the value of each field, from the numbers in their replies."""
    return {field: decode_value(field, number) for field, number in zip(fields, numbers, strict=True)}
