"""An area's file: the grid format, with the area's name and a `position` on each of its own buses."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tieline.formats.files import FilePath, read_bytes, write_text
from tieline.formats.grid_json import document_of, grid_from, typed, versioned
from tieline.formats.json_text import format_json, parse_json
from tieline.formats.names import shown
from tieline.model.area import COORDINATOR, Area
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.numerics.arrays import Flags, Integers

_FAR_END_KEYS = ("id", "area", "in_service")


def read_area(path: FilePath) -> Area:
    """A bus that names no area is the area's own. Without positions, the file's order serves."""
    source = str(path)
    document = versioned(parse_json(read_bytes(path), source), source)
    try:
        name = typed(document.pop("area", None), "O")
    except InputError:
        raise InputError(f'{source}: "area" must give the name of the area that this file holds') from None
    listed = document.get("buses")
    buses = [bus for bus in listed if isinstance(bus, dict)] if isinstance(listed, list) else []
    positions = [bus.pop("position", None) for bus in buses]
    for bus in buses:
        bus.setdefault("area", name)
    grid = grid_from(document, source)

    own = np.asarray(grid.buses.area == name, dtype=bool)
    positions = [position for position, is_own in zip(positions, own, strict=True) if is_own]
    if all(position is None for position in positions):
        positions = default_positions(name, len(positions)).tolist()
    problems = [*_foreign_parts(grid, own, buses), *_wrong_positions(grid.buses.id[own].tolist(), positions)]
    if own.any() == (name == COORDINATOR):
        problems.append(f"an area cannot be called {name!r}" if own.any() else f"no bus is in area {shown(name)}")
    if problems:
        raise InputError.listing(source, problems)
    return Area(name, _own_buses_first(grid, own), np.array(positions, dtype=np.int64))


def default_positions(name: str, count: int) -> Integers:
    """For an area that does not know its buses' rows in the whole grid.

    Positions label islands across areas, so areas must not all count from 0. Each starts where its name falls in
    the lower half of the 24 bits that a label has.
    """
    return zlib.crc32(name.encode(errors="replace")) % 2**23 + np.arange(count, dtype=np.int64)


def write_area(area: Area, path: FilePath) -> None:
    document = document_of(area.grid)
    positions = iter(area.position.tolist())
    document["buses"] = [
        bus | {"position": next(positions)} if is_own else {key: bus[key] for key in _FAR_END_KEYS if key in bus}
        for bus, is_own in zip(document["buses"], area.own, strict=True)
    ]
    write_text(path, format_json({"format": document["format"], "area": area.name} | document))


def _foreign_parts(grid: Grid, own: Flags, buses: list[dict[str, Any]]) -> Iterator[str]:
    branches, generators = grid.branches, grid.generators
    ends = {*branches.from_bus.tolist(), *branches.to_bus.tolist()}
    for row in np.flatnonzero(~own).tolist():
        bus = f"bus {shown(grid.buses.id[row])} is in area {shown(grid.buses.area[row])}"
        if extra := [key for key in buses[row] if key not in _FAR_END_KEYS]:
            yield f"{bus}, so it takes only {', '.join(_FAR_END_KEYS)}, not {', '.join(extra)}"
        if row not in ends:
            yield f"{bus}, and no tie line leads to it"
    for name in branches.id[~own[branches.from_bus] & ~own[branches.to_bus]]:
        yield f"branch {shown(name)} has neither end in this area"
    for name in generators.id[~own[generators.bus]]:
        yield f"generator {shown(name)} is on another area's bus"


def _wrong_positions(ids: list[str], positions: list[Any]) -> Iterator[str]:
    holder: dict[int, str] = {}
    for name, position in zip(ids, positions, strict=True):
        if position is None:
            yield f"bus {shown(name)}: position is missing; give it on all of the area's buses, or on none"
        elif type(position) is not int or not 0 <= position < 2**31:
            yield f"bus {shown(name)}: position must be a whole number from 0, not {shown(position)}"
        elif holder.setdefault(position, name) != name:
            yield f"bus {shown(name)}: position {position} is already that of bus {shown(holder[position])}"


def _own_buses_first(grid: Grid, own: Flags) -> Grid:
    """The order that `split_grid` gives, so that a file written by hand is no different."""
    order = np.argsort(~own, kind="stable")
    row, branches = np.argsort(order), grid.branches
    return replace(
        grid,
        buses=grid.buses.take(order),
        branches=replace(branches, from_bus=row[branches.from_bus], to_bus=row[branches.to_bus]),
        generators=replace(grid.generators, bus=row[grid.generators.bus]),
    )
