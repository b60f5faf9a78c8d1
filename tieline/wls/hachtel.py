"""Hachtel's sparse tableau (Monticelli, 2000, section V.E), for a grid that is in one place.

    [ -W^-1  H ] [ y ]   [ 0 ]
    [  H^T   P ] [ x ] = [ b ]

has the solution of (H^T W H + P) x = b, and never forms that product.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.distributed.boundary import Boundary
from tieline.distributed.schur_complement import Draw, Elimination
from tieline.distributed.tree import Tree
from tieline.numerics.arrays import Field, Floats
from tieline.numerics.gain import HELD, Gain
from tieline.numerics.givens import SparseRows

# A typical variance, beside rows of length 1. Were it large, pivoting would form the normal equations after all.
_TYPICAL_VARIANCE = 1e-4


class Tableau(Elimination):
    """Steps come from the tableau. The sparse inverse needs a symmetric factor, and takes it from rotations."""

    def __init__(self, boundary: Boundary) -> None:
        super().__init__(boundary, orthogonal=True)
        self._factor: _Factor | None = None

    async def covariance(self, tree: Tree) -> Floats:
        if self._factor:
            self.inner = self._factor.gain.factor(self.boundary.inner, orthogonal=True)
        return await super().covariance(tree)

    def _solve_alone(self, right: Field, gain: Gain | None, free: Draw | None) -> tuple[float, float]:
        self._factor = factor = _Factor(gain) if gain else self._factor
        assert factor
        solution = factor.solve(right.reshape(len(right), factor.gain.prior.size)).reshape(right.shape)
        decrement, right[:] = float((solution * right).sum()), solution
        return decrement, 0.0


class _Factor:
    def __init__(self, gain: Gain) -> None:
        self.gain, prior = gain, gain.prior.ravel()
        self._moving = np.flatnonzero(prior < HELD)
        groups = [SparseRows.of(rows, weight).matrix(len(gain.prior)) for rows, weight in gain.groups]
        weighted = sparse.vstack(groups, format="csr")[:, self._moving]
        square = weighted.multiply(weighted).sum(axis=1)
        weighted, square = weighted[square > 0], square[square > 0]
        self._scale = _TYPICAL_VARIANCE * np.median(square) if len(square) else 1.0
        rows = sparse.diags_array(square**-0.5) @ weighted
        variances, priors = (sparse.diags_array(d) for d in (self._scale / square, prior[self._moving] / self._scale))
        try:
            self._lu = splu(sparse.block_array([[priors, rows.T], [rows, -variances]], format="csc"))
        except RuntimeError:  # exactly singular
            self._lu = None

    def solve(self, right: Field) -> Floats:
        if self._lu is None:
            return np.full(right.shape, np.nan)
        moving, answer = self._moving, np.zeros(right.shape)
        padded = np.zeros((self._lu.shape[0], len(right)))
        padded[: len(moving)] = right[:, moving].T / self._scale
        answer[:, moving] = self._lu.solve(padded)[: len(moving)].T
        return answer
