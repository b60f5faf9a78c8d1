"""Wording that messages share."""

from collections.abc import Collection
from itertools import islice


def some_of(names: Collection[object], most: int | None = 10) -> str:
    """As in "4, 7, 9 and 2 more". With None for `most`, all are named."""
    named = [str(name) for name in islice(names, most)]
    rest = len(names) - len(named)
    return ", ".join(named) + (f" and {rest:,} more" if rest else "")


def listed(one: str, several: str, names: Collection[object]) -> str:
    """As in "bus 4" or "buses 4, 7, 9 and 2 more"."""
    return f"{one if len(names) == 1 else several} {some_of(names, 12)}"
