"""Start-up, and the guided test on the simulated bench."""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import CMUTOOL, median, report
from benchmarks.wire_work import report_work, timed_work

sys.path.append(str(Path(__file__).parents[2]))
from tests.technician import PacedTechnician

# How long the technician takes over a reading, and over a glance and Enter.
READING_S = 3
GLANCE_S = 1

WAITING_TARGET_S = 35
STEP_7_WAIT_TARGET_S = 2
PROMPTS_TARGET = 146
KEYS_TARGET = 501


def report_start_up() -> None:
    """Report how long `--help` takes beside an empty Python program."""
    bare = median(sys.executable, "-c", "pass", times=21).seconds
    click = median(sys.executable, "-c", "import click", times=21).seconds
    help_text = median(CMUTOOL, "--help", times=21).seconds
    report("--help, over `python -c pass`", help_text / bare, "×", 4, f"{help_text * 1000:.0f} ms")
    report("`import click` alone, over `python -c pass`", click / bare, "×", note=f"{click * 1000:.0f} ms")


def report_simulated_run(boards: int, target_s: float, target_mb: float) -> None:
    """Report the time and memory of a whole test by the simulated operator."""
    cost = median(CMUTOOL, "test", "--auto", "--port", f"sim://?cmus={boards}")
    report(f"test --sim --auto, {boards} boards", cost.seconds, "s", target_s)
    report(f"test --sim --auto, {boards} boards", cost.megabytes, "MB", target_mb)


def report_waiting(firmware: str) -> None:
    """Report the wire time from each answer to the next prompt, and the typing, for twelve good boards."""
    technician = PacedTechnician(f"sim://?cmus=12&firmware={firmware}", READING_S, GLANCE_S)
    with tempfile.TemporaryDirectory() as folder, timed_work(technician.waited_s) as work:
        if technician.test("--db", f"{folder}/record.db").status:
            sys.exit(f"Twelve good {firmware} boards did not pass.")

    all_waits = [wait for _step, wait in technician.waits]
    step_7_waits = [wait for step, wait in technician.waits if step.startswith("7")]
    report(f"waiting in all, {firmware}", sum(all_waits), "s", WAITING_TARGET_S)
    report_work(work, sum(all_waits))
    report(f"the longest wait in step 7, {firmware}", max(step_7_waits), "s", STEP_7_WAIT_TARGET_S)

    # Each line ends with Enter.
    keys = sum(len(line) + 1 for _step, _board, line in technician.typed)
    report(f"prompts, {firmware}", len(technician.typed), "", PROMPTS_TARGET)
    report(f"keys, {firmware}", keys, "", KEYS_TARGET)


def run() -> None:
    report_start_up()
    report_simulated_run(12, target_s=3, target_mb=100)
    report_simulated_run(120, target_s=30, target_mb=200)
    for firmware in ("rev61", "rev64"):
        report_waiting(firmware)
