"""Keeps what the console knows of the string in line with what it finds there."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from cmutool.boards.cmu.console.model.hazards import number_first
from cmutool.boards.cmu.console.model.state import ANY, Boards, StringState, marked, name_boards
from cmutool.boards.cmu.console.session.connection import Connection
from cmutool.boards.cmu.driver.errors import EchoOnly, NoEcho
from cmutool.boards.cmu.driver.survey import survey_ids
from cmutool.boards.cmu.limits import Ranges
from cmutool.boards.cmu.protocol import REV61, Firmware
from cmutool.errors import PortLost
from cmutool.procedure.settings import Settings


def blank_state(firmware: Firmware, settings: Settings) -> StringState:
    return StringState(firmware, Ranges.of(firmware, settings))


class StringTracker:
    """The connection and the state, with the operations that need both."""

    def __init__(self, connection: Connection, settings: Settings) -> None:
        self.connection = connection
        self.state = blank_state(REV61, settings)
        self._settings = settings

    def assuming(self, firmware: Firmware) -> StringState:
        return replace(self.state, firmware=firmware, ranges=Ranges.of(firmware, self._settings))

    @contextmanager
    def noting_line_loss(self) -> Iterator[None]:
        """After an error that shows the string to be gone, the next command connects afresh."""
        try:
            yield
        except (PortLost, NoEcho, EchoOnly) as error:
            self.connection.give_up(error)
            raise

    def connect(self, patience: float | None = 0) -> None:
        """Gets in step, and finds the firmware and the IDs."""
        with self.noting_line_loss():
            string = self.connection.connect(None if self.connection.line.busy else patience)
            self.state = self.assuming(string.firmware).with_ids(self.find_ids())

    def find_ids(self) -> Boards:
        string = self.connection.driver()
        found = survey_ids(string)
        ids = list(found.boards) or [string.last_id]
        # Which boards share an ID cannot be seen. Most likely they are new ones.
        new = string.firmware.new_board.id
        shared = new if new in ids else ids[-1]
        place = ids.index(shared)
        return (*ids[:place], *[shared] * (found.count - len(ids)), *ids[place:])

    def describe(self) -> str:
        state = self.state
        count = f"{len(state.ids)} CMU{'s' * (len(state.ids) != 1)}"
        kind = state.firmware.name + ", SIMULATED" * self.connection.ports.simulated
        ids = f"{name_boards(state.ids)}." if state.numbered else f"not numbered. {number_first(state)}"
        return f"{count}, {kind}: {ids}"

    def tell(self, boards: Boards, text: str, tags: Sequence[str] = ()) -> None:
        """Runs a line that bears repeating: once if it is for the whole string, or else board by board."""
        line = self.connection.driver().line
        busy = self.state.firmware.alarm_busy_s * 1.2 * ("e" in text)
        everyone = ANY in boards or (boards == self.state.ids and not tags)
        for board in [None] if everyone else dict.fromkeys(boards):
            line.exchange(text, tags, board, busy)

    def all_off(self) -> None:
        self.connection.driver().all_off()
        if marked(self.state.outputs, "mute"):
            self.tell((ANY,), "0Q")
        self.state = self.state.with_outputs_off()
