"""Least median of squares (Monticelli, 2000, section VIII.D), for a small grid that is in one place.

The linear model at a robust estimate chooses which meters to fit, and the AC model then gives their minimax fit.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, orth

from tieline.model.errors import InputError
from tieline.network.layout import Layout
from tieline.numerics.arrays import Floats, Integers
from tieline.numerics.givens import SparseRows
from tieline.numerics.vectors import largest, moved
from tieline.robust.order_statistic import least_kth_residual
from tieline.wls.estimate import Estimate, Start

MOST_BUSES, MOST_METERS = 60, 600
# A minimax fit can leave meters free within its level. So much of their mean square settles those.
_TIE_BREAK = 1e-4
# In sigmas of a constraint's stiff meter.
_MET = 1e-4


def require_small(layout: Layout, sigma: Floats) -> None:
    buses, meters = layout.network.size, np.count_nonzero((sigma > 0) & (sigma < np.inf))
    if buses > MOST_BUSES or meters > MOST_METERS:
        raise InputError(
            f"estimator lms takes at most {MOST_BUSES} buses and {MOST_METERS} meters, not {buses} and {meters}; "
            "shgm has no limit"
        )


def least_median(robust: Estimate, rows: Integers) -> Estimate:
    """Of these rows, from a robust estimate."""
    model = _Residuals(robust, rows)
    a, unknowns = model.jacobian(model.origin)[rows], model.free
    if not unknowns or len(rows) <= unknowns:
        return robust
    order = len(rows) // 2 + (unknowns + 1) // 2 if unknowns > 2 else len(rows) // 2 + 1
    # Any `unknowns` meters can be fitted exactly, whatever they read.
    order = max(order, unknowns + 1)
    subset = least_kth_residual(a[:, :unknowns], model.weighted(model.origin)[rows], order)
    x = _minimax(model, rows[subset.rows], np.append(subset.x, model.origin[unknowns:]), robust.problem.constraints)
    if x is None:
        return replace(robust, failure="the fit to the chosen meters did not converge")
    return robust.moved_to(model.state(x), 0)


class _Residuals:
    """Residuals in sigmas, in coordinates in which the problem is well scaled.

    The first `free` coordinates keep the constraints met and have orthonormal columns. The others restore them.
    """

    def __init__(self, start: Start, rows: Integers) -> None:
        problem = start.problem
        self._meters, self._readings, self._start = problem.layout.meters, problem.readings, start.state
        self._basis = np.eye(start.state.size)[:, problem.prior.ravel() == 0]
        jacobian = self.jacobian(np.zeros(self._basis.shape[1]))
        bound = jacobian[problem.constraints]
        along, across = null_space(bound), np.linalg.pinv(bound) @ orth(bound)
        along = along @ np.linalg.inv(np.linalg.qr(jacobian[rows] @ along, mode="r"))
        self._basis = self._basis @ np.hstack([along, across])
        self.free, self.origin = along.shape[1], np.zeros(self._basis.shape[1])
        self.independent = orth(bound).T

    def state(self, x: Floats) -> Floats:
        return moved(self._start, (self._basis @ x).reshape(-1, 2), 1.0)

    def weighted(self, x: Floats) -> Floats:
        return np.asarray(self._meters.fit(self.state(x), self._readings).residual * np.sqrt(self._readings.weight))

    def jacobian(self, x: Floats) -> Floats:
        rows = SparseRows.of(self._meters.fit(self.state(x), self._readings).jacobian, self._readings.weight)
        return np.asarray(rows.matrix(len(self._start)) @ self._basis)


def _minimax(model: _Residuals, rows: Integers, x: Floats, exact: Integers) -> Floats | None:
    """The unknowns are x and then the level, which bounds the rows' residuals on both sides."""

    def cost(point: Floats) -> tuple[float, Floats]:
        weighted, share = model.weighted(point[:-1])[rows], _TIE_BREAK / len(rows)
        return point[-1] + share * weighted @ weighted, np.append(
            -2 * share * weighted @ model.jacobian(point[:-1])[rows], 1
        )

    def within(point: Floats) -> Floats:
        weighted = model.weighted(point[:-1])[rows]
        return np.asarray(point[-1] + np.append(-weighted, weighted))

    def within_slope(point: Floats) -> Floats:
        jacobian = model.jacobian(point[:-1])[rows]
        return np.column_stack([np.vstack([jacobian, -jacobian]), np.ones(2 * len(rows))])

    def met(point: Floats) -> Floats:
        return np.asarray(model.independent @ model.weighted(point[:-1])[exact])

    def met_slope(point: Floats) -> Floats:
        return np.pad(-model.independent @ model.jacobian(point[:-1])[exact], ((0, 0), (0, 1)))

    from scipy.optimize import minimize  # slow to load, and seldom needed

    rules = [{"type": "ineq", "fun": within, "jac": within_slope}, {"type": "eq", "fun": met, "jac": met_slope}]
    start = np.append(x, largest(model.weighted(x)[rows]))
    fit = minimize(cost, start, jac=True, method="SLSQP", constraints=rules, options={"ftol": 1e-9, "maxiter": 500})
    return np.asarray(fit.x[:-1]) if fit.success and largest(model.weighted(fit.x[:-1])[exact]) < _MET else None
