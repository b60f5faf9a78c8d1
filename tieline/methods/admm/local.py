"""An area's own step of ADMM on a grid, whose matrices are sparse."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.methods.admm.consensus import Consensus
from tieline.methods.admm.huber import Huber, Newton
from tieline.numerics.arrays import Complexes, Floats


class LeastSquares:
    """Equation 11 for weighted `readings` = `matrix` (x - `origin`) + noise. `prior` holds unknowns at the origin.

    With a `threshold`, `outliers` is o. They alternate with the state, as in equations 20 and 21, unless the
    iteration is accelerated: then `Huber` finds both together.
    """

    def __init__(
        self,
        consensus: Consensus,
        matrix: sparse.csr_array,
        readings: Floats,
        origin: Floats,
        prior: Floats,
        threshold: float = math.inf,
        voltages: Callable[[Floats], Complexes | None] = lambda _: None,
    ) -> None:
        self.matrix, self.readings, self.origin, self.threshold = matrix, readings, origin, threshold
        self.outliers, self.voltages = np.zeros(len(readings)), voltages
        self._penalty_map, self._slots = consensus.penalty_map, consensus.sharing.slots
        self._transposed = sparse.csr_array(matrix.T)
        self._loading, self._step = consensus.loading + sparse.diags_array(prior), np.zeros(len(origin))
        together = threshold < math.inf and consensus.anderson is not None
        self._huber = Huber(matrix, readings, threshold, self._loading, self._factorise) if together else None
        self._newton = None if together else self._factorise(np.ones(len(readings)))

    def solve(self, targets: Floats) -> Floats:
        pull = self._penalty_map @ (targets - self.origin[self._slots])
        if self._huber:
            self._step = self._huber.minimise(pull, self._step)
        elif self._newton:
            self._step = self._newton(self.readings - self.outliers, pull)  # 11, 20
        if self.threshold < math.inf:
            self.outliers = soft_threshold(self.readings - self.matrix @ self._step, self.threshold)  # 21
        return self.origin + self._step

    def _factorise(self, curvature: Floats) -> Newton:
        """A singular gain gives NaN, which ends the iteration for all areas together."""
        gain = self._transposed @ (sparse.diags_array(curvature) @ self.matrix)
        try:
            factor = splu(sparse.csc_array(gain + self._loading), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except (RuntimeError, ValueError):
            return lambda _, force: force * np.nan
        return lambda readings, force: factor.solve(self._transposed @ readings + force)


def soft_threshold(values: Floats, threshold: float) -> Floats:
    """Equation 22."""
    return np.asarray(values - np.minimum(np.maximum(values, -threshold), threshold))
