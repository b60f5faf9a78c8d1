"""A sheet from whatever holds a table: a file, an upload, a list of records or a data frame."""

import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from tieline.formats.code_pages import check_labels, likely_pages
from tieline.formats.delimited import split_table
from tieline.formats.files import ZIP_MARK, FilePath, decode, is_legacy, read_bytes
from tieline.formats.headers import Layout
from tieline.formats.json_text import parse_json
from tieline.formats.records import from_frame, from_records
from tieline.formats.tables import Sheet
from tieline.formats.worksheets import read_workbook
from tieline.model.grid import Grid

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "FilePath | Iterable[Mapping[str, Any]] | DataFrame"
# The contents tell a workbook from delimited text, so "csv" stands for both.
Form = Literal["csv", "json"]


def read_sheet(source: Source, layout: Layout, grid: Grid, name: str) -> Sheet:
    """Messages call a table in memory `name`."""
    if isinstance(source, str | os.PathLike):
        form: Form = "json" if Path(source).suffix.lower() == ".json" else "csv"
        return parse_sheet(read_bytes(source), layout, grid, form, str(source))
    if (pandas := sys.modules.get("pandas")) and isinstance(source, pandas.DataFrame):
        return from_frame(source, name, layout)
    return from_records(source, name, layout)


def parse_sheet(data: bytes, layout: Layout, grid: Grid, form: Form, source: str, charset: str | None = None) -> Sheet:
    if form == "json":
        return from_records(parse_json(data, source, charset), source, layout)
    if data.startswith(ZIP_MARK):
        return read_workbook(data, source, layout)
    if charset or not is_legacy(data):
        return split_table(decode(data, source, charset=charset), source, layout)
    pages = likely_pages(data, source, grid)
    sheet = split_table(decode(data, source, code_page=pages[0]), source, layout)
    check_labels(sheet, layout.label, pages)
    if "source" in layout.names:  # a misread name still groups the same readings
        check_labels(sheet, "source", pages, refuse=False)
    return sheet
