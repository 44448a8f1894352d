"""Start-up, and the guided test on the simulated bench."""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import CMUTOOL, median, report

sys.path.append(str(Path(__file__).parents[2]))
from tests.technician import PacedTechnician


def run() -> None:
    bare = median(sys.executable, "-c", "pass", times=21).seconds
    click = median(sys.executable, "-c", "import click", times=21).seconds
    help_ = median(CMUTOOL, "--help", times=21).seconds
    report("--help, over `python -c pass`", help_ / bare, "×", 4, f"{help_ * 1000:.0f} ms")
    report("`import click` alone, over `python -c pass`", click / bare, "×", note=f"{click * 1000:.0f} ms")
    for count, seconds, megabytes in [(12, 3, 100), (120, 30, 200)]:
        cost = median(CMUTOOL, "test", "--auto", "--port", f"sim://?cmus={count}")
        report(f"test --sim --auto, {count} boards", cost.seconds, "s", seconds)
        report(f"test --sim --auto, {count} boards", cost.megabytes, "MB", megabytes)
    waiting()


def waiting() -> None:
    """From each answer to the next prompt, in wire time, for twelve good boards."""
    for firmware, seconds in [("rev61", 3), ("rev61", 0), ("rev64", 3)]:
        # A glance and Enter take a third as long as a reading.
        technician = PacedTechnician(f"sim://?cmus=12&firmware={firmware}", seconds, seconds / 3)
        with tempfile.TemporaryDirectory() as folder:
            if technician.test("--db", f"{folder}/record.db").status:
                sys.exit(f"Twelve good {firmware} boards did not pass.")
        case, targets = f"{firmware}, {seconds} s a reading", (25, 2) if seconds else (None, None)
        report(f"waiting in all, {case}", sum(wait for _, wait in technician.waits), "s", targets[0])
        in_step_7 = max(wait for step, wait in technician.waits if step.startswith("7"))
        report(f"longest wait in step 7, {case}", in_step_7, "s", targets[1])
        if seconds:
            report(f"prompts, {firmware}", len(technician.typed), "", 146)
            report(f"keys, {firmware}", sum(len(line) + 1 for _, _, line in technician.typed), "", 501)
