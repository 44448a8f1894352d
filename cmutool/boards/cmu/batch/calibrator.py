"""The string during batch calibration: what each board read before, what was changed, and what must be put back."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cmutool.boards.cmu.batch import one_line
from cmutool.boards.cmu.batch.one_line import Target, Trial
from cmutool.boards.cmu.driver.board import Cmu, Readings
from cmutool.boards.cmu.driver.numbering import ids_in_order, put_ids_back, require_room
from cmutool.boards.cmu.driver.saving import Ranges, Saved, save_checked, undo
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import survey
from cmutool.boards.cmu.steps.fixture import At, CmuFixture
from cmutool.boards.cmu.steps.questions import PAD_VOLTAGE, TEMPERATURE
from cmutool.boards.cmu.steps.witnesses import VOLTAGE_DOUBT
from cmutool.engine.interfaces import Source
from cmutool.errors import HardwareError, InputError
from cmutool.procedure import Number, Settings


@dataclass(frozen=True)
class Choices:
    first: int = 1
    set_ids: bool = False
    dry_run: bool = False
    # One voltage stands for all boards, so they must not be on real cells.
    check_shared_supply: bool = False


class TrialDoubted(Exception):
    """RAM does not hold what was recorded of a quick trial, so the board must be calibrated again."""


class Batch(CmuFixture):
    """Call `prepare`, then run the steps. `make_safe` undoes a dry run, and `take_back` a run that is refused."""

    def __init__(self, string: CmuString, settings: Settings, source: Source, choices: Choices) -> None:
        super().__init__(string.line.port, string)
        self.chain = string
        self.choices = choices
        self.boards: list[int] = []
        self.targets: dict[int, Target] = {}
        self.before: dict[int, Readings] = {}
        # The boards that were calibrated in one line.
        self.trials: dict[int, Trial] = {}
        self.settings = settings
        self.source = source
        self._ranges = Ranges.of(string.firmware, settings)
        self._changed: set[int] = set()
        # A board whose RAM may be out of range, between its quick line and the look at its replies.
        self._unjudged: int | None = None
        self._renumbered = self._saved_all = self._made_safe = False
        self._old_ids: list[int] | None = None

    def prepare(self) -> None:
        """Finds or numbers the boards. Raises InputError for a string that does not fit the readings."""
        # New boards all hold the same values, so they need not be asked first.
        all_new = self.choices.set_ids and self.chain.last_id == self.chain.firmware.new_board.id
        if self.choices.set_ids:
            self._number(all_new)
        else:
            found = survey(self.chain, self._look, self.chain.count_all())
            if not found.numbered:
                raise InputError("The string is not numbered.", "Add --set-ids to number it. Nothing was changed.")
            self.boards, self.before = list(found.boards), found.boards
        self.source.check_boards(self.boards)
        for board in self.boards:
            if (millivolts := self._reading(PAD_VOLTAGE, board)) is not None:
                self.targets[board] = Target(board, millivolts, self._reading(TEMPERATURE, board))
        if not all_new or self.choices.dry_run:
            self._look_at_all()

    def try_quickly(self, board: int) -> Trial | None:
        """Calibrates the board in one line if it can. If not, `before` has its readings, and RAM its old values."""
        if self.choices.dry_run:
            self._put_values_back()
        again = board in self._changed
        self._changed.add(board)
        if not again and (target := self._quick_target(board)):
            following = next((other for other in self.targets if other not in self._changed), None)
            then = self._quick_target(following) if following and not self.choices.dry_run else None
            self._unjudged = board
            trial = one_line.calibrate(self.chain, self._ranges, target, then)
            if trial and (not self.choices.dry_run or one_line.confirm(self.chain, trial)):
                self.trials[board], self.before[board] = trial, trial.before
                self._unjudged = None
                return trial
            self._start_over(board)
        if board not in self.before:
            self._look_at_all()
        return None

    def save(self, at: At, values: dict[str, int]) -> Saved:
        line, cmu = self.chain.line, self.chain.board(at.board)
        if trial := self.trials.get(at.board):
            if not line.noisy and (saved := self._save_quickly(trial)):
                return saved
            if not values.items() <= vars(cmu.ram(values)).items():
                del self.trials[at.board]
                raise TrialDoubted
        return super().save(at, values)

    def save_id_alone(self, board: int) -> bool:
        """For a board that keeps its old values. False if flash does not keep the ID."""
        saved = save_checked(self.chain.board(board), self.chain.firmware, self._ranges, {}, trust_ram=False)
        return saved.flash is not None and saved.flash.id == board

    def take_back(self) -> None:
        """Gives the boards the values and IDs that they had. Only before anything was saved."""
        try:
            self._put_values_back()
            if self._renumbered:
                put_ids_back(self.chain, self.boards, self._old_ids)
        except HardwareError as error:
            raise HardwareError(
                f"{error.cause} Some boards may still hold trial values or IDs, though none was saved.",
                "Take the power off the boards for a moment.",
            ) from error
        finally:
            self._renumbered, self._changed = False, set()

    def make_safe(self) -> None:
        if self._made_safe:
            return
        try:
            if self.choices.dry_run:
                self.take_back()
            elif self._unjudged:
                with suppress(HardwareError):
                    # The board is deaf until its replies are out.
                    self.chain.line.clear(patience=1)
                    self._undo_trial(self._unjudged)
        finally:
            # A dry run leaves the outputs as they were too, unless damage may have switched one on.
            if not self.choices.dry_run or self.chain.line.errors:
                super().make_safe()
        self._made_safe = True

    def _number(self, all_new: bool) -> None:
        first = self.choices.first
        if first > 1 or not all_new:
            count = self.chain.count_all()
            require_room(first, count)
            self.source.check_boards(list(range(first, first + count)))
            self._old_ids = ids_in_order(self.chain, count) if self.choices.dry_run else None
        self.boards = list(range(first, first + self.chain.number(first)))
        self._renumbered = True

    def _reading(self, question: Number, board: int) -> float | None:
        answer = self.source.read(replace(question, board=board))
        return answer.value if answer else None

    def _quick_target(self, board: int) -> Target | None:
        target = replace(self.targets[board], before=self.before.get(board))
        return target if one_line.can_calibrate(self.chain.firmware, target) and not self.chain.line.noisy else None

    def _look(self, cmu: Cmu) -> Readings:
        # A dry run puts back what it reads here.
        return cmu.readings(sure=self.choices.dry_run)

    def _look_at_all(self) -> None:
        for board in self.targets:
            if board not in self.before:
                self.before[board] = self._look(self.chain.board(board))
        self._refuse_real_cells()

    def _start_over(self, board: int) -> None:
        self._undo_trial(board)
        if not self.choices.dry_run:
            self.before[board] = self.chain.board(board).readings(sure=True)
            if self._was_calibrated(self.before[board]):
                self._look_at_all()

    def _undo_trial(self, board: int) -> None:
        if self.choices.dry_run:
            self._write_back([board])
        else:
            fields = ["voltage_word", *["temperature_offset"] * (self.targets[board].celsius is not None)]
            undo(self.chain.board(board), self.chain.firmware, *fields)
        self._unjudged = None

    def _was_calibrated(self, readings: Readings) -> bool:
        word = readings.voltage_word
        return word != self.chain.firmware.new_board.voltage_word and self._ranges.word.holds(word)

    def _refuse_real_cells(self) -> None:
        confirmed: set[int] = set()
        while self.choices.check_shared_supply:
            known = sorted(filter(self._was_calibrated, self.before.values()), key=lambda board: board.voltage_mv)
            if not known or known[-1].voltage_mv - known[0].voltage_mv <= self.settings[VOLTAGE_DOUBT]:
                return
            low, high = known[0], known[-1]
            doubtful = {low.id, high.id} - confirmed - self._changed
            if not doubtful:
                self.take_back()
                raise InputError(
                    f"These boards seem to be on real cells, not on one supply: they were calibrated before, and "
                    f"CMU {low.id} reads {low.voltage_mv} mV where CMU {high.id} reads {high.voltage_mv} mV.",
                    "Give each its own voltage with --readings, or add --force to go on. Nothing was changed.",
                )
            self.before |= {board: self.chain.board(board).readings(sure=True) for board in doubtful}
            confirmed |= doubtful

    def _save_quickly(self, trial: Trial) -> Saved | None:
        board = trial.ram.id
        if not one_line.confirm(self.chain, trial):
            return None
        whole_string = len(self.trials) == len(self.boards) and board == self.boards[0]
        if whole_string and all(one_line.confirm(self.chain, other) for other in self.trials.values()):
            self.chain.save_all()
            self._saved_all = True
        # A line with `u` in it is never left waiting for its CR.
        then = next(iter(self.boards[self.boards.index(board) + 1 :]), None) if self._saved_all else None
        flash = one_line.read_flash(self.chain, trial.ram, not self._saved_all, then)
        return Saved(flash, flash, []) if flash else None

    def _put_values_back(self) -> None:
        self._write_back(sorted(self._changed & self.before.keys()))
        self._changed.clear()

    def _write_back(self, boards: Sequence[int]) -> None:
        steps = self.chain.firmware.offset_steps_per_degree
        for board in boards:
            cmu, before = self.chain.board(board), self.before[board]
            cmu.write("voltage_word", before.voltage_word)
            cmu.write("temperature_offset", round(before.temperature_offset_c * steps))
