import sys
from pathlib import Path
from typing import Any

import click

from cmutool.boards.cmu.console.ui import scripts
from cmutool.cli.cmu.console import finish, load_settings, open_session, session_options
from cmutool.cli.options import FILE
from cmutool.files import decode, read_text


@click.command("run")
@click.argument("path", metavar="SCRIPT", type=FILE)
@session_options
def command(path: Path, limits_file: Path | None, as_json: bool, **given: Any) -> int:
    """Run console commands from a file, or from standard input for -.

    The whole script is checked before any of it is sent. A failed `expect` gives status 1.
    """
    if str(path) == "-":
        script = scripts.read_script(_standard_input(), "Standard input")
    else:
        script = scripts.read_script(read_text(path), str(path))
    settings = load_settings(limits_file)
    scripts.check_alone(script, settings)
    with open_session(settings, as_json, **given) as session:
        session.connect(patience=None, quietly=as_json)
        scripts.rehearse(script, session.state)
        scripts.perform(session, script)
    return finish(session, as_json)


def _standard_input() -> str:
    data = sys.stdin.buffer.read() if hasattr(sys.stdin, "buffer") else sys.stdin.read().encode()
    return decode(data, "Standard input")
