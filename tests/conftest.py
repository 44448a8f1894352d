import gc
import sqlite3
import sys
from contextlib import closing
from importlib import import_module

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from cmutool.records.database import Database
from firmware_stub.cmu.line import LineFaults
from firmware_stub.cmu.options import read_line_faults
from tests.histories.every_route.shortcuts import compiling_templates_once, not_indenting_json
from tests.support import BURST_GAP_MS, ROOT, Emulators, skip_without_ptys

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")
# Hypothesis would parse every module for constants to try. That costs each worker seconds, and makes the seeded
# examples change with unrelated code.
providers._get_local_constants = lambda: providers._local_constants
# The emulator makes millions of short-lived tuples. By default, Python looks for garbage after every 700 of them.
gc.set_threshold(50_000)

# The tests of the line, its timing and the emulator, and those that use cmutool just as it comes.
BYTE_BY_BYTE = (
    "tests/boards/cmu/test_bmu_port.py",
    "tests/boards/cmu/test_doctor.py",
    "tests/boards/cmu/test_driver.py",
    "tests/boards/cmu/test_faults.py",
    "tests/boards/cmu/test_flash.py",
    "tests/boards/cmu/test_in_service.py",
    "tests/boards/cmu/test_no_harm.py",
    "tests/boards/cmu/test_noise.py",
    "tests/boards/cmu/test_slow_line.py",
    "tests/boards/cmu/test_status_votes.py",
    "tests/boards/cmu/test_waiting.py",
    "tests/console/test_faulty_line.py",
    "tests/console/test_in_service.py",
    "tests/console/test_native.py",
    "tests/end_to_end/",
    "tests/firmware_stub/",
    "tests/port/",
)


def pytest_collection_modifyitems(items):
    """Run the browser's long tests first, so that no worker is left to finish them alone."""
    items.sort(key=lambda item: item.path.parent.name != "web")


@pytest.fixture(autouse=True, scope="session")
def quicker_libraries():
    with compiling_templates_once(), not_indenting_json():
        yield


@pytest.fixture(autouse=True)
def db(tmp_path, monkeypatch):
    """Each test has its own record and data folder."""
    for name in ("CMUTOOL_PORT", "CMUTOOL_OPERATOR", "CMUTOOL_SLOW_BREAK", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)
    for name in ("XDG_DATA_HOME", "XDG_STATE_HOME", "XDG_CONFIG_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("CMUTOOL_SETUP", str(tmp_path / "setup.toml"))
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("CMUTOOL_DB", str(tmp_path / "record.db"))
    return tmp_path / "record.db"


@pytest.fixture(autouse=True)
def adapter_in_bursts(request, monkeypatch):
    """Outside BYTE_BY_BYTE, a sound line to CMUs hands bytes over in bursts, which takes a third less work."""

    def read_with_bursts(settings):
        faults = read_line_faults(settings)
        if faults == LineFaults() and "latency" not in settings.options:
            faults.latency_s = BURST_GAP_MS / 1000
        return faults

    if not request.path.relative_to(ROOT).as_posix().startswith(BYTE_BY_BYTE):
        monkeypatch.setattr(import_module("firmware_stub.cmu.build"), "read_line_faults", read_with_bursts)


@pytest.fixture(scope="session")
def empty_record(tmp_path_factory):
    """A record in memory that every migration has been through. Any thread may copy it."""
    with closing(sqlite3.connect(":memory:", check_same_thread=False)) as record:
        with Database(tmp_path_factory.mktemp("empty") / "missing.db") as database:
            database.connection.backup(record)
        yield record


@pytest.fixture(autouse=True)
def migrating_once(request, monkeypatch, empty_record):
    """Outside the record's own tests, a new record starts as a copy of an empty one, which is quicker."""
    migrate = Database._migrate

    def copy_and_migrate(database):
        if database.value("PRAGMA user_version") == 0:
            empty_record.backup(database.connection)
        migrate(database)

    if request.path.parent.name != "records":
        monkeypatch.setattr(Database, "_migrate", copy_and_migrate)


@pytest.fixture(autouse=sys.platform == "win32")
def no_ptys(monkeypatch):
    monkeypatch.setattr("firmware_stub.serve.Server.add_pty", lambda *_: skip_without_ptys())


@pytest.fixture
def emulate():
    """`emulate("--cmus", "3")` starts `cmutool emulate` and returns its address."""
    emulators = Emulators()
    yield emulators
    emulators.stop()
