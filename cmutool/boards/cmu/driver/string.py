"""The commands for a whole string that runs TestICal: finding and numbering its boards, its outputs, and breaks.

Counting. The boards count themselves by passing a number on (muting.py), but a board with ID 1 starts that count
again. `quick_count` leaves such boards out and adds one, which is too low if several have ID 1. On rev64 the stray CRs
after a query to all give a second count, which makes up for that. `count_all` gives those boards another ID for a
moment instead. `count_boards` uses whichever is exact.

Outputs. Nothing on a board ever switches a bypass or an alarm off. So `outputs` lists each one from before the command
that switches it on until after the one that switches it off, and `make_safe` names those that it could not reach.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Generic, NamedTuple, NoReturn, TypeVar

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.errors import BreakFailed, NoAnswer, WrongBootloader
from cmutool.boards.cmu.driver.identify import identify_testical
from cmutool.boards.cmu.driver.line import TRIES, CmuLine, Damaged
from cmutool.boards.cmu.driver.muting import answers_while_mute, relay, require_muting
from cmutool.boards.cmu.driver.voting import majority_read_one
from cmutool.boards.cmu.in_service import Status
from cmutool.boards.cmu.protocol import BYTE_S, ESC, HOP_S, MAX_BOARDS, REV64
from cmutool.common.errors import HardwareError, InputError
from cmutool.common.interrupts import uninterrupted
from cmutool.common.programs import TESTICAL
from cmutool.common.progress import note_progress
from cmutool.port import Port

T = TypeVar("T")
# For erasing and writing the bootloader's flash segment, with much to spare.
_BOOTLOADER_REWRITE_S = 1.0
# On the wire, `U` is a square wave. The line is too long for any program to run.
_SCOPE_PATTERN = b"U" * 48


@dataclass(frozen=True)
class Survey(Generic[T]):
    """The boards that were found in a string."""

    # What was read from each ID, along the string. Where boards share an ID, the last of them answered.
    boards: dict[int, T]
    count: int
    # Whether every board has an ID of its own.
    numbered: bool


class BoardOutput(NamedTuple):
    """An output that this host may have left on."""

    # "bypass" or "alarm".
    name: str
    # None for every board.
    board: int | None

    def __str__(self) -> str:
        if self.board:
            return f"{self.name} of CMU {self.board}"
        return f"{self.name} of every CMU"


class CmuString:
    """A string that runs TestICal. Making one synchronises the line and finds the firmware, and changes no board.

    It raises InService for any other program; `interface.open_string` opens those too. `timeout` is the seconds to
    wait for an echo. The default outlasts the deafness of a newly programmed chip.
    """

    program = TESTICAL
    in_service = False
    through_bmu = False
    has_checksums = False
    status: Status | None = None

    def __init__(self, port: Port | CmuLine, timeout: float | None = None) -> None:
        self.line = port if isinstance(port, CmuLine) else CmuLine(port)
        self.outputs: set[BoardOutput] = set()
        # A caller that must write nothing to flash sets this to False.
        self.may_mend_bootloader = True
        self._bootloader_is_right = False
        if timeout is None:
            timeout = protocol.FRESH_CHIP_S + 0.2
        with self.line.watchdog.diagnosing():
            self.firmware, self.last_id = identify_testical(self.line, timeout)
        self.line.watchdog.reset()

    def board(self, id: int) -> Cmu:
        """Return the board with this ID. Nothing is sent."""
        note_progress(f"CMU {id}")
        return Cmu(self.line, self.firmware, id)

    def require_testical(self) -> "CmuString":
        """Return this string, since it runs TestICal."""
        return self

    def require_service(self) -> NoReturn:
        """Raise InputError, since this string does not run a battery's program."""
        raise InputError(
            f"The boards on {self.line.port.name} run TestICal, which keeps no stress log and protects no cell.",
            "`cmutool scan` reads them. For a battery they need its program, which `cmutool flash` loads.",
        )

    def battery(self) -> None:
        """Return None, since only a BMU in service measures the battery."""
        return

    def present_status(self) -> Status | None:
        """Return None, since TestICal sends no status bytes."""
        return None

    def next_status(self) -> Status | None:
        """Return None, since TestICal sends no status bytes."""
        return None

    # Finding the boards

    def survey(self, read: Callable[[Cmu], T], count: int | None = None, in_order: bool = False) -> Survey[T]:
        """Find the boards, and call `read` once for each ID. `read` must ask the board something.

        Give `count` if it is known. If the IDs have no gaps and the last board has the highest, they are assumed to be
        in order along the string. `in_order` makes sure, which is slower.
        """
        count = count or self.count_boards()
        errors_before = self.line.errors
        boards: dict[int, T] = {}
        first_id = self.last_id - count + 1
        if 0 < first_id <= self.last_id <= MAX_BOARDS and not in_order:
            with suppress(NoAnswer):
                for board in range(first_id, self.last_id + 1):
                    boards[board] = read(self.board(board))
        self.line.has_shared_ids = False
        if len(boards) < count:
            ids = self._find_ids_by_exclusion()
            self.line.has_shared_ids = len(ids) < count
            boards = self._read_each(ids, read, already_read=boards)
        if len(boards) < count:
            # Boards that share an ID leave stray bytes behind their replies, which is no fault of the line.
            self.line.errors = errors_before
        count = max(count, len(boards))
        self.line.boards = count
        ids_are_valid = all(0 < board <= MAX_BOARDS for board in boards)
        return Survey(boards, count, numbered=len(boards) == count and ids_are_valid)

    def survey_ids(self) -> Survey[int]:
        """Find the boards, for a caller that needs only their IDs and their count."""
        return self.survey(lambda cmu: cmu.value("id"))

    def is_alone(self, board: int) -> bool:
        """Return whether only one board has this ID. Raise NoAnswer if none has."""
        if majority_read_one(self.line, lambda: answers_while_mute(self.line, board), expected=True):
            return True
        # The silence may also mean that no board has the ID. If so, this raises NoAnswer.
        self.board(board).value("id")
        return False

    def find_last_id(self, listening: int | None = None) -> int:
        """Return the ID of the last board that is listening, and keep it as `last_id`.

        On rev64 it saves time to say how many boards are `listening`.
        """
        stray_crs = listening - 1 if listening else None
        for _ in range(TRIES):
            reply = self.line.exchange("'ir", [" "])[0]
            if not self.line.padded:
                self.line.drain(stray_crs)
            # The reply gives the ID twice, which confirms it.
            if reply.board == reply.number:
                self.last_id = reply.board
                return reply.board
            self.line.errors += 1
        raise self.line.too_noisy()

    def _read_each(self, ids: list[int], read: Callable[[Cmu], T], already_read: dict[int, T]) -> dict[int, T]:
        """Return what `read` gives for each ID, in this order. One that was read already is not read again."""
        boards = {}
        for board in ids:
            if board in already_read:
                boards[board] = already_read[board]
            else:
                boards[board] = read(self.board(board))
        return boards

    def _find_ids_by_exclusion(self) -> list[int]:
        """Return the IDs along the string, each once.

        Only the last board's reply to a query for all gets through. So this asks all, deselects the ID that answers,
        and asks again until no board is left.
        """
        line = self.line
        ids_from_the_end: list[int] = []
        deselected = 0
        failures = 0
        try:
            while failures < 10 * TRIES:
                errors_before = line.errors
                for board in ids_from_the_end[deselected:]:
                    line.exchange(f"{board}X")
                deselected = len(ids_from_the_end)
                answering_id = self._last_id_or_none()
                if line.errors != errors_before or answering_id in ids_from_the_end:
                    # Recovery from an error selects every board again.
                    deselected = 0
                    failures += 1
                elif answering_id is None:
                    return ids_from_the_end[::-1]
                else:
                    ids_from_the_end.append(answering_id)
                    failures = 0
        finally:
            # `find_last_id` kept each answer as the last board's ID, but only the first was.
            if ids_from_the_end:
                self.last_id = ids_from_the_end[0]
            if line.in_sync:
                with suppress(Damaged):
                    line.send_key(ESC)
        raise line.too_noisy()

    def _last_id_or_none(self) -> int | None:
        """Return the ID of the last board that is listening, or None if none is."""
        try:
            return self.find_last_id()
        except NoAnswer:
            return None

    # Counting and numbering

    def count_boards(self) -> int:
        """Return the exact number of boards."""
        count = self.quick_count()
        if self.firmware is not REV64 and self.line.has_board(1) and not self.is_alone(1):
            return self.count_all()
        return count

    def quick_count(self) -> int:
        """Count the boards without changing any. Before rev64, all boards with ID 1 count as one."""
        line = self.line
        # Only rev64 takes bytes without padding, and only rev64 leaves stray CRs.
        leaves_stray_crs = not line.padded
        count_by_crs = 0
        if leaves_stray_crs:
            count_by_crs = self._count_by_stray_crs()
        has_id_1 = line.has_board(1)
        if has_id_1:
            count = 1 + self._count_by_relay(leave_out=1, expected=self.last_id - 1)
        else:
            count = self._count_by_relay()
        # `last_id` must end up confirmed. Counting by stray CRs has done that already.
        count_confirms_last_id = has_id_1 and count == self.last_id
        if not leaves_stray_crs and not count_confirms_last_id:
            self.find_last_id()
        if count_by_crs > count or (count_by_crs and line.noisy):
            count_by_crs = self._confirm_count_by_stray_crs(count_by_crs)
        line.boards = max(count, count_by_crs)
        return line.boards

    def count_all(self) -> int:
        """Count every board. For that moment, the boards with ID 1 have ID 0 in RAM."""
        line = self.line
        self.mend_bootloader()
        try:
            line.exchange("0'iw", board=1)
            line.boards = self._count_by_relay()
        finally:
            with uninterrupted():
                line.exchange("1'iw", board=0)
        self.find_last_id()
        return line.boards

    def number(self, first: int) -> int:
        """Give the boards IDs from `first` on, in RAM, and return how many there are."""
        line = self.line
        self.mend_bootloader()
        for _ in range(TRIES):
            errors_before = line.errors
            try:
                end = relay(line, first, self.firmware.number_command)
            finally:
                if line.errors != errors_before:
                    # There was no echo to check, and one flipped bit turns `1i` into `1y`, which starts the bypass.
                    self.outputs.add(BoardOutput("bypass", None))
                    self.make_safe()
            if first < end <= first + MAX_BOARDS and self._has_ids(first, end):
                line.boards = end - first
                line.has_shared_ids = False
                return line.boards
            line.errors += 1
        raise line.too_noisy()

    def _count_by_relay(self, leave_out: int | None = None, expected: int | None = None) -> int:
        """Have the boards count themselves, but for those with the ID `leave_out`, until enough counts agree."""
        command = self.firmware.count_command
        return majority_read_one(self.line, lambda: relay(self.line, 0, command, leave_out), expected)

    def _count_by_stray_crs(self) -> int:
        """Count rev64 boards by a query to all: each but the last leaves one CR. Return 0 if no try is undamaged."""
        line = self.line
        for _ in range(TRIES):
            crs_before = line.total_stray_crs()
            errors_before = line.errors
            self.find_last_id()
            crs_after = line.total_stray_crs()
            if crs_before is not None and crs_after is not None and line.errors == errors_before:
                return crs_after - crs_before + 1
        return 0

    def _confirm_count_by_stray_crs(self, first_count: int) -> int:
        """Count by stray CRs again, more often on a noisy line, and return the likeliest count."""
        counts = [first_count]
        # One more count on a clean line, and two more for each further vote that noise calls for.
        extra_votes = self.line.votes_needed - 2
        for _ in range(1 + 2 * extra_votes):
            counts.append(self._count_by_stray_crs())
        if len(set(counts)) > 1:
            for _ in range(3):
                counts.append(self._count_by_stray_crs())
        # Damage loses CRs far more often than it makes them, so take the second highest.
        return sorted(counts)[-2]

    def _has_ids(self, first: int, end: int) -> bool:
        """Return whether the IDs start at `first` and stop just before `end`.

        This checks a numbering, in which damage can change both the number sent and the number that comes back.
        """
        if self.line.has_board(first - 1, expected=False):
            return False
        if not self.line.has_board(first):
            return False
        return self.find_last_id(listening=end - first) == (end - 1) % 256

    # The bootloader

    def mend_bootloader(self) -> None:
        """Replace the bootloader if it is `monitor`'s, with which boards cannot count.

        That is detected only if all the boards have it. Without `may_mend_bootloader`, raise WrongBootloader instead.
        """
        if self._bootloader_is_right:
            return
        try:
            require_muting(self.line)
        except WrongBootloader:
            if not self.may_mend_bootloader:
                raise
            self.line.say("These boards still have `monitor`'s bootloader. Replacing it: keep their power on.")
            self.replace_bootloader()
        self._bootloader_is_right = True

    def replace_bootloader(self) -> None:
        """Give the boards TestICal's own bootloader, which resets them."""
        with uninterrupted():
            self.line.exchange("b", busy=_BOOTLOADER_REWRITE_S + self.line.length * self.firmware.break_s)
            self.line.synchronise()
        require_muting(self.line)

    # Commands for all boards

    def light_blue_leds(self) -> int:
        """Have every board reply, which lights its blue LED. Return the last board's ID, confirmed."""
        return majority_read_one(self.line, lambda: self.line.light_blue_led(None).board, expected=self.last_id)

    def save_all(self) -> None:
        """Have every board save whatever is in its RAM."""
        # `u` has no reply, so a read of the last board follows to show when they are done.
        self.line.exchange(f"u{self.last_id}s'ir", [" "])

    def clear_reset_logs(self) -> None:
        """Erase every board's reset log."""
        self.line.exchange("^")

    # Outputs. A `board` of None means every board.

    def set_bypass(self, board: int | None, on: bool) -> None:
        """Switch the bypass and its yellow LED."""
        output = BoardOutput("bypass", board)
        if on:
            self._switch_on(output, "1y")
        else:
            self._switch_off(output, "0y")

    def set_alarm(self, board: int | None, on: bool, muted: bool = False) -> None:
        """Switch the red LED and, unless `muted`, the beeper."""
        output = BoardOutput("alarm", board)
        if not on:
            self._switch_off(output, "0e0Q", self.firmware.alarm_wait_s)
        elif muted:
            self._switch_on(output, "1Q1e", self.firmware.alarm_wait_s)
        else:
            self._switch_on(output, "0Q1e", self.firmware.alarm_wait_s)

    @contextmanager
    def bypass_on(self, board: int) -> Iterator[None]:
        """Keep a bypass on until the end of the block, however that ends."""
        try:
            self.set_bypass(board, on=True)
            yield
        finally:
            self.set_bypass(board, on=False)

    @contextmanager
    def alarm_on(self, board: int | None, muted: bool = False) -> Iterator[None]:
        """Keep an alarm on until the end of the block, however that ends."""
        try:
            self.set_alarm(board, on=True, muted=muted)
            yield
        finally:
            command = "0e0Q" if muted else "0e"
            self._switch_off(BoardOutput("alarm", board), command, self.firmware.alarm_wait_s)

    def all_off(self) -> None:
        """Switch every bypass and alarm off."""
        self.line.exchange("0y0e", busy=self.firmware.alarm_wait_s)
        self.outputs.clear()

    def make_safe(self) -> None:
        """Switch every output off. If the line has failed, raise an error only to say what may still be on."""
        try:
            if not self.line.in_sync:
                # A clock burst is waited out only if an output may be on.
                timeout = protocol.BURST_S if self.outputs else 0
                self.line.synchronise(timeout)
            self.all_off()
        except HardwareError as error:
            if not self.outputs:
                return
            switch_off_blind(self.line)
            left_on = " and the ".join(sorted(str(output) for output in self.outputs))
            raise HardwareError(
                f"THE {left_on.upper()} MAY STILL BE ON.", "Take the power off the boards now."
            ) from error

    def _switch_on(self, output: BoardOutput, command: str, busy: float = 0) -> None:
        """Add an output to `outputs`, and then send the command that switches it on."""
        self.outputs.add(output)
        self.line.exchange(command, board=output.board, busy=busy)

    def _switch_off(self, output: BoardOutput, command: str, busy: float = 0) -> None:
        """Send the command that switches an output off, and then remove from `outputs` all that it reached."""
        self.line.exchange(command, board=output.board, busy=busy)
        for listed in list(self.outputs):
            if listed.name == output.name and output.board in (None, listed.board):
                self.outputs.remove(listed)

    # Breaks

    def send_break(self) -> bool:
        """Reset each board whose predecessors all have saved IDs. Unsaved values are lost.

        Some adapters send no break, and do not say so. Then it is sent again as a slow NUL, and this returns True.
        """
        if self._try_break():
            return False
        if self.line.port.use_slow_break() and self._try_break():
            return True
        raise BreakFailed(self.line.port.name)

    def end_clock_burst(self) -> bool:
        """End a clock burst by a break, which loses unsaved values. Return False if the burst must be waited out."""
        return self.line.interrupt_busy_boards(protocol.HOST_BREAK_S, self._restart_s)

    def send_null_flood(self) -> None:
        """Send a run of NULs, which no board should take for a break, and synchronise again."""
        line = self.line
        if not line.in_sync:
            line.synchronise()
        line.write(protocol.NULL_FLOOD)
        line.stay_quiet_for(len(protocol.NULL_FLOOD) * BYTE_S * 1.1 + line.length * HOP_S * 2)
        line.port.drain(quiet=0.1, timeout=1 + line.length * BYTE_S * 2)
        # A board that does reset sends a break down the rest of the string.
        line.synchronise(protocol.BURST_S + line.length * self.firmware.break_s)

    @property
    def _restart_s(self) -> float:
        """How long after a break the last board has started again. The NULs that come back do not show that."""
        return (self.line.length + 1) * self.firmware.break_s * 1.05 + 0.01

    def _try_break(self) -> bool:
        """Send a break, and return whether it reached the boards.

        Either of two signs shows that. Boards pass a break on as NULs, even if it does not reset them. And a reset
        ends hex mode, which this switches on first.
        """
        line = self.line
        line.exchange("h")
        nuls_before = line.nuls
        line.send_break(protocol.HOST_BREAK_S)
        line.stay_quiet_for(self._restart_s)
        line.clear()
        has_arrived = line.nuls > nuls_before
        if not has_arrived:
            reply = line.exchange("t", ["t"])[0]
            has_arrived = not reply.text.startswith("$")
            line.drain()
        line.exchange("d")
        return has_arrived


def switch_off_blind(line: CmuLine) -> None:
    """Switch every output off without waiting for an echo. If the chain is broken, the boards before the gap hear it.

    The gate keeps this from a string in service.
    """
    with suppress(HardwareError):
        line.send(protocol.OVERFLOW + protocol.CR)
        line.stay_quiet_for(len(protocol.OVERFLOW) * 2 * BYTE_S + 0.05)
        line.send(b"0y0e\r")
        line.clock.sleep(0.05)


def send_pattern(line: CmuLine) -> bool:
    """Send a tenth of a second of square wave for a scope, and return whether it came back whole."""
    line.send(_SCOPE_PATTERN)
    deadline = line.deadline(len(_SCOPE_PATTERN))
    echo = b""
    while _SCOPE_PATTERN not in echo and line.clock.now() < deadline:
        echo += line.listen(BYTE_S * 4)
    return _SCOPE_PATTERN in echo
