"""Drives cmutool in a Windows console under Wine, from outside. `scripts/test-windows` prepares Wine and runs this."""

import json
import re
import subprocess
import time

import pexpect
import pyte
import pytest

from firmware_stub.clock import BenchClock
from firmware_stub.kinds import build_rig
from firmware_stub.serve import Server
from firmware_stub.settings import EmulatorSettings

PYTHON = ["wine", ".venv-windows/Scripts/python.exe"]
CMUTOOL = [*PYTHON, "-m", "cmutool"]
TIMEOUT_S = 60


def on_windows(path):
    return "Z:" + str(path).replace("/", "\\")


@pytest.fixture(autouse=True)
def own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("CMUTOOL_DB", on_windows(tmp_path / "record.db"))
    monkeypatch.setenv("CMUTOOL_SETUP", on_windows(tmp_path / "setup.toml"))
    monkeypatch.setenv("TERM", "xterm")


class Window:
    """An 80×24 console. Wine draws it with cursor moves, so text is looked for on the screen, not in the stream."""

    def __init__(self, *command):
        self.child = pexpect.spawn(command[0], list(command[1:]), dimensions=(24, 80), encoding="utf-8")
        self.child.delaybeforesend = None
        self._screen = pyte.Screen(80, 24)
        self._stream = pyte.Stream(self._screen)

    @property
    def text(self):
        return "\n".join(row.rstrip() for row in self._screen.display).rstrip()

    def watch(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            try:
                self._stream.feed(self.child.read_nonblocking(10_000, 0.01))
            except (pexpect.TIMEOUT, pexpect.EOF):
                time.sleep(0.01)

    def wait_for(self, pattern):
        end = time.monotonic() + TIMEOUT_S
        while not re.search(pattern, self.text, re.DOTALL):
            assert time.monotonic() < end, f"No {pattern!r} in:\n{self.text}"
            self.watch(0.02)

    def answer(self, prompt, keys):
        self.wait_for(re.escape(prompt) + r"[^\n]*[\]:]$")
        self.child.send(keys + "\r")

    def set_up(self):
        for prompt, keys in [("Set up the bench.", ""), ("supply on.", ""), ("Supply voltage", "3.55\b\b45")]:
            self.answer(prompt, keys)


@pytest.fixture
def window():
    opened = []
    yield lambda *command: opened.append(Window(*command)) or opened[-1]
    for each in opened:
        each.child.close(force=True)


@pytest.fixture
def bench():
    """The address of two boards, and a function that says whether a bypass is on."""
    rig = build_rig("cmu", EmulatorSettings(options={"cmus": "2"}), BenchClock())
    with Server(rig.clock) as server:
        address = server.add_serial(rig.devices[""], tcp_port=0)
        server.start()

        def bypass_is_on():
            with server.paused():
                return any(rig.observe("yellow led", place) for place in (1, 2))

        yield address, bypass_is_on


def piped(*arguments, stdin=b""):
    return subprocess.run([*CMUTOOL, *arguments], input=stdin, capture_output=True, timeout=TIMEOUT_S)


@pytest.mark.parametrize("gaps", [[0.15], [0.5] + [0.033] * 30], ids=["double", "held"])
def test_a_stray_enter_does_not_pass_a_dead_led(window, gaps):
    screen = window(*CMUTOOL, "test", "--port", "sim://?fault=1:red-led-dead", "--count", "1", "--only", "5,7b,7h")
    screen.set_up()
    screen.answer("only one lit?", "")
    for gap in gaps:
        time.sleep(gap)
        screen.child.send("\r")
    screen.watch(2)
    assert screen.text.startswith("CMU acceptance test") and screen.text.count("Step 7") == 1, screen.text
    assert "only one lit? [" not in screen.text
    screen.answer("sounding?", "n")
    screen.answer("Is the red LED lit?", "n")
    screen.wait_for("FAIL")


def test_a_meters_line_is_rewritten_in_place(window):
    program = """
from cmutool.operators.screen import Page
from cmutool.common.screen import new_console
page = Page(new_console(), redraws=True)
page.ask([], "Meter: touch the probes", "Volts? ")
page.update_status("Meter: 3.45 V", "")
input()
"""
    window(*PYTHON, "-c", program).wait_for(r"^\n*Meter: 3.45 V\nVolts\?$")


def test_after_ctrl_c_in_a_step_the_console_gets_the_next_command(window, bench):
    address, bypass_is_on = bench
    screen = window(*CMUTOOL, "--port", address)
    screen.wait_for("cmu>")
    screen.child.send("number\rstep 7g 1\r")
    screen.wait_for(r"Supply current \[")
    assert bypass_is_on()
    screen.child.sendintr()
    screen.wait_for(r"Supply current \[.*cmu>")
    screen.child.send("2s'ir\r")
    screen.wait_for(r"002: +002")
    assert not bypass_is_on()


def test_closing_the_window_switches_the_bypass_off(window, bench, tmp_path):
    # Wine kills a program whose terminal has gone. This does what Windows does: it calls the handlers, then kills.
    program = f"""
import ctypes, os, threading, time
from cmutool.cli import main
def close():
    while not os.path.exists({on_windows(tmp_path / "close")!r}):
        time.sleep(0.1)
    ctypes.windll.kernelbase.CtrlRoutine(2)
    os._exit(0)
threading.Thread(target=close, daemon=True).start()
main()
"""
    address, bypass_is_on = bench
    screen = window(*PYTHON, "-c", program, "test", "--port", address, "--count", "2", "--only", "5,7g")
    screen.set_up()
    screen.wait_for(r"Supply current \[")
    assert bypass_is_on()
    (tmp_path / "close").touch()
    screen.child.expect(pexpect.EOF)
    assert not bypass_is_on()


def test_emulate_serves_boards_that_last_and_that_setup_finds(window):
    emulator = window(*CMUTOOL, "emulate", "--cmus", "2")
    emulator.wait_for(r"rfc2217://127\.0\.0\.1:\d+\n")
    screen = window(*CMUTOOL, "setup")
    for prompt, keys in [("Port", emulator.text.split()[0]), ("name", "Müller"), ("Bench", ""), ("Limits", "")]:
        screen.answer(prompt, keys)
    for prompt in ("Record", "by eye", "thermometer", "Check the line"):
        screen.answer(prompt, "")
    # A raw colour code would take up columns, and so break the long line about the break.
    screen.wait_for("2 CMUs.*stopped as it should at the first\n.*Ready")
    assert "Müller" in json.loads(piped("setup", "--show", "--json").stdout).values()
    assert piped("ids").returncode == 0
    assert b"reset, as is right" in piped("run", "-", stdin=b"break\n").stdout


def test_pipes_are_utf_8_and_hints_suit_cmd(tmp_path):
    record = on_windows(tmp_path / "my record.db")
    answers = "\ufeff1\r\nnote Müller 5 mΩ\r\n\r\n\r\n3.45\r\n".encode()
    done = piped("test", "--sim", "--db", record, stdin=answers)
    assert f'--db "{record}"' in " ".join(done.stdout.decode().split())
    assert json.loads(piped("export", "last", "--db", record).stdout)["notes"][0]["text"] == "Müller 5 mΩ"


@pytest.mark.parametrize("arguments", ["--sim <NUL >NUL", "test --sim <NUL", "report last -o NUL"])
def test_nul_is_neither_a_terminal_nor_a_file(arguments):
    piped("test", "--sim", "--auto", "--count", "1")
    done = subprocess.run(["wine", "cmd", "/c", rf"scripts\run.cmd {arguments}"], input=b"", capture_output=True)
    assert (done.returncode, b"Error" in done.stderr) == (int(arguments.startswith("test")), False)


def test_git_bashs_pipe_is_taken_for_a_person():
    program = r"""
import _winapi, subprocess, sys
name = r"\\.\pipe\msys-1888ae32e00d56aa-pty0-from-master"
pipe = _winapi.CreateNamedPipe(name, _winapi.PIPE_ACCESS_DUPLEX, 0, 1, 4096, 4096, 0, 0)
asking = "from cmutool.operators.keyboard import keyboard; print(keyboard().is_terminal)"
subprocess.run([sys.executable, "-c", asking], stdin=open(name))
subprocess.run([sys.executable, "-c", asking], input=b"")
"""
    done = subprocess.run([*PYTHON, "-c", program], input=b"", capture_output=True)
    assert done.stdout.split() == [b"True", b"False"]
