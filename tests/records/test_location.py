"""A record on a network share, and old versions of SQLite."""

import sqlite3
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

from cmutool.records import database, location
from cmutool.records.location import file_uri, is_on_network
from tests.records.making import simple_run
from tests.support import cmutool


def test_a_share_gets_an_address_without_a_host():
    share, local = PureWindowsPath(r"\\nas\share\my record.db"), PureWindowsPath(r"C:\a#b.db")
    assert (file_uri(share), file_uri(local)) == ("file:////nas/share/my%20record.db", "file:///C:/a%23b.db")
    assert (is_on_network(share), is_on_network(local)) == (True, False)


def test_the_nearest_mount_decides(tmp_path, monkeypatch):
    monkeypatch.setattr(location, "_MOUNTS", tmp_path / "mounts")
    (tmp_path / "mounts").write_text("a / ext4 rw\nb /my\\040nas cifs rw\nc /my\\040nas/usb vfat rw\n")
    paths = ["/home/r.db", "/my nas/shop/r.db", "/my nas/usb/r.db"]
    assert [is_on_network(PurePosixPath(path)) for path in paths] == [False, True, False]


def test_a_record_once_used_over_a_network_keeps_the_rollback_journal(db, monkeypatch):
    modes = []
    for shared in (False, True, False):
        monkeypatch.setattr(database, "is_on_network", lambda _, shared=shared: shared)
        simple_run(db, [5])
        with closing(sqlite3.connect(db)) as connection:
            modes.append(connection.execute("PRAGMA journal_mode").fetchone()[0])
    assert (modes, len(cmutool("runs", "--json").json["runs"])) == (["wal", "delete", "delete"], 3)


def test_an_sqlite_that_is_too_old_is_named_as_the_cause(db, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    refused = cmutool("runs")
    assert (refused.status, "needs 3.9" in refused.err, "damaged" in refused.err) == (2, True, False)
