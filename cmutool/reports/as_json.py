"""Runs as `--json` and `export` give them. These keys are promised to users' programs."""

from collections.abc import Iterable
from typing import Any

from cmutool.records.model import Board, Measurement, Run
from cmutool.records.search import Listed


def run_as_json(run: Run) -> dict[str, Any]:
    return {
        "run": run.id,
        "procedure": run.procedure,
        "simulated": run.simulated,
        "result": run.result,
        "state": run.state,
        "partial": run.partial,
        "started": run.started,
        "ended": run.ended,
        "operator": run.operator,
        "port": run.port,
        "firmware": run.firmware,
        "tool_version": run.sittings[-1].tool_version,
        "limits": run.sittings[-1].settings,
        "boards": [_board(run, board) for board in run.boards],
        "bench": _measurements(run, None),
        "notes": [vars(note) for note in run.notes],
    }


def listing_as_json(runs: Iterable[Listed]) -> dict[str, Any]:
    return {"runs": [{"run" if key == "id" else key: value for key, value in vars(run).items()} for run in runs]}


def history_as_json(history: Iterable[tuple[Run, Board]]) -> dict[str, Any]:
    """Whole runs, but with the one board alone."""
    return {"runs": [run_as_json(run) for run, _ in history]}


def _board(run: Run, board: Board) -> dict[str, Any]:
    return {
        "id": board.id,
        "result": board.result,
        "sticker": board.sticker,
        "label": board.label,
        "caveat": board.caveat,
        **_measurements(run, board.id),
    }


def _measurements(run: Run, board: int | None) -> dict[str, Any]:
    return {
        "measurements": [_measurement(m) for m in run.current(board)],
        "superseded": [_measurement(m) for m in run.superseded(board)],
    }


def _measurement(measurement: Measurement) -> dict[str, Any]:
    return {
        "step": measurement.step,
        "name": measurement.name,
        "value": _plain(measurement.value),
        "unit": measurement.unit,
        "low": _plain(measurement.low),
        "high": _plain(measurement.high),
        "result": measurement.result,
        "kind": measurement.kind,
        "source": measurement.source,
        "remark": measurement.remark,
        "taken": measurement.taken,
        "attempt": measurement.attempt,
        **({"detail": measurement.detail} if measurement.detail else {}),
    }


def _plain(number: float | None) -> float | None:
    return int(number) if number is not None and float(number).is_integer() else number
