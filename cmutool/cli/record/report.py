from pathlib import Path

import click

from cmutool.cli.options import db_option
from cmutool.cli.record.options import output_option, run_argument, save
from cmutool.errors import InputError
from cmutool.records.database import Database
from cmutool.records.loading import find_run, load_run
from cmutool.text import parse_ids

_PARTS = ["report", "stickers", "certificates"]


@click.command("report")
@run_argument
@output_option("Write one HTML file, which needs no network and prints on A4. - is standard output.")
@click.option("--part", "parts", type=click.Choice(_PARTS), multiple=True, help="Only this part. Default: all three.")
@click.option("--boards", metavar="IDS", help="The boards to show in full, or to make stickers and certificates for.")
@db_option
def command(name: str, output: Path | None, parts: tuple[str, ...], boards: str | None, db: Path | None) -> None:
    """Show a run, or write it as HTML with stickers and a certificate for each board.

    RUN is a run's number, or `last` (the default).
    """
    if parts and not output:
        raise InputError("--part chooses what goes into the HTML file.", "Name the file: -o report.html.")
    if output and output.suffix.lower() == ".pdf":
        raise InputError("The report is HTML, not PDF.", "Write it to a .html file, and print that from a browser.")
    with Database(db) as database:
        run = load_run(database, find_run(database, name))
    ids = parse_ids(boards, [board.id for board in run.boards]) if boards else None
    chosen = [board for board in run.boards if board.id in ids] if ids else None
    if output:
        from cmutool.reports.html.run_page import run_page

        save(output, run_page(run, parts or _PARTS, chosen or run.boards).encode(), database.path)
    else:
        from cmutool.reports.terminal.report import print_report
        from cmutool.screen import new_console

        print_report(new_console(), run, chosen)
