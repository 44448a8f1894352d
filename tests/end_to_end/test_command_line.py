import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete
from hatchling.builders.wheel import WheelBuilder

from cmutool.cli import cli
from tests.port.adapters import plugged_in
from tests.support import COMMAND, ROOT, cmutool


def test_the_wheel_works_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    program = (
        "import sys, cmutool.cli, firmware_stub; from cmutool.cli.exits import run_command;"
        "assert all(m.__file__.startswith(sys.argv[1]) for m in (cmutool, firmware_stub));"
        "sys.exit(max(run_command(cmutool.cli.cli, line.split()) for line in sys.argv[2:]))"
    )
    lines = ["test --sim --auto", "report last -o report.html", "test protection --sim --auto", "examples"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "site", *lines], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"12 passed, 0 failed" in done.stdout and "<svg" in (tmp_path / "report.html").read_text("utf-8")
    examples = [path for folder in ("docs/benches", "docs/recipes", "examples") for path in (ROOT / folder).glob("*.*")]
    assert {path.name for path in (tmp_path / "cmutool-examples").iterdir()} == {path.name for path in examples}


def test_examples_never_replace_a_users_file(tmp_path):
    (tmp_path / "emulated.toml").write_text("mine")
    assert "Your own file was kept" in cmutool("examples", tmp_path).out
    assert (tmp_path / "emulated.toml").read_text() == "mine" and (tmp_path / "four-cell.toml").exists()


@pytest.mark.parametrize("command", [[], ["test"]])
def test_help_imports_nothing_heavy(command):
    program = "import sys, atexit; from cmutool.cli import main; atexit.register(lambda: print(*sys.modules)); main()"
    loaded = (
        subprocess.check_output([sys.executable, "-c", program, *command, "--help"]).splitlines()[-1].decode().split()
    )
    assert "click" in loaded
    assert not {"rich", "serial", "sqlite3", "prompt_toolkit", "firmware_stub", "cmutool.api"} & set(loaded)


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        (["test", "lith"], ["lithiumate-fixture", "lithiumate-bare"]),
        (["limits", "p"], ["protection"]),
        (["scan", "--port", ""], ["COM9", "sim://"]),
        (["setup", "--port", "co"], ["COM9"]),
    ],
)
def test_the_shell_completes_procedures_and_ports(words, offered):
    with plugged_in(COM9="A5"):
        completions = ShellComplete(cli, {}, "cmutool", "").get_completions(words[:-1], words[-1])
    assert [item.value for item in completions] == offered


def test_pipes_are_utf_8_whatever_the_systems_code_page():
    environment = {**os.environ, "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    answers = "\ufeffnote Müller 5 mΩ\r\n".encode()
    done = subprocess.run([*COMMAND, "test", "--sim", "--json"], env=environment, input=answers, capture_output=True)
    assert "note Müller 5 mΩ" in done.stderr.decode()
    assert json.loads(done.stdout)["notes"][0]["text"] == "Müller 5 mΩ"


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("arguments", ["--help", "limits", "scan --sim --json", "test --sim --auto --count 1"])
def test_a_full_disk_under_the_output_is_one_line(arguments):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, *arguments.split()], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (3, "Error: Cannot write the output: No space left on device.\n")


@pytest.mark.parametrize("arguments", ["limits", "scan --sim"])
def test_a_closed_pipe_ends_a_command_quietly(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *arguments.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_an_ascii_terminal_does_not_end_a_run():
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "scan", "--sim"], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("tset", "Did you mean test?"),
        ("test ltc6812 --sim", "Did you mean ltc6811?"),
        ("test --sim --first 0", "--first"),
        ("test --sim --only 7z", "no step '7z'"),
        ("scan --port sim://?cmu=3", "Did you mean cmus?"),
        ("scan --port sim://?fault=3:gain-eror", "Did you mean gain-error?"),
        ("scan --port nosuch://thing", "not a usable port"),
        ("scan --sim --port COM3", "different ports"),
    ],
)
def test_bad_input_gets_status_2_and_one_json_error(arguments, words):
    result = cmutool(*arguments.split(), "--json")
    assert result.status == 2
    assert words in json.loads(result.out)["error"] and words in result.err


def test_options_before_the_command_get_the_right_order():
    assert "Try: cmutool scan --port COM3" in cmutool("--port", "COM3", "scan").err
