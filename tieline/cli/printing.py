"""Plain text for a terminal or a pipe. It has no markup, so users' names print as they were typed."""

import errno
import math
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence, Sized
from itertools import islice
from typing import NamedTuple, TextIO

MISSING = "-"
MOST_ROWS = 20
_WIDEST_PROSE = 100


class Column(NamedTuple):
    """Numbers if it has `decimals`, and text otherwise."""

    heading: str
    values: Iterable[object]
    decimals: int | None = None
    unit: str = ""


def say(text: str) -> None:
    """Print a result."""
    _write(text, sys.stdout)


def warn(text: str) -> None:
    """Print a warning, an error or progress."""
    _write(text, sys.stderr)


def number(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return MISSING
    return f"{value:z.{decimals}f}" if abs(value) < 1e7 else f"{value:.2e}"


def counted(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def grid_size(buses: Sized, branches: Sized, areas: Sized) -> str:
    sizes = counted(len(buses), "bus", "buses"), counted(len(branches), "branch", "branches")
    return ", ".join([*sizes, counted(len(areas), "area")])


def paragraph(text: str, lead: str = "") -> str:
    """Text wrapped to the terminal, hanging from `lead`."""
    width = max(min(shutil.get_terminal_size().columns, _WIDEST_PROSE), len(lead) + 20)
    return textwrap.fill(
        _visible(text),
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def labelled(texts: Mapping[str, str], indent: int = 12) -> str:
    """Each text as a paragraph that hangs from its label."""
    return "\n".join(paragraph(text, label.ljust(indent)) for label, text in texts.items())


def section(title: str, total: int, body: str, most: int | None) -> str:
    """For a body that shows at `most` so many of `total` rows. With none there is no section."""
    if most is not None and total > most:
        body += f"\n... and {total - most:,} more; --all shows them"
    return f"\n\n{title}\n{body}" if total else ""


def table(columns: Sequence[Column], most: int | None = None) -> str:
    """A line for each of at `most` so many rows. No cell is cut or wrapped, so `grep` and `awk` work."""
    with_units = any(column.unit for column in columns)
    lines = zip(*(_aligned(column, with_units, most) for column in columns), strict=True)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)


def _aligned(column: Column, with_units: bool, most: int | None) -> list[str]:
    cells = [column.heading, column.unit] if with_units else [column.heading]
    for value in islice(column.values, most):
        if column.decimals is not None and isinstance(value, int | float):
            cells.append(number(value, column.decimals))
        else:
            cells.append(_visible(str(value)) or MISSING)
    widths = [_width(cell) for cell in cells]
    widest = max(widths)
    padded = zip(cells, (" " * (widest - width) for width in widths), strict=True)
    return [cell + gap if column.decimals is None else gap + cell for cell, gap in padded]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def _visible(line: str) -> str:
    """Spell out control characters, with which a name in a file could otherwise drive the terminal."""
    return line if line.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    shown = "\n".join(map(_visible, text.split("\n")))
    try:
        print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # This is how Windows reports a pipe whose reader has left.
        if sys.platform == "win32" and error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise
