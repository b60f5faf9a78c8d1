"""Graphs given as lists of pairs. SciPy's sparse arrays would take several times as long only to be built."""

import numpy as np

from tieline.numerics.arrays import Indices, indices
from tieline.numerics.compile import Numbers, kernel


def components(size: int, first: Numbers, second: Numbers) -> Numbers:
    """Label the groups that the given pairs join, from 0 up in the order of their first members."""
    label = np.arange(size)
    _unite(*_checked(size, first, second), label)
    return label


def adjacency(size: int, first: Numbers, second: Numbers) -> tuple[Indices, Indices]:
    """Vertex v has the neighbours `other[start[v]:start[v + 1]]`: itself among them, in order, and each once."""
    first, second = _checked(size, first, second)
    start, other = np.zeros(size + 1, np.uint32), np.empty(2 * len(first) + size, np.uint32)
    _list_neighbours(first, second, start, other, np.zeros((3, size + 1), np.uint32), np.empty_like(other))
    return start, other[: start[-1]]


def _checked(size: int, first: Numbers, second: Numbers) -> tuple[Indices, Indices]:
    first, second = indices(first), indices(second)
    if len(first) != len(second) or (len(first) and max(first.max(), second.max()) >= size):
        raise ValueError("a pair lies outside the graph")
    return first, second


@kernel
def _unite(first: Indices, second: Indices, parent: Numbers) -> None:
    """Union and find, with a group's first member as its root. `parent` ends as the labels."""
    for e in range(len(first)):
        a, b = parent[first[e]], parent[second[e]]
        # Rem's algorithm: both climb, and the higher is spliced onto the lower's path.
        while parent[a] != parent[b]:
            if parent[a] < parent[b]:
                a, b = b, a
            above = parent[a]
            parent[a] = parent[b]
            a = above
    groups = 0
    for v in range(len(parent)):
        is_root = parent[v] == v
        parent[v] = groups if is_root else parent[parent[v]]
        groups += is_root


@kernel
def _list_neighbours(
    first: Indices, second: Indices, start: Indices, other: Indices, scratch: Indices, unsorted: Indices
) -> None:
    """Two counting sorts. The second transposes the symmetric lists, which puts them in order."""
    size = len(start) - 1
    begin, end, seen = scratch[0], scratch[1], scratch[2]
    for e in range(len(first)):
        end[first[e]] += 1
        end[second[e]] += 1
    for v in range(size):
        begin[v + 1] = begin[v] + end[v] + 1
        unsorted[begin[v]], end[v] = v, begin[v] + 1
    for e in range(len(first)):
        a, b = first[e], second[e]
        unsorted[end[a]] = b
        end[a] += 1
        unsorted[end[b]] = a
        end[b] += 1
    for v in range(size):
        kept = np.int64(begin[v])
        for p in range(begin[v], end[v]):
            w = unsorted[p]
            unsorted[kept] = w
            kept += seen[w] != v + 1
            seen[w] = v + 1
        end[v], start[v + 1] = kept, start[v] + kept - begin[v]
    for v in range(size):
        seen[v] = start[v]
    for v in range(size):
        for p in range(begin[v], end[v]):
            w = unsorted[p]
            other[seen[w]] = v
            seen[w] += 1
