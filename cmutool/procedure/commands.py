"""What the operator can say at any prompt in place of an answer."""

from dataclasses import dataclass, field

HELP = """\
 b, back [STEP [ID]] correct the last reading, or that of the step named
 r, retry            start this step again, with its set-up
 s, skip             leave this step out; the board is then not tested
 f, fail [ID] [WHY]  give the board this step's sticker
 a, aside            after a failure, leave out the board's later steps
 note TEXT           add a note to the record
 label [ID] TEXT     give the board a label or serial number
 q, stop             switch the outputs off and stop; --resume goes on later"""
REMINDER = "b back  r retry  s skip  f fail  note TEXT  q stop  ? help"

VERBS = {
    **{verb: verb for verb in ("back", "retry", "skip", "fail", "aside", "note", "label", "stop", "help")},
    **{"b": "back", "r": "retry", "s": "skip", "f": "fail", "a": "aside", "q": "stop", "?": "help"},
    **{"quit": "stop", "exit": "stop", "sticker": "fail"},
}


@dataclass(frozen=True)
class Command:
    verb: str
    text: str = ""
    # The whole line, as it was typed.
    typed: str = field(default="", compare=False)


class StepInterrupt(BaseException):
    """Carries a command out of a step, through its `finally` blocks and past any `except Exception`, to the runner."""

    def __init__(self, verb: str, text: str = "") -> None:
        super().__init__(verb)
        self.verb = verb
        self.text = text


class NotTested(StepInterrupt):
    """Raised by a step that cannot mean anything, with the reason."""

    def __init__(self, reason: str) -> None:
        super().__init__("skip", reason)


def parse_command(line: str) -> Command | None:
    word, _, text = line.strip().partition(" ")
    verb = VERBS.get(word.lower())
    return Command(verb, text.strip(), line.strip()) if verb else None
