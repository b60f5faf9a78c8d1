"""What macOS does otherwise, simulated."""

import errno
import os
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from tieline.cli import outputs
from tieline.formats import files
from tieline.model.errors import InputError
from tieline.service.storage.database import Database


@pytest.fixture
def drive(monkeypatch):
    """It lists each sync with the file's size by then. A full sync fails with `failure`, if that is set."""
    drive = SimpleNamespace(syncs=[], failure=None)

    def fcntl(descriptor, command):
        if drive.failure:
            raise OSError(drive.failure, "the drive says no")
        drive.syncs.append((command, os.fstat(descriptor).st_size))

    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: drive.syncs.append(("plain", os.fstat(descriptor).st_size)))
    return drive


@pytest.mark.parametrize(("failure", "kind"), [(None, "full"), (errno.ENOTSUP, "plain")])
def test_a_file_is_synced_as_fully_as_its_file_system_allows(drive, tmp_path, failure, kind):
    drive.failure = failure
    files.write_text(tmp_path / "file", "new")
    assert (drive.syncs, (tmp_path / "file").read_text()) == ([(kind, 3)], "new")


def test_a_full_sync_that_fails_is_not_passed_over(drive, tmp_path):
    drive.failure = errno.EIO
    with pytest.raises(InputError, match="the drive says no"):
        files.write_text(tmp_path / "file", "new")
    assert list(tmp_path.iterdir()) == []


def test_both_connections_to_a_database_sync_fully(tmp_path):
    with closing(Database(tmp_path / "node.db")) as database:
        for opened in database.write("readings"), database.read():
            with opened as connection:
                names = "synchronous", "fullfsync", "checkpoint_fullfsync"
                assert [connection.execute(f"PRAGMA {name}").fetchone()[0] for name in names] == [2, 1, 1]


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_two_new_outputs_may_not_differ_only_in_case(monkeypatch, tmp_path, platform):
    monkeypatch.setattr(outputs, "sys", SimpleNamespace(platform=platform))
    with pytest.raises(InputError, match="already uses that file"):
        outputs.check_output(tmp_path / "Scan.csv", [".csv"], [tmp_path / "scan.csv"])
