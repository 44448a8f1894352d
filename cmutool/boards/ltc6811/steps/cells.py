"""Section O: the cells' voltages, and open wires."""

from collections.abc import Sequence

from cmutool.boards.ltc6811 import limits, protocol
from cmutool.boards.ltc6811.chain_step import StepOnCells
from cmutool.boards.ltc6811.fixture import At, Ltc6811Fixture, Readings
from cmutool.boards.ltc6811.protocol import CELLS, Command, Conversion
from cmutool.boards.ltc6811.reading import check_volts, read
from cmutool.procedure import Limit, Scope, Sheet

sheet = Sheet[Ltc6811Fixture](StepOnCells)
ANY_VOLTAGE = Limit(None, None, "V")
_NOT_ZERO = Limit(0.1, None, "mV")


@sheet.step("O1", "Cell voltages", Scope.ONCE)
def voltages(at: At) -> None:
    measure_cells(at)


@sheet.step("O2", "Cells with the pins pulled up", Scope.ONCE, kept_by="O4", records_only=True)
def pull_up(at: At) -> None:
    at.fixture.carried.pulled_up = _pulled(at, protocol.PULL_UP, "pulled up")


@sheet.step("O3", "Cells with the pins pulled down", Scope.ONCE, kept_by="O4", records_only=True)
def pull_down(at: At) -> None:
    at.fixture.carried.pulled_down = _pulled(at, protocol.PULL_DOWN, "pulled down")


@sheet.step("O4", "Open wires", Scope.ONCE, needs=["O2", "O3"])
def open_wires(at: At) -> None:
    carried = at.fixture.carried
    if at.again or not carried.pulled_up.keys() & carried.pulled_down.keys() >= set(at.boards):
        pull_up.action(at)
        pull_down.action(at)
    for board in at.boards:
        if board in carried.pulled_up and board in carried.pulled_down:
            _judge_pins(at.about(board), carried.pulled_up[board], carried.pulled_down[board])


def measure_cells(at: At) -> Readings:
    at.fixture.link.send(Command.CLRCELL)
    at.fixture.chain.convert(protocol.CONVERT_CELLS)
    return read_cells(at, "voltage", Limit(at.settings[limits.CELL_MIN], at.settings[limits.CELL_MAX], "V"))


def read_cells(at: At, name: str, limit: Limit = ANY_VOLTAGE) -> Readings:
    """Records what the cell registers hold, and returns it for the boards whose twelve are all within the limit."""
    readings = {}
    for on, data in read(at, *protocol.CELL_GROUPS):
        counts = protocol.words(data)
        with at.together():
            good = [check_volts(on, f"cell {cell} {name}", counts[cell - 1], limit) for cell in CELLS]
        if all(good):
            readings[on.board] = [count / protocol.COUNTS_PER_VOLT for count in counts]
    return readings


def _pulled(at: At, conversion: Conversion, name: str) -> Readings:
    at.fixture.link.send(Command.CLRCELL)
    # An open pin's filter capacitor takes two whole passes to move, so each is waited for.
    at.fixture.chain.convert(conversion)
    at.fixture.chain.convert(conversion)
    return read_cells(at, name)


def _judge_pins(on: At, up: Sequence[float], down: Sequence[float]) -> None:
    not_sunk = Limit(-on.settings[limits.OPEN_WIRE], None, "mV")
    # Pin n shows in the cell above it, whose place in the lists is n. The end pins show as a cell that reads zero.
    signs = [
        ("pulled up", up[0], _NOT_ZERO),
        *(("pulled up less pulled down", up[pin] - down[pin], not_sunk) for pin in range(1, 12)),
        ("pulled down", down[11], _NOT_ZERO),
    ]
    pins = {f"C{pin}": (name, round(volts * 1000, 1), limit) for pin, (name, volts, limit) in enumerate(signs)}
    opened = ", ".join(pin for pin, (_, millivolts, limit) in pins.items() if not limit.holds(millivolts))
    on.verify("every pin is connected", not opened, if_failed=f"Open: {opened}. Check its wire, connector and filter.")
    for pin, (name, millivolts, limit) in pins.items():
        on.check(f"pin {pin} {name}", millivolts, limit, if_failed=f"Pin {pin} is open.")
