"""Which meters a robust estimate has rejected, and how sure that estimate is.

Robust residuals have no simple distribution: `lav` fits as many meters exactly as there are unknowns. So the test
is on the residuals that least squares would leave without the outlying meters, one linear step away.
"""

import math

import numpy as np

from tieline.bad_data.findings import meter_findings
from tieline.bad_data.residual_correlations import residual_correlations
from tieline.distributed.reductions import anywhere, total
from tieline.distributed.tree import Tree
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding
from tieline.numerics.compile import Numbers
from tieline.observability.coverage import Coverage
from tieline.pipeline.tables import BAD, CRITICAL, SUSPECT, UNUSED, Assessment
from tieline.wls.residuals import Residuals, default_threshold, fails_chi_square
from tieline.wls.solver import Fitting

# Variances over those of least squares, for many meters with Gaussian noise. The others have no such factor.
_INEFFICIENCY = {"huber": 1 / 0.95, "lav": math.pi / 2}
# An outlying meter keeps a sigma so many times its own. If the others then know its reading hardly better than
# that, they cannot do without it.
_FAINT, _INDISPENSABLE = 1e4, 1e5


async def judge(
    tree: Tree,
    fitting: Fitting,
    coverage: Coverage,
    scan: Measurements,
    sigma: Numbers,
    options: Options,
    converged: bool,
) -> Assessment:
    if not converged:
        return Assessment(np.full(len(sigma), UNUSED), fitting.steps, findings=[fitting.no_estimate()])
    scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=coverage.used & (sigma > 0))
    weighted, threshold = fitting.fit.residual * scale, options.threshold or default_threshold(coverage.all_meters)
    verdict, findings, detected = coverage.used.astype(np.int8) + coverage.critical, [], False
    covariance = normalized = error = None
    if options.bad_data != "off" or options.uncertainty:
        removed, covariance, residuals = await _sift(tree, fitting, coverage.used, sigma, scale, threshold)
        normalized, error = residuals.normalized, np.full(len(sigma), np.nan)
        verdict[np.isnan(normalized) & (scale > 0)] = CRITICAL
        if options.bad_data != "off":
            rejected = removed & (normalized > threshold)
            doubtful = await _rivalled(tree, fitting, residuals, removed, rejected)
            verdict[doubtful | (normalized > threshold)] = SUSPECT
            verdict[rejected & ~doubtful & (options.bad_data == "remove")] = BAD
            rows = np.flatnonzero((verdict >= SUSPECT) & ~np.isnan(normalized))
            error[rows], bad = residuals.error(removed, rows), verdict == BAD
            findings = meter_findings(fitting.layout.meters, scan, rows, bad, bad, residuals, error)
            detected = len(rows) > 0
        objective, count = (
            await total(tree, "bad data", [(residuals.weighted_residual[~removed] ** 2).sum(), removed.sum()])
        ).sums
        if fails_chi_square(objective, freedom := coverage.all_freedom - int(count)):
            message = f"the meters that were not rejected leave an objective of at least {objective:.1f}, too high"
            findings.append(
                Finding("poor_fit", None, f"{message} for {freedom} degrees of freedom (chi-square test at 1%)")
            )
            detected = True
    findings += fitting.caveats()
    factor = _INEFFICIENCY.get(options.estimator) if options.uncertainty else None
    return Assessment(
        verdict=verdict,
        steps=fitting.steps,
        state=fitting.state,
        fit=fitting.fit,
        target=fitting.target,
        objective=float((weighted[verdict != BAD] ** 2).sum()),
        in_use=int(np.count_nonzero(coverage.used & (verdict != BAD))),
        covariance=covariance * factor if factor and covariance is not None else None,
        normalized=normalized,
        error=error,
        bad_data_detected=detected,
        reweighted=True,
        findings=findings,
    )


async def _sift(
    tree: Tree, fitting: Fitting, used: Numbers, sigma: Numbers, scale: Numbers, threshold: float
) -> tuple[Numbers, Numbers, Residuals]:
    """Start from all outlying meters, and take back those that fit the rest: leverage can leave a good one far out."""
    removed = np.abs(fitting.fit.residual * scale) > threshold
    while True:
        removed, covariance, residuals = await _examine(tree, fitting, used, sigma, scale, removed)
        back = removed & (residuals.normalized <= threshold)
        if not await anywhere(tree, "bad data", back.any()):
            return removed, covariance, residuals
        removed = removed & ~back


async def _examine(
    tree: Tree, fitting: Fitting, used: Numbers, sigma: Numbers, scale: Numbers, removed: Numbers
) -> tuple[Numbers, Numbers, Residuals]:
    """The outlying meters that the rest can do without, and the covariance and residuals of the rest."""
    fit, slots = fitting.fit, fitting.layout.slots
    while True:
        fitting.weigh(np.where(removed, sigma * _FAINT, sigma), used)
        covariance = await fitting.covariance(tree)
        needed = removed & (fit.jacobian.variances(covariance, slots)[0] * scale * scale > _INDISPENSABLE)
        if not await anywhere(tree, "bad data", needed.any()):
            break
        removed = removed & ~needed
    residual = fit.residual
    # The second pass recovers the digits that very unequal weights cost the first.
    for _ in range(2):
        gradient = fit.jacobian.transposed_times(fitting.weight * residual * ~removed)
        step = (await fitting.elimination.solve(tree, "bad data", gradient[None], None)).vectors[0]
        residual = residual - fit.jacobian.times(step)
    return removed, covariance, Residuals.of(fit.jacobian, residual, scale, removed, covariance, slots)


async def _rivalled(tree: Tree, fitting: Fitting, residuals: Residuals, removed: Numbers, rejected: Numbers) -> Numbers:
    """The rejected meters whose place another could take with as good a fit, and those others.

    Of two meters that check only each other, a robust loss rejects the one that pulls less, right or wrong.
    """
    entries, correlations = await residual_correlations(tree, fitting.elimination, residuals, removed, rejected)
    rivals = np.array((await total(tree, "bad data", [len(one.rivals) for one in correlations])).sums)
    doubtful = np.zeros_like(removed)
    doubtful[np.concatenate([entries.own(rivals > 0), *(one.rivals for one in correlations)])] = True
    return doubtful
