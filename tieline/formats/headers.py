"""Finding a table's header, and which column each of its cells names."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tieline.formats.names import shown, squeezed, unknown
from tieline.model.errors import InputError

MOST_TITLE_ROWS = 50
MOST_COLUMNS = 1000
REMARKS = ("name", "note", "notes", "comment", "comments", "description", "remark", "remarks", "index")
_LONGEST_NAME = 100
_WITH_UNIT = re.compile(r"(.+?)(?:[(\[](.*)[)\]]| in (.+)|[_ /]([kmg]?(?:w|var|v)|k?a|pu|deg|rad|utc))", re.IGNORECASE)


class Layout(NamedTuple):
    """The columns that a kind of table has.

    `aliases` lists each one's other names. `waived` are required columns that some tables can do without, which
    their reader sees to. `label` is the column whose text is the user's own, and not the grid's. `never_in_index`
    are columns that came after release 0.1.0, which passed over a data frame's index of such a name.
    """

    required: tuple[str, ...]
    optional: tuple[str, ...]
    aliases: Mapping[str, str]
    label: str
    waived: tuple[str, ...] = ()
    never_in_index: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + self.optional


class Header(NamedTuple):
    """A name for each column up to the last that has one, and the units that some of them give."""

    names: list[str]
    units: dict[str, str]


def aliases(**others: str) -> dict[str, str]:
    """From each spelling to its name, given each name's other spellings with spaces between."""
    return {squeezed(other): name for name, spellings in others.items() for other in (name, *spellings.split())}


def column_name(cell: str, layout: Layout) -> tuple[str, str]:
    """The column that a header's cell names, and its unit, as in `Value (MW)`."""
    text = cell.strip()[:_LONGEST_NAME]
    if name := layout.aliases.get(squeezed(text)):
        return name, ""
    if (match := _WITH_UNIT.fullmatch(text)) and (name := layout.aliases.get(squeezed(match[1]))):
        return name, (match[2] or match[3] or match[4] or "").strip()
    return "" if re.fullmatch(r"Unnamed: \d+", text) else text.lstrip("\ufeff").lower(), ""


def likeness(cells: Sequence[str], layout: Layout) -> int:
    """How many of the required columns a row names."""
    return len({column_name(cell, layout)[0] for cell in set(cells[:MOST_COLUMNS])} & set(layout.required))


def read_header(cells: Sequence[str], place: str, layout: Layout) -> Header:
    width = max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)
    if width > MOST_COLUMNS:
        raise InputError(f"{place}: there are more columns than the limit of {MOST_COLUMNS:,}")
    named = [column_name(cell, layout) for cell in cells[:width]]
    names, problems = [name for name, _ in named], []
    if layout.optional:
        # A stray column is harmless only where it cannot be an optional one under another name.
        strays = [name for name in names if name not in ("", *layout.names, *REMARKS)]
        problems = [unknown("column", name, (*layout.names, "note")) for name in strays]
    else:
        exact = [squeezed(cell) for cell in cells[:width]]
        names = [own if name in exact else name for name, own in zip(names, exact, strict=True)]
    for name in (name for name in layout.names if names.count(name) > 1):
        spellings = [shown(cells[at].strip()) for at in range(width) if names[at] == name]
        problems.append(f"the column {name!r} appears twice, as {spellings[0]} and {spellings[1]}")
    missing = [name for name in layout.required if name not in names]
    if missing and (problems or set(missing) - set(layout.waived)):
        problems.insert(0, f"the header lacks {', '.join(missing)}; it reads {shown(', '.join(cells[:width]))}")
    if problems:
        raise InputError(f"{place}: {'; '.join(problems[:10])}")
    return Header(names, {name: unit for name, unit in named if unit})


def no_header(source: str, layout: Layout) -> InputError:
    return InputError(f"{source}: found no header row with the columns {', '.join(layout.required)}")


def data_above(title: Sequence[Sequence[str]], header: Header) -> dict[int, list[str]]:
    """The rows above a header that are too full to be its title."""
    return {
        line: [f"this looks like data, but the header is below it, in row {len(title) + 1}"]
        for line, cells in enumerate(title, 1)
        if len(cells) >= len(header.names) >= sum(map(bool, cells)) > 3 and not cells[0].startswith("#")
    }
