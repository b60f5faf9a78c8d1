"""Result files. `RESULT_FORMATS` is the one list of their kinds.

It stands above `formats`, since one kind is a page of the console.
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tieline.formats.drafts import replacing
from tieline.formats.files import FilePath, suffix_among, write_text
from tieline.formats.json_text import format_json
from tieline.formats.matpower_writer import write_matpower
from tieline.formats.result_tables import Results, csv_files, flat_tables, write_csv
from tieline.formats.solved import solved_grid
from tieline.formats.workbook_writer import require_excel, write_workbook
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.result import Result


class Inputs(NamedTuple):
    """What a result was made from, as far as the caller gave it."""

    grid: Grid | None
    scan: Measurements | None


class ResultFormat(NamedTuple):
    """`write` may return notes on what the file lacks.

    `files` lists all that it would write for a path, or raises if it can tell already that it would fail.
    """

    write: Callable[[Results, Path, Inputs], list[str] | None]
    files: Callable[[Path], Iterable[Path]] = lambda path: [path]
    holds_series: bool = True


def write_result(
    result: Result | Iterable[Result],
    path: FilePath,
    grid: Grid | None = None,
    measurements: Measurements | None = None,
) -> list[str]:
    """Write a result, or a series of them, in the format that the path's suffix names.

    A solved MATPOWER case and an HTML report need the `grid`. The report takes its meters' units and places from
    `measurements`. Returns notes on what the file lacks.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file to write, not {type(path).__name__}")
    results = list(result) if isinstance(result, Iterable) else [result]
    if not all(isinstance(entry, Result) for entry in results):
        raise InputError("expected a Result, as from estimate, or a list of them")
    form = result_format(path, series=not isinstance(result, Result))
    return form.write(result if isinstance(result, Result) else results, Path(path), Inputs(grid, measurements)) or []


def result_format(path: FilePath, series: bool = False) -> ResultFormat:
    suffixes = [suffix for suffix, form in RESULT_FORMATS.items() if form.holds_series or not series]
    return RESULT_FORMATS[suffix_among(path, suffixes, "a file for a series" if series else "a result file")]


def _write_json(results: Results, path: Path, _: Inputs) -> None:
    if isinstance(results, Result):
        write_text(path, format_json(results.to_dict()))
        return
    with replacing(path) as file:
        file.write(b"[\n")
        for count, result in enumerate(results):
            file.write((b",\n" if count else b"") + format_json(result.to_dict()).rstrip().encode())
        file.write(b"\n]\n")


def _write_case(result: Results, path: Path, inputs: Inputs) -> list[str]:
    assert isinstance(result, Result)
    solved, notes = solved_grid(_needed_grid(inputs, path, "a solved case"), result)
    return write_matpower(solved, path, notes)


def _write_report(result: Results, path: Path, inputs: Inputs) -> list[str]:
    from tieline.console.report import report

    assert isinstance(result, Result)
    grid, scan = _needed_grid(inputs, path, "a report"), inputs.scan
    if strangers := [bus for bus in result.buses.id if bus not in grid.bus_row]:
        raise InputError(f"{path}: the result has bus {strangers[0]}, and {grid.name} has not")
    if not isinstance(scan, Measurements | None):
        raise InputError(f"expected Measurements, as from read_measurements, not {type(scan).__name__}")
    write_text(path, report(result, grid, scan))
    return ["without the measurements, the meters have no units or places"] if scan is None else []


def _needed_grid(inputs: Inputs, path: Path, what: str) -> Grid:
    if not isinstance(inputs.grid, Grid):
        raise InputError(f"{path}: {what} needs the grid, as in write_result(result, path, grid)")
    return inputs.grid


def _workbook_files(path: Path) -> list[Path]:
    require_excel(path)
    return [path]


RESULT_FORMATS = {
    ".json": ResultFormat(_write_json),
    ".csv": ResultFormat(lambda results, path, _: write_csv(results, path), lambda path: csv_files(path).values()),
    ".xlsx": ResultFormat(lambda results, path, _: write_workbook(flat_tables(results), path), _workbook_files),
    ".m": ResultFormat(_write_case, holds_series=False),
    ".html": ResultFormat(_write_report, holds_series=False),
}
