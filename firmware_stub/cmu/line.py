"""The serial adapter, the daisy chain behind it, and all that can go wrong with the line."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from firmware_stub.cmu.board import Board
from firmware_stub.cmu.service.bmu import Bmu, BmuPort
from firmware_stub.cmu.service.harm import StatusCount
from firmware_stub.cmu.wire import BREAK, CR, FRAME, Frame, break_frame
from firmware_stub.device import Device, Unplugged

_LATE_S = (0.2, 0.6)


@dataclass
class LineFaults:
    # The chance for each byte in each direction, and for each reply.
    flip: float = 0.0
    lose: float = 0.0
    late: float = 0.0
    # How long every byte takes to get from the adapter to the host.
    delay_s: float = 0.0
    latency_s: float = 0.0
    trickle_s: float = 0.0
    unplug_after: float = math.inf  # bytes
    replug_s: float = math.inf
    two_wire: bool = False
    nul_before_replies: bool = False


class Line(Device):
    """Each write goes down the whole chain at once, as timed frames, and its results wait here until they are due."""

    def __init__(self, boards: list[Board], faults: LineFaults, random: Random, bmu: Board | None = None) -> None:
        self.boards = boards
        # With a BMU, the adapter is plugged into its port, and not into the ring.
        self.bmu = bmu
        self._bmu_port = bmu and BmuPort(self._bmu_program, announces=bmu.program != "monitor")
        self.status_count = StatusCount()
        # The host's bytes of 0x80 or more that went into a ring with boards in service.
        self.false_status_bytes = 0
        self.faults = faults
        # Whether the last board's output is plugged into the adapter.
        self.returns = True
        self.last_write = -math.inf
        self.bytes_crossed = 0
        # Lets the bench bring voltages and temperatures up to date before a board can measure them.
        self.before_boards_act: Callable[[], None] = lambda: None
        self._random = random
        self._sending_until = 0.0
        self._boards_due = 0.0
        self._arrivals: deque[tuple[float, int]] = deque()
        self._next_stray = faults.trickle_s or math.inf
        self._back_at = -math.inf
        self._line_ended = True

    def write(self, data: bytes, now: float) -> None:
        self._require_plugged(now)
        crossing = self._cross(data, now)
        start = max(now, self._sending_until)
        self._sending_until = start + len(crossing) * FRAME
        self._send([(start + place * FRAME, byte) for place, byte in enumerate(crossing)], now)
        if len(crossing) < len(data):
            raise Unplugged

    def hold_break(self, seconds: float, now: float) -> None:
        self._require_plugged(now)
        start = max(now, self._sending_until)
        self._sending_until = start + seconds
        if self.bmu:
            self.catch_up(now)
            self.bmu.reset(start, start + seconds)
        else:
            self._send([break_frame(start, seconds)], now)

    def read(self, now: float) -> bytes:
        self._require_plugged(now)
        self.catch_up(now)
        data = bytearray()
        while (due := self._next_byte_due()) <= now:
            if due == self._next_stray:
                self._next_stray += self.faults.trickle_s
                byte = self._random.randrange(256)
            else:
                byte = self._arrivals.popleft()[1]
            if due >= self._back_at:
                data.append(byte)
        crossing = self._cross(bytes(data), now)
        if data and not crossing:
            raise Unplugged
        return crossing

    def next_due(self) -> float | None:
        due = min(self._boards_due, self._next_byte_due())
        return None if due == math.inf else due

    def catch_up(self, now: float) -> None:
        if self._boards_due <= now:
            self._pass_down([], now)

    def bring_up_to_date(self, now: float) -> None:
        """Also has boards in service take the measurements that they put off while nobody was looking."""
        for board in self.boards:
            if board.software.running.queues_input:
                board.due = self._boards_due = -math.inf
        self.catch_up(now)

    def forget_the_past(self, now: float) -> None:
        self.bring_up_to_date(now)
        while self._arrivals and self._arrivals[0][0] <= now:
            self._arrivals.popleft()
        self.status_count = StatusCount()

    def rewired(self, now: float) -> None:
        """Power or plugs changed, so what was on its way is lost."""
        while self._arrivals and self._arrivals[-1][0] > now:
            self._arrivals.pop()
        self._boards_due = now

    def add_faults(self, faults: LineFaults, now: float) -> None:
        """Takes over those that are set. A count of bytes starts now."""
        faults.unplug_after += self.bytes_crossed
        vars(self.faults).update(
            {key: value for key, value in vars(faults).items() if value != getattr(LineFaults, key)}
        )
        if faults.trickle_s:
            self._next_stray = now + faults.trickle_s

    def unplug(self, now: float, seconds: float = math.inf) -> None:
        self._back_at = now + seconds

    def replug(self, now: float) -> None:
        self._back_at = min(self._back_at, now)

    def _require_plugged(self, now: float) -> None:
        if now < self._back_at:
            raise Unplugged

    def _cross(self, data: bytes, now: float) -> bytes:
        """The part of `data` that crosses before the adapter is pulled out, which happens once."""
        left = self.faults.unplug_after - self.bytes_crossed
        if len(data) > left:
            data = data[: max(0, int(left))]
            self.faults.unplug_after = math.inf
            self.unplug(now, self.faults.replug_s)
        self.bytes_crossed += len(data)
        return data

    def _send(self, frames: list[Frame], now: float) -> None:
        if self.faults.two_wire:
            self._arrive(frames)
        elif frames:
            self.last_write = frames[0][0]
            shielded = self.bmu and self.bmu.program != "monitor"
            if (high := sum(0x80 <= byte < BREAK for _, byte in frames)) and not shielded and self._in_service():
                self.false_status_bytes += high
            self._pass_down(self._damage(frames), now)

    def _in_service(self) -> bool:
        return any(board.software.in_service for board in self.boards)

    def _bmu_program(self) -> Bmu | None:
        program = self.bmu and self.bmu.software.running
        return program if isinstance(program, Bmu) else None

    def _pass_down(self, frames: list[Frame], now: float) -> None:
        self.before_boards_act()
        due = math.inf
        if self._bmu_port:
            frames = self._bmu_port.forward(frames, now)
            due = self._bmu_port.due
        for board in self.boards:
            if frames or board.due <= now:
                frames = board.feed(frames, now)
            if board.due < due:
                due = board.due
        if not (self.returns and self.boards):
            frames = []
        # Boards in service always have something due, so a string on the bench is spared the question.
        if due < math.inf and self._in_service():
            self.status_count.count(frames)
        if self.bmu:
            frames = self.bmu.feed(frames, now)
            due = min(due, self.bmu.due)
        self._boards_due = due
        if not self.faults.two_wire:
            self._arrive(self._damage(frames))

    def _damage(self, frames: list[Frame]) -> list[Frame]:
        flip, lose, random = self.faults.flip, self.faults.lose, self._random
        if not (flip or lose):
            return frames
        return [
            (start, symbol ^ 1 << random.randrange(8) if symbol < BREAK and random.random() < flip else symbol)
            for start, symbol in frames
            if symbol >= BREAK or random.random() >= lose
        ]

    def _arrive(self, frames: list[Frame]) -> None:
        latency = self.faults.latency_s
        for start, symbol in frames:
            time = start + FRAME + self.faults.delay_s
            if symbol == ord("\\") and self.faults.late and self._random.random() < self.faults.late:
                time += self._random.uniform(*_LATE_S)
            if latency:
                time = math.ceil(time / latency) * latency
            if self._arrivals:
                time = max(time, self._arrivals[-1][0])
            if symbol == ord("\\") and self.faults.nul_before_replies and self._line_ended:
                self._arrivals.append((time, 0))
            if symbol < 0x80:
                self._line_ended = symbol == CR
            self._arrivals.append((time, symbol if symbol < BREAK else 0))

    def _next_byte_due(self) -> float:
        return min(self._next_stray, self._arrivals[0][0]) if self._arrivals else self._next_stray
