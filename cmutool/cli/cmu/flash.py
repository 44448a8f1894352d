"""`cmutool flash`: asks the safety questions, and loads a program into every CMU."""

import sys
from functools import partial
from pathlib import Path

import click
from rich.console import Console

from cmutool.boards.cmu.driver.gate import Consent
from cmutool.boards.cmu.driver.line import CmuLine
from cmutool.boards.cmu.flash.image import Image, parse_image
from cmutool.boards.cmu.flash.loading import LOADING, LoadingFixture
from cmutool.boards.cmu.flash.program_state import (
    MUTE_WARNING,
    ProgramState,
    find_family,
    find_state,
    may_go_mute,
    require_fit,
)
from cmutool.cli.cmu.flash_standings import RecordedStandings
from cmutool.cli.exits import NOT_PASSED
from cmutool.cli.options import FILE, PortChoice, db_option, json_option, operator_option, port_options, print_json
from cmutool.common.errors import InputError
from cmutool.common.files import read_bytes
from cmutool.common.programs import program_name
from cmutool.common.progress import note_progress, progress_paused, showing_progress
from cmutool.common.screen import new_console
from cmutool.common.streams import is_terminal
from cmutool.common.text import format_ids, printable
from cmutool.engine.job import Job
from cmutool.engine.session import RunSession
from cmutool.operators.unattended import Unattended
from cmutool.procedure import Run, Settings
from cmutool.records.database import Database
from cmutool.reports.as_json import run_as_json

_EARLY_WARNING = (
    "Warning: these may be `early` boards. An image does not always show which boards it was built for, and a rev61 "
    "program leaves `early` boards mute until each is reprogrammed over JTAG."
)
_UNRECOGNISED_WARNING = (
    "is not recognised as a CMU's program, so it counts as a battery's. Any other program can leave the boards mute "
    "until each is reprogrammed over JTAG. Real `early` images are not recognised either."
)
_BATTERY_WARNING = (
    "Do this only with boards that are off the battery. Nothing watches the cells meanwhile, and the BMU would "
    "open its contactors."
)


@click.command("flash")
@click.argument("path", metavar="IMAGE", type=FILE)
@click.option("--yes", "-y", is_flag=True, help="Do not ask first: the boards are off the battery.")
@click.option(
    "--force", is_flag=True, help="Load an unrecognised image, or into boards that did not pass or read over 3.4 V."
)
@port_options
@operator_option
@db_option
@json_option
def command(
    path: Path, yes: bool, force: bool, port: PortChoice, operator: str | None, db: Path | None, as_json: bool
) -> int:
    """Load a program into every CMU over the wire. Saved calibration and IDs survive.

    IMAGE is a raw image, Intel HEX or TI-TXT, of TestICal or of a battery's program. A string that is stuck in its
    bootloader is rescued the same way. A battery's program is kept from a board that has failed, was scrapped or has
    changed since its pass, and needs the supply turned down to 3.3 V.
    """
    image = parse_image(read_bytes(path), printable(path.name))
    if not (yes or is_terminal(sys.stdin)):
        raise InputError(
            "Loading a program erases the old one, and there is no terminal to ask on.",
            "Add --yes, if the boards are off the battery.",
        )
    console = new_console(stderr=as_json)
    with (
        Database(db, write=True) as database,
        port.ports() as ports,
        showing_progress("Working", in_pipes=not port.is_sim),
    ):
        session = RunSession(database, ports, operator)
        state = _check_and_confirm(CmuLine(ports.open(), console.print), image, console, yes, force)
        note_download = partial(_note_download, len(image.payload))
        fixture = LoadingFixture(state, image, note_download, RecordedStandings(database, ports.simulated), force)
        run = session.run(Job(LOADING, Settings([])), Unattended(console, names_steps=False), fixture=fixture)
    if as_json:
        print_json(run_as_json(run))
    if run.state != "finished" or fixture.after is None:
        console.print("Stopped before the end.")
        return NOT_PASSED
    return _report(console, run, image, fixture.after.program)


def _check_and_confirm(line: CmuLine, image: Image, console: Console, yes: bool, force: bool) -> ProgramState:
    """Return what the boards run. Raise InputError unless the image fits them and the user agrees to load it."""
    state = find_state(line)
    require_fit(state, image)
    console.print(f"The boards run {state.program}. Loading {image.name} erases that, and whatever is not in flash.")
    if state.may_be_on_a_battery:
        console.print(_BATTERY_WARNING, style="yellow")
        _confirm("Are the boards off the battery?", yes)
        line.gate.consent = Consent.OFF_BATTERY
    if state.family is None:
        state = find_family(state)
        require_fit(state, image)
    if may_go_mute(state, image):
        if yes:
            raise InputError(f"{image.name}: {MUTE_WARNING}", "Nothing was loaded. To be asked, leave out --yes.")
        console.print(f"{image.name}: {MUTE_WARNING}", style="yellow")
        _confirm("Are these really rev61 boards?", yes)
    elif state.may_be_early:
        console.print(_EARLY_WARNING, style="yellow")
    if image.program is None and not force:
        _confirm_unrecognised(image, console, yes)
    else:
        _confirm("Load it?", yes)
    return state


def _confirm_unrecognised(image: Image, console: Console, yes: bool) -> None:
    """Ask whether to load an image that may be no CMU's program. Raise InputError if --yes leaves nobody to ask."""
    problem = f"{image.name} {_UNRECOGNISED_WARNING}"
    if yes:
        raise InputError(problem, "Nothing was loaded. If you are sure of it, add --force, or leave out --yes.")
    console.print(problem, style="yellow")
    _confirm("Load it all the same?", yes)


def _confirm(question: str, yes: bool) -> None:
    """Ask a question, unless --yes was given, and raise InputError if the answer is no."""
    with progress_paused():
        if not (yes or click.confirm(question, err=True)):
            raise InputError("Nothing was loaded.")


def _note_download(total_bytes: int, attempt: int, bytes_done: int) -> None:
    """Put the share of the image that has been sent on the progress line."""
    note_progress(f"try {attempt}, {bytes_done / total_bytes:.0%} loaded")


def _report(console: Console, run: Run, image: Image, program: str) -> int:
    """Print the outcome of a download that ran to its end, and return the exit status."""
    loaded = f"Loaded {image.name}"
    if run.simulated:
        loaded += " (SIMULATED)"
    not_passed = [board.id for board in run.boards if board.result != "pass"]
    if not_passed:
        outcome = f"CMU {format_ids(not_passed)} did not pass the checks after it."
    else:
        outcome = f"Every board answers: {len(run.boards)} in all, running {program_name(program)}."
    console.print(f"{loaded}. {outcome} This is run {run.id} of the record.")
    return NOT_PASSED if not_passed else 0
