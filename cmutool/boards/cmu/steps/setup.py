"""Steps 0 to 6, from a bare jig to a numbered string."""

import subprocess
from functools import partial

from cmutool.boards.cmu.driver.errors import NoEcho
from cmutool.boards.cmu.driver.line import Line
from cmutool.boards.cmu.driver.numbering import move_ids, require_room
from cmutool.boards.cmu.driver.saving import LINK_OFFSET
from cmutool.boards.cmu.driver.string import send_pattern
from cmutool.boards.cmu.protocol import MAX_BOARDS, REV64
from cmutool.boards.cmu.steps.fixture import At, flash_detail
from cmutool.boards.cmu.steps.sheet import sheet
from cmutool.errors import LineError
from cmutool.procedure import (
    Count,
    Do,
    Limit,
    Number,
    Power,
    Scope,
    Setting,
    WhichBoards,
    YesNo,
    flag,
    limit,
    number,
)

SUPPLY = limit("supply_v", 3.42, 3.48, "V", "0: the supply")
SUPPLY_LIMIT_A = 3
BENCH = """\
Have ready:
  an ammeter on its 10 A range, in the supply lead
  the precise meter, such as a Fluke 87 III, in the jig's white socket
  the scope at 1 V/div and 100 µs/div, normal trigger at about 1.7 V
  the LaunchPad programmer, and IAR Workbench (celltopbmu.eww, TestICal)
  the RS485 adapter (Novus), plugged in"""


@sheet.step("0", "Set up the bench", Scope.ONCE, uses=[SUPPLY], judges=False)
def set_up(at: At) -> None:
    first = at.first
    if at.again or not at.roster:
        question = Count("How many CMUs are to be tested?", quantity="board count", high=MAX_BOARDS - first + 1)
        count = at.count if at.count and not at.again else at.ask(question)
        require_room(first, count)
        at.set_boards(range(first, first + count))
    at.ask(Do("Set up the bench.", how=BENCH))
    allowed = at.settings[SUPPLY]
    volts = round((allowed.low + allowed.high) / 2, 3) if allowed.low and allowed.high else 3.45
    how = f"Set it to {volts} V, with a current limit of about {SUPPLY_LIMIT_A} A."
    at.ask(Power("Switch the supply on.", how=how, volts=volts, amps=SUPPLY_LIMIT_A, action="supply on"))
    how = "Read the precise meter, its probe in the jig's white socket."
    at.measure(volts_question("Supply voltage", how, "supply voltage", allowed))


def volts_question(prompt: str, how: str, quantity: str, allowed: Limit) -> Number:
    return Number(
        prompt, how=how, quantity=quantity, unit="V", bare=("V", "mV"), plausible=(0, 6), resolution=1e-3, limit=allowed
    )


def current_question(how: str, allowed: Limit | None, resolution: float = 1e-3) -> Number:
    return Number(
        "Supply current",
        how=how,
        quantity="supply current",
        on_bench=True,
        unit="A",
        bare=("A", "mA"),
        plausible=(0, 4),
        resolution=resolution,
        limit=allowed,
    )


IDLE = number("idle_a", 0.020, "1: the most that an idle string draws, in A", rev64=0.25)
IDLE_EACH = number("idle_each_ma", 3.5, "1: or this for each board, if that is more, in mA")
LAYOUT = """\
Lay the boards on the jig, beepers down and lettering upright. Put the comms plugs on the north (TX) and south (RX) \
ends, held by rubber bands. Clip power to every CMU, and wait for the current to fall."""


@sheet.step("1", "Idle current", Scope.ONCE, uses=[IDLE, IDLE_EACH], removes=True)
def idle_current(at: At) -> None:
    def allowed() -> Limit:
        return Limit(None, max(at.settings[IDLE], round(at.settings[IDLE_EACH] * len(at.boards) / 1000, 6)), "A")

    at.ask(Do("Put the boards on the jig.", how=LAYOUT))
    # Boards that can talk already may have been left with an output or their blue LED on.
    at.fixture.try_all_off(at)
    greedy = at.ask(WhichBoards("Which CMUs have an LED lit?", quantity="any led", among=at.boards))
    current = at.answer(current_question("Read the ammeter in the supply lead.", allowed()))
    if not (greedy or allowed().holds(current.value) or at.settings.firmware):
        how = "That is too much for older boards, but revision 64 may draw more."
        is_64 = YesNo(
            "Are these revision 64?", how=how, default=None, look=lambda see: see("hardware revision", None) == 64
        )
        if at.ask(is_64):
            at.set_variant(REV64.name)
    good = at.check("idle current", current.value, allowed(), source=current.source, detail={"boards": len(at.boards)})
    if not (good or greedy):
        how = "Unclip one board at a time, and watch the current."
        greedy = at.ask(WhichBoards("Which CMUs draw too much?", how=how, quantity="draws too much", among=at.boards))
    for board in at.boards:
        at.about(board).verify("idles with its LEDs dark", board not in greedy, source=current.source)


REGULATOR = limit("jtag_v", 2.47, 2.53, "V", "2: the regulator, at JTAG+")


@sheet.step("2", "Regulator", Scope.EACH, uses=[REGULATOR])
def regulator(at: At) -> None:
    how = f"Probe JTAG+ on CMU {at.board}: the rightmost of the four holes."
    how += " Afterwards the probe goes back into the white socket." * (at.board == at.present[-1])
    at.measure(volts_question("JTAG+ voltage", how, "jtag voltage", at.settings[REGULATOR]), "JTAG+ voltage")


def _words(value: object) -> list[str]:
    if not isinstance(value, list | tuple) or not all(isinstance(word, str) for word in value):
        raise ValueError('must be a list of words, such as ["mspdebug", "rf2500", "prog testical.hex"]')
    return list(value)


PROGRAMMER = Setting(
    "programmer", (), "3: a command that programs one board, as a list of words; {id} is its ID", _words
)
PROGRAMMER_WAIT_S = 300
JTAG = "Hold the 4-pin plug part way into CMU {}, red side away from the square pad, tilted and pressed."


@sheet.step("3", "Load TestICal", Scope.EACH, uses=[PROGRAMMER], removes=True, resets=True)
def program(at: At) -> None:
    how = JTAG.format(at.board)
    command = [word.replace("{id}", str(at.board)) for word in at.settings[PROGRAMMER]]
    if command:
        at.ask(Do("Hold the plug there.", how=how, action="program"))
        trouble = _run_programmer(at, command)
        at.verify("program loaded", not trouble, source="programmer", remark=trouble)
    else:
        how += " Choose Project, Download, Download active program. After an error, replug the programmer's USB."
        at.confirm("program loaded", YesNo("Did it load?", how=how, quantity="programmed", action="program"))
    at.fixture.forget_string()
    if at.result_of("5") == "pass":
        # A download can erase the ID and the calibration.
        at.redo("5")


def _run_programmer(at: At, command: list[str]) -> str:
    """What went wrong, if anything."""
    try:
        done = subprocess.run(
            command, cwd=at.settings.folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=PROGRAMMER_WAIT_S
        )
    except OSError as error:
        raise LineError(f"Cannot run the programmer {command[0]}: {error.strerror}.", "Check `programmer`.") from error
    except subprocess.TimeoutExpired:
        return f"The programmer did not finish in {PROGRAMMER_WAIT_S} s."
    last_words = (done.stderr or done.stdout).decode(errors="replace").strip().splitlines()[-1:]
    return " ".join([f"The programmer ended with status {done.returncode}.", *last_words]) if done.returncode else ""


SCOPE = "Scope ground on the jig's negative bolt, tip on the south-west pin of OP1, in each CMU's south-east corner."

# On a noisy line, which the other steps get through, most patterns have a damaged byte.
PATTERN_TRIES = 30


@sheet.step("4", "Signal on the scope", Scope.ONCE, removes=True)
def signal(at: At) -> None:
    try:
        line = at.fixture.string(at).line
        line.get_in_step()
    except NoEcho:
        _find_the_gap(at)
        return
    how = f"{SCOPE} Look for rounded square waves, all alike but for the first CMU's, which is nearer 50/50."
    sending = partial(send_pattern, line)
    question = WhichBoards(
        "Which CMUs look wrong?", how=how, quantity="input signal", is_=False, among=at.boards, meanwhile=sending
    )
    odd = at.answer(question)
    at.verify("the U pattern comes back", any(sending() for _ in range(PATTERN_TRIES)))
    for board in at.boards:
        at.about(board).verify("signal is good", board not in odd.value, source=odd.source)


def _find_the_gap(at: At) -> None:
    sending = partial(send_pattern, Line(at.fixture.port))
    how = f"Nothing comes back from the string. {SCOPE} Work along it until the signal is missing."
    question = WhichBoards(
        "Which is the first CMU with no signal?",
        how=how,
        quantity="input signal",
        is_=False,
        among=at.boards,
        meanwhile=sending,
    )
    first_without = min(at.ask(question), default=None)
    reached = [board for board in at.boards if first_without is None or board < first_without]
    if not reached:
        raise NoEcho(at.fixture.port.name)
    how = f"Probe P3, the output of CMU {reached[-1]}."
    question_at_p3 = YesNo("Is there a signal?", how=how, quantity="output signal", default=None, meanwhile=sending)
    passes_on = at.about(reached[-1]).answer(question_at_p3)
    culprit = first_without if passes_on.value else reached[-1]
    if culprit is None:
        raise NoEcho(at.fixture.port.name)
    at.about(culprit).verify("passes the signal on", False, source=passes_on.source)


@sheet.step("5", "Number the boards", Scope.ONCE, uses=[LINK_OFFSET], whole_string=True, saves=True)
def numbering(at: At) -> None:
    places = at.present
    try:
        string = at.fixture.string(at)
        found = string.number(places[0])
    except NoEcho as error:
        error.hint += " `back 4` finds the gap with the scope."
        raise
    advice = "If you miscounted, type `back 0`. If not, a board is bridged out or has no program."
    if not at.check("boards counted", found, Limit(len(places), len(places)), if_failed=advice):
        return
    move_ids(string, places[0], places)
    # Each must answer before any is saved, since numbering has no echo to check.
    for board in places:
        string.board(board).value("id")
    for board in at.boards:
        _save_id(at.about(board))
    at.fixture.watch_restarts(at)


def _save_id(at: At) -> None:
    values = {"link_offset": 0}
    if at.fixture.string(at).firmware is REV64:
        offset = at.fixture.board(at).zero_link()
        good = at.check("link offset", offset, LINK_OFFSET)
        values = {"link_offset": offset if good else REV64.new_board.link_offset}
    saved = at.fixture.save(at, values)
    at.verify("ID is saved", saved.flash is not None and saved.flash.id == at.board, detail=flash_detail(saved))


BLUE_LED_TESTS = flag("blue_led_tests", True, "Whether to do 6 and 7b. Switch it off for boards with no blue LED")


@sheet.step(
    "6",
    "Blue LEDs",
    Scope.ONCE,
    uses=[BLUE_LED_TESTS],
    when=lambda settings: settings[BLUE_LED_TESTS],
    needs_ids=True,
    whole_string=True,
)
def blue_leds(at: At) -> None:
    last = at.present[-1]
    at.check("last ID", at.fixture.string(at).light_blue_leds(), Limit(last, last))
    how = "Every blue LED should be lit now."
    dark = at.answer(WhichBoards("Which are dark?", how=how, quantity="blue led", is_=False, among=at.boards))
    for board in at.boards:
        at.about(board).verify("blue LED lights", board not in dark.value, source=dark.source)
