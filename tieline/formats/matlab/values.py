"""MATLAB's values, and its operators and functions on them. Every number is a two-dimensional array."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tieline.model.errors import InputError
from tieline.numerics.arrays import Integers

Matrix: TypeAlias = NDArray[Any]
Value: TypeAlias = Matrix | str | list[list["Value"]]

CONSTANTS: dict[str, float] = {
    "pi": math.pi,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "true": True,
    "false": False,
}


def _find(values: Matrix) -> Matrix:
    found = np.flatnonzero(values.T) + 1.0
    return found[None, :] if len(values) == 1 else found[:, None]


FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "isinf", "isnan")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    "find": _find,
}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal},
    "&": lambda left, right: truth(left) & truth(right),
    "|": lambda left, right: truth(left) | truth(right),
}
# These act element by element, like the operator beside them, only if their operands are single numbers.
_ON_SCALARS: dict[str, tuple[str, Callable[[bool, bool], bool]]] = {
    "*": (".*", lambda left, right: left or right),
    "/": ("./", lambda _, right: right),
    "^": (".^", lambda left, right: left and right),
    "&&": ("&", lambda left, right: left and right),
    "||": ("|", lambda left, right: left and right),
}


def scalar(number: float) -> Matrix:
    return np.array(number, ndmin=2)


def matrix(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise InputError("expected numbers, not text or a cell array")
    return value


def numbers(value: Value) -> Matrix:
    """The matrix with true and false as 1 and 0."""
    return matrix(value).astype(float, copy=False)


def truth(value: Value) -> Matrix:
    if np.isnan(numbers(value)).any():
        raise InputError("NaN is neither true nor false")
    return matrix(value).astype(bool)


def combined_size(left: Matrix, right: Matrix) -> int:
    try:
        return math.prod(np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise InputError(f"the sizes {_size(left.shape)} and {_size(right.shape)} do not agree") from None


def operate(symbol: str, left: Matrix, right: Matrix) -> Matrix:
    if symbol in _ON_SCALARS:
        elementwise, applies = _ON_SCALARS[symbol]
        if not applies(left.size == 1, right.size == 1):
            raise InputError(f"{symbol!r} between matrices is not supported")
        symbol = elementwise
    return _OPERATORS[symbol](left, right)


def join(parts: list[Matrix], axis: int) -> Matrix:
    """Put matrices side by side (axis 1), or one under another (axis 0)."""
    parts = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise InputError("the parts of this matrix differ in size")
    return np.concatenate(parts, axis) if parts else np.empty((0, 0))


def positions(subscript: Matrix, length: int) -> Integers:
    """The rows or columns that a subscript picks, counted from 0."""
    picked = np.flatnonzero(subscript.T) + 1 if subscript.dtype == bool else subscript.T.ravel()
    if (wrong := ~((picked >= 1) & (picked <= length) & (picked == np.floor(picked)))).any():
        raise InputError(f"subscript {picked[wrong][0]:g} is not a whole number from 1 to {length}")
    return picked.astype(np.int64) - 1


def fitted(values: Matrix, shape: tuple[int, int]) -> Matrix:
    """The right side of an assignment to part of a matrix. A row may fill a column."""
    if values.size == 1 or values.shape == shape:
        return values
    if 1 in shape and values.shape == shape[::-1]:
        return values.T
    if values.shape == (0, 0):
        raise InputError("deleting rows or columns is not supported")
    raise InputError(f"cannot put {_size(values.shape)} values in {_size(shape)} places")


def _size(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))
