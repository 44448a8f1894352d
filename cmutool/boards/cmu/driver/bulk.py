"""Asks every board of a string the same few things, as fast as the wire allows.

Each query is sent once, and nothing is confirmed. So these functions only pick out the boards that need a closer look
by `Cmu`, which is slower and confirms every number.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Generic, TypeVar

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.errors import NoAnswer, NoisyLine
from cmutool.boards.cmu.driver.line import NextLine
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import (
    BLANK_WORD,
    BYTE_REPLY_LENGTH,
    CLOCK_WORD_ADDRESS,
    ID_ADDRESS,
    WORD_REPLY_LENGTH,
    Firmware,
    Query,
    encode_value,
    word_address,
)

# Whatever a caller uses to name its queries.
Key = TypeVar("Key")

# A line whose last query reads an offset, the temperature or a byte of memory.
_ENDS_IN_BYTE_QUERY = re.compile(r"('[tl]r|[t?])$")


@dataclass(frozen=True)
class _PlannedLine(Generic[Key]):
    """As many of one board's queries as fit in a line."""

    board: int
    keys: list[Key]
    text: str
    tags: list[str]


def ask_each(string: CmuString, plan: Mapping[int, Mapping[Key, Query]]) -> Iterator[tuple[int, dict[Key, int] | None]]:
    """Send each board its queries once. Yield its ID, and its unconfirmed numbers under the keys of its queries.

    The numbers are None if a line failed, or if the line is too noisy to try. A board with no queries is skipped.
    Each line is typed while the one before is still being answered, so use the string for nothing else until the end.
    """
    lines: list[_PlannedLine[Key]] = []
    for board, queries in plan.items():
        lines += _plan_lines(board, queries, string.firmware)
    numbers: dict[Key, int] = {}
    for index, line in enumerate(lines):
        following = lines[index + 1] if index + 1 < len(lines) else None
        numbers.update(_ask_line(string, line, following))
        if following and following.board == line.board:
            continue
        if len(numbers) == len(plan[line.board]):
            yield line.board, numbers
        else:
            yield line.board, None
        numbers = {}


def _plan_lines(board: int, queries: Mapping[Key, Query], firmware: Firmware) -> list[_PlannedLine[Key]]:
    """Split a board's queries into lines."""
    keys = iter(queries)
    lines = []
    for line_queries in protocol.split_into_lines(list(queries.values()), firmware):
        text, tags = protocol.join_queries(line_queries)
        lines.append(_PlannedLine(board, list(islice(keys, len(tags))), text, tags))
    return lines


def _ask_line(string: CmuString, line: _PlannedLine[Key], following: _PlannedLine[Key] | None) -> dict[Key, int]:
    """Make one try at a line, and type the following one ahead. Return its numbers, or none of them if it fails."""
    if string.line.noisy:
        return {}
    next_line = None
    if following:
        next_line = NextLine(following.text, following.board, _last_reply_length(line))
    try:
        replies = string.line.exchange(line.text, line.tags, line.board, tries=1, next_line=next_line)
    except (NoAnswer, NoisyLine):
        return {}
    return {key: reply.value for key, reply in zip(line.keys, replies, strict=True)}


def _last_reply_length(line: _PlannedLine[Key]) -> int:
    """Return the most bytes that a line's last reply can have."""
    # The tag `?` is rev64's, which reads memory only in words.
    if line.tags[-1] != "?" and _ENDS_IN_BYTE_QUERY.search(line.text):
        return BYTE_REPLY_LENGTH
    return WORD_REPLY_LENGTH


def may_have_unsaved_id(string: CmuString, ids: Sequence[int]) -> list[int]:
    """Return the boards whose flash does not show the ID that they answer to."""
    queries = {ID_ADDRESS: string.firmware.read_low_byte(ID_ADDRESS)}
    boards = []
    for board, numbers in ask_each(string, dict.fromkeys(ids, queries)):
        if not numbers or numbers[ID_ADDRESS] & 0xFF != board:
            boards.append(board)
    return boards


def may_have_unsaved_values(string: CmuString, ids: Sequence[int]) -> list[int]:
    """Return the boards whose RAM does not show the same values as their flash, apart from the ID."""
    firmware = string.firmware
    fields = firmware.ram_fields
    # The key is an address for flash, and a field's name for RAM.
    queries: dict[int | str, Query] = {}
    for field in fields:
        queries[word_address(field)] = firmware.read_word(word_address(field))
        queries[field] = firmware.read(field)
    boards = []
    for board, numbers in ask_each(string, dict.fromkeys(ids, queries)):
        if not numbers or not all(_is_saved(field, numbers, firmware) for field in fields):
            boards.append(board)
    return boards


def _is_saved(field: str, numbers: Mapping[int | str, int], firmware: Firmware) -> bool:
    """Return whether a field has the value in RAM that a reset would give it."""
    if numbers.get(CLOCK_WORD_ADDRESS) != BLANK_WORD:
        in_flash = protocol.field_in_word(field, numbers[word_address(field)])
        return numbers[field] == encode_value(field, in_flash)
    # With blank flash, a board starts with a new board's values and its chip's own clock word.
    return field == "clock_word" or numbers[field] == encode_value(field, getattr(firmware.new_board, field))
