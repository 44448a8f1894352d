"""Section P: shorts, and the board's rails."""

from cmutool.boards.ltc6811 import limits, protocol
from cmutool.boards.ltc6811.chain_step import ChainStep
from cmutool.boards.ltc6811.fixture import At, Ltc6811Fixture
from cmutool.boards.ltc6811.protocol import Command
from cmutool.boards.ltc6811.reading import check_volts, read, send_run
from cmutool.procedure import Limit, Number, Scope, Sheet, Words, YesNo

sheet = Sheet[Ltc6811Fixture](ChainStep)
QUANTITIES = {"rail voltage": "V", "reference voltage": "V"}


@sheet.step("P1", "No shorts", Scope.EACH, boards="unpowered")
def no_shorts(at: At) -> None:
    ohms = at.settings[limits.SHORT_OHMS]
    apart = at.answer(
        YesNo(
            f"Does every pair measure {ohms:g} Ω or more?",
            how="With nothing connected to the board, test continuity among the cell inputs, the balance inputs, "
            "3 V, 5 V, fused VBAT+ and fused VBAT-.",
            look=lambda look: float(look("lowest resistance", at.board)) >= ohms,
            action="disconnect",
        )
    )
    pair = "" if apart.value else at.ask(Words("Which pair is shorted?", quantity="shorted pair", unattended=""))
    at.verify("no pair is shorted", apart.value, source=apart.source, if_failed=pair and f"Shorted: {pair}.")


@sheet.step("P2", "Power up and configure", Scope.ONCE, boards="powered")
def configure(at: At) -> None:
    send_run(at, record_pass=True)


@sheet.step("P3", "The 5 V rail", Scope.EACH, needs=["P2"])
def rail(at: At) -> None:
    at.measure(_to_ground("5 V", "rail voltage", at.settings[limits.RAIL]))


@sheet.step("P4", "The 3 V reference", Scope.EACH, needs=["P2"])
def reference(at: At) -> None:
    limit, error = at.settings[limits.REFERENCE], at.settings[limits.METER_TOLERANCE]
    at.measure(_to_ground("3 V", "reference voltage", Limit(limit.shifted(-error).low, limit.shifted(error).high, "V")))


@sheet.step("P5", "The rails as the chip measures them", Scope.ONCE, needs=["P2"])
def rails_by_adc(at: At) -> None:
    at.fixture.link.send(Command.CLRSTAT)
    at.fixture.chain.convert(protocol.CONVERT_STATUS)
    for on, status in read(at, *protocol.STATUS_GROUPS):
        _, _, analog, digital, *_ = protocol.words(status)
        check_volts(on, "analog supply VA", analog, limits.RAIL)
        check_volts(on, "digital supply VD", digital, limits.DIGITAL_RAIL)
    measure_reference(at, at.settings[limits.REFERENCE])


def measure_reference(at: At, limit: Limit) -> dict[int, float]:
    """The volts of each board on which it is within the limit."""
    at.fixture.link.send(Command.CLRAUX)
    at.fixture.chain.convert(protocol.CONVERT_AUX)
    counts = [(on, protocol.words(aux)[2]) for on, aux in read(at, Command.RDAUXB)]
    return {
        on.board: count / protocol.COUNTS_PER_VOLT
        for on, count in counts
        if check_volts(on, "reference REF", count, limit)
    }


def _to_ground(net: str, quantity: str, limit: Limit) -> Number:
    return Number(
        f"Voltage of the {net} net",
        how=f"Measure from the {net} net to VBAT-. The tool keeps the chip awake meanwhile.",
        quantity=quantity,
        unit="V",
        bare=("V", "mV"),
        plausible=(0, 60),
        resolution=0.001,
        limit=limit,
    )
