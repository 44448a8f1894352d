from dataclasses import replace
from pathlib import Path

import click

from cmutool.cli.options import db_option, json_option, print_json
from cmutool.cli.record.options import filter_options
from cmutool.records.database import Database
from cmutool.records.search import Filter, board_history, list_runs
from cmutool.reports.as_json import history_as_json, listing_as_json

_SHOWN = 20


@click.command("runs")
@filter_options
@click.option(
    "--result", type=click.Choice(["pass", "fail", "untested", "unfinished"], False), help="Runs that ended so."
)
@click.option("--label", metavar="TEXT", help="Runs with a board whose label holds this text.")
@click.option("--board", metavar="LABEL|RUN:ID", help="Show this board's history in place of the list.")
@click.option("--all", "every", is_flag=True, help=f"List more than the newest {_SHOWN}. JSON always has all.")
@db_option
@json_option
def command(
    chosen: Filter,
    result: str | None,
    label: str | None,
    board: str | None,
    every: bool,
    db: Path | None,
    as_json: bool,
) -> None:
    """List the recorded runs, newest first, or show one board's history."""
    chosen = replace(chosen, result=result, label=label)
    with Database(db) as database:
        history = board_history(database, board, chosen) if board else []
        runs, total = ([], 0) if board else list_runs(database, chosen, None if every or as_json else _SHOWN)
    if as_json:
        print_json(history_as_json(history) if board else listing_as_json(runs))
    elif runs or history:
        from cmutool.reports.terminal.listing import print_history, print_runs
        from cmutool.screen import new_console

        if board:
            print_history(new_console(), history)
        else:
            print_runs(new_console(), runs, total)
    else:
        print("No run matches." if str(chosen) else f"There are no runs in {database.path}.")
