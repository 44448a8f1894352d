"""Sets up and checks boards that have just been given a battery's program: thresholds, logs, IDs and status."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from cmutool.boards.cmu.driver.errors import NoAnswer
from cmutool.boards.cmu.driver.gate import Consent
from cmutool.boards.cmu.flash.supply import BYPASS_MV
from cmutool.boards.cmu.in_service import PROGRAMS, STRESS_CAUSES, StressLog
from cmutool.boards.cmu.protocol import EARLY, REV64, Calibration, Reply, parse_identity
from cmutool.boards.cmu.service.board import ServiceCmu
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.common.errors import LineError
from cmutool.common.text import format_ids
from cmutool.procedure import Context

# On `monolith`, the stress for high voltage is 0 at the first of these, and rises by 1 with each step.
_HIGH_VOLTAGE_ZERO_MV = 3130
_HIGH_VOLTAGE_STEP_MV = 40
# Sets that, and the thresholds for the alarm, the bypass and a full cell. `monolith` sets them itself only at power-on,
# so after a download it runs on whatever the last program left in RAM.
_THRESHOLDS = f"{_HIGH_VOLTAGE_ZERO_MV} {_HIGH_VOLTAGE_STEP_MV}'VTh12'aTh3410'bTh3450'fTh"
# Erases the worst-stress log and the reset log.
_CLEAR_LOGS = "{^"
# rev64 may wait 10 s before its first measurement, and the status takes 5 s more to include every board. These limits
# leave room for a slow simulator, and are spent only on a faulty board.
_FIRST_MEASUREMENT_S = 120
_FULL_STATUS_S = 60
_POLL_S = 0.5
# The wait for the first measurement is longer by the time that so many lines to each board take.
_LINES_PER_BOARD = 4
_TRIES = 3


@dataclass(frozen=True)
class LoadedBoard:
    """What answers to one ID after a download."""

    flash: Calibration | None
    boards_with_id: int


def find_loaded(string: ServiceString, expected: Iterable[int]) -> dict[int, LoadedBoard]:
    """Return the boards that answer, by ID. In service they cannot count themselves."""
    found = string.survey(_read_loaded).boards
    # A survey of a long string gives up at a wide gap in the IDs.
    for board in set(expected) - found.keys():
        with suppress(NoAnswer):
            found[board] = _read_loaded(string.board(board))
    return found


def _read_loaded(cmu: ServiceCmu) -> LoadedBoard:
    """Read a board's flash, which also shows how many boards have its ID."""
    flash = cmu.flash()
    return LoadedBoard(flash, cmu.boards_with_id)


def commission(
    at: Context[Any],
    string: ServiceString,
    found: Mapping[int, LoadedBoard],
    saved: Mapping[int, Calibration | None],
    first_id: int,
) -> dict[int, StressLog]:
    """Set up and judge the step's boards, and return their new logs.

    `found` comes from `find_loaded`. `saved` has each board's flash from before the download, where that is known.
    `first_id` is the ID of the first board along the string.
    """
    with string.line.gate.allowing(Consent.OFF_BATTERY):
        if _needs_thresholds(string):
            _tell_all(string, _THRESHOLDS)
            at.say("monolith's thresholds were set as a power-on sets them.")
        answering = []
        for board in at.boards:
            if _check_id(at.about(board), found.get(board)):
                _check_program_and_flash(at.about(board), string, found[board], saved.get(board))
                answering.append(board)
        logs = _start_logs_afresh(string, answering)
    reports_status = _wait_for_full_status(string, first_id)
    for board in answering:
        _check_log_and_status(at.about(board), string, logs.get(board), reports_status)
    if first_id != min(at.boards):
        at.warn(f"CMU {first_id} is first along this string. In the battery, CMU {min(at.boards)} must be first.")
    _warn_of_bypass(at, string.program, logs)
    return logs


def _needs_thresholds(string: ServiceString) -> bool:
    """Return whether this is rev64's `monolith`. Older builds set their own, and would take `Th` for `h`: hex."""
    return string.program == "monolith" and string.firmware is REV64


def _tell_all(string: ServiceString, text: str) -> None:
    """Run idempotent commands on every board. If they never get through, the checks that follow show it."""
    for _ in range(_TRIES):
        with suppress(LineError):
            string.run(text)
            return


def _check_id(at: Context[Any], found: LoadedBoard | None) -> bool:
    """Record and return whether exactly one board answers to this ID."""
    is_alone = found is not None and found.boards_with_id == 1
    cause = "Several boards have this ID." if found else "It has no program, or this ID was not saved."
    remedy = "Load TestICal, run `cmutool ids`, and load this program again."
    at.verify("answers to its ID", is_alone, source="wire", if_failed=f"{cause} {remedy}")
    return is_alone


def _check_program_and_flash(
    at: Context[Any], string: ServiceString, found: LoadedBoard, flash_before: Calibration | None
) -> None:
    """Record whether a board runs the string's program, and still has the calibration that it had."""
    at.verify(f"runs {string.program}", _runs_the_program(string, at.board), source="wire")
    if flash_before is not None:
        # A program finds its own timing for the ADC when it first starts.
        is_kept = found.flash is not None and replace(found.flash, adc_timing=flash_before.adc_timing) == flash_before
        at.verify("kept its calibration", is_kept, source="wire")


def _runs_the_program(string: ServiceString, board: int) -> bool:
    """Ask a board which program it runs, and return whether that is the string's."""
    # `early` boards have no `#`. They are asked for their stress, which TestICal would not give.
    command = "p" if string.firmware is EARLY else "#"
    for _ in range(_TRIES):
        for reply in string.run(f"{board}s{command}").replies:
            if _shows_the_program(string, reply):
                return True
    return False


def _shows_the_program(string: ServiceString, reply: Reply) -> bool:
    """Return whether a reply to `_runs_the_program`'s query comes from the string's program."""
    if string.firmware is EARLY:
        return reply.tag == "p"
    identity = parse_identity(reply.text)
    return identity is not None and PROGRAMS.get(identity.letter) == string.program


def _start_logs_afresh(string: ServiceString, boards: list[int]) -> dict[int, StressLog]:
    """Clear the logs until each has held a sound measurement, and return those. The first measurement can be absurd."""
    line = string.line
    give_up = line.clock.now() + _FIRST_MEASUREMENT_S + len(boards) * _LINES_PER_BOARD * (line.delay or 0)
    sound_logs: dict[int, StressLog] = {}
    must_clear = True
    while len(sound_logs) < len(boards) and line.clock.now() < give_up:
        if must_clear:
            _tell_all(string, _CLEAR_LOGS)
        line.listen(_POLL_S)
        must_clear = False
        for board in boards:
            if board in sound_logs:
                continue
            log = string.board(board).stress_log()
            # The stress is judged later, since wrong thresholds make it absurd too.
            if not replace(log, stress=0).is_garbage:
                sound_logs[board] = log
            elif log.highest_mv != 0:
                # With a highest voltage of 0, the log would only be waiting for its first measurement.
                must_clear = True
    return sound_logs


def _wait_for_full_status(string: ServiceString, first_id: int) -> bool:
    """Wait for a status byte that includes every cell, and return whether one came."""
    clock = string.line.clock
    give_up = clock.now() + _FULL_STATUS_S
    while clock.now() < give_up:
        status = string.next_status()
        # Unless the first board has the ID 1 there is always a comms error, since it waits for lower IDs.
        if status and (first_id > 1 or not status.comms_error):
            return True
    return False


def _check_log_and_status(at: Context[Any], string: ServiceString, log: StressLog | None, reports_status: bool) -> None:
    """Record whether a board measures its cell, judges it by the right thresholds, and has its status passed on."""
    at.verify("measures its cell", log is not None, source="wire", if_failed="Its log shows no sound measurement.")
    if log and _needs_thresholds(string):
        at.verify("has its thresholds", _has_thresholds(log), source="wire", if_failed="Switch its power off and on.")
    remedy = "No status came, or it shows a communications error. Check the comms plugs, and that CMU 1 is first."
    at.verify("the string reports its status", reports_status, source="wire", if_failed=remedy)


def _has_thresholds(log: StressLog) -> bool:
    """Return whether a `monolith` log's stress is what the right thresholds give for its highest voltage."""
    high_voltage_stress = (log.highest_mv - _HIGH_VOLTAGE_ZERO_MV) // _HIGH_VOLTAGE_STEP_MV
    if STRESS_CAUSES[log.cause] == "high voltage":
        return log.stress == high_voltage_stress
    return log.stress >= high_voltage_stress


def _warn_of_bypass(at: Context[Any], program: str, logs: Mapping[int, StressLog]) -> None:
    """Warn if the supply is high enough for the program to keep any board's bypass on."""
    threshold_mv = BYPASS_MV[program]
    bypassing = [board for board, log in logs.items() if log.highest_mv >= threshold_mv]
    if bypassing:
        at.warn(
            f"CMU {format_ids(bypassing)}: {program} keeps the bypass on from {threshold_mv} mV. "
            "Turn the supply down, or take the boards off it soon."
        )
