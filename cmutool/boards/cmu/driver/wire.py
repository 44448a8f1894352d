"""Sends bytes to a string and receives them back. This is the lowest layer of the line.

Theory of operation
-------------------
The string is a ring. Each board echoes each byte to the next, so the host reads its own bytes back once they have
passed every board. TestICal has no checksums. The echo is therefore the only proof of what the boards received.

Pace. `early` and `rev61` boards are deaf while they send, so bytes to them must be spaced (`padded` is True). The
exact way is a PAD byte after each one, but that can trip a battery. So while the gate is shut, sleeps space the bytes.

Order. Bytes never overtake each other. To learn whether a reply is late or absent, the host sends a harmless byte
after it, and sees which comes back first. Timeouts are only for a line that has failed.

Synchronisation. `in_sync` is True when the boards are known to hold no unfinished line. Every write makes it False,
and only `end_exchange` makes it True again. So after damage, an error or Ctrl-C, the next exchange starts by clearing
the boards' lines (clearing.py).

Errors. Whatever comes back wrong raises Damaged, and the layer above counts it in `errors` and tries again. The more
errors there are for the bytes received, the more replies must agree before a number is believed (`votes_needed`).

Time. A deadline follows from the number of bytes and the length of the string. It is stretched by `slowness`, on a
simulator, and by `lateness`, once replies have come late. A command that leaves the boards deaf calls
`stay_quiet_for`, and the next write waits.

Batteries. Somebody may move the plugs to a battery at any time. All that is received passes `listener`, and if status
bytes came during a pause, the next write shuts the gate and raises InService.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.errors import InService
from cmutool.boards.cmu.driver.gate import gate_of
from cmutool.boards.cmu.driver.listener import StatusListener
from cmutool.boards.cmu.protocol import BYTE_S, CR, HOP_S, MAX_BOARDS, PAD, XON
from cmutool.port import Port

# How often an exchange is tried. A line that damages one byte in 75 spoils only every third short exchange.
TRIES = 20
# Added to every deadline, for the adapter, the network and a busy computer. It is spent only when something is wrong.
SLACK_S = 0.4
# A silence this long means that nothing more is coming. It is longer than an adapter holds bytes back.
QUIET_S = 0.03
# A bit-banged board is deaf for 1 ms after its reply. With three boards or more, that is over when the reply arrives.
DEAF_S = 0.002
_FEWEST_BOARDS_TO_OUTLAST_DEAFNESS = 3
# Long enough for two status bytes of any in-service program, and for an echo over a slow network.
STATUS_WAIT_S = 1.2
# After power-on, `monolith` may wait 4.5 s for another board's status before it sends its own.
_FIRST_STATUS_S = 6
# The sleep between bytes that suits every program, and the longest to try if bytes still arrive bunched.
_GAP_S = 0.003
WIDEST_GAP_S = 0.045
_GAP_GROWTH = 5
# After a pause this long, somebody may have moved the plugs to a battery.
_PAUSE_S = 1.0
_LONGEST_REPLY = 40
# The accepted chance that a number on which `votes_needed` replies agree is wrong.
_RISK = 1e-6
# A higher rate of errors for each byte asks for no more votes.
_HIGHEST_ERROR_RATE = 0.05
# Busy boards are given up only after this many times the wait that they should need.
_OVERDUE_FACTOR = 3
# Enough for several tries at a line, even if each byte arrives alone.
_KEPT_CHUNKS = 1000


class Chunk(NamedTuple):
    """Bytes that arrived together, just as the port gave them."""

    time: float
    data: bytes


class Damaged(Exception):
    """An echo or a reply came back wrong, or not at all."""


class Wire:
    """The bytes to and from one string. `say` tells the user why a wait is long; by default it writes to the log."""

    def __init__(self, port: Port, say: Callable[[str], None] | None = None) -> None:
        self.port = port
        self.clock = port.clock
        self.gate = gate_of(port)
        self.listener = StatusListener()
        self.say = say or logging.getLogger("cmutool").warning
        # Whether the boards are deaf while they send. That is assumed until they show otherwise.
        self.padded = True
        # How many times longer everything takes than on a real wire. `clear` measures it.
        self.slowness = 1.0
        # The seconds that a byte takes to come back. `clear` measures it.
        self.delay: float | None = None
        # Extra seconds that are allowed for a reply, once replies have come late.
        self.lateness = 0.0
        # How many boards there are, once they have been counted.
        self.boards: int | None = None
        # How many echoes and replies came back damaged, or not at all.
        self.errors = 0
        # How many CRs have come outside any echo or reply. rev64 boards leave them when several answer at once.
        self.stray_crs = 0
        # True once the string is known to be in service. Status bytes are then no reason to stop.
        self.expects_status = False
        # How many NULs have come. A break arrives as NULs.
        self.nuls = 0
        self.xons_sent = 0
        self.xons_received = 0
        self.in_sync = False
        self._gap = _GAP_S
        # Whether the last write had padding, whose echo is high bytes.
        self._expects_padding = False
        # When busy boards should listen again, and when to give them up.
        self._busy_until = 0.0
        self._overdue_at = 0.0
        self._last_write_time = self.clock.now()
        # Text that has been received, and not yet used.
        self._unread = b""
        self.bytes_received = 0
        # The latest that has arrived, for diagnosis.py.
        self.received: deque[Chunk] = deque(maxlen=_KEPT_CHUNKS)
        # The next line, if it was sent early. It has had no CR yet.
        self._typed_ahead = b""

    @property
    def length(self) -> int:
        """The number of boards or, until they are counted, the most that the echo's delay allows."""
        if self.boards:
            return self.boards
        if not self.delay:
            return MAX_BOARDS
        return min(MAX_BOARDS, math.ceil(self.delay / HOP_S))

    @property
    def may_be_short(self) -> bool:
        """Whether the string may be so short that a board is still deaf when the end of its reply arrives."""
        return self.boards is None or self.boards < _FEWEST_BOARDS_TO_OUTLAST_DEAFNESS

    @property
    def busy(self) -> bool:
        """Whether the boards are still deaf after a command."""
        return self.clock.now() < self._busy_until

    @property
    def votes_needed(self) -> int:
        """How many replies must agree before a number is believed: two on a good line, and more as errors mount."""
        if not self.errors:
            return 2
        error_rate = min(self.errors / max(self.bytes_received, 1), _HIGHEST_ERROR_RATE)
        return max(2, math.ceil(math.log(_RISK, error_rate)))

    @property
    def noisy(self) -> bool:
        """Whether more than one byte in a thousand has been damaged."""
        return self.votes_needed > 2

    @property
    def byte_interval_s(self) -> float:
        """The time from one byte of a reply to the next, on a real wire."""
        return 2 * BYTE_S if self.padded else BYTE_S

    def stay_quiet_for(self, seconds: float) -> None:
        """Make the next write wait until `seconds` from now, since the boards are deaf until then."""
        now = self.clock.now()
        seconds *= self.slowness
        self._busy_until = max(self._busy_until, now + seconds)
        self._overdue_at = max(self._overdue_at, now + _OVERDUE_FACTOR * seconds)

    def deadline(self, byte_count: int, boards: int | None = None) -> float:
        """Return the time by which `byte_count` spaced bytes, sent now, must have come back.

        They are taken to pass the whole string, unless `boards` gives another number of boards.
        """
        if boards:
            passage_s = boards * HOP_S * self.slowness
        else:
            passage_s = max(self.length * HOP_S * self.slowness, self.delay or 0)
        sending_s = byte_count * 2 * BYTE_S * self.slowness
        return self.clock.now() + sending_s + passage_s + SLACK_S + self.lateness

    # Sending

    def write(self, data: bytes, spaced: bool = False) -> None:
        """Send bytes as they are, or raise NeedsConsent. With `spaced`, sleep after each one."""
        self._prepare_to_write()
        self.gate.admit(data)
        self.xons_sent += data.count(XON)
        self.in_sync = False
        self._typed_ahead = b""
        # The echo of a padded line is still coming back when its CR is sent.
        self._expects_padding = PAD in data or (self._expects_padding and data == CR)
        if not spaced:
            self.port.write(data)
            return
        for byte in data:
            self.port.write(bytes([byte]))
            self.clock.sleep(self._gap)
            self._receive(self.clock.now())

    def send(self, data: bytes) -> None:
        """Send bytes at the pace that the boards need: back to back, padded, or spaced by sleeps."""
        if self.padded and self.gate.is_open:
            self.write(protocol.pad_bytes(data))
        else:
            self.write(data, spaced=self.padded and len(data) > 1)

    def send_checked(self, data: bytes) -> None:
        """Send bytes at the boards' pace, and raise Damaged unless they come back."""
        self.send(data)
        self.check_echo(data)

    def send_key(self, key: bytes) -> None:
        """Send ESC, XON or XOFF, and raise Damaged unless it comes back. These act at once, and need no CR."""
        self.send_checked(key)
        self.end_exchange()

    def _hold_break(self, seconds: float) -> None:
        """Send a break, or raise NeedsConsent. The caller has just seen that this is no BMU's port."""
        self._prepare_to_write()
        self.gate.admit_break()
        self.in_sync = False
        self._typed_ahead = b""
        self.port.send_break(seconds)

    def interrupt_busy_boards(self, break_s: float, restart_s: float) -> bool:
        """Restart busy boards by a break, if that is quicker than waiting. Return False if they stay deaf."""
        if self._busy_until < self.clock.now() + break_s + restart_s * self.slowness:
            return True
        busy_until = self._busy_until
        overdue_at = self._overdue_at
        self._busy_until = 0.0
        self._overdue_at = 0.0
        restarted = False
        try:
            restarted = self._restart_by_break(break_s, restart_s)
        finally:
            if not restarted:
                self._busy_until = busy_until
                self._overdue_at = overdue_at
        return restarted

    def _restart_by_break(self, break_s: float, restart_s: float) -> bool:
        """Send a break, wait for the boards to start, and return whether they echo."""
        self._hold_break(break_s)
        stray_bytes = self.listen(restart_s * self.slowness)
        # A board that is slow to start misses the first XON.
        for attempt in range(2):
            try:
                self.send_checked(XON)
            except Damaged:
                self.discard(1)
                continue
            # Boards echo whatever they put in their lines. So if no stray bytes came, those lines are empty.
            self.in_sync = attempt == 0 and not stray_bytes
            return True
        return False

    def widen_gap(self) -> None:
        """Sleep longer between spaced bytes. A busy computer, a network or a slow simulator can bunch them up."""
        self._gap = min(_GAP_GROWTH * self._gap, WIDEST_GAP_S)

    def end_exchange(self, busy: float = 0) -> None:
        """Set `in_sync` after an exchange that ended well. The next write first waits `busy` seconds."""
        self.in_sync = not self._typed_ahead
        if self.may_be_short:
            busy = max(busy, DEAF_S)
        self.stay_quiet_for(busy)

    def _prepare_to_write(self) -> None:
        """Wait until the boards listen. After a pause, raise InService if status bytes have begun to come."""
        idle_s = self.clock.now() - max(self._last_write_time, self._busy_until)
        if self.busy:
            self.clock.sleep(self._busy_until - self.clock.now())
        if idle_s > _PAUSE_S and self.gate.is_open:
            self._receive(self.clock.now())
            recent = self.listener.recent
            # A high byte that came soon after the last write is only that write's echo.
            if recent and recent[-1].time > self._last_write_time + _PAUSE_S / 2:
                self.refuse_if_in_service()
        self._last_write_time = self.clock.now()

    # Receiving

    def check_echo(self, data: bytes) -> None:
        """Read the echo of bytes that were just sent. Raise Damaged if it is wrong or does not come."""
        deadline = self.deadline(len(data))
        while True:
            self._skip_stray_bytes(data)
            echo = self._unread
            if echo.startswith(data):
                self._unread = echo[len(data) :]
                return
            if not data.startswith(echo):
                raise Damaged
            if echo:
                # While the echo makes progress, each byte gets its own deadline, since a simulator is slow.
                deadline = self.deadline(1, boards=1)
                still_to_come = data[len(echo) :]
                if still_to_come.startswith(b"\\"):
                    # Allow longer for the backslash that comes before a checksum.
                    deadline += SLACK_S
            elif self.clock.now() > deadline + SLACK_S:
                # Nothing but stray bytes keeps coming.
                raise Damaged
            if not self._receive(deadline):
                raise Damaged

    def _skip_stray_bytes(self, expected_echo: bytes) -> None:
        """Drop the CRs and XONs that an earlier exchange left before an echo. Neither stays in a board's line."""
        # A CR or XON that starts the expected echo is not stray.
        skippable = (CR + XON).replace(expected_echo[:1], b"")
        rest = self._unread.lstrip(skippable)
        stray_bytes = self._unread.removesuffix(rest)
        self.stray_crs += stray_bytes.count(CR)
        self._unread = rest

    def read_line(self, deadline: float) -> bytes:
        """Return text up to and including a CR, or what has come when it stops. `deadline` is for the first byte."""
        while CR not in self._unread and len(self._unread) < _LONGEST_REPLY:
            next_deadline = deadline
            if self._unread:
                next_deadline = max(deadline, self.deadline(1, boards=1))
            if not self._receive(next_deadline):
                break
        line, end, self._unread = self._unread.partition(CR)
        return line + end

    def listen(self, seconds: float) -> bytes:
        """Return the text that has arrived, or does so within this time. Status bytes go to `listener`."""
        end = self.clock.now() + seconds
        while self._receive(end) and self.clock.now() < end:
            pass
        return self._take_unread()

    def discard(self, byte_count: int) -> bytes:
        """Read until the line is quiet, and return what came. The time limit allows for `byte_count` bytes."""
        give_up = self.clock.now() + SLACK_S + 3 * byte_count * BYTE_S * self.slowness
        while True:
            quiet_at = self.clock.now() + QUIET_S * self.slowness
            if not self._receive(min(quiet_at, give_up)) or self.clock.now() >= give_up:
                return self._take_unread()

    def bytes_since(self, time: float) -> bytes:
        """Return the latest bytes, from this time on, with the NULs and status bytes among them."""
        return b"".join(chunk.data for chunk in self.received if chunk.time >= time)

    def _take_unread(self) -> bytes:
        """Return all the unread text, and forget it."""
        text = self._unread
        self._unread = b""
        return text

    def _receive(self, deadline: float) -> bool:
        """Wait for more text, and add it to the unread text. Return False if none comes by the deadline."""
        while True:
            chunk = self.port.read(deadline)
            if not chunk:
                return False
            self.bytes_received += len(chunk)
            self.received.append(Chunk(self.clock.now(), chunk))
            self.xons_received += chunk.count(XON)
            self.nuls += chunk.count(0)
            text = self.listener.feed(chunk, self.clock.now())
            if self.gate.is_open or self._expects_padding:
                # High bytes are now damage or the echo of padding, and the caller must see both.
                text = chunk
            # Breaks and some adapters leave NULs, which are no part of any echo or reply.
            text = text.replace(b"\0", b"")
            if text:
                self._unread += text
                return True
            if self.clock.now() >= deadline:
                return False

    # Noticing a battery

    def refuse_if_in_service(self, replies: Sequence[bytes] | None = None) -> None:
        """Send nothing for a while. If status bytes come meanwhile, shut the gate and raise InService with `replies`.

        Noise can turn other bytes into high bytes, but makes none on a silent line.
        """
        if not self._wait_for_status():
            return
        # The late echo of padding can look like status bytes once, but not twice.
        if self.gate.is_open and not self._wait_for_status():
            return
        if self.expects_status:
            return
        if self.gate.is_open:
            self.gate.set_program(None)
        raise InService(self.port.name, replies)

    def wait_for_first_status(self, powered_at: float) -> bool:
        """Listen in silence, and return whether status bytes come. Allow for boards that got power at that time."""
        while not self._wait_for_status():
            if self.clock.now() >= powered_at + _FIRST_STATUS_S:
                return False
        return True

    def _wait_for_status(self) -> bool:
        """Listen in silence, and return whether status bytes come."""
        self.listen(0)
        self.listener.recent.clear()
        started = self.clock.now()
        wait_s = STATUS_WAIT_S * self.slowness
        give_up = started + wait_s
        while self.clock.now() < give_up:
            self.listen(QUIET_S / 3)
            if self.listener.hears_status:
                return True
            if self.listener.recent:
                # One high byte has come. Allow time for more to show whether it was a status byte.
                give_up = started + 2 * wait_s
        self.listener.recent.clear()
        return False
