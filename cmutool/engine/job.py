"""A job is a procedure with the user's choices for one run. It is done as a list of tasks."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic

from cmutool.common.errors import InputError
from cmutool.engine.procedure_file import locate_errors
from cmutool.procedure.settings import ChangedLimit, Settings
from cmutool.procedure.steps import F, Procedure, Scope, Step

# The attempt's number for a question that is asked between attempts.
NO_ATTEMPT = 0
# The fields of a Job that the record stores as they are, for later sittings.
_STORED_FIELDS = ("first", "count", "only", "boards", "by_step", "ask_labels")


@dataclass(frozen=True)
class Task:
    """One step for one board, or for all the boards if `board` is None."""

    step: Step[Any]
    board: int | None

    @classmethod
    def of(cls, step: Step[Any], board: int | None) -> "Task":
        """Return the task in which a board takes a step. It is shared if the step is done once for all boards."""
        if step.scope is Scope.ONCE:
            return cls(step, None)
        return cls(step, board)


@dataclass(frozen=True)
class Rework:
    """Says that a board may have been repaired since it was tested. The record stores these fields by name."""

    # The last attempt before the repair.
    after: int
    # True if the board takes the whole test again, and keeps no pass from before.
    whole: bool


@dataclass(frozen=True)
class Job(Generic[F]):
    """A procedure with the user's choices for one run."""

    procedure: Procedure[F]
    settings: Settings
    # The ID of the board in the first position.
    first: int = 1
    # How many boards there are, if the user said so beforehand.
    count: int | None = None
    # Run only these steps, or groups of steps such as 7.
    only: Sequence[str] = ()
    # The boards' IDs, where the caller knows them and no step sets them.
    boards: Sequence[int] = ()
    # True takes every board through one step before the next step, whatever the step's scope.
    by_step: bool = False
    ask_labels: bool = False
    # False leaves out setting up and clearing away, for a bench that is already in use.
    with_set_up: bool = True
    # The boards that may have been repaired, by ID. The ledger adds those that are repaired in mid-run.
    reworked: dict[int, Rework] = field(default_factory=dict)
    # True takes the user's word that a file's readings are new, even if they are the same as before a repair.
    readings_are_new: bool = False
    batch: str | None = None
    # What differs from the first sitting: the keys of settings, or the name of the procedure's file.
    changed_since: list[str] = field(default_factory=list)

    @property
    def file(self) -> str | None:
        """Return the path of the procedure's file, or None if the procedure is built in."""
        if self.procedure.file is None:
            return None
        return self.procedure.file.path

    @cached_property
    def steps(self) -> list[Step[F]]:
        """Return the steps that the user chose, including any that the settings or the firmware may leave out."""
        with locate_errors(self.file):
            steps = self.procedure.steps_for(self.settings)
            # Call each step's `when` now, so that a mistake in one is found before anything is run.
            for step in steps:
                step.applies(self.settings)
        named = choose_steps(steps, self.only)
        chosen = []
        for step in steps:
            if step in named or self._runs_without_being_named(step):
                chosen.append(step)
        return chosen

    def _runs_without_being_named(self, step: Step[F]) -> bool:
        """Return whether a step is part of the job though `only` does not name it."""
        if step.judges:
            return not self.only
        return self.with_set_up

    def check(self) -> None:
        """Raise InputError if the count is too high, or if the settings leave out all steps or one that is named."""
        name = self.procedure.name
        most_boards = self.procedure.most_boards
        if self.count and self.count > most_boards:
            raise InputError(f"--count is {self.count}, and {name} takes at most {most_boards} boards.")
        if not self._any_applies(self.steps):
            raise InputError("These settings leave no step to run.", self._settings_hint)
        self.check_named(self.only)

    def check_named(self, names: Sequence[str]) -> None:
        """Raise InputError if one of the names from --only selects no step that will be run."""
        for name in names:
            if not self._any_applies(choose_steps(self.steps, [name])):
                raise InputError(f"These settings leave out step {name.strip()}.", self._settings_hint)

    def _any_applies(self, steps: Sequence[Step[F]]) -> bool:
        return any(step.applies(self.settings) for step in steps)

    @property
    def _settings_hint(self) -> str:
        return f"`cmutool limits {self.procedure.name}` shows the settings that switch steps on."

    def plan(self, steps: Sequence[Step[F]], boards: Sequence[int]) -> list[Task]:
        """Return the tasks that take these boards through these steps, in the order in which they are done."""
        tasks = []
        for scope, group in groupby(steps, attrgetter("scope")):
            neighbours = list(group)
            if scope is Scope.ONCE:
                for step in neighbours:
                    tasks.append(Task(step, None))
            elif scope is Scope.EACH or self.by_step:
                for step in neighbours:
                    for board in boards:
                        tasks.append(Task(step, board))
            else:
                for board in boards:
                    for step in neighbours:
                        tasks.append(Task(step, board))
        return tasks

    @property
    def partial_caveat(self) -> str | None:
        """Return the caveat for a job that runs only some steps, or None."""
        if not self.only:
            return None
        names = ", ".join(self.only)
        if len(self.only) == 1:
            return f"Only step {names} was run."
        return f"Only steps {names} were run."

    def caveats(self, earlier_steps: Iterable[str]) -> list[str]:
        """Return a caveat for each way in which the settings weaken the usual test, or that of earlier sittings."""
        caveats = self.limit_caveats()
        left_out = self._steps_left_out(earlier_steps)
        if left_out:
            caveats.append(f"The settings left out step {', '.join(left_out)}.")
        changed_limits = self.settings.changed_limits()
        other_changes = [key for key in self.changed_since if key not in changed_limits]
        if other_changes:
            caveats.append(f"Changed in mid-run: {', '.join(other_changes)}.")
        return caveats

    def limit_caveats(self, step: Step[F] | None = None) -> list[str]:
        """Return a caveat for each limit that is not the default. With `step`, omit those that only other steps use."""
        omitted: set[str] = set()
        if step:
            omitted = self._keys_used_only_by_other_steps(step)
        caveats = []
        for key, value in self.settings.changed_limits().items():
            if key not in omitted:
                caveats.append(f"Limit changed: {key} is {value}.")
        return caveats

    def changed_limits(self, step: Step[F]) -> list[ChangedLimit]:
        """Return the limits that are not the defaults, but for those that only other steps use."""
        settings = self.settings
        limits = []
        for key in settings.changed_limits():
            if key not in self._keys_used_only_by_other_steps(step):
                origin = settings.origins.get(key, "this run's settings")
                limits.append(ChangedLimit(key, settings[settings.declared[key]], origin))
        return limits

    def _keys_used_only_by_other_steps(self, step: Step[F]) -> set[str]:
        keys = set()
        for other in self.steps:
            for setting in other.uses:
                if setting not in step.uses:
                    keys.add(setting.key)
        return keys

    def _steps_left_out(self, earlier_steps: Iterable[str]) -> list[str]:
        """Return the names of the steps that the default settings or an earlier sitting had, and this job has not."""
        defaults = Settings(self.settings.declared.values())
        defaults.firmware = self.settings.firmware
        left_out = []
        for step in self.steps:
            if step.applies(defaults) and not step.applies(self.settings):
                left_out.append(step.name)
        names = {step.name for step in self.steps}
        for name in earlier_steps:
            if name not in names:
                left_out.append(name)
        return left_out

    def stored(self) -> dict[str, Any]:
        """Return the user's choices as JSON values, for the record."""
        stored = {}
        for name in _STORED_FIELDS:
            stored[name] = getattr(self, name)
        stored["reworked"] = {}
        for board, rework in self.reworked.items():
            stored["reworked"][str(board)] = asdict(rework)
        stored["changes"] = self.settings.changes
        stored["folder"] = str(self.settings.folder)
        return stored

    @classmethod
    def from_stored(cls, procedure: Procedure[F], stored: dict[str, Any]) -> "Job[F]":
        """Return the job that `stored` was called on."""
        settings = Settings(procedure.settings, stored["changes"], Path(stored["folder"]))
        reworked = {}
        # The first release did not store this.
        for board, rework in stored.get("reworked", {}).items():
            reworked[int(board)] = Rework(**rework)
        choices = {}
        for name in _STORED_FIELDS:
            choices[name] = stored[name]
        return cls(procedure, settings, reworked=reworked, **choices)


def choose_steps(steps: Sequence[Step[F]], names: Sequence[str]) -> list[Step[F]]:
    """Return the steps that these names select, in the steps' own order. Raise InputError for an unknown name.

    A name selects a step or a group: `7` stands for 7a to 7k and `O` for O1 to O4, but `1` does not stand for 10.
    """
    chosen: set[Step[F]] = set()
    for typed in names:
        name = typed.strip().lower()
        matches = [step for step in steps if _selects(name, step.name.lower())]
        if not matches:
            all_names = ", ".join(step.name for step in steps)
            raise InputError(f"There is no step {name!r}.", f"The steps are {all_names}.")
        chosen.update(matches)
    return [step for step in steps if step in chosen]


def _selects(name: str, step_name: str) -> bool:
    """Return whether `name` is the step's name, or that of its group."""
    if not name or not step_name.startswith(name):
        return False
    rest = step_name.removeprefix(name)
    if not rest or not rest[0].isalnum():
        return True
    # A group's name ends where digits change to letters, or letters to digits.
    return rest[0].isdigit() != name[-1].isdigit()
