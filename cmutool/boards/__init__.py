"""One package for each kind of board. Its `procedure` module lists what `cmutool test` offers, as PROCEDURES."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from cmutool.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from cmutool.procedure.steps import Procedure


def find_procedure(name: str) -> "Procedure[Any]":
    # A procedure's name starts with its package's, so the other kinds need not be imported.
    for kind in _kinds():
        for procedure in _procedures_of(kind) if name.startswith(kind) else []:
            if procedure.name == name:
                return procedure
    names = procedure_names()
    raise InputError(
        f"There is no procedure {name!r}.", f"{did_you_mean(name, names)} There are: {', '.join(names)}.".strip()
    )


def procedure_names() -> list[str]:
    return [procedure.name for kind in _kinds() for procedure in _procedures_of(kind)]


def _kinds() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if module.ispkg]


def _procedures_of(kind: str) -> "list[Procedure[Any]]":
    return list(importlib.import_module(f"{__name__}.{kind}.procedure").PROCEDURES)
