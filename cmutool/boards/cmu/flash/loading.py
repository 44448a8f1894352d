"""Loading a program, as a procedure, so that the record keeps what the boards held before."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cmutool.boards.cmu.calibration import Calibrator, field_name
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.errors import InService, NoisyLine, WrongBootloader
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import survey
from cmutool.boards.cmu.flash.bootloader import load_image
from cmutool.boards.cmu.flash.commissioning import commission
from cmutool.boards.cmu.flash.image import Image
from cmutool.boards.cmu.flash.program_state import ProgramState
from cmutool.boards.cmu.in_service import TESTICAL, StressLog
from cmutool.boards.cmu.protocol import EARLY, Calibration, decode_flash, flash_addresses, join
from cmutool.boards.cmu.service.board import ServiceCmu
from cmutool.boards.cmu.service.opening import AnyString
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.errors import HardwareError
from cmutool.procedure import Context, Fixture, Limit, Procedure, Scope, Sheet
from cmutool.text import format_ids


@dataclass
class LoadingFixture(Fixture):
    before: ProgramState
    image: Image
    # Called with the number of the try, and the bytes that have come back right.
    progress: Callable[[int, int], None]
    # Each board's flash before the download, by ID.
    saved: dict[int, Calibration | None] = field(default_factory=dict)
    after: AnyString | None = None


At = Context[LoadingFixture]
sheet = Sheet[LoadingFixture]()


@sheet.step("keep", "Keep the calibration in the record", Scope.ONCE, judges=False, optional=True)
def keep(at: At) -> None:
    fixture, string = at.fixture, at.fixture.before.string
    logs: dict[int, StressLog] = {}
    if string is None:
        at.warn(f"The boards run {fixture.before.program}, so their calibration cannot be read first.")
        return
    at.set_variant(string.firmware.name)
    try:
        if isinstance(string, CmuString):
            fixture.saved = _flash_by_id(string)
        elif (found := string.survey(ServiceCmu.flash)).numbered:
            fixture.saved = found.boards
            logs = {board: string.board(board).stress_log() for board in found.boards}
    except (NoisyLine, InService, WrongBootloader):
        # That is how a string looks in which some boards have lost their program, and a download is its cure.
        if isinstance(string, CmuString) and string.firmware is EARLY:
            # But these might have nothing saved, and lose their baud rate under the new program.
            raise
    if not fixture.saved:
        at.warn("The boards do not each answer to an ID of their own, so their calibration cannot be read first.")
    elif isinstance(string, CmuString) and fixture.image.program != TESTICAL:
        _save_ids(at, string)
    at.set_boards(fixture.saved)
    with at.together():
        for board, flash in fixture.saved.items():
            for name, value in vars(flash).items() if flash else []:
                if name != "id" and value is not None:
                    at.about(board).keep(f"saved {field_name(name)}", value)
        for board, log in logs.items():
            if not log.is_garbage:
                _keep_log(at.about(board), log)


def _flash_by_id(string: CmuString) -> dict[int, Calibration | None]:
    """Boards without IDs of their own get those of their places, in RAM."""

    def read(cmu: Cmu) -> Calibration | None:
        if string.line.noisy:
            return cmu.flash()
        # This is a spare copy of values that stay in the boards, so on a clean line one reply will do.
        text, tags = join([string.firmware.read_word(address) for address in flash_addresses(string.firmware)])
        return decode_flash([reply.value for reply in string.line.exchange(text, tags, cmu.id)])

    string.mend_bootloader()
    if string.last_id != string.firmware.new_board.id and (found := survey(string, read)).numbered:
        return found.boards
    return {place: read(string.board(place)) for place in range(1, string.number(1) + 1)}


def _save_ids(at: At, string: CmuString) -> None:
    """An in-service program has only the flash to go by. With none, an `early` board even loses its baud rate."""
    saved = at.fixture.saved
    unsaved = [board for board, flash in saved.items() if flash is None or flash.id != board]
    for board, result in zip(unsaved, Calibrator(string).save_ids(unsaved), strict=True):
        if result.differences:
            raise HardwareError(f"CMU {board} did not keep its ID in flash.", "Nothing was loaded. Take it out.")
        saved[board] = result.flash
    if unsaved:
        at.warn(f"A program for the battery needs saved IDs, so CMU {format_ids(unsaved)} got theirs first.")


def _keep_log(at: At, log: StressLog) -> None:
    """The download wipes it."""
    at.keep("worst stress logged", log.stress)
    at.keep("highest voltage logged", log.highest_mv, "mV")
    at.keep("lowest voltage logged", log.lowest_mv, "mV")
    at.keep("highest temperature logged", log.highest_c, "°C")


@sheet.step("load", "Load the program", Scope.ONCE, judges=False)
def load(at: At) -> None:
    fixture = at.fixture
    fixture.after = load_image(at, fixture.before, fixture.image, fixture.progress)
    at.set_variant(fixture.after.firmware.name)


@sheet.step("count", "Count the boards that answer", Scope.ONCE, judges=False)
def count(at: At) -> None:
    string = at.fixture.after
    assert string
    if isinstance(string, ServiceString):
        # These cannot count themselves, so each is asked by its ID in the next step.
        at.set_boards(sorted({*at.roster, *string.survey(ServiceCmu.temperature).boards}))
        return
    if at.fixture.before.may_be_on_a_battery and any(_has_monitors_bootloader(string, board) for board in at.roster):
        at.say("Replacing monitor's bootloader, with which TestICal cannot count. Keep the power on.")
        string.replace_bootloader()
    # Each board adds one to the count, and a board without a program only passes it on.
    answering = string.count_all()
    expected = len(at.roster) or answering
    if not at.check("boards that answer", answering, Limit(expected, None)):
        raise HardwareError(
            f"Only {answering} of {expected} boards run the new program.",
            "`cmutool scan` shows which. Switch their power off and on, then run the same command again.",
        )
    if not at.roster:
        at.set_boards(range(1, answering + 1))


def _has_monitors_bootloader(string: CmuString, board: int) -> bool:
    """A string shows it only if all its boards have it, so each is selected in turn."""
    line = string.line
    if not line.padded:
        return False
    line.exchange(f"{board}x")
    try:
        line.require_muting()
    except WrongBootloader:
        return True
    finally:
        # A mute board kept the probe's own ESC from those behind it.
        line.clear()
    return False


@sheet.step("answer", "Each board runs the new program", Scope.ONCE)
def answer(at: At) -> None:
    if isinstance(string := at.fixture.after, ServiceString):
        for board, stress in commission(at, string, {n: at.fixture.saved.get(n) for n in at.boards}).items():
            at.about(board).keep("stress", stress)
    elif at.about(None).earlier("count", "boards that answer"):
        with at.together():
            for board in at.boards:
                at.about(board).record("took its turn in the count", "pass", source="wire")


LOADING = Procedure(name="flash", title="Program load", noun="CMU", steps=sheet, purpose="log")
