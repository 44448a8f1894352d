"""Tells which program a downloaded image holds, since it is not executed, and makes images for tests."""

import re
from random import Random

LETTERS = {"testical": "T", "monitor": "R", "monolith": "L", "wmonolith": "W"}
_MOVE, _CALL = b"\x38\x40", b"\xb0\x12"
# The instructions with which `#` sends "# " and then the program's letter.
_IDENTITY = re.compile(b"%b#\0%b..%b \0%b..%b([TRLW])\0" % (_MOVE, _CALL, _MOVE, _CALL, _MOVE), re.DOTALL)
# `monitor`'s table of stress levels with their check bits, which is all that marks it on `early` boards.
_STRESS_TABLE = bytes([*range(0x10, 0x18), *range(0x08, 0x10)])


def program_in(image: bytes) -> str:
    if found := _IDENTITY.search(image):
        return next(name for name, letter in LETTERS.items() if letter.encode() == found[1])
    return "monitor" if _STRESS_TABLE in image else "testical"


def practice_image(program: str, firmware: str) -> bytes:
    """Random bytes with the marks of a program. It must never reach a real board."""
    if firmware == "early":
        marks = b"" if program == "testical" else _STRESS_TABLE
    else:
        marks = b"".join(_MOVE + letter.encode() + b"\0" + _CALL + b"\0\xe0" for letter in f"# {LETTERS[program]}")
    size = 16384 if firmware == "rev64" else 8192
    return marks + Random(f"{program} {firmware}").randbytes(size - len(marks))
