import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from cmutool.boards import find_procedure
from cmutool.cli.guided.choose_run import choose_earlier_run
from cmutool.cli.guided.test_options import Options
from cmutool.cli.options import (
    FILE,
    PortChoice,
    db_option,
    first_option,
    json_option,
    limits_option,
    operator_option,
    port_options,
)
from cmutool.cli.outcome import print_outcome
from cmutool.engine.interfaces import Operator, Source
from cmutool.engine.job import Job
from cmutool.engine.resume import Continuation
from cmutool.engine.session import RunSession
from cmutool.errors import InputError
from cmutool.operators.simulated import SimulatedBench
from cmutool.operators.terminal import TerminalOperator
from cmutool.operators.unattended import SimulatedOperator
from cmutool.port import Ports
from cmutool.port.ports import SIM
from cmutool.port.simulated import with_count
from cmutool.records.database import Database
from cmutool.records.loading import emulator_memory
from cmutool.records.model import Run
from cmutool.screen import new_console


@click.command("test")
@click.argument("name", metavar="[PROCEDURE]", default="cmu")
@port_options
@click.option("--auto", is_flag=True, help="A simulated operator reads the simulated bench. Needs --sim.")
@first_option
@click.option("--count", type=click.IntRange(1, 254), metavar="N", help="How many boards there are. Default: ask.")
@limits_option
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Change one limit or setting.")
@click.option("--readings", type=FILE, metavar="FILE", help="A table of readings that need not be typed.")
@click.option("--bench", type=FILE, metavar="FILE", help="The instruments that take readings by themselves.")
@click.option("--order", type=click.Choice(["board", "step"]), help="Board by board (default), or step by step.")
@click.option("--labels", is_flag=True, help="Ask for each board's label or serial number.")
@click.option("--only", metavar="STEPS", default="", help="Only these steps or sections, such as 7c,7d,7k or O,B.")
@click.option("--resume", is_flag=True, help="Go on with the last unfinished run.")
@click.option("--retest", is_flag=True, help="After a repair, test again what did not pass in the last run.")
@click.option("--run", "run_name", metavar="RUN", help="The run to resume or retest, if not the last.")
@click.option("--boards", metavar="IDS", help="The boards to retest, such as 3,5-7. Default: all that did not pass.")
@operator_option
@db_option
@json_option
def command(name: str, port: PortChoice, **given: Any) -> int:
    """Test boards with a guided procedure, and record every reading.

    PROCEDURE is cmu (the default), lithiumate-fixture, lithiumate-bare, ltc6811 or protection.
    With --sim alone it is a training run: type what the simulated bench shows.
    """
    procedure, options = find_procedure(name), Options(**given)
    if options.auto and not port.is_sim:
        raise InputError("--auto works only on the simulated bench.", "Add --sim. Real boards need real readings.")
    job = options.job(procedure)
    port = port.chosen() if procedure.needs_port or port.is_sim else replace(port, address=None)
    with Database(options.db, write=True) as database:
        again = choose_earlier_run(database, job, port, options)
        if again:
            with database.checked():
                before = Job.from_stored(procedure, again.run.job)
            job = options.job_again(job, before, again)
        port = _with_simulated_boards(port, job, again)
        with port.ports(procedure.emulator, required=False) as ports:
            if again and ports.rig:
                ports.rig.recall(emulator_memory(database, again.run.id))
            sources = _sources(job, ports, options.readings, options.bench)
            same = _same_bench(name, port)
            run = RunSession(database, ports, options.operator).run(
                job,
                _operator(job, ports, options),
                sources=sources,
                again=again,
                bench_file=options.bench,
                way_on=f"To go on: {same} --resume",
            )
    return print_outcome(run, options.as_json, _way_on(run, same))


def _with_simulated_boards(port: PortChoice, job: Job[Any], again: Continuation | None) -> PortChoice:
    """A plain --sim has as many boards as --count says, or the earlier run's own."""
    if not (port.address and port.is_sim):
        return port
    address = again.run.sittings[-1].port if again and port.address == SIM else port.address
    return replace(port, address=with_count(address, job.procedure.emulator, job.count) if job.count else address)


def _sources(job: Job[Any], ports: Ports, readings: Path | None, bench: Path | None) -> list[Source]:
    procedure = job.procedure
    sources: list[Source] = []
    if readings:
        from cmutool.sources.readings import ReadingsFile

        later = not procedure.all_connected
        sources.append(ReadingsFile(readings, procedure.quantities, procedure.plausible, boards_come_later=later))
    if bench and not procedure.drives_bench:
        from cmutool.cli.bench.bench import read_checked_bench
        from cmutool.sources.bench import BenchSource

        sources.append(BenchSource(read_checked_bench(bench), ports, procedure.quantities))
    return sources


def _operator(job: Job[Any], ports: Ports, options: Options) -> Operator:
    console = new_console(stderr=options.as_json)
    if options.auto:
        return SimulatedOperator(console, SimulatedBench(ports, job.first))
    return TerminalOperator(console, SimulatedBench(ports, job.first) if ports.rig else None)


def _same_bench(name: str, port: PortChoice) -> str:
    context = click.get_current_context()
    words = ["cmutool", "test", *([name] if name != "cmu" else [])]
    words += ["--sim"] if port.is_sim else ["--port", port.address] if port.address else []
    for option in ("bench", "readings", "db"):
        if context.get_parameter_source(option) == click.core.ParameterSource.COMMANDLINE:
            words += [f"--{option}", str(context.params[option])]
    return shlex.join(words)


def _way_on(run: Run, same_bench: str) -> str:
    if run.state != "finished":
        return f"To go on: {same_bench} --resume" if run.measurements else ""
    return "" if run.result == "pass" else f"After a repair: {same_bench} --retest --run {run.id}"
