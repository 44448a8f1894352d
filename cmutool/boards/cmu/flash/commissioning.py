"""What follows the download of an in-service program: its thresholds, its logs, and a check of every board."""

from collections.abc import Mapping
from typing import Any

from cmutool.boards.cmu.driver.dangers import Consent
from cmutool.boards.cmu.driver.errors import NoAnswer
from cmutool.boards.cmu.in_service import PROGRAMS, STRESS_CAUSES, StressLog
from cmutool.boards.cmu.protocol import EARLY, Calibration, parse_identity
from cmutool.boards.cmu.service.string import ServiceString
from cmutool.procedure import Context
from cmutool.text import format_ids

# `monolith` sets these only at power-on, so after a download it runs on whatever the last program left in RAM.
_HIGH_ZERO_MV, _HIGH_STEP_MV = 3130, 40
_THRESHOLDS = f"{_HIGH_ZERO_MV} {_HIGH_STEP_MV}'VTh12'aTh3410'bTh3450'fTh"
_BYPASS_MV = {"monitor": 3470, "monolith": 3410, "wmonolith": 3408}
# rev64 may wait 10 s before its first measurement, and the boards take 5 s to fall in behind the first.
# These limits leave room for a slow simulator, and are spent only on a board that is faulty.
_START_S, _FALL_IN_S = 45, 25
_LOOK_AGAIN_S = 0.5
_LINES_A_BOARD = 8


def commission(at: Context[Any], string: ServiceString, saved: Mapping[int, Calibration | None]) -> dict[int, int]:
    """Judges each board of `saved`, which has its flash from before if that is known. Returns their stress."""
    stress: dict[int, int] = {}
    bypassing = []
    with string.line.gate.allowing(Consent.OFF_BATTERY):
        if string.program == "monolith":
            string.run(_THRESHOLDS)
            at.say("monolith's thresholds were set as a power-on sets them.")
        answering = [board for board, before in saved.items() if _check_board(at.about(board), string, before)]
        logs = _fresh_logs(string, answering)
    for board in answering:
        log, about = logs.get(board), at.about(board)
        about.verify("measures its cell", log is not None, source="wire")
        if log and string.program == "monolith":
            remedy = "Switch its power off and on."
            about.verify("has its thresholds", _thresholds_hold(log), source="wire", if_failed=remedy)
        stress[board] = string.board(board).stress()
        if log and log.highest_mv >= _BYPASS_MV[string.program]:
            bypassing.append(board)
    reporting = _all_report(string, min(saved))
    for board in answering:
        remedy = "No status came, or it shows a communications error. Check the comms plugs."
        at.about(board).verify("the string reports its status", reporting, source="wire", if_failed=remedy)
    if bypassing:
        at.warn(
            f"CMU {format_ids(bypassing)}: {string.program} keeps the bypass on from {_BYPASS_MV[string.program]} mV. "
            "Turn the supply down, or take the boards off it soon."
        )
    return stress


def _check_board(at: Context[Any], string: ServiceString, before: Calibration | None) -> bool:
    """False unless one board answers to this ID."""
    cmu = string.board(at.board)
    try:
        flash = cmu.flash()
    except NoAnswer:
        flash = None
    remark = "Several boards have this ID." if cmu.sharers > 1 else "Switch the power off and on, and load it again."
    if not at.verify("answers to its ID", cmu.sharers == 1, source="wire", if_failed=remark):
        return False
    at.verify(f"runs {string.program}", _runs_the_program(string, at.board), source="wire")
    if before is not None:
        at.verify("kept its calibration", flash == before, source="wire")
    return True


def _runs_the_program(string: ServiceString, board: int) -> bool:
    if string.firmware is EARLY:
        # It has no `#`, but TestICal would not give a stress.
        return any(reply.tag == "p" for _ in range(3) for reply in string.run(f"{board}sp").replies)
    identities = (parse_identity(reply.text) for _ in range(3) for reply in string.run(f"{board}s#").replies)
    return any(identity and PROGRAMS.get(identity.letter) == string.program for identity in identities)


def _fresh_logs(string: ServiceString, boards: list[int]) -> dict[int, StressLog]:
    """Clears each board's logs until they hold a sound measurement. The first one after a download can be absurd."""
    line = string.line
    give_up = line.clock.now() + _START_S + len(boards) * _LINES_A_BOARD * (line.delay or 0)
    logs: dict[int, StressLog] = {}
    to_clear = waiting = boards
    while waiting and line.clock.now() < give_up:
        for board in to_clear:
            string.clear_logs(board)
        line.listen(_LOOK_AGAIN_S)
        seen = {board: string.board(board).stress_log() for board in waiting}
        logs |= {board: log for board, log in seen.items() if not log.is_garbage}
        waiting = [board for board in waiting if board not in logs]
        # A log with no highest voltage is still waiting for its first measurement.
        to_clear = [board for board in waiting if seen[board].highest_mv]
    return logs


def _thresholds_hold(log: StressLog) -> bool:
    by_high_voltage = STRESS_CAUSES[log.cause] == "high voltage"
    return not by_high_voltage or log.stress == (log.highest_mv - _HIGH_ZERO_MV) // _HIGH_STEP_MV


def _all_report(string: ServiceString, first_id: int) -> bool:
    """A string whose IDs do not start at 1 always reports a communications error, since it waits for lower ones."""
    clock = string.line.clock
    give_up = clock.now() + _FALL_IN_S
    while clock.now() < give_up:
        if (status := string.next_status()) and (first_id > 1 or not status.comms_error):
            return True
    return False
