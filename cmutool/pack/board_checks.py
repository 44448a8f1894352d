"""Judges the boards of a pack: whether each is fit to guard a cell, and whether all of them are there."""

from functools import partial
from statistics import mode

from cmutool.boards.cmu.calibration.origin import Origin, RecordLookup, no_record, origin_of
from cmutool.boards.cmu.protocol import REV64, Firmware
from cmutool.common.text import format_ids
from cmutool.pack.cells import Cell
from cmutool.pack.findings import Verdicts, record_accepted
from cmutool.pack.fixture import At
from cmutool.pack.known_boards import KnownBoard
from cmutool.pack.phrases import Phrase
from cmutool.records.packs import Pack

_NEVER_CALIBRATED = Phrase("was never calibrated, so its readings may be far out. Take it out, and calibrate it")


def judge_boards(at: At) -> None:
    """Judge each board's standing, calibration and program, and look for boards that the pack has lost."""
    fixture = at.fixture
    if not (fixture.string and fixture.pack and fixture.cells):
        return
    verdicts = Verdicts(at, fixture.acceptance)
    known_boards = fixture.known_boards
    for known in known_boards.certain.values():
        _judge_standing(verdicts, "standing allows service", known)
    for known in known_boards.possible.values():
        _judge_standing(verdicts, "an older record allows service", known)

    for cell in fixture.cells:
        _judge_calibration(at, verdicts, cell, fixture.string.firmware)
    _judge_programs(verdicts, fixture.programs)
    verdicts.record()
    _judge_missing_boards(at, fixture.pack)


def _judge_standing(verdicts: Verdicts, name: str, known: KnownBoard) -> None:
    """Judge a board's standing, and record its flash. One that failed, changed or was scrapped needs attention."""
    detail = None
    if known.is_certain and known.flash is not None:
        detail = {"flash": dict(known.flash)}
    standing = known.standing
    problem = Phrase(known.predicate.removesuffix("."))
    verdicts.verify(known.id, name, standing.may_go_into_service, problem, accept_as=standing.summary, detail=detail)


def _judge_calibration(at: At, verdicts: Verdicts, cell: Cell, firmware: Firmware) -> None:
    """Fail a board whose values are all a new board's. A calibration can arrive at any one of them by chance."""
    fields = ["voltage_word", "temperature_offset"]
    if firmware is not REV64:
        # A new rev64 board works its link offset out from its chip.
        fields.append("link_offset")
    recorded: RecordLookup = no_record
    if cell.fingerprint:
        recorded = partial(at.last_passed, fingerprint=cell.fingerprint)
    new_fields = []
    for field in fields:
        if cell.flash is None or origin_of(cell.flash, field, firmware, recorded) is Origin.NEW_BOARD:
            new_fields.append(field)
    was_calibrated = new_fields != fields
    verdicts.verify(cell.id, "was calibrated", was_calibrated, _NEVER_CALIBRATED, accept_as="never calibrated")
    if was_calibrated and "voltage_word" in new_fields:
        at.warn(f"CMU {cell.id} has a new board's voltage word, perhaps by chance. Compare its reading with a meter's.")


def _judge_programs(verdicts: Verdicts, programs: dict[int, str]) -> None:
    """Judge whether each board runs the program that most do. The programs' thresholds and status bytes differ."""
    if not programs:
        return
    usual = mode(programs.values())
    for id, program in programs.items():
        problem = Phrase(f"runs {program}, and the rest of the pack {usual}. Take it out, and load {usual}")
        verdicts.verify(id, "runs the pack's program", program == usual, problem)


def _judge_missing_boards(at: At, pack: Pack) -> None:
    """Record a failure for the boards that the pack should have and does not, unless the user accepts their loss."""
    missing = pack.missing
    if not missing:
        return
    ids = [member.id for member in missing]
    remark = f"CMU {format_ids(ids)} does not answer now"
    if set(ids) & set(at.boards):
        remark = f"The board that was CMU {format_ids(ids)} is gone"
    last_seen = max(member.last_run for member in missing)
    total = len(pack.present) + len(missing)
    remark += f", so a cell may be unwatched. The pack had {total} boards. Last seen in run {last_seen}."
    if at.fixture.acceptance.covers():
        record_accepted(at, f"The pack no longer has the board that was CMU {format_ids(ids)}.")
        return
    # A board that is not there has no place in the run, so its nearest neighbour takes the failure.
    nearest = min(at.boards, key=lambda id: abs(id - ids[0]))
    at.about(nearest).verify("no board is missing", False, source="tool", remark=remark)
