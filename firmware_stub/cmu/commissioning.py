"""Makes a string look as if it had been in a working battery for a long time."""

from collections.abc import Mapping
from dataclasses import replace

from firmware_stub.cmu.board import Board
from firmware_stub.cmu.chip import BREAK_S
from firmware_stub.cmu.firmware import Calibration
from firmware_stub.cmu.line import Line
from firmware_stub.cmu.meter import Meter, Rev64Meter
from firmware_stub.cmu.scenario import BoardPlan
from firmware_stub.cmu.service.program import InService
from firmware_stub.cmu.software import RESET_REASONS
from firmware_stub.cmu.stress import StressLog

# By then one board has taken the lead in sending status, and the others have fallen in behind it.
_SETTLING_PERIODS = 13


def calibrated(board: Board) -> Calibration:
    """The values that a careful technician would have saved, with the board on a cell."""
    chip, hardware = board.chip, board.hardware
    rev64 = chip.firmware.uart
    meter = Rev64Meter(chip) if rev64 else Meter(chip)
    cell, hardware.cell = hardware.cell, 3.45
    targets = {"voltage_word": 3450, **({"bolt_word": 3450} if rev64 else {}), "link_offset": 0}
    targets["temperature_offset"] = round(max(0, hardware.temperature) * (10 if rev64 else 1))
    temperature, hardware.temperature = hardware.temperature, max(0, hardware.temperature)
    for field, target in targets.items():
        chip.ram = replace(chip.ram, **{field: meter.value_for(field, target) or 0})
    hardware.cell, hardware.temperature = cell, temperature
    return chip.ram


def settle(line: Line, plans: Mapping[Board, BoardPlan], now: float, checksums: bool, status: bool) -> None:
    """Runs the string through the seconds before `now`."""
    boards = [board for board in [*line.boards, line.bmu] if board and board.powered]
    periods = [board.software.running.period for board in boards if isinstance(board.software.running, InService)]
    since = now - _SETTLING_PERIODS * max(periods, default=0)
    for place, board in enumerate(boards, 1):
        plan = plans.get(board, BoardPlan())
        board.power_on(since, at_once=True)
        if not isinstance(program := board.software.running, InService):
            continue
        program.checksums, program.sends_status = checksums, status
        # Each board resets the next as it starts, which staggers their measurements for good.
        program.settle(now + place * (board.chip.firmware.boot_s + BREAK_S), since)
        if plan.log is not None:
            _fill_logs(board, plan)
    line.forget_the_past(now)


def _fill_logs(board: Board, plan: BoardPlan) -> None:
    chip = board.chip
    if plan.log or not plan.adc:
        chip.stress_log = StressLog(**plan.log or {})
    chip.clear_reset_log()
    for reason in plan.resets or ["power"] * bool(plan.adc):
        chip.log_reset(RESET_REASONS[reason])
