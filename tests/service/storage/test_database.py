import os
import sqlite3
from contextlib import closing

import pytest

from tests.platforms.marks import needs_modes
from tieline.model.errors import InputError
from tieline.service.storage import database as module
from tieline.service.storage.database import Database, StorageError
from tieline.service.storage.schema import MIGRATIONS


@pytest.fixture
def path(tmp_path):
    """A database with one row. Its name has characters that mean something in a URI."""
    path = tmp_path / ("a node?#%41.db" if os.name == "posix" else "a node#%41.db")
    with closing(Database(path)) as database, database.write("readings") as connection:
        connection.execute("INSERT INTO readings VALUES ('part', ?)", [bytes(50_000)])
    return path


def ask(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def assert_refused_untouched(path, cause):
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause) as caught:
        Database(path)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before


@needs_modes
def test_every_file_is_private_and_commits_are_synced(path):
    path.chmod(0o644)
    with closing(Database(path)) as database, database.write("readings") as connection:
        assert connection.execute("SELECT * FROM pragma_journal_mode, pragma_synchronous").fetchone() == ("wal", 2)
        modes = [file.stat().st_mode & 0o777 for file in path.parent.iterdir()]
        assert modes == [0o600] * 4  # with the log, its index and the lock


def test_migrations_run_once_in_order_and_keep_the_rows(path, monkeypatch):
    later = [("ALTER TABLE readings ADD COLUMN size",), ("UPDATE readings SET size = length(content)",)]
    monkeypatch.setattr(module, "MIGRATIONS", MIGRATIONS + later)
    for _ in range(2):
        Database(path).close()
    assert ask(path, "SELECT part, size FROM readings") == [("part", 50_000)]
    assert ask(path, "PRAGMA user_version") == [(len(MIGRATIONS) + 2,)]
    monkeypatch.undo()
    assert_refused_untouched(path, f"version {len(MIGRATIONS) + 2}.*newer release")


def test_a_failed_migration_leaves_the_old_version(path, monkeypatch):
    monkeypatch.setattr(module, "MIGRATIONS", [*MIGRATIONS, ("DELETE FROM readings",), ("DROP TABLE absent",)])
    assert_refused_untouched(path, "absent")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"id,kind,bus\n" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:-20_000] + b"\xff" * 20_000,
    ],
    ids=["text", "cut short", "overwritten"],
)
def test_a_damaged_file_is_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    assert_refused_untouched(path, "damaged")


def test_another_programs_database_and_an_absent_folder_are_refused(tmp_path):
    ask(tmp_path / "other.db", "CREATE TABLE accounts (name)")
    assert_refused_untouched(tmp_path / "other.db", "another program")
    with pytest.raises(InputError, match="No such file"):
        Database(tmp_path / "absent" / "node.db")


def test_only_one_node_has_a_database_at_a_time_and_a_backup_can_read_it(path):
    with closing(Database(path)):
        with pytest.raises(InputError, match="already running"):
            Database(path)
        assert ask(path, "SELECT part FROM readings") == [("part",)]
    Database(path).close()


def test_a_write_that_finds_no_room_leaves_no_trace(path):
    def replace_the_row():
        with database.write("readings") as connection:
            connection.execute("DELETE FROM readings")
            connection.execute("INSERT INTO readings VALUES ('larger', ?)", [bytes(500_000)])

    with closing(Database(path)) as database:
        database._writer.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StorageError, match="full"):
            replace_the_row()
        assert (list(database.failures), ask(path, "SELECT part FROM readings")) == (["readings"], [("part",)])
        database._writer.execute("PRAGMA max_page_count = 1000")
        replace_the_row()
        assert (database.failures, ask(path, "SELECT part FROM readings")) == ({}, [("larger",)])
