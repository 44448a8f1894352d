"""What goes on between commands: bypass timers, bytes that come unasked, the adapter, and the way out."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.console.model.native import Op
from cmutool.boards.cmu.console.model.state import ANY, marked, name_boards
from cmutool.boards.cmu.console.session.tracing import show_bytes
from cmutool.errors import HardwareError, PortError, PortLost

if TYPE_CHECKING:
    from cmutool.boards.cmu.console.session.session import Session

_REOPEN_EVERY_S = 0.5
_RETRY_OFF_EVERY_S = 15
# In-service boards never fall silent, so unasked bytes are gathered, and told less and less often.
_GATHER_S = 0.3
_LONGEST_PAUSE_S = 60
_SHOWN_BYTES = 24


class Watchman:
    def __init__(self, session: "Session") -> None:
        self._session = session
        self._clock = session.ports.clock
        self._on_since: dict[int, float] = {}
        self._next_try_off = self._next_reopen = -math.inf
        self._unasked = b""
        self._unasked_count = 0
        self._tell_at = self._told_at = -math.inf
        self._pause = _GATHER_S

    def look_round(self) -> None:
        """Called some ten times a second while the console waits. Trouble is told, not raised."""
        session = self._session
        if session.connection.unplugged:
            self._try_to_reconnect()
        else:
            try:
                self._hear(session.connection.listen())
            except PortLost as error:
                session.connection.give_up(error)
                session.out.warn("The adapter is unplugged. The console reconnects when it returns.")
        self.end_overdue_bypasses()
        session.out.flush()

    def start_timers(self) -> None:
        on = marked(self._session.state.outputs, "bypass")
        # A board whose ID has changed carries its time with it.
        moved = min((since for board, since in self._on_since.items() if board not in on), default=self._clock.now())
        self._on_since = {board: self._on_since.get(board, moved) for board in on}

    def seconds_left(self) -> float | None:
        if not self._on_since:
            return None
        return max(0, min(self._on_since.values()) + self._session.bypass_timeout - self._clock.now())

    def end_overdue_bypasses(self) -> None:
        session, now = self._session, self._clock.now()
        overdue = tuple(board for board, since in self._on_since.items() if now >= since + session.bypass_timeout)
        if not overdue or now < self._next_try_off:
            return
        # To all if possible, since IDs may have changed.
        boards = (ANY,) if len(overdue) == len(self._on_since) else overdue
        try:
            with session.minding_the_line():
                session.tell(boards, "0y")
        except HardwareError:
            session.connection.switch_off_blind()
            self._next_try_off = self._clock.now() + _RETRY_OFF_EVERY_S
            session.out.warn(f"THE BYPASS OF {name_boards(overdue).upper()} MAY STILL BE ON. Take the power off.")
            return
        session.state = session.state.do(Op("bypass", 0), boards)
        self._on_since = {board: since for board, since in self._on_since.items() if board not in overdue}
        session.out.warn(f"{name_boards(overdue)}: bypass switched off after {session.bypass_timeout:g} s.")

    def make_safe(self) -> None:
        """Switches every output off, or raises an error that says what may still be on."""
        session = self._session
        left = [(what, boards) for what in ("bypass", "alarm") if (boards := marked(session.state.outputs, what))]
        if session.connection.in_service or not (left or session.connection.string):
            return
        try:
            session.connection.driver(patience=protocol.BURST_S if left else 0)
            session.all_off()
        except HardwareError as error:
            if left:
                session.connection.switch_off_blind()
                names = " and the ".join(f"{what} of {name_boards(boards)}" for what, boards in left)
                raise HardwareError(f"THE {names.upper()} MAY STILL BE ON.", "Take the power off now.") from error
        else:
            with suppress(OSError):
                for what, boards in left:
                    session.out.warn(f"{name_boards(boards)}: {what} switched off.")

    def _try_to_reconnect(self) -> None:
        session, started = self._session, self._clock.now()
        if started < self._next_reopen:
            return
        try:
            session.connection.reopen()
            session.out.warn("The adapter is back.")
            self._next_try_off = -math.inf
            session.connect()
        except (PortError, PortLost):
            # An unreachable server takes seconds to refuse, and the prompt must stay usable.
            self._next_reopen = self._clock.now() + max(_REOPEN_EVERY_S, 5 * (self._clock.now() - started))
        except HardwareError as error:
            session.out.warn(str(error))

    def _hear(self, data: bytes) -> None:
        session, now = self._session, self._clock.now()
        # rev64 boards leave stray CRs and XONs, which harm nothing.
        if data.strip(protocol.CR + protocol.XON) and not session.connection.expects_debris:
            session.connection.lose_step()
            if 0 in data and session.connection.string:
                # A break reads as NULs, so boards may have been reset, or changed for others.
                session.state = replace(session.state, ids=(ANY,))
            if not self._unasked:
                self._pause = min(self._pause * 4, _LONGEST_PAUSE_S) if now < self._told_at + 2 else _GATHER_S
                self._tell_at = now + self._pause
            self._unasked = (self._unasked + data)[:_SHOWN_BYTES]
            self._unasked_count += len(data)
        if self._unasked and now >= self._tell_at:
            self._tell_unasked()

    def _tell_unasked(self) -> None:
        data, count = self._unasked, self._unasked_count
        self._unasked, self._unasked_count, self._told_at = b"", 0, self._clock.now()
        text = f"{count} byte{'s' * (count != 1)} came unasked: {show_bytes(data)}{' ...' * (count > len(data))}"
        if not any(data):
            text += "\nBoards may have been reset, and lost what was not saved."
        self._session.out.warn(text)
