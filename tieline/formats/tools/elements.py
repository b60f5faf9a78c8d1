"""One row of another tool's table, whose values are checked as they are used."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

from tieline.formats.names import shown
from tieline.model.errors import InputError

Item = TypeVar("Item")
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


@dataclass(frozen=True)
class Element:
    """None and NaN both stand for a value that is not given. Without a default, that is an error."""

    table: str
    index: int
    values: Mapping[str, Any]

    @property
    def name(self) -> str:
        return f"{self.table}-{self.index}"

    def has(self, key: str) -> bool:
        value = self.values.get(key)
        return value is not None and not (isinstance(value, float) and math.isnan(value))

    def number(self, key: str, default: float | None = None) -> float:
        if not self.has(key):
            if default is None:
                raise InputError(f"{key} is missing")
            return default
        value = self.values[key]
        if isinstance(value, str) and value in _INFINITIES:
            return _INFINITIES[value]
        if not isinstance(value, Real):
            raise InputError(f"{key} must be a number, not {shown(value)}")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        if not 0 < (value := self.number(key, default)) < math.inf:
            raise InputError(f"{key} must be a positive number, not {value:g}")
        return value

    def whole(self, key: str, default: int | None = None) -> int:
        if not (value := float(self.number(key, default))).is_integer():
            raise InputError(f"{key} must be a whole number, not {value:g}")
        return int(value)

    def flag(self, key: str, default: bool | None = None) -> bool:
        if (value := self.number(key, default)) not in (0, 1):
            raise InputError(f"{key} must be true or false, not {value:g}")
        return bool(value)

    def text(self, key: str) -> str:
        value = self.values[key] if self.has(key) else ""
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    def choice(self, key: str, choices: Collection[str]) -> str:
        if (value := self.text(key)) not in choices:
            raise InputError(f"{key} must be one of {', '.join(filter(None, choices))}, not {shown(value)}")
        return value

    def refers(self, key: str, noun: str, items: Mapping[int, Item]) -> Item:
        if (index := self.whole(key)) not in items:
            raise InputError(f"{key} is {index}, but there is no such {noun}")
        return items[index]


def read_each(source: str, *jobs: tuple[Iterable[Element], Callable[[Any], object]]) -> None:
    """Hand each element to its table's reader, and raise one error for all that fail."""
    problems = []
    for elements, read in jobs:
        for element in elements:
            try:
                read(element)
            except InputError as error:
                problems.append(f"{element.name}: {error}")
            except (ArithmeticError, ValueError):
                problems.append(f"{element.name}: a value is too large or too small to compute with")
    if problems:
        raise InputError.listing(source, problems)
