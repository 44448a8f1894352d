"""`test lithiumate-fixture`: the board tests itself on Elithion's fixture, and the operator counts its blinks."""

from collections.abc import Sequence

from cmutool.boards.lithiumate import drawings
from cmutool.boards.lithiumate.blinks import FAILURES, STAGES, Blinks, record_blinks
from cmutool.boards.lithiumate.board_types import Half, Place
from cmutool.boards.lithiumate.tray import BEGIN, NEXT, TYPE, At, Tray, halves
from cmutool.procedure import Measurement, Number, Scope, Sheet, Suspect, limit

sheet = Sheet[Tray]()

FIXTURE_VOLTS = limit("fixture_v", 2.9, 3.1, "V", "The fixture's output with no board on it")
QUANTITIES = {"fixture voltage": "V"}
_NOT_MEASURED = "The fixture's voltage was not measured."


@sheet.step("fixture", "Power the fixture", Scope.ONCE, uses=[FIXTURE_VOLTS], judges=False, optional=True)
def power_fixture(at: At) -> None:
    question = Number(
        "Fixture's output",
        how="Work at room temperature, or good boards will give codes 5 and 6.\n"
        "Power the fixture, with no board on it. Measure from its red wire (B+) to its black wire (B-), and set "
        "3.0 V with its trimmer. Dual boards take two fixtures: set both. With no meter at hand, s skips this.",
        quantity="fixture voltage",
        unit="V",
        bare=("V", "mV"),
        plausible=(1.0, 6.0),
        resolution=0.001,
        limit=at.settings[FIXTURE_VOLTS],
    )
    at.measure(question, if_failed="Turn the fixture's trimmer until it gives 3.0 V.")


@sheet.step("self-test", "Count blinks", Scope.BLOCK)
def self_test(at: At) -> None:
    # The set-up may be skipped for want of a meter, but the verdict must then say so.
    (at.drop_caveat if at.about(None).result_of(power_fixture.name) == "pass" else at.add_caveat)(_NOT_MEASURED)
    codes = [_test_half(at, half) for half in halves(at)]
    if any(code in FAILURES and FAILURES[code].failed == "bus" for code in codes):
        at.say(drawings.TRACES)


def _test_half(at: At, half: Half) -> str:
    question = Blinks(
        f"Blinks of the {half.colour} half?" if half.colour else "Blinks?",
        how=_hook_up(half, halves(at)),
        quantity=half.key("blinks"),
        action=half.key(f"fixture {drawings.switch_position(half).lower()}"),
    )
    seen = at.answer(question)
    if diagnosis := FAILURES.get(seen.value):
        detail = {"diagnosis": diagnosis.as_json()}
        record_blinks(at, half, seen, good=1, sticker=seen.value, remark=str(diagnosis), detail=detail)
    else:
        record_blinks(at, half, seen, good=1, remark=f"Passed: {', '.join(STAGES)}.")
    return seen.value


def _hook_up(half: Half, board: tuple[Half, ...]) -> str:
    drawing = drawings.dual_head(board, half) if half.colour else drawings.generic_head(half)
    whose = f"the {half.colour} cable's fixture" if half.colour else "the fixture"
    steps = [f"Slide the switch of {whose} to {drawings.switch_position(half)}."]
    if half is board[0]:
        if board[-1].place is Place.NEGATIVE:
            steps.append("If the head has a probe on C-, fill that pad's hole with solder first.")
        steps.append("Connect the board the same way round as the PCB in the test head.")
    steps.append("Press that fixture's button. A failure's code comes 3 times: count one group.")
    return "\n".join([drawing, *(f"{number}. {step}" for number, step in enumerate(steps, 1))])


def suspects(measurements: Sequence[Measurement]) -> list[Suspect]:
    """What each failure's code points to."""
    codes = dict.fromkeys(m.sticker for m in measurements if m.result == "fail" and m.sticker in FAILURES)
    return [Suspect(part, FAILURES[code].meaning) for code in codes if code for part in FAILURES[code].parts]


STEPS = [BEGIN, power_fixture, TYPE, self_test, NEXT]
