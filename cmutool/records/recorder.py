"""Writes one sitting of one run to the record."""

import getpass
import json
import socket
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from typing import Any

from cmutool.common.errors import CmutoolError, InputError
from cmutool.common.reference_meter import ReferenceMeter
from cmutool.common.text import printable
from cmutool.port import Ports
from cmutool.port.base import Direction
from cmutool.port.equipment import describe_adapter, describe_system
from cmutool.records.database import Database
from cmutool.records.history import Failure
from cmutool.records.lock import RunLock
from cmutool.records.model import (
    Measurement,
    Outcome,
    Part,
    ProcedureFile,
    Purpose,
    RecordedBoard,
    Run,
    RunState,
    SittingKind,
    timestamp,
)
from cmutool.records.repairs import add_repair
from cmutool.records.spares import move_board_aside
from cmutool.records.values import plain_measurement, plain_part, plain_suspect
from cmutool.records.verdict import judge_run
from cmutool.version import __version__

# A longer gap starts a new burst, so that a replay can tell one status byte from the next.
_BURST_GAP_S = 0.025


def operator_name(given: str | None) -> str:
    """Return the name to record for the operator: the one given, or else the login name."""
    try:
        return printable(given or getpass.getuser())
    except (OSError, KeyError):
        return "unknown"


@dataclass
class _WireBurst:
    """Bytes that crossed one port in one direction, with no other traffic or long gap in between."""

    # From the start of the sitting to the first byte.
    seconds: float
    port: str
    direction: Direction
    data: bytearray


class Recorder:
    """Writes one sitting of a run. Call `start` or `reopen` first, and `finish` last.

    Each call is committed before it returns. Every byte that crosses `ports` is recorded too: it is buffered, and
    written with the next measurement or the end of the attempt.
    """

    def __init__(self, database: Database, ports: Ports, operator: str | None) -> None:
        self.database = database
        self.operator = operator_name(operator)
        # The run's number, or 0 while there is none.
        self.run = 0
        self._ports = ports
        self._sitting = 0
        self._has_moved_board = False
        self._lock: RunLock | None = None
        self._start_time = ports.clock.now()
        self._last_traffic_s = 0.0
        self._unwritten_traffic: list[_WireBurst] = []
        self._saved_emulator_memory: dict[str, Any] | None = None
        ports.taps.append(self._buffer_traffic)
        if ports.rig:
            # A simulated run need not survive a power cut, and waiting for the disk would be most of its time.
            database.rows("PRAGMA synchronous = NORMAL")

    def together(self) -> AbstractContextManager[object]:
        """Return a context in which all calls are committed as one transaction."""
        return self.database.transaction()

    def start(
        self,
        procedure: str,
        title: str,
        settings: Mapping[str, Any],
        job: Mapping[str, Any],
        partial: bool = False,
        purpose: Purpose = "test",
        board_kind: str = "",
    ) -> None:
        """Create a run, and begin its first sitting. Without `board_kind`, the procedure has a kind to itself."""
        try:
            with self.together():
                run = self.database.insert(
                    "runs",
                    procedure=procedure,
                    title=title,
                    started=timestamp(),
                    state="running",
                    result="untested",
                    operator=self.operator,
                    port=self._ports.address or "",
                    simulated=self._ports.simulated,
                    partial=partial,
                    purpose=purpose,
                    board_kind=board_kind or procedure,
                    job="{}",
                )
                self.reopen(run, "start", settings, job)
        except CmutoolError:
            # The run was rolled back, so there is none to finish.
            self.run = 0
            raise

    def reopen(self, run: int, kind: SittingKind, settings: Mapping[str, Any], job: Mapping[str, Any]) -> None:
        """Lock a run, and begin a new sitting of it. Raise InputError if another bench has it."""
        self._lock = RunLock.acquire(self.database, run)
        if self._lock is None:
            raise InputError(f"Another cmutool is working on run {run}.", "Stop that one first.")
        self.run = run
        with self.together():
            self._sitting = self.database.value("SELECT count(*) + 1 FROM sittings WHERE run = ?", run)
            self.database.insert(
                "sittings",
                run=run,
                number=self._sitting,
                kind=kind,
                started=timestamp(),
                operator=self.operator,
                port=self._ports.address or "",
                computer=socket.gethostname(),
                system=describe_system(),
                adapter=describe_adapter(self._ports.address),
                tool_version=__version__,
                settings=json.dumps(settings),
            )
            self._update_run(state="running", ended=None, job=json.dumps(job, default=str))
            self._update_result()

    def set_settings(self, firmware: str | None, settings: Mapping[str, Any], job: Mapping[str, Any]) -> None:
        """Record the boards' firmware and the settings in force, which the firmware or a step can change."""
        with self.together():
            self._update_run(firmware=firmware, job=json.dumps(job, default=str))
            self._update_sitting("settings", json.dumps(settings))

    def set_batch(self, name: str | None) -> None:
        """Record the run's batch. A blank name means none."""
        if name is not None:
            name = name.strip()
        self._update_run(batch=name or None)

    def set_parts(self, parts: Iterable[Part]) -> None:
        """Record the components that the report draws."""
        self._update_run(parts=_as_json_list(plain_part(part) for part in parts))

    def set_meters(self, meters: Iterable[ReferenceMeter]) -> None:
        """Record the reference instruments of this sitting."""
        self._update_sitting("meters", json.dumps([meter.as_json() for meter in meters]))

    def set_procedure_file(self, file: ProcedureFile) -> None:
        """Record the file that this sitting's procedure came from."""
        self._update_sitting("procedure_file", json.dumps(asdict(file)))

    def add_repair(self, board: int, action: str, failure: Failure) -> None:
        """Record what was done about `failure` to the board whose ID in this run is `board`."""
        add_repair(
            self.database,
            failure,
            run=self.run,
            board=board,
            sitting=self._sitting,
            action=action,
            operator=self.operator,
        )

    def drop_unstated_repair(self, board: int) -> None:
        """Delete a board's repair of this sitting, unless the operator said what was done."""
        query = "DELETE FROM repairs WHERE run = ? AND sitting = ? AND board = ? AND action = ''"
        self.database.change(query, self.run, self._sitting, board)

    def save_boards(self, boards: Iterable[RecordedBoard]) -> None:
        """Add or overwrite these boards, and update the run's result."""
        with self.together():
            for board in boards:
                columns = dict(vars(board))
                columns["suspects"] = _as_json_list(plain_suspect(suspect) for suspect in board.suspects)
                self.database.insert("boards", "REPLACE", run=self.run, **columns)
            self._update_result()

    def drop_board(self, board: int) -> None:
        """Remove a board that was counted but is not there. Its measurements stay, superseded."""
        with self.together():
            self.database.change("DELETE FROM boards WHERE run = ? AND id = ?", self.run, board)
            self.database.change("UPDATE measurements SET current = 0 WHERE run = ? AND board = ?", self.run, board)
            self.database.change("UPDATE attempts SET settled = 0 WHERE run = ? AND board = ?", self.run, board)

    def move_board_aside(self, board: int, last_attempt: int) -> int:
        """Move a board, with its results up to an attempt, to a new ID. Return that ID."""
        self._has_moved_board = True
        return move_board_aside(self.database, self.run, board, last_attempt)

    def begin_attempt(self, step: str, order: int, title: str, board: int | None) -> int:
        """Record the start of an attempt at a step, and return its ID. It is "interrupted" until `end_attempt`."""
        with self.together():
            self.unsettle(step, board)
            return self.database.insert(
                "attempts",
                run=self.run,
                sitting=self._sitting,
                step=step,
                step_order=order,
                title=title,
                board=board,
                started=timestamp(),
                outcome="interrupted",
                settled=False,
            )

    def end_attempt(self, attempt: int, outcome: Outcome, settled: bool) -> None:
        """Record how an attempt ended. `settled` is False if the step is to be done again."""
        with self.together():
            self.database.change("UPDATE attempts SET outcome = ?, settled = ? WHERE id = ?", outcome, settled, attempt)
            self._write_traffic()

    def unsettle(self, step: str, board: int | None, corrected: bool = False) -> None:
        """Mark a board's step as to be done again. `corrected` says that the operator took its attempt back."""
        self.database.change(
            "UPDATE attempts SET settled = 0, outcome = CASE WHEN ? THEN 'corrected' ELSE outcome END"
            " WHERE run = ? AND step = ? AND board IS ? AND settled",
            corrected,
            self.run,
            step,
            board,
        )

    def supersede(self, step: str, board: int | None, keep_failures: bool = False) -> None:
        """Mark a board's measurements at a step as no longer current. They stay in the record."""
        if keep_failures:
            self._supersede_where(step, board, "result != 'fail'")
        else:
            self._supersede_where(step, board)

    def supersede_before(self, step: str, board: int | None, attempt: int) -> None:
        """Supersede only the measurements from attempts older than `attempt`."""
        self._supersede_where(step, board, f"attempt < {attempt:d}")

    def add(self, measurement: Measurement) -> Measurement:
        """Record a measurement, and return it as it was stored. Raise TypeError or ValueError if it cannot be."""
        measurement = plain_measurement(measurement)
        columns = dict(vars(measurement))
        columns["detail"] = None
        if measurement.detail:
            columns["detail"] = json.dumps(measurement.detail, allow_nan=False)
        with self.together():
            self.database.insert("measurements", run=self.run, **columns)
            self._write_traffic()
        return measurement

    def add_note(self, board: int | None, step: str, text: str, author: str) -> None:
        """Record a note on a board, or on the run if `board` is None."""
        self.database.insert(
            "notes", run=self.run, board=board, step=step, text=text, author=author, written=timestamp()
        )

    def finish(self, state: RunState) -> None:
        """Record how the sitting ended, stop recording the ports' traffic, and unlock the run."""
        try:
            if self.run:
                with self.together():
                    self._write_traffic()
                    self._update_run(state=state, ended=timestamp())
                    self._update_result()
        finally:
            self.stop_listening()
            if self._lock:
                self._lock.release()

    def stop_listening(self) -> None:
        """Stop recording the ports' traffic, unless that has been done."""
        if self._buffer_traffic in self._ports.taps:
            self._ports.taps.remove(self._buffer_traffic)

    def withdraw(self, earlier: Run) -> None:
        """Delete this sitting if it has made no attempt, and restore the run to `earlier`. Call it before `finish`."""
        if not self.run or self._has_moved_board:
            return
        if self.database.rows("SELECT 1 FROM attempts WHERE run = ? AND sitting = ?", self.run, self._sitting):
            return
        with self.together():
            self.database.change("DELETE FROM wire WHERE run = ? AND sitting = ?", self.run, self._sitting)
            self.database.change("DELETE FROM repairs WHERE run = ? AND sitting = ?", self.run, self._sitting)
            self.database.change("DELETE FROM sittings WHERE run = ? AND number = ?", self.run, self._sitting)
            for attempt in earlier.attempts:
                self.database.change("UPDATE attempts SET settled = ? WHERE id = ?", attempt.settled, attempt.id)
            self._update_run(state=earlier.state, ended=earlier.ended, job=json.dumps(earlier.job))
            self.save_boards(earlier.boards)
        self.run = 0

    def discard(self) -> bool:
        """Delete a new run if it holds no measurement and no note by a person. Call it before `finish`.

        Return whether the run was deleted. Its number is not used again.
        """
        if not self.run or self._sitting != 1:
            return False
        if self.database.rows("SELECT 1 FROM measurements WHERE run = ? LIMIT 1", self.run):
            return False
        if self.database.rows("SELECT 1 FROM notes WHERE run = ? AND author != 'tool' LIMIT 1", self.run):
            return False
        with self.together():
            for table in ("wire", "repairs", "notes", "attempts", "boards", "sittings"):
                self.database.change(f"DELETE FROM {table} WHERE run = ?", self.run)
            self.database.change("DELETE FROM runs WHERE id = ?", self.run)
        self.run = 0
        return True

    def _supersede_where(self, step: str, board: int | None, condition: str = "1") -> None:
        """Supersede those of a board's measurements at a step that meet an SQL condition: by default, all."""
        self.database.change(
            f"UPDATE measurements SET current = 0 WHERE run = ? AND board IS ? AND step = ? AND {condition}",
            self.run,
            board,
            step,
        )

    def _buffer_traffic(self, port: str, direction: Direction, data: bytes) -> None:
        """Keep bytes that crossed a port, until `_write_traffic`."""
        seconds = round(self._ports.clock.now() - self._start_time, 4)
        gap_s = seconds - self._last_traffic_s
        self._last_traffic_s = seconds
        if self._unwritten_traffic and gap_s < _BURST_GAP_S:
            last = self._unwritten_traffic[-1]
            if last.port == port and last.direction == direction:
                last.data.extend(data)
                return
        self._unwritten_traffic.append(_WireBurst(seconds, port, direction, bytearray(data)))

    def _write_traffic(self) -> None:
        """Write the buffered traffic. If it came from an emulator, mark the run as simulated and save its memory."""
        bursts = self._unwritten_traffic
        self._unwritten_traffic = []
        rows = []
        for burst in bursts:
            port = burst.port
            if port == self._ports.address:
                # A port's name can be ten times as long as the bytes, so the sitting's own is left empty.
                port = ""
            rows.append((self.run, self._sitting, burst.seconds, port, burst.direction, burst.data))
        self.database.connection.executemany("INSERT INTO wire VALUES (?, ?, ?, ?, ?, ?)", rows)
        if self._ports.simulated:
            self.database.change("UPDATE runs SET simulated = 1 WHERE id = ? AND NOT simulated", self.run)
        if bursts:
            self._save_emulator_memory()

    def _save_emulator_memory(self) -> None:
        """Store what the emulated boards hold, if that has changed, so that a later sitting finds the same boards."""
        if not self._ports.rig:
            return
        memory = self._ports.rig.memory()
        if memory != self._saved_emulator_memory:
            self._saved_emulator_memory = memory
            self._update_run(emulator_memory=json.dumps(memory))

    def _update_result(self) -> None:
        """Judge the run again, from its stored state and boards."""
        state = self.database.value("SELECT state FROM runs WHERE id = ?", self.run)
        rows = self.database.rows("SELECT DISTINCT result FROM boards WHERE run = ?", self.run)
        board_results = [row["result"] for row in rows]
        log_failures = self.database.value(
            """SELECT count(*) FROM runs r JOIN measurements m ON m.run = r.id
               WHERE r.id = ? AND purpose = 'log' AND board IS NULL AND current AND m.result = 'fail'""",
            self.run,
        )
        self._update_run(result=judge_run(state, board_results, log_failed=log_failures > 0))

    def _update_run(self, **columns: object) -> None:
        """Set columns of this run's row."""
        assignments = ", ".join(f"{name} = ?" for name in columns)
        self.database.change(f"UPDATE runs SET {assignments} WHERE id = ?", *columns.values(), self.run)

    def _update_sitting(self, column: str, value: str) -> None:
        """Set one column of this sitting's row."""
        self.database.change(
            f"UPDATE sittings SET {column} = ? WHERE run = ? AND number = ?", value, self.run, self._sitting
        )


def _as_json_list(items: Iterable[Any]) -> str:
    """Return dataclasses as the text of a JSON list."""
    return json.dumps([asdict(item) for item in items])
