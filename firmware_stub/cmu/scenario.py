"""Reads a scenario file, which sets boards one by one."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from firmware_stub.cmu.factory import ONE
from firmware_stub.cmu.hardware import BOARD_FAULTS, CHANNELS, FULL_SCALE
from firmware_stub.cmu.software import PROGRAMS, RESET_REASONS
from firmware_stub.settings import SettingsError

MOST_BOARDS = 254
_VERSION = 1
_MOST_BYTES = 250_000
# Past these, tomllib runs out of time or of stack. No key or number needs so many characters, nor a value such depth.
_TOO_LONG = re.compile(r"[\w. -]{100}")
_MOST_DEPTH = 20
_SAVED_RANGES = {
    "id": (0, 255),
    "voltage_word": (0, 65535),
    "bolt_word": (0, 65535),
    "clock_word": (0, 65535),
    "temperature_offset": (-128, 127),
    "link_offset": (-128, 127),
}
_FACTORY_RANGES = {"gain": (ONE - 1000, ONE + 1000), "reference": (ONE - 1000, ONE + 1000)}
_ADC_RANGES = dict.fromkeys(CHANNELS, (0, FULL_SCALE))
_CHIP_RANGES = {"seed": (0, 2**63), "place": (1, MOST_BOARDS)}
_LOG_RANGES = {"stress": (0, 255), "cause": (0, 255)} | dict.fromkeys(
    ["highest_mv", "lowest_mv", "highest_c", "lowest_c", "link_mv"], (-32768, 32767)
)
_KEYS = ["adc", "voltage", "temperature", "faults", "program", "chip", "factory", "link_mv", "log", "resets"]
_KEYS += _SAVED_RANGES


@dataclass(frozen=True)
class BoardPlan:
    """What a [[cmu]] table asks for. Whatever it leaves out comes from the seed."""

    adc: dict[str, int] | None = None
    voltage: float | None = None
    temperature: float | None = None
    faults: tuple[str, ...] = ()
    program: str | None = None
    saved: dict[str, int] = field(default_factory=dict)
    # The seed and the place whose board this is, where they are not its own.
    chip: dict[str, int] = field(default_factory=dict)
    factory: dict[str, Any] = field(default_factory=dict)
    link_mv: float | None = None
    # The worst-stress log and the reset log, oldest first, of a board in service. None is garbage.
    log: dict[str, int] | None = field(default_factory=dict)
    resets: tuple[str, ...] = ()


def read_scenario(path: Path) -> list[BoardPlan]:
    text = _read_text(path)
    _require_modest(path, text)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(f"{path} is not valid TOML: {error}. Each board is a [[cmu]] table.") from error
    version = table.get("version", _VERSION)
    if type(version) is not int:
        raise SettingsError(f"{path}: version is {version!r}. Write version = {_VERSION}, without quotes.")
    if version != _VERSION:
        raise SettingsError(f"{path} has format version {version!r}, and this emulator reads {_VERSION}. Upgrade it.")
    require_known(f"{path}", "key", table, ["version", "cmu"])
    boards = table.get("cmu")
    if not isinstance(boards, list) or not all(isinstance(board, dict) for board in boards):
        raise SettingsError(f"{path} has no boards. Start each with the line [[cmu]].")
    if not 1 <= len(boards) <= MOST_BOARDS:
        raise SettingsError(f"{path} has {len(boards)} boards. A string has 1 to {MOST_BOARDS}.")
    return [_plan(f"{path}, board {place}", board) for place, board in enumerate(boards, 1)]


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise SettingsError(f"Cannot read the scenario {path}: {reason}. Check the file's name.") from error
    if len(data) > _MOST_BYTES:
        raise SettingsError(f"{path} is larger than 250 KB. Check that it is the scenario.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # Only comments can hold more than ASCII, so a wrong guess at a code page does no harm.
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    # Every key and name is in lower case, so case and pasted no-break spaces can be forgiven here.
    return "\n".join(text.replace("\xa0", " ").lower().splitlines())


def _require_modest(path: Path, text: str) -> None:
    depth = 0
    for number, line in enumerate(text.split("\n"), 1):
        code = re.sub(r"\s+", " ", re.sub(r""""[^"]*"|'[^']*'|#.*""", "x", line))
        if _TOO_LONG.search(code):
            raise SettingsError(f"{path}, line {number}: a key or number is too long. Check that it is the scenario.")
        for bracket in re.findall(r"[][{}]", code):
            depth = max(0, depth + (1 if bracket in "[{" else -1))
            if depth > _MOST_DEPTH:
                raise SettingsError(f"{path}, line {number}: too many brackets are open. Close them.")


def _plan(where: str, table: dict[str, Any]) -> BoardPlan:
    require_known(where, "key", table, _KEYS)
    if "program" in table:
        require_known(where, "program", [str(table["program"])], PROGRAMS)
    return BoardPlan(
        adc=_wholes(where, table, "adc", _ADC_RANGES, "{cell = 13807, temp = 11534}") if "adc" in table else None,
        voltage=_number(where, table, "voltage", 0, 5, "volts"),
        temperature=_number(where, table, "temperature", -40, 125, "°C"),
        faults=_names(where, table.get("faults", []), "fault", BOARD_FAULTS),
        resets=_names(where, table.get("resets", []), "reason for a reset", RESET_REASONS),
        link_mv=_number(where, table, "link_mv", -1400, 1400, "mV"),
        log=None
        if table.get("log") == "garbage"
        else _wholes(where, table, "log", _LOG_RANGES, '{stress = 13, cause = 1, highest_mv = 3620}, or "garbage"'),
        program=table.get("program"),
        saved={key: _whole(where, table, key, *ends) for key, ends in _SAVED_RANGES.items() if key in table},
        chip=_wholes(where, table, "chip", _CHIP_RANGES, "{seed = 7, place = 3}"),
        factory={"erased": True}
        if table.get("factory") == "blank"
        else _wholes(where, table, "factory", _FACTORY_RANGES, '{gain = 0x7FF1, reference = 0x7F93}, or "blank"'),
    )


def _names(where: str, given: object, what: str, known: Collection[str]) -> tuple[str, ...]:
    names = tuple(map(str, given if isinstance(given, list) else [given]))
    require_known(where, what, names, known)
    return names


def _wholes(
    where: str, table: dict[str, Any], key: str, ranges: dict[str, tuple[int, int]], example: str
) -> dict[str, int]:
    inner = table.get(key, {})
    if not isinstance(inner, dict):
        raise SettingsError(f"{where}: {key} is {inner!r}. Write it like {key} = {example}.")
    require_known(where, f"{key} value", inner, ranges)
    return {name: _whole(where, inner, name, *ranges[name]) for name in inner}


def _number(where: str, table: dict[str, Any], key: str, low: float, high: float, unit: str) -> float | None:
    if key not in table:
        return None
    if type(table[key]) not in (int, float) or not low <= table[key] <= high:
        raise SettingsError(f"{where}: {key} is {table[key]!r}. Use a number from {low} to {high}, in {unit}.")
    return float(table[key])


def _whole(where: str, table: dict[str, Any], key: str, low: int, high: int) -> int:
    if type(table[key]) is not int or not low <= table[key] <= high:
        raise SettingsError(f"{where}: {key} is {table[key]!r}. Use a whole number from {low} to {high}.")
    return int(table[key])


def require_known(where: str, what: str, words: Collection[str], known: Collection[str]) -> None:
    for word in words:
        if word not in known:
            close = difflib.get_close_matches(word, list(known), n=1)
            advice = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."
            raise SettingsError(f"{where}: there is no {what} {word!r}. {advice}")
