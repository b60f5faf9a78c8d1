"""The row space of a matrix of residues, which grows a row at a time on a factor's pattern.

It is stored as L^T is in `factor`: each unknown that is `taken` leads one row, with a 1. Unknown `2 v + half`
is that half of variable v.
"""

from dataclasses import dataclass

import numpy as np

from tieline.numerics.arithmetic import multiply, subtract
from tieline.numerics.arrays import Flags, Indices, Integers, indices, runs
from tieline.numerics.blocks import reciprocal
from tieline.numerics.compile import kernel
from tieline.numerics.givens import SparseRows
from tieline.numerics.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Echelon:
    pattern: Pattern
    blocks: Integers
    taken: Flags

    @classmethod
    def empty(cls, pattern: Pattern) -> "Echelon":
        return cls(pattern, np.zeros((len(pattern.row), 4), np.int64), np.zeros((pattern.size, 2), bool))

    def insert(self, rows: SparseRows) -> Integers:
        """Add rows in order. For each, the unknown that it now leads, or -1 if the earlier ones imply it."""
        pattern, entries = self.pattern, np.ascontiguousarray(rows.entries, np.int64)
        given = indices(rows.start), indices(rows.variable), entries
        return _insert(pattern.start, pattern.row, pattern.rank, self.blocks, self.taken, *given)

    def among_kept(self, unknowns: Integers) -> Integers:
        """Renumber unknowns as `Pattern.kept_structure` does. All others, and -1, become negative."""
        column = self.pattern.rank.astype(np.int64)[unknowns >> 1] - self.pattern.eliminated
        return np.where(unknowns < 0, -1, 2 * column + (unknowns & 1))


def rows_led_by(unknowns: Integers, start: Indices, variable: Indices, blocks: Integers) -> SparseRows:
    """Read rows out of an echelon form's columns. Here an unknown is `2 column + half`."""
    column, half = unknowns >> 1, unknowns & 1
    length = np.diff(start.astype(np.int64))[column]
    offsets, slot = runs(start[column], length)
    entries = blocks.reshape(-1, 2, 2)[slot, :, np.repeat(half, length)]
    entries[offsets[:-1], 0] = 0
    entries[offsets[:-1], half] = 1
    return SparseRows(offsets, variable[slot], entries, np.ones(len(unknowns)))


@kernel
def _insert(
    start: Indices,
    row: Indices,
    rank: Indices,
    a: Integers,
    taken: Flags,
    row_start: Indices,
    variable: Indices,
    entries: Integers,
) -> Integers:
    """Each row x climbs the elimination tree, and stays at the first unknown that it has and no row leads."""
    n = len(rank)
    x, landed = np.zeros((n, 2), np.int64), np.full(len(row_start) - 1, -1)
    for i in range(len(landed)):
        k = n
        for t in range(row_start[i], row_start[i + 1]):
            k = min(k, int(np.int64(rank[variable[t]])))
            for half in range(2):
                x[variable[t], half] = entries[t, half]
        while k < n and landed[i] < 0:
            head, end = np.int64(start[k]), np.int64(start[k + 1])
            v = np.int64(row[head])
            for half in range(2):
                lead, x[v, half] = x[v, half], 0
                if lead == 0:
                    continue
                if taken[v, half]:
                    if half == 0:
                        x[v, 1] = subtract(x[v, 1], multiply(lead, a[head, 2]))
                    for p in range(head + 1, end):
                        for side in range(2):
                            x[row[p], side] = subtract(x[row[p], side], multiply(lead, a[p, 2 * side + half]))
                    continue
                inverse = reciprocal(lead, 0)
                taken[v, half], landed[i] = True, 2 * v + half
                if half == 0:
                    a[head, 2], x[v, 1] = multiply(x[v, 1], inverse), 0
                for p in range(head + 1, end):
                    for side in range(2):
                        a[p, 2 * side + half], x[row[p], side] = multiply(x[row[p], side], inverse), 0
            k = int(np.int64(rank[row[head + 1]])) if head + 1 < end else n
    return landed
