"""Looks up in the record which boards `cmutool flash` must keep a battery's program from."""

from collections.abc import Mapping

from cmutool.boards.cmu.flash.loading import LOADING
from cmutool.boards.cmu.flash.saved_values import Flashes
from cmutool.common.text import printable
from cmutool.records.database import Database
from cmutool.records.history import History
from cmutool.records.search import recorded_fingerprints
from cmutool.records.standing import standing_of

_FAILED_STATES = ("failed", "scrapped")


class RecordedStandings:
    """The standings of a record's real CMUs, or of its simulated ones. It implements `loading.Standings`."""

    def __init__(self, database: Database, simulated: bool) -> None:
        self._database = database
        self._simulated = simulated

    def unfit(self, fingerprints: Mapping[int, str | None], flashes: Flashes) -> dict[int, str]:
        """Return a sentence on each board of one string that must not get a battery's program."""
        history = History(self._database, self._simulated)
        sentences = {}
        identified = history.identify(list(fingerprints.values()))
        for board, known in zip(fingerprints, identified, strict=True):
            flash = flashes[board]
            standing = standing_of(known, flash.as_dict() if flash else {})
            if known and not standing.may_go_into_service:
                sentences[board] = printable(f"CMU {board} is {known.name}: {standing.summary}.")
                continue
            # An older record's short fingerprint proves nothing, but a failure under it is reason to stop.
            suggested = history.suggest(fingerprints[board])
            older = standing_of(suggested)
            if suggested and older.state in _FAILED_STATES and not standing.outweighs(older):
                sentences[board] = printable(f"CMU {board} may be {suggested.name}: {older.summary}.")
        return sentences

    def has_judged_boards(self) -> bool:
        """Return whether any CMU in the record has a standing other than "unknown"."""
        boards = History(self._database, self._simulated).of_kind(LOADING.kind)
        return any(standing_of(board).state != "unknown" for board in boards)

    def chips(self) -> set[str]:
        """Return the fingerprints that the record has."""
        return recorded_fingerprints(self._database)
