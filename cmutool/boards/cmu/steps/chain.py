"""Steps 4 to 6, which show that the boards form a chain, and number them."""

from functools import partial

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.calibration.limits import LINK_OFFSET, Ranges
from cmutool.boards.cmu.calibration.recording import record_write, save_in_progress
from cmutool.boards.cmu.driver.errors import NoEcho
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.driver.numbering import move_ids
from cmutool.boards.cmu.driver.string import send_pattern
from cmutool.boards.cmu.protocol import BYTE_S, HOP_S, REV64
from cmutool.boards.cmu.steps import drawings
from cmutool.boards.cmu.steps.fixture import At, chips_of_run
from cmutool.boards.cmu.steps.step import cmu_step, is_rev64
from cmutool.procedure import Drawing, Limit, Look, Scope, Settings, WhichBoards, YesNo, flag

BLUE_LED_TESTS = flag(
    "blue_led_tests", True, "Whether to do 6 and 7b, and on rev64 to look at the LEDs at 4. For boards with no blue LED"
)
# On a noisy line, which the other steps get through, most patterns have a damaged byte.
PATTERN_TRIES = 30
# How much of the stream is sent at a time. It is longer than the pause between two calls of a question's `meanwhile`.
_STREAM_CHUNK_S = 0.08
_BLUE_LED_PART = "D9"


def with_blue_led_tests(settings: Settings) -> bool:
    """Return whether the steps that rest on the blue LED are switched on."""
    return settings[BLUE_LED_TESTS]


@cmu_step(step_names.SIGNAL, "Signal on the scope", Scope.ONCE, removes=True, resets=True)
def signal(at: At) -> None:
    """Stream `U` through the string while the operator looks at each board's input on the scope."""
    try:
        string = at.fixture.string(at)
        if string.firmware is REV64:
            at.fixture.restart_boards(at)
        elif not string.line.in_sync:
            string.line.synchronise()
    except NoEcho:
        _find_broken_board(at)
        return

    # On revision 64 these LEDs are wired to the comms lines, so they can be tested only while bytes stream.
    with_leds = string.firmware is REV64 and (at.settings[BLUE_LED_TESTS] or _has_failed_with_leds(at))
    stream = _PatternStream(string.line)
    bad_boards = at.answer(_signal_question(at, stream, with_leds))
    stream.wait_for_end()

    at.verify("the U pattern comes back", stream.came_back or _pattern_comes_back(string.line))
    if bad_boards.value:
        at.fixture.identify_early(at)
    for board in at.boards:
        is_good = board not in bad_boards.value
        detail = None
        if with_leds and not is_good:
            detail = {"leds": True}
        at.about(board).verify("signal is good", is_good, source=bad_boards.source, detail=detail)


class _PatternStream:
    """Keeps `U` flowing without a gap while a question waits. With gaps, the LEDs on the comms lines would blink."""

    def __init__(self, line: CmuLine) -> None:
        self._line = line
        # When the bytes sent so far will have left the port, or 0 before the first.
        self._ends_at = 0.0
        self.came_back = False

    def top_up(self) -> None:
        """Send another chunk if the last one is about to run out."""
        line = self._line
        if not self._ends_at:
            # Its echo shows that the stream has reached the last board.
            self.came_back = send_pattern(line)
        line.listen(0)
        now = line.clock.now()
        chunk_s = _STREAM_CHUNK_S * line.slowness
        if self._ends_at - now >= chunk_s:
            return
        byte_count = _STREAM_CHUNK_S / BYTE_S
        if line.padded:
            byte_count /= 2
        line.send(b"U" * round(byte_count))
        self._ends_at = max(now, self._ends_at) + chunk_s

    def wait_for_end(self) -> None:
        """Read and discard the echo until the last byte has passed every board."""
        line = self._line
        still_sending_s = max(0, self._ends_at - line.clock.now())
        line.listen(still_sending_s + line.length * HOP_S)


def _signal_question(at: At, stream: _PatternStream, with_leds: bool) -> WhichBoards:
    """Return the question about which boards have a bad signal or, `with_leds`, a dark traffic LED."""
    how = _how_to_probe_input(at)
    how += " Look for rounded square waves, all alike but for the first CMU's, which is nearer 50/50."
    if with_leds:
        how += " Every blue and yellow-green LED must be lit."

    def simulated_answer(look: Look) -> list[int]:
        bad_boards = []
        for board in at.boards:
            if not look("input signal", board) or (with_leds and not look("traffic leds", board)):
                bad_boards.append(board)
        return bad_boards

    return WhichBoards(
        "Which CMUs look wrong?",
        how=how,
        drawing=drawings.signal_in(at.settings),
        look=simulated_answer,
        among=at.boards,
        meanwhile=stream.top_up,
    )


def _how_to_probe_input(at: At) -> str:
    """Return where the scope's probe goes on this revision, or on both while the revision is unknown."""
    if is_rev64(at.settings):
        return "Scope ground on the jig's negative bolt, tip in the hole east of the letters BK on each CMU."
    where = "on the south-west pin of OP1, in each CMU's south-east corner"
    if at.settings.firmware is None:
        where += " (revision 64: in the hole east of the letters BK)"
    return f"Scope ground on the jig's negative bolt, tip {where}."


def _pattern_comes_back(line: CmuLine) -> bool:
    """Return whether one of several patterns is echoed without damage."""
    return any(send_pattern(line) for _ in range(PATTERN_TRIES))


def _has_failed_with_leds(at: At) -> bool:
    """Return whether a board's blue LED is a suspect. Switching the LED tests off must not clear such a failure."""
    for board in at.boards:
        for suspect in at.roster[board].suspects:
            if suspect.part == _BLUE_LED_PART:
                return True
    return False


def _find_broken_board(at: At) -> None:
    """Guide the operator along a silent string, and fail the board at which the signal stops.

    Raises NoEcho if no board is to blame: the signal is missing before the first one, or after the last.
    """
    keep_sending = partial(send_pattern, CmuLine(at.fixture.port))
    input_question = WhichBoards(
        "Which is the first CMU with no signal?",
        how=f"Nothing comes back from the string. {_how_to_probe_input(at)} Work along it until the signal is missing.",
        drawing=drawings.signal_in(at.settings),
        quantity="input signal",
        is_=False,
        among=at.boards,
        meanwhile=keep_sending,
    )
    first_without_signal = min(at.ask(input_question), default=None)
    boards_with_signal = at.boards
    if first_without_signal is not None:
        boards_with_signal = [board for board in at.boards if board < first_without_signal]
    if not boards_with_signal:
        raise NoEcho(at.fixture.port.name)

    last_with_signal = boards_with_signal[-1]
    output_question = YesNo(
        "Is there a signal?",
        how=f"Probe P3, the output of CMU {last_with_signal}.",
        drawing=drawings.signal_out(at.settings),
        quantity="output signal",
        default=None,
        meanwhile=keep_sending,
    )
    has_output = at.about(last_with_signal).answer(output_question)
    if not has_output.value:
        broken_board = last_with_signal
    elif first_without_signal is not None:
        broken_board = first_without_signal
    else:
        raise NoEcho(at.fixture.port.name)
    detail = {"input": broken_board == last_with_signal}
    at.about(broken_board).verify("passes the signal on", False, source=has_output.source, detail=detail)


@cmu_step(step_names.NUMBERING, "Number the boards", Scope.ONCE, uses=[LINK_OFFSET], whole_string=True, saves=True)
def numbering(at: At) -> None:
    """Give each board the ID of its place on the jig, switch its link measurement on, and save both."""
    places = at.present
    try:
        string = at.fixture.string(at)
        at.fixture.ask_before_renumbering(at)
        at.fixture.forget_ids()
        count = string.number(places[0])
    except NoEcho as error:
        error.hint += " `back 4` finds the gap with the scope."
        raise
    advice = "If you miscounted, type `back 0`. If not, a board is bridged out or has no program."
    if not at.check("boards counted", count, Limit(len(places), len(places)), if_failed=advice):
        return
    move_ids(string, places[0], places)

    # This Calibrator has none of the fixture's pending values, which only step 7k may save.
    calibrator = Calibrator(string, Ranges.of(string.firmware, at.settings), alone=places)
    calibrator.known_chips = chips_of_run(at)
    # Numbering has no echo to check, so each board answers before any is saved.
    fingerprints = {board: calibrator.fingerprint(board) for board in places}
    at.set_fingerprints(fingerprints)
    at.fixture.note_numbered(fingerprints)
    for board in places:
        _set_link_offset(at.about(board), calibrator)
        _save_id(at.about(board), calibrator)
    at.fixture.watch_restarts(at)


def _save_id(at: At, calibrator: Calibrator) -> None:
    """Save the board's ID and link offset, and record whether its flash has kept the ID."""
    name = "ID is saved"
    new_values = {**calibrator.pending_of(at.board).values, "id": at.board}
    with save_in_progress(at, name, calibrator.stored(at.board).flash, new_values):
        saved = calibrator.save(at.board)
        is_saved = saved.flash is not None and saved.flash.id == at.board
        record_write(at, name, saved.before, saved.flash, good=is_saved)


def _set_link_offset(at: At, calibrator: Calibrator) -> None:
    """Switch a board's link measurement on, and on rev64 calibrate it to zero. A finished board keeps its offset."""
    is_finished = at.result_of(step_names.SAVE) == "pass" and not at.is_due(step_names.SAVE)
    if not is_rev64(at.settings):
        if not is_finished:
            calibrator.hold(at.board, "link_offset", 0)
        return
    if is_finished:
        offset = calibrator.stored(at.board).flash.link_offset
    else:
        offset = calibrator.calibrate(at.board, "link_offset").value
    at.check("link offset", offset, calibrator.link_limit(at.board), detail={"values": {"link_offset": offset}})


@cmu_step(
    step_names.ALL_LEDS,
    "All LEDs",
    Scope.ONCE,
    uses=[BLUE_LED_TESTS],
    when=with_blue_led_tests,
    needs_ids=True,
    whole_string=True,
)
def all_leds(at: At) -> None:
    """Check the last board's ID, and that every board lights an LED: the blue one, or on revision 64 the red."""
    string = at.fixture.string(at)
    last_id = Limit(at.present[-1], at.present[-1])
    if string.firmware is not REV64:
        at.check("last ID", string.light_blue_leds(), last_id)
        _check_all_lit(at, "blue")
        return
    at.check("last ID", string.find_last_id(), last_id)
    with string.alarm_on(None, muted=True):
        # The workshop knows a dead red LED by the step that tests it.
        _check_all_lit(at, "red", drawings.red_led(at.settings), sticker=step_names.ALARM)


def _check_all_lit(at: At, colour: str, drawing: str | Drawing = "", sticker: str | None = None) -> None:
    """Ask which boards' LEDs of this colour are dark, and fail those boards."""
    question = WhichBoards(
        "Which are dark?",
        how=f"Every {colour} LED should be lit now.",
        drawing=drawing,
        quantity=f"{colour} led",
        is_=False,
        among=at.boards,
    )
    dark = at.answer(question)
    for board in at.boards:
        at.about(board).verify(f"{colour} LED lights", board not in dark.value, source=dark.source, sticker=sticker)
