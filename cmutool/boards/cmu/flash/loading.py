"""The procedure that `cmutool flash` runs. It is a procedure so that the record keeps each board's load.

TestICal goes into any board. Unless it is forced, a battery's program is refused if the record has something against
a board, or if the supply is too high. Boards that cannot be read beforehand could be any in the record, so they get it
only if the record has judged none. Their supply is checked once they answer.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from cmutool.boards.cmu.calibration.inventory import FoundBoard, read_boards
from cmutool.boards.cmu.driver.errors import InService, NoAnswer, NoisyLine, WrongBootloader
from cmutool.boards.cmu.driver.muting import require_muting
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.flash.bootloader import ProgressCallback, load_image
from cmutool.boards.cmu.flash.commissioning import LoadedBoard, commission, find_loaded
from cmutool.boards.cmu.flash.image import Image
from cmutool.boards.cmu.flash.program_state import ProgramState
from cmutool.boards.cmu.flash.recording import load_in_progress, record_load, record_unfinished_load
from cmutool.boards.cmu.flash.saved_values import Flashes, read_before_load, restore_ids, save_ids
from cmutool.boards.cmu.flash.supply import BYPASS_MV, SUPPLY_FOR_LOADING_V, supply_problem
from cmutool.boards.cmu.in_service import StressLog
from cmutool.boards.cmu.interface import AnyString
from cmutool.boards.cmu.protocol import Calibration, field_name
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.common.errors import HardwareError, InputError
from cmutool.common.programs import TESTICAL
from cmutool.common.text import format_ids
from cmutool.procedure import Context, Fixture, Limit, Procedure, Scope, Sheet

_FORCE_HINT = "--force loads it all the same."


class Standings(Protocol):
    """What a load asks of the record."""

    def unfit(self, fingerprints: Mapping[int, str | None], flashes: Flashes) -> dict[int, str]:
        """Return a sentence on each of these boards that must not get a battery's program."""

    def has_judged_boards(self) -> bool:
        """Return whether any CMU in the record has a standing other than "unknown"."""

    def chips(self) -> Collection[str]:
        """Return the fingerprints that the record has."""


@dataclass
class LoadingFixture(Fixture):
    """What the steps of one download share. The caller gives the first five fields, and the steps fill in the rest."""

    before: ProgramState
    image: Image
    progress: ProgressCallback
    standings: Standings
    force: bool
    # The boards as they were found. Empty if they could not be read.
    boards: dict[int, FoundBoard] = field(default_factory=dict)
    # The new flash of the boards whose IDs had to be saved first.
    numbered: Flashes = field(default_factory=dict)
    # The string after the download.
    after: AnyString | None = None
    # The boards that answer after the download, if they are in service.
    loaded: dict[int, LoadedBoard] = field(default_factory=dict)

    @property
    def flash_before(self) -> Flashes:
        """Each board's flash as it was found."""
        return {board: found.stored.flash for board, found in self.boards.items()}


At = Context[LoadingFixture]
sheet = Sheet[LoadingFixture]()


@sheet.step("keep", "Read the boards", Scope.ONCE, judges=False, optional=True)
def read_and_check_boards(at: At) -> None:
    """Record each board's chip, flash and log. Raise InputError if the boards must not get this program."""
    fixture = at.fixture
    string = fixture.before.string
    for_battery = fixture.image.program != TESTICAL
    if string:
        at.set_variant(string.firmware.name)
        fixture.boards = read_before_load(string, for_battery, fixture.standings.chips())
    if for_battery:
        _refuse_unless_forced(at)
    if string is None:
        at.warn(f"The boards run {fixture.before.program}, so they cannot be read first.")
        return
    if not fixture.boards:
        at.warn("The boards do not each answer to an ID of their own, so they cannot be read first.")
        return

    logs = {}
    if string.in_service:
        logs = _read_logs(string.require_service(), list(fixture.boards))
    at.set_boards(fixture.boards)
    at.set_fingerprints(_fingerprints_of(fixture.boards))
    with at.together():
        for board, found in fixture.boards.items():
            _keep_flash(at.about(board), found.stored.flash)
        for board, log in logs.items():
            _keep_log(at.about(board), log)
    if for_battery and not string.in_service:
        # A battery's program takes its ID from flash. With blank flash, an `early` board even loses its baud rate.
        fixture.numbered = save_ids(string.require_testical(), fixture.boards)


def _fingerprints_of(boards: Mapping[int, FoundBoard]) -> dict[int, str | None]:
    """Return each board's fingerprint, by its ID."""
    return {board: found.fingerprint for board, found in boards.items()}


def _refuse_unless_forced(at: At) -> None:
    """Raise InputError if anything speaks against a battery's program. If the load is forced, record what does."""
    reasons = _reasons_not_to_load(at.fixture)
    if at.fixture.force:
        for cause, _ in reasons:
            at.warn(f"Forced. {cause}")
    elif reasons:
        causes = "\n".join(cause for cause, _ in reasons)
        remedies = " ".join(dict.fromkeys(remedy for _, remedy in reasons))
        raise InputError(causes, f"Nothing was loaded. {remedies} {_FORCE_HINT}")


def _reasons_not_to_load(fixture: LoadingFixture) -> list[tuple[str, str]]:
    """Return each reason to keep a battery's program from the boards, with its remedy."""
    port = fixture.before.line.port
    if not fixture.boards:
        if port.replayable("the record has judged boards", fixture.standings.has_judged_boards()):
            cause = "These boards cannot be read, so one of them may have failed, or changed since its pass."
            return [(cause, "Load TestICal first, and then this program.")]
        return []

    reasons = []
    unfit = fixture.standings.unfit(_fingerprints_of(fixture.boards), fixture.flash_before)
    for cause in port.replayable("boards that are unfit for a battery", list(unfit.values())):
        reasons.append((cause, "Take such a board out, or have it pass `cmutool test` first."))
    voltages_mv = {board: found.voltage_mv or 0 for board, found in fixture.boards.items()}
    too_high = supply_problem(voltages_mv)
    if too_high:
        remedy = f"Turn the supply down to {SUPPLY_FOR_LOADING_V} V. If it is there already, calibrate such a board."
        reasons.append((too_high, remedy))
    return reasons


def _read_logs(string: ServiceString, boards: list[int]) -> dict[int, StressLog]:
    """Return each worst-stress log that can be read and is not garbage."""
    logs = {}
    for board in boards:
        # A board on TestICal among the others may have answered so far, but it has no log.
        with suppress(InService, NoisyLine, NoAnswer):
            log = string.board(board).stress_log()
            if not log.is_garbage:
                logs[board] = log
    return logs


def _keep_flash(at: At, flash: Calibration) -> None:
    """Record one board's saved calibration now, since the download may not finish."""
    for name, value in flash.as_dict().items():
        if name != "id":
            at.keep(f"saved {field_name(name)}", value)


def _keep_log(at: At, log: StressLog) -> None:
    """Record one board's worst-stress log, which the download erases."""
    at.keep("worst stress logged", log.stress)
    at.keep("highest voltage logged", log.highest_mv, "mV")
    at.keep("lowest voltage logged", log.lowest_mv, "mV")
    at.keep("highest temperature logged", log.highest_c, "°C")


@sheet.step("load", "Load the program", Scope.ONCE, judges=False)
def load_program(at: At) -> None:
    """Download the image, find the boards that run it, and record each one's load."""
    fixture = at.fixture
    image = fixture.image
    flash_before = fixture.flash_before
    with load_in_progress(at, image, flash_before):
        string = load_image(at, fixture.before, image, fixture.progress)
        fixture.after = string
        at.set_variant(string.firmware.name)
        if string.in_service:
            flash_after = _read_boards_in_service(at, string.require_service())
        else:
            flash_after = _read_boards_on_testical(at, string.require_testical())
        with at.together():
            for board in at.roster:
                if board in flash_after:
                    record_load(at.about(board), image, string.program, flash_before.get(board), flash_after[board])
                else:
                    record_unfinished_load(at.about(board), image, flash_before.get(board))


def _read_boards_in_service(at: At, string: ServiceString) -> Flashes:
    """Add the IDs that answer to the run, and return the flash of each that only one board has."""
    fixture = at.fixture
    if fixture.numbered:
        at.warn(f"A battery's program needs saved IDs, so CMU {format_ids(fixture.numbered)} got theirs first.")
    fixture.loaded = find_loaded(string, at.roster)
    at.set_boards(sorted({*at.roster, *fixture.loaded}))
    flashes = {}
    fingerprints = _fingerprints_of(fixture.boards)
    for board, loaded in fixture.loaded.items():
        if loaded.boards_with_id != 1:
            continue
        flashes[board] = loaded.flash
        if board not in fingerprints:
            fingerprints[board] = string.board(board).fingerprint()
    at.set_fingerprints(fingerprints)
    return flashes


def _read_boards_on_testical(at: At, string: CmuString) -> Flashes:
    """Return each board's flash, by its ID in the run. Raise HardwareError if there are fewer boards than before."""
    fixture = at.fixture
    if fixture.before.may_be_on_a_battery and any(_has_monitors_bootloader(string, board) for board in at.roster):
        at.say("Replacing monitor's bootloader, with which TestICal cannot count. Keep the power on.")
        string.replace_bootloader()
    count = _count_boards(at, string)
    if fixture.numbered and list(fixture.boards) == list(range(1, count + 1)):
        # The IDs were saved only because the image did not show that it was TestICal.
        restore_ids(string, fixture.boards)

    all_were_read = count == len(fixture.boards)
    boards = read_boards(string, with_fingerprints=not all_were_read)
    if not all_were_read:
        boards = _by_id_in_run(at, boards)
        at.set_boards(sorted({*at.roster, *boards}))
        at.set_fingerprints(_fingerprints_of(boards))
    elif not fixture.before.may_be_on_a_battery:
        # Both reads went along the string, but the boards may have answered to IDs that were never saved.
        boards = dict(zip(fixture.boards, boards.values(), strict=True))
    return {board: found.stored.flash for board, found in boards.items()}


def _by_id_in_run(at: At, boards: Mapping[int, FoundBoard]) -> dict[int, FoundBoard]:
    """Return the boards so that each chip that the run has keeps its ID. A board that was not read gets a free one."""
    ids_by_chip = {}
    for recorded in at.roster.values():
        if recorded.fingerprint:
            ids_by_chip[recorded.fingerprint] = recorded.id
    taken = set(ids_by_chip.values())
    by_id = {}
    for board, found in boards.items():
        id_in_run = ids_by_chip.pop(found.fingerprint or "", None)
        if id_in_run is None:
            id_in_run = board
            while id_in_run in taken:
                id_in_run += 1
            taken.add(id_in_run)
        by_id[id_in_run] = found
    return by_id


def _count_boards(at: At, string: CmuString) -> int:
    """Have the boards count themselves, and return the count. Raise HardwareError if there are fewer than before."""
    # Each board adds one to the count, and a board without a program only passes it on.
    answering = _count_answering(string, expected=len(at.roster))
    expected = len(at.roster) or answering
    if not at.check("boards that answer", answering, Limit(expected, None)):
        raise HardwareError(
            f"Only {answering} of {expected} boards run the new program.",
            "`cmutool scan` shows which. Switch their power off and on, then run the same command again.",
        )
    return answering


def _count_answering(string: CmuString, expected: int) -> int:
    """Return the number of boards. The quick count can only be too low, so it will do if it gives the `expected`."""
    is_numbered = string.last_id != string.firmware.new_board.id
    if expected and is_numbered and string.quick_count() == expected:
        return expected
    return string.count_all()


def _has_monitors_bootloader(string: CmuString, board: int) -> bool:
    """Return whether one board goes on echoing after XOFF. A whole string shows that only if all its boards do."""
    line = string.line
    if not line.padded:
        return False
    line.exchange(f"{board}x")
    try:
        require_muting(line)
    except WrongBootloader:
        return True
    finally:
        # A mute board did not pass the test's ESC on, so the boards after it are still deselected.
        line.clear()
    return False


@sheet.step("answer", "Check that each board runs the program", Scope.ONCE)
def judge_boards(at: At) -> None:
    """Give each board its result: from the checks of a battery's program or, on TestICal, from the count."""
    fixture = at.fixture
    if fixture.after and fixture.after.in_service:
        flash_before = fixture.flash_before | fixture.numbered
        # Boards that were read on TestICal are in their order along the string. Others are taken to be in ID order.
        ids_in_order = list(fixture.boards) or sorted(at.boards)
        logs = commission(at, fixture.after.require_service(), fixture.loaded, flash_before, ids_in_order[0])
        for board, log in logs.items():
            at.about(board).keep("stress", log.stress)
        _judge_boards_not_read_first(at, fixture.after.program, logs)
    elif at.about(None).earlier("load", "boards that answer"):
        with at.together():
            for board in at.boards:
                at.about(board).record("took its turn in the count", "pass", source="wire")


def _judge_boards_not_read_first(at: At, program: str, logs: Mapping[int, StressLog]) -> None:
    """Fail each board that got a battery's program unread, if its bypass is on. If forced, name the unfit ones."""
    fixture = at.fixture
    unread = [board for board in fixture.loaded if board not in fixture.boards]
    if not unread:
        return
    if fixture.force:
        fingerprints = {board: at.roster[board].fingerprint for board in fixture.loaded}
        flashes = {board: loaded.flash for board, loaded in fixture.loaded.items()}
        for board, cause in fixture.standings.unfit(fingerprints, flashes).items():
            if board in unread:
                at.warn(f"Forced. {cause}")
        return
    for board in unread:
        if board in logs:
            is_off = logs[board].highest_mv < BYPASS_MV[program]
            remedy = f"Turn the supply down to {SUPPLY_FOR_LOADING_V} V."
            at.about(board).verify("its bypass stays off", is_off, if_failed=remedy)


LOADING = Procedure(name="flash", title="Program load", noun="CMU", kind="cmu", steps=sheet, purpose="log")
