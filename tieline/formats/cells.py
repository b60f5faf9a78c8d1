"""Numbers from the text of a sheet's cells."""

import math
import re
from contextlib import suppress

import numpy as np

from tieline.formats.names import MISSING, shown
from tieline.formats.tables import Sheet
from tieline.model.errors import InputError
from tieline.numerics.arrays import Floats

_ONE_GROUP = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '\u2019\xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
# As ledgers write it: (1.5) or 1.5-
_NEGATIVE = re.compile(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_SIGNS = _FULL_WIDTH | {ord("\N{MINUS SIGN}"): "-", ord("\N{INFINITY}"): "inf"}


def read_numbers(sheet: Sheet, *names: str) -> list[Floats]:
    """Read columns of numbers, with NaN for a missing one.

    In `1,234` or `1.234` the mark could separate thousands. It is decimal only if the sheet's other numbers
    use that mark and not the other. Trying plain `float` first saves 35% of the benchmark's CSV upload.
    """
    columns = [sheet.columns[name] for name in names]
    everything = "".join(map("".join, columns))
    if sheet.delimiter != ";" and "," not in everything and "_" not in everything:
        with suppress(ValueError):
            return [np.array([float(cell or "nan") for cell in cells]) for cells in columns]
    distinct = [set(cells) for cells in columns]
    marks = {_decimal_mark(cell) for cells in distinct for cell in cells} - {""}
    if not marks and sheet.delimiter != ";":
        marks = {"."}
    numbers = []
    for name, cells, texts in zip(names, columns, distinct, strict=True):
        values, causes = dict.fromkeys(texts, math.nan), {}
        for cell in texts:
            try:
                values[cell] = _number(cell, marks)
            except InputError as error:
                causes[cell] = f"{name} {shown(cell)} {error}"
        sheet.report_each(cells, causes)
        numbers.append(np.fromiter(map(values.__getitem__, cells), float, len(cells)))
    return numbers


def _plain(cell: str) -> str:
    text = cell.strip().lower()
    if not text.isascii():
        text = text.translate(_SIGNS)
    if text.endswith((")", "-")) and (negative := _NEGATIVE.fullmatch(text)):
        return "-" + (negative[1] or negative[2])
    return text


def _decimal_mark(cell: str) -> str:
    """The mark that this cell proves to be decimal, if any."""
    text = _plain(cell)
    if _ONE_GROUP.fullmatch(text):
        return ""
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return "," if "," in text else "." if "." in text else ""


def _number(cell: str, marks: set[str]) -> float:
    text = _plain(cell)
    if text in MISSING:
        return math.nan
    if _ONE_GROUP.fullmatch(text):
        if marks != {text[-4]}:
            whole, rest = text[:-4], text[-3:]
            mark = text[-4]
            raise InputError(f"is ambiguous; write {whole}{rest} or {whole}{mark}{rest}0")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if "_" not in text:
        with suppress(ValueError):
            return float(text.replace(",", "."))
    raise InputError("is not a number")
