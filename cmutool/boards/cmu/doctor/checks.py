"""The checks of `cmutool doctor`: what is on a line, and what is wrong with it.

They run in order, and each rests on those before it. So after one that raises an error, the rest are not tested.
The causes and remedies are the driver's own errors, which every other command shows too.
"""

import math
from collections.abc import Callable
from statistics import median

from cmutool.boards.cmu.doctor.break_check import try_break
from cmutool.boards.cmu.doctor.outcome import Check
from cmutool.boards.cmu.driver.diagnosis import diagnose, refuse_if_line_feeds, refuse_if_shared
from cmutool.boards.cmu.driver.errors import NoAnswer, NoisyLine
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.driver.string import Survey, send_pattern
from cmutool.boards.cmu.interface import AnyString, open_string
from cmutool.boards.cmu.protocol import BYTE_S, HOP_S
from cmutool.common.errors import HardwareError, LineError
from cmutool.common.programs import TESTICAL, program_name
from cmutool.common.progress import note_progress
from cmutool.common.text import format_ids, plural
from cmutool.port import Port

# An adapter that holds bytes back for longer than the first slows every command. The second is near the time limits.
_NOTICEABLE_LATENCY_S = 0.010
_MOST_LATENCY_S = 0.6
# How much longer than twice the line's known delay to wait for a probe.
_SPARE_WAIT_S = 0.2
_ERROR_TEST_S = 1.5
# Other commands work on through noise. The doctor has its answer once the errors have gone on for this long.
_NOISE_PATIENCE_S = 7
# One error can be chance, such as a busy computer's.
_MOST_ERRORS = 1


class Doctor:
    """Checks one line. `open_port` opens it, and `show` is given each check as soon as its turn has come."""

    # Each of these is set by one check, for those after it.
    _port: Port
    _string: AnyString
    _survey: Survey[int]
    _round_trips: list[float]

    def __init__(self, open_port: Callable[[], Port], show: Callable[[Check], None]) -> None:
        self._open_port = open_port
        self._show = show

    def run(self) -> list[Check]:
        """Run the checks, and return the outcome of each."""
        steps = {
            "port": self._check_port,
            "echo": self._check_echo,
            "firmware": self._check_firmware,
            "errors": self._check_errors,
            "boards": self._check_boards,
            "ids": self._check_ids,
            "latency": self._check_latency,
            "break": self._check_break,
        }
        checks = []
        can_go_on = True
        for name, step in steps.items():
            check = Check(name, "untested")
            if can_go_on:
                note_progress(name)
                try:
                    check = step()
                except HardwareError as error:
                    check = Check(name, "fail", cause=error.cause, hint=error.hint)
                    can_go_on = False
            self._show(check)
            checks.append(check)
        return checks

    def _check_port(self) -> Check:
        """Open the port, and name any other program that has it open."""
        self._port = self._open_port()
        programs = self._port.other_programs()
        hint = ""
        if programs:
            hint = f"It is also open in {', '.join(programs)}. Close that, since it could take bytes."
        return Check("port", "pass", f"{self._port.name} is open", hint=hint)

    def _check_echo(self) -> Check:
        """Open the string and probe the line. Either raises the error that names a fault."""
        line = CmuLine(self._port)
        line.watchdog.give_up_at = line.clock.now() + _NOISE_PATIENCE_S
        self._string = open_string(line)
        # A fault may let the first few exchanges through.
        if line.delay and not self._string.in_service:
            self._round_trips = diagnose(line, wait_s=2 * line.delay + _SPARE_WAIT_S)
        else:
            self._round_trips = diagnose(line)
        if self._string.through_bmu:
            return Check("echo", "pass", "this is a BMU's port, which echoes only XON")
        return Check("echo", "pass", "bytes come back once, and a CMU answers")

    def _check_firmware(self) -> Check:
        """Name the firmware and the program that opening the string found."""
        string = self._string
        program = program_name(TESTICAL)
        if string.in_service:
            program = f"in service ({string.program})"
        return Check("firmware", "pass", f"{string.firmware.name}, {program}")

    def _check_errors(self) -> Check:
        """Keep the line busy for a while, and raise NoisyLine if it damages bytes."""
        line = self._string.line
        errors_before = line.errors
        bytes_before = line.bytes_received
        self._keep_line_busy()
        if line.errors - errors_before == _MOST_ERRORS:
            # That may be chance or the first of many, so go on for as long again.
            self._keep_line_busy()
        # At a BMU's port the replies get through in spite of LFs, and only now have enough of them come to tell.
        refuse_if_line_feeds(line)
        errors = line.errors - errors_before
        byte_count = line.bytes_received - bytes_before
        if errors > _MOST_ERRORS:
            refuse_if_shared(line)
            raise NoisyLine(self._port.name, errors, byte_count)
        # The later checks change IDs for a moment, and must be free to put them back.
        line.watchdog.give_up_at = math.inf
        return Check("errors", "pass", f"{plural(errors, 'error')} in {byte_count} bytes")

    def _keep_line_busy(self) -> None:
        """For a while, send harmless lines whose damage is counted."""
        string = self._string
        end = string.line.clock.now() + _ERROR_TEST_S
        while string.line.clock.now() < end:
            if not self._exchange_once():
                string.line.errors += 1

    def _exchange_once(self) -> bool:
        """Send one harmless line, and return whether it was answered."""
        string = self._string
        if not string.in_service:
            # Boards that share an ID would spoil each other's replies, so nothing is asked.
            return send_pattern(string.line)
        try:
            string.board(string.require_service().known_id).voltage()
        except NoAnswer:
            # This board has answered before. At a BMU's port, silence is the only sign of a damaged line.
            return False
        return True

    def _check_boards(self) -> Check:
        """Count the boards. In a battery, each must run a battery's program."""
        string = self._string
        if not string.in_service:
            string.require_testical().may_mend_bootloader = False
        self._survey = string.survey_ids()
        if string.in_service:
            for board in self._survey.boards:
                string.require_service().board(board).require_in_service()
        return Check("boards", "pass", plural(self._survey.count, "CMU"))

    def _check_ids(self) -> Check:
        """Judge whether each board has its own ID. Only a battery's boards must."""
        survey = self._survey
        if survey.numbered:
            return Check("ids", "pass", format_ids(survey.boards))
        found = f"not numbered: {format_ids(survey.boards)} for {plural(survey.count, 'CMU')}"
        if not self._string.in_service:
            return Check("ids", "pass", found, hint="That is how new boards come. `cmutool ids` numbers them.")
        cause = "Some of these boards have no ID of their own, so their cells cannot be told apart."
        return Check("ids", "fail", found, cause, "Off the battery, load TestICal and run `cmutool ids`.")

    def _check_latency(self) -> Check:
        """Judge the time that a byte takes to come back."""
        round_trips = self._round_trips or diagnose(self._string.line)
        if not round_trips:
            return Check("latency", "untested", cause="Some of the bytes that were timed did not come back.")
        typical_s = median(round_trips)
        found = f"a byte is back in {typical_s * 1000:.0f} ms"
        latency_s = self._adapter_latency_s(round_trips)
        if not self._string.in_service:
            found += f"; the adapter adds up to {latency_s * 1000:.0f} ms"
        if latency_s > _MOST_LATENCY_S:
            raise LineError(
                f"A byte takes {typical_s:.1f} s to come back, so commands will be very slow, and may give up.",
                "Plug the adapter into this computer, with no server between.",
            )
        if latency_s > _NOTICEABLE_LATENCY_S and not self._string.in_service:
            hint = "That only slows commands. On Windows, set an FTDI port's Latency Timer to 1 ms."
            return Check("latency", "pass", found, hint=hint)
        return Check("latency", "pass", found)

    def _adapter_latency_s(self, round_trips: list[float]) -> float:
        """Return the adapter's share of a round trip, which is what the byte and the boards do not explain."""
        if self._string.in_service:
            # These boards pause to measure, so only the quickest trip shows the adapter's share.
            trip_s = min(round_trips)
        else:
            # An adapter that hands bytes over in bursts delays only some. The very slowest may be the computer's doing.
            trip_s = sorted(round_trips)[-2]
        return max(0, trip_s - BYTE_S - self._survey.count * HOP_S)

    def _check_break(self) -> Check:
        """Try a break, unless the boards are in service."""
        if self._string.in_service:
            return Check("break", "untested", cause="A break would reset the boards, which may be on a live battery.")
        return try_break(self._string.require_testical(), self._survey)
