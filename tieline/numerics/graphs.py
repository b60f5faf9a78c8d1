"""Graphs given as lists of pairs."""

import numpy as np

from tieline.numerics.arrays import Flags, Integers, Positions, indices


def components(size: int, first: Positions, second: Positions) -> Integers:
    """Label the groups that the given pairs join, from 0 up in the order of their first members.

    SciPy's would first need a sparse array, and building that costs 15% of a small grid's first estimate.
    """
    check_pairs(size, first, second)
    lowest, one, other = np.arange(size), first.astype(np.int64), second.astype(np.int64)
    while len(apart := np.flatnonzero(one != other)):
        # The higher of two groups hangs on the lower, and then every member on its root.
        one, other = one[apart], other[apart]
        np.minimum.at(lowest, np.maximum(one, other), np.minimum(one, other))
        while ((further := lowest[lowest]) != lowest).any():
            lowest = further
        one, other = lowest[one], lowest[other]
    return (np.cumsum(lowest == np.arange(size)) - 1)[lowest]


def largest_piece(among: Flags, first: Positions, second: Positions, size: Integers | int = 1) -> Flags:
    """The largest group that the pairs join among these vertices, each of which counts for its size."""
    within = among[first] & among[second]
    piece = components(len(among), first[within], second[within])
    largest: Flags = piece == np.argmax(np.bincount(piece, size * among))
    return largest


def check_pairs(size: int, first: Positions, second: Positions) -> None:
    if len(first) != len(second) or (len(first) and max(indices(first).max(), indices(second).max()) >= size):
        raise ValueError("a pair lies outside the graph")
