"""The set-up file that `cmutool setup` writes: what every command on this computer uses unless told otherwise."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from cmutool import files
from cmutool.errors import InputError, did_you_mean

VERSION = 1
_HEADER = "# Written by `cmutool setup`, which also shows and changes it."
_KEYS = {
    **dict.fromkeys(["port", "adapter_serial", "operator", "bench", "db"], str),
    **{"slow_break": bool, "limits": dict, "meter": dict},
}
_METER_KEYS = {"model": str, "serial": str, "calibrated": date, "calibration_due": date}


@dataclass(frozen=True)
class ReferenceMeter:
    """The meter that the operator reads by eye, as certificates name it."""

    model: str
    serial: str | None = None
    calibrated: date | None = None
    calibration_due: date | None = None

    def __str__(self) -> str:
        return f"{self.model}, serial number {self.serial}" if self.serial else self.model

    def calibration_warning(self) -> str | None:
        if self.calibration_due is None or self.calibration_due >= date.today():
            return None
        return f"The reference meter ({self}) was due for calibration on {self.calibration_due}."


@dataclass(frozen=True)
class SavedSetup:
    port: str | None = None
    # If the port is a USB adapter with a serial number, that finds it, since its name may change.
    adapter_serial: str | None = None
    slow_break: bool = False
    operator: str | None = None
    bench: Path | None = None
    db: Path | None = None
    # By procedure, since each has keys that the others refuse.
    limits: Mapping[str, Path] = field(default_factory=dict)
    meter: ReferenceMeter | None = None


def setup_path() -> Path:
    if named := os.environ.get("CMUTOOL_SETUP"):
        return Path(named)
    from platformdirs import user_config_path

    return user_config_path("cmutool", appauthor=False) / "setup.toml"


def load_setup() -> SavedSetup:
    """Empty if nothing was saved."""
    path = setup_path()
    if not os.access(path, os.F_OK):
        return SavedSetup()
    try:
        return _parse(path, files.read_toml(path, VERSION))
    except InputError as error:
        raise InputError(error.cause, f"{error.hint} Or start again with `cmutool setup --reset`.".strip()) from error


def save_setup(setup: SavedSetup) -> None:
    values = asdict(setup)
    tables = {name: values.pop(name) for name in ("limits", "meter")}
    lines = [_HEADER, f"version = {VERSION}", *_assignments(values)]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_assignments(table)] if table else []
    path = setup_path()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        hint = "Check its permissions, or name another file in CMUTOOL_SETUP."
        raise InputError(f"Cannot make the folder {path.parent}: {error.strerror}.", hint) from error
    files.write_bytes(path, "\n".join([*lines, ""]).encode())


def _assignments(values: Mapping[str, Any]) -> list[str]:
    def toml(value: object) -> str:
        return str(value).lower() if isinstance(value, bool | date) else json.dumps(str(value), ensure_ascii=False)

    return [f"{key if key.isidentifier() else toml(key)} = {toml(value)}" for key, value in values.items() if value]


def _parse(path: Path, values: dict[str, Any]) -> SavedSetup:
    _check(path, values, _KEYS)
    limits, meter = values.pop("limits", {}), values.pop("meter", {})
    _check(path, limits, dict.fromkeys(limits, str))
    _check(path, meter, _METER_KEYS)
    if meter and "model" not in meter:
        raise InputError(f"{path}: the meter has no model.")
    paths = {key: path.parent / values.pop(key) for key in ("bench", "db") if key in values}
    return SavedSetup(
        **values,
        **paths,
        limits={procedure: path.parent / file for procedure, file in limits.items()},
        meter=ReferenceMeter(**meter) if meter else None,
    )


def _check(path: Path, values: Mapping[str, Any], types: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if key not in types:
            raise InputError(f"{path}: {key} is not a key of the set-up.", did_you_mean(key, types))
        if type(value) is not types[key] or (isinstance(value, str) and not value.isprintable()):
            raise InputError(f"{path}: {key} cannot be {value!r}.")
