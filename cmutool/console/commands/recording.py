"""Puts the console's changes to a board's flash into the record, before the console says that they are saved.

The record is opened only when there is something for it, since that is slow. If it cannot be, nothing is saved.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.calibration.pending import Pending
from cmutool.boards.cmu.calibration.recording import record_write, save_in_progress
from cmutool.boards.cmu.calibration.saving import Saved
from cmutool.boards.cmu.protocol import Calibration
from cmutool.common.errors import LineError
from cmutool.console.model.marks import Boards, name_boards
from cmutool.console.session.session import Session
from cmutool.procedure import Context, Scope, Step

if TYPE_CHECKING:
    from cmutool.batch.recording import RecordingSaver

_READ_BACK = "flash was read back"


def save_each(
    session: Session, calibrator: Calibrator, values_by_board: Mapping[int, Mapping[str, int]], saves: list[Saved]
) -> None:
    """Save and record each board, with its pending values and these. Each save is added to `saves` once it is done."""
    from cmutool.batch.recording import needs_record

    with ExitStack() as stack:
        saver = None
        if any(needs_record(calibrator, board, values) for board, values in values_by_board.items()):
            saver = stack.enter_context(_recording(session))
        for board in session.each_id(tuple(values_by_board), "Saving"):
            if saver:
                saves.append(saver.save(calibrator, board, values_by_board[board]))
            else:
                saves.append(calibrator.save(board, values_by_board[board]))


def record_if_saved(session: Session, held: Mapping[int, Pending]) -> None:
    """Record those of the console's calibrations that a step has saved."""
    boards = [board for board in session.state.unique_ids(held) if held[board].trials]
    if not boards:
        return
    calibrator = Calibrator(session.connection.driver(), session.state.ranges)
    with _recording(session) as saver:
        for board in boards:
            saver.record_if_saved(calibrator, board, held[board])


def record_unchecked_write(session: Session, boards: Boards, send: Callable[[], None]) -> None:
    """Call `send`, whose line may make these boards write anything to flash, and record the flash before and after.

    A board that cannot be read afterwards keeps a save that is "not confirmed".
    """
    from cmutool.batch.recording import console_log
    from cmutool.engine.interfaces import Operator
    from cmutool.engine.job import Job
    from cmutool.engine.session import RunSession
    from cmutool.instruments.accuracy import load_by_eye_meters
    from cmutool.records.database import Database

    def write(at: Context[Any]) -> None:
        # The line may calibrate a board to a meter's reading, and a recall must then find it.
        sitting.recorder.set_meters(load_by_eye_meters())
        at.set_variant(session.state.firmware.name)
        fingerprints = {}
        before = {}
        for cmu in session.each_cmu_to_read(boards):
            fingerprints[cmu.id] = cmu.fingerprint()
            before[cmu.id] = cmu.flash()
        at.set_fingerprints(fingerprints)
        with ExitStack() as stack:
            unconfirmed = {}
            for board, flash in before.items():
                unconfirmed[board] = stack.enter_context(ExitStack())
                unconfirmed[board].enter_context(save_in_progress(at.about(board), _READ_BACK, flash, None))
            send()
            after = _read_flash_again(session, fingerprints)
            for board, flash in after.items():
                record_write(at.about(board), _READ_BACK, before[board], flash, good=True)
                unconfirmed[board].close()
            missing = set(boards) - set(after)
            if missing:
                raise LineError(
                    f"{name_boards(missing)} could not be read after the line, so the record has a save not confirmed.",
                    "Give each board an ID of its own, and run `cmutool scan` to see what its flash holds.",
                )

    procedure = console_log([Step("write", "Send the line, and read the flash back", Scope.ONCE, write)])
    job = Job(procedure, session.settings.changed_by([]), min(boards), boards=sorted(boards))
    with Database(session.db, write=True) as database:
        sitting = RunSession(database, session.ports, session.operator)
        run = sitting.run(job, Operator())
    if sitting.interrupt:
        raise sitting.interrupt
    _say_recorded(session, [run.id])


def _read_flash_again(session: Session, fingerprints: Mapping[int, str | None]) -> dict[int, Calibration | None]:
    """Return the flash of those of the chips that can be found, by their old IDs. A line may have changed IDs."""
    session.ensure_connected()
    ids_now = session.state.unique_ids(session.state.ids)
    likely_ids = [board for board in ids_now if board in fingerprints]
    other_ids = [board for board in ids_now if board not in fingerprints]
    unread = dict(fingerprints)
    flash_by_board = {}
    for cmu in session.each_cmu_to_read((*likely_ids, *other_ids)):
        fingerprint = cmu.fingerprint()
        for board, known in unread.items():
            # A blank fingerprint identifies nothing, so such a board must have kept its ID.
            if known == fingerprint and (known or board == cmu.id):
                flash_by_board[board] = cmu.flash()
                del unread[board]
                break
        if not unread:
            break
    return flash_by_board


@contextmanager
def _recording(session: Session) -> Iterator["RecordingSaver"]:
    """Open the record and yield a saver. Afterwards, name the runs that it made."""
    from cmutool.batch.recording import RecordingSaver
    from cmutool.records.database import Database

    with Database(session.db, write=True) as database:
        saver = RecordingSaver(database, session.ports, session.operator, session.settings)
        with closing(saver):
            yield saver
    _say_recorded(session, saver.runs)


def _say_recorded(session: Session, runs: Sequence[int]) -> None:
    for run in runs:
        session.out.say(f"Recorded as run {run}.", "dim")
