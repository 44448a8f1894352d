"""Section C: the chain answers, and the watchdog restores the defaults."""

from cmutool.boards.ltc6811 import limits, protocol
from cmutool.boards.ltc6811.chain_step import ChainStep
from cmutool.boards.ltc6811.fixture import At, Ltc6811Fixture
from cmutool.boards.ltc6811.protocol import AFTER_RESET, Command, in_hex
from cmutool.boards.ltc6811.reading import ANSWERS, in_play, read, send_run
from cmutool.procedure import Scope, Sheet

sheet = Sheet[Ltc6811Fixture](ChainStep)
# From bit 0 of CFGR0.
_BITS = ("ADCOPT", "DTEN", "REFON", "GPIO1", "GPIO2", "GPIO3", "GPIO4", "GPIO5")


@sheet.step("C1", "Communication", Scope.ONCE, boards="powered")
def communication(at: At) -> None:
    for on, _ in read(at, Command.RDCFGA):
        on.verify(ANSWERS, True)
    if in_play(at):
        send_run(at, record_pass=True)


@sheet.step("C2", "Defaults after the watchdog", Scope.ONCE, needs=["C1"])
def defaults(at: At) -> None:
    mask = at.settings[limits.CONFIG_MASK]
    at.fixture.chain.let_watchdog_fire()
    for on, block in read(at, Command.RDCFGA):
        good = protocol.same_configuration(block, AFTER_RESET, mask)
        on.verify("defaults are restored", good, remark=f"Read {in_hex(block)}.{_differences(block, mask)}")
        for pin in ("GPIO1", "GPIO2"):
            on.keep(f"{pin} level", block[0] >> _BITS.index(pin) & 1)


def _differences(block: bytes, mask: int) -> str:
    wrong = (block[0] ^ AFTER_RESET[0]) & mask
    text = "".join(f" {name} is {block[0] >> bit & 1}." for bit, name in enumerate(_BITS) if wrong >> bit & 1)
    return text + (" The watchdog did not fire." if "REFON" in text else "")
