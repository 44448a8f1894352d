import sys
from pathlib import Path

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from cmutool.boards.cmu.flash.image import Image, parse_image
from cmutool.boards.cmu.flash.loading import LOADING, LoadingFixture
from cmutool.boards.cmu.flash.program_state import ProgramState, find_state
from cmutool.cli.options import FILE, PortChoice, db_option, json_option, operator_option, port_options, print_json
from cmutool.engine.job import Job
from cmutool.engine.session import RunSession
from cmutool.errors import InputError
from cmutool.files import read_bytes
from cmutool.operators.unattended import Unattended
from cmutool.procedure.settings import Settings
from cmutool.records.database import Database
from cmutool.reports.as_json import run_as_json
from cmutool.screen import new_console
from cmutool.text import printable

_EARLY_WARNING = (
    "Warning: these may be `early` boards. An image does not say which boards it was built for, and a rev61 program "
    "leaves `early` boards mute until each is reprogrammed over JTAG."
)


@click.command("flash")
@click.argument("path", metavar="IMAGE", type=FILE)
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@port_options
@operator_option
@db_option
@json_option
def command(path: Path, yes: bool, port: PortChoice, operator: str | None, db: Path | None, as_json: bool) -> int:
    """Load a program into every CMU over the wire. Saved calibration and IDs survive.

    IMAGE is a raw image, Intel HEX or TI-TXT. A string that is stuck in its bootloader is rescued the same way.
    """
    image = parse_image(read_bytes(path), printable(path.name))
    if not (yes or sys.stdin.isatty()):
        raise InputError("Loading a program erases the old one, and there is no terminal to ask on.", "Add --yes.")
    console = new_console(stderr=as_json)
    with Database(db, write=True) as database, port.ports() as ports:
        session = RunSession(database, ports, operator)
        state = find_state(ports.open(), may_reset=True)
        _confirm(state, image, console, yes)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("Loading", total=len(image.payload))
            fixture = LoadingFixture(
                state, image, lambda n, done: bar.update(task, description=f"Try {n}", completed=done)
            )
            run = session.run(Job(LOADING, Settings([])), Unattended(console), fixture=fixture)
    if as_json:
        print_json(run_as_json(run))
    if run.state != "finished":
        console.print("Stopped before the end.")
        return 1
    answers = f" Every board answers: {len(run.boards)} in all." if run.result == "pass" else ""
    console.print(f"Loaded {image.name}{' (SIMULATED)' * run.simulated}.{answers} This is run {run.id} of the record.")
    return 0


def _confirm(state: ProgramState, image: Image, console: Console, yes: bool) -> None:
    if image.family is not state.family:
        raise InputError(
            f"{image.name} does not fit these boards: it is for {image.family.name} boards "
            f"({image.family.image_bytes // 1024} KiB), and they take {state.family.image_bytes // 1024} KiB.",
            f"Nothing was loaded. Use an image built for {state.family.name} boards.",
        )
    console.print(f"The boards run {state.program}. Loading {image.name} erases it, and loses unsaved values.")
    if state.may_be_early:
        console.print(_EARLY_WARNING, style="yellow")
    if not (yes or click.confirm("Load it?", err=True)):
        raise InputError("Nothing was loaded.")
