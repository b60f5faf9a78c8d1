"""Text in a legacy code page. Nothing in a file tells one page from another, but the grid's names can."""

import logging
import re
from collections.abc import Sequence

from tieline.formats.names import folded, shown
from tieline.formats.tables import Sheet
from tieline.model.errors import InputError
from tieline.model.grid import Grid

# Windows's pages with the Western one first, then those of Excel's "CSV (MS-DOS)" and "CSV (Macintosh)".
_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 852, 866)),
    "mac-roman",
]
_FIELD = re.compile(rb'[^,;\t\r\n"]+')
_BREAK = re.compile(r'[,;\t\r\n"|+]')
# What another script, or UTF-8, looks like when it is read as Windows-1252.
_GARBLED = re.compile("[^\0-\x7f]{3}|[ÂÃÐ][^\0-\x7f]|[^\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°§µ€\xa0\u2013\u2014\u2019]")
_ADVICE = "save the file as UTF-8"

_log = logging.getLogger(__name__)


def likely_pages(data: bytes, source: str, grid: Grid) -> list[str]:
    """The code pages in which the most of the grid's names appear, the most usual first."""
    sample = b"\n".join(field for field in set(_FIELD.findall(data)) if not field.isascii())
    ids = _words([*grid.bus_row, *grid.branch_row])
    known = ids | _words([*grid.buses.name.tolist(), *grid.areas])
    words: dict[str, set[str]] = {}
    for page in _PAGES:
        try:
            words[page] = _words(sample.decode(page).split("\n")) & known
        except UnicodeDecodeError:
            continue
    scores = {page: (len(found & ids), len(found)) for page, found in words.items()}
    pages = [page for page, score in scores.items() if score == max(scores.values())]
    for page in pages:
        if differing := (words[page] ^ words[pages[0]]) & ids:
            one, other = (shown(min(differing & words[each])) for each in (pages[0], page))
            raise InputError(
                f"{source}: the file is not UTF-8, and names {one} in {pages[0]} but {other} in {page}; {_ADVICE}"
            )
    return pages


def check_labels(sheet: Sheet, column: str, pages: Sequence[str], *, refuse: bool = True) -> None:
    """Of labels that the pages read differently, `refuse` those that look garbled, or else warn."""
    cells = sheet.columns[column]
    doubtful = [
        cell
        for cell in dict.fromkeys(cells)
        if not cell.isascii() and any(cell.encode(pages[0]).decode(page, "replace") != cell for page in pages[1:])
    ]
    cause = f"is not UTF-8, and the grid's names do not show its code page; {_ADVICE}"
    garbled = {cell: f"{column} {shown(cell)} {cause}" for cell in doubtful if refuse and _GARBLED.search(cell)}
    sheet.report_each(cells, garbled)
    if doubtful and not garbled:
        reading = f"is not UTF-8, and was read as {pages[0]}: if {column} {shown(doubtful[0])} is wrong"
        _log.warning("%s %s, %s", sheet.source, reading, _ADVICE)


def _words(names: Sequence[str]) -> set[str]:
    parts = (part for name in names if not name.isascii() for part in _BREAK.split(name))
    return {word for word in map(folded, parts) if not word.isascii()}
