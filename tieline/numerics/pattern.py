"""The order of elimination and the factor's sparsity, worked out once for a graph.

A variable is a pair of unknowns, and an entry of a matrix is a 2x2 block. The *kept* variables come last, and
a partial factor stops before them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from tieline.numerics.arrays import Bits, Flags, Indices, Integers, Positions, indices
from tieline.numerics.compile import kernel
from tieline.numerics.graphs import check_pairs


class Slots(NamedTuple):
    """Where entries (i, j) are stored. `flipped` is 1 where the stored block is (j, i)."""

    slot: Indices
    flipped: Bits


@dataclass(frozen=True, eq=False)
class Pattern:
    """The lower triangle of a factor, by columns in the order of elimination.

    Column k is variable `order[k]`. Its blocks are `start[k]` to `start[k + 1]`: the diagonal, then the others
    in order, with `row` their variables. Row k's blocks left of the diagonal are `left_slot[left_start[k]:
    left_start[k + 1]]`, and lie in the columns `left_column`, in order. Column k and the next `twins[k]` are
    all eliminated, and have the same rows below themselves: they are part of one supernode.
    """

    eliminated: int
    order: Indices
    rank: Indices
    start: Indices
    row: Indices
    left_start: Indices
    left_slot: Indices
    left_column: Indices
    twins: Indices

    @classmethod
    def of(cls, first: Positions, second: Positions, keep: Flags) -> "Pattern":
        """For a symmetric matrix with entries at (first, second), one variable for each flag in `keep`."""
        size = len(keep)
        graph = adjacency(size, first, second)
        order = indices(_order(*graph, keep))
        rank = np.empty_like(order)
        rank[order] = np.arange(size)
        eliminated = size - int(np.count_nonzero(keep))
        return cls(eliminated, order, rank, *_analyse(*graph, order, rank, eliminated))

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def kept(self) -> Indices:
        return self.order[self.eliminated :]

    @property
    def kept_blocks(self) -> slice:
        return slice(int(self.start[self.eliminated]), None)

    def kept_structure(self) -> tuple[Indices, Indices]:
        """`start` and `row` of the kept columns alone, with the kept variables numbered from 0."""
        start = self.start[self.eliminated :]
        return start - start[0], self.rank[self.row[self.kept_blocks]] - np.uint32(self.eliminated)

    def locate(self, first: Indices, second: Indices) -> Slots:
        """Find entries that the pattern was built with."""
        return Slots(*_locate(self.start, self.row, self.rank, indices(first), indices(second)))


def adjacency(size: int, first: Positions, second: Positions) -> tuple[Indices, Indices]:
    """Vertex v has the neighbours `other[start[v]:start[v + 1]]`: itself among them, in order, and each once.

    This saves 5 to 9% of a first estimate over SciPy's sparse arrays.
    """
    check_pairs(size, first, second)
    start, other = np.zeros(size + 1, np.uint32), np.empty(2 * len(first) + size, np.uint32)
    scratch = np.zeros((3, size + 1), np.uint32), np.empty_like(other)
    _list_neighbours(indices(first), indices(second), start, other, *scratch)
    return start, other[: start[-1]]


def _order(start: Indices, other: Indices, keep: Flags) -> Integers:
    """A minimum-degree order with the kept variables moved to the end."""
    if len(keep) < 3:
        return np.argsort(keep, kind="stable")
    # SciPy offers SuperLU's ordering only as part of a factorisation; dropping every entry makes that cheap.
    column = np.repeat(np.arange(len(keep), dtype=np.uint32), np.diff(start))
    upper = np.flatnonzero(other <= column)
    row, diagonal = other.view(np.int32)[upper], other[upper] == column[upper]
    ends = np.append(0, np.flatnonzero(diagonal) + 1).astype(np.int32)
    matrix = sparse.csc_array((np.where(diagonal, 1e30, 1.0), row, ends), (len(keep), len(keep)))
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1.0,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options=options,
    )
    return np.lexsort((factor.perm_c, keep))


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


@kernel
def _analyse(
    edge_start: Indices, edge: Indices, order: Indices, rank: Indices, eliminated: int
) -> tuple[Indices, Indices, Indices, Indices, Indices, Indices]:
    """Row k of the factor is the union of the paths from its neighbours up the elimination tree (Liu, 1990)."""
    n = len(order)
    parent, mark = np.empty(n, np.int64), np.empty(n, np.int64)
    start, left_start = np.zeros(n + 1, np.uint32), np.zeros(n + 1, np.uint32)
    for k in range(n):
        parent[k], mark[k] = n, k
        for e in range(edge_start[order[k]], edge_start[order[k] + 1]):
            j = np.int64(rank[edge[e]])
            while j < k and mark[j] != k:
                mark[j] = k
                start[j + 1] += 1
                left_start[k + 1] += 1
                parent[j] = min(parent[j], k)
                j = parent[j]
    for k in range(n):
        start[k + 1] += start[k] + 1
        left_start[k + 1] += left_start[k]

    row, free = np.zeros(np.int64(start[n]), np.uint32), np.empty(n, np.int64)
    for k in range(n):
        mark[k], free[k], row[start[k]] = k, start[k], order[k]
        for e in range(edge_start[order[k]], edge_start[order[k] + 1]):
            j = np.int64(rank[edge[e]])
            while j < k and mark[j] != k:
                mark[j] = k
                free[j] += 1
                row[free[j]] = order[k]
                j = parent[j]

    below = np.int64(left_start[n])
    left_slot, left_column = np.zeros(below, np.uint32), np.zeros(below, np.uint32)
    for c in range(n):
        free[c] = left_start[c]
    for c in range(n):
        for p in range(np.int64(start[c]) + 1, np.int64(start[c + 1])):
            k = rank[row[p]]
            left_slot[free[k]], left_column[free[k]] = p, c
            free[k] += 1
    twins = np.zeros(n, np.uint32)
    for c in range(eliminated - 2, -1, -1):
        if parent[c] == c + 1 and start[c + 1] - start[c] == start[c + 2] - start[c + 1] + 1:
            twins[c] = twins[c + 1] + 1
    return start, row, left_start, left_slot, left_column, twins


@kernel
def _locate(start: Indices, row: Indices, rank: Indices, first: Indices, second: Indices) -> tuple[Indices, Bits]:
    """A search within each column, which saves up to 8% of a first estimate over `np.searchsorted`."""
    slot, flipped = np.empty(len(first), np.uint32), np.empty(len(first), np.uint8)
    for e in range(len(first)):
        i, j = rank[first[e]], rank[second[e]]
        flipped[e] = i < j
        low, high = np.int64(start[min(i, j)]), np.int64(start[min(i, j) + 1]) - 1
        while low < high:
            middle = (low + high) >> 1
            if rank[row[middle]] < max(i, j):
                low = middle + 1
            else:
                high = middle
        if rank[row[low]] != max(i, j):
            raise ValueError("an entry lies outside the pattern")
        slot[e] = low
    return slot, flipped
