"""An emulated battery that outlives a command."""

from unittest import mock

from cmutool.port.simulated import SimulatedPort, rig_for
from tests.support import cmutool

# Each program, on each generation that has it.
PROGRAMS = [
    "monitor&firmware=early",
    "monitor&firmware=rev61",
    "monitor&firmware=rev64",
    "monolith",
    "wmonolith",
]


class Pack:
    """`cells` are the keys of a scenario, one text for each board, and need a `folder` for its file."""

    def __init__(self, program="monolith", options="", cmus=3, cells=(), folder=None):
        boards = f"cmus={cmus}"
        if cells:
            (folder / "pack.toml").write_text("version = 1\n" + "".join(f"[[cmu]]\n{cell}\n" for cell in cells))
            boards = f"scenario={folder / 'pack.toml'}"
        self.rig = rig_for(f"sim://?program={program}&{boards}{options}", "cmu")
        self.boards, self.harm = self.rig.boards, self.rig.harm
        self.port = SimulatedPort("sim://", self.rig.line, self.rig.clock, [])
        # All that the host has sent, before the line could damage it, and how many breaks.
        self.sent, self.breaks = bytearray(), 0
        write, hold_break = self.rig.line.write, self.rig.line.hold_break

        def noted_write(data, now):
            self.sent += data
            write(data, now)

        def noted_break(seconds, now):
            self.breaks += 1
            hold_break(seconds, now)

        self.rig.line.write, self.rig.line.hold_break = noted_write, noted_break

    def slow_down(self, times):
        """As on a simulator. `harm` cannot be used afterwards."""
        line = self.rig.line
        write, read, next_due = line.write, line.read, line.next_due
        line.write, line.read = lambda data, now: write(data, now / times), lambda now: read(now / times)
        line.next_due = lambda: next_due() and next_due() * times

    def plugged_in(self):
        """Inside it, every sim:// address leads to this battery."""
        return mock.patch("cmutool.port.simulated.rig_for", return_value=self.rig)

    def run(self, *arguments, stdin=""):
        with self.plugged_in():
            return cmutool(*arguments, "--sim", stdin=stdin)
