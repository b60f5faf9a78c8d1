"""One area's step of ADMM (Sihag, equations 11, 19 and 20)."""

import numpy as np
from scipy.optimize import brentq

from tieline.numerics.arrays import Floats, Integers

_MOST_STEPS = 50
# The curvature lent to a bad reading, so that a state which only bad readings see still has a Newton step.
_FAINT = 1e-8


class LocalProblem:
    """Minimises |readings - matrix x - z|^2 / 2 + threshold |z|_1 + sum(penalty (x[shared] - target)^2) / 2.

    Rows are over sigma. The best z is the part of each residual beyond the threshold, which leaves Huber's loss
    in x. An infinite threshold gives least squares.
    """

    def __init__(
        self, matrix: Floats, readings: Floats, shared: Integers, penalty: Floats, threshold: float, start: Floats
    ) -> None:
        self._root = np.sqrt(penalty)
        self._rows = np.vstack([matrix, np.eye(matrix.shape[1])[shared] * self._root[:, None]])
        self._readings, self._last = readings, start
        self._limits = np.concatenate([np.full(len(matrix), threshold), np.full(len(shared), np.inf)])
        self._kept = b"", np.empty((0, 0))

    def solve(self, targets: Floats) -> Floats:
        """Newton's method, from the last answer. If it is cut short, the next iteration carries on from there."""
        self._last = self._descend(np.concatenate([self._readings, self._root * targets]), self._last)
        return self._last

    def voltages(self, state: Floats) -> Floats:
        return state

    def _descend(self, wanted: Floats, states: Floats) -> Floats:
        for _ in range(_MOST_STEPS):
            residuals = wanted - self._rows @ states
            sides = self._sides(residuals)
            step = self._inverse(sides) @ np.clip(residuals, -self._limits, self._limits)
            change = self._rows @ step
            if np.array_equal(sides, self._sides(residuals - change)):
                return states + step
            length = self._length(residuals, change)
            states = states + length * step
            if length * np.abs(change).max() < 1e-10:
                break
        return states

    def _sides(self, residuals: Floats) -> Floats:
        return np.where(np.abs(residuals) > self._limits, np.sign(residuals), 0)

    def _inverse(self, sides: Floats) -> Floats:
        if self._kept[0] != sides.tobytes() or not self._kept[1].size:
            roots = np.where(sides, _FAINT**0.5, 1)
            weighted = self._rows * roots[:, None]
            lengths = np.linalg.norm(weighted, axis=0)
            lengths[lengths == 0] = 1
            self._kept = sides.tobytes(), np.linalg.pinv(weighted / lengths, 1e-13) / lengths[:, None] / roots
        return self._kept[1]

    def _length(self, residuals: Floats, change: Floats) -> float:
        """The share of a step at which the loss stops falling."""

        def fall(length: float) -> float:
            return float(change @ np.clip(residuals - length * change, -self._limits, self._limits))

        if fall(1) >= 0:
            return 1
        return float(brentq(fall, 0, 1, xtol=1e-18, disp=False)) if fall(0) > 0 else 0
