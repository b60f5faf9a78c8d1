"""Arrays, by the type of their entries."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
# Unsigned, so that numba emits no test for a negative index.
Indices = NDArray[np.uint32]
Codes = NDArray[np.int8]
Flags = NDArray[np.bool_]
Bits = NDArray[np.uint8]
Texts = NDArray[np.object_]
# Any type of whole numbers that can pick rows.
Positions = Integers | Indices

# The kernels compute on floats, or on the residues of `arithmetic`, which are int64.
Field = NDArray[np.float64 | np.int64]
InField = TypeVar("InField", Floats, Integers)


def indices(values: NDArray[np.integer]) -> Indices:
    return np.ascontiguousarray(values, dtype=np.uint32)


def runs(first: Positions, length: Integers) -> tuple[Integers, Integers]:
    """The ranges of these lengths from these firsts, end to end: where each starts, and their members."""
    start = np.concatenate([[0], np.cumsum(length)])
    return start, np.arange(start[-1]) + np.repeat(first - start[:-1], length)
