from contextlib import nullcontext
from dataclasses import asdict

import click

from cmutool.boards.cmu.driver.board import Cmu, Readings
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import Survey, survey
from cmutool.cli.options import PortChoice, json_option, port_options, print_json
from cmutool.cli.preloading import preloading


@click.command("scan")
@port_options
@json_option
def command(port: PortChoice, as_json: bool) -> None:
    """Show the firmware, and each CMU's ID, voltage, temperature and calibration. Changes nothing."""
    with port.ports() as ports:
        string = CmuString(ports.open())
        with nullcontext() if as_json else preloading("cmutool.screen"):
            found = survey(string, Cmu.readings)
    if as_json:
        print_json(
            {
                "firmware": string.firmware.name,
                "simulated": ports.simulated,
                "count": found.count,
                "line_errors": string.line.errors,
                **({} if found.numbered else {"numbered": False}),
                "boards": [asdict(readings) for readings in found.boards.values()],
            }
        )
    else:
        _print(found, string.firmware.name + ", SIMULATED" * ports.simulated)
        if string.line.errors:
            print(f"Line errors: {string.line.errors}. They point to a bad plug: reseat the comms.")


def _print(found: Survey[Readings], firmware: str) -> None:
    from cmutool.screen import new_console, table

    console = new_console()
    console.print(f"{found.count} CMU{'s' * (found.count != 1)}, {firmware}")
    headers = ["ID", "Voltage", "Temperature", "Voltage word", "Temperature offset"]
    rows = [
        [r.id, f"{r.voltage_mv} mV", f"{r.temperature_c} °C", r.voltage_word, f"{r.temperature_offset_c:g} °C"]
        for r in found.boards.values()
    ]
    console.print(table(headers, rows, right=headers))
    if not found.numbered:
        console.print(
            "The string is not numbered. Boards that share an ID cannot be told apart, so only the last of them is "
            "shown. `cmutool ids` numbers them."
        )
