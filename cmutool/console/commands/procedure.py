"""Commands that run the acceptance test or its steps. `step_runner` hands the string over to the engine for them."""

from collections.abc import Sequence
from dataclasses import replace

from cmutool.boards.cmu import step_names
from cmutool.boards.cmu.procedure import ACCEPTANCE_TEST, STEPS
from cmutool.boards.cmu.steps.fixture import CmuFixture
from cmutool.boards.cmu.steps.step import CmuStep
from cmutool.common.errors import CalibrationError, InputError
from cmutool.console.commands import calibration_work
from cmutool.console.commands.base import CommandGroup, Needs, Plan
from cmutool.console.model import explain, predict
from cmutool.console.model.arguments import CommandArguments
from cmutool.console.model.hazards import Hazard, numbering_hint, unsaved_hazards
from cmutool.console.model.marks import ANY_BOARD, Boards
from cmutool.console.model.state import DEFAULT_MODES, StringState
from cmutool.console.session.session import Session
from cmutool.engine.job import Job, choose_steps
from cmutool.procedure import Settings

group = CommandGroup("The procedure")

_STEP_EXAMPLE = f"step {step_names.SELECT} 2"
# The test leaves these out unless its `link_tests` setting is on. Asking for one by name switches that on.
_LINK_STEPS = (step_names.LINK_OPEN, step_names.LINK_SHORTED)
_UNDO_ALTERNATIVE = "`undo all` gives it up"


@group.command("step STEP [BOARDS]", example=_STEP_EXAMPLE, needs=Needs.PORT)
def run_step(args: CommandArguments) -> Plan:
    """Run a step of the acceptance test. It has its guidance and limits, and is recorded. 7 stands for 7a to 7k."""
    state = args.state
    names = args.take_first("step").split(",")
    steps = _find_steps(names, state)
    named_boards = args.take_rest()
    planned_boards = _find_boards(named_boards, steps, state)

    def action(session: Session) -> StringState:
        if ANY_BOARD in planned_boards or _need_ids(steps):
            session.ensure_connected()
        # Connecting may have found IDs that the plan did not know.
        known_state = state
        if session.state.ids_are_known:
            known_state = session.state
        boards = _find_boards(named_boards, steps, known_state)
        _refuse_to_save_failed_boards(steps, boards, session.state)
        whole_string_step = _whole_string_step(steps)
        if named_boards and whole_string_step:
            session.out.say(f"Step {whole_string_step.name} is for the whole string.")
        job = _job_for_steps(_with_closing_check(names, steps, boards), boards, known_state, session.settings)
        return _run_job(session, job, steps, boards)

    _refuse_to_save_failed_boards(steps, planned_boards, state)
    titles = "; ".join(f"{step.name} ({step.title})" for step in steps)
    explanation = explain.for_boards(planned_boards, f"run and record step {titles}")
    after = _state_after_steps(state, steps, planned_boards)
    return Plan(explanation, action, after, _step_hazards(steps, named_boards, state))


@group.command("test [FIRST]", example="test", needs=Needs.PORT)
def run_test(args: CommandArguments) -> Plan:
    """Run the whole acceptance test. It numbers the boards from 1, or from FIRST."""
    first_id = args.take_first_id()
    state = args.state

    def action(session: Session) -> StringState:
        # The run gets a copy of the settings, since it sets the firmware in them.
        job = Job(ACCEPTANCE_TEST, session.settings.changed_by([]), first_id)
        return _run_job(session, job, STEPS, (ANY_BOARD,))

    hazards = unsaved_hazards(state, loss="The test starts from power-on.", alternative=_UNDO_ALTERNATIVE)
    explanation = f"Run and record the whole acceptance test, with IDs from {first_id}"
    return Plan(explanation, action, StringState(state.firmware, state.ranges), hazards)


def _run_job(session: Session, job: Job[CmuFixture], steps: Sequence[CmuStep], boards: Boards) -> StringState:
    """Run the job's steps on these boards, and return the state that they leave."""
    # The engine and the record are slow to import, and most sessions need neither.
    from cmutool.console.commands import step_runner

    return step_runner.run_job(session, job, steps, boards)


def _asks_for_link_steps(names: Sequence[str]) -> bool:
    return any(name.lower() in _LINK_STEPS for name in names)


def _with_closing_check(names: Sequence[str], steps: Sequence[CmuStep], boards: Boards) -> list[str]:
    """Return the names, with step 9b if several boards are calibrated. It checks the first board, and the meter."""
    run_names = [step.name for step in steps]
    if len(boards) > 1 and step_names.VOLTAGE in run_names and step_names.CLOSING_CHECK not in run_names:
        return [*names, step_names.CLOSING_CHECK]
    return list(names)


def _need_ids(steps: Sequence[CmuStep]) -> bool:
    return any(step.needs_ids for step in steps)


def _whole_string_step(steps: Sequence[CmuStep]) -> CmuStep | None:
    """Return the first of the steps that cannot be done for only some boards, or None."""
    for step in steps:
        if step.whole_string:
            return step
    return None


def _numbers_the_string(step: CmuStep) -> bool:
    """Return whether a step gives the boards their IDs. No other step can save without needing IDs first."""
    return step.whole_string and step.saves and not step.needs_ids


def _find_steps(names: Sequence[str], state: StringState) -> list[CmuStep]:
    """Return those of the named steps that apply to this firmware. Raise InputError if none does."""
    settings = Settings(ACCEPTANCE_TEST.settings, {"link_tests": _asks_for_link_steps(names)})
    settings.firmware = state.firmware.name
    named_steps = choose_steps(STEPS, names)
    steps = []
    for step in STEPS:
        if step in named_steps and step.applies(settings):
            steps.append(step)
    if not steps:
        raise InputError(f"{state.firmware.name} boards have no step {', '.join(names)}.")
    return steps


def _find_boards(named_boards: str, steps: Sequence[CmuStep], state: StringState) -> Boards:
    """Return the boards that the steps will run on. On a string that is not numbered, these are places on the jig."""
    if state.ids_are_known and not state.is_numbered:
        if _need_ids(steps):
            raise InputError("This step needs numbered boards.", numbering_hint(state))
        places = tuple(range(1, len(state.ids) + 1))
        state = replace(state, ids=places, modes=DEFAULT_MODES)
    boards = CommandArguments(named_boards, state, _STEP_EXAMPLE).take_boards()
    if _whole_string_step(steps):
        return state.ids
    return boards


def _step_hazards(steps: Sequence[CmuStep], named_boards: str, state: StringState) -> list[Hazard]:
    """Return a hazard if the steps would lose unsaved values, and one if they would renumber more than was named."""
    hazards = []
    if any(step.resets for step in steps):
        hazards += unsaved_hazards(state, loss="This step resets the boards.", alternative=_UNDO_ALTERNATIVE)
    names_some_boards = named_boards.lower() not in ("", "all")
    for step in steps:
        if names_some_boards and _numbers_the_string(step):
            hazards.append(Hazard(f"Step {step.name} numbers and saves the whole string.", "Name no boards."))
    return hazards


def _refuse_to_save_failed_boards(steps: Sequence[CmuStep], boards: Boards, state: StringState) -> None:
    """Raise CalibrationError if the steps would save a board whose calibration failed, without redoing it first."""
    if not any(step.saves and step.needs_ids for step in steps):
        return
    redone_fields = {step.leaves_in_ram for step in steps}
    for board in boards:
        if not redone_fields.issuperset(state.failed_fields(board)):
            raise CalibrationError(f"CMU {board}: {calibration_work.why_not_save(board, state)}")


def _job_for_steps(names: Sequence[str], boards: Boards, state: StringState, settings: Settings) -> Job[CmuFixture]:
    """Return the engine's job for only these steps, on a bench that is set up already."""
    assignments = []
    if _asks_for_link_steps(names):
        assignments.append("link_tests=true")
    first_id = 1
    if state.is_numbered:
        first_id = min(state.ids)
    return Job(
        ACCEPTANCE_TEST,
        settings.changed_by(assignments),
        first=first_id,
        count=len(boards),
        only=names,
        boards=boards,
        with_set_up=False,
    )


def _state_after_steps(state: StringState, steps: Sequence[CmuStep], boards: Boards) -> StringState:
    """Predict the state that the steps will leave."""
    state = state.with_outputs_off()
    for step in steps:
        if step.leaves_in_ram:
            state = predict.after_calibrating(state, step.leaves_in_ram, boards)
        if step.saves and step.whole_string:
            state = state.with_nothing_unsaved((ANY_BOARD,))
        elif step.saves:
            state = state.with_nothing_unsaved(boards)
        if _numbers_the_string(step):
            state = replace(state, ids=boards)
    return state
