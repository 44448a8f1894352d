"""Loading a program, as a procedure, so that the record keeps what the boards held before."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import survey
from cmutool.boards.cmu.flash.bootloader import Download
from cmutool.boards.cmu.flash.image import Image
from cmutool.boards.cmu.flash.program_state import ProgramState, find_state
from cmutool.boards.cmu.protocol import ID_AT, decode_flash, flash_addresses, join
from cmutool.errors import HardwareError
from cmutool.procedure import Context, Fixture, Limit, Procedure, Scope, Sheet

TRIES = 3
_BLANK = 0xFFFF


@dataclass
class LoadingFixture(Fixture):
    before: ProgramState
    image: Image
    # Called with the number of the try, and the bytes that have come back right.
    progress: Callable[[int, int], None]
    after: ProgramState | None = None
    erased: bool = False

    def make_safe(self) -> None:
        if self.erased:
            raise HardwareError(
                "THE BOARDS HAVE NO PROGRAM NOW, but they keep their calibration.",
                "Switch their power off and on, then run the same command again.",
            )


sheet = Sheet[LoadingFixture]()


@sheet.step("keep", "Keep the calibration in the record", Scope.ONCE, judges=False)
def keep(at: Context[LoadingFixture]) -> None:
    string = at.fixture.before.string
    if string is None:
        at.warn(f"The boards run {at.fixture.before.program}, so their calibration cannot be read first.")
        return
    at.set_variant(string.firmware.name)
    saved = _saved_values(string)
    at.set_boards(saved)
    with at.together():
        for board, values in saved.items():
            for field, value in values.items():
                at.about(board).keep(f"saved {field.replace('_', ' ')}", value)


def _saved_values(string: CmuString) -> dict[int, dict[str, int]]:
    """By ID, or by place if the boards have no IDs of their own. The new program reloads the saved IDs."""

    def read(cmu: Cmu) -> dict[str, int]:
        firmware, line = string.firmware, string.line
        addresses = [address for address in flash_addresses(firmware) if address != ID_AT]
        text, tags = join([firmware.read_word(address) for address in addresses])
        words = [reply.value for reply in line.exchange(text, tags, cmu.id)]
        # This is a spare copy of values that stay in the boards, so on a clean line one reply will do.
        flash = cmu.flash() if line.noisy else decode_flash([*words[:3], cmu.id, *words[3:]])
        if flash is None or flash.clock_word == _BLANK:
            return {}
        return {field: value for field, value in vars(flash).items() if field != "id" and value is not None}

    if string.last_id != string.firmware.new_board.id and (found := survey(string, read)).numbered:
        return found.boards
    return {place: read(string.board(place)) for place in range(1, string.number(1) + 1)}


@sheet.step("load", "Load the program", Scope.ONCE, judges=False)
def load(at: Context[LoadingFixture]) -> None:
    fixture = at.fixture
    digest = hashlib.sha256(fixture.image.payload).hexdigest()
    at.record("image", "pass", remark=f"{fixture.image.name}, SHA-256 of the bytes sent {digest}")
    for attempt in range(1, TRIES + 1):
        download = Download(fixture.before.line, fixture.image, partial(fixture.progress, attempt))
        fixture.erased = True
        if not download.send():
            at.warn(f"Try {attempt} of {TRIES} was damaged on the line.")
            download.abandon()
            continue
        fixture.after = find_state(fixture.before.line.port, may_reset=False)
        if fixture.after.program != "only their bootloader":
            fixture.erased = False
            at.keep("tries", attempt)
            return
        at.warn(f"The program did not start after try {attempt} of {TRIES}.")
    raise HardwareError(f"The download failed {TRIES} times.", "Reseat the comms plugs.")


@sheet.step("count", "Count the boards that answer", Scope.ONCE, judges=False)
def count(at: Context[LoadingFixture]) -> None:
    assert at.fixture.after
    string = at.fixture.after.string
    if string is None:
        at.warn("The new program is an in-service one. It sends status bytes, but its boards cannot be counted.")
        return
    at.set_variant(string.firmware.name)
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


@sheet.step("answer", "Each board runs the new program", Scope.ONCE)
def answer(at: Context[LoadingFixture]) -> None:
    if at.about(None).earlier("count", "boards that answer"):
        with at.together():
            for board in at.boards:
                at.about(board).record("took its turn in the count", "pass", source="wire")


LOADING = Procedure(name="flash", title="Program load", noun="CMU", steps=sheet, purpose="log")
