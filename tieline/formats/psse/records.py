"""A PSS/E record, whether it came from RAW or from RAWX. Tables and fields go by RAWX's names."""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from tieline.formats.tools.elements import Element
from tieline.model.errors import InputError

TEXT_FIELDS = frozenset(
    "name ckt loadid shntid machid imid swdid eqid type met vecgrp rmidnt model text".split()  # noqa: SIM905
)
_STATUSES = {-1: False, 0: False, 1: True, 2: True}  # a switching device of status 2 is stuck closed


class Record(Element):
    """`table` and `index` are its place in the file, as in "line 12"."""

    @property
    def name(self) -> str:
        return f"{self.table} {self.index}"

    def number(self, key: str, default: float | None = None) -> float:
        value = self.values.get(key, default)
        if type(value) is float and math.isfinite(value):
            return value
        if not math.isfinite(value := self.limit(key, default)):
            raise InputError(f"{key} must be a finite number")
        return value

    def limit(self, key: str, default: float | None = None) -> float:
        """A number that may be infinite."""
        return super().number(key, default)

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def bus(self, key: str = "ibus", default: int | None = None) -> int:
        """A minus sign only marks a branch's metered end."""
        return abs(self.whole(key, default))

    def label(self, key: str) -> str:
        """A circuit's or a machine's id. Blanks before it count, and those after it do not."""
        return self.text(key).rstrip() if self.has(key) else "1"

    def in_service(self) -> bool:
        if (status := self.whole("stat", 1)) not in _STATUSES:
            raise InputError(f"the status must be 0 or 1, not {status}")
        return _STATUSES[status]


class Tables(defaultdict[str, list[Record]]):
    """A case's records by table, and notes on whatever else its file held."""

    def __init__(self) -> None:
        super().__init__(list)
        self.notes: list[str] = []


def values_of(names: Iterable[str], cells: Iterable[object]) -> dict[str, object]:
    """The fields that are given. One that is no number stays text, and is refused only if it is used."""
    return {
        name: cell if name in TEXT_FIELDS or not isinstance(cell, str) else _number(cell)
        for name, cell in zip(names, cells, strict=False)
        if cell is not None and name != "-"
    }


def _number(text: str) -> float | str | None:
    if "_" not in text:
        with suppress(ValueError):
            number = float(text.replace("D", "E").replace("d", "e"))  # Fortran's double precision
            return text if math.isnan(number) else number
    return text if text.strip() else None
