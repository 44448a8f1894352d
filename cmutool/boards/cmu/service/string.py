"""A string in service: which program it runs, which boards it has, and the user's own lines to it.

Replies hold the status bytes up, and a BMU disconnects the battery if those stop. So a read goes to one board at a
time. finder.py finds the boards in the same way.
"""

from collections.abc import Callable
from typing import NoReturn, TypeVar

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.errors import InService, MixedPrograms
from cmutool.boards.cmu.driver.gate import Danger, asks_every_board
from cmutool.boards.cmu.driver.line import TRIES, CmuLine
from cmutool.boards.cmu.driver.string import Survey
from cmutool.boards.cmu.in_service import PROGRAMS, Battery, Status, require_line_fits, with_checksum
from cmutool.boards.cmu.protocol import EARLY, MAX_BOARDS, REV61, REV64, XON, Firmware, ProgramIdentity
from cmutool.boards.cmu.service.board import ServiceBmu, ServiceCmu
from cmutool.boards.cmu.service.channel import ServiceAnswer, ServiceChannel
from cmutool.boards.cmu.service.finder import BoardFinder
from cmutool.common.errors import InputError
from cmutool.common.programs import TESTICAL
from cmutool.common.progress import note_progress

T = TypeVar("T")
# A little over the longest time between two status bytes.
_STATUS_PERIOD_S = 0.6
_PERIODS_FOR_EXPECTED_STATUS = 8
# If so many status bytes come without agreeing, they are noise.
_MOST_STATUS_BYTES = 40
# `monitor` sends this many status bytes in that time, even on a slow simulator, and `monolith` never does.
_MONITOR_STATUS_BYTES = 3
_STATUS_COUNTING_S = 0.9
_POLL_S = 0.01
# Sent back to back, to see whether a board loses every second byte.
_XON_BURST = XON * 8
# A sound string echoes more than this share of the burst, even on a noisy line.
_LEAST_ECHOED_SHARE = 0.75


class ServiceString:
    """A string that runs a battery's program. Get it from `interface.open_string`.

    `first_replies` are the lines that came back when it was found not to run TestICal. They may save a query.
    """

    in_service = True
    # The ID of the board that named the program.
    known_id: int

    def __init__(self, line: CmuLine, first_replies: list[bytes] | None = None) -> None:
        self.line = line
        # If nothing was echoed, this is a BMU's port. Or the chain is broken, which shows when no board answers.
        self.through_bmu = not line.has_echoed
        self._channel = ServiceChannel(line, self.through_bmu)
        self._finder = BoardFinder(self._channel)
        # The IDs that the last survey found.
        self._ids: list[int] | None = None
        if not self.through_bmu:
            self._refuse_if_bytes_are_lost()
        self.program, self.firmware = self._identify(first_replies or [])
        line.gate.set_program(self.program, self.firmware)
        if self.firmware is EARLY and self._is_early_monolith():
            self.program = "monolith"
            line.gate.set_program(self.program, self.firmware)
        self._bmu = ServiceBmu(self._channel, self.firmware, self.program)
        # The last status that the BMU was asked for.
        self._asked_status: Status | None = None
        self._errors_at_last_status = 0

    @property
    def has_checksums(self) -> bool:
        """Whether the boards' replies carry checksums. Owners can switch them off."""
        return self._channel.has_checksums

    @property
    def status_must_be_asked(self) -> bool:
        """Whether this is a `wmonolith` BMU's port, which sends no status bytes. Only rev64 gives them when asked."""
        return self.through_bmu and self.program == "wmonolith" and self.firmware is REV64

    @property
    def status(self) -> Status | None:
        """The newest status that several bytes have agreed on, or that the BMU gave. None if there is none yet."""
        if self.status_must_be_asked:
            return self._asked_status
        byte = self.line.listener.status_byte
        if byte is None:
            return None
        return Status.from_byte(byte, self.program)

    def present_status(self) -> Status | None:
        """Return the status as it is now, and wait only if that is needed. Return None if the string gives none."""
        line = self.line
        line.listen(0)
        is_fresh = line.listener.agreed_at > line.clock.now() - _STATUS_PERIOD_S
        # Damaged text can pass for status bytes, so after an error they count only while no text is sent.
        had_errors = line.errors > self._errors_at_last_status
        self._errors_at_last_status = line.errors
        if is_fresh and not had_errors and not self.status_must_be_asked:
            return self.status
        return self.next_status()

    def next_status(self) -> Status | None:
        """Wait in silence until new status bytes agree, or ask the BMU. Return None if the string gives no status."""
        if self.status_must_be_asked:
            self._asked_status = self._bmu.status()
            return self._asked_status
        listener = self.line.listener
        self.line.listen(0)
        listener.forget_votes()
        agreed_before = listener.agreed_at
        is_expected = listener.status_count > 0
        for _ in range(_MOST_STATUS_BYTES):
            if not self._wait_for_status_byte(is_expected):
                return None
            is_expected = True
            if listener.agreed_at > agreed_before:
                return self.status
        raise self.line.too_noisy()

    def bmu_hides_status(self) -> bool:
        """Return whether status bytes reach a BMU that neither passes them on nor gives them: an older `wmonolith`."""
        is_older_wmonolith = self.through_bmu and self.program == "wmonolith" and self.firmware is not REV64
        return is_older_wmonolith and self.status is None and self._bmu.hears_status()

    def _wait_for_status_byte(self, is_expected: bool) -> bool:
        """Return whether a status byte comes. One that `is_expected` may be lost, or late on a slow simulator."""
        line = self.line
        count_before = line.listener.status_count
        periods = _PERIODS_FOR_EXPECTED_STATUS if is_expected else 2
        give_up = line.clock.now() + periods * _STATUS_PERIOD_S * line.slowness
        while line.clock.now() < give_up:
            line.listen(_POLL_S)
            if line.listener.status_count > count_before:
                return True
        return False

    def battery(self) -> Battery | None:
        """Return the battery's voltage, current and state of charge, or None unless this is a BMU's port."""
        if not self.through_bmu:
            return None
        return self._bmu.battery()

    @property
    def bmu_shares_its_id(self) -> bool:
        """Whether a CMU that was never numbered answered along with the BMU. Call `battery` first."""
        return self._bmu.shares_its_id

    def board(self, id: int) -> ServiceCmu:
        """Return the board with this ID. Nothing is sent."""
        note_progress(f"CMU {id}")
        return ServiceCmu(self._channel, self.firmware, id)

    def require_testical(self) -> NoReturn:
        """Raise InService, since this string runs a battery's program."""
        raise InService(self.line.port.name)

    def require_service(self) -> "ServiceString":
        """Return this string, since it runs a battery's program."""
        return self

    def make_safe(self) -> None:
        """Do nothing: in service the boards switch their own outputs."""

    def clear_logs(self, board: int) -> None:
        """Erase one board's worst-stress log and reset log. This needs `Consent.CHANGE`."""
        # `{` clears the worst-stress log, and `^` the reset log.
        self._channel.ask(f"{board}s{{^")

    # Finding the boards

    def survey(self, read: Callable[[ServiceCmu], T]) -> Survey[T]:
        """Find the cells' boards by rising ID, and call `read` for each. `read` must ask the board something."""
        survey = self._finder.survey(self.board, read)
        self._ids = list(survey.boards)
        return survey

    def survey_ids(self) -> Survey[int]:
        """Find the boards, with the query that has the shortest reply."""
        return self.survey(ServiceCmu.temperature)

    # The user's own lines

    def danger_of(self, text: str) -> Danger | None:
        """Return what `run` would need the user's consent for, if anything."""
        if self._reads_every_board(text):
            text = f"1s{text}"
        self._require_sendable(text)
        return self.line.gate.danger_of(with_checksum(text, self.firmware))

    def run(self, text: str) -> ServiceAnswer:
        """Run the user's own line at most once, with its checksum. A read of all boards goes to each in turn."""
        if not self._reads_every_board(text):
            self._require_sendable(text)
            return self._channel.run_once(text)
        # Before anything is sent, make sure that the line fits with the longest ID.
        self._require_sendable(f"{MAX_BOARDS}s{text}")
        replies = []
        others = []
        all_checked = True
        for id in self._ids or list(self.survey_ids().boards):
            answer = self._channel.run_once(f"{id}s{text}")
            replies += answer.replies
            others += answer.others
            all_checked = all_checked and answer.checked
        return ServiceAnswer(replies, all_checked, others)

    def _reads_every_board(self, text: str) -> bool:
        """Return whether a line has a read that is not for one board only."""
        return asks_every_board(text, self.firmware, self.program)

    def _require_sendable(self, text: str) -> None:
        """Raise InputError if the user's line is not printable ASCII, or is too long."""
        if not (text.isascii() and text.isprintable()):
            raise InputError(f"{text!r} has a character that is no command.")
        require_line_fits(text, self.firmware)

    # Finding the program

    def _refuse_if_bytes_are_lost(self) -> None:
        """Raise MixedPrograms if the string loses bytes that are sent back to back.

        Before rev64, a board on TestICal or in its bootloader loses every second byte.
        """
        line = self.line
        if line.listener.all_cells_report:
            return
        for _ in range(2):
            was_in_sync = line.in_sync
            line.write(_XON_BURST)
            give_up = line.deadline(len(_XON_BURST))
            echo = b""
            while echo.count(XON) < len(_XON_BURST) and line.clock.now() < give_up:
                echo += line.listen(protocol.BYTE_S * 2)
            if echo.count(XON) > len(_XON_BURST) * _LEAST_ECHOED_SHARE:
                line.in_sync = was_in_sync and echo == _XON_BURST
                return
        raise MixedPrograms(line.port.name)

    def _identify(self, first_replies: list[bytes]) -> tuple[str, Firmware]:
        """Return the program and the firmware, from one board's replies to `#v`."""
        answer = self._channel.parse(first_replies)
        board = 1
        # A board that was just reset ignores its first line. At a BMU's port, the first query below is that line.
        silences_allowed = 2 if self.through_bmu else 1
        # How many queries in a row got replies, but none to the `#`.
        queries_without_identity = 0
        for attempt in range(TRIES):
            if answer.others:
                self.line.errors += 1
            elif answer.replies:
                if any(reply.tag == "#" for reply in answer.replies):
                    queries_without_identity = 0
                elif attempt > 0:
                    queries_without_identity += 1
                identified = self._program_shown_by(answer, queries_without_identity)
                if identified:
                    self._channel.has_checksums = answer.checked
                    self.known_id = answer.replies[0].board
                    return identified
            elif attempt >= silences_allowed:
                board = self._finder.lowest_id()
            answer = self._channel.ask(f"{board}s#v")
        raise self.line.too_noisy()

    def _program_shown_by(self, answer: ServiceAnswer, queries_without_identity: int) -> tuple[str, Firmware] | None:
        """Return the program and firmware that undamaged replies show, or None. Raise MixedPrograms for TestICal."""
        identity = _first_identity(answer)
        if identity and identity.letter in PROGRAMS:
            program = PROGRAMS[identity.letter]
            if program == TESTICAL:
                raise MixedPrograms(self.line.port.name, answer.replies[0].board)
            firmware = REV64 if identity.hardware_revision >= 64 else REV61
            return program, firmware
        # Noise can take one reply to `#` away, and at a BMU's port it does so without a sign.
        queries_needed = 3 if self.through_bmu or self.line.errors else 1
        if queries_without_identity >= queries_needed and all(reply.tag == "v" for reply in answer.replies):
            # `early` boards ignore the `#`, so nothing names their program. `_is_early_monolith` tells the two apart.
            return "monitor", EARLY
        return None

    def _is_early_monolith(self) -> bool:
        """Return whether `early` boards run `monolith`, which sends status more slowly than `monitor`."""
        if not self._wait_for_status_byte(is_expected=False):
            # The status is off, or has not begun. Only `monolith` always logs the lowest temperature.
            log = self.board(self.known_id).stress_log()
            if not log.is_garbage:
                return log.follows_cold
            if not self._wait_for_status_byte(is_expected=True):
                return False
        line = self.line
        line.listen(0)
        count_before = line.listener.status_count
        give_up = line.clock.now() + _STATUS_COUNTING_S
        while line.clock.now() < give_up:
            line.listen(_POLL_S)
            if line.listener.status_count - count_before >= _MONITOR_STATUS_BYTES:
                return False
        return True


def _first_identity(answer: ServiceAnswer) -> ProgramIdentity | None:
    """Return the first reply to `#` in an answer, or None."""
    for reply in answer.replies:
        identity = protocol.parse_identity(reply.text)
        if identity:
            return identity
    return None
