"""Tables as the sheets of an xlsx workbook, in which text is never a formula."""

import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from tieline.formats.files import replacing
from tieline.model.errors import InputError

MOST_ROWS = 2**20 - 1  # of a sheet, under its headings
_LONGEST_TEXT = 32_767
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def require_excel(path: Path) -> None:
    if find_spec("openpyxl") is None:
        raise InputError(f"{path}: writing a workbook needs openpyxl; run: pip install 'tieline[excel]'")


def write_workbook(tables: Iterable[tuple[str, Mapping[str, Sequence[Any]]]], path: Path) -> None:
    """A table that is too long for one sheet goes on in `name 2`, `name 3` and so on."""
    require_excel(path)
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def text(value: str) -> Any:
        spelled = _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], value)
        cell = WriteOnlyCell(sheet, spelled if len(spelled) <= _LONGEST_TEXT else spelled[: _LONGEST_TEXT - 3] + "...")
        cell.data_type = "s"
        if value.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # keeps it text when someone edits the cell
        return cell

    with replacing(path) as file:
        book = Workbook(write_only=True)
        for name, columns in tables:
            rows, count = zip(*columns.values(), strict=True), max(map(len, columns.values()))
            for part, _ in enumerate(range(0, count or 1, MOST_ROWS), 1):
                sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
                sheet.freeze_panes = "A2"
                for at, heading in enumerate(columns, 1):
                    sheet.column_dimensions[get_column_letter(at)].width = max(len(heading) + 2, 12)
                sheet.append(list(columns))
                for row in islice(rows, MOST_ROWS):
                    sheet.append([text(value) if isinstance(value, str) else value for value in row])
        book.save(file)
