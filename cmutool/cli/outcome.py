"""How a command that records a run ends."""

from contextlib import suppress

from cmutool.cli.exits import NOT_PASSED
from cmutool.cli.options import print_json
from cmutool.engine.session import RunSession
from cmutool.errors import CmutoolError, HardwareError, InputError
from cmutool.records.loading import load_run
from cmutool.records.model import Run
from cmutool.reports.as_json import run_as_json
from cmutool.reports.terminal.verdicts import print_verdicts
from cmutool.screen import new_console


def run_sitting(sitting: RunSession, way_on: str = "") -> Run:
    """A signal is one more way to stop. `way_on` says how to go on after an error."""
    recorder = sitting.recorder
    try:
        sitting.run()
    except KeyboardInterrupt:
        if not recorder.run:
            raise
    except CmutoolError as error:
        error.run = recorder.run or None
        # Boards that are refused after the set-up leave the run open.
        can_go_on = isinstance(error, HardwareError) or (sitting.again and isinstance(error, InputError))
        if recorder.run and way_on and can_go_on:
            error.hint = f"{error.hint}\nRun {recorder.run} is kept. {way_on}".strip()
        raise
    return load_run(recorder.database, recorder.run)


def print_outcome(run: Run, as_json: bool, way_on: str = "") -> int:
    """Returns the exit status."""
    # After SIGHUP there is no terminal to write to.
    with suppress(OSError):
        console = new_console(stderr=as_json)
        console.print()
        print_verdicts(console, run)
        if way_on:
            console.print(way_on, soft_wrap=True)
    if as_json:
        print_json(run_as_json(run))
    return 0 if run.result == "pass" else NOT_PASSED
