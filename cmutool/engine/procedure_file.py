"""Loads a procedure that is not built in, and names the line of any mistake in it."""

import hashlib
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from cmutool.errors import CmutoolError, InputError
from cmutool.files import read_bytes
from cmutool.procedure import Procedure
from cmutool.records.model import ProcedureFile


class StepError(CmutoolError):
    """A procedure's own code raised an exception in mid-run."""

    exit_status = 1


def load_file(path: Path) -> Procedure[Any]:
    source, path = read_bytes(path), path.resolve()
    module = sys.modules["cmutool_procedure"] = ModuleType("cmutool_procedure")
    module.__file__ = str(path)
    # For the modules beside it. At the end, so that a serial.py there hides nothing.
    sys.path += [] if str(path.parent) in sys.path else [str(path.parent)]
    with naming_the_line(str(path)):
        # From the very bytes whose hash the record keeps.
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    found = list({id(value): value for value in vars(module).values() if isinstance(value, Procedure)}.values())
    if len(found) != 1:
        raise InputError(
            f"{path.name} has {len(found) or 'no'} procedures, and must have one.",
            'End it with a line like: PROCEDURE = Procedure("regulator", "5 V regulator", sheet)',
        )
    return _with_origin(found[0], path, source, found[0].version)


def load_entry_point(entry: Any) -> Procedure[Any]:
    """`entry` is an EntryPoint, whose module is too slow to import for its name alone."""
    with naming_the_line(entry.value):
        procedure = entry.load()
    if not isinstance(procedure, Procedure) or procedure.name != entry.name:
        raise InputError(f"{entry.value} is not a Procedure named {entry.name!r}.", "Check the package's entry point.")
    path = Path(sys.modules[entry.module].__file__ or entry.module)
    version = procedure.version or (entry.dist.version if entry.dist else "")
    return _with_origin(procedure, path, path.read_bytes() if path.is_file() else b"", version)


@contextmanager
def naming_the_line(file: str | None, running: bool = False) -> Iterator[None]:
    """Turns an exception from the code of this file, or of those beside it, into an error with its line."""
    try:
        yield
    except CmutoolError:
        raise
    except (Exception, SystemExit) as error:
        if file is None:
            raise
        cause = f"{_place(error, file)}: {type(error).__name__}: {getattr(error, 'msg', error)}".rstrip(": .") + "."
        if running:
            raise StepError(cause, "The board is not tested. Switch off by hand what you switched on.") from error
        raise InputError(cause, "Correct the procedure. Nothing was run.") from error


def _place(error: BaseException, file: str) -> str:
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return f"{Path(error.filename).name}, line {error.lineno}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent == Path(file).parent]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else Path(file).name


def _with_origin(procedure: Procedure[Any], path: Path, source: bytes, version: object) -> Procedure[Any]:
    if not (isinstance(procedure.name, str) and re.fullmatch(r"\w[\w.-]*", procedure.name)):
        raise InputError(f"{path.name}: {procedure.name!r} cannot name a procedure.", "Use one word, such as rail-5v.")
    return replace(procedure, file=ProcedureFile(str(path), hashlib.sha256(source).hexdigest(), str(version)))
