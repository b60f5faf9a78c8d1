"""The linear problem of making the k-th smallest residual least: min over x of the k-th of |u - A x|.

Its answer is the minimax fit of some k rows, and no known method finds which without trying them all. This search
starts from exact fits of random rows (Rousseeuw, 1984), and improves the best by exchanging rows.
"""

from typing import NamedTuple

import numpy as np

from tieline.numerics.arrays import Flags, Floats, Integers

_DRAWS, _FINALISTS, _MOST_FITS = 300, 10, 200
# Sparse rows can be chosen so that they hardly determine x. They must keep this share of all rows' information
# in every direction, so that no standard deviation grows more than twentyfold.
_KEPT = 1 / 400


class Subset(NamedTuple):
    """The minimax fit `x` of the flagged rows leaves them within `level`. The `binding` rows keep that up."""

    level: float
    x: Floats
    rows: Flags
    binding: Integers


def least_kth_residual(a: Floats, u: Floats, k: int) -> Subset:
    """`a` has orthonormal columns. The same problem always gets the same answer."""
    random = np.random.default_rng(0)
    starts = [_exact_fit(a, u, random.permutation(len(u))) for _ in range(_DRAWS)]
    starts.sort(key=lambda x: np.sort(np.abs(u - a @ x))[k - 1])
    search = _Search(a, u, k)
    distinct = {rows.tobytes(): rows for rows in map(search.nearest, starts[: 5 * _FINALISTS])}
    finalists = map(search.concentrate, [search.nearest(np.zeros(a.shape[1])), *list(distinct.values())[:_FINALISTS]])
    return min((search.exchange(s) for s in sorted(finalists, key=lambda s: s.level)), key=lambda s: s.level)


def _exact_fit(a: Floats, u: Floats, order: Integers) -> Floats:
    """Fit the first independent rows. Rows drawn blindly from a sparse grid would hardly ever observe it."""
    size, found = a.shape[1], 0
    basis, x = np.zeros((size, size)), np.zeros(size)
    for row in order:
        new = a[row] - (basis @ a[row]) @ basis
        if (square := new @ new) > 1e-6 * (a[row] @ a[row]):
            x += (u[row] - a[row] @ x) / square * new
            basis[found], found = new / np.sqrt(square), found + 1
            if found == size:
                break
    return x


class _Search:
    def __init__(self, a: Floats, u: Floats, k: int) -> None:
        self._a, self._u, self._k = a, u, k
        self._fits: dict[bytes, Subset] = {}

    def nearest(self, x: Floats, without: int | None = None) -> Flags:
        """Drop the furthest rows that can be spared, until k are left."""
        distance, rows = np.abs(self._u - self._a @ x), np.ones(len(self._u), bool)
        if without is not None:
            distance[without] = np.inf
        inverse, left = np.eye(len(x)) / (1 - _KEPT), len(rows)
        for row in np.argsort(-distance, kind="stable"):
            if left == self._k:
                break
            lean = inverse @ self._a[row]
            if (spare := 1 - lean @ self._a[row]) > 1e-6:
                inverse += np.outer(lean, lean / spare)
                rows[row], left = False, left - 1
        return rows

    def concentrate(self, rows: Flags) -> Subset:
        """Refit to the rows that the last fit came nearest, while that helps."""
        best = self._fit(rows)
        while (after := self._fit(self.nearest(best.x))).level < best.level - 1e-9:
            best = after
        return best

    def exchange(self, best: Subset) -> Subset:
        """Only dropping a binding row can lower the level. In its place comes the nearest of the others."""
        tried = 0
        while tried < len(best.binding) and len(self._fits) < _MOST_FITS:
            rows = best.rows.copy()
            rows[best.binding[tried]] = False
            after = self.concentrate(self.nearest(self._fit(rows).x, without=best.binding[tried]))
            best, tried = (after, 0) if after.level < best.level - 1e-9 else (best, tried + 1)
        return best

    def _fit(self, rows: Flags) -> Subset:
        from scipy.optimize import linprog  # slow to load, and seldom needed

        if (key := rows.tobytes()) not in self._fits:
            a, u, ones = self._a[rows], self._u[rows], np.ones((rows.sum(), 1))
            cost = np.append(np.zeros(a.shape[1]), 1)
            fit = linprog(cost, np.block([[a, -ones], [-a, -ones]]), np.append(u, -u), bounds=(None, None))
            if fit.success:
                price = -fit.ineqlin.marginals.reshape(2, -1).sum(axis=0)
                binding = np.flatnonzero(rows)[np.argsort(-price, kind="stable")[: np.count_nonzero(price > 1e-9)]]
                self._fits[key] = Subset(fit.fun, fit.x[:-1], rows, binding)
            else:
                self._fits[key] = Subset(np.inf, np.zeros(a.shape[1]), rows, np.empty(0, np.int64))
        return self._fits[key]
