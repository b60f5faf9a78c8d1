"""One area's step of ADMM (Sihag, equations 11, 19 and 20). Its matrix is dense, and may well be singular."""

import numpy as np

from tieline.methods.admm.huber import Huber, Newton
from tieline.numerics.arrays import Floats, Integers


class LocalProblem:
    """Minimises |readings - matrix x - z|^2 / 2 + threshold |z|_1 + sum(penalty (x[shared] - target)^2) / 2.

    Rows are over sigma. The best z is the part of each residual beyond the threshold, which leaves Huber's loss
    in x. An infinite threshold gives least squares.
    """

    def __init__(
        self, matrix: Floats, readings: Floats, shared: Integers, penalty: Floats, threshold: float, start: Floats
    ) -> None:
        self._matrix, self._last, self._penalty_map = matrix, start, np.eye(len(start))[:, shared] * penalty
        self._loading = self._penalty_map.sum(axis=1)
        self._huber = Huber(matrix, readings, threshold, np.diag(self._loading), self._factorise)

    def solve(self, targets: Floats) -> Floats:
        self._last = self._huber.minimise(self._penalty_map @ targets, self._last)
        return self._last

    def voltages(self, state: Floats) -> None:
        return None

    def _factorise(self, curvature: Floats) -> Newton:
        """By the pseudo-inverse of the rows, the penalty's among them, which keeps digits that the gain would lose."""
        loaded = self._loading > 0
        roots = np.sqrt(np.append(curvature, self._loading[loaded]))
        rows = np.vstack([self._matrix, np.eye(len(loaded))[loaded]]) * roots[:, None]
        lengths = np.linalg.norm(rows, axis=0)
        lengths[lengths == 0] = 1
        inverse = np.linalg.pinv(rows / lengths, 1e-13) / lengths[:, None] / roots
        return lambda clipped, force: inverse @ np.append(clipped, force[loaded])
