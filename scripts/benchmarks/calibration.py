"""Numbering, backup and calibration: in wire time, and as whole processes on the emulator's real-time pty.

Wire time is the command in virtual time, where the host takes none. What is left is the bytes at their pace, the hops
of each echo that must be awaited, and the boards' own work. It is the limit for this tool's lines and checks, not for
every conceivable host. Stop-and-wait is scripts/stop_and_wait.py, in which every byte waits for the last one's echo.
"""

import io
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

from benchmarks.measure import CMUTOOL, emulator, measure, report
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.cli import cli
from cmutool.cli.exits import run_command
from cmutool.port import Ports
from cmutool.port.simulated import rig_for

STOP_AND_WAIT = str(Path(__file__).parent.parent / "stop_and_wait.py")
CALIBRATE = ("calibrate", "--set-ids", "--voltage", "3.45", "--temperature", "23")
FIRMWARES = ("early", "rev61", "rev64")
# What the first release took for twelve new boards, with no fingerprints and no check of the program.
NEW_BOARDS_S = {"rev61": 5.1, "rev64": 3.4}


def wire_limit(firmware: str, boards: int, *commands: tuple[str, ...]) -> float:
    """What the last command takes in virtual time, where only the wire and the boards take any."""
    rig = rig_for(f"sim://?firmware={firmware}&cmus={boards}", "cmu")
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict("os.environ", CMUTOOL_DB=f"{folder}/record.db", CMUTOOL_SETUP=f"{folder}/setup.toml"),
        chdir(folder),
        mock.patch("cmutool.port.simulated.rig_for", return_value=rig),
        redirect_stdout(io.StringIO()),
    ):
        for command in commands:
            rig.clock.sleep(1)
            start = rig.clock.now()
            if run_command(cli, [*command, "--sim"]):
                sys.exit(f"{' '.join(command)} failed in virtual time.")
    return rig.clock.now() - start


def compare(firmware: str, boards: int, share: float) -> None:
    string = "--firmware", firmware, "--cmus", str(boards)
    with emulator(*string) as pty:
        baseline = measure(sys.executable, STOP_AND_WAIT, pty, firmware).seconds
    with emulator(*string) as pty:
        seconds = measure(CMUTOOL, *CALIBRATE, "--port", pty).seconds
        scan = measure(CMUTOOL, "scan", "--port", pty).seconds
        again = measure(CMUTOOL, *CALIBRATE, "--port", pty).seconds if boards == 12 else None
    limit, scan_limit = wire_limit(firmware, boards, CALIBRATE), wire_limit(firmware, boards, CALIBRATE, ("scan",))
    job = f"{boards} {firmware}"
    report(f"calibrate --set-ids, {job}", seconds, "s", note=f"stop-and-wait {baseline:.2f} s, limit {limit:.2f} s")
    report("  of stop-and-wait", seconds / baseline, "", share)
    report("  of the limit", seconds / limit, "", 1.15 if boards == 12 else None)
    if again:
        report("  again, on the boards now calibrated", again, "s")
    report(f"scan, {job}, of the limit", scan / scan_limit, "", 1.15, f"{scan:.2f} s, limit {scan_limit:.2f} s")


def wire_times(firmware: str) -> None:
    """Twelve boards. Each figure includes telling TestICal from a battery's program, and `calibrate` fingerprints."""
    backup, from_13 = ("backup", "string.toml"), ("ids", "--first", "13")
    again = ("calibrate", "--voltage", "3.46", "--temperature", "25")
    for job, commands, target in [
        ("ids, new boards", [("ids",)], 4),
        ("ids, again", [CALIBRATE, ("ids",)], 4),
        ("ids, calibrated boards from 13", [CALIBRATE, from_13], 4),
        ("backup, new boards", [backup], 4),
        ("backup, calibrated boards", [CALIBRATE, backup], 4),
        ("backup, IDs from 13", [CALIBRATE, from_13, backup], 4),
        ("restore, every board differs", [CALIBRATE, backup, again, ("restore", "string.toml")], None),
        ("calibrate --set-ids, new", [CALIBRATE], NEW_BOARDS_S[firmware]),
        ("calibrate, calibrated boards", [CALIBRATE, again], 6),
    ]:
        report(f"{job}, 12 {firmware}, wire", wire_limit(firmware, 12, *commands), "s", target)
    report("  fingerprints, in lines that are sent anyway", fingerprint_cost(firmware), "s", 1)


def fingerprint_cost(firmware: str) -> float:
    """What they add to a line that each board is sent anyway."""
    rig = rig_for(f"sim://?firmware={firmware}&cmus=12", "cmu")
    with mock.patch("cmutool.port.simulated.rig_for", return_value=rig), Ports("sim://") as ports:
        string = CmuString(ports.open())
        boards = [string.board(board) for board in range(1, 1 + string.number(1))]
        seconds = []
        for wanted in (False, True):
            start = rig.clock.now()
            for board in boards:
                board.readings(with_fingerprint=wanted)
            seconds.append(rig.clock.now() - start)
    return seconds[1] - seconds[0]


def run() -> None:
    for firmware in ("rev61", "rev64"):
        wire_times(firmware)
    for firmware in FIRMWARES:
        compare(firmware, 12, 0.45 if firmware == "rev64" else 0.6)
    # Stop-and-wait takes two minutes here, so one firmware stands for all: the slower family.
    compare("rev61", 48, 0.3)
    most = measure(CMUTOOL, *CALIBRATE, "--port", "sim://?cmus=254")
    report("calibrate, 254 boards, with the emulator in it", most.megabytes, "MB", 100)
