"""Writing a result: as the HTML report, or as any of the files of `formats/result_files.py`."""

import os
from collections.abc import Iterable
from pathlib import Path

from tieline.formats.files import FilePath, suffix_among, write_text
from tieline.formats.result_files import DATA_FORMATS, Inputs, ResultFormat, needed_grid
from tieline.formats.result_tables import Results
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.result import Result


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


def _write_report(result: Results, path: Path, inputs: Inputs) -> list[str]:
    from tieline.console.report import report

    assert isinstance(result, Result)
    grid, scan = needed_grid(inputs, path, "a report"), inputs.scan
    if strangers := [bus for bus in result.buses.id if bus not in grid.bus_row]:
        raise InputError(f"{path}: the result has bus {strangers[0]}, and {grid.name} has not")
    if not isinstance(scan, Measurements | None):
        raise InputError(f"expected Measurements, as from read_measurements, not {type(scan).__name__}")
    write_text(path, report(result, grid, scan))
    return ["without the measurements, the meters have no units or places"] if scan is None else []


RESULT_FORMATS = DATA_FORMATS | {".html": ResultFormat(_write_report, holds_series=False)}
