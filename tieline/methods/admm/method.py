"""Method `admm`: a run from the scan to the verdicts, in which only shared voltages and scalar sums leave an area."""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.chi_square import default_threshold, poor_fit
from tieline.bad_data.findings import meter_findings
from tieline.bad_data.verdicts import Assessment, Verdicts
from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Tree, highest_of_each, total
from tieline.methods.admm.buses import bare_pattern
from tieline.methods.admm.gauss_newton import GaussNewton
from tieline.methods.admm.local import soft_threshold
from tieline.methods.admm.probe import probe
from tieline.methods.last_run import Grounds, LastRun, from_one_run, place_in
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.network.admittances import Network
from tieline.network.meters import Readings
from tieline.numerics.arrays import Floats
from tieline.observability.coverage import Coverage
from tieline.robust.losses import CORNER
from tieline.wls.start import prepare_boundary

_MAX_ROUNDS = 5000


class _Check(NamedTuple):
    token: float
    negated_token: float
    constrained: float


class Admm:
    """One area's part in the method. It keeps what the meters cover from run to run, but always starts afresh."""

    def __init__(self, network: Network) -> None:
        self._last_run = LastRun[tuple[Boundary, Coverage]](network)

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Assessment:
        # An iteration that overflows is ended by all areas together.
        with np.errstate(all="ignore"):
            return await self._run(tree, scan, options)

    async def _run(self, tree: Tree, scan: Measurements, options: Options) -> Assessment:
        layout, target, sigma, life = self._last_run.read(scan)
        reporting, max_rounds = sigma < np.inf, options.max_rounds or _MAX_ROUNDS
        grounds = Grounds(place_in(tree), reporting.tobytes() + life.tobytes())
        last, _, tokens = self._last_run.take(grounds)
        check = await highest_of_each(tree, "check", _Check(*tokens, not sigma.all()))

        if last and from_one_run(check.token, check.negated_token):
            (boundary, coverage), spent = last, 0
        else:
            boundary = await prepare_boundary(tree, layout, bare_pattern(layout.network))
            coverage, spent = await probe(tree, boundary, layout, reporting, life, max_rounds)
        if not coverage.decided:
            failure = f"{max_rounds} rounds did not show what is observable; raise max_rounds, or use method exact"
            return Assessment.failed(layout, coverage, failure)
        self._last_run.keep(tree, grounds, (boundary, coverage))
        if check.constrained:
            failure = "method admm cannot hold a meter of sigma 0 exactly; give it a small sigma, or use method exact"
            return Assessment.failed(layout, coverage, failure)

        readings = Readings(layout.meters.part, layout.meters.axis, target, coverage.used / sigma**2)
        iteration = GaussNewton(boundary, layout, coverage, readings, options, spent)
        if (state := await iteration.estimate(tree, max_rounds)) is None:
            return Assessment.failed(layout, coverage, iteration.failure, iteration.steps)
        return await _assess(tree, iteration, coverage, scan, state)


async def _assess(tree: Tree, run: GaussNewton, coverage: Coverage, scan: Measurements, state: Floats) -> Assessment:
    """Residuals are tested in sigmas. That is never more than their normalised size, which needs a covariance."""
    layout, readings, options = run.layout, run.readings, run.options
    fit, robust = layout.meters.fit(state, readings), options.estimator == "huber"
    weighted, tested = fit.residual * np.sqrt(readings.weight), options.bad_data != "off"
    outlying = tested & (np.abs(weighted) > (options.threshold or default_threshold(coverage.all_meters)))
    bad = outlying & (robust and options.bad_data == "remove")
    verdicts = Verdicts.of(coverage.used, suspect=outlying & ~bad, bad=bad)
    fate = f"it pulls only as one that is {CORNER} sigmas off" if robust else "it is still in use"

    def says(row: int) -> str:
        return f"{abs(weighted[row]):.1f} sigmas {'above' if weighted[row] > 0 else 'below'} the estimate; {fate}"

    findings = meter_findings(scan, verdicts, np.abs(weighted), says)
    # Twice Huber's loss of the other meters is about what least squares would leave of them, or less.
    cost = (weighted**2 - robust * soft_threshold(weighted, CORNER) ** 2)[~(outlying & robust)].sum()
    cost, rejected = (await total(tree, "bad data", [cost, robust * outlying.sum()])).sums
    tree.note(cost, None, fit.voltage)
    if tested:
        advice = "" if robust else "admm removes no meter, but with estimator huber it resists bad ones"
        findings += poor_fit(cost, coverage.all_freedom - int(rejected), advice=advice)
    return Assessment(
        layout,
        coverage,
        verdicts._replace(error=np.where(outlying & robust, fit.residual, np.nan)),
        run.steps,
        findings,
        bad_data_detected=bool(findings),
        state=state,
        fit=fit,
        target=readings.target,
        objective=float((weighted[~bad] ** 2).sum()),
        in_use=int(np.count_nonzero(coverage.used & ~bad)),
    )
