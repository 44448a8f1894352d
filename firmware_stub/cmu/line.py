"""The serial adapter, the daisy chain behind it, and all that can go wrong with the line.

Each write goes down the whole chain at once, as timed frames. What comes out of the last board waits in a queue until
it is due at the host. Boards that will act without being written to say when, and `catch_up` gives them their turn.
"""

import math
from bisect import insort
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, fields
from operator import itemgetter
from random import Random

from firmware_stub.cmu.board import EmulatedCmu
from firmware_stub.cmu.service.bmu import DECIAMPS_PER_MV, TESTICAL_DELAY_S, BmuPort, BmuProgram, heard_while_sending
from firmware_stub.cmu.service.harm import StatusCount
from firmware_stub.cmu.wire import BREAK, CR, FRAME_S, HIGH_BIT, LF, Frame, break_frame, is_status_byte, read_inverted
from firmware_stub.device import Device, Unplugged

_START_OF_REPLY = ord("\\")
# How long a late reply is held up.
_LEAST_LATE_S = 0.2
_MOST_LATE_S = 0.6


@dataclass
class LineFaults:
    """What is wrong with the line and the adapter. The defaults are a sound line."""

    # The chance that a byte has a bit flipped, and that it is lost, in each direction.
    flip: float = 0.0
    lose: float = 0.0
    # The chance that a reply is held up.
    late: float = 0.0
    # How long every byte takes to get from the adapter to the host.
    delay_s: float = 0.0
    # The time between the bursts in which the adapter hands bytes over.
    latency_s: float = 0.0
    # The time between stray bytes, or 0 for none.
    trickle_s: float = 0.0
    # The adapter is pulled out when so many bytes have crossed, and is back so much later.
    unplug_after: float = math.inf
    replug_s: float = math.inf
    # Whether the adapter hears only itself.
    two_wire: bool = False
    nul_before_replies: bool = False
    # Whether the adapter hands the host its own bytes as they leave, besides those from the string.
    local_echo: bool = False
    # Whether A and B of the returning pair are swapped.
    inverted: bool = False
    # Whether a driver or server puts an LF after each CR, in both directions.
    crlf: bool = False


class DaisyChain(Device):
    """The string of boards as the host's serial port reaches it."""

    def __init__(
        self, boards: list[EmulatedCmu], faults: LineFaults, random: Random, bmu: EmulatedCmu | None = None
    ) -> None:
        # The boards that are wired in, in order.
        self.boards = boards
        self.faults = faults
        # With a BMU, the adapter is plugged into its port, and not into the ring.
        self.bmu = bmu
        self._bmu_port: BmuPort | None = None
        if bmu:
            self._bmu_port = BmuPort(self._bmu_program, announces_current=bmu.program in DECIAMPS_PER_MV)
        # Whether the last board's output is plugged into the adapter.
        self.return_plugged = True
        # Lets the bench bring voltages and temperatures up to date before a board can measure them.
        self.before_boards_act: Callable[[], None] | None = None

        # When the host's last write began.
        self.last_write = -math.inf
        # The bytes that have passed the adapter, in both directions.
        self.bytes_crossed = 0
        self.status_count = StatusCount()
        # The host's bytes of 0x80 or more that went into a ring with boards in service.
        self.false_status_bytes = 0

        self._random = random
        # What a BMU on TestICal has sent to the host, as far as that may still keep it from listening.
        self._sent_by_bmu: list[Frame] = []
        self._sending_until = 0.0
        self._boards_due = 0.0
        # The bytes on their way to the host, each after the time at which it gets there.
        self._arrivals: deque[tuple[float, int]] = deque()
        self._next_stray_byte = faults.trickle_s or math.inf
        self._unplugged_until = -math.inf
        self._at_start_of_line = True

    # The host's side

    def write(self, data: bytes, now: float) -> None:
        self._require_plugged(now)
        data = self._through_driver(data)
        crossing = self._cross_adapter(data, now)
        start = max(now, self._sending_until)
        self._sending_until = start + len(crossing) * FRAME_S
        frames = [(start + index * FRAME_S, byte) for index, byte in enumerate(crossing)]
        self._send(frames, now)
        if len(crossing) < len(data):
            raise Unplugged

    def hold_break(self, seconds: float, now: float) -> None:
        """Send a break to the first board or, at a BMU's port, reset the BMU alone, which opens the contactors."""
        self._require_plugged(now)
        start = max(now, self._sending_until)
        self._sending_until = start + seconds
        if self.bmu:
            self.catch_up(now)
            self.bmu.chip.dangers.append("opened the contactors")
            self.bmu.reset(start, start + seconds)
        else:
            self._send([break_frame(start, seconds)], now)

    def read(self, now: float) -> bytes:
        self._require_plugged(now)
        self.catch_up(now)
        data = self._take_arrived_bytes(now)
        if not data:
            return b""
        crossing = self._cross_adapter(data, now)
        if not crossing:
            raise Unplugged
        return self._through_driver(crossing)

    def next_due(self) -> float | None:
        due = min(self._boards_due, self._next_byte_due())
        if due == math.inf:
            return None
        return due

    # The bench's side

    def catch_up(self, now: float) -> None:
        """Let the boards do what has fallen due."""
        if self._boards_due <= now:
            self._pass_down_chain([], now)

    def bring_up_to_date(self, now: float) -> None:
        """Catch up, and also have boards in service take the measurements that they put off while nobody looked."""
        for board in self.boards:
            if board.powered and board.software.running.is_queued:
                board.due = -math.inf
                self._boards_due = -math.inf
        self.catch_up(now)

    def discard_history(self, now: float) -> None:
        """Run the boards up to `now`, and drop what they sent before then."""
        self.bring_up_to_date(now)
        while self._arrivals and self._arrivals[0][0] <= now:
            self._arrivals.popleft()
        self.status_count = StatusCount()

    def drop_bytes_in_flight(self, now: float) -> None:
        """Lose the bytes that have not reached the host yet, because power or plugs have changed."""
        while self._arrivals and self._arrivals[-1][0] > now:
            self._arrivals.pop()
        self._boards_due = now

    def add_faults(self, faults: LineFaults, now: float) -> None:
        """Take over the fields of `faults` that are not at their defaults. Bytes until an unplugging count from now."""
        faults.unplug_after += self.bytes_crossed
        for field in fields(LineFaults):
            value = getattr(faults, field.name)
            if value != field.default:
                setattr(self.faults, field.name, value)
        if faults.trickle_s:
            self._next_stray_byte = now + faults.trickle_s

    def unplug(self, now: float, seconds: float = math.inf) -> None:
        """Pull the adapter out of the host, for so many seconds or until `replug`."""
        self._unplugged_until = now + seconds

    def replug(self, now: float) -> None:
        """Plug the adapter back in."""
        self._unplugged_until = min(self._unplugged_until, now)

    # The adapter

    def _require_plugged(self, now: float) -> None:
        """Raise Unplugged if the adapter is out."""
        if now < self._unplugged_until:
            raise Unplugged

    def _through_driver(self, data: bytes) -> bytes:
        """Return the bytes as the adapter's driver passes them on."""
        if self.faults.crlf:
            return data.replace(bytes([CR]), bytes([CR, LF]))
        return data

    def _cross_adapter(self, data: bytes, now: float) -> bytes:
        """Count bytes through the adapter, and return those that cross before it is pulled out, which happens once."""
        bytes_left = self.faults.unplug_after - self.bytes_crossed
        if len(data) > bytes_left:
            data = data[: max(0, int(bytes_left))]
            self.faults.unplug_after = math.inf
            self.unplug(now, self.faults.replug_s)
        self.bytes_crossed += len(data)
        return data

    def _queue_for_host(self, frames: list[Frame]) -> None:
        """Put the frames that reach the adapter into the host's queue. A break is read as a NUL."""
        for start, symbol in frames:
            time = self._arrival_time(start, symbol)
            if symbol == _START_OF_REPLY and self.faults.nul_before_replies and self._at_start_of_line:
                self._arrivals.append((time, 0))
            if symbol < HIGH_BIT:
                self._at_start_of_line = symbol == CR
            byte = symbol if symbol < BREAK else 0
            self._arrivals.append((time, byte))

    def _echo_locally(self, frames: list[Frame]) -> None:
        """Put the host's own frames into its queue, each among the string's bytes by its time."""
        for start, symbol in frames:
            byte = symbol if symbol < BREAK else 0
            insort(self._arrivals, (self._handed_over(start + FRAME_S), byte), key=itemgetter(0))

    def _handed_over(self, time: float) -> float:
        """Return when the host gets a byte that the adapter has at `time`."""
        time += self.faults.delay_s
        latency_s = self.faults.latency_s
        if latency_s:
            time = math.ceil(time / latency_s) * latency_s
        return time

    def _arrival_time(self, start: float, symbol: int) -> float:
        """Return when the host gets a frame that reaches the adapter at `start`. It overtakes no earlier one."""
        faults = self.faults
        time = start + FRAME_S
        if symbol == _START_OF_REPLY and faults.late and self._random.random() < faults.late:
            time += self._random.uniform(_LEAST_LATE_S, _MOST_LATE_S)
        time = self._handed_over(time)
        if self._arrivals:
            previous_time, _ = self._arrivals[-1]
            if previous_time > time:
                return previous_time
        return time

    def _next_byte_due(self) -> float:
        """Return when the next byte reaches the host, be it from the boards or a stray one."""
        if self._arrivals:
            time, _ = self._arrivals[0]
            if time < self._next_stray_byte:
                return time
        return self._next_stray_byte

    def _take_arrived_bytes(self, now: float) -> bytes:
        """Remove and return the bytes that are due by now. Those that came while the adapter was out are lost."""
        arrivals = self._arrivals
        data = bytearray()
        while True:
            if arrivals and arrivals[0][0] <= now and arrivals[0][0] < self._next_stray_byte:
                due, byte = arrivals.popleft()
            elif self._next_stray_byte <= now:
                due = self._next_stray_byte
                byte = self._random.randrange(256)
                self._next_stray_byte += self.faults.trickle_s
            else:
                return bytes(data)
            if due >= self._unplugged_until:
                data.append(byte)

    # The chain

    def _send(self, frames: list[Frame], now: float) -> None:
        """Put the host's frames on the wire."""
        if self.faults.two_wire:
            self._queue_for_host(frames)
        elif frames:
            self.last_write, _ = frames[0]
            self._count_false_status_bytes(frames)
            if self.bmu and not self.bmu.software.in_service:
                self._pass_through_deaf_bmu(self._with_noise(frames), now)
            else:
                self._pass_down_chain(self._with_noise(frames), now)
            if self.faults.local_echo:
                self._echo_locally(frames)

    def _pass_through_deaf_bmu(self, frames: list[Frame], now: float) -> None:
        """Pass the host's frames on one by one, since a BMU on TestICal is deaf while it sends earlier ones back."""
        for frame in frames:
            start, _ = frame
            self._sent_by_bmu = [sent for sent in self._sent_by_bmu if sent[0] + FRAME_S > start]
            byte = heard_while_sending(frame, self._sent_by_bmu)
            if byte is not None:
                self._pass_down_chain([(start + TESTICAL_DELAY_S, byte)], now)

    def _count_false_status_bytes(self, frames: list[Frame]) -> None:
        """Count the host's bytes that boards in service will take for status."""
        bmu_filters_them = self.bmu is not None and self.bmu.program in DECIAMPS_PER_MV
        if bmu_filters_them or not self._any_board_in_service():
            return
        for _, symbol in frames:
            if is_status_byte(symbol):
                self.false_status_bytes += 1

    def _pass_down_chain(self, frames: list[Frame], now: float) -> None:
        """Feed the frames through every board, let boards that are due act, and queue what comes out for the host."""
        if self.before_boards_act:
            self.before_boards_act()
        due = math.inf
        if self.bmu and self._bmu_port:
            frames = self._bmu_port.forward(frames, now)
            due = self._bmu_port.due
            for board in [*self.boards, self.bmu]:
                board.hardware.battery_current = self._bmu_port.announced_current
        for board in self.boards:
            if frames or board.due <= now:
                frames = board.feed(frames, now)
            if board.due < due:
                due = board.due
        if not self.return_plugged or not self.boards:
            frames = []
        # Boards in service always have something due. Testing that first saves a search of every board on the bench.
        if due < math.inf and self._any_board_in_service():
            self.status_count.count(frames)
        if self.bmu:
            frames = self.bmu.feed(frames, now)
            due = min(due, self.bmu.due)
            if not self.bmu.software.in_service:
                self._sent_by_bmu += frames
        self._boards_due = due
        if self.faults.inverted:
            frames = read_inverted(frames)
        if not self.faults.two_wire:
            self._queue_for_host(self._with_noise(frames))

    def _with_noise(self, frames: list[Frame]) -> list[Frame]:
        """Return the frames with some bytes lost and some bits flipped, as the faults say. Breaks always survive."""
        if not self.faults.flip and not self.faults.lose:
            return frames
        surviving = []
        for start, symbol in frames:
            if symbol < BREAK:
                if self._random.random() < self.faults.lose:
                    continue
                if self._random.random() < self.faults.flip:
                    symbol ^= 1 << self._random.randrange(8)
            surviving.append((start, symbol))
        return surviving

    def _any_board_in_service(self) -> bool:
        """Return whether any board in the chain has a battery's program."""
        return any(board.software.in_service for board in self.boards)

    def _bmu_program(self) -> BmuProgram | None:
        """Return the program that the BMU is running, or None if it is not running as a BMU."""
        if self.bmu and isinstance(self.bmu.software.running, BmuProgram):
            return self.bmu.software.running
        return None
