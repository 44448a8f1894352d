"""Section B: each cell's discharge switch and resistor."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import median

from cmutool.boards.ltc6811 import limits, protocol
from cmutool.boards.ltc6811.chain import Discharge
from cmutool.boards.ltc6811.chain_step import StepOnCells
from cmutool.boards.ltc6811.fixture import At, Ltc6811Fixture
from cmutool.boards.ltc6811.link import TRIES, Muted
from cmutool.boards.ltc6811.protocol import CELLS, RUN, Command
from cmutool.boards.ltc6811.reading import CONFIGURED, check_read_back, devices_of, heard, in_play, read, send_run
from cmutool.boards.ltc6811.steps.cells import measure_cells, read_cells
from cmutool.procedure import Answer, Do, Limit, NotTested, Number, Scope, Settings, Sheet

sheet = Sheet[Ltc6811Fixture](StepOnCells)
QUANTITIES = {f"cell {cell} resistor voltage {state}": "V" for cell in CELLS for state in ("on", "off")}
_SOUND_CELLS = ("O1", "O2", "O3", "O4")
_PAIRS = range(1, 7)


class _CutOff(Exception):
    """Takes a question off the screen, since the discharge that it asks about has ended."""


def _by_meter(settings: Settings) -> bool:
    return settings[limits.BALANCE_METHOD] == "meter"


@sheet.step("B1", "Cells at rest", Scope.ONCE, needs=_SOUND_CELLS, kept_by="B3")
def at_rest(at: At) -> None:
    # Reading it clears the thermal shutdown flag, for B5.
    read(at, Command.RDSTATB)
    at.fixture.carried.loaded = set()
    good = measure_cells(at)
    at.fixture.carried.at_rest |= {board: good.get(board, []) for board in at.boards}
    at.fixture.link.send(Command.CLRCELL)


@sheet.step("B2", "Discharge, pair by pair", Scope.ONCE, needs=[*_SOUND_CELLS, "B1"], kept_by="B3")
def discharge_pairs(at: At) -> None:
    chain, boards = at.fixture.chain, _fit_to_discharge(at)
    for pair in _PAIRS:
        if boards:
            with chain.discharging([pair, pair + 6], devices_of(at, boards)) as discharge:
                chain.wait(at.settings[limits.BALANCE_SETTLE] / 1000)
                chain.convert(protocol.convert_pair_under_load(pair))
                held = not discharge.ended
            boards = _switched(at, boards, discharge, f"cells {pair} and {pair + 6} switch on and off")
            if not held:
                raise NotTested(f"The discharge of cells {pair} and {pair + 6} ended before it was measured.")
    at.fixture.carried.loaded = set(boards)


@sheet.step(
    "B3",
    "Drop under load",
    Scope.ONCE,
    needs=[*_SOUND_CELLS, "B1", "B2"],
    when=lambda settings: not _by_meter(settings),
)
def drops(at: At) -> None:
    carried = at.fixture.carried
    _discharge_unless_done(at)
    loaded = at.among(board for board in at.boards if board in carried.loaded)
    for board, volts in read_cells(loaded, "under load").items():
        _judge_drops(at.about(board), carried.at_rest[board], volts)


@sheet.step("B4", "The discharge resistors", Scope.EACH, needs=[*_SOUND_CELLS, "B1", "B2"], when=_by_meter)
def resistors(at: At) -> None:
    share, leak = at.settings[limits.BALANCE_ON] / 100, at.settings[limits.BALANCE_OFF] / 1000
    for cell in CELLS if _fit_to_discharge(at) else ():
        on = _across(cell, "on", Limit(round(share * at.fixture.carried.at_rest[at.board][cell - 1], 4), None, "V"))
        reading = _read_under_load(at, cell, on)
        if reading is None:
            return
        assert on.limit
        at.check(on.quantity, reading.value, on.limit, source=reading.source, if_failed=_too_little(cell))
        at.measure(_across(cell, "off", Limit(-leak, leak, "V")), if_failed=f"The switch of cell {cell} stays on.")


@sheet.step("B5", "Discharge off, and no overheating", Scope.ONCE, needs=[*_SOUND_CELLS, "B1", "B2"])
def afterwards(at: At) -> None:
    link, unjudged = at.fixture.link, at
    _discharge_unless_done(at)
    send_run(at, record_pass=True)
    for tries_left in reversed(range(TRIES)):
        retries, at.fixture.carried.loaded = link.retries, set()
        flags = [(on, protocol.overheated(status)) for on, status in read(unjudged, Command.RDSTATB)]
        # A read that had to be repeated has cleared the flag that it lost, so then only a set flag says anything.
        doubtful = [on.board for on, overheated in flags if link.retries > retries and not overheated]
        for on, overheated in flags:
            if on.board not in doubtful:
                on.verify("no thermal shutdown", not overheated, if_failed="The chip overheated. Look for a short.")
        unjudged = at.among(doubtful, again=False)
        if not doubtful:
            return
        if tries_left:
            discharge_pairs.action(unjudged)
    raise NotTested("Each read of the thermal shutdown flag was garbled, and reading clears it.")


def _fit_to_discharge(at: At) -> list[int]:
    """No board discharges unless its cells were found good since it got its power."""
    rest = at.fixture.carried.at_rest
    if at.again or not rest.keys() >= set(at.boards):
        at_rest.action(at)
    return [board for board in in_play(at) if rest[board]]


def _discharge_unless_done(at: At) -> None:
    if at.again or not at.fixture.carried.loaded >= set(at.boards):
        at_rest.action(at)
        discharge_pairs.action(at.among(at.boards, again=False))


def _switched(at: At, boards: list[int], discharge: Discharge, name: str = "") -> list[int]:
    """The boards that read back both configurations. With a `name`, that is recorded as a pass."""
    if at.fixture.link.muted:
        raise Muted
    for replies, written in ((discharge.read_when_on, discharge.written), (discharge.read_when_off, RUN)):
        for on, block in heard(at, replies, boards):
            if not protocol.same_configuration(block, written):
                check_read_back(on, CONFIGURED, block, written)
        boards = [board for board in in_play(at) if board in boards]
    for board in boards if name else []:
        at.about(board).verify(name, True)
    return boards


def _judge_drops(on: At, rest: Sequence[float], loaded: Sequence[float]) -> None:
    least, spread = on.settings[limits.BALANCE_MIN], on.settings[limits.BALANCE_SPREAD]
    drops_mv = [round((before - after) * 1000, 1) for before, after in zip(rest, loaded, strict=True)]
    if max(drops_mv) < least:
        advice = 'If this design discharges outside the sense path, start a new run with bal_method = "meter".'
        on.verify("discharge shows in the readings", False, if_failed=advice)
    for cell, drop in zip(CELLS, drops_mv, strict=True):
        stuck = f"The switch of cell {cell} is open or always on, or its resistor is open."
        on.check(f"cell {cell} drop", drop, Limit(least, None, "mV"), if_failed=stuck)
    shares = [drop / before if before else 0.0 for drop, before in zip(drops_mv, rest, strict=True)]
    usual = median(shares)
    if usual <= 0:
        on.verify("most cells drop", False)
        return
    for cell, share in zip(CELLS, shares, strict=True):
        apart = round((share / usual - 1) * 100, 1)
        advice = _too_little(cell) if apart < 0 else f"Cell {cell} drops too far. Check its resistor and its wires."
        on.check(f"cell {cell} drop from the median", apart, Limit(-spread, spread, "%"), if_failed=advice)


def _too_little(cell: int) -> str:
    return f"Cell {cell} discharges too little. Check its switch and its resistor."


def _across(cell: int, state: str, limit: Limit) -> Number:
    return Number(
        f"Cell {cell}'s resistor, switched {state}",
        how=f"Measure across the discharge resistor of cell {cell}. Its discharge is now {state.upper()}.",
        quantity=f"cell {cell} resistor voltage {state}",
        unit="V",
        bare=("V", "mV"),
        plausible=(-0.2, 6),
        resolution=0.001,
        limit=limit,
    )


def _read_under_load(at: At, cell: int, question: Number) -> Answer[float] | None:
    """None if the board did not switch."""
    pair = (cell - 1) % 6 + 1

    def watch() -> None:
        if discharge.ended:
            raise _CutOff

    while True:
        reading = None
        with at.fixture.chain.discharging([pair, pair + 6], devices_of(at, [at.board])) as discharge:
            block = discharge.read_when_on[at.fixture.device(at.board)]
            if isinstance(block, bytes) and protocol.same_configuration(block, discharge.written):
                with suppress(_CutOff):
                    answer = at.answer(replace(question, meanwhile=watch))
                    # If the tool was held up meanwhile, the watchdog has switched off behind the operator's back.
                    at.fixture.chain.tend()
                    reading = None if discharge.ended else answer
        if not _switched(at, [at.board], discharge):
            return None
        if reading:
            return reading
        how = f"Discharge is off again: it may last {at.settings[limits.DISCHARGE_MAX]:g} s at a time."
        at.ask(Do(f"Ready to measure cell {cell}?", how=how))
