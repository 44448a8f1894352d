"""By whichever route a board is reached, its standing, its label and its certificate are true."""

from contextlib import ExitStack

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from tests.histories.every_route.history import LAST_MOVE, History, Move, draw_move, draw_stock
from tests.histories.every_route.technician import Technician
from tests.histories.every_route.workshop import Stock, Workshop
from tests.support import cmutool

# Hypothesis only seeds these. Its own draws favour a few simple values, and CI has time for only a few histories.
RANDOMS = st.randoms(use_true_random=True)


class EveryRoute(RuleBasedStateMachine):
    """Makes moves in one workshop, and at the end takes every board to a pass."""

    def __init__(self):
        super().__init__()
        self.exit_stack = ExitStack()
        self.shop = None
        self.moves = []

    @initialize(random=RANDOMS)
    def open_the_workshop(self, random):
        self.shop = self.exit_stack.enter_context(Workshop(draw_stock(random)))

    @rule(random=RANDOMS)
    def make_a_move(self, random):
        self._make(draw_move(self.shop, random))

    @invariant()
    def nothing_is_wrong(self):
        assert self.shop.findings == [], History(self.shop.stock, self.moves)

    def teardown(self):
        with self.exit_stack:
            if self.shop and not self.shop.findings:
                self._make(LAST_MOVE)
                self.nothing_is_wrong()

    def _make(self, move):
        self.moves.append(move)
        move.make(self.shop)


TestEveryRoute = EveryRoute.TestCase
TestEveryRoute.settings = settings(max_examples=5, stateful_step_count=9, phases=[Phase.generate])

# Board 1 passes run 1 and fails run 3. It is on the jig when run 1 is retested for board 2.
FAILED_SINCE_ITS_PASS = History(
    Stock("rev64", fault="bypass-open"),
    [
        Move("start_test", service=True),
        Move("flash", testical=True),
        Move("repair_boards"),
        Move("break_board", place=1, fault="bypass-open"),
        Move("start_test", stop_at="failure"),
        Move("retest"),
    ],
)

# Short histories that once went wrong, and that a few random ones are unlikely to meet.
RARE_HISTORIES = {
    "step 10 assumes no firmware for a silent string": History(
        Stock("early", fault="dead"), [Move("start_test", only="10")]
    ),
    "an octave that step 7 chose is no change since the pass": History(
        Stock(seed=8228), [Move("calibrate"), Move("start_test", only="7")]
    ),
    "a run's boards do not get the labels of another string's file": History(
        Stock(fault="bypass-stuck"),
        [Move("start_test"), Move("retest", other_string=True, readings="new", kill_at_byte=200)],
    ),
    "a row that was not yet used at a failure is old after the repair": History(
        Stock(fault="bypass-stuck"),
        [Move("start_test", readings="new", stop_at="sticker"), Move("repair_boards"), Move("resume")],
    ),
    "a calibration from before a repair gives no error as left": History(
        Stock(fault="temp-sensor-dead"),
        [Move("start_test"), Move("repair_boards"), Move("retest", hasty=True, kill_at_byte=1407)],
    ),
    "a spare does not get the readings of the board whose place it takes": History(
        Stock(fault="temp-sensor-dead"),
        [Move("start_test", readings="new", stop_at="8"), Move("swap_in_spare", place=2), Move("resume")],
    ),
    "a retest that is refused a string of another revision leaves its run as it was": History(
        Stock(),
        [
            Move("break_board", string="C"),
            Move("start_test", string="C"),
            Move("retest", other_string=True),
            Move("retest", stop_at="6"),
        ],
    ),
    "a calibration alone does not pass a tested board after its repair": History(
        Stock(),
        [
            Move("start_test"),
            Move("break_board", fault="gain-error"),
            Move("calibrate", force=True),
            Move("repair_boards"),
            Move("calibrate", force=True),
        ],
    ),
    "other boards do not inherit a reading that failed just before a kill": History(
        Stock("early", size=4, seed=9755, fault="vcc-low"),
        [
            Move("swap_in_spare", place=2),
            Move("start_test", solder="vcc-low", kill_at_byte=260),
            Move("reverse_string"),
            Move("resume"),
        ],
    ),
    "a board that reads high enough to bypass may be refused a load": History(
        Stock(seed=348), [Move("edit_with_a_terminal"), Move("flash")]
    ),
    "a retest does not load a board that has failed since its pass": FAILED_SINCE_ITS_PASS,
    "a board that is repaired before a stopped run has recognised it starts over": History(
        Stock(size=3, fault="bypass-open"),
        [
            Move("start_test"),
            Move("start_test", stop_at="4"),
            Move("repair_boards", new_fault="vcc-low"),
            Move("resume"),
        ],
    ),
    "a load goes by places when one board was never numbered": History(
        Stock("early"),
        [
            Move("ids"),
            Move("reverse_string"),
            Move("break_board", string="B", place=2, fault="bypass-stuck"),
            Move("start_test", string="B", labels=True),
            Move("exchange_between_strings"),
            Move("flash", string="B", testical=True),
        ],
    ),
    "a restore leaves out a spare that has the ID of a board in the backup": History(
        Stock("rev64"),
        [
            Move("backup"),
            Move("start_test", labels=True),
            Move("reverse_string"),
            Move("swap_in_spare"),
            Move("restore"),
        ],
    ),
    "a calibration goes past a board that has no program": History(
        Stock("rev64"),
        [Move("flash", kill_at_byte=4000), Move("swap_in_spare", place=2), Move("calibrate")],
    ),
    "a dead board that is retested alone gives its absent neighbour no readings": History(
        Stock(fault="dead"), [Move("start_test"), Move("retest", failed_only=True), Move("resume", other_string=True)]
    ),
    "other boards in a resumed run do not get its readings file": History(
        Stock(), [Move("start_test", readings="old", stop_at="4"), Move("resume", other_string=True)]
    ),
    "a board in service gets no sticker when a spare with its ID hides it": History(
        Stock("rev64"), [Move("flash"), Move("swap_in_spare", place=2), Move("start_test")]
    ),
    "a changed board stays changed while a retest starts it over": History(
        Stock(fault="bypass-open"), [Move("start_test"), Move("console_write"), Move("retest", stop_at="6")]
    ),
    "a renumbered board keeps its pass through another's retest": History(
        Stock(fault="bypass-open"), [Move("start_test"), Move("ids", first=17), Move("retest", stop_at="6")]
    ),
    "step 3 is in the history of a board that had lost its program": History(
        Stock(), [Move("flash", kill_at_byte=4000), Move("start_test")]
    ),
    "a spare in a dead board's place leaves no repair on that board": History(
        Stock(fault="dead"), [Move("start_test", stop_at="failure"), Move("swap_in_spare", place=2), Move("resume")]
    ),
    "a passed board that is brought to another's retest is not judged": History(
        Stock(fault="bypass-open"),
        [Move("start_test"), Move("repair_boards"), Move("reverse_string"), Move("retest", failed_only=True)],
    ),
    "an LED that was left lit behind a dead board fails no board": History(
        Stock(), [Move("backup"), Move("break_board", fault="dead"), Move("start_test", stop_at="4")]
    ),
    "a miscount does not drop a calibrated board from its run": History(
        Stock(seed=8527), [Move("start_test", string="C", labels=True, mishaps=0.05, slip_mv=16, seed=644)]
    ),
    "a slip that a write to the flash hides gives no error as found": History(
        Stock(), [Move("start_test", slip_mv=16, stop_at="7j"), Move("console_write"), Move("resume")]
    ),
    "a wrong reference that a repair hides gives no error as found": History(
        Stock(fault="temp-sensor-dead"),
        [Move("start_test", instrument="thermometer high"), Move("repair_boards"), Move("retest")],
    ),
    "a failure counts in the yield though an older run passes the board later": History(
        Stock(size=3, fault="gain-error"),
        [Move("start_test", stop_at="4"), Move("start_test"), Move("repair_boards"), Move("resume", as_left=True)],
    ),
    "an unsaved calibration gives no error as left once the board has failed": History(
        Stock(size=3),
        [
            Move("start_test", kill_at_byte=1811),
            Move("break_board", fault="gain-error"),
            Move("break_board", fault="temp-sensor-dead"),
            Move("resume"),
        ],
    ),
    "a save that was killed gives no error as left": History(
        Stock("rev64", size=3, seed=8077),
        [
            Move("start_test", string="B", labels=True, stop_at="6"),
            Move("resume", as_left=True, breaks="bypass-open", kill_at_byte=1292),
        ],
    ),
}


@pytest.mark.parametrize("name", RARE_HISTORIES)
def test_rare_history(name):
    assert RARE_HISTORIES[name].play() == []


def test_a_retest_records_no_repair_for_a_board_that_it_does_not_test():
    with Workshop(FAILED_SINCE_ITS_PASS.stock) as shop:
        for move in FAILED_SINCE_ITS_PASS.moves:
            move.make(shop)
        assert "Repair for" not in cmutool("history", "1:1").out
        assert "Repair for" in cmutool("history", "1:2").out


def test_a_stopped_run_repeats_its_early_steps_after_a_repair_that_another_run_recorded():
    with Workshop(Stock(size=3, fault="bypass-open")) as shop:
        Move("start_test").make(shop)
        Move("start_test", stop_at="4").make(shop)
        Move("repair_boards").make(shop)
        Move("retest").make(shop)
        Move("break_board", place=3, fault="vcc-low").make(shop)
        Move("resume").make(shop)
        assert "JTAG+ voltage" in cmutool("history", "2:3").out


def test_a_silent_retest_fails_no_board_that_is_off_the_jig(monkeypatch):
    # This technician also answers for the passed board, which they left in its tray.
    monkeypatch.setattr(Technician, "_holds_the_same_board", lambda *_: True)
    moves = [
        Move("break_board", fault="bypass-open"),
        Move("break_board", place=3, fault="dead"),
        Move("start_test", hasty=True),
        Move("retest", failed_only=True, hasty=True),
    ]
    assert History(Stock(size=3), moves).play() == []


def test_a_rewound_workshop_goes_on_as_if_nothing_had_happened():
    def play(detour):
        with Workshop(Stock("early")) as shop:
            Move("calibrate").make(shop)
            if detour:
                with shop.rewinding_afterwards():
                    Move("console_write").make(shop)
            Move("api_calibrate", slip_mv=27, force=True).make(shop)
            conditions = [board.condition() for board in shop.used_boards()]
            flashes = [(condition.calibration, condition.readings) for condition in conditions]
            return flashes, list(shop.model.entries), shop.clock.now(), shop.findings

    assert play(detour=True) == play(detour=False)
