"""The estimators that bound a bad meter's pull, where least squares would have to remove it."""

import numpy as np

from tieline.distributed.tree import Tree, highest
from tieline.model.options import Options
from tieline.numerics.arrays import Flags
from tieline.robust.interior_point import minimise
from tieline.robust.least_median import least_median, require_small
from tieline.robust.leverage import leverage_weights
from tieline.robust.losses import Loss
from tieline.wls.estimate import Estimate
from tieline.wls.problem import Problem
from tieline.wls.solver import WlsSolver
from tieline.wls.start import flat_residuals

# In sigmas: more than the flat model's own error usually comes to.
_WILD = 100.0
_MOST_TAMINGS = 20
# Polar currents within so many sigmas of zero are straightened in turn. A wrong angle can drag any current there.
_FAINT = (4.0, 20.0, np.inf)


async def estimate_robustly(solver: WlsSolver, problem: Problem, used: Flags, options: Options) -> Estimate:
    tree, sigma, rows = solver.tree, problem.sigma, np.flatnonzero(used & (problem.sigma > 0))
    if options.estimator == "lms":
        require_small(problem.layout, sigma)
    if options.estimator == "lav":
        loss = Loss.absolute(sigma[rows])
    elif options.estimator == "huber":
        loss = Loss.huber(np.ones(len(rows)))
    else:
        loss = Loss.huber(await leverage_weights(tree, problem.boundary, problem.layout.meters, rows, sigma[rows]))
    start = (await solver.start(await _tamed(tree, problem, used))).applied_to(problem.reweighted(sigma, used))
    estimate = await minimise(tree, start, rows, loss, options.precision)
    for sigmas in _FAINT:
        if estimate.converged or not start.polar:
            break
        estimate = await minimise(tree, estimate.straightened(start.state, sigmas), rows, loss, options.precision)
    return least_median(estimate, rows) if estimate.converged and options.estimator == "lms" else estimate


async def _tamed(tree: Tree, problem: Problem, used: Flags) -> Problem:
    """The usual start is by least squares, so first widen the sigmas of readings that would drag it far."""
    for _ in range(_MOST_TAMINGS):
        _, residuals = await flat_residuals(tree, problem, np.zeros_like(used))
        normalized = np.nan_to_num(residuals.normalized)
        if not (worst := await highest(tree, "start", normalized.max(initial=0))) > _WILD:
            break
        wild, wider = np.flatnonzero(normalized > max(0.7 * worst, _WILD)), problem.sigma.copy()
        wider[wild] = np.abs(residuals.error(wild)) / 3
        problem = problem.reweighted(wider, used)
    return problem
