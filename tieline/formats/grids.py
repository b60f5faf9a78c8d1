"""Which reader or writer a grid goes to."""

import os
from collections.abc import Callable
from pathlib import Path

from tieline.formats.cases import case_file, case_names
from tieline.formats.files import FilePath, read_bytes, suffix_among
from tieline.formats.grid_json import parse_grid, write_json
from tieline.formats.matpower import parse_matpower
from tieline.formats.matpower_writer import write_matpower
from tieline.formats.names import shown
from tieline.formats.powsybl.files import POWSYBL_READERS, read_cgmes_folder
from tieline.formats.powsybl.network import from_network, is_network
from tieline.formats.psse import parse_raw, parse_rawx
from tieline.formats.tools import tool_of
from tieline.model.errors import InputError
from tieline.model.grid import Grid

# Each takes a file's contents, and the name that its messages should use.
_READERS: dict[str, Callable[[bytes, str], Grid]] = {
    ".json": parse_grid,
    ".m": parse_matpower,
    ".raw": parse_raw,
    ".rawx": parse_rawx,
    **POWSYBL_READERS,
}
GRID_WRITERS: dict[str, Callable[[Grid, Path], list[str] | None]] = {".json": write_json, ".m": write_matpower}


def read_grid(source: FilePath | object) -> Grid:
    """Read a grid file, a CGMES folder, a network in memory or, if there is no such file, a bundled case."""
    from tieline.formats.balance import with_balance_note  # it loads SciPy, which a node's client does without

    if is_network(source):
        return with_balance_note(from_network(source))
    if tool := tool_of(source):
        return tool.grid(source, "net")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a grid is read from a file or a bundled case's name, not from {shown(source)}")
    path = os.fspath(source)
    # Unlike Path's, these two do not raise for a name that no file could have.
    if not os.path.isfile(path):  # noqa: PTH113
        if bundled := case_file(path):
            path = str(bundled)
        elif not os.path.exists(path):  # noqa: PTH110
            raise InputError(f"{path}: no such file or bundled case; the cases are {', '.join(case_names())}")
    if os.path.isdir(path):  # noqa: PTH112
        return with_balance_note(read_cgmes_folder(path))
    data = read_bytes(path)
    grid = _READERS[suffix := suffix_among(path, _READERS, "a grid file")](data, path)
    if not len(grid.buses):
        raise InputError(f"{path}: the grid has no buses")
    # Our own files keep the notes from when they were converted, and other tools' JSON gives us no voltages.
    return grid if suffix == ".json" else with_balance_note(grid)


def write_grid(grid: Grid, path: FilePath) -> list[str]:
    """Write a grid in the format that the path's suffix names, and list what that format does not hold."""
    return GRID_WRITERS[suffix_among(path, GRID_WRITERS, "a grid file to be written")](grid, Path(path)) or []
