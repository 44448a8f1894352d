"""How far a run had got before this sitting, which says how its string may have been left."""

from typing import Any

from cmutool.boards.cmu import step_names
from cmutool.procedure import Context, Run


def only_load_is_left(at: Context[Any], earlier: Run) -> bool:
    """Return whether the run has got to step 10s, in this sitting or an earlier one, and no other test is due."""
    if at.step in (step_names.SERVICE_PROGRAM, step_names.CLEAR_JIG):
        return True
    if not any(attempt.step == step_names.SERVICE_PROGRAM for attempt in earlier.attempts):
        return False
    due = set()
    for step in at.steps:
        if any(at.about(board).is_due(step) for board in at.present):
            due.add(step)
    if earlier.was_finished:
        # Only the string itself can show which boards have come back for a retest.
        return not due
    return due <= {step_names.SERVICE_PROGRAM}


def got_to_step_10(earlier: Run) -> bool:
    """Return whether the comms came off for step 10, and nothing was calibrated after that."""
    for attempt in reversed(earlier.attempts):
        if attempt.step == step_names.QUIESCENT_CURRENT:
            return True
        if attempt.step in (step_names.VOLTAGE, step_names.TEMPERATURE):
            return False
    return False
