"""Our own grid format. Its keys and defaults are the columns of the model's tables."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline.formats.files import FilePath, write_text
from tieline.formats.json_text import format_json, json_number, parse_json
from tieline.formats.names import shown, unknown
from tieline.formats.tools import tool_of
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.model.table import Table
from tieline.numerics.arrays import Texts

GRID_FORMAT = 1

_TABLES: dict[str, type[Table]] = {"buses": Buses, "branches": Branches, "generators": Generators}
_HEADINGS = {"name": "O", "credit": "O", "base_mva": "f"}
_BUS_KEYS = ("bus", "from_bus", "to_bus")
_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


def parse_grid(data: bytes, source: str) -> Grid:
    """Our own JSON, or another tool's."""
    document = parse_json(data, source)
    if tool := tool_of(document):
        return tool.grid(document, source)
    if "area" in versioned(document, source):
        raise InputError(f"{source}: this is one area's file, not a whole grid")
    return grid_from(document, source)


def write_json(grid: Grid, path: FilePath) -> None:
    write_text(path, format_json(document_of(grid)))


def versioned(document: object, source: str) -> dict[str, Any]:
    """The file's outer object, once its version is known to be ours."""
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(f'{source}: not a Tieline grid, which is an object with "format": {GRID_FORMAT}')
    version = document["format"]
    if type(version) not in (int, float) or version != GRID_FORMAT:
        if type(version) is int and version > GRID_FORMAT:
            raise InputError(
                f"{source}: format {version} is newer than this Tieline, which reads format {GRID_FORMAT}; "
                "upgrade Tieline"
            )
        raise InputError(f"{source}: format must be the number {GRID_FORMAT}, not {shown(version)}")
    return document


def document_of(grid: Grid) -> dict[str, Any]:
    document = {"format": GRID_FORMAT, "name": grid.name, "credit": grid.credit, "base_mva": grid.base_mva}
    if not grid.credit:
        del document["credit"]
    if grid.notes:
        document["notes"] = list(grid.notes)
    return document | {key: _records(getattr(grid, key), grid.buses.id) for key in _TABLES}


def grid_from(document: Mapping[str, Any], source: str) -> Grid:
    keys = ("format", *_HEADINGS, "notes", *_TABLES)
    problems = [unknown("key", key, keys) for key in document if key not in keys]
    problems += [f"{key} is missing" for key in ("buses", "branches") if key not in document]
    headings: dict[str, Any] = {"name": Path(source).stem}
    for key in (key for key in _HEADINGS if key in document):
        try:
            headings[key] = typed(document[key], _HEADINGS[key])
        except InputError as error:
            problems.append(f"{key} {error}")

    if isinstance(notes := document.get("notes", []), list) and all(isinstance(note, str) for note in notes):
        headings["notes"] = tuple(notes)
    else:
        problems.append("notes must be a list of texts")

    columns: dict[str, dict[str, list[Any]]] = {}
    bus_row: dict[str, int] = {}
    for key, table in _TABLES.items():
        columns[key] = _columns(table, document.get(key, []), key, bus_row, problems)
        if table is Buses:
            bus_row = {name: row for row, name in enumerate(columns[key]["id"])}
    if problems:
        raise InputError.listing(source, problems)
    tables: dict[str, Any] = {key: table.of(**columns[key]) for key, table in _TABLES.items()}
    # A grid names itself in its complaints, and those should name the file.
    return replace(Grid(**tables, **headings | {"name": source}), name=headings["name"])


def typed(value: object, kind: str) -> Any:
    """A JSON value as a column holds it. `kind` is the letter that NumPy has for the column's type."""
    if kind == "f":
        if type(value) is float and not math.isfinite(value):
            raise InputError('must be finite; NaN is not JSON, nor is Infinity: write null, "inf" or "-inf"')
        if type(value) is float or (type(value) is int and abs(value) < 1e308):
            return float(value)
        if (value is None or type(value) is str) and value in _NOT_FINITE:
            return _NOT_FINITE[value]
    elif type(value) in ((bool,) if kind == "b" else (str, int)):
        return value if kind == "b" else str(value)
    wanted = {"f": "a number", "b": "true or false"}.get(kind, "text")
    raise InputError(f"must be {wanted}, not {shown(value)}")


def _columns(
    table: type[Table], records: object, key: str, bus_row: Mapping[str, int], problems: list[str]
) -> dict[str, list[Any]]:
    if not isinstance(records, list):
        problems.append(f"{key} must be a list of objects")
        records = []
    kinds = {entry.name: np.dtype(entry.metadata["dtype"]).kind for entry in fields(table)}
    columns = {entry.name: [entry.metadata["fill"]] * len(records) for entry in fields(table)}
    required = [entry.name for entry in fields(table) if entry.metadata["fill"] is None]
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            problems.append(f"{key}, entry {row + 1}: expected an object, not {shown(record)}")
            continue
        causes = [f"{name} is missing" for name in required if name not in record]
        for name, given in record.items():
            if name not in kinds:
                causes.append(unknown("key", name, kinds))
                continue
            try:
                value = typed(given, kinds[name])
                if name in _BUS_KEYS and value not in bus_row:
                    raise InputError(f"{shown(value)} is not a bus of the grid")
                columns[name][row] = bus_row[value] if name in _BUS_KEYS else value
            except InputError as error:
                causes.append(f"{name} {error}")
        if causes:
            label = f" (id {shown(record['id'])})" if "id" in record else ""
            problems.extend(f"{key}, entry {row + 1}{label}: {cause}" for cause in causes)
    return columns


def _records(table: Table, bus_ids: Texts) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = [{} for _ in range(len(table))]
    for entry in fields(table):
        column, fill = getattr(table, entry.name), entry.metadata["fill"]
        values = (bus_ids[column] if entry.name in _BUS_KEYS else column).tolist()
        if column.dtype.kind == "f":
            values = list(map(json_number, values))
        default = json_number(fill) if isinstance(fill, float) else fill
        for record, value in zip(records, values, strict=True):
            # A reader should not have to know which area is the default.
            if fill is None or entry.name == "area" or value != default:
                record[entry.name] = value
    return records
