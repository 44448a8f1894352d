"""How each program turns measurements into stress, and stress into status bytes."""

from dataclasses import dataclass, replace
from random import Random

HIGH_VOLTAGE, LOW_VOLTAGE, HEAT, COLD, LINK = range(1, 6)
STATUS, COMMS_ERROR, STRESS = 0x80, 0x40, 0x0F
_MOST_FOR_COLD = 12
_MONITOR_FULL, _MONITOR_CHECK = 0x20, 0x10
_KIND, _ALL_FULL, _KIND_LOW, _KIND_HIGH = 0x30, 0x30, 0x20, 0x10


@dataclass(frozen=True)
class Thresholds:
    """What owners can change. Voltages are in mV."""

    high_zero: int
    high_step: int
    bypass: int
    full: int
    alarm: int


# What `monolith` finds where another program has used its RAM.
LEFTOVER = Thresholds(0, 1, 0, 0, 0)


@dataclass(frozen=True)
class Rules:
    """One in-service program. A scale is the reading at stress 0, and the change that adds one level."""

    name: str
    letter: str
    thresholds: Thresholds
    low: tuple[int, int]
    heat: tuple[int, int]
    cold: tuple[int, int]
    judges_link: bool
    # A board that misses the status from upstream gives its ID once in so many periods.
    names_itself_every: int | None

    def status(self, stress: int, cause: int, full: bool) -> int:
        """A board's own status byte, without bit 7."""
        stress = min(stress, _MOST_FOR_COLD if cause == COLD and self is not MONITOR else STRESS)
        if self is MONITOR:
            return _with_check_bit(stress) | _MONITOR_FULL * full
        kind = {HIGH_VOLTAGE: _KIND_HIGH, COLD: _KIND_HIGH, LOW_VOLTAGE: _KIND_LOW}.get(cause, 0)
        return stress | (_ALL_FULL if full else kind)

    def is_valid(self, byte: int) -> bool:
        return self is not MONITOR or byte & 0x1F == _with_check_bit(byte & STRESS)

    def combined(self, heard: int, own: int) -> int:
        """The byte that goes on to the next board."""
        worse = own & STRESS > heard & STRESS
        if self is MONITOR:
            return (heard & ~0x1F | own & 0x1F if worse else heard) & (own | ~_MONITOR_FULL)
        both_full = heard & _KIND == own & _KIND == _ALL_FULL
        if worse or (own & STRESS == heard & STRESS and own & _KIND == _KIND_LOW):
            heard = heard & ~(_KIND | STRESS) | own & (_KIND | STRESS)
        return heard & ~_KIND_LOW if heard & _KIND == _ALL_FULL and not both_full else heard


def _with_check_bit(stress: int) -> int:
    return stress | _MONITOR_CHECK * (stress < 8)


MONITOR = Rules("monitor", "R", Thresholds(3350, 20, 3470, 3450, 11), (3169, -80), (40, 1), (9, -1), True, 256)
MONOLITH = Rules("monolith", "L", Thresholds(3130, 40, 3410, 3450, 12), (3424, -35), (33, 2), (21, -2), True, 16)
WMONOLITH = replace(
    MONOLITH,
    name="wmonolith",
    letter="W",
    thresholds=Thresholds(3128, 40, 3408, 3448, 12),
    low=(3359, -20),
    judges_link=False,
    names_itself_every=None,
)
IN_SERVICE = {rules.name: rules for rules in (MONITOR, MONOLITH, WMONOLITH)}


@dataclass
class StressLog:
    """The worst that a board has seen. The defaults are a log that was just cleared."""

    stress: int = 0
    cause: int = 0
    highest_mv: int = 0
    lowest_mv: int = 9999
    highest_c: int = -99
    lowest_c: int = 99
    link_mv: int = 0

    def note_reading(self, cause: int, reading: int) -> None:
        field, worse = _EXTREMES[cause]
        setattr(self, field, worse(getattr(self, field), reading))

    def note_stress(self, stress: int, cause: int) -> None:
        if stress & 0xFF >= max(1, self.stress):
            self.stress, self.cause = stress & 0xFF, cause


_EXTREMES = {
    HIGH_VOLTAGE: ("highest_mv", max),
    LOW_VOLTAGE: ("lowest_mv", min),
    HEAT: ("highest_c", max),
    COLD: ("lowest_c", min),
    LINK: ("link_mv", max),
}


def garbage_log(random: Random) -> StressLog:
    return StressLog(*random.randbytes(2), *(random.randrange(-0x8000, 0x8000) for _ in range(5)))


def zeroed_log() -> StressLog:
    return StressLog(0, 0, 0, 0, 0, 0, 0)
