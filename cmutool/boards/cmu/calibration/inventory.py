"""Reads which chip stands at each place of a string, and what it has stored. No board is left changed.

The boards may share IDs, as new ones do. On TestICal they are then numbered in RAM while they are read, and get their
saved IDs back afterwards.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from cmutool.boards.cmu.calibration.as_found import VOLTAGE_FIELD
from cmutool.boards.cmu.calibration.saving import StoredValues
from cmutool.boards.cmu.driver.errors import NoAnswer
from cmutool.boards.cmu.driver.numbering import ids_in_order, put_ids_back
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.voting import majority_read_one
from cmutool.boards.cmu.interface import AnyCmu, AnyString
from cmutool.boards.cmu.protocol import ID_ADDRESS, MAX_BOARDS
from cmutool.common.errors import InputError
from cmutool.common.interrupts import uninterrupted


@dataclass(frozen=True)
class FoundBoard:
    """One board of a string, as it was found."""

    stored: StoredValues
    # None if the chip's factory data is blank. This and the voltage are also None if they were not asked for.
    fingerprint: str | None
    # What it reads with its saved values.
    voltage_mv: int | None


class SharedIdsInService(InputError):
    """Boards in service share an ID. They cannot be numbered for a moment, as those on TestICal can."""

    def __init__(self) -> None:
        super().__init__(
            "Some of these boards share an ID, and in service they cannot be told apart.",
            "`cmutool scan` shows the IDs. Nothing was changed.",
        )


def read_boards(
    string: AnyString, *, known_chips: Collection[str] = (), with_fingerprints: bool = True, with_voltages: bool = False
) -> dict[int, FoundBoard]:
    """Return the boards along the string, by their IDs. Unless each has an ID of its own, by their places from 1.

    Stored values are confirmed by a second read. So is a fingerprint, unless it is one of the `known_chips`. In service
    the boards come in the order of their IDs.
    """

    def read(cmu: AnyCmu) -> FoundBoard:
        ram, flash = cmu.ram_and_flash()
        stored = StoredValues(cmu.id, flash, ram)
        fingerprint = None
        if with_fingerprints:
            fingerprint = _read_fingerprint(string, cmu, known_chips)
        voltage_mv = None
        if with_voltages:
            voltage_mv = voltage_as_saved(string, stored)
        return FoundBoard(stored, fingerprint, voltage_mv)

    if not string.in_service:
        return _read_on_testical(string.require_testical(), read)
    survey = string.survey(read)
    if not survey.numbered:
        raise SharedIdsInService
    for board in survey.boards:
        string.require_service().board(board).require_in_service()
    return survey.boards


def voltage_as_saved(string: AnyString, stored: StoredValues) -> int:
    """Return the mV that a board reads with its saved values, whatever somebody has left in its RAM.

    This is for judging a supply, also in service. A certificate's reading comes from `Calibrator.as_found`, which
    switches the outputs off and swaps in all the saved values.
    """
    ram = stored.ram
    saved = replace(ram, voltage_word=stored.flash.voltage_word, cell_offset=stored.flash.cell_offset)
    if saved == ram:
        return string.board(stored.id).confirmed_readings(VOLTAGE_FIELD)[0]
    cmu = string.require_testical().board(stored.id)
    try:
        cmu.write_changes(ram.as_dict(), saved.as_dict())
        return cmu.confirmed_readings(VOLTAGE_FIELD)[0]
    finally:
        with uninterrupted():
            cmu.write_changes(saved.as_dict(), ram.as_dict())


def are_own_ids(ids: Collection[int]) -> bool:
    """Return whether each of these IDs is one that numbering gives, and no two are the same."""
    return len(set(ids)) == len(ids) and all(1 <= board <= MAX_BOARDS for board in ids)


def _read_fingerprint(string: AnyString, cmu: AnyCmu, known_chips: Collection[str]) -> str | None:
    """Return a board's fingerprint, which on TestICal is read only once if it is a known chip's."""
    if string.in_service:
        return cmu.fingerprint()
    return string.require_testical().board(cmu.id).fingerprint(known_chips)


def _read_on_testical(string: CmuString, read: Callable[[AnyCmu], FoundBoard]) -> dict[int, FoundBoard]:
    """Return what `read_boards` does, for boards that can be numbered."""
    string.mend_bootloader()
    if not _last_id_is_saved(string):
        # Numbering would lose IDs that are only in RAM.
        own_ids = ids_in_order(string, string.count_boards())
        if own_ids:
            return {board: read(string.board(board)) for board in own_ids}

    # Numbering is the quickest proof of the boards' order, and changes nothing where their IDs have no gaps.
    first = _likely_first_id(string)
    temporary_ids = range(first, first + string.number(first))
    saved_ids: list[int] = []
    try:
        boards = [read(string.board(board)) for board in temporary_ids]
        saved_ids = [board.stored.flash.id for board in boards]
    finally:
        with uninterrupted():
            put_ids_back(string, temporary_ids, saved_ids)

    keys: Sequence[int] = saved_ids
    if not are_own_ids(saved_ids):
        keys = range(1, len(boards) + 1)
    found = {}
    for key, board in zip(keys, boards, strict=True):
        found[key] = replace(board, stored=replace(board.stored, id=board.stored.flash.id))
    return found


def _last_id_is_saved(string: CmuString) -> bool:
    """Return whether the last board would answer to the same ID after a reset."""
    if string.last_id == string.firmware.new_board.id:
        return True
    query = string.firmware.read_low_byte(ID_ADDRESS)

    def read_saved_id() -> int:
        return string.line.exchange(query.text, [query.tag], string.last_id)[0].value & 0xFF

    try:
        return majority_read_one(string.line, read_saved_id) == string.last_id
    except NoAnswer:
        # `last_id` came from a single reply, which was damaged.
        return False


def _likely_first_id(string: CmuString) -> int:
    """Return the first board's ID if the IDs have no gaps, and otherwise any ID that numbering can start at."""
    if string.last_id == string.firmware.new_board.id or string.line.has_board(1):
        return 1
    return max(1, string.last_id - string.quick_count() + 1)
