"""The string as the procedure's steps reach it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.calibration.inventory import read_boards
from cmutool.boards.cmu.calibration.limits import Ranges
from cmutool.boards.cmu.calibration.pending import Pending
from cmutool.boards.cmu.driver.board import Cmu, Readings
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.identity import can_be_recognised, recognise_string, saved_calibrations
from cmutool.boards.cmu.protocol import REV64
from cmutool.boards.cmu.steps import resuming
from cmutool.boards.cmu.steps.reference_log import ReferenceLog
from cmutool.boards.cmu.steps.restarts import RestartWatch
from cmutool.boards.cmu.steps.step import CmuStep
from cmutool.common.errors import HardwareError, InputError, LineError
from cmutool.common.text import format_ids
from cmutool.port import Port
from cmutool.procedure import Context, Do, Fixture, NotTested, Run, WhichBoards, YesNo
from cmutool.procedure.steps import RepairSign

At = Context["CmuFixture"]


class CmuFixture(Fixture):
    """The CMU string on the jig. New boards cannot talk before step 3, so it is connected only when a step needs it."""

    def __init__(self, port: Port, steps: Sequence[CmuStep], string: CmuString | None = None) -> None:
        self.port = port
        # All the steps of the acceptance test, whichever of them this run has.
        self.steps = steps
        self.references = ReferenceLog()
        # By board, the values that await step 7k.
        self.pending: dict[int, Pending] = {}
        self.comms_unplugged = False
        # An earlier sitting got past the closing check, and took the comms off for step 10.
        self.left_unplugged = False
        # A resumed run has got to step 10s, and no other test is due.
        self.only_load_is_left = False
        self._string = string
        self._readings: dict[int, Readings] = {}
        # The IDs that each belong to one board, once the string has been asked.
        self._own_ids: list[int] | None = None
        # The attempt that last used the string.
        self._attempt = 0
        self._restarts = RestartWatch()
        # The operator has agreed to new IDs, or the boards were recognised as the run's own.
        self._may_renumber = False
        # True until a resume or retest has recognised its boards. Another string's firmware must not become the run's.
        self._may_be_another_string = False
        self._knows_empty_places = False
        # False once a break has failed to end a clock burst, so that no more are tried.
        self._breaks_end_bursts = True

    def string(self, at: At, timeout: float | None = None) -> CmuString:
        """Return the string, connected and plugged in, and select the limits for its firmware."""
        if self.comms_unplugged:
            at.ask(Do("Plug the comms back into the last CMU.", action="plug comms", on_bench=True))
            self.comms_unplugged = False
            self._restarts.stop()
        if self._string is None:
            self._string = CmuString(CmuLine(self.port, say=at.say), timeout)
        if self._string.outputs and at.attempt != self._attempt:
            # The line failed while an output was on, and the operator went on.
            self._string.all_off()
        self._attempt = at.attempt
        firmware = self._string.firmware
        if at.settings.firmware != firmware.name and not self._may_be_another_string:
            at.set_variant(firmware.name)
            if firmware is REV64:
                at.say("These are revision 64 boards, so their own limits apply, and 7e, 7f, 7i and 7j are left out.")
        return self._string

    def calibrator(self, at: At) -> Calibrator:
        """Return a new Calibrator for one step, which shares the fixture's pending values."""
        string = self.string(at)
        calibrator = Calibrator(string, Ranges.of(string.firmware, at.settings), self._own_ids or (), self.pending)
        calibrator.known_chips = chips_of_run(at)
        calibrator.recorded_value = at.last_passed
        return calibrator

    def note_numbered(self, fingerprints: dict[int, str | None]) -> None:
        """Note that these chips have just been given these IDs. Values that were not made for them are dropped."""
        self._own_ids = list(fingerprints)
        for board, pending in list(self.pending.items()):
            if pending.fingerprint != fingerprints.get(board):
                del self.pending[board]

    def readings(self, at: At, board: int, fresh: bool = False) -> Readings:
        """Return a board's readings, kept since `forget_readings`. With `fresh`, read it again in any case."""
        if fresh or board not in self._readings:
            self._readings[board] = self.string(at).board(board).readings()
        return self._readings[board]

    def forget_readings(self) -> None:
        """Have each board read afresh the next time."""
        self._readings.clear()

    def ask_before_renumbering(self, at: At) -> None:
        """Ask before boards lose other IDs, since they may be part of a longer string. Raise InputError for a no."""
        string = self.string(at)
        places = at.present
        if self._may_renumber or string.last_id in (places[-1], string.firmware.new_board.id):
            return
        found = string.survey_ids()
        # A reply leaves its board's blue LED lit, which would fail it at step 1.
        string.all_off()
        ids = list(found.boards)
        if found.numbered:
            question = YesNo(
                f"Renumber them {format_ids(places)}?",
                how=f"These boards have the IDs {format_ids(ids)}.",
                default=None,
                unattended=False,
                look=lambda _: True,
            )
            if not at.ask(question):
                hint = f"To keep their IDs, start again with --first {min(ids)}."
                raise InputError(f"The boards are numbered {format_ids(ids)}, and were left so.", hint)
        self._may_renumber = True

    def identify_early(self, at: At) -> None:
        """Record the chips before step 5 does, if the string answers. No board is changed.

        This is for a board that fails and may never get there. Without its chip, it would keep an earlier pass.
        """
        if self._string is None or all(at.roster[board].fingerprint for board in at.present):
            return
        try:
            string = self.string(at)
            _refuse_hidden_board_in_service(string)
            found = read_boards(string)
            # A reply leaves its board's blue LED lit.
            string.all_off()
        except LineError:
            return
        if len(found) == len(at.present):
            fingerprints = [board.fingerprint for board in found.values()]
            at.set_fingerprints(dict(zip(at.present, fingerprints, strict=True)))

    def restart_boards(self, at: At) -> None:
        """Reset the boards with a break, which loses any IDs that are not saved."""
        self.string(at).send_break()
        self.forget_ids()
        if self._restarts.is_on:
            self.watch_restarts(at)

    def end_clock_burst(self, at: At) -> None:
        """Cut the clock burst short with a break, unless that would lose a board's ID or calibration."""
        ids_are_saved = all(at.about(board).result_of(step_names.NUMBERING) == "pass" for board in at.present)
        # Step 7k saves this board's pending values, whatever RAM holds.
        values_are_safe = at.is_due(step_names.SAVE) and self.pending.keys() <= {at.board}
        if self._breaks_end_bursts and ids_are_saved and values_are_safe:
            self._breaks_end_bursts = False
            # Some ports carry no break. The next step meets any other trouble itself.
            with suppress(HardwareError):
                self._breaks_end_bursts = self.string(at).end_clock_burst()
                self.watch_restarts(at)

    def forget_ids(self) -> None:
        """Note that the boards' IDs may have changed."""
        self._own_ids = None

    def ids_on_string(self, at: At) -> list[int]:
        """Return the IDs of the run's boards, and of any others that the string is known to have."""
        return sorted({*at.present, *(self._own_ids or [])})

    def board(self, at: At) -> Cmu:
        """Return the driver of the step's board."""
        return self.string(at).board(at.board)

    def require_numbered(self, at: At) -> None:
        """Raise NotTested unless each of the step's boards has its ID, from step 5 or from before this run."""
        unknown = [
            board for board in at.boards if at.about(board).result_of(step_names.NUMBERING) in (None, "untested")
        ]
        if unknown:
            self._require_own_ids(at, unknown)
        self.string(at)
        if not self._restarts.is_on:
            self.watch_restarts(at)

    def _require_own_ids(self, at: At, unknown: list[int]) -> None:
        """Raise NotTested unless just one board on the string has each of these IDs."""
        if self._own_ids is None:
            found = self.string(at).survey(Cmu.fingerprint)
            self._own_ids = []
            if found.numbered:
                self._own_ids = list(found.boards)
                at.set_fingerprints(found.boards)
        if not self._own_ids:
            raise NotTested("The boards are not numbered. Step 5 numbers them.")
        for board in unknown:
            if board not in self._own_ids:
                raise NotTested(f"No board has the ID {board}. Step 5 numbers them.")

    def try_all_off(self, at: At) -> bool:
        """Switch every output off, and return whether the string answered. For steps that can go on without it."""
        try:
            string = self.string(at, timeout=0)
            if not string.line.in_sync:
                string.line.synchronise(timeout=0)
            string.all_off()
        except LineError:
            return False
        return True

    def watch_restarts(self, at: At) -> None:
        """Clear the reset logs, so that from now on an entry shows that its board has restarted."""
        self._restarts.start(self.string(at), at.attempt)
        # The string answers, so the closing check can be made.
        self.left_unplugged = False

    def look_for_repair(self, at: Context[Any], since: int) -> RepairSign:
        """Return whether the board has lost its power since that attempt, and whether it is still the same chip."""
        if self._string is None or self.comms_unplugged or not self._restarts.is_on:
            return "unknown"
        try:
            if not self._string.line.in_sync:
                self._string.line.synchronise(timeout=0)
            cmu = self._string.board(at.board)
            if self._restarts.has_lost_power(cmu):
                known = at.roster[at.board].fingerprint
                if known and cmu.fingerprint() not in (known, None):
                    return "replaced"
                return "restarted"
        except LineError:
            return "unknown"
        if self._restarts.covers(since):
            return "none"
        return "unknown"

    def detect_bench_fault(self, at: Context[Any]) -> str | None:
        """Return a sentence if the board has restarted, which puts out the output that the operator is asked about."""
        if not (self._restarts.is_on and self._needs_line(at.step)):
            return None
        step = at.step
        breaks_are_due = step == step_names.BREAK
        if step == step_names.NULL_FLOOD:
            breaks_are_due = not at.earlier(step_names.NULL_FLOOD, "logged no reset")
        try:
            if not self._restarts.has_restarted(self.board(at), breaks_are_due):
                return None
            self.watch_restarts(at)
        except LineError:
            return None
        return f"CMU {at.board} has restarted, as after a gap in its power."

    def forget_string(self) -> None:
        """Have the string found afresh, after its chain was changed by hand."""
        if self._string and not self._string.outputs:
            self._string = None
        self._restarts.stop()
        self.forget_ids()

    def make_safe(self) -> None:
        """Switch every output off, if the string can be reached."""
        if self._string and not self.comms_unplugged:
            self._string.make_safe()

    def recognise(self, at: Context[Any], earlier: Run) -> bool:
        """Check that the string holds the earlier run's boards. Return False if it cannot show that."""
        if not at.present:
            return False
        self._may_be_another_string = can_be_recognised(earlier)
        self.only_load_is_left = resuming.only_load_is_left(at, earlier)
        if self.only_load_is_left:
            # Failed boards may be bridged out by now, and the others may have the battery's program. Step 10s checks
            # for itself which boards it has. Any other step must wait for the checks below.
            self.left_unplugged = True
            return False
        reached = self._reach(at)
        self.left_unplugged = not reached and resuming.got_to_step_10(earlier)
        if not reached and can_be_recognised(earlier):
            reached = self._ask_for_boards(at, earlier)
        if not reached:
            if earlier.was_finished:
                self._ask_about_empty_places(at)
            return False
        self.left_unplugged = False
        recognise_string(at, self.string(at), earlier)
        self._may_be_another_string = False
        self.references.note_saved_earlier(saved_calibrations(at, earlier))
        self._may_renumber = can_be_recognised(earlier)
        self.watch_restarts(at)
        return True

    def _ask_for_boards(self, at: At, earlier: Run) -> bool:
        """Ask for a silent string's boards, if the next step needs them. Return whether the string answers now."""
        must_answer = self._needs_line(at.step) or (at.step == step_names.CLOSING_CHECK and not self.left_unplugged)
        if not must_answer and at.step != step_names.IDLE_CURRENT:
            return False
        how = "The string does not answer. Check the supply, each board's clips and both comms plugs."
        at.ask(Do(f"Put the boards of run {earlier.id} on the jig.", how=how, action="boards on", on_bench=True))
        if not must_answer:
            return self._reach(at)
        # This raises if the string is still silent, since no step may have it before it is recognised.
        self.string(at).all_off()
        return True

    def _ask_about_empty_places(self, at: At) -> None:
        """Ask which boards a silent retest lacks, before step 1 or 4 judges every place on the jig."""
        if self._knows_empty_places or at.step == step_names.BENCH_SET_UP or len(at.present) == 1:
            return
        if not at.is_due(step_names.IDLE_CURRENT) and not at.is_due(step_names.SIGNAL):
            return
        question = WhichBoards(
            "Which CMUs are not on the jig?",
            how="Nothing comes back from the string, so it cannot show which boards it has.",
            look=lambda _: [],
            among=at.present,
        )
        at.leave_out(at.ask(question))
        self._knows_empty_places = True

    def take_out(self, at: Context[Any]) -> None:
        """Have the operator bridge the board out of the string."""
        sticker = at.roster[at.board].sticker or at.step
        how = f"Put sticker {sticker} on CMU {at.board}, unclip it, and bridge the comms across its place."
        at.ask(Do(f"Bridge out CMU {at.board}.", how=how, action="bridge"))
        self.forget_string()

    def put_back(self, at: Context[Any]) -> None:
        """Have the operator put a board that was bridged out back in the string."""
        at.ask(Do(f"Put CMU {at.board} back in its place on the jig.", action="unbridge"))
        self.forget_string()

    def _needs_line(self, name: str) -> bool:
        """Return whether the step of that name can do nothing unless the string answers."""
        return any(step.needs_line for step in self.steps if step.name == name)

    def _reach(self, at: At) -> bool:
        """Connect and switch every output off. Return whether the string answered."""
        # A run that was killed at 7j may have left a clock burst going, so wait for one unless at set-up.
        timeout = None if self._needs_line(at.step) else 0
        try:
            if self._string is None:
                self._string = CmuString(CmuLine(self.port, say=at.say), timeout)
            self._string.all_off()
        except LineError:
            return False
        return True


def chips_of_run(at: Context[Any]) -> list[str]:
    """Return the fingerprints that this run has recorded."""
    return [board.fingerprint for board in at.roster.values() if board.fingerprint]


def _refuse_hidden_board_in_service(string: CmuString) -> None:
    """Raise InService if status bytes come. A battery's program would explain a lit LED or a high current.

    A board is asked for its program by the ID 1. If the last board has that ID too, only its reply arrives.
    """
    if string.last_id != 1:
        return
    line = string.line
    if line.wait_for_first_status(powered_at=line.clock.now()):
        line.refuse_if_in_service()
