"""One interface to a string and its boards, whatever program they run, and the function that opens one.

`CmuString` and `Cmu` implement it for TestICal. `ServiceString` and `ServiceCmu` implement it for a battery's program.
Code that only reads uses `AnyString` and `AnyCmu`. Code that needs more calls `require_testical` or `require_service`
once, and goes on with the string that it gets back.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from cmutool.boards.cmu.driver.board import LiveReadings, Readings
from cmutool.boards.cmu.driver.errors import ChainBroken, InService, MixedPrograms, WrongBootloader
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.driver.string import CmuString, Survey
from cmutool.boards.cmu.in_service import Battery, Status
from cmutool.boards.cmu.protocol import Calibration, Firmware
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.common.text import plural
from cmutool.port import Port

T = TypeVar("T")
# The board after a break names itself every 17 s on `monitor`, every 8 s on `monolith`, and never on `wmonolith`.
_ANNOUNCER_WAIT_S = 18


class AnyCmu(Protocol):
    """The reads that work on every board. None of them changes it."""

    id: int

    def voltage(self) -> int:
        """Return the cell voltage in mV."""

    def bolt_voltage(self) -> int:
        """Return the voltage at the bolt in mV."""

    def link_voltage(self) -> int | None:
        """Return the link voltage in mV, or None while that measurement is switched off."""

    def temperature(self) -> int:
        """Return the temperature in °C."""

    def confirmed_readings(self, *fields: str) -> list[int]:
        """Return the readings that these fields calibrate. They are confirmed even on a clean line."""

    def live_readings(self) -> LiveReadings:
        """Return the voltage, the temperature and, in service, the stress."""

    def readings(self, *, with_fingerprint: bool = False) -> Readings:
        """Return the live readings together with the calibration that gave them."""

    def value(self, field: str) -> int:
        """Return one field of the calibration that is in use."""

    def flash(self) -> Calibration | None:
        """Return the saved calibration, or None if nothing was ever saved."""

    def ram_and_flash(self) -> tuple[Calibration, Calibration]:
        """Return the calibration that is in use, and the saved one."""

    def fingerprint(self) -> str | None:
        """Return the factory data that identifies the chip, confirmed, or None if it was erased."""

    def reset_log(self, newest: int = 4) -> tuple[int, list[int]]:
        """Return the count of resets, and the codes of the newest reasons. `protocol.reset_reason` names a code."""


class AnyString(Protocol):
    """What can be asked of every string."""

    line: CmuLine
    firmware: Firmware
    # "testical", "monitor", "monolith" or "wmonolith".
    program: str
    # Whether the program is a battery's.
    in_service: bool
    # Whether the port is a BMU's, and not the two ends of the chain.
    through_bmu: bool

    @property
    def has_checksums(self) -> bool:
        """Whether the boards' replies carry checksums. On TestICal they never do."""

    @property
    def status(self) -> Status | None:
        """The newest status that several status bytes have agreed on, or None if there is none yet."""

    def present_status(self) -> Status | None:
        """Return the status as it is now, and wait only if that is needed. Return None if the string gives none."""

    def battery(self) -> Battery | None:
        """Return the battery's voltage, current and state of charge, or None unless this is a BMU's port."""

    def next_status(self) -> Status | None:
        """Wait for a status that is newer than this call. Return None if none comes."""

    def board(self, id: int) -> AnyCmu:
        """Return the board with this ID. Nothing is sent."""

    def survey(self, read: Callable[[AnyCmu], T]) -> Survey[T]:
        """Find the boards, and call `read` once for each ID. `read` must ask the board something."""

    def survey_ids(self) -> Survey[int]:
        """Find the boards, for a caller that needs only their IDs and their count."""

    def make_safe(self) -> None:
        """Switch off every bypass and alarm that a host can have left on."""

    def require_testical(self) -> CmuString:
        """Return this string with TestICal's commands, or raise InService."""

    def require_service(self) -> ServiceString:
        """Return this string with the commands of a battery's program, or raise InputError."""


def open_string(port: Port | CmuLine, timeout: float | None = None) -> AnyString:
    """Find out what the string runs, and return it. Nothing is sent that could disturb a battery.

    If a battery's chain is broken, wait to learn where, unless `timeout` is 0.
    """
    line = port if isinstance(port, CmuLine) else CmuLine(port)
    listening_since = line.clock.now()
    try:
        return CmuString(line, timeout)
    except MixedPrograms:
        raise
    except InService as error:
        first_replies = list(error.replies or [])
    try:
        with line.watchdog.diagnosing():
            return ServiceString(line, first_replies)
    except ChainBroken as broken:
        if broken.before or broken.after_last or broken.all_report or timeout == 0:
            raise
    raise ChainBroken(line.port.name, _wait_for_announcer(line, listening_since + _ANNOUNCER_WAIT_S))


def _wait_for_announcer(line: CmuLine, deadline: float) -> int | None:
    """Return the ID of the board that reports that no status reaches it, or None if no board does."""
    line.say(f"The chain is broken. Waiting up to {_ANNOUNCER_WAIT_S} s for the board after the break to name itself.")
    while line.listener.announcer is None and line.clock.now() < deadline:
        line.listen(0.1)
    return line.listener.announcer


def find_boards(string: AnyString, read: Callable[[AnyCmu], T]) -> Survey[T]:
    """Survey the string, even if it has the wrong bootloader and so cannot be counted."""
    try:
        return string.survey(read)
    except WrongBootloader as error:
        string.line.say(str(error))
        # The IDs can still be found one after another.
        return string.require_testical().survey(read, count=1, in_order=True)


def describe(string: AnyString, count: int) -> str:
    """Return a heading such as `16 CMUs, rev64, in service (monolith)`."""
    parts = [plural(count, "CMU"), string.firmware.name]
    if string.in_service:
        parts.append(f"in service ({string.program})")
    if string.through_bmu:
        parts.append("through the BMU")
    if string.line.port.simulated:
        parts.append("SIMULATED")
    return ", ".join(parts)
