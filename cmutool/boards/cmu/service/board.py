"""The reads of one CMU in service. Those that `Cmu` has too have the same names: see interface.py.

A reply with a correct checksum is believed. One without is confirmed by a vote if the caller asks with `sure`, if the
line is noisy, or if it should have had a checksum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.board import (
    BOLT_VOLTAGE,
    LINK_VOLTAGE,
    READING_OF_FIELD,
    TEMPERATURE,
    VOLTAGE,
    LiveReadings,
    Readings,
)
from cmutool.boards.cmu.driver.errors import BoardMissing, MixedPrograms, NoAnswer
from cmutool.boards.cmu.driver.line import TRIES
from cmutool.boards.cmu.driver.voting import majority_read
from cmutool.boards.cmu.in_service import BMU_ID, Battery, Status, StressLog, shunt_amps, stress_query
from cmutool.boards.cmu.protocol import (
    FINGERPRINT_ADDRESSES,
    OFFSETS_ADDRESS,
    REV64,
    VOLTAGE_WORD_ADDRESS,
    Calibration,
    Firmware,
    Query,
    Reply,
)
from cmutool.boards.cmu.service.channel import ServiceAnswer, ServiceChannel
from cmutool.common.errors import LineError

_STRESS_LOG = Query("0q", "q")
_STATE_OF_CHARGE = Query("f", "f")
_STATUS_BYTE = Query("p", "p")
_SILENT_PERIODS = Query("Rx", "Rx")
_OLDER_SILENT_PERIODS = Query("r", "r")
# After so many periods without a status byte, a board starts its own.
_PERIODS_UNTIL_OWN_STATUS = 9
# How far two readings of a steady cell can differ, by their tag.
_TOLERANCE_BY_TAG = {"v": 2, "V": 2, "l": 4, "t": 1, "p": 1, "j": 1, "f": 1}
# The characters that a line has for queries. Of its 46, the ID, the `s`, the backslash and the checksum take up to 7.
_MOST_QUERY_CHARACTERS = 39
# The reasons in a reset log come only all together, and a noisy line lets no more than this through undamaged.
_MOST_REASONS_IF_NOISY = 4
# So many garbled answers in a row, each after a perfect echo, come from a board and not from noise.
_GARBLED_ANSWERS = 11
# At a BMU's port no echo shows a damaged line. So a board that is known to be there gets this many before it is missed.
_SILENCES_OF_A_KNOWN_BOARD = 8
# Before this try at a line, check whether the board runs TestICal, which would explain the earlier failures.
_TRY_THAT_CHECKS_PROGRAM = 3


@dataclass(frozen=True)
class CellCondition:
    """All that a board in service measures of its cell."""

    voltage_mv: int
    temperature_c: int
    # None while that measurement is switched off.
    link_mv: int | None
    stress: int


class ServiceCmu:
    """One board that runs a battery's program. Get it from `ServiceString.board`."""

    def __init__(self, channel: ServiceChannel, firmware: Firmware, id: int) -> None:
        self._channel = channel
        self._line = channel.line
        self._firmware = firmware
        # A board on TestICal anywhere in the string causes a comms error.
        self._all_in_service = self._line.listener.all_cells_report
        self._stress_query = stress_query(firmware, self._all_in_service)
        self._is_bmu = channel.through_bmu and id == BMU_ID
        self.id = id
        # How many boards answered to this ID when it was last asked.
        self.boards_with_id = 0

    # Readings

    def voltage(self) -> int:
        """Return the cell voltage in mV."""
        return self.read([VOLTAGE])[0]

    def bolt_voltage(self) -> int:
        """Return the voltage at the bolt in mV."""
        return self.read([BOLT_VOLTAGE])[0]

    def temperature(self) -> int:
        """Return the temperature in °C."""
        return self.read([TEMPERATURE])[0]

    def link_voltage(self) -> int | None:
        """Return the link voltage in mV, or None while that measurement is switched off."""
        return self.condition().link_mv

    def confirmed_readings(self, *fields: str) -> list[int]:
        """Return the readings that these fields calibrate. They are confirmed even on a clean line."""
        return self.read([READING_OF_FIELD[field] for field in fields], sure=True)

    def stress(self) -> int:
        """Return the cell's stress, from 0 to 15."""
        return self.read([self._stress_query])[0]

    def condition(self, sure: bool = False) -> CellCondition:
        """Return the voltage, the temperature, the link voltage and the stress."""
        voltage, temperature, link, stress = self.read([VOLTAGE, TEMPERATURE, LINK_VOLTAGE, self._stress_query], sure)
        if link == protocol.LINK_OFF_READING:
            return CellCondition(voltage, temperature, None, stress)
        return CellCondition(voltage, temperature, link, stress)

    def live_readings(self) -> LiveReadings:
        """Return the voltage, the temperature, the stress and the link voltage."""
        condition = self.condition()
        return LiveReadings(condition.voltage_mv, condition.temperature_c, condition.stress, condition.link_mv)

    def readings(self, *, with_fingerprint: bool = False) -> Readings:
        """Return the live readings with their calibration."""
        queries = [VOLTAGE, TEMPERATURE, self._stress_query, self._firmware.read_low_byte(OFFSETS_ADDRESS)]
        queries += self._word_queries([VOLTAGE_WORD_ADDRESS])
        voltage, temperature, stress, offset, *word_parts = self.read(queries)
        voltage_word = self._join_words(word_parts)[0]
        fingerprint = None
        if with_fingerprint:
            fingerprint = self.fingerprint()
        return Readings(
            id=self.id,
            voltage_mv=voltage,
            temperature_c=temperature,
            voltage_word=voltage_word,
            temperature_offset_c=protocol.signed_byte(offset) / self._firmware.offset_steps_per_degree,
            fingerprint=fingerprint,
            stress=stress,
        )

    # Flash and logs

    def flash(self) -> Calibration | None:
        """Return the saved calibration, which is also the one in use. Return None if nothing was ever saved."""
        words = self._read_words(protocol.flash_addresses(self._firmware))
        return protocol.decode_flash(words, self._firmware)

    def saved_values(self, fields: Sequence[str]) -> dict[str, int]:
        """Return some fields of the saved calibration, which is quicker than reading all of it."""
        addresses = sorted({protocol.word_address(field) for field in fields})
        words = dict(zip(addresses, self._read_words(addresses), strict=True))
        values = {}
        for field in fields:
            word = words[protocol.word_address(field)]
            values[field] = protocol.field_in_word(field, word)
        return values

    def value(self, field: str) -> int:
        """Return one field of the calibration that is in use."""
        value: int = getattr(self._calibration_in_use(), field)
        return value

    def ram_and_flash(self) -> tuple[Calibration, Calibration]:
        """Return the saved calibration twice, since in service it is also the one in use."""
        saved = self._calibration_in_use()
        return saved, saved

    def fingerprint(self) -> str | None:
        """Return the factory data that identifies the chip, confirmed, or None if it was erased."""
        return protocol.fingerprint_of(self._read_words(FINGERPRINT_ADDRESSES))

    def stress_log(self) -> StressLog:
        """Return the worst-stress log, which may be garbage."""
        return StressLog(*self.read([_STRESS_LOG], sure=True))

    def reset_log(self, newest: int = 4) -> tuple[int, list[int]]:
        """Return the count of resets, and the codes of up to `newest` reasons, newest first."""
        command = self._firmware.reset_log_command
        count = self.read([Query(f"0{command}", command)], sure=True)[0]
        reason_count = min(count, newest, protocol.RESET_LOG_LENGTH)
        if self._line.noisy:
            reason_count = min(reason_count, _MOST_REASONS_IF_NOISY)
        # After power-on the count is garbage, and may print as negative.
        if reason_count <= 0:
            return count, []
        # The count comes again, before the reasons.
        numbers = self._read_line(f"{reason_count}{command}", [command] * (1 + reason_count), sure=True)
        return count, numbers[1:]

    def _calibration_in_use(self) -> Calibration:
        """Return the saved calibration, and raise LineError if there is none."""
        saved = self.flash()
        if saved is None:
            raise LineError(f"CMU {self.id} has no saved calibration.", "Load TestICal, and calibrate it.")
        return saved

    def _read_words(self, addresses: Sequence[int]) -> list[int]:
        """Return the words of memory at these addresses, confirmed."""
        return self._join_words(self.read(self._word_queries(addresses), sure=True))

    def _word_queries(self, addresses: Sequence[int]) -> list[Query]:
        """Return the queries that read these words. Before rev64, each word is read as two bytes."""
        queries = []
        for address in addresses:
            queries.append(self._firmware.read_low_byte(address))
            if self._firmware is not REV64:
                queries.append(self._firmware.read_low_byte(address + 1))
        return queries

    def _join_words(self, numbers: list[int]) -> list[int]:
        """Return the words from the replies to `_word_queries`."""
        if self._firmware is REV64:
            return numbers
        words = []
        for low_byte, high_byte in zip(numbers[::2], numbers[1::2], strict=True):
            words.append(low_byte | (high_byte << 8))
        return words

    # Asking

    def read(self, queries: Sequence[Query], sure: bool = False) -> list[int]:
        """Return the numbers in the replies to these queries. On a noisy line, each query gets a line of its own."""
        text, tags = protocol.join_queries(queries)
        if len(queries) == 1 or (len(text) <= _MOST_QUERY_CHARACTERS and not self._line.noisy):
            return self._read_line(text, tags, sure)
        half = len(queries) // 2
        return self.read(queries[:half], sure) + self.read(queries[half:], sure)

    def _read_line(self, text: str, tags: list[str], sure: bool) -> list[int]:
        """Return the numbers in the replies to one line, confirmed by a vote where that is needed."""
        answer = self._ask(text, tags)
        numbers = _numbers_in(answer.replies, self._is_bmu)
        needs_proof = sure or self._line.noisy or self._channel.has_checksums
        if answer.checked or not needs_proof:
            return numbers

        def ask_again(indexes: list[int]) -> list[int]:
            new_numbers = _numbers_in(self._ask(text, tags).replies, self._is_bmu)
            return [new_numbers[index] for index in indexes]

        tolerance = max(_TOLERANCE_BY_TAG.get(tag, 0) for tag in tags)
        return majority_read(self._line, ask_again, numbers, [tolerance] * len(numbers))

    def _ask(self, text: str, tags: list[str]) -> ServiceAnswer:
        """Send a line to this board until it brings one reply for each tag, and return those replies.

        Set `boards_with_id`. Raise BoardMissing, MixedPrograms or NoisyLine if no such answer comes.
        """
        expected = [(self.id, tag) for tag in tags]
        errors_before = self._line.errors
        silences = 0
        for attempt in range(1, TRIES + 1):
            if attempt == _TRY_THAT_CHECKS_PROGRAM:
                self._ask_for_program()
            answer = self._channel.ask(f"{self.id}s{text}", len(tags))
            # Where boards share the ID, the last one's replies come first, and the others' may lose text.
            first_replies = answer.replies[: len(tags)]
            received = [(reply.board, reply.tag) for reply in first_replies]
            if received == expected:
                if self._channel.through_bmu:
                    # There a line that was damaged on its way shows only as silence.
                    self._line.errors += silences
                replies_with_id = [reply for reply in answer.replies if reply.board == self.id]
                self.boards_with_id = math.ceil(len(replies_with_id) / len(tags))
                return answer._replace(replies=first_replies)
            if answer.replies or answer.others:
                self._line.errors += 1
                only_answers_were_damaged = self._line.errors - errors_before == attempt
                if attempt == _GARBLED_ANSWERS and only_answers_were_damaged and not self._all_in_service:
                    raise MixedPrograms(self._line.port.name)
                continue
            silences += 1
            if silences == self._silences_needed():
                if self._is_known_to_be_there():
                    self._channel.refuse_if_bmu_has_comms_error()
                raise BoardMissing(self._line.port.name, self.id)
        raise self._line.too_noisy()

    def _is_known_to_be_there(self) -> bool:
        """Return whether this is the BMU, or a board that has answered before."""
        return self._is_bmu or self.id in self._channel.ids_heard

    def _silences_needed(self) -> int:
        """Return how many unanswered lines prove that no board has this ID."""
        if self._channel.through_bmu:
            if self._is_known_to_be_there():
                return _SILENCES_OF_A_KNOWN_BOARD
            return 3 if self._line.errors else 2
        if self._line.errors:
            return 2
        # The line was echoed whole, and the empty line after it came back.
        return 1

    def require_in_service(self) -> None:
        """Raise MixedPrograms if the board runs TestICal. On rev64 such a board answers reads, but not always rightly.

        A status byte that falls into its line changes that line, and so the address that it reads.
        """
        if self._all_in_service or self._firmware is not REV64:
            return
        for _ in range(TRIES):
            if self._ask_for_program():
                return

    def _ask_for_program(self) -> bool:
        """Ask the board for its program, and return whether it named one. Raise MixedPrograms for TestICal."""
        for reply in self._channel.ask(f"{self.id}s#").replies:
            identity = protocol.parse_identity(reply.text)
            if identity and not identity.in_service:
                raise MixedPrograms(self._line.port.name, self.id)
            if identity:
                return True
        return False


class ServiceBmu:
    """The BMU, at its own port. It answers as a board does, but its replies describe the whole battery."""

    def __init__(self, channel: ServiceChannel, firmware: Firmware, program: str) -> None:
        self._board = ServiceCmu(channel, firmware, BMU_ID)
        self._port_name = channel.line.port.name
        self._program = program

    @property
    def shares_its_id(self) -> bool:
        """Whether a CMU answered too when the BMU was last asked."""
        return self._board.boards_with_id > 1

    def battery(self) -> Battery:
        """Return the battery's voltage, current and state of charge."""
        if self._program == "monitor":
            return Battery(self._read([VOLTAGE])[0] / 10, None, None)
        decivolts, shunt_mv, per_mille = self._read([VOLTAGE, LINK_VOLTAGE, _STATE_OF_CHARGE])
        return Battery(decivolts / 10, shunt_amps(shunt_mv, self._program), per_mille / 10)

    def status(self) -> Status | None:
        """Return the string's status as a rev64 BMU last heard it, or None if status bytes do not reach it."""
        status_byte, silent_periods = self._read([_STATUS_BYTE, _SILENT_PERIODS], sure=True)
        if silent_periods >= _PERIODS_UNTIL_OWN_STATUS:
            return None
        return Status.from_byte(status_byte, self._program)

    def hears_status(self) -> bool:
        """Return whether status bytes reach a BMU from before rev64, which cannot say what they hold."""
        return self._read([_OLDER_SILENT_PERIODS], sure=True)[0] < _PERIODS_UNTIL_OWN_STATUS

    def _read(self, queries: Sequence[Query], sure: bool = False) -> list[int]:
        """Return the numbers in the BMU's replies. Raise NoAnswer if there are none."""
        try:
            return self._board.read(queries, sure)
        except BoardMissing:
            raise NoAnswer(
                f"The BMU on {self._port_name} has stopped answering.",
                "Every line passes through the CMUs first, so check their chain, and then the plug.",
            ) from None


def _numbers_in(replies: list[Reply], whole_status: bool) -> list[int]:
    """Return the numbers in the replies: seven for a worst-stress log, and one for any other.

    A status byte gives only its stress, unless `whole_status` is set.
    """
    numbers = []
    for reply in replies:
        in_hex = reply.text.startswith("$")
        if reply.tag == "q":
            numbers += [int(word) for word in reply.text.split()]
        elif in_hex and reply.tag in ("t", "l"):
            numbers.append(_signed_hex(reply))
        elif in_hex and reply.tag == "p" and not whole_status:
            # On rev64 this is the board's own status byte.
            numbers.append(Status.from_byte(reply.number, None).stress)
        else:
            numbers.append(reply.value)
    return numbers


def _signed_hex(reply: Reply) -> int:
    """Return a reading from a board that was left in hex mode, where negative numbers are in two's complement."""
    digits = len(reply.text.removeprefix("$"))
    modulus: int = 16**digits
    if reply.number >= modulus // 2:
        return reply.number - modulus
    return reply.number
