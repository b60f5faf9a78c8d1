"""Tables that are already in memory: lists of records, and data frames."""

from collections.abc import Iterable, Mapping
from datetime import date, time
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from tieline.formats.headers import REMARKS, Layout, column_name, read_header
from tieline.formats.names import shown, unknown
from tieline.formats.tables import MOST_ROWS, Sheet, check_rows
from tieline.model.errors import InputError

_SPELLED_BY_STR = float, int, Real, Decimal, date, time, np.bool_, np.datetime64


def from_records(records: object, source: str, layout: Layout) -> Sheet:
    """Take records whose keys are a layout's columns."""
    if not isinstance(records, Iterable) or isinstance(records, Mapping | str | bytes):
        raise InputError(f"{source}: expected a list of objects, each with {', '.join(layout.required)}")
    listed = list(islice(records, MOST_ROWS + 1))
    check_rows(len(listed), source)
    sheet = Sheet(source, "entry")
    given = _gathered(listed, sheet, layout)
    for name in layout.names:
        sheet.columns[name] = _texts(sheet, name, given[name]) if name in given else [""] * len(sheet.places)
    return sheet


def from_frame(frame: Any, source: str, layout: Layout) -> Sheet:
    """Take a pandas DataFrame. A level of its index counts as a column if it is named like one."""
    check_rows(len(frame), source)
    columns = [(str(title), values) for title, values in frame.items()]
    for level, title in enumerate(frame.index.names):
        name = column_name(str(title), layout)[0]
        if name in layout.names and name not in layout.never_in_index and title not in frame.columns:
            columns.append((title, frame.index.get_level_values(level).to_series()))
    header = read_header([title for title, _ in columns], source, layout)
    sheet = Sheet(source, "entry", places=list(range(1, len(frame) + 1)))
    sheet.units, sheet.absent = header.units, frozenset(layout.names) - set(header.names)
    sheet.columns = {name: [""] * len(frame) for name in sheet.absent}
    for name, (_, values) in zip(header.names, columns, strict=False):
        if name in layout.names:
            sheet.columns[name] = _texts(sheet, name, values.astype(object).where(values.notna(), None).tolist())
    return sheet


def cell_text(value: object) -> str | None:
    """A value as a table would spell it, or None if no cell could hold it."""
    if isinstance(value, str):
        return str(value)
    if value is None:
        return ""
    if isinstance(value, _SPELLED_BY_STR):
        try:
            return str(value) if value == value else ""
        except (ValueError, ArithmeticError):  # an integer of thousands of digits, or a signalling NaN
            return None
    return None


def _gathered(records: list[Any], sheet: Sheet, layout: Layout) -> dict[str, list[Any]]:
    """The columns of the records that can be used. The sheet gets their places, and the others' problems."""
    rows = []
    shapes: dict[tuple[object, ...], tuple[dict[str, object], list[str]]] = {}
    for place, record in enumerate(records, 1):
        if type(record) is not dict and not isinstance(record, Mapping):
            sheet.problems[place] = [f"expected an object with {', '.join(layout.required)}, not {shown(record)}"]
            continue
        if (keys := tuple(record)) not in shapes:
            shapes[keys] = _shape(keys, layout, sheet.units)
        renamed, causes = shapes[keys]
        if causes:
            sheet.problems[place] = causes
        else:
            rows.append({name: record[key] for name, key in renamed.items()} if renamed else record)
            sheet.places.append(place)
    given = {key for keys, (renamed, _) in shapes.items() for key in renamed or keys}
    return {name: [row.get(name) for row in rows] for name in layout.names if name in given}


def _shape(keys: tuple[object, ...], layout: Layout, units: dict[str, str]) -> tuple[dict[str, object], list[str]]:
    """The key of each column, unless all have their own names, and what is wrong with the keys."""
    found: dict[str, object] = {}
    causes = []
    for key in keys:
        name, unit = column_name(str(key), layout)
        if name in found:
            causes.append(f"the keys {shown(found[name])} and {shown(key)} mean the same")
        elif name in layout.names:
            found[name] = key
            if units.setdefault(name, unit) != unit:
                causes.append(f"the key {shown(key)} has another unit than in the entries before")
        elif layout.optional and name not in ("", *REMARKS) and len(causes) < 10:
            causes.append(unknown("key", key, layout.names))
    causes += [f"{name} is missing" for name in layout.required if name not in found and name not in layout.waived]
    return {} if all(name == key for name, key in found.items()) else found, causes


def _texts(sheet: Sheet, name: str, values: list[Any]) -> list[str]:
    """Passing a column of text through whole saves 6% of the benchmark's JSON upload."""
    if set(map(type, values)) <= {str}:
        return values
    cells = list(map(cell_text, values))
    for row in (row for row, cell in enumerate(cells) if cell is None) if None in cells else ():
        sheet.report(row, f"{name} must be text or a number")
    return [cell or "" for cell in cells]
