"""Measurement files and uploads: a table, or a JSON list of objects with the same keys."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from tieline.formats.files import FilePath, read_bytes, suffix_among, write_text
from tieline.formats.json_text import format_json, json_number, parse_json
from tieline.formats.meters import LAYOUT, interpret
from tieline.formats.records import from_records
from tieline.formats.series import Series
from tieline.formats.sheets import Form, Source, parse_sheet, read_sheet
from tieline.formats.tables import format_table
from tieline.formats.times import format_time
from tieline.formats.tools import tool_of
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements


def read_measurements(source: Source, grid: Grid) -> Measurements:
    """Read one scan of `grid` from a CSV, `.xlsx` or `.json` file, a data frame, or a list of dictionaries.

    A pandapower net or a power-grid-model dataset, in memory or as JSON, gives its own meters.
    """
    series = _read(source, grid)
    if len(series) > 1:
        raise InputError(f"{series.source}: this is a series of {len(series)} scans; read it with read_series")
    return series.readings


def read_series(source: Source, grid: Grid) -> list[Measurements]:
    """Read a scan for each time, in time order and all of the same meters. If no meter appears twice, there is one."""
    return _read(source, grid).scans()


def parse_measurements(
    data: bytes, grid: Grid, *, form: Form, source: str, charset: str | None = None, area: str | None = None
) -> Measurements:
    """Read an upload to `area`, which messages call `source`. Of a series, each meter's newest reading is kept."""
    return interpret(parse_sheet(data, LAYOUT, grid, form, source, charset), grid, area).newest()


def write_measurements(scan: Measurements, path: FilePath) -> None:
    if suffix_among(path, (".csv", ".json"), "a measurement file") == ".json":
        write_text(path, format_json(measurement_records(scan)))
    else:
        write_text(path, format_table(_columns(scan)))


def measurement_records(scan: Measurements) -> list[dict[str, Any]]:
    """A dictionary for each meter, fit for JSON. They have a `time` or a `source` if any reading has one."""
    columns = _columns(scan)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _read(source: Source, grid: Grid) -> Series:
    if not isinstance(grid, Grid):
        raise InputError(f"expected a Grid, as from read_grid, not {type(grid).__name__}")
    name = "measurements"
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json":
        name = str(source)
        source = parse_json(read_bytes(source), name)
        if not tool_of(source):
            return interpret(from_records(source, name, LAYOUT), grid)
    if tool := tool_of(source):
        scan = tool.scan(source, grid, name)
        return Series(name, scan, np.zeros(len(scan), np.int64))
    return interpret(read_sheet(source, LAYOUT, grid, name), grid)


def _columns(scan: Measurements) -> dict[str, list[Any]]:
    columns = {name: getattr(scan, name).tolist() for name in ("id", "kind", "bus", "branch")}
    columns |= {name: list(map(json_number, getattr(scan, name).tolist())) for name in ("value", "sigma")}
    if not np.isnan(scan.time).all():
        moments, which = np.unique(scan.time, return_inverse=True)
        texts = [format_time(seconds) for seconds in moments.tolist()]
        columns["time"] = [texts[k] for k in which.tolist()]
    if scan.has_sources:
        columns["source"] = scan.source.tolist()
    return columns
