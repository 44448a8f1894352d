"""Numbers a string and saves the IDs, and nothing else. No calibration changes, so this needs no record."""

from collections.abc import Sequence

from cmutool.boards.cmu.calibration.limits import Ranges
from cmutool.boards.cmu.calibration.saving import Saved, read_stored, save, undo
from cmutool.boards.cmu.driver.bulk import may_have_unsaved_id, may_have_unsaved_values
from cmutool.boards.cmu.driver.numbering import give_ids
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.common.errors import HardwareError


def number_and_save(string: CmuString, first: int = 1) -> range:
    """Number the boards from `first`, save the IDs unless flash has them already, and return them."""
    last_id_before = string.last_id
    ids = give_ids(string, first)
    if last_id_before == ids[-1] and _are_saved(string, ids):
        return ids

    # Numbering has no echo to check, so this also has each board answer before any is saved.
    for board in may_have_unsaved_values(string, ids):
        undo(string, read_stored(string, board, known_alone=True))
    # After an error, a damaged line may have run on a board that was already checked. `save` checks each again.
    boards_left: Sequence[int] = ids
    if not string.line.errors:
        string.save_all()
        boards_left = may_have_unsaved_id(string, ids)
    ranges = Ranges.of(string.firmware)
    for board in boards_left:
        require_id_kept(save(string, read_stored(string, board, known_alone=True), {}, ranges))
    return ids


def _are_saved(string: CmuString, ids: Sequence[int]) -> bool:
    """Return whether each board's flash has its ID. It is read twice, since one damaged digit makes a neighbour's."""
    return not any(may_have_unsaved_id(string, ids) for _ in range(2))


def require_id_kept(saved: Saved) -> None:
    """Raise HardwareError unless a board's flash has the ID that it was meant to save."""
    board = saved.wanted.id
    if saved.flash is None or saved.flash.id != board:
        raise HardwareError(f"CMU {board} did not keep its ID in flash.", "Try again; if it fails, replace it.")
