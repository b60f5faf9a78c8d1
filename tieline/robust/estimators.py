"""The estimators that bound a bad meter's pull, where least squares would have to remove it."""

import numpy as np

from tieline.distributed.reductions import highest
from tieline.distributed.tree import Tree
from tieline.model.options import Options
from tieline.numerics.compile import Numbers
from tieline.robust.interior_point import minimise
from tieline.robust.least_median import least_median, require_small
from tieline.robust.leverage import leverage_weights
from tieline.robust.losses import Loss
from tieline.wls.residuals import Residuals
from tieline.wls.solver import Fitting

# In sigmas: more than the flat model's own error usually comes to.
_WILD = 100.0
_MOST_TAMINGS = 20
# Polar currents within so many sigmas of zero are straightened in turn. A wrong angle can drag any current there.
_FAINT = (4.0, 20.0, np.inf)


async def estimate_robustly(tree: Tree, fitting: Fitting, sigma: Numbers, used: Numbers, options: Options) -> bool:
    """Leave the estimate in `fitting`, and say whether there is one."""
    rows = np.flatnonzero(used & (sigma > 0))
    if options.estimator == "lms":
        require_small(fitting.layout, sigma)
    if options.estimator == "lav":
        loss = Loss.absolute(sigma[rows])
    elif options.estimator == "huber":
        loss = Loss.huber(np.ones(len(rows)))
    else:
        loss = Loss.huber(await leverage_weights(tree, fitting.boundary, fitting.layout.meters, rows, sigma[rows]))
    await _start(tree, fitting, sigma, used, options)
    origin = fitting.state
    converged = await minimise(tree, fitting, rows, loss, options.precision)
    for sigmas in _FAINT if fitting.polar else ():
        if converged:
            break
        fitting.straighten(origin, sigmas)
        converged = await minimise(tree, fitting, rows, loss, options.precision)
    return least_median(fitting, rows) if converged and options.estimator == "lms" else converged


async def _start(tree: Tree, fitting: Fitting, sigma: Numbers, used: Numbers, options: Options) -> None:
    """The usual start is by least squares, so first widen the sigmas of readings that would drag it far."""
    wider, layout = sigma.copy(), fitting.layout
    for _ in range(_MOST_TAMINGS):
        elimination, weight, residual = await fitting.flat_fit(tree)
        scale, covariance = np.sqrt(weight) * (sigma > 0), await elimination.covariance(tree)
        residuals = Residuals.of(layout.flat.jacobian, residual, scale, np.zeros_like(used), covariance, layout.slots)
        weighted = np.nan_to_num(residuals.normalized)
        worst = await highest(tree, "start", weighted.max(initial=0))
        if not worst > _WILD:
            break
        wild = weighted > max(0.7 * worst, _WILD)
        wider[wild] = np.abs(residuals.error(np.zeros_like(used), wild)) / 3
        fitting.weigh(wider, used)
    await fitting.start(tree, options.solver)
    fitting.weigh(sigma, used)
