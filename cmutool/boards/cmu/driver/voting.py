"""Confirms numbers by reading them until enough replies agree. On TestICal no checksum shows a damaged digit."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import median_low

from cmutool.boards.cmu.driver.line import TRIES, CmuLine


def majority_read(
    line: CmuLine,
    read: Callable[[list[int]], list[int]],
    expected: Sequence[int | None],
    tolerances: Sequence[int] = (),
) -> list[int]:
    """Read several numbers until each has `line.votes_needed` votes, and return them.

    `expected` has one entry for each number: a value that counts as its first vote, or None. `read` is given the
    indexes of the numbers that are still unsettled, and returns a new reading of each. Readings of a number vote for
    each other if they differ by no more than its entry in `tolerances`. Without those, they must be equal.
    """
    tolerances = tolerances or [0] * len(expected)
    indexes = range(len(expected))
    # By index: every reading so far, and the result once it has enough votes.
    readings: dict[int, list[int]] = defaultdict(list)
    settled: dict[int, int] = {}
    for _ in range(2 * TRIES):
        unsettled = [index for index in indexes if index not in settled]
        for index, reading in zip(unsettled, read(unsettled), strict=True):
            readings[index].append(reading)
            votes = _votes_for(reading, [expected[index], *readings[index]], tolerances[index])
            if len(votes) < line.votes_needed:
                continue
            settled[index] = median_low(votes)
            if tolerances[index] == 0:
                # Each reply that lost the vote was damaged. A wrong expectation is no fault of the line.
                line.errors += len(readings[index]) - readings[index].count(reading)
        if len(settled) == len(expected):
            return [settled[index] for index in indexes]
    raise line.too_noisy()


def majority_read_one(line: CmuLine, read: Callable[[], int], expected: int | None = None) -> int:
    """Call `read` until one result has `line.votes_needed` votes, and return it. `expected` counts as one vote."""

    def read_as_list(_indexes: list[int]) -> list[int]:
        return [read()]

    return majority_read(line, read_as_list, [expected])[0]


def _votes_for(reading: int, candidates: Sequence[int | None], tolerance: int) -> list[int]:
    """Return the candidates that are within the tolerance of a reading."""
    votes = []
    for candidate in candidates:
        if candidate is not None and abs(candidate - reading) <= tolerance:
            votes.append(candidate)
    return votes
