"""Which meters a robust estimate has rejected, and how sure that estimate is.

Robust residuals have no simple distribution: `lav` fits as many meters exactly as there are unknowns. So the test
is on the residuals that least squares would leave without the outlying meters, one linear step away.
"""

import math

import numpy as np

from tieline.bad_data.chi_square import default_threshold, poor_fit
from tieline.bad_data.findings import residual_findings
from tieline.bad_data.linearisation import Linearisation
from tieline.bad_data.verdicts import BAD, Assessment, Verdicts
from tieline.distributed.tree import Tree, anywhere, total
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.numerics.arrays import Flags, Floats
from tieline.observability.coverage import Coverage
from tieline.robust.rivals import rivalled
from tieline.wls.estimate import Estimate
from tieline.wls.residuals import Residuals

# Variances over those of least squares, for many meters with Gaussian noise. The others have no such factor.
_INEFFICIENCY = {"huber": 1 / 0.95, "lav": math.pi / 2}
# An outlying meter keeps a sigma so many times its own. If the others then know its reading hardly better than
# that, they cannot do without it.
_FAINT, _INDISPENSABLE = 1e4, 1e5


async def assess_robust(
    tree: Tree, estimate: Estimate, coverage: Coverage, scan: Measurements, options: Options
) -> Assessment:
    layout, used = estimate.problem.layout, coverage.used
    if not estimate.converged:
        return Assessment.failed(layout, coverage, estimate.failure, estimate.steps)
    threshold = options.threshold or default_threshold(coverage.all_meters)
    verdicts, findings, covariance = Verdicts.of(used, coverage.critical), [], None
    if options.bad_data != "off" or options.uncertainty:
        covariance, residuals = await _without_outliers(tree, estimate, used, threshold)
        removed, outlying = residuals.removed, residuals.normalized > threshold
        suspect = bad = np.zeros_like(used)
        if options.bad_data != "off":
            linear = Linearisation.of(estimate, coverage, residuals.scale)
            doubtful = await rivalled(tree, linear, residuals, removed & outlying)
            bad = removed & outlying & ~doubtful & (options.bad_data == "remove")
            suspect = (doubtful | outlying) & ~bad
        verdicts = Verdicts.of(used, coverage.critical, suspect, bad, residuals)
        findings = residual_findings(layout.meters, scan, verdicts, residuals, bad, "rejected")
        own = [(residuals.weighted_residual[~removed] ** 2).sum(), removed.sum()]
        objective, count = (await total(tree, "bad data", own)).sums
        subject = "the least objective of the meters that were not rejected"
        findings += poor_fit(objective, coverage.all_freedom - int(count), subject)
    factor, kept = _INEFFICIENCY.get(options.estimator) if options.uncertainty else None, verdicts.code != BAD
    return Assessment.of(estimate, coverage, verdicts, findings)._replace(
        bad_data_detected=bool(findings),
        objective=float(((estimate.fit.residual * estimate.problem.scale)[kept] ** 2).sum()),
        in_use=int(np.count_nonzero(used & kept)),
        covariance=covariance * factor if factor and covariance is not None else None,
    )


async def _without_outliers(tree: Tree, estimate: Estimate, used: Flags, threshold: float) -> tuple[Floats, Residuals]:
    """Start from all outlying meters, and take back those that fit the rest: leverage can leave a good one far out."""
    removed = np.abs(estimate.fit.residual * estimate.problem.scale) > threshold
    while True:
        covariance, residuals = await _examine(tree, estimate, used, removed)
        back = residuals.removed & (residuals.normalized <= threshold)
        if not await anywhere(tree, "bad data", back.any()):
            return covariance, residuals
        removed = residuals.removed & ~back


async def _examine(tree: Tree, estimate: Estimate, used: Flags, removed: Flags) -> tuple[Floats, Residuals]:
    """The covariance and the residuals without those of the outlying meters that the rest can do without."""
    problem, (_, _, residual, jacobian) = estimate.problem, estimate.fit
    sigma, scale, slots = problem.sigma, problem.scale, problem.layout.slots
    while True:
        weight = problem.reweighted(np.where(removed, sigma * _FAINT, sigma), used).weight
        covariance = await estimate.covariance(tree, weight)
        needed = removed & (jacobian.variances(covariance, slots)[0] * scale * scale > _INDISPENSABLE)
        if not await anywhere(tree, "bad data", needed.any()):
            break
        removed = removed & ~needed
    # The second pass recovers the digits that very unequal weights cost the first.
    for _ in range(2):
        gradient = jacobian.transposed_times(weight * residual * ~removed)
        step = (await estimate.elimination.solve(tree, "bad data", gradient[None], None)).vectors[0]
        residual = residual - jacobian.times(step)
    return covariance, Residuals.of(jacobian, residual, scale, removed, covariance, slots)
