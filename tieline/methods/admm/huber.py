"""An area's own step of ADMM under Huber's loss, with the outliers minimised together with the state.

Kekatos and Giannakis name this beside Algorithm 1, and it is Sihag's equations 19 and 20. It costs an area more
arithmetic and no more rounds, and it makes the state a function of the targets alone, which acceleration needs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tieline.numerics.arrays import Flags, Floats

# An outlier has no curvature. It is lent a trace, so that a state which only outliers see still has a Newton step.
_TRACE = 1e-8
_MOST_STEPS, _NEGLIGIBLE = 200, 1e-11

# Solves (matrix^T diag(curvature) matrix + loading) step = matrix^T clipped + force, from those last two.
Newton = Callable[[Floats, Floats], Floats]


class Huber:
    """Minimises the sum of rho(readings - matrix x), plus x^T loading x / 2 - pull^T x, by Newton's method.

    rho is a parabola out to `threshold`, and straight beyond. The matrices may be dense or sparse: `factorise` solves
    with them, for the rows' curvatures.
    """

    def __init__(
        self, matrix: Any, readings: Floats, threshold: float, loading: Any, factorise: Callable[[Floats], Newton]
    ) -> None:
        self._matrix, self._readings, self._threshold, self._loading = matrix, readings, threshold, loading
        self._factorise = factorise
        self._kept: tuple[Flags, Newton] | None = None

    def minimise(self, pull: Floats, x: Floats) -> Floats:
        """From a nearby x. If it is cut short, the next iteration of ADMM carries on from there."""
        for _ in range(_MOST_STEPS):
            residual, force = self._readings - self._matrix @ x, pull - self._loading @ x
            sides = self._sides(residual)
            if self._kept is None or not np.array_equal(self._kept[0], sides == 0):
                self._kept = sides == 0, self._factorise(np.where(sides, _TRACE, 1.0))
            step = self._kept[1](self._clipped(residual), force)
            change = self._matrix @ step
            if np.array_equal(sides, self._sides(residual - change)):
                return x + step
            step *= self._length(residual, change, force @ step, step @ (self._loading @ step))
            x = x + step
            if not np.abs(step).max() > _NEGLIGIBLE:
                break
        return x

    def _sides(self, residual: Floats) -> Floats:
        return np.where(np.abs(residual) > self._threshold, np.sign(residual), 0)

    def _clipped(self, residual: Floats) -> Floats:
        return np.minimum(np.maximum(residual, -self._threshold), self._threshold)

    def _length(self, residual: Floats, change: Floats, push: float, bend: float) -> float:
        """The share of a step at which the cost stops falling."""
        from scipy.optimize import brentq  # slow to load, and seldom needed

        def fall(length: float) -> float:
            return float(self._clipped(residual - length * change) @ change + push - length * bend)

        if not fall(0) > 0:
            return 0.0
        return float(brentq(fall, 0, 1, xtol=1e-18, disp=False)) if fall(1) < 0 else 1.0
