"""All that the steps of a procedure import. See docs/reference/procedure-api.md."""

from cmutool.limits import Limit
from cmutool.procedure.commands import NotTested, StepInterrupt
from cmutool.procedure.context import Context
from cmutool.procedure.questions import (
    TYPED,
    Answer,
    Choice,
    Count,
    Do,
    Look,
    Number,
    Power,
    Question,
    WhichBoards,
    Words,
    YesNo,
)
from cmutool.procedure.settings import Setting, Settings, choice, flag, limit, number, whole
from cmutool.procedure.steps import Fixture, Procedure, Scope, Setup, Sheet, Step
from cmutool.records.model import Measurement, Result, Run

__all__ = [
    "TYPED",
    "Answer",
    "Choice",
    "Context",
    "Count",
    "Do",
    "Fixture",
    "Limit",
    "Look",
    "Measurement",
    "NotTested",
    "Number",
    "Power",
    "Procedure",
    "Question",
    "Result",
    "Run",
    "Scope",
    "Setting",
    "Settings",
    "Setup",
    "Sheet",
    "Step",
    "StepInterrupt",
    "WhichBoards",
    "Words",
    "YesNo",
    "choice",
    "flag",
    "limit",
    "number",
    "whole",
]
