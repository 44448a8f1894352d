"""Records a program's load against each board, in the same way for `cmutool flash` and the guided test."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cmutool.boards.cmu.calibration.recording import record_write
from cmutool.boards.cmu.flash.image import Image
from cmutool.boards.cmu.flash.saved_values import Flashes
from cmutool.boards.cmu.protocol import Calibration
from cmutool.common.programs import program_name
from cmutool.procedure import Context

PROGRAM_LOADED = "program loaded"
_UNFINISHED = "The load was not confirmed, so the board may have no program."


@contextmanager
def load_in_progress(at: Context[Any], image: Image, flash_before: Flashes) -> Iterator[None]:
    """Return a context in which to load the step's boards and record that. If it is cut short, the record shows so."""
    with ExitStack() as stack:
        for board in at.boards:
            detail = _unfinished_detail(image, flash_before.get(board))
            stack.enter_context(at.about(board).changing(PROGRAM_LOADED, remark=_UNFINISHED, detail=detail))
        yield


def record_load(
    at: Context[Any], image: Image, program: str, before: Calibration | None, after: Calibration | None
) -> None:
    """Record that the board runs this program now, with its flash. `before` is None if it could not be read."""
    remark = f"{program_name(program)}, from {image.name}"
    detail: dict[str, Any] = {"program": program, "image": image.name, "sha256": image.digest}
    if before is None:
        # By itself, `record_write` would take that for blank flash.
        detail["flash_before"] = None
    record_write(at, PROGRAM_LOADED, before, after, good=True, remark=remark, **detail)


def record_unfinished_load(at: Context[Any], image: Image, before: Calibration | None) -> None:
    """Record that an image was sent to the board, and that the board did not answer afterwards."""
    at.verify(PROGRAM_LOADED, False, remark=_UNFINISHED, detail=_unfinished_detail(image, before))


def _unfinished_detail(image: Image, before: Calibration | None) -> dict[str, Any]:
    """Return what is known of a load before the board has answered."""
    detail: dict[str, Any] = {"flash_before": None, "image": image.name, "sha256": image.digest}
    if before:
        detail["flash_before"] = before.as_dict()
    return detail
