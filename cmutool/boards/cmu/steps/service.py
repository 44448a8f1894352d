"""The last step on the wire: the boards that passed get the program that they will run in the battery."""

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.inventory import voltage_as_saved
from cmutool.boards.cmu.calibration.saving import StoredValues
from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.errors import InService
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.flash.bootloader import load_image
from cmutool.boards.cmu.flash.commissioning import LoadedBoard, commission, find_loaded
from cmutool.boards.cmu.flash.image import Image, parse_image
from cmutool.boards.cmu.flash.program_state import MUTE_WARNING, ProgramState, may_go_mute, require_fit
from cmutool.boards.cmu.flash.recording import load_in_progress, record_load
from cmutool.boards.cmu.flash.saved_values import Flashes
from cmutool.boards.cmu.flash.supply import SUPPLY_FOR_LOADING_V, WHY_TURN_DOWN, supply_problem
from cmutool.boards.cmu.in_service import STRESS_CAUSES
from cmutool.boards.cmu.interface import AnyString, open_string
from cmutool.boards.cmu.protocol import Calibration
from cmutool.boards.cmu.service.board import ServiceCmu
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.setup import SUPPLY_LIMIT_A
from cmutool.boards.cmu.steps.step import cmu_step
from cmutool.common.errors import HardwareError, InputError
from cmutool.common.files import read_bytes
from cmutool.common.programs import TESTICAL
from cmutool.common.text import format_ids, printable
from cmutool.procedure import Do, Limit, NotTested, Power, Scope, Setting, Settings

# Every program sounds the alarm above this stress.
_STRESS_WITHOUT_ALARM = Limit(0, 10)
_REQUESTS_TO_TURN_DOWN = 2


def _parse_file_name(value: object) -> str:
    """Return the `service_image` setting, or raise ValueError."""
    if not isinstance(value, str):
        raise ValueError('must be a file name in quotes, such as "monolith.hex"')
    return value


SERVICE_IMAGE = Setting(
    "service_image", "", "10s: the battery's program for boards that pass, as a file beside this one", _parse_file_name
)


def has_service_image(settings: Settings) -> bool:
    """Return whether the user has named a program to load."""
    return bool(settings[SERVICE_IMAGE])


def service_image(settings: Settings) -> Image | None:
    """Read the program that the settings name, if any. Raise InputError if the file is no battery's program."""
    if not has_service_image(settings):
        return None
    path = settings.folder / settings[SERVICE_IMAGE]
    image = parse_image(read_bytes(path), printable(path.name))
    if image.program == TESTICAL:
        raise InputError(f"service_image: {image.name} is TestICal.", "Name the program for the battery.")
    return image


@cmu_step(
    step_names.SERVICE_PROGRAM,
    "Load the battery's program",
    Scope.ONCE,
    uses=[SERVICE_IMAGE],
    when=has_service_image,
    whole_string=True,
    resets=True,
)
def load_service_program(at: At) -> None:
    """Load the battery's program into the boards that have passed every other step, and check that it runs."""
    image = service_image(at.settings)
    assert image
    good_boards = _bridge_out_boards_without_a_pass(at)
    if not good_boards:
        return
    at = at.among(good_boards)
    string = _reopen_string(at)
    saved = _read_verified_flash(at, string)
    state = ProgramState.from_string(string)
    _require_fitting_image(state, image)
    _turn_supply_down(at, string)
    with load_in_progress(at, image, saved):
        loaded = _load(at, state, image)
        found = find_loaded(loaded, at.boards)
        with at.together():
            for board in at.boards:
                if board in found:
                    record_load(at.about(board), image, loaded.program, saved[board], found[board].flash)
    _commission(at, loaded, found, saved)


def _bridge_out_boards_without_a_pass(at: At) -> list[int]:
    """Have each board that has not passed taken out of the string, and return the rest.

    A download reaches every board in the string, so this is the only way to keep the program from one.
    """
    good_boards = []
    held_back = []
    for board in at.boards:
        reason = _reason_to_hold_back(at.about(board))
        if reason:
            at.about(board).not_tested(reason)
            held_back.append(board)
        else:
            good_boards.append(board)
    if not good_boards:
        return []
    for board in held_back:
        how = f"CMU {board} has not passed, so it must not get the battery's program. Keep it apart from the others."
        at.about(board).ask(Do(f"Bridge out CMU {board}.", how=how, action="bridge"))
    return good_boards


def _reason_to_hold_back(at: At) -> str | None:
    """Return why the board must not get the program, or None. Warn of a reason that this run's results do not show."""
    if not _has_passed_other_steps(at):
        return "It has not passed every step, so it keeps TestICal."
    standing = at.fixture.port.replayable("why the board is unfit for a battery", at.why_unfit())
    if standing is None:
        return None
    at.warn(f"CMU {at.board} does not get the battery's program: {standing}. Test it in a new run.")
    return f"The record has more against it than this run can clear: {standing}."


def _has_passed_other_steps(at: At) -> bool:
    """Return whether the board has passed every step of the whole test but this one."""
    # A sticker from this step itself does not hold a board back from its retest.
    if at.roster[at.board].sticker not in (None, "", at.step):
        return False
    for step in at.fixture.steps:
        is_required = step.judges and step.applies(at.settings) and step.name != at.step
        if is_required and at.result_of(step.name) != "pass":
            return False
    return True


def _reopen_string(at: At) -> AnyString:
    """Find out afresh which boards are in the string, and which program they run."""
    at.fixture.forget_string()
    try:
        return at.fixture.string(at)
    except InService:
        # This is a retry after a load. The boards' flash will show that they are the jig's, and no battery's.
        return open_string(CmuLine(at.fixture.port, at.say))


def _read_verified_flash(at: At, string: AnyString) -> Flashes:
    """Return each board's flash. Raise NotTested unless the string holds just the step's boards, as they were saved."""
    if string.in_service:
        found = string.require_service().survey(ServiceCmu.flash)
    else:
        testical = string.require_testical()
        found = testical.survey(Cmu.flash, testical.count_all(), in_order=True)
    if not found.numbered or list(found.boards) != list(at.boards):
        has = f"CMU {format_ids(found.boards)}" if found.numbered else "boards that share an ID"
        raise NotTested(
            f"Nothing was loaded: the string should have only CMU {format_ids(at.boards)}, but has {has}. "
            f"Put that right, and type: back {at.step}"
        )
    for board, flash in found.boards.items():
        if not _is_as_saved(at.about(board), flash):
            raise NotTested(f"Nothing was loaded: the flash of CMU {board} is not what step 7k saved.")
    return found.boards


def _is_as_saved(at: At, flash: Calibration | None) -> bool:
    """Return whether the flash holds every value that step 7k recorded for the board."""
    recorded: dict[str, int] = {}
    for measurement in at.results(step_names.SAVE):
        if measurement.detail:
            recorded.update(measurement.detail.get("flash", {}))
    if flash is None or not recorded:
        return False
    return all(getattr(flash, field) == value for field, value in recorded.items())


def _require_fitting_image(state: ProgramState, image: Image) -> None:
    """Raise NotTested if the image is, or may be, for another generation of board."""
    try:
        require_fit(state, image)
    except InputError as error:
        raise NotTested(str(error)) from error
    if may_go_mute(state, image):
        raise NotTested(f"{image.name} was not loaded: {MUTE_WARNING}")


def _load(at: At, state: ProgramState, image: Image) -> ServiceString:
    """Send the image, and return the string with its new program."""
    at.say(f"Loading {image.name}. That takes up to a minute: leave the power and the comms alone.")
    at.fixture.forget_string()
    try:
        loaded = load_image(at, state, image)
    except HardwareError as error:
        hint = "Stop, switch the power off and on, load TestICal with `cmutool flash`, and resume this run."
        raise HardwareError(error.cause, hint) from error
    if not loaded.in_service:
        raise NotTested(f"{image.name} turned out to be TestICal. Name the battery's program as service_image.")
    return loaded.require_service()


def _turn_supply_down(at: At, string: AnyString) -> None:
    """Have the supply turned down, and raise NotTested if the boards still read too high a voltage."""
    prompt = f"Turn the supply down to {SUPPLY_FOR_LOADING_V} V."
    how = WHY_TURN_DOWN
    for _ in range(_REQUESTS_TO_TURN_DOWN):
        at.ask(Power(prompt, how=how, volts=SUPPLY_FOR_LOADING_V, amps=SUPPLY_LIMIT_A, action="supply down"))
        problem = supply_problem({board: _read_voltage(string, board) for board in at.boards})
        if problem is None:
            return
        how = problem
    raise NotTested(f"Nothing was loaded. {how} Turn it down, and type: back {at.step}")


def _read_voltage(string: AnyString, board: int) -> int:
    """Return the mV that the battery's program will read on a board."""
    ram, flash = string.board(board).ram_and_flash()
    return voltage_as_saved(string, StoredValues(board, flash, ram))


def _commission(at: At, string: ServiceString, found: dict[int, LoadedBoard], saved: Flashes) -> None:
    """Set up the new program on each board, and check that it kept its calibration and reports no stress."""
    stress_logs = commission(at, string, found, saved, first_id=min(at.boards))
    for board, log in stress_logs.items():
        cause = f"Its cause: {STRESS_CAUSES[log.cause]}."
        at.about(board).check("stress", log.stress, _STRESS_WITHOUT_ALARM, if_failed=cause)
    failed = [board for board in at.boards if at.about(board).result_of(at.step) == "fail"]
    if failed:
        at.warn(
            f"CMU {format_ids(failed)} has the program, but is NOT fit for a battery. Once it is mended, take the "
            "others off the jig, load TestICal with `cmutool flash`, and run `cmutool test --retest`."
        )
