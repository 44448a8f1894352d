"""Finds out whether a string runs TestICal, and sends nothing that could disturb a battery.

Every query carries a checksum that all in-service programs accept, so that they answer too. Any of these shows that
the string is in service: status bytes, a reply with a checksum, a battery's program in the reply to `#`, or replies
from more than one board.

A board on TestICal hides the reply of a board before it that answers at the same time. What is left of a battery's
board is then a single status byte, or on rev64 the checksum of its reply to `#`. Noise can make either, so they only
make the host listen for status bytes. A string that shows neither is not listened to, which would slow every command.
"""

import re
from dataclasses import dataclass
from typing import NoReturn

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.bmu_on_testical import is_bmu_on_testical
from cmutool.boards.cmu.driver.clearing import LEAST_SLOWNESS
from cmutool.boards.cmu.driver.errors import BmuOnTestical, EchoOnly, InService, MixedPrograms, NoEcho, NoisyLine
from cmutool.boards.cmu.driver.line import TRIES, CmuLine, TimedText
from cmutool.boards.cmu.driver.wire import QUIET_S
from cmutool.boards.cmu.in_service import BMU_ID, parse_service_reply, with_checksum
from cmutool.boards.cmu.protocol import CR, EARLY, REV61, REV64, Firmware, ProgramIdentity, Reply
from cmutool.common.programs import TESTICAL

# A little over the status period of `monitor`, whose status bytes are the soonest held up by replies.
_MONITOR_PERIOD_S = 0.075
# All that is left of a reply when the next rev64 board on TestICal is sending its own.
_STRAY_LINE = re.compile(rb"[0-9]{0,3}")
# The end of a battery's reply, which outlasts the same reply from the next rev64 board on TestICal by its checksum.
_STRAY_CHECKSUM = re.compile(rb"[0-9]?[?-\x7f]{1,2}")
# A query that fails this often makes the host listen for status bytes, and from then on send its bytes more slowly.
_FAILURES_BEFORE_SLOWING = 2
# After this many queries with no sign of a battery, rev64's unreadable lines are taken for stray bytes.
_QUERIES_BEFORE_IGNORING_STRAYS = 3
_FIRMWARE_BY_REVISION = {61: REV61, 64: REV64}


@dataclass(frozen=True)
class _QueryResult:
    """What came back for one query."""

    lines: list[bytes]
    # The least time that each of their bytes can have taken.
    byte_s: float


@dataclass(frozen=True)
class _TesticalEvidence:
    """What a string on TestICal has shown of itself."""

    # None for `early` boards, which have no `#`.
    identity: ProgramIdentity | None
    last_id: int
    # The least time that a byte can have taken in the slowest reply.
    byte_s: float


def identify_testical(line: CmuLine, timeout: float) -> tuple[Firmware, int]:
    """Return the firmware and the last board's ID, and open the gate. Raise InService or LineError if not TestICal.

    The boards are left synchronised, and answering in decimal.
    """
    try:
        _clear_with_gate_shut(line, timeout)
        evidence = _query_string(line)
    except (NoisyLine, EchoOnly):
        if is_bmu_on_testical(line):
            _refuse_bmu(line)
        raise
    firmware: Firmware | None = EARLY
    if evidence.identity:
        firmware = _FIRMWARE_BY_REVISION.get(evidence.identity.hardware_revision)
    line.gate.set_program(TESTICAL, firmware)
    line.padded = firmware is not REV64
    if line.padded:
        # Bytes that were spaced by sleeps may have been bunched up, which is no fault of the line.
        line.errors = 0
    is_slow = evidence.byte_s > LEAST_SLOWNESS * line.byte_interval_s
    if firmware is None or is_slow:
        # A padded overflow measures the pace, and shows whether the boards need padding.
        line.clear()
    if firmware is None:
        firmware = REV61 if line.padded else REV64
    return firmware, evidence.last_id


def _refuse_bmu(line: CmuLine) -> NoReturn:
    """Raise BmuOnTestical, and keep breaks from this port."""
    line.has_echoed = False
    raise BmuOnTestical(line.port.name)


def _clear_with_gate_shut(line: CmuLine, timeout: float) -> None:
    """Forget what the boards were known to run, and clear their lines."""
    earlier_program = line.gate.program
    earlier_firmware = line.gate.firmware
    line.gate.set_program(None)
    line.padded = True
    line.expects_status = False
    try:
        line.clear(timeout)
    except NoEcho:
        # Boards that were known to run TestICal may still hear, and may have outputs that must be switched off.
        line.gate.set_program(earlier_program, earlier_firmware)
        raise


def _query_string(line: CmuLine) -> _TesticalEvidence:
    """Ask board 1 for its program, and then all boards for a voltage, until the replies show what they run."""
    overflow_had_high_byte = bool(line.listener.recent)
    _listen_first_if_in_doubt(line)
    # Board 1 comes first, since replies from all of a long string would hold its status bytes up.
    result = _query(line, "1s#", last_tag="#")
    identity = _testical_identity(result.lines)
    if identity:
        _listen_if_checksum_strays(line, result.lines)
    byte_s = result.byte_s
    silences = 0
    for attempt in range(TRIES):
        # `]` stops the repeating of replies that an arrow key in a terminal program starts. `d` ends hex mode.
        text = "]dv" if identity else "]d#v"
        result = _query(line, text, last_tag="v")
        byte_s = max(byte_s, result.byte_s)
        identity = identity or _testical_identity(result.lines)
        repliers = [reply.board for reply in _replies_with_tag(result.lines, "v")]
        if BMU_ID in repliers and identity and identity.hardware_revision == 64:
            # New boards before rev64 have the BMU's ID too.
            _refuse_bmu(line)
        if len(set(repliers)) > 1:
            # On TestICal only the last board's reply gets through.
            raise InService(line.port.name, result.lines)
        if len(repliers) == 1 and _look_like_testical(result.lines, identity, attempt):
            if overflow_had_high_byte:
                # It may have been the status byte of a battery's board whose replies this one hides.
                line.refuse_if_in_service()
            return _TesticalEvidence(identity, repliers[0], byte_s)
        if result.lines:
            line.errors += 1
        else:
            silences += 1
        if silences == 2:
            line.refuse_if_noise_or_status()
            raise EchoOnly(line.port.name)
    line.refuse_if_noise_or_status()
    raise line.too_noisy()


def _listen_first_if_in_doubt(line: CmuLine) -> None:
    """If the overflow's echo was damaged or had high bytes, listen for status bytes before asking anything."""
    if line.cleared_cleanly and not line.listener.recent:
        return
    line.listener.recent.clear()
    line.listen(_MONITOR_PERIOD_S)
    if line.listener.recent:
        line.refuse_if_in_service()


def _listen_if_checksum_strays(line: CmuLine, lines: list[bytes]) -> None:
    """If a checksum is among TestICal's replies, listen for status bytes. Raise MixedPrograms if they come."""
    if not any(_STRAY_CHECKSUM.fullmatch(text) for text in lines):
        return
    if line.wait_for_first_status(powered_at=line.clock.now()):
        raise MixedPrograms(line.port.name)


def _query(line: CmuLine, text: str, last_tag: str) -> _QueryResult:
    """Run a line that every program accepts, and return what comes back. Raise InService at any sign of a battery."""
    for attempt in range(1, TRIES + 1):
        if attempt > _FAILURES_BEFORE_SLOWING:
            line.widen_gap()
        line.listener.recent.clear()
        if line.type_line(with_checksum(text, None)):
            received = line.end_line_slowly(last_tag)
            if received is not None:
                return _check_for_battery(line, received)
        if attempt == _FAILURES_BEFORE_SLOWING:
            line.refuse_if_in_service()
    line.refuse_if_noise_or_status()
    raise line.too_noisy()


def _check_for_battery(line: CmuLine, received: TimedText) -> _QueryResult:
    """Split what came back into lines. Raise InService if they, or status bytes among them, show a battery."""
    lines = []
    if received.text:
        lines = received.text.removesuffix(CR).split(CR)
    if _show_a_battery(lines):
        raise InService(line.port.name, lines)
    if line.listener.recent:
        line.refuse_if_in_service(lines)
    # An adapter may have held the bytes back for some of the time.
    sending_s = received.seconds - QUIET_S / 2
    return _QueryResult(lines, sending_s / max(len(received.text), 1))


def _show_a_battery(lines: list[bytes]) -> bool:
    """Return whether any of the lines has a checksum, or names a battery's program."""
    for text in lines:
        parsed = parse_service_reply(text)
        if parsed and parsed.checked:
            return True
    return any(identity.in_service for identity in _identities(lines))


def _look_like_testical(lines: list[bytes], identity: ProgramIdentity | None, earlier_queries: int) -> bool:
    """Return whether TestICal could have sent all of these lines, of which one is known to be a voltage."""
    if identity is None and len(lines) > 1:
        # `early` boards send only the voltage. The other line may be a damaged reply to `#`.
        return False
    if earlier_queries >= _QUERIES_BEFORE_IGNORING_STRAYS and identity and identity.hardware_revision == 64:
        return True
    return all(_is_testical_line(text) for text in lines)


def _is_testical_line(text: bytes) -> bool:
    """Return whether a line is stray bytes, a voltage without a checksum, or TestICal's reply to `#`."""
    if _STRAY_LINE.fullmatch(text):
        return True
    reply = protocol.parse_reply(text)
    if reply is None:
        return False
    return reply.tag == "v" or _testical_identity([text]) is not None


def _testical_identity(lines: list[bytes]) -> ProgramIdentity | None:
    """Return the first reply to `#` that names TestICal, or None."""
    for identity in _identities(lines):
        if identity.letter == "T":
            return identity
    return None


def _identities(lines: list[bytes]) -> list[ProgramIdentity]:
    """Return what each whole reply to `#` says."""
    identities = []
    for reply in _replies_with_tag(lines, "#"):
        identity = protocol.parse_identity(reply.text)
        if identity:
            identities.append(identity)
    return identities


def _replies_with_tag(lines: list[bytes], tag: str) -> list[Reply]:
    """Return the whole replies that have this tag, with or without a checksum."""
    replies = []
    for text in lines:
        parsed = parse_service_reply(text)
        if parsed and parsed.reply.tag == tag:
            replies.append(parsed.reply)
    return replies
