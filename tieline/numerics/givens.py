"""The same factor as Cholesky's, built from the rows of H without forming H^T W H.

Rows are rotated in one at a time by square-root-free Givens rotations (Gentleman, 1973; George and Heath,
1980), which keeps the digits that the normal equations square away. The kept columns are factored too: their
rows are this factor's equivalent.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tieline.numerics.arrays import Field, Floats, Indices, Positions, indices, runs
from tieline.numerics.compile import kernel
from tieline.numerics.factor import Factor
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.pattern import Pattern

# A row's remainder with less weight than this would overflow L.
_NEGLIGIBLE = 1e-150


class SparseRows(NamedTuple):
    """Row i has the pairs `entries[start[i]:start[i + 1]]`, on variables that the pattern joins."""

    start: Positions
    variable: Positions
    entries: Field
    weight: Floats

    @classmethod
    def of(cls, jacobian: Jacobian, weight: Field) -> "SparseRows":
        """A row of weight 0 is empty."""
        support = jacobian.support
        length = support.terms[jacobian.site] * (weight != 0)
        start, term = runs(support.start[jacobian.site], length)
        direction = np.repeat(jacobian.direction, length, axis=0)
        entries = direction[:, :1] * jacobian.blocks[term, :2] + direction[:, 1:] * jacobian.blocks[term, 2:]
        return cls(start, support.variable[term], entries, np.asarray(weight, float))

    @classmethod
    def of_factor(cls, start: Indices, variable: Indices, blocks: Floats) -> "list[SparseRows]":
        """The rows of L^T, weighted by D, from factored columns."""
        pivots, columns = blocks[start[:-1]], blocks.copy()
        columns[start[:-1], ::3] = 1.0
        return [cls(start, variable, columns[:, half::2], pivots[:, 3 * half]) for half in (0, 1)]

    @classmethod
    def dense(cls, variables: Indices, rows: Floats) -> "SparseRows":
        """Each has a pair for every one of the `variables`."""
        count = len(rows)
        return cls(
            np.arange(count + 1) * len(variables), np.tile(variables, count), rows.reshape(-1, 2), np.ones(count)
        )

    def matrix(self, size: int) -> sparse.csr_array:
        """W^(1/2) H, with two columns for each of `size` variables."""
        entries = self.entries * np.repeat(np.sqrt(self.weight), np.diff(self.start))[:, None]
        columns = 2 * self.variable[:, None].astype(np.int64) + np.arange(2)
        return sparse.csr_array((entries.ravel(), columns.ravel(), 2 * self.start), (len(self.weight), 2 * size))


def rotate(pattern: Pattern, prior: Floats, groups: Iterable[SparseRows], scale: Floats | None = None) -> Factor:
    """The factor of diag(prior) + the sum of weight h^T h over all rows. `scale` defaults to its diagonal."""
    blocks, diagonal = np.zeros((len(pattern.row), 4)), prior.copy()
    heads = pattern.start[pattern.rank]
    blocks[heads, ::3] = prior
    for start, variable, entries, weight in groups:
        rows = indices(start), indices(variable), np.ascontiguousarray(entries, float), np.ascontiguousarray(weight)
        _rotate(pattern.start, pattern.row, pattern.rank, blocks, *rows, diagonal)
    scale = diagonal if scale is None else scale
    pivots = blocks[heads, ::3]
    reciprocals = np.divide(1.0, pivots, out=np.zeros(pivots.shape), where=pivots > 1e-30 * scale)
    reciprocals[pattern.kept] = 0.0
    return Factor(pattern, blocks, scale, reciprocals)


@kernel
def _rotate(
    start: Indices,
    row: Indices,
    rank: Indices,
    a: Floats,
    row_start: Indices,
    variable: Indices,
    entries: Floats,
    weight: Floats,
    scale: Floats,
) -> None:
    """Each row x, of weight w, climbs the elimination tree from its first variable until nothing is left."""
    n = len(rank)
    x = np.zeros((n, 2))
    for i in range(len(weight)):
        w, k = weight[i], n
        for t in range(row_start[i], row_start[i + 1]):
            k = min(k, int(np.int64(rank[variable[t]])))
            for half in range(2):
                x[variable[t], half] = entries[t, half]
                scale[variable[t], half] += w * entries[t, half] ** 2
        while k < n:
            head, end = np.int64(start[k]), np.int64(start[k + 1])
            v = row[head]
            for half in range(2):
                lead, x[v, half] = x[v, half], 0.0
                if not w * lead * lead > _NEGLIGIBLE:
                    continue
                pivot = a[head, 3 * half] + w * lead * lead
                cosine, sine = a[head, 3 * half] / pivot, w * lead / pivot
                a[head, 3 * half], w = pivot, w * cosine
                if half == 0:
                    x[v, 1], a[head, 2] = x[v, 1] - lead * a[head, 2], cosine * a[head, 2] + sine * x[v, 1]
                for p in range(head + 1, end):
                    for side in range(2):
                        old, value = a[p, 2 * side + half], x[row[p], side]
                        x[row[p], side] = value - lead * old
                        a[p, 2 * side + half] = cosine * old + sine * value
            if w == 0:
                for p in range(head + 1, end):
                    x[row[p], 0] = x[row[p], 1] = 0.0
                break
            k = int(np.int64(rank[row[head + 1]])) if head + 1 < end else n
