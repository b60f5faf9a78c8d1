"""Bytes to and from the disk, and text from bytes."""

import codecs
import errno
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tieline.model.errors import InputError

FilePath = str | os.PathLike[str]

MOST_BYTES = 512 * 2**20
ZIP_MARK = b"PK\3\4"
_RENAME_TRIES, _RENAME_PAUSE_SECONDS = 20, 0.05
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_NOT_TEXT = {
    ZIP_MARK: "a workbook or a zip archive, not text; save or unpack it as a UTF-8 text file",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save it as a plain .xlsx or as CSV",
    b"\x1f\x8b": "a gzip archive, not text; unpack it",
}
# Python also has codecs, such as `zlib` and `punycode`, that are no character sets.
_CHARSET = re.compile(r"utf-(8|16|32).*|ascii|cp\d+|iso8859-\d+|mac-.*|koi8-.|gb.*|big5.*|euc_.*|shift_jis.*|tis-620")


def read_bytes(path: FilePath) -> bytes:
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size to go by.
            data = file.read(-1 if size else MOST_BYTES + 1) if size <= MOST_BYTES else b""
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {_cause(error)}") from None
    if max(size, len(data)) > MOST_BYTES:
        raise InputError(f"{path}: the file is larger than the limit of {MOST_BYTES // 2**20} MiB")
    return data


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A draft that takes the place of `path` if the block ends without an error.

    It does so in one step, so that a reader finds either the old contents or the new.
    """
    try:
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with draft.open("xb") as file:
                # On Windows a mode only says "read-only", and such a draft could not be deleted.
                if sys.platform != "win32":
                    with suppress(FileNotFoundError):
                        shutil.copymode(target, draft)
                yield file
                sync(file)
            rename(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {_cause(error)}") from None


def sync(file: BinaryIO) -> None:
    """Return once what was written would survive a power cut."""
    file.flush()
    if sys.platform == "darwin":
        import fcntl

        # There `fsync` leaves the data in the drive's cache. Some file systems, such as shares, offer nothing better.
        try:
            fcntl.fcntl(file.fileno(), fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(file.fileno())


def rename(source: Path, target: Path) -> None:
    """In place of any file at `target`. Windows refuses while either is open, as in a virus scanner for a moment."""
    for tries_left in reversed(range(_RENAME_TRIES)):
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if sys.platform != "win32":
                raise
            if not tries_left:
                raise PermissionError(error.errno, "it is open in another program, or is read-only") from error
            time.sleep(_RENAME_PAUSE_SECONDS)


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def suffix_among(path: FilePath, suffixes: Collection[str], what: str) -> str:
    """The path's suffix in lower case, which must be one of those that `what` is kept in."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"{path}: the name of {what} must end in {' or '.join(suffixes)}")
    return suffix


def decode(data: bytes, source: str, code_page: str | None = None, charset: str | None = None) -> str:
    """Read Unicode in any of its encodings, or the `charset` that a sender declared. A byte-order mark overrules it.

    Nothing in a file tells one legacy code page from another, so such a file is refused, unless its format
    can afford a wrong letter and names a `code_page`.
    """
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{source}: this is {what}")
    encoding = _encoding(data)
    if charset and encoding == "UTF-8" and not data.startswith(codecs.BOM_UTF8):
        encoding = _declared(charset, source)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if code_page is None:
            line = len((data[: error.start].decode(encoding, "replace") + "?").splitlines())
            raise InputError(
                f"{source}: line {line}: byte 0x{data[error.start]:02X} is not {encoding}; save the file as UTF-8"
            ) from None
        text = data.decode(code_page, "replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}: line {line}: a zero byte; the file is damaged, or is not text")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def is_legacy(data: bytes) -> bool:
    """Whether this can only be text in a code page."""
    if data.isascii() or data.startswith((codecs.BOM_UTF8, *_NOT_TEXT)) or _encoding(data) != "UTF-8" or 0 in data:
        return False
    try:
        data.decode()
    except UnicodeDecodeError:
        return True
    return False


def _declared(charset: str, source: str) -> str:
    with suppress(LookupError, ValueError):
        if _CHARSET.fullmatch(name := codecs.lookup(charset[:40]).name):
            # As in browsers: what is labelled Latin-1 is in practice Windows-1252.
            return "cp1252" if name == "iso8859-1" else name
    raise InputError(f"{source}: unknown charset {charset!r:.60}; send UTF-8")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero halves of its ASCII characters.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return "UTF-8"


def _cause(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
