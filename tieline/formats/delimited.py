"""Delimited text, as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from operator import methodcaller

from tieline.formats.headers import MOST_TITLE_ROWS, Layout, data_above, likeness, no_header, read_header
from tieline.formats.tables import Sheet, check_rows, nameless
from tieline.model.errors import InputError

_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 100_000
_AFTER_QUOTE = re.compile(r'" +(?=[,;\t|\r\n]|$)')


def split_table(text: str, source: str, layout: Layout) -> Sheet:
    """Find the header, whose delimiter is the file's, and split the rows under it."""
    check_rows(text.count("\n") + text.count("\r") - text.count("\r\n") - 1, source)
    lines = io.StringIO(text, newline="").readlines()
    if not any(map(str.strip, lines)):
        raise InputError(f"{source}: the file is empty")
    top, delimiter = _find_header(lines, source, layout)
    *title, titles = (_cells(line, delimiter) for line in lines[: top + 1])
    header = read_header(titles, f"{source}: row {top + 1}", layout)
    sheet = Sheet(source, "row", delimiter, problems=data_above(title, header))
    width, body = len(header.names), lines[top + 1 :]

    # Most files are a plain rectangle. Splitting it as a whole saves 8% of the benchmark's CSV upload.
    if '"' not in text and set(map(methodcaller("count", delimiter), body)) == {width - 1}:
        sheet.places = list(range(top + 2, len(lines) + 1))
        cells = delimiter.join(map(methodcaller("rstrip", "\r\n"), body)).split(delimiter)
    else:
        cells = []
        for line, row in _rows(lines, top + 1, delimiter, sheet.problems):
            if len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                cells += row[:width]
                sheet.places.append(line)
            elif "".join(row).strip() and not (len(row) < width and row[0].startswith("#")):
                sheet.problems[line] = [_misshapen(row, width, len(titles), delimiter)]
    sheet.fill(layout, header, cells)
    return sheet


def _misshapen(row: list[str], named: int, width: int, delimiter: str) -> str:
    if len(row) > named and not "".join(row[width:]).strip():
        return next(nameless(at, row[at]) for at in range(named, len(row)) if row[at].strip())
    advice = "; is a decimal comma unquoted?" if len(row) > width and delimiter == "," else ""
    return f"the header has {width} cells, and this row {len(row)}{advice}"


def _rows(
    lines: list[str], start: int, delimiter: str, problems: dict[int, list[str]]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its first line. A lenient reader would let an open quote swallow rows."""
    split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True, strict=True)
    reader = split(lines[start:])
    while (at := start + reader.line_num) < len(lines):
        try:
            yield at + 1, next(reader)
        except csv.Error:
            try:
                yield at + 1, next(split([_AFTER_QUOTE.sub('"', "".join(lines[at : start + reader.line_num]))]))
            except csv.Error:
                problems[at + 1] = ["a quotation mark is not closed where its cell ends, or the cell is huge"]


def _find_header(lines: list[str], source: str, layout: Layout) -> tuple[int, str]:
    best, found = 0, (0, ",")
    for top, line in enumerate(lines[:MOST_TITLE_ROWS]):
        for delimiter in _DELIMITERS:
            if (score := likeness(_cells(line, delimiter), layout)) > best:
                best, found = score, (top, delimiter)
        if best == len(layout.required):
            break
    if not best:
        raise no_header(source, layout)
    return found


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
