"""A board's standing: whether it is good now. Every command that needs to know asks `standing_of`.

The first of these that applies is the standing:

    scrapped   it was scrapped, and no test has judged it since
    failed     it has a failure that no later, complete pass has cleared, so it waits for repair
    unknown    it has never had a complete pass
    changed    since its pass it was repaired, a retest started it over, or its flash came to hold another calibration
    passed     otherwise

A pass belongs to a chip and the calibration that was saved in it. A complete test passes all that it left in flash. A
later calibration or partial test that passes renews only the values that it calibrated. Nothing else renews any, so a
board that is given back the values that passed has its pass again. Values that an older record lacks are not compared.
A board that was never tested passes by a complete calibration, and its standing says so.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal

from cmutool.records.history import BoardHistory, BoardRun, Failure, History
from cmutool.records.model import Measurement, Repair, local_time
from cmutool.records.run_results import FlashReading, FlashValues, RunResult, load_run_results

State = Literal["passed", "failed", "changed", "scrapped", "unknown"]

# A board's place in its string, its battery's figures and its program's own data are no part of its calibration.
NOT_CALIBRATION = frozenset({"id", "capacity", "resistance", "adc_timing", "spare"})
# A board still reads as it did at a failed calibration if it has moved by less than this share of that error, or by no
# more than this many mV or °C.
_SAME_READING_SHARE = 0.1
_READING_NOISE = 3


@dataclass(frozen=True)
class Standing:
    """Whether a board is good now, and the run that says so."""

    state: State
    # The run of its failure, or of the pass that holds or has lapsed. For an unknown board, its newest verdict, if any.
    board_run: BoardRun | None = None
    # The failure that no pass has cleared. A failed board has one, and a scrapped board usually has.
    failure: Failure | None = None
    # For a changed board, a phrase for each change, such as "its voltage word is 33800, not 32911".
    changes: tuple[str, ...] = ()
    # False if the pass is that of a calibration alone.
    was_tested: bool = True
    # All that the newest pass left in flash. A first read that agrees with it needs no second.
    saved: FlashValues | None = None

    @property
    def may_go_into_service(self) -> bool:
        """Return whether the record has nothing against giving the board a battery's program."""
        return self.state in ("passed", "unknown")

    def outweighs(self, older: "Standing") -> bool:
        """Return whether to go by this standing alone, and ignore that of a board which the chip only resembles.

        `older` is the standing of that board, whose record has only a short fingerprint.
        """
        if self.state == "unknown":
            return False
        # A calibration does not repeat the check that the older board failed.
        return self.was_tested or older.failure is None

    @property
    def summary(self) -> str:
        """Return the standing as a phrase, such as `failed, and waits for repair with sticker 7c (cmu run 3, ...)`."""
        board_run = self.board_run
        if board_run is None:
            return "never tested"
        day = local_time(board_run.started).split()[0]
        where = f"({board_run.procedure} run {board_run.run}, {day})"
        if self.state == "scrapped":
            return f"scrapped {where}"
        if self.state == "failed":
            return f"FAIL, sticker {board_run.sticker} {where}, and waits for repair"
        if self.state == "changed":
            return f"CHANGED since {board_run.procedure} run {board_run.run}: {'; '.join(self.changes)}"
        if self.state == "unknown":
            return f"not tested in full {where}"
        if not self.was_tested:
            return f"pass {where}, of its calibration only"
        return f"pass {where}"

    @property
    def description(self) -> str:
        """Return the summary with a full stop, and then the verdict's caveat, if it has one."""
        if self.board_run and self.board_run.caveat and self.state != "changed":
            return f"{self.summary}. {self.board_run.caveat}"
        return f"{self.summary}."

    @property
    def verdict(self) -> BoardRun | None:
        """Return the run that gives the standing. Its result is "pass" only if the board's standing is "passed"."""
        board_run = self.board_run
        if board_run is None or board_run.result != "pass" or self.state == "passed":
            return board_run
        return board_run._replace(result="untested", caveat=f"This board is {self.summary}.")


def standing_of(history: BoardHistory | None, flash: FlashValues | None = None) -> Standing:
    """Return the standing of a board, whose `history` is None if the record does not know it.

    `flash` is what a connected board's flash holds, by field: all of it, the part that was read, or {} if it is blank.
    Without it, the flash is taken to be as the record last saw it.
    """
    if history is None:
        return Standing("unknown")
    return judge_standing(load_run_results(history), history.repairs, flash)


def standing_after_pass(history: BoardHistory, run: int) -> Standing:
    """Return the standing that a board would have if it passed this run now, with the flash that the run saved.

    It is still "failed" if, for example, it failed in another run after this one had begun to measure it.
    """
    results = []
    flash = None
    for result in load_run_results(history):
        if result.board_run.run == run:
            results.append(replace(result, board_run=result.board_run._replace(result="pass"), failure=None))
            flash = result.saved or None
        else:
            results.append(result)
    return judge_standing(results, history.repairs, flash)


def waiting_for_repair(history: History) -> list[tuple[BoardHistory, Failure]]:
    """Return each board whose standing is "failed", with its failure, starting with the board that failed first."""
    waiting = []
    for board in history.boards_without_a_pass():
        standing = standing_of(board)
        if standing.state == "failed" and standing.failure:
            waiting.append((board, standing.failure))
    return waiting


def uncleared_failures(history: BoardHistory) -> list[Failure]:
    """Return each failure of a board that no pass has cleared. Its standing names only the newest."""
    return _uncleared_failures(load_run_results(history))


def judge_standing(results: Sequence[RunResult], repairs: Sequence[Repair], flash: FlashValues | None) -> Standing:
    """Return a board's standing, by the rules at the top of this file. `results` are oldest first. This is pure."""
    passes = _passes(results)
    full_pass = _full_pass(passes)
    failure = max(_uncleared_failures(results), key=attrgetter("attempt"), default=None)

    scrapped_in = _run_of_scrapping(results, repairs, full_pass)
    if scrapped_in:
        return Standing("scrapped", scrapped_in, failure)
    if failure:
        return Standing("failed", failure.board_run, failure)
    if full_pass is None:
        return _standing_without_a_pass(results)

    newest_pass = _newest_pass(passes, full_pass)
    was_tested = full_pass.board_run.purpose == "test"
    pass_by_field = _pass_of_each_value(passes)
    passed_values = {field: result.saved[field] for field, result in pass_by_field.items()}
    change_by_field = _flash_changes(passed_values, results, flash)
    changes = list(dict.fromkeys(change_by_field.values()))
    # A change dates from the pass of the value that it replaced. A newer calibration may only have carried it along.
    lapsed_passes = [result for field, result in pass_by_field.items() if field in change_by_field]
    board_run = min(lapsed_passes, key=attrgetter("last_attempt"), default=newest_pass).board_run
    if _was_repaired_since(full_pass, results, repairs):
        # A calibration that it has passed since may be newer than the repair.
        board_run = full_pass.board_run
        changes.insert(0, "it was repaired, and has not had a whole test since")
    state: State = "changed" if changes else "passed"
    return Standing(state, board_run, changes=tuple(changes), was_tested=was_tested, saved=newest_pass.saved)


def _standing_without_a_pass(results: Sequence[RunResult]) -> Standing:
    """Return "changed" for a board whose pass a retest has taken back, as it does if flash differs, or "unknown"."""
    for result in reversed(results):
        if result.lost_its_pass:
            return Standing("changed", result.board_run, changes=("its test was begun again, and is not finished",))
    return Standing("unknown", _newest_run_that_judges(results))


def _passes(results: Sequence[RunResult]) -> list[RunResult]:
    """Return the tests and calibrations that the board passed."""
    return [result for result in results if result.board_run.result == "pass" and result.board_run.purpose != "log"]


def _full_pass(passes: Sequence[RunResult]) -> RunResult | None:
    """Return the newest complete test that the board passed or, if there is none, the newest complete calibration."""
    for purpose in ("test", "calibration"):
        for result in reversed(passes):
            if result.board_run.purpose == purpose and not result.board_run.partial:
                return result
    return None


def _newest_pass(passes: Sequence[RunResult], full_pass: RunResult) -> RunResult:
    """Return the newest pass that was complete or that calibrated something. It is no older than the `full_pass`."""
    newest = full_pass
    for result in passes:
        counts = result.calibrated or not result.board_run.partial
        if counts and result.last_attempt > newest.last_attempt:
            newest = result
    return newest


def _newest_run_that_judges(results: Sequence[RunResult]) -> BoardRun | None:
    """Return the board's newest test or calibration, or None if it has only been in logs."""
    for result in reversed(results):
        if result.board_run.purpose != "log":
            return result.board_run
    return None


def _uncleared_failures(results: Sequence[RunResult]) -> list[Failure]:
    """Return the failures that no pass has cleared."""
    passes = _passes(results)
    uncleared = []
    for result in results:
        if result.failure and not any(_clears(passed, result.failure) for passed in passes):
            uncleared.append(result.failure)
    return uncleared


def _clears(passed: RunResult, failure: Failure) -> bool:
    """Return whether a pass clears a failure.

    A repair can break anything, so the pass must be complete, all newer, and repeat every check that had failed.
    """
    if passed.board_run.partial or passed.first_attempt <= failure.attempt:
        return False
    if passed.board_run.procedure == failure.board_run.procedure:
        return all(_repeats(passed, measurement) for measurement in failure.evidence)
    # A test includes a calibration, so it clears that other procedure's failure too.
    return failure.board_run.purpose == "calibration" and passed.board_run.purpose == "test"


def _repeats(passed: RunResult, failed: Measurement) -> bool:
    """Return whether a run made a failed check again. A step that was not applicable did only if it names it."""
    if failed.step in passed.steps_left_out:
        return failed.name in passed.steps_left_out[failed.step]
    return failed.step in passed.steps


def _run_of_scrapping(
    results: Sequence[RunResult], repairs: Sequence[Repair], full_pass: RunResult | None
) -> BoardRun | None:
    """Return the run whose failure the board was scrapped for, unless it has since been tested again."""
    scrappings = [repair for repair in repairs if repair.scrapped]
    if not scrappings:
        return None
    scrapping = scrappings[-1]
    scrapped_in = None
    for result in results:
        if result.board_run.run == scrapping.failed_run:
            scrapped_in = result
        failed_again = result.failure and result.failure.attempt > scrapping.failed_attempt
        if failed_again and result.board_run.purpose == "test":
            return None
    if scrapped_in is None:
        return None
    if full_pass and full_pass.last_attempt > scrapping.failed_attempt:
        # A calibration alone does not bring back a board that was scrapped for failing a test.
        purposes_that_count = ("test", scrapped_in.board_run.purpose)
        if full_pass.board_run.purpose in purposes_that_count:
            return None
    return scrapped_in.board_run


def _was_repaired_since(full_pass: RunResult, results: Sequence[RunResult], repairs: Sequence[Repair]) -> bool:
    """Return whether the board was repaired after this pass.

    A calibration can fail by a wrong reading alone, so its failure implies a repair only if somebody described one, or
    if the board read otherwise afterwards.
    """
    tests = {result.board_run.run for result in results if result.board_run.purpose == "test"}
    for repair in repairs:
        if repair.failed_attempt > full_pass.last_attempt and (repair.action or repair.failed_run in tests):
            return True
    for place, result in enumerate(results):
        if result.failure and result.last_attempt > full_pass.last_attempt:
            for step in {measurement.step for measurement in result.failure.evidence}:
                if _reading_has_moved(step, result, results[place + 1 :]):
                    return True
    return False


def _reading_has_moved(step: str, failed: RunResult, later_results: Sequence[RunResult]) -> bool:
    """Return whether a board that failed this step of calibration had another reading when it next took the step."""
    at_failure = failed.found_readings.get(step)
    if at_failure is None:
        return False
    tolerance = max(_SAME_READING_SHARE * abs(at_failure.error), _READING_NOISE)
    for result in later_results:
        if step in result.found_readings:
            return abs(result.found_readings[step].value - at_failure.value) > tolerance
    return False


def _pass_of_each_value(passes: Sequence[RunResult]) -> dict[str, RunResult]:
    """Return, for each field of the calibration, the pass whose saved value the board must hold."""
    pass_by_field: dict[str, RunResult] = {}
    for result in passes:
        for field in result.saved:
            if field in NOT_CALIBRATION:
                continue
            if field not in pass_by_field or _renews(result, field):
                pass_by_field[field] = result
    return pass_by_field


def _renews(passed: RunResult, field: str) -> bool:
    """Return whether a pass holds for the value that it left in this field of flash."""
    if field in passed.calibrated:
        return True
    if passed.board_run.partial:
        return False
    # Version 1 of the record does not say which values a calibration set, so there it renews them all.
    return passed.board_run.purpose == "test" or not passed.calibrated


def _flash_changes(passed: FlashValues, results: Sequence[RunResult], flash: FlashValues | None) -> dict[str, str]:
    """Return a phrase for each field whose newest known value is not the one that passed."""
    readings = []
    for result in results:
        readings += result.flash_readings
    readings.sort(key=attrgetter("measurement"))
    if flash is not None:
        readings.append(FlashReading(0, flash))

    is_blank = False
    change_by_field: dict[str, str] = {}
    for reading in readings:
        if reading.is_certain:
            is_blank = not reading.values
        elif not reading.values:
            change_by_field |= dict.fromkeys(passed, "a save of unknown values was begun, and not confirmed")
        verb = "is" if reading.is_certain else "may be"
        for field, value in reading.values.items():
            if field in passed and value != passed[field]:
                change_by_field[field] = f"its {field.replace('_', ' ')} {verb} {value}, not {passed[field]}"
            elif reading.is_certain:
                change_by_field.pop(field, None)
    if is_blank:
        return {"all fields": "its flash is blank"}
    return change_by_field
