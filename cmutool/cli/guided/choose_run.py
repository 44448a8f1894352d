"""Picks the run that `test` resumes or retests."""

import socket
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cmutool.cli.guided.options import GuidedOptions
from cmutool.cli.options import PortChoice
from cmutool.common.errors import InputError
from cmutool.common.screen import new_console
from cmutool.engine.interfaces import Operator
from cmutool.engine.job import Job
from cmutool.engine.resume import Continuation
from cmutool.operators.terminal import TerminalOperator
from cmutool.port.listing import comports
from cmutool.port.ports import REPLAY, SIM
from cmutool.port.simulated import has_same_seed
from cmutool.procedure.questions import Answer, YesNo
from cmutool.records.database import Database
from cmutool.records.history import history_of
from cmutool.records.labels import with_known_labels
from cmutool.records.loading import IdleRun, find_run, idle_runs, load_run
from cmutool.records.lookup import choose_boards
from cmutool.records.model import Run, local_time
from cmutool.records.recorder import operator_name
from cmutool.records.standing import standing_of

# The web server is slow to import.
if TYPE_CHECKING:
    from cmutool.cli.guided.web import GuidedPage


def choose_earlier_run(
    database: Database, job: Job[Any], port: PortChoice, options: GuidedOptions, page: "GuidedPage | None" = None
) -> Continuation | None:
    """Return the run to resume or retest, or None for a new run. Raise InputError if the one asked for is unfit."""
    procedure = job.procedure.name
    if options.starts_anew:
        return _offer_unfinished_run(database, procedure, port, options, page)
    run = _load_requested_run(database, procedure, port, options).without_replaced_boards()
    _check_run_fits(run, procedure, port)
    if options.retest:
        return _plan_retest(database, run, job, options.boards)
    if run.state == "finished":
        raise InputError(f"Run {run.id} is finished.", "Use --retest to test its failed boards again.")
    return Continuation(run, "resume")


def _offer_unfinished_run(
    database: Database, procedure: str, port: PortChoice, options: GuidedOptions, page: "GuidedPage | None"
) -> Continuation | None:
    """If the last run is not finished, ask whether to resume it. With --auto, only mention it.

    No older run is offered, so that one which was given up does not keep coming back.
    """
    last_run = _last_run_of_this_bench(_idle_runs(database, procedure, port), port, options)
    if last_run is None or last_run.is_finished:
        return None
    run = load_run(database, last_run.id).without_replaced_boards()
    console = new_console(stderr=True)
    message = f"Run {run.id}, begun {local_time(run.started)} on {run.port or 'this bench'}, is not finished."
    if options.auto:
        console.print(f"{message} This is a new run; --resume goes on with that one.")
        return None
    if page:
        operator: Operator = page.operator()
    else:
        operator = TerminalOperator(console, full_screen=False)
    if _ask_before_run(operator, YesNo("Go on with it?", how=message, default=None)):
        return Continuation(run, "resume")
    return None


def _ask_before_run(operator: Operator, question: YesNo) -> bool:
    """Ask until the operator answers. Raise click.Abort at `stop`, the only command that works before a run."""
    while True:
        reply = operator.ask(question, capture=None, idle=lambda: None)
        if isinstance(reply, Answer):
            return reply.value
        if reply.verb == "stop":
            raise click.Abort
        operator.say("Answer y or n, or q to stop.")


def _load_requested_run(database: Database, procedure: str, port: PortChoice, options: GuidedOptions) -> Run:
    """Return the run that --run names, or else the last that suits --resume or --retest."""
    if options.run_name:
        return load_run(database, find_run(database, options.run_name))
    runs = _idle_runs(database, procedure, port)
    wanted = "run to retest"
    if options.resume:
        wanted = "unfinished run"
        runs = [run for run in runs if not run.is_finished]
    if not runs:
        raise InputError(f"There is no {wanted} of {procedure} in {database.path}.", "See `cmutool runs`.")
    last_run = _last_run_of_this_bench(runs, port, options)
    if last_run is None:
        other = runs[0]
        where = ", ".join(filter(None, [other.computer, other.port]))
        raise InputError(
            f"This bench has no {wanted}. Run {other.id} is another bench's ({where}).",
            f"If its boards are here now, add --run {other.id}.",
        )
    return load_run(database, last_run.id)


def _idle_runs(database: Database, procedure: str, port: PortChoice) -> list[IdleRun]:
    """Return the runs from this kind of port that no bench is working on."""
    return [run for run in idle_runs(database, procedure) if _is_same_kind(run.port, port)]


def _is_same_kind(address: str, port: PortChoice) -> bool:
    """Return whether both ports are real, both simulated or both replays."""
    return address.startswith(SIM) == port.is_sim and address.startswith(REPLAY) == port.is_replay


def _last_run_of_this_bench(runs: list[IdleRun], port: PortChoice, options: GuidedOptions) -> IdleRun | None:
    """Return the newest of these runs whose last sitting was at this bench, or None.

    A bench is a computer and a port. Where no port tells two benches apart, the operator's own run comes first.
    """
    computer = socket.gethostname()
    runs = [run for run in runs if run.computer in (None, computer)]
    address = port.address or ""
    # Each sitting of a replayed run may have a log of its own, so a replay's address tells nothing.
    if address and not port.is_sim and not port.is_replay:
        return _last_run_on_port(runs, address)

    is_known_simulated_bench = address not in ("", SIM) and any(run.port == address for run in runs)
    operator = operator_name(options.operator)
    for run in runs:
        if is_known_simulated_bench:
            # Its address changes with its faults, but its seed stays.
            is_own = has_same_seed(address, run.port)
        else:
            is_own = run.operator == operator
        if is_own:
            return run
    if runs:
        return runs[0]
    return None


def _last_run_on_port(runs: list[IdleRun], address: str) -> IdleRun | None:
    """Return the newest run on this port, or else on one that has gone: an adapter can come back under another name."""
    for run in runs:
        if run.port == address:
            return run
    for run in runs:
        if not _port_exists(run.port):
            return run
    return None


def _port_exists(address: str) -> bool:
    """Return whether a port is on this computer now. One on the network is taken to be."""
    if "://" in address or Path(address).exists():
        return True
    return any(port.device.casefold() == address.casefold() for port in comports())


def _check_run_fits(run: Run, procedure: str, port: PortChoice) -> None:
    """Raise InputError if a run is of another procedure, or would mix a simulated bench with a real one."""
    if run.procedure != procedure:
        raise InputError(f"Run {run.id} is of {run.procedure}, not {procedure}.", "Name its procedure after `test`.")
    last_address = run.sittings[-1].port
    if not _is_same_kind(last_address, port):
        raise InputError(
            f"Run {run.id} was on {last_address or 'a real bench'}.",
            "A run cannot mix the simulated bench, a replay and a real bench. Start a new run.",
        )


def _plan_retest(database: Database, run: Run, job: Job[Any], board_names: str | None) -> Continuation:
    """Return a retest of the named boards, or else of those that wait for one. Raise InputError if there is none."""
    if run.state != "finished":
        raise InputError(f"Run {run.id} is not finished.", "Finish it with --resume, or pick another with --run.")
    not_passed = [board.id for board in run.boards if board.result != "pass"]
    if board_names:
        boards = choose_boards(with_known_labels(run, database), board_names)
        which = "those"
    else:
        boards = _boards_still_waiting(database, run, not_passed)
        if not boards:
            # The retest can then only be meant for the boards that were scrapped, or have passed elsewhere.
            boards = not_passed
        which = "all its"
    # A board that has passed is retested only at steps that --only names.
    all_passed = set(boards).isdisjoint(not_passed)
    if not boards or (all_passed and not job.only):
        raise InputError(
            f"There is nothing to retest in run {run.id}: {which} boards passed.",
            "To repeat steps all the same, name them and the boards: --only 7 --boards 3.",
        )
    return Continuation(run, "retest", boards, job.only)


def _boards_still_waiting(database: Database, run: Run, boards: list[int]) -> list[int]:
    """Return these boards without those that were scrapped, or whose failure another run has cleared."""
    history = history_of(database, run.id)
    waiting = []
    for board in boards:
        has_failed = history.board_run(run.id, board).result == "fail"
        if not has_failed or standing_of(history.board_history(run.id, board)).state == "failed":
            waiting.append(board)
    return waiting
