"""Calibrates on a damaged line, in virtual time, and judges each run by the emulator's true state.

There are three kinds of sweep:

- Seeded runs with random damage. In every third one, a board is out of range.
- One calibration of new boards for each byte, with that byte damaged or the adapter unplugged there.
- One run of each command on calibrated boards for each byte, with that byte damaged.

A run is wrong if a verdict is wrong, the recorded word is not the one in flash, or an output is left on. It is also
wrong if a board saves anything but its old values, or values with which it truly reads within 2 mV and 1 °C.
"""

import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import report

sys.path.append(str(Path(__file__).parents[2]))
from tests.boards.cmu.damage import COMMANDS, wrongs_after_one_fault
from tests.boards.cmu.truth import FIRMWARES, calibrate_on_a_bad_line, calibrate_with_one_fault


class Sweep(NamedTuple):
    """A number of seeded runs on one kind of bad line."""

    title: str
    # The emulator's options that damage the line.
    options: str
    boards: int
    runs: int
    # Whether each run must finish by itself. On a very bad line it may give up.
    must_finish: bool = True


class Result(NamedTuple):
    """How one run went."""

    # Such as "seed 7" or "byte 120".
    name: str
    finished: bool
    # A phrase for each thing that it got wrong.
    wrongs: list[str]


SWEEPS = [
    Sweep("1 in 150 flipped or lost", "fault=noisy:150", boards=3, runs=1000),
    Sweep("the same, 12 boards", "fault=noisy:150", boards=12, runs=60),
    Sweep("1 in 150 flipped, and as many lost", "flip=1/150&lose=1/150", boards=3, runs=90),
    Sweep("1 in 1,500", "fault=noisy:1500", boards=3, runs=300),
    Sweep("1 in 150, late replies and 16 ms bursts", "fault=noisy:150&fault=late&fault=latency", boards=3, runs=90),
    Sweep("1 in 40", "fault=noisy:40", boards=3, runs=90, must_finish=False),
    Sweep("1 in 15", "fault=noisy:15", boards=2, runs=90, must_finish=False),
]
# The most bytes that a clean calibration of three boards sends and receives, on any firmware.
BYTES_SENT = 1270
BYTES_RECEIVED = 3460
# The most of both together. The adapter can be unplugged at any of them.
BYTES_BOTH_WAYS = 4440
# The most bytes that a command receives from the two calibrated boards of damage.py.
BYTES_FROM_TWO_BOARDS = 2400
# The exit statuses of a calibration that gave each board a verdict.
ALL_PASSED = 0
SOME_DID_NOT_PASS = 1
# Three seeds in a row share a firmware, so that each firmware gets runs with a board out of range.
SEEDS_PER_FIRMWARE = 3
# From the message that questions the meter.
METER_QUESTIONED = "They usually err both ways"
RUNS_PER_TASK = 10


def firmware_in_turn(turn: int) -> str:
    """Return the firmware whose turn this is. They go round and round."""
    return FIRMWARES[turn % len(FIRMWARES)]


def seeded_run(seed: int, sweep: Sweep) -> Result:
    """Calibrate on a line with random damage."""
    firmware = firmware_in_turn(seed // SEEDS_PER_FIRMWARE)
    with tempfile.TemporaryDirectory() as folder:
        outcome, wrongs = calibrate_on_a_bad_line(Path(folder), firmware, seed, sweep.options, sweep.boards)
    if METER_QUESTIONED in outcome.out:
        # A few strings of three err one way by chance. Their boards are left untested on a clean line too.
        wrongs = [wrong for wrong in wrongs if not wrong.endswith("is untested")]
    finished = outcome.status in (ALL_PASSED, SOME_DID_NOT_PASS)
    return Result(f"seed {seed}", finished, wrongs)


def run_with_one_fault(place: int, kind: str) -> Result:
    """Calibrate new boards with a fault at one byte: that "sent" or "received" is damaged, or it is "unplugged"."""
    with tempfile.TemporaryDirectory() as folder:
        outcome, wrongs = calibrate_with_one_fault(Path(folder), firmware_in_turn(place), kind, place)
    finished = outcome.status == ALL_PASSED
    return Result(f"byte {place}", finished, wrongs)


def run_on_calibrated_boards(place: int, command: str) -> Result:
    """Run a command on calibrated boards, with one received byte damaged. Giving up counts as wrong."""
    with tempfile.TemporaryDirectory() as folder:
        wrongs = wrongs_after_one_fault(Path(folder), firmware_in_turn(place), command, place)
    return Result(f"byte {place}", finished=True, wrongs=wrongs)


def run_each(run_one: Callable[[int], Result], count: int) -> list[Result]:
    """Call `run_one` with each number below `count`, on every core, and return the results."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(run_one, range(count), chunksize=RUNS_PER_TASK))


def show(title: str, results: list[Result], must_finish: bool = True) -> None:
    """Report how many runs were wrong or gave up, and what each wrong one did."""
    wrong_runs = [result for result in results if result.wrongs]
    unfinished = [result for result in results if not result.finished]
    most_unfinished = None
    if must_finish:
        most_unfinished = 0
    report(f"{title}: wrong", len(wrong_runs), "", 0, f"of {len(results)} runs")
    report("  gave up", len(unfinished), "", most_unfinished)
    for result in wrong_runs:
        print(f"    {result.name}: {'; '.join(result.wrongs)}")


def run() -> None:
    """Run every sweep, and report each."""
    for sweep in SWEEPS:
        results = run_each(partial(seeded_run, sweep=sweep), sweep.runs)
        show(sweep.title, results, sweep.must_finish)

    single_faults = [
        ("each byte sent damaged alone", "sent", BYTES_SENT),
        ("each byte received damaged alone", "received", BYTES_RECEIVED),
        ("unplugged at each byte, then rerun", "unplugged", BYTES_BOTH_WAYS),
    ]
    for title, kind, byte_count in single_faults:
        results = run_each(partial(run_with_one_fault, kind=kind), byte_count)
        show(title, results)

    for command in COMMANDS:
        results = run_each(partial(run_on_calibrated_boards, command=command), BYTES_FROM_TWO_BOARDS)
        show(f"{command} on calibrated boards, each byte", results)
