"""Runs the LTC6811 procedure on a simulated bench that the test can look at, and meddle with."""

import re
from unittest import mock

from cmutool.port.simulated import rig_for
from tests.support import cmutool


class Bench:
    def __init__(self, query=""):
        self.address = f"sim://?{query}"
        self.rig = rig_for(self.address, "ltc6811")
        # Each frame that the tool sent, in hex, with its time.
        self.log = []
        # Called with each frame before it goes out.
        self.before_frame = lambda frame: None
        write = self.rig.bridge.write

        def spy(data, now):
            if frame := "".join(re.findall("T(..)", data.decode())):
                self.before_frame(frame)
                self.log.append((now, frame))
            write(data, now)

        self.rig.bridge.write = spy

    @property
    def chip(self):
        return self.rig.chips[0]

    @property
    def codes(self):
        return [frame[:4] for _, frame in self.log]

    def run(self, *arguments, typed=None):
        """`typed` is the operator's lines. A number among them is a wait of that many seconds."""
        command = ["test", "ltc6811", "--port", self.address, "--json", *arguments]
        with mock.patch("cmutool.port.simulated.rig_for", return_value=self.rig):
            if typed is None:
                return cmutool(*command, "--auto")
            with mock.patch("cmutool.operators.keyboard.Keyboard.read_line", self._typist(list(typed))):
                return cmutool(*command)

    def _typist(self, lines):
        clock, until = self.rig.clock, 0

        def read_line(_keyboard, _timeout):
            nonlocal until
            while clock.now() >= until:
                if not lines:
                    raise EOFError
                line = lines.pop(0)
                if isinstance(line, str):
                    return line
                if callable(line):
                    line()
                else:
                    until = clock.now() + line
            return None

        return read_line


def verdicts(result):
    return [board["sticker"] or board["result"] for board in result.json["boards"]]


def measurements(result, outcome=None, board=0):
    return [m for m in result.json["boards"][board]["measurements"] if outcome in (None, m["result"])]


def failures(result):
    return " ".join(f"{m['name']}. {m['remark']}" for m in measurements(result, "fail"))


def notes(result):
    return [note["text"] for note in result.json["notes"]]
