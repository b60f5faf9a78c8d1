"""The kinds of result file that hold data. `console/result_files.py` adds the HTML report to them."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tieline.formats.files import replacing, write_text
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
    solved, notes = solved_grid(needed_grid(inputs, path, "a solved case"), result)
    return write_matpower(solved, path, notes)


def needed_grid(inputs: Inputs, path: Path, what: str) -> Grid:
    if not isinstance(inputs.grid, Grid):
        raise InputError(f"{path}: {what} needs the grid, as in write_result(result, path, grid)")
    return inputs.grid


def _workbook_files(path: Path) -> list[Path]:
    require_excel(path)
    return [path]


DATA_FORMATS = {
    ".json": ResultFormat(_write_json),
    ".csv": ResultFormat(lambda results, path, _: write_csv(results, path), lambda path: csv_files(path).values()),
    ".xlsx": ResultFormat(lambda results, path, _: write_workbook(flat_tables(results), path), _workbook_files),
    ".m": ResultFormat(_write_case, holds_series=False),
}
