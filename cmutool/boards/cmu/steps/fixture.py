"""The string as the procedure's steps reach it."""

from dataclasses import asdict
from typing import Any

from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.saving import Ranges, Saved, save_checked
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import survey_ids
from cmutool.boards.cmu.identity import has_flash_on_record, recognise_string
from cmutool.boards.cmu.protocol import BREAK_RESET, REV64
from cmutool.boards.cmu.steps.sheet import needs_line
from cmutool.errors import InputError, LineError
from cmutool.port import Port
from cmutool.procedure import Context, Do, Fixture, NotTested, Run, YesNo

At = Context["CmuFixture"]


class CmuFixture(Fixture):
    """New boards cannot talk before step 3, so the string is reached only when a step needs it."""

    def __init__(self, port: Port, string: CmuString | None = None) -> None:
        self.port = port
        self.comms_unplugged = False
        self._string = string
        # The attempt that last used the string.
        self._attempt = 0
        self._watches_restarts = False
        # The IDs that each belong to one board, once the string has been asked.
        self._own_ids: list[int] | None = None

    def string(self, at: At, patience: float | None = None) -> CmuString:
        if self.comms_unplugged:
            at.ask(Do("Plug the comms back into the last CMU.", action="plug comms", on_bench=True))
            self.comms_unplugged = False
        if self._string is None:
            self._string = CmuString(self.port, patience)
        if self._string.outputs and at.attempt != self._attempt:
            # The line failed while an output was on, and the operator went on.
            self._string.all_off()
        self._attempt = at.attempt
        firmware = self._string.firmware
        if at.settings.firmware != firmware.name:
            at.set_variant(firmware.name)
            if firmware is REV64:
                at.say("These are revision 64 boards, so their own limits apply, and 7e, 7f, 7i and 7j are left out.")
        return self._string

    def board(self, at: At) -> Cmu:
        return self.string(at).board(at.board)

    def require_numbered(self, at: At) -> None:
        """Raises NotTested unless each of the step's boards has its ID, from step 5 or from before this run."""
        unknown = [board for board in at.boards if at.about(board).result_of("5") in (None, "untested")]
        if not unknown:
            return
        if self._own_ids is None:
            found = survey_ids(self.string(at))
            self._own_ids = list(found.boards) if found.numbered else []
        if missing := [board for board in unknown if board not in self._own_ids]:
            why = f"No board has the ID {missing[0]}." if self._own_ids else "The boards are not numbered."
            raise NotTested(f"{why} Step 5 numbers them.")

    def try_all_off(self, at: At) -> bool:
        """For the steps that go on without the line. False if the string does not answer."""
        try:
            string = self.string(at, patience=0)
            if not string.line.in_step:
                string.line.get_in_step(patience=0)
            string.all_off()
        except LineError:
            return False
        return True

    def save(self, at: At, values: dict[str, int]) -> Saved:
        """Saves these values with the rest of RAM, and reads the flash back."""
        string = self.string(at)
        ranges = Ranges.of(string.firmware, at.settings)
        saved = save_checked(self.board(at), string.firmware, ranges, values, trust_ram=not string.line.noisy)
        for field in saved.put_back:
            at.warn(f"CMU {at.board} had a {field.replace('_', ' ')} out of range in RAM. The saved one was put back.")
        return saved

    def watch_restarts(self, at: At) -> None:
        """From now on, a reset log that is not empty shows that its board has started again."""
        self.string(at).clear_reset_logs()
        self._watches_restarts = True

    def excuse(self, at: Context[Any]) -> str | None:
        """A dip in the supply or a knock to a clip puts out the very output that the operator is asked about."""
        if not (self._watches_restarts and needs_line(at.step)):
            return None
        step = at.step
        breaks_are_due = step == "8" or (step == "9" and not at.earlier("9", "logged no reset"))
        try:
            count, reasons = self.board(at).reset_log()
            if count == 0 or (breaks_are_due and set(reasons) == {BREAK_RESET}):
                return None
            self.watch_restarts(at)
        except LineError:
            return None
        return f"CMU {at.board} has restarted, as after a gap in its power."

    def forget_string(self) -> None:
        """The chain was changed by hand."""
        if self._string and not self._string.outputs:
            self._string = None
        self._own_ids = None

    def make_safe(self) -> None:
        if self._string and not self.comms_unplugged:
            self._string.make_safe()

    def recognise(self, at: Context[Any], earlier: Run) -> bool:
        reached = self._reach(at)
        if not reached and needs_line(at.step) and has_flash_on_record(earlier):
            # No step may have the string before it is known.
            how = "The string does not answer. Check the supply, each board's clips and both comms plugs."
            at.ask(Do(f"Put the boards of run {earlier.id} on the jig.", how=how, action="boards on", on_bench=True))
            self.string(at).all_off()
            reached = True
        if reached:
            recognise_string(at, self.string(at), earlier)
            self.watch_restarts(at)
            return True
        if at.step != "10":
            return False
        how = "The string does not answer, as is right for step 10, so its flash cannot show which boards these are."
        if not at.ask(YesNo(f"Are they the boards of run {earlier.id}?", how=how, default=None, unattended=True)):
            raise InputError(f"These are not the boards of run {earlier.id}.", "Start a new run for them.")
        return True

    def take_out(self, at: Context[Any]) -> None:
        how = f"Put sticker {at.step} on CMU {at.board}, unclip it, and bridge the comms across its place."
        at.ask(Do(f"Bridge out CMU {at.board}.", how=how, action="bridge"))
        self.forget_string()

    def put_back(self, at: Context[Any]) -> None:
        at.ask(Do(f"Put CMU {at.board} back in its place on the jig.", action="unbridge"))
        self.forget_string()

    def _reach(self, at: At) -> bool:
        try:
            # A run that was killed at 7j may have left a clock burst going, so wait for one unless at set-up.
            self._string = self._string or CmuString(self.port, None if needs_line(at.step) else 0)
            self._string.all_off()
        except LineError:
            return False
        return True


def flash_detail(saved: Saved) -> dict[str, Any] | None:
    """Kept with a measurement, so that a later sitting can tell these boards from others."""
    if saved.flash is None:
        return None
    return {"flash": {key: value for key, value in asdict(saved.flash).items() if value is not None}}
