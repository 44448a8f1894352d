"""Numbering, backup and calibration, in wire time and beside a stop-and-wait script that does the same work.

Wire time is a command's virtual time, in which the host takes none. What is left is the bytes at their pace, the hops
of each echo that must be awaited, and the boards' own work. One calibration is also timed as a whole process.
"""

import io
import sys
import tempfile
from collections import Counter
from contextlib import chdir, redirect_stdout
from typing import NamedTuple
from unittest import mock

import stop_and_wait
from benchmarks.measure import CMUTOOL, emulator, measure, report
from benchmarks.wire_work import report_work, timed_work
from cmutool.cli import cli
from cmutool.cli.exits import run_command
from cmutool.port.simulated import SimulatedPort, rig_for

Command = tuple[str, ...]

BOARDS = 12
LONG_STRING = 48
# The emulated jig gives about 3.458 V, in a room at 20 °C.
CALIBRATE_AGAIN = ("calibrate", "--voltage", "3.458", "--temperature", "20")
CALIBRATE = (*CALIBRATE_AGAIN, "--set-ids")
# Gives every board another word, so that a restore has work to do.
MISCALIBRATE = ("calibrate", "--voltage", "3.462", "--force")
BACKUP = ("backup", "string.toml")
RESTORE = ("restore", "string.toml")

CALIBRATE_TARGET_S = {"rev61": 13, "rev64": 8.5}
BACKUP_TARGET_S = 9.5
IDS_TARGET_S = {"rev61": 3.8, "rev64": 3.4}
# The most that a whole process may take, as a multiple of its wire time.
PROCESS_TARGET = 1.15
REPLY_TIMEOUT_S = 5


class EmulatedSerial:
    """New boards on an emulated jig, in virtual time, behind as much of pyserial as stop_and_wait.py needs."""

    def __init__(self, firmware: str, boards: int) -> None:
        rig = rig_for(f"sim://?firmware={firmware}&cmus={boards}", "cmu")
        self.clock = rig.clock
        self.port = SimulatedPort("sim://", rig.line, rig.clock, [])

    def write(self, data: bytes) -> None:
        self.port.write(data)

    def read_until(self, expected: bytes) -> bytes:
        return self.port.read_until(expected, self.clock.now() + REPLY_TIMEOUT_S)


class WireTime(NamedTuple):
    """A command's wire time, and how much of it each kind of work took."""

    seconds: float
    work: Counter[str]


def wire_time(firmware: str, boards: int, *commands: Command) -> WireTime:
    """Run the commands in turn on new boards, and return the wire time of the last."""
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
            with timed_work(rig.clock.now) as work:
                status = run_command(cli, [*command, "--sim"])
            if status:
                sys.exit(f"{' '.join(command)} failed in virtual time.")
    return WireTime(rig.clock.now() - start, work)


def stop_and_wait_time(firmware: str, boards: int, job: str) -> float:
    """Return the wire time that stop_and_wait.py takes to "calibrate" or "backup" new boards."""
    port = EmulatedSerial(firmware, boards)
    start = port.clock.now()
    stop_and_wait.String(port, firmware).run(job)
    return port.clock.now() - start


def report_wire_times(firmware: str) -> None:
    """Report each job's wire time for twelve boards."""

    def report_job(job: str, commands: list[Command], target: float | None = None, baseline: str = "") -> None:
        note = ""
        if baseline:
            note = f"stop-and-wait {stop_and_wait_time(firmware, BOARDS, baseline):.1f} s"
        seconds, work = wire_time(firmware, BOARDS, *commands)
        report(f"{job}, {BOARDS} {firmware}", seconds, "s", target, note)
        if baseline:
            report_work(work, seconds)

    report_job("ids, new boards", [("ids",)], IDS_TARGET_S[firmware])
    report_job("ids, again", [CALIBRATE, ("ids",)])
    report_job("scan, boards new to the record", [("ids",), ("scan",)])
    report_job("scan --json, boards new to the record", [("ids",), ("scan", "--json")])
    report_job("scan, boards in the record", [CALIBRATE, ("scan",)])
    report_job("backup, boards new to the record", [("ids",), BACKUP], BACKUP_TARGET_S, baseline="backup")
    report_job("backup, boards in the record", [CALIBRATE, BACKUP], BACKUP_TARGET_S)
    report_job("restore, every board differs", [CALIBRATE, BACKUP, MISCALIBRATE, RESTORE])
    report_job("calibrate --set-ids, new", [CALIBRATE], CALIBRATE_TARGET_S[firmware], baseline="calibrate")
    report_job("calibrate, calibrated boards", [CALIBRATE, CALIBRATE_AGAIN], CALIBRATE_TARGET_S[firmware])


def report_process_time(firmware: str) -> None:
    """Report what a calibration takes as a whole process on the emulator's real-time pty."""
    with emulator("--firmware", firmware, "--cmus", str(BOARDS)) as pty:
        seconds = measure(CMUTOOL, *CALIBRATE, "--port", pty).seconds
    ratio = seconds / wire_time(firmware, BOARDS, CALIBRATE).seconds
    report(f"calibrate on a pty, {firmware}, over its wire time", ratio, "×", PROCESS_TARGET, f"{seconds:.1f} s")


def run() -> None:
    for firmware in ("rev61", "rev64"):
        report_wire_times(firmware)
        report_process_time(firmware)
    baseline = stop_and_wait_time("rev61", LONG_STRING, "calibrate")
    seconds = wire_time("rev61", LONG_STRING, CALIBRATE).seconds
    report(f"calibrate --set-ids, new, {LONG_STRING} rev61", seconds, "s", note=f"stop-and-wait {baseline:.1f} s")
    most = measure(CMUTOOL, *CALIBRATE, "--port", "sim://?cmus=254")
    report("calibrate, 254 boards, with the emulator in it", most.megabytes, "MB", 100)
