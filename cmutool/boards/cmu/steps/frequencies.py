"""Steps 7i and 7j: the beeper's pitch and the CPU's clock. Revision 64 has neither step."""

from dataclasses import replace
from functools import partial

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.protocol import beeper_divider
from cmutool.boards.cmu.steps import drawings
from cmutool.boards.cmu.steps.background import BackgroundJobs
from cmutool.boards.cmu.steps.calibration import calibrating
from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.questions import TEMPERATURE
from cmutool.boards.cmu.steps.step import cmu_step, is_before_rev64
from cmutool.procedure import Limit, Number, YesNo, choice, limit, number

BEEPER = choice("beeper", "17mm", ["17mm", "13mm"], "7i: the beeper, PS1740P02E or PKM13EPYH4000")
# Each beeper's loud bands, the better one first.
BANDS = {
    "17mm": [
        limit("beeper_17mm_upper_khz", 2.8, 4.6, "kHz", "7i: the 17 mm beeper's upper loud band"),
        limit("beeper_17mm_lower_khz", 1.15, 1.4, "kHz", "7i: its lower one"),
    ],
    "13mm": [
        limit("beeper_13mm_upper_khz", 3.4, 5.2, "kHz", "7i: the 13 mm beeper's upper loud band"),
        limit("beeper_13mm_lower_khz", 1.3, 1.7, "kHz", "7i: its lower one"),
    ],
}
# The beeper sounds at its clock's frequency over one of these.
DIVIDERS = (1, 2, 4, 8)


@cmu_step(
    step_names.OCTAVE,
    "The beeper's octave",
    uses=[BEEPER, *BANDS["17mm"], *BANDS["13mm"]],
    needs=[step_names.ALARM],
    needs_ids=True,
    leaves_in_ram="clock_word",
    kept_by=step_names.SAVE,
    records_only=True,
    when=is_before_rev64,
)
def octave(at: At) -> None:
    """Measure the beeper's frequency once, and choose the divider that puts it in a loud band."""
    with calibrating(at) as calibrator:
        _choose_octave(at, calibrator)


def _choose_octave(at: At, calibrator: Calibrator) -> None:
    """Do step 7i, and leave the chosen divider among the board's pending values."""
    question = Number(
        "Beeper frequency",
        how=f"Meter to frequency. Probe the active beeper pin of CMU {at.board}. Two digits are enough.",
        drawing=drawings.BEEPER_PIN,
        quantity="beeper frequency",
        unit="kHz",
        bare=("kHz", "Hz"),
        plausible=(0.3, 25),
        resolution=0.01,
        meanwhile=BackgroundJobs(partial(calibrator.stored, at.board)),
    )
    with at.fixture.string(at).alarm_on(at.board):
        reading = at.answer(question)
        clock_khz = reading.value * beeper_divider(calibrator.stored(at.board).ram.clock_word or 0)
        at.keep("beeper clock", round(clock_khz, 4), "kHz", source=reading.source)

        loud_octave = _find_loud_octave(at, clock_khz)
        if loud_octave:
            band, divider = loud_octave
            remark = ""
        else:
            band = Limit(None, None, "kHz")
            divider = _pick_divider_by_ear(at, clock_khz)
            remark = "No octave is in a loud band, so the operator picked the loudest."

        calibrator.hold_divider(at.board, divider)
        # If step 7k is still to come, it sets the divider as it saves.
        if not at.is_due(step_names.SAVE):
            at.fixture.board(at).set_divider(divider)
        at.keep("beeper divider", divider)
        detail = None
        if step_names.CLOCK in at.steps:
            # Step 7j checks the rest of the clock word, so a run with both steps has verified all of it.
            detail = {"values": {"clock_word": calibrator.pending_of(at.board).values["clock_word"]}}
        at.check("beeper frequency", round(clock_khz / divider, 4), band, source="tool", remark=remark, detail=detail)


def _find_loud_octave(at: At, clock_khz: float) -> tuple[Limit, int] | None:
    """Return the best loud band that a divider reaches, and that divider. Return None if none does."""
    for setting in BANDS[at.settings[BEEPER]]:
        band = at.settings[setting]
        for divider in DIVIDERS:
            if band.holds(round(clock_khz / divider, 4)):
                return band, divider
    return None


def _pick_divider_by_ear(at: At, clock_khz: float) -> int:
    """Play the octaves in turn until the operator picks the loudest, and return its divider."""
    while True:
        for position, divider in enumerate(DIVIDERS, 1):
            at.fixture.board(at).set_divider(divider)
            pitch_khz = clock_khz / divider
            how = f"No octave is in a loud band. This is {position} of 4, {pitch_khz:.2f} kHz. Enter plays the next."
            if at.ask(YesNo("Is this the loudest?", how=how, quantity="loudest octave", default=False)):
                return divider


CLOCK = limit("clock_khz", 199.5, 200.5, "kHz", "7j: the clock burst at 20 °C")
CLOCK_SLOPE = number("clock_khz_per_c", 0.1, "7j: how far that range rises with each degree", low=-1, high=1)
CLOCK_LIMIT_AT_C = 20
# The paper sheet has the operator type f for each burst, and here f would mean "fail".
REPLY_TO_F = "The tool sends f by itself, over and over. Type the reading. To fail the board, type: fail"


@cmu_step(
    step_names.CLOCK,
    "CPU clock",
    uses=[CLOCK, CLOCK_SLOPE],
    needs=[step_names.TEMPERATURE],
    needs_ids=True,
    when=is_before_rev64,
)
def clock(at: At) -> None:
    """Have the board put out its clock in bursts, and check the frequency against the limit for its temperature."""
    cmu = at.fixture.board(at)
    line = at.fixture.string(at).line
    celsius = _present_temperature(at)
    shift_khz = (celsius - CLOCK_LIMIT_AT_C) * at.settings[CLOCK_SLOPE]
    has_started = False

    def keep_bursting() -> None:
        nonlocal has_started
        if not has_started or not line.busy:
            cmu.start_clock_burst()
            has_started = True

    question = Number(
        "Clock frequency",
        how=f"Probe the left hole of P3 (TX-) on CMU {at.board}. The limit is for {celsius:g} °C. "
        "Afterwards, turn the meter back to volts.",
        drawing=drawings.CLOCK_HOLE,
        quantity="clock frequency",
        unit="kHz",
        bare=("kHz", "Hz"),
        plausible=(150, 250),
        resolution=0.1,
        limit=at.settings[CLOCK].shifted(shift_khz),
        meanwhile=keep_bursting,
        not_commands={"f": REPLY_TO_F},
    )
    at.measure(question)
    # Ending the burst resets the boards. After a failure or a retry, their reset logs must still show a gap in power.
    if at.result_of(at.step) == "pass" and not at.again:
        at.fixture.end_clock_burst(at)


def _present_temperature(at: At) -> float:
    """Return the board's temperature: step 7d's of this sitting, or its own if it is calibrated, or else a new one."""
    if at.fresh_results(step_names.TEMPERATURE):
        celsius = at.earlier(step_names.TEMPERATURE, "temperature")
        if celsius is not None:
            return celsius
    cmu = at.fixture.board(at)
    new_board = at.fixture.string(at).firmware.new_board
    if cmu.value("temperature_offset") != new_board.temperature_offset:
        return cmu.temperature()
    how = f"The clock's limit depends on it. Aim the thermometer at the microcontroller, U1, of CMU {at.board}."
    return at.ask(replace(TEMPERATURE, how=how))
