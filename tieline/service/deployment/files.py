"""Writing a deployment's files: for their owner alone, and all or none."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from tieline.formats.files import rename
from tieline.model.errors import InputError


def write_private(path: Path, content: str | bytes) -> None:
    path.touch(mode=0o600, exist_ok=False)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def settings_text(settings: Mapping[str, Any]) -> str:
    """Peers' names are always quoted, as the manual shows them; `tomli_w` would write `[peers.2]`."""
    sections = [tomli_w.dumps({key: value for key, value in settings.items() if key != "peers"})]
    for name, peer in settings["peers"].items():
        quoted = tomli_w.dumps({"name": name}).removeprefix("name = ").removesuffix("\n")
        sections.append(f"[peers.{quoted}]\n{tomli_w.dumps(peer)}")
    return "\n".join(sections)


@contextmanager
def staged(directory: Path) -> Iterator[Path]:
    """A folder out of sight, whose entries move into `directory` at the end. Any failure undoes it all."""
    try:
        with ExitStack() as undo:
            for folder in *reversed(directory.parents), directory:
                if not folder.is_dir():
                    folder.mkdir()
                    undo.callback(folder.rmdir)
            staging = Path(tempfile.mkdtemp(prefix=".split-", dir=directory))
            undo.callback(shutil.rmtree, staging)
            try:
                yield staging
            except InputError as error:
                raise InputError(str(error).replace(staging.name + os.sep, "")) from None
            names = sorted(path.name for path in staging.iterdir())
            if taken := [name for name in names if os.path.lexists(directory / name)]:
                raise InputError(f"{directory}: {taken[-1]} is already there; choose another folder, or remove it")
            for name in names:
                rename(staging / name, directory / name)
                undo.callback(rename, directory / name, staging / name)
            staging.rmdir()
            undo.pop_all()
    except OSError as error:
        raise InputError(f"{directory}: cannot write a deployment there: {error.strerror}") from None
