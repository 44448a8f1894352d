"""Sections T, D, V and G: the chip's tests of itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from cmutool.boards.ltc6811 import protocol
from cmutool.boards.ltc6811.chain_step import ChainStep, StepOnCells
from cmutool.boards.ltc6811.fixture import At, Ltc6811Fixture
from cmutool.boards.ltc6811.protocol import CELLS, Command, Conversion
from cmutool.boards.ltc6811.reading import NOT_CONVERTED, read
from cmutool.procedure import Scope, Sheet

on_cells = Sheet[Ltc6811Fixture](StepOnCells)
on_any_power = Sheet[Ltc6811Fixture](ChainStep)


@dataclass(frozen=True)
class Bank:
    clear: Command
    tests: Sequence[Conversion]
    groups: Sequence[Command]
    words: Sequence[str]


_STATUS = Bank(Command.CLRSTAT, protocol.STATUS_SELF_TESTS, protocol.STATUS_GROUPS, ("SC", "ITMP", "VA", "VD"))
_CELLS = Bank(Command.CLRCELL, protocol.CELL_SELF_TESTS, protocol.CELL_GROUPS, [f"cell {cell}" for cell in CELLS])
_AUX = Bank(Command.CLRAUX, protocol.AUX_SELF_TESTS, protocol.AUX_GROUPS, [*(f"GPIO{n}" for n in range(1, 6)), "REF"])


@on_cells.step("T1", "Status self test 1", Scope.ONCE)
def status_first(at: At) -> None:
    _self_test(at, _STATUS, 1)


@on_cells.step("T2", "Status self test 2", Scope.ONCE)
def status_second(at: At) -> None:
    _self_test(at, _STATUS, 2)
    _tidy_status(at)


@on_cells.step("D1", "The decoder's flag can be set", Scope.ONCE)
def decoder_flag(at: At) -> None:
    at.fixture.link.send(Command.CLRSTAT)
    for on, status in read(at, Command.RDSTATB):
        stuck = "The flag is stuck at 0, so it could not show a bad decoder."
        on.verify("MUXFAIL is set by a clear", protocol.decoder_failed(status), if_failed=stuck)


@on_cells.step("D2", "The chip's multiplexer decoder", Scope.ONCE)
def decoder(at: At) -> None:
    at.fixture.chain.convert(protocol.DIAGNOSE)
    for on, status in read(at, Command.RDSTATB):
        inside = "MUXFAIL stays 1. The fault is inside the LTC6811, not in the ADG731."
        on.verify("decoder passes its diagnosis", not protocol.decoder_failed(status), if_failed=inside)
    _tidy_status(at)


@on_cells.step("V1", "Cell self test 1", Scope.ONCE)
def cells_first(at: At) -> None:
    _self_test(at, _CELLS, 1)


@on_cells.step("V2", "Cell self test 2", Scope.ONCE)
def cells_second(at: At) -> None:
    _self_test(at, _CELLS, 2)
    at.fixture.link.send(Command.CLRCELL)


@on_any_power.step("G1", "GPIO self test 1", Scope.ONCE)
def aux_first(at: At) -> None:
    _self_test(at, _AUX, 1)


@on_any_power.step("G2", "GPIO self test 2", Scope.ONCE)
def aux_second(at: At) -> None:
    _self_test(at, _AUX, 2)
    at.fixture.link.send(Command.CLRAUX)


def _self_test(at: At, bank: Bank, number: int) -> None:
    pattern = protocol.SELF_TEST_PATTERNS[number - 1]
    at.fixture.link.send(bank.clear)
    at.fixture.chain.convert(bank.tests[number - 1])
    for on, data in read(at, *bank.groups):
        # The second status group ends in flags, which are not part of the test.
        for name, word in zip(bank.words, protocol.words(data), strict=False):
            advice = NOT_CONVERTED if word == protocol.NOT_CONVERTED else f"It reads {word:04X}. Replace the LTC6811."
            on.verify(f"{name} word is {pattern:04X}", word == pattern, if_failed=advice)


def _tidy_status(at: At) -> None:
    """A clear sets the thermal shutdown flag, and only a read takes it away."""
    at.fixture.link.send(Command.CLRSTAT)
    read(at, Command.RDSTATB)
