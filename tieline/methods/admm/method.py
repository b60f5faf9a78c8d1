"""Method `admm`: a run from the scan to the verdicts, in which only shared voltages and scalar sums leave an area."""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.reductions import total
from tieline.distributed.tree import Tree
from tieline.methods.admm.buses import bare_boundary
from tieline.methods.admm.consensus import soft_threshold
from tieline.methods.admm.gauss_newton import GaussNewton
from tieline.methods.admm.probe import probe
from tieline.model.measurements import KINDS, Measurements
from tieline.model.options import Options
from tieline.model.result import Finding, Share
from tieline.network.admittances import Network
from tieline.network.layout import Layout
from tieline.network.meters import Readings
from tieline.numerics.compile import Numbers
from tieline.observability.analysis import signs_of_life
from tieline.observability.coverage import Coverage
from tieline.pipeline.tables import BAD, SUSPECT, UNUSED, Assessment, report
from tieline.robust.losses import CORNER
from tieline.wls.phase_shifts import nominal_angles
from tieline.wls.residuals import default_threshold, fails_chi_square

_MAX_ROUNDS = 5000


class Admm:
    """One area's part in the method. It keeps what the meters cover from run to run, but always starts afresh."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._layout: Layout | None = None
        # Of the last run that found the coverage, and what that rested on.
        self._token = 0
        self._grounds: object = None
        self._boundary: Boundary
        self._coverage: Coverage

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Share:
        # An iteration that overflows is ended by all areas together.
        with np.errstate(all="ignore"):
            return await self._run(tree, scan, options)

    async def _run(self, tree: Tree, scan: Measurements, options: Options) -> Share:
        token, self._token = self._token, 0
        if self._layout is None or self._layout.key != (scan.plan, False):
            self._layout, token = Layout(self._network, scan, False), 0
        layout, max_rounds = self._layout, options.max_rounds or _MAX_ROUNDS
        target, sigma = layout.per_unit(scan)
        reporting = sigma < np.inf
        life = signs_of_life(layout.meters, target, reporting)
        grounds = tree.parent, tuple(tree.children), reporting.tobytes(), life.tobytes()
        token, self._grounds = token * (grounds == self._grounds), grounds
        newest, oldest, constrained = (await total(tree, "check", peaks=[token, -token, not sigma.all()])).peaks

        spent: int | None = 0
        if not newest or newest != -oldest:
            self._boundary = await bare_boundary(tree, layout)
            layout.flat.unwind(await nominal_angles(tree, self._boundary, self._network))
            self._coverage, spent = await probe(tree, self._boundary, layout, reporting, life, max_rounds)
        coverage = self._coverage
        if spent is None:
            failure = f"{max_rounds} rounds did not show what is observable; raise max_rounds, or use method exact"
            share = report(layout, scan, coverage, _failed(scan, 0, failure))
            return replace(share, findings=share.findings[:1])
        self._token = tree.token
        if constrained:
            failure = "method admm cannot hold a meter of sigma 0 exactly; give it a small sigma, or use method exact"
            return report(layout, scan, coverage, _failed(scan, 0, failure))

        readings = Readings(layout.meters.part, layout.meters.axis, target, coverage.used / sigma**2)
        iteration = GaussNewton(self._boundary, layout, coverage, readings, options, spent)
        state = await iteration.estimate(tree, max_rounds)
        if state is None:
            return report(layout, scan, coverage, _failed(scan, iteration.steps, iteration.failure))
        assessment = await _assess(tree, layout, coverage, scan, readings, options, state, iteration.steps)
        return report(layout, scan, coverage, assessment)


def _failed(scan: Measurements, steps: int, failure: str) -> Assessment:
    finding = Finding("not_converged", None, f"there is no estimate: {failure}")
    return Assessment(np.full(len(scan), UNUSED), steps, findings=[finding])


async def _assess(
    tree: Tree,
    layout: Layout,
    coverage: Coverage,
    scan: Measurements,
    readings: Readings,
    options: Options,
    state: Numbers,
    steps: int,
) -> Assessment:
    """Residuals are tested in sigmas. That is never more than their normalised size, which needs a covariance."""
    fit, robust = layout.meters.fit(state, readings), options.estimator == "huber"
    weighted, tested = fit.residual * np.sqrt(readings.weight), options.bad_data != "off"
    outlying = tested & (np.abs(weighted) > (options.threshold or default_threshold(coverage.all_meters)))
    verdict = coverage.used.astype(np.int8)
    verdict[outlying] = BAD if robust and options.bad_data == "remove" else SUSPECT
    rows = np.flatnonzero(outlying)[np.argsort(-np.abs(weighted[outlying]), kind="stable")]
    findings = [
        Finding(
            "bad_meter" if verdict[row] == BAD else "suspect_meter",
            scan.id[row],
            f"meter {scan.id[row]} reads {scan.value[row]:.5g} {KINDS[scan.kind[row]].unit}, {abs(weighted[row]):.1f} "
            f"sigmas {'above' if weighted[row] > 0 else 'below'} the estimate; "
            + (f"it pulls only as one that is {CORNER} sigmas off" if robust else "it is still in use"),
        )
        for row in rows
    ]
    # Twice Huber's loss of the other meters is about what least squares would leave of them, or less.
    cost = (weighted**2 - robust * soft_threshold(weighted, CORNER) ** 2)[~(outlying & robust)].sum()
    cost, rejected = (await total(tree, "bad data", [cost, robust * len(rows)])).sums
    tree.note(cost, None, fit.voltage)
    if tested and fails_chi_square(cost, freedom := coverage.all_freedom - int(rejected)):
        message = f"the objective, {cost:.1f}, is too high for {freedom} degrees of freedom (chi-square test at 1%)"
        advice = "" if robust else "; admm removes no meter, but with estimator huber it resists bad ones"
        findings.append(Finding("poor_fit", None, message + advice))
    return Assessment(
        verdict=verdict,
        steps=steps,
        state=state,
        fit=fit,
        target=readings.target,
        objective=float((weighted[verdict != BAD] ** 2).sum()),
        in_use=int(np.count_nonzero(coverage.used & (verdict != BAD))),
        error=np.where(outlying & robust, fit.residual, np.nan),
        bad_data_detected=bool(findings),
        findings=findings,
    )
