"""A node's SQLite file: opened by one process, brought up to date, and changed in durable transactions."""

import re
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from tieline.model.errors import InputError
from tieline.service.storage.schema import APPLICATION_ID, MIGRATIONS

_LOG_BYTES = 16 * 2**20
_REMEDY = "restore it from a backup, or move it away to start with no readings and no history"


class StorageError(Exception):
    """The disk is full or has failed. What was being written has not been stored."""


class Database:
    """Any thread may use it, and a reader never waits for a writer.

    `failures` says, for each subject whose last write failed, why. A file that cannot be used is an InputError.
    """

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self.failures: dict[str, str] = {}
        self._writing, self._reading = threading.Lock(), threading.Lock()
        with ExitStack() as opened:
            try:
                opened.enter_context(_claim(self._path))
                _create_privately(path)
                version = _inspect(path)
                for file in self._files("", "-wal", "-shm"):
                    if file.exists() and file.stat().st_mode & 0o077:
                        file.chmod(0o600)
                self._writer = opened.enter_context(_connect_durably(path))
                _prepare(self._writer, version)
                self._reader = opened.enter_context(_connect_durably(path))
            except (OSError, sqlite3.Error) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                raise InputError(f"{path}: the database cannot be opened: {cause}") from None
            self._opened = opened.pop_all()

    @contextmanager
    def write(self, subject: str) -> Iterator[sqlite3.Connection]:
        """A transaction that is on the disk when the block ends, or has left no trace."""
        with self._writing:
            try:
                with self._writer:
                    self._writer.execute("BEGIN IMMEDIATE")
                    yield self._writer
            except sqlite3.Error as error:
                self.failures[subject] = cause = f"the {subject} could not be stored: {error}"
                # A checkpoint lets the next write reuse the log's space, where the log cannot grow.
                with suppress(sqlite3.Error):
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise StorageError(cause) from error
            self.failures.pop(subject, None)

    @contextmanager
    def read(self) -> Iterator[sqlite3.Cursor]:
        with self._reading:
            try:
                with closing(self._reader.cursor()) as cursor:
                    yield cursor
            except sqlite3.Error as error:
                raise StorageError(f"the database could not be read: {error}") from error

    def size(self) -> int:
        """The bytes that the file and its write-ahead log take."""
        total = 0
        for file in self._files("", "-wal"):
            with suppress(OSError):
                total += file.stat().st_size
        return total

    def close(self) -> None:
        with self._writing, self._reading:
            self._opened.close()

    def _files(self, *suffixes: str) -> list[Path]:
        return [Path(f"{self._path}{suffix}") for suffix in suffixes]


@contextmanager
def opened_for_service(path: Path) -> Iterator[Database]:
    """A database that stays open after the block, unless the block fails."""
    database = Database(path)
    try:
        yield database
    except (StorageError, InputError) as error:
        database.close()
        raise InputError(f"{path}: {error}" if isinstance(error, StorageError) else str(error)) from None


def _connect(path: Path, mode: str = "rw", timeout: float = 2.0) -> "closing[sqlite3.Connection]":
    # A Windows share's server belongs in the path, since SQLite refuses an address with a host.
    address = re.sub("^file://(?!/)", "file:////", path.absolute().as_uri()) + f"?mode={mode}"
    return closing(sqlite3.connect(address, timeout, isolation_level=None, check_same_thread=False, uri=True))


@contextmanager
def _connect_durably(path: Path) -> Iterator[sqlite3.Connection]:
    """For the reader too, since whichever connection closes last moves the log into the file."""
    with _connect(path) as connection:
        # Below FULL, a power cut can take back a commit in WAL mode. On macOS it can without the other two as well.
        for setting in "synchronous = FULL", "fullfsync = ON", "checkpoint_fullfsync = ON":
            connection.execute(f"PRAGMA {setting}")
        yield connection


def _create_privately(path: Path) -> None:
    """SQLite gives the write-ahead log the permissions of its file."""
    with suppress(FileExistsError):
        path.touch(0o600, exist_ok=False)


@contextmanager
def _claim(path: Path) -> Iterator[None]:
    """Lock an empty file beside the database, which stays free for backups. The lock ends with the process."""
    lock = Path(f"{path}.lock")
    _create_privately(lock)
    with _connect(lock, timeout=0) as connection:
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InputError(f"{path}: in use by a node that is already running on this folder") from None
        yield


def _inspect(path: Path) -> int:
    """The file's version, found without writing to it."""
    try:
        with _connect(path, "ro") as connection:
            owner, version, tables = connection.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if owner != APPLICATION_ID and (owner or version or tables):
                raise InputError(f"{path}: this is another program's database; set `database` to another file")
            if version > len(MIGRATIONS):
                raise InputError(
                    f"{path}: the database has version {version}, and this release reads up to {len(MIGRATIONS)}; "
                    "run the newer release that wrote it"
                )
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise
        verdict = str(error)
    if verdict != "ok":
        raise InputError(f"{path}: the database is damaged ({verdict.splitlines()[-1]}); {_REMEDY}")
    return int(version)


def _prepare(connection: sqlite3.Connection, version: int) -> None:
    for setting in "journal_mode = WAL", f"journal_size_limit = {_LOG_BYTES}":
        connection.execute(f"PRAGMA {setting}")
    # Some builds overwrite whatever is deleted, which doubles the writing of a full history.
    connection.execute("PRAGMA secure_delete = OFF")
    if version < len(MIGRATIONS):
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            for migration in MIGRATIONS[version:]:
                for statement in migration:
                    connection.execute(statement)
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
