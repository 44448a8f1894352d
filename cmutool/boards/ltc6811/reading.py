"""Reads registers for a step's boards, and records it against a board that does not answer as it should."""

from collections.abc import Iterable, Iterator

from cmutool.boards.ltc6811 import protocol
from cmutool.boards.ltc6811.fixture import At
from cmutool.boards.ltc6811.link import TRIES, Replies
from cmutool.boards.ltc6811.protocol import RUN, Command, Lost, Reply, in_hex
from cmutool.procedure import Limit, Setting

ANSWERS = "answers with a valid PEC"
CONFIGURED = "configuration reads back"
NOT_CONVERTED = "The register still reads FFFF, so the chip did not convert."


def in_play(at: At) -> list[int]:
    """The step's boards, less those that have stopped answering or obeying in this attempt."""
    results = {board: at.about(board).results(at.step) for board in at.boards}
    return [
        board
        for board in at.boards
        if not any(m.name in (ANSWERS, CONFIGURED) and m.result != "pass" for m in results[board])
    ]


def devices_of(at: At, boards: Iterable[int]) -> list[int]:
    return [at.fixture.device(board) for board in boards]


def read(at: At, *groups: Command) -> Iterator[tuple[At, bytes]]:
    """Each board that gave all the groups, with their bytes in a row."""
    data = dict.fromkeys(in_play(at), b"")
    for group in groups:
        if data:
            replies = at.fixture.link.read(group, devices_of(at, data))
            data = {on.board: data[on.board] + block for on, block in heard(at, replies, data)}
    return ((at.about(board), joined) for board, joined in data.items())


def heard(at: At, replies: Replies, boards: Iterable[int], name: str = ANSWERS) -> list[tuple[At, bytes]]:
    """Each board that gave a good block. The others fail, unless they are cut off by a silent one."""
    good = []
    for on in map(at.about, boards):
        device = at.fixture.device(on.board)
        reply = replies[device]
        if isinstance(reply, bytes):
            good.append((on, reply))
        elif reply is Lost.SILENT and replies.get(device - 1) is Lost.SILENT:
            on.record(name, "untested", remark="A board before it in the chain is silent.")
        else:
            on.verify(name, False, if_failed=_advice(device, reply))
            if reply is Lost.SILENT and name == ANSWERS and not at.roster[on.board].sticker:
                on.warn(f"No LTC6811 answers at place {device} of the chain. Board {on.board} is dead or unplugged.")
    return good


def send_run(at: At, record_pass: bool = False) -> None:
    boards = in_play(at)
    for on, block in heard(at, at.fixture.chain.run(devices_of(at, boards)), boards):
        if record_pass or not protocol.same_configuration(block, RUN):
            check_read_back(on, CONFIGURED, block, RUN)


def check_read_back(on: At, name: str, block: bytes, written: bytes) -> bool:
    good = protocol.same_configuration(block, written)
    return on.verify(name, good, if_failed=f"Wrote {in_hex(written)} and read {in_hex(block)}.")


def check_volts(on: At, name: str, word: int, limit: Limit | Setting[Limit], if_failed: str = "") -> bool:
    volts = protocol.volts(word)
    if volts is None:
        on.record(name, "fail", source="wire", remark=NOT_CONVERTED)
        return False
    return on.check(name, volts, limit, if_failed=if_failed)


def _advice(device: int, reply: Reply) -> str:
    if reply is Lost.GARBLED:
        return f"Bad PEC in {TRIES} tries. Check the isoSPI cable and transformer, and spi_mode against the straps."
    if device > 1:
        return "No answer from the LTC6811. Check its power, the cable from the board before it, and the board count."
    return (
        "No answer from the LTC6811. Before you blame the board, check its power, "
        "the cable to port A, the LTC6820's power, and spi_mode against the straps."
    )
