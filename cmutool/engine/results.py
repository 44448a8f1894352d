"""The measurements that stand in a run, by step and board, kept in step with the record.

An attempt replaces the results of the one before it, with one exception: a failure is *outstanding* until a later
attempt has judged the board at that step. So a skip, a stop or a step that is left out clears nothing. The record
calls both kinds current, and their attempts tell them apart.
"""

from collections.abc import Iterable

from cmutool.records.model import Measurement
from cmutool.records.recorder import Recorder

# A step's name and a board's ID, or None for the bench.
_Key = tuple[str, int | None]


class Results:
    """`steps` are the names of this sitting's steps, and `earlier` the measurements of the sittings before."""

    def __init__(self, recorder: Recorder, steps: Iterable[str], earlier: Iterable[Measurement]) -> None:
        self._recorder = recorder
        self._latest: dict[_Key, list[Measurement]] = {}
        self._outstanding: dict[_Key, list[Measurement]] = {}
        current = [m for m in earlier if m.current]
        # A failure stands even at a step that the run no longer has.
        self.steps = list(dict.fromkeys([*steps, *(m.step for m in current)]))
        for m in sorted(current, key=lambda m: m.attempt):
            key = m.step, m.board
            if m.board is not None and key in self._latest and self._latest[key][-1].attempt != m.attempt:
                self._outstanding.setdefault(key, []).extend(self._latest.pop(key))
            self._latest.setdefault(key, []).append(m)

    def latest(self, step: str, board: int | None) -> list[Measurement]:
        return self._latest.get((step, board), [])

    def outstanding(self, step: str, board: int | None) -> list[Measurement]:
        return self._outstanding.get((step, board), [])

    def standing(self, *boards: int | None) -> list[Measurement]:
        """Both kinds, in the order of the steps."""
        keys = ((step, board) for step in self.steps for board in boards)
        return [m for key in keys for m in (*self.outstanding(*key), *self.latest(*key))]

    def add(self, measurement: Measurement) -> None:
        self._recorder.add(measurement)
        self._latest.setdefault((measurement.step, measurement.board), []).append(measurement)

    def withdraw(self, step: str, board: int | None) -> None:
        """Makes way for another attempt. A board's failures become outstanding."""
        if latest := self._latest.pop((step, board), []):
            if failures := [m for m in latest if m.result == "fail" and board is not None]:
                self._outstanding.setdefault((step, board), []).extend(failures)
            self._recorder.supersede(step, board, keep_failures=board is not None)

    def take_back(self, step: str, board: int) -> None:
        """For a typo: not even its failures stay. Beside an outstanding failure, one more changes nothing."""
        if not self.outstanding(step, board):
            del self._latest[step, board]
            self._recorder.supersede(step, board)

    def clear_outstanding(self, step: str, board: int, attempt: int) -> None:
        """Because this attempt has judged the board."""
        if self._outstanding.pop((step, board), None):
            self._recorder.supersede_before(step, board, attempt)

    def drop_board(self, board: int) -> None:
        self._recorder.drop_board(board)
        for step in self.steps:
            self._latest.pop((step, board), None)
            self._outstanding.pop((step, board), None)
