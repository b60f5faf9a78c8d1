"""Linear networks, from a JSON file or from dictionaries and arrays of the same shape."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from tieline.formats.cases import linear_cases
from tieline.formats.files import FilePath, read_bytes
from tieline.formats.json_text import parse_json
from tieline.formats.names import shown, unknown
from tieline.model.errors import InputError
from tieline.model.linear import LinearArea, LinearNetwork
from tieline.numerics.arrays import Floats

LINEAR_FORMAT = 1
_KEYS = ("format", "name", "credit", "areas")
_NEEDED = ("id", "states", "H", "readings", "sigmas")
# Within this, the squares of numbers over sigmas cannot overflow.
_LARGEST = 1e50

LinearSource = FilePath | Mapping[str, Any] | LinearNetwork


def read_linear(source: LinearSource) -> LinearNetwork:
    """Read a linear network from a JSON file, a bundled case's name, or a dictionary like the file's.

    Each of its `areas` has an `id`, `states`, `H`, `readings` and `sigmas`, as lists or arrays.
    """
    if isinstance(source, LinearNetwork):
        return source
    if isinstance(source, Mapping):
        return _network({"format": LINEAR_FORMAT, **source}, "network", "network")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a file, a case's name or a dictionary with 'areas', not {type(source).__name__}")
    path = Path(source)
    if not os.path.isfile(path):  # noqa: PTH113  Path's own raises on a name that is too long
        path = linear_cases().get(str(source).lower(), path)
    try:
        data = read_bytes(path)
    except InputError as error:
        raise InputError(f"{error}; the bundled linear networks are {', '.join(linear_cases())}") from None
    return _network(parse_json(data, str(source)), str(source), path.stem)


def _network(document: Any, source: str, name: str) -> LinearNetwork:
    if not isinstance(document, dict) or "format" not in document or "buses" in document:
        raise InputError(f'{source}: not a linear network, which is an object with "format": 1 and "areas"')
    version = document["format"]
    if isinstance(version, bool) or not isinstance(version, Real) or version != LINEAR_FORMAT:
        raise InputError(f"{source}: format must be the number 1 for this Tieline, not {shown(version)}")
    problems = [unknown("key", key, _KEYS) for key in document if key not in _KEYS]
    name, credit = document.get("name") or name, document.get("credit") or ""
    if not isinstance(name, str) or not isinstance(credit, str):
        problems.append("name and credit must be text")
    if not (records := _listed(document.get("areas"))):
        problems.append("areas must be a list of at least one area")
    areas = []
    for place, record in enumerate(records or [], 1):
        label = _name(record.get("id")) if isinstance(record, Mapping) else None
        causes: list[str] = []
        if area := _area(record, causes):
            areas.append(area)
        where = f"area {shown(label)}" if label else f"entry {place} of areas"
        problems += [f"{where}: {cause}" for cause in causes]
    problems += [f"two areas have the id {shown(label)}" for label in _repeated([area.id for area in areas])]
    if problems:
        raise InputError.listing(source, problems)
    return LinearNetwork(name, credit, tuple(areas))


def _area(record: Any, problems: list[str]) -> LinearArea | None:
    if not isinstance(record, Mapping):
        problems.append(f"must be an object with {', '.join(_NEEDED)}")
        return None
    keys = (*_NEEDED, "sensors")
    problems += [unknown("key", key, keys) for key in record if key not in keys]
    problems += [f"{key} is missing" for key in _NEEDED if key not in record]
    if problems:
        return None
    if not (label := _name(record["id"])):
        problems.append(f"id must be text or a whole number, not {shown(record['id'])}")
    states = _names(record["states"], "states", problems)
    if not states and not problems:
        problems.append("states is empty")
    if (rows := _listed(record["H"])) is None:
        problems.append(f"H must be a list of rows, not {shown(record['H'])}")
    if problems or rows is None or label is None:
        return None

    count, each_row = len(rows), "row of H"
    matrix = [_numbers(row, f"H, row {k}", len(states), "state", problems) for k, row in enumerate(rows, 1)]
    readings = _numbers(record["readings"], "readings", count, each_row, problems, gaps=True)
    given = record["sigmas"]
    if _listed(given) is None:
        sigmas = _numbers([given], "sigmas", 1, each_row, problems)
    else:
        sigmas = _numbers(given, "sigmas", count, each_row, problems)
    for row in np.flatnonzero(sigmas < 1 / _LARGEST):
        problems.append(f"sigmas, row {row + 1}: must be positive (1e-50 at least), not {sigmas[row]:g}")
    sensors = _names(record.get("sensors", range(1, count + 1)), "sensors", problems)
    if not problems and len(sensors) != count:
        problems.append(f"sensors: needs one name for each row of H, which makes {count}, but has {len(sensors)}")
    if problems:
        return None
    arrays = np.reshape(matrix, (count, len(states))), readings, np.resize(sigmas, count)
    for array in arrays:
        array.setflags(write=False)
    return LinearArea(label, states, sensors, *arrays)


def _listed(value: Any) -> list[Any] | None:
    """The items of a list, an array, or a sparse matrix."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    if hasattr(value, "__array__"):
        # A masked entry becomes None.
        value = np.asanyarray(value).tolist()
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | bytes) else None


def _name(value: Any) -> str | None:
    """Without the spaces around it, which would quietly make two states of a shared one."""
    if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < _LARGEST:
        return str(value)
    return value.strip() or None if isinstance(value, str) else None


def _names(given: Any, key: str, problems: list[str]) -> tuple[str, ...]:
    if (values := _listed(given)) is None:
        problems.append(f"{key} must be a list of names, not {shown(given)}")
        return ()
    names = []
    for place, value in enumerate(values, 1):
        if name := _name(value):
            names.append(name)
        else:
            problems.append(f"{key}, entry {place}: a name is text or a whole number, not {shown(value)}")
    problems += [f"{key}: {shown(name)} is listed twice" for name in _repeated(names)]
    return tuple(names)


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _numbers(given: Any, where: str, count: int, each: str, problems: list[str], gaps: bool = False) -> Floats:
    numbers = np.full(count, np.nan)
    if (values := _listed(given)) is None:
        problems.append(f"{where}: must be a list of numbers, not {shown(given)}")
    elif len(values) != count:
        problems.append(f"{where}: needs one number for each {each}, which makes {count}, but has {len(values)}")
    else:
        for k, value in enumerate(values):
            real = isinstance(value, float | int | Real) and not isinstance(value, bool)
            if real and -_LARGEST <= value <= _LARGEST:
                numbers[k] = value
            elif not (gaps and (value is None or (isinstance(value, float | np.floating) and math.isnan(value)))):
                cause = "is not between -1e50 and 1e50" if real else "is not a number"
                problems.append(f"{where}, {'column' if each == 'state' else 'row'} {k + 1}: {shown(value)} {cause}")
    return numbers
