"""Asks each board of a string once, as fast as the wire allows. Nothing is confirmed or repeated here."""

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import TypeVar

from cmutool.boards.cmu import protocol
from cmutool.boards.cmu.driver.errors import NoAnswer, NoisyLine
from cmutool.boards.cmu.driver.line import Ahead
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import Query

K = TypeVar("K")
_BYTE_REPLY, _WORD_REPLY = len("\\001:  255\r"), len("\\001:? -01794\r")
_ADDRESS_LENGTH = len("254s")


def ask_each(string: CmuString, plan: Mapping[int, Mapping[K, Query]]) -> Iterator[tuple[int, dict[K, int] | None]]:
    """Yields each board of the plan with its numbers, or with None if the line failed or is too noisy for long lines.

    The next line is typed while a reply is on its way, so use the string for nothing else until the end.
    """
    room = string.firmware.line_length - _ADDRESS_LENGTH
    lines = [(board, part) for board, queries in plan.items() for part in _split(queries, room)]
    numbers: dict[K, int] = {}
    for (board, part), (next_board, next_part) in pairwise([*lines, (-1, {})]):
        text, tags = protocol.join(list(part.values()))
        next_text = protocol.join(list(next_part.values()))[0]
        # A line that saves is never left waiting for its CR.
        ahead = Ahead(next_text, next_board, _reply_bytes(text, tags[-1])) if next_text[:1] not in "u" else None
        try:
            replies = [] if string.line.noisy else string.line.exchange(text, tags, board, tries=1, then=ahead)
        except (NoAnswer, NoisyLine):
            replies = []
        numbers |= {key: reply.value for key, reply in zip(part, replies, strict=False)}
        if next_board != board:
            yield board, numbers if len(numbers) == len(plan[board]) else None
            numbers = {}


def _split(queries: Mapping[K, Query], room: int) -> list[dict[K, Query]]:
    parts: list[dict[K, Query]] = []
    for key, query in queries.items():
        if not parts or sum(len(each.text) for each in (*parts[-1].values(), query)) > room:
            parts.append({})
        parts[-1][key] = query
    return parts


def _reply_bytes(text: str, last_tag: str) -> int:
    """The most that the line's last reply can have."""
    return _BYTE_REPLY if last_tag != "?" and re.search(r"('[tl]r|[t?])$", text) else _WORD_REPLY
