"""`cmutool doctor`: says what is on the line, and what is wrong with it. boards/cmu/doctor/ has the checks."""

import textwrap
from dataclasses import asdict

import click
from rich.text import Text

from cmutool.boards.cmu.doctor.checks import Doctor
from cmutool.boards.cmu.doctor.outcome import Check
from cmutool.cli.options import PortChoice, json_option, port_options, print_json
from cmutool.common.errors import HardwareError
from cmutool.common.progress import showing_progress
from cmutool.common.screen import new_console, verdict
from cmutool.common.text import printable

_NAME_WIDTH = 10
_RESULT_WIDTH = 12


@click.command("doctor")
@port_options
@json_option
def command(port: PortChoice, as_json: bool) -> int:
    """Say what is on the line, and what is wrong with it. The exit status is 3 if something is.

    It is safe on a live battery. Boards that run TestICal are reset by a break, unless one has values that are not
    saved.
    """

    def show(check: Check) -> None:
        if not as_json:
            _print_check(check)

    with port.ports() as ports, showing_progress("Checking", in_pipes=not port.is_sim):
        checks = Doctor(ports.open, show).run()
    failed = [check for check in checks if check.result == "fail"]
    if as_json:
        print_json({"simulated": ports.simulated, "checks": [asdict(check) for check in checks]})
    else:
        _print_conclusion(failed, ports.simulated)
    if failed:
        return HardwareError.exit_status
    return 0


def _print_check(check: Check) -> None:
    """Print a check's name and result, and beside them what was found, the cause and the hint."""
    console = new_console()
    indent = _NAME_WIDTH + _RESULT_WIDTH
    width = max(console.width - 1 - indent, indent)
    lines = []
    for text in (check.found, check.cause, check.hint):
        lines += textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)
    result = verdict(check.result)
    result.align("left", _RESULT_WIDTH)
    details = ("\n" + " " * indent).join(lines)
    console.print(Text.assemble(check.name.ljust(_NAME_WIDTH), result, details), soft_wrap=True)


def _print_conclusion(failed: list[Check], simulated: bool) -> None:
    """Print the last line."""
    conclusion = "No fault was found."
    if failed:
        conclusion = "Put that right, and run `cmutool doctor` again."
    if simulated:
        conclusion += " (SIMULATED)"
    click.echo(f"\n{conclusion}")
