"""The lines that took good boards through the first release, each with the step that asked for it."""

import json
import re

import pytest

from tests.support import ROOT, cmutool

SAMPLES = json.loads((ROOT / "tests" / "samples" / "cmu-piped-answers-v1.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", SAMPLES)
def test_the_first_releases_answers_pass_good_boards_line_for_line(name):
    sample = SAMPLES[name]
    lines = sample["lines"].replace("|", "\n") + "\n"
    result = cmutool("test", "--port", sample["port"], "--json", *sample["options"], stdin=lines)
    assert (result.status, result.json["result"]) == (0, "pass")
    assert " ".join(asking_steps(result.err)) == sample["steps"]


def asking_steps(screen):
    step = None
    for line in screen.splitlines():
        if heading := re.search(r"(?:^|  )Step (\w+): ", line):
            step = heading[1]
        elif re.search(r"\w[.?]? \[[^\]]+\] ", line):
            yield step
