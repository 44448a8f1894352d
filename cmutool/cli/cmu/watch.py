import itertools
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import click
from rich.live import Live

from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import survey_ids
from cmutool.boards.cmu.driver.watching import Watched, sweep
from cmutool.cli.cmu.watch_view import draw, summary
from cmutool.cli.options import FILE, PortChoice, port_options
from cmutool.errors import CmutoolError, InputError
from cmutool.screen import new_console

_HEADER = b"time,id,voltage_mv,temperature_c\r\n"


@click.command("watch")
@port_options
@click.option("--interval", type=click.FloatRange(0, 86400), default=1.0, help="Seconds between sweeps. Default: 1.")
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N sweeps. Default: at Ctrl-C.")
@click.option("--csv", "log", type=FILE, metavar="FILE", help="Add every reading to this CSV file.")
def command(port: PortChoice, interval: float, count: int | None, log: Path | None) -> None:
    """Show each CMU's voltage and temperature, live, until Ctrl-C. Changes nothing."""
    if log:
        _start_log(log)
    console = new_console()
    with port.ports() as ports:
        string = CmuString(ports.open())
        found = survey_ids(string)
        if ports.rig and not found.numbered:
            # These boards were made for this command, so no earlier one could have numbered them.
            string.number(1)
            found = survey_ids(string)
        boards = [Watched(board) for board in found.boards]
        title = f"{found.count} CMUs, {string.firmware.name}{', SIMULATED' * ports.simulated}"
        if not found.numbered:
            console.print("The string is not numbered, so only the last board of each ID shows. See `cmutool ids`.")
        if not console.is_terminal:
            console.print(title)
        with suppress(KeyboardInterrupt), Live(console=console, auto_refresh=False) as live:
            for sweeps in itertools.count(1):
                started = time.monotonic()
                sweep(string, boards)
                now = datetime.now()
                if log:
                    _append(log, _rows(now, boards))
                if not console.is_terminal:
                    console.print(f"{now:%H:%M:%S}", *summary(boards), soft_wrap=True)
                live.update(draw(title, boards, sweeps, *console.size, not console.options.ascii_only), refresh=True)
                if sweeps == count:
                    break
                wait = max(0.0, started + interval - time.monotonic())
                time.sleep(wait)
                if ports.rig:
                    ports.clock.sleep(wait)
        if not console.is_terminal:
            console.print()


def _start_log(path: Path) -> None:
    first_line = b""
    with suppress(OSError), path.open("rb") as file:
        first_line = file.readline(len(_HEADER)) if path.is_file() else b""
    if first_line not in (b"", _HEADER):
        raise InputError(f"{path} is not a log of `cmutool watch`, and was left as it is.", "Name another file.")
    _append(path, b"" if first_line else _HEADER, InputError)


def _rows(now: datetime, boards: list[Watched]) -> bytes:
    rows = ([f"{now:%Y-%m-%d %H:%M:%S}", board.id, board.voltage_mv, board.temperature_c] for board in boards)
    return "".join(",".join("" if cell is None else str(cell) for cell in row) + "\r\n" for row in rows).encode()


def _append(path: Path, data: bytes, failure: type[CmutoolError] = CmutoolError) -> None:
    try:
        with path.open("ab") as file:
            file.write(data)
    except OSError as error:
        raise failure(f"Cannot write {path}: {error.strerror}.", "Check the folder and its free space.") from error
