"""The guided test's screen: redrawn for each question on a terminal, and plain running text anywhere else."""

from collections import deque

from rich.console import Console
from rich.text import Text

from cmutool.engine.interfaces import Place
from cmutool.records.model import Board, Measurement
from cmutool.text import printable

_BAR_WIDTH = 20
_MAX_WIDTH = 100


class Page:
    def __init__(self, console: Console, redraws: bool) -> None:
        self.console = console
        self.redraws = redraws and console.is_terminal and not console.is_dumb_terminal
        self._place: Place | None = None
        # Results and warnings that no screen has shown yet, since steps without a question flash by.
        self._news: list[Text] = []
        self._lately: deque[Text] = deque(maxlen=3)
        self._this_step: list[Text] = []

    def enter(self, place: Place) -> None:
        self._place = place
        self._lately.extend(self._this_step)
        self._this_step = []
        if self.redraws:
            self._draw([Text("Working ...", "dim")])
        else:
            self.console.print(Text.assemble("\n", self._step_line(place)))

    def add(self, line: Text, important: bool = False) -> None:
        if self.redraws:
            (self._news if important else self._this_step).append(line)
        self.console.print(line)

    def add_result(self, measurement: Measurement) -> None:
        assert self._place
        # A step for the whole string would fill the screen with the same pass for each board.
        if measurement.result != "pass" or measurement.board == self._place.task.board:
            self.add(self._place.result_line(measurement))

    def put(self, question: list[Text]) -> None:
        """Shows a question, and leaves the cursor where its prompt goes."""
        if self.redraws:
            self._draw(question)
        else:
            for line in question:
                self.console.print(line)

    def answered(self) -> None:
        self._news.clear()

    def prompt(self, text: str) -> None:
        self.console.print(Text(text, "bold"), end="", soft_wrap=True)

    def replace_line_above(self, text: str) -> None:
        self.console.file.write(f"\x1b7\x1b[A\r\x1b[2K{printable(text)[: self.console.width - 1]}\x1b8")
        self.console.file.flush()

    def _draw(self, question: list[Text]) -> None:
        width = min(self.console.width, _MAX_WIDTH)

        def wrapped(lines: list[Text]) -> list[Text]:
            return [part for line in lines for part in line.wrap(self.console, width)]

        top = wrapped(self._header(self._place, width)) if self._place else []
        bottom = wrapped([*self._news, *question])
        # Two rows are the prompt's, and one parts the results from the question.
        room = self.console.height - len(top) - len(bottom) - 3
        results: list[Text] = []
        for entry in reversed([*self._lately, *self._this_step]):
            if len(results) + len(lines := wrapped([entry])) > room:
                break
            results[:0] = lines
        with self.console:
            self.console.clear()
            for line in [*top, *results, *([Text()] if results else []), *bottom]:
                self.console.print(line, soft_wrap=True)

    def _header(self, place: Place, width: int) -> list[Text]:
        ledger = place.ledger
        facts = [
            f"run {ledger.recorder.run}",
            ledger.job.settings.firmware,
            "SIMULATED" if place.ports.simulated else "",
        ]
        step_line = self._step_line(place)
        cells = max(0, min(_BAR_WIDTH, width - len(step_line) - len("  [] 100%")))
        done = round(ledger.progress * cells)
        bar = Text(f"[{'#' * done}{'.' * (cells - done)}] {ledger.progress:4.0%}" if place.has_end else "")
        return [
            _spread(Text(ledger.job.procedure.title), Text("  ".join(filter(None, facts))), width),
            *([self._map(place, width)] if ledger.boards else []),
            _spread(step_line, bar, width),
            Text("-" * width, "dim"),
        ]

    def _step_line(self, place: Place) -> Text:
        step, board = place.task.step, place.task.board
        ids = list(place.ledger.boards)
        who = "" if board is None else f"{place.name(board)}  "
        if board is not None and place.has_end:
            who = f"{place.name(board)} ({ids.index(board) + 1} of {len(ids)})  "
        return Text(f"{who}Step {step.name}: {step.title}", "bold")

    def _map(self, place: Place, width: int) -> Text:
        """Each board's ID with its sticker or pass; on a long string, those round the present one."""
        cells = [_cell(board, board.id == place.task.board) for board in place.ledger.boards.values()]
        start = list(place.ledger.boards).index(place.task.board) if place.task.board else 0
        end = start + 1
        label = Text(f"{place.ledger.job.procedure.noun}s:")
        room = width - len(label) - len(" ... ...") - len(cells[start]) - 1
        while (start > 0 or end < len(cells)) and room > 0:
            goes_left = end == len(cells) or (start > 0 and (end - start) % 2 == 0)
            room -= len(cells[start - 1 if goes_left else end]) + 1
            if room >= 0:
                start, end = (start - 1, end) if goes_left else (start, end + 1)
        more = [Text("...")]
        return Text(" ").join([label, *more * (start > 0), *cells[start:end], *more * (end < len(cells))])


def _cell(board: Board, current: bool) -> Text:
    mark, style = {"fail": (f":FAIL-{board.sticker}", "red"), "pass": (":ok", "green")}.get(board.result, ("", ""))
    return Text(f"[{board.id}{mark}]", "reverse") if current else Text(f"{board.id}{mark}", style)


def _spread(left: Text, right: Text, width: int) -> Text:
    return Text.assemble(left, " " * max(2, width - len(left) - len(right)), right)
