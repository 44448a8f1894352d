"""The steps that take boards from a tray one after another, so that nobody has to count them first."""

from typing import Any

from cmutool.boards.lithiumate.board_types import DONE, MENU, TYPES, Half, WhichType, type_named
from cmutool.procedure import Answer, Context, Fixture, NotTested, Run, Scope, Step

_TYPE_READING = "board type"


class Tray(Fixture):
    def __init__(self) -> None:
        # The name of each board's type, as far as it has been given.
        self.types: dict[int, Answer[str]] = {}
        # The operator said in an earlier sitting that there are no more boards.
        self.ended = False

    def recognise(self, at: Context[Any], earlier: Run) -> bool:
        readings = sorted((m for m in earlier.measurements if m.name == _TYPE_READING), key=lambda m: m.attempt)
        self.types = {m.board: Answer(m.remark, m.source) for m in readings if m.board and m.board in at.roster}
        self.ended = earlier.was_finished
        return True

    def likely_type(self, board: int) -> str:
        """Its own if it has one, else that of the board before it."""
        known = [other for other in self.types if other <= board]
        return self.types[max(known)].value if known else TYPES[0].name


At = Context[Tray]


def halves(at: At) -> tuple[Half, ...]:
    if at.board not in at.fixture.types:
        raise NotTested("The board's type was not given.")
    return type_named(at.fixture.types[at.board].value).halves


def _begin(at: At) -> None:
    if not at.roster:
        at.set_boards(range(at.first, at.first + (at.count or 1)))


def _record_type(at: At) -> None:
    if at.again or at.board not in at.fixture.types:
        how = f"The board must be loose, off its cell. One with several sections counts as one board a section.\n{MENU}"
        question = WhichType("Its type?", how=how, quantity="board type", default=at.fixture.likely_type(at.board))
        _set_type(at, at.board, at.answer(question))
    given = at.fixture.types[at.board]
    at.record(_TYPE_READING, "pass", remark=given.value, source=given.source)


def _set_type(at: At, board: int, answer: Answer[str]) -> None:
    before = at.fixture.types.get(board)
    at.fixture.types[board] = answer
    if before is None or before.value != answer.value:
        # What was measured under another type was measured with the wrong hook-up, or on too few halves.
        at.about(board).redo(TYPE.name)
        at.about(board).redo()


def _go_on(at: At) -> None:
    """One answer says both that there is another board and what type it is."""
    at.say(_verdict(at))
    boards, following = list(at.roster), at.board + 1
    if at.count or at.fixture.ended or (following in boards and not at.again):
        return
    default = at.fixture.likely_type(following)
    answer = at.answer(WhichType("Next board's type?", how=MENU, quantity="next board", default=default, may_end=True))
    if answer.value != DONE:
        at.set_boards(dict.fromkeys([*boards, following]))
        _set_type(at, following, answer)
    elif following in boards:
        _withdraw(at, following)


def _withdraw(at: At, board: int) -> None:
    """For one Enter too many at the end of the tray."""
    tests = [step for step in at.steps if step not in (TYPE.name, NEXT.name)]
    if board != max(at.roster) or any(map(at.about(board).results, tests)):
        at.say(f"Board {board} stays in the run, since its test has begun.")
        return
    at.set_boards(other for other in at.roster if other != board)
    at.fixture.types.pop(board, None)


def _verdict(at: At) -> str:
    board = at.roster[at.board]
    if board.result == "fail":
        return f"Board {board.id} FAILED. Its sticker says: {board.sticker}."
    if board.result == "untested":
        return f"Board {board.id} is NOT TESTED."
    return f"Board {board.id} passed. {board.caveat or ''}".strip()


BEGIN = Step("tray", "Begin the tray", Scope.ONCE, _begin, judges=False)
TYPE = Step("type", "The board's type", Scope.BLOCK, _record_type, judges=False)
NEXT = Step("next", "Next board", Scope.BLOCK, _go_on, judges=False)
