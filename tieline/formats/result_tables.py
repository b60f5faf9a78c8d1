"""Results as flat tables, for CSV files and workbooks."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_type_hints

from tieline.formats.files import replacing
from tieline.formats.tables import format_table
from tieline.model.errors import InputError
from tieline.model.result import Finding, Noise, Result, Summary, Traffic
from tieline.model.table import Table

Results = Result | Sequence[Result]

RESULT_TABLES = {name: kind for name, kind in get_type_hints(Result).items() if kind in Table.__subclasses__()}
_COLUMNS = {
    "summary": [
        "format",
        *(f.name for kind in (Summary, Traffic, Noise) for f in fields(kind) if f.name not in ("traffic", "noise")),
    ],
    "findings": [f.name for f in fields(Finding)],
    **{name: [f.name for f in fields(kind)] for name, kind in RESULT_TABLES.items()},
}
# Only a series has `time` in every table, and release 0.1.0 wrote no noise.
_MAY_LACK = {"time", *(f.name for f in fields(Noise))}


def flat_tables(results: Results) -> Iterator[tuple[str, dict[str, list[Any]]]]:
    """Each table's name and columns. A series has one scan's rows after another's, with their `time` first."""
    for name, headings in _COLUMNS.items():
        columns: dict[str, list[Any]] = {
            key: [] for key in ([] if isinstance(results, Result) else ["time"]) + headings
        }
        for result in [results] if isinstance(results, Result) else results:
            records = _records(result, name)
            for key, cells in columns.items():
                cells += [record[key] for record in records] if key in headings else [result.time] * len(records)
        yield name, columns


def csv_files(path: Path) -> dict[str, Path]:
    """Each table's file: `path` for the buses, and the others beside it.

    Nobody named those others, so one may exist only if it holds that table of an earlier result.
    """
    files = {name: path if name == "buses" else path.with_suffix(f".{name}{path.suffix}") for name in _COLUMNS}
    for name, file in files.items():
        if file != path and file.exists() and _headings(file) | _MAY_LACK != {*_COLUMNS[name], *_MAY_LACK}:
            raise InputError(f"{file}: the result's {name} would replace this, which holds something else; move it")
    return files


def write_csv(results: Results, path: Path) -> None:
    files = csv_files(path)
    with ExitStack() as drafts:
        for name, columns in flat_tables(results):
            drafts.enter_context(replacing(files[name])).write(format_table(columns).encode())


def _records(result: Result, name: str) -> list[dict[str, Any]]:
    if name == "summary":
        summary = result.summary() | asdict(result.traffic) | asdict(result.noise)
        return [{key: json.dumps(v, ensure_ascii=False) if isinstance(v, list) else v for key, v in summary.items()}]
    held = getattr(result, name)
    return held.records() if isinstance(held, Table) else list(map(asdict, held))


def _headings(file: Path) -> set[str]:
    try:
        with file.open(encoding="utf-8", errors="replace") as lines:
            return set(lines.readline(10_000).strip().split(","))
    except OSError:
        return set()
