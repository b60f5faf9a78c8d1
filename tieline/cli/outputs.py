"""Check where a command will write before it does its work."""

import os
import sys
from collections.abc import Collection, Iterable
from pathlib import Path

from tieline.model.errors import InputError


def check_output(path: Path, suffixes: Collection[str], in_use: Iterable[str | Path | None]) -> None:
    """Refuse a path that cannot be written, or that is one of the command's other files under any name."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file to write")
    if any(_same_file(path, Path(other)) for other in in_use if other is not None):
        raise InputError(f"{path}: this command already uses that file; write to another")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{path}: no permission to write")


def check_result_output(path: Path, in_use: Collection[str | Path | None]) -> None:
    """Check each of the files that a result would be written to."""
    from tieline.console.result_files import RESULT_FORMATS, result_format

    check_output(path, RESULT_FORMATS, in_use)
    for file in result_format(path).files(path):
        check_output(file, RESULT_FORMATS, in_use)


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    first, second = os.path.realpath(one), os.path.realpath(other)
    ignores_case = sys.platform in ("win32", "darwin")
    return first.lower() == second.lower() if ignores_case else first == second
