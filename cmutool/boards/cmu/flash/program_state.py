"""Finds out what a string runs before a download, and so which images fit it."""

from dataclasses import dataclass

from cmutool.boards.cmu.driver.errors import ChainBroken, EchoOnly, InService, MixedPrograms, NoisyLine
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.driver.wire import STATUS_WAIT_S
from cmutool.boards.cmu.flash.image import NEWER, OLDER, Family, Image
from cmutool.boards.cmu.in_service import with_checksum
from cmutool.boards.cmu.interface import AnyString, open_string
from cmutool.boards.cmu.protocol import CR, EARLY, ESC, HOP_S, OVERFLOW, REV64, Firmware
from cmutool.common.errors import HardwareError, InputError, PortLost
from cmutool.common.programs import program_name

_TRIES = 3
MUTE_WARNING = (
    "this is a rev61 program, and the boards run an `early` one. It leaves `early` boards mute until each is "
    "reprogrammed over JTAG."
)


@dataclass(frozen=True)
class ProgramState:
    """What is known of the boards on a line."""

    line: CmuLine
    # None for boards that do not answer as one string: they have only their bootloader, or they are `mixed`.
    string: AnyString | None = None
    firmware: Firmware | None = None
    # For boards that do not answer, None until `find_family` has been called.
    family: Family | None = None
    # Whether some boards are in service, and others not.
    mixed: bool = False

    @classmethod
    def from_string(cls, string: AnyString) -> "ProgramState":
        """Return the state of a string that answers."""
        family = NEWER if string.firmware is REV64 else OLDER
        return cls(string.line, string, string.firmware, family)

    @property
    def program(self) -> str:
        """What the boards run, in words that can follow "The boards run"."""
        if self.string is not None:
            return program_name(self.string.program)
        if self.mixed:
            return "different programs"
        return "only their bootloader"

    @property
    def may_be_on_a_battery(self) -> bool:
        """True unless the boards are known to run TestICal."""
        return self.string is None or self.string.in_service

    @property
    def may_be_mixed(self) -> bool:
        """Whether some boards may be in service and others not. In service, such a string shows a comms error."""
        if self.string is None:
            return self.mixed
        return self.string.in_service and not self.line.listener.all_cells_report

    @property
    def may_be_early(self) -> bool:
        """Whether these are `early` boards, or are of their family and do not say which generation."""
        return self.firmware is EARLY or (self.firmware is None and self.family is OLDER)


def find_state(line: CmuLine) -> ProgramState:
    """Find out what the boards run. Nothing is sent that could disturb a battery."""
    started = line.clock.now()
    try:
        string = open_string(line)
    except EchoOnly:
        return ProgramState(line)
    except ChainBroken:
        raise
    except (InService, NoisyLine) as error:
        # In a string that is in service, a board without the battery's program garbles the others' replies.
        some_are_in_service = isinstance(error, MixedPrograms) or _reports_missing_cell(line, powered_at=started)
        if some_are_in_service and _echoes(line):
            return ProgramState(line, mixed=True)
        raise
    if not string.through_bmu:
        return ProgramState.from_string(string)
    if _echoes(line):
        # This is no BMU's port after all. The overflow's echo was garbled, as in a mixed string.
        return ProgramState(line, mixed=True)
    raise InputError(
        "This is a BMU's port, where nothing is echoed, so a download could not be checked.",
        "Nothing was loaded. Take the boards off the battery, and plug into the two ends of their chain.",
    )


def find_family(state: ProgramState) -> ProgramState:
    """Find the family of boards that do not answer. This could trip a battery, so it needs `Consent.OFF_BATTERY`."""
    line = state.line
    # A break ends a download that was cut short, after which the boards may answer.
    if not state.mixed and _reset_string(line):
        state = find_state(line)
        if state.family:
            return state
    if state.mixed:
        family = NEWER if _any_is_rev64(line) else OLDER
        return ProgramState(line, family=family, mixed=True)
    # The echo of padding shows the family. For an adapter that hears itself, this raises EchoOnly.
    line.clear(pad=True)
    family = OLDER if line.padded else NEWER
    return ProgramState(line, family=family)


def require_fit(state: ProgramState, image: Image) -> None:
    """Raise InputError if the image is known to be for another family of board."""
    if state.family and image.family is not state.family:
        raise InputError(
            f"{image.name} does not fit these boards: it is for {image.family.name} boards "
            f"({image.family.image_bytes // 1024} KiB), and they take {state.family.image_bytes // 1024} KiB.",
            f"Nothing was loaded. Use an image built for {state.family.name} boards.",
        )


def may_go_mute(state: ProgramState, image: Image) -> bool:
    """Return whether this is a rev61 image for boards that run an `early` program.

    An image that has the `#` command is not an `early` one. The boards may still be rev61 ones, which it would suit.
    """
    return state.firmware is EARLY and image.program is not None


def _reports_missing_cell(line: CmuLine, powered_at: float) -> bool:
    """Listen in silence, and return whether status bytes come that report a missing cell, as a mixed string's do.

    Earlier high bytes prove nothing, since noise makes them out of text.
    """
    if not line.wait_for_first_status(powered_at):
        return False
    listener = line.listener
    listener.forget_votes()
    agreed_before = listener.agreed_at
    give_up = line.clock.now() + 2 * STATUS_WAIT_S
    while listener.agreed_at == agreed_before and line.clock.now() < give_up:
        line.listen(STATUS_WAIT_S / 2)
    return listener.agreed_at > agreed_before and not listener.all_cells_report


def _echoes(line: CmuLine) -> bool:
    """Return whether an ESC comes back. It does at the ends of a whole chain, and not at a BMU's port."""
    for _ in range(_TRIES):
        line.write(ESC)
        if ESC in line.listen(STATUS_WAIT_S):
            return True
    return False


def _any_is_rev64(line: CmuLine) -> bool:
    """Ask every board for its program, and return whether any reply names rev64 hardware."""
    for _ in range(_TRIES):
        line.write(OVERFLOW + CR + with_checksum("#", None) + CR, spaced=True)
        if b" H 064" in line.listen(STATUS_WAIT_S):
            return True
    return False


def _reset_string(line: CmuLine) -> bool:
    """Send a break, and wait for it to pass every board. Return False if this port cannot send one."""
    # The echo takes a millisecond for each board, so its delay shows how many there can be.
    most_boards = min(line.length, (line.delay or 1) / HOP_S)
    try:
        line.send_break(0.1)
    except PortLost:
        raise
    except HardwareError:
        return False
    line.clock.sleep((most_boards + 2) * REV64.break_s)
    return True
