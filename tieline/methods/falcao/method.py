"""One area's run: survey its own meters, meet the other areas, iterate, and report."""

from dataclasses import replace

import numpy as np

from tieline.distributed.reductions import summed, total
from tieline.distributed.tree import Tree
from tieline.methods.falcao.diagonal import Diagonal
from tieline.methods.falcao.hierarchical import Hierarchical
from tieline.methods.falcao.hub import is_hub
from tieline.methods.falcao.local import LocalEstimator
from tieline.methods.falcao.schemes import Iterations, iterate
from tieline.methods.falcao.screening import Screening
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding, Share
from tieline.network.admittances import Network
from tieline.network.layout import Layout
from tieline.numerics.compile import Numbers
from tieline.pipeline.tables import SUSPECT, UNUSED, Assessment, report
from tieline.wls.residuals import default_threshold, fails_chi_square


class Falcao:
    """The basic algorithm, with what an area keeps from one run to the next."""

    constraints = Hierarchical

    def __init__(self, network: Network) -> None:
        self._network = network
        self._screening: Screening | None = None
        # Of the last run that gave an estimate, or 0: nodes can reuse their work only all together.
        self._token = 0
        self._members: list[str] = []
        self._place: object = None
        self._coupling: Hierarchical

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Share:
        token, self._token = self._token, 0
        last = self._screening
        layout = last.layout if last and last.layout.key[0] == scan.plan else Layout(self._network, scan, False)
        target, sigma = layout.per_unit(scan)
        if last and last.layout is layout and last.holds_for(target, sigma):
            screening = last
        else:
            screening, token = Screening(layout, target, sigma), 0
            await screening.cover()
        token *= self._members == list(tree.members)
        self._screening, self._members = screening, list(tree.members)

        checks = await total(tree, "check", [screening.coverage.used.sum()], [token, -token])
        kept = checks.peaks[0] == -checks.peaks[1] != 0
        threshold = options.threshold or default_threshold(int(checks.sums[0]))
        own = await screening.screen(scan, target, sigma, replace(options, threshold=threshold))
        own = replace(
            own, findings=[f for f in own.findings if f.kind != "not_converged"] + screening.findings(scan, sigma)
        )

        weight, place = screening.fitting.weight, (is_hub(tree), sorted(tree.peers))
        same = kept and place == self._place and np.array_equal(weight, self._coupling.local.weight)
        local = self._coupling.local if same else LocalEstimator(layout, weight, screening.coverage.held)
        tested = options.bad_data != "off"
        trouble = self._trouble(local, tested and own.state is None)
        freedom = np.count_nonzero(weight) - screening.coverage.rank
        checks = await total(tree, "check", [0 if trouble else own.objective, freedom], [not same, bool(trouble)])
        if checks.peaks[1]:
            failed = _failed(own, Iterations(0, failure=trouble or "an area could not estimate from its own meters"))
            return report(layout, scan, screening.coverage, failed)
        if tested:
            own = _tested(own, *checks.sums)

        tracking = options.tracking and kept and not cold
        local.state, local.target = self._coupling.local.state if tracking else await screening.start(), target
        if checks.peaks[0]:
            self._coupling, self._place = self.constraints(self._network, local, screening.coverage), place
            await self._coupling.introduce(tree)
        iterations = await iterate(tree, self._coupling, options, tracking)
        if iterations.failure:
            return report(layout, scan, self._coupling.coverage, _failed(own, iterations))
        assessment = await self._conclude(tree, own, iterations, target)
        self._token = tree.token
        return report(layout, scan, self._coupling.coverage, assessment)

    def _trouble(self, local: LocalEstimator, unsettled: bool) -> str | None:
        """Why this area cannot take part, if it cannot."""
        name = self._network.area.name
        if unsettled:
            return f"area {name} found no estimate from its own meters alone; try method exact"
        if local.singular:
            return (
                f"the decoupled gain matrix of area {name} is singular, as when a branch has no reactance or sigmas "
                "differ vastly; try method exact"
            )
        return None

    async def _conclude(self, tree: Tree, own: Assessment, iterations: Iterations, target: Numbers) -> Assessment:
        coupling, local = self._coupling, self._coupling.local
        await coupling.fill_in(tree)
        fit, in_use = local.fit(), int(np.count_nonzero(local.weight))
        freedom = int(await summed(tree, "check", in_use - coupling.coverage.rank))
        findings = own.findings + coupling.findings(tree)
        if iterations.tracked is not None:
            message = f"this is one iteration on from the last estimate, and it moved by up to {iterations.tracked:.1e}"
            findings.append(Finding("tracked", None, message))
        if fails_chi_square(iterations.objective, freedom) and not any(f.kind == "poor_fit" for f in findings):
            message = (
                f"the objective, {iterations.objective:.1f}, is too high for {freedom} degrees of freedom (chi-square "
                "test at 1%); method exact would tell whether the cause is a meter or this method's approximations"
            )
            findings.append(Finding("poor_fit", None, message))
        return replace(
            own,
            steps=iterations.steps,
            state=local.logarithmic(),
            fit=fit,
            target=target,
            objective=local.objective(fit),
            in_use=in_use,
            findings=findings,
        )


class FalcaoDiagonal(Falcao):
    """The distributed algorithm."""

    constraints = Diagonal


def _tested(own: Assessment, objective: float, freedom: float) -> Assessment:
    """The chi-square test of the areas' own least-squares estimates, which no approximation has touched."""
    if not fails_chi_square(objective, int(freedom)):
        return own
    message = (
        f"the areas' own objectives add up to {objective:.1f}, which is too high for {freedom:.0f} degrees of freedom "
        "(chi-square test at 1%)"
    )
    return replace(own, bad_data_detected=True, findings=[*own.findings, Finding("poor_fit", None, message)])


def _failed(own: Assessment, iterations: Iterations) -> Assessment:
    return Assessment(
        np.where(own.verdict >= SUSPECT, own.verdict, UNUSED),
        iterations.steps,
        bad_data_detected=own.bad_data_detected,
        findings=[*own.findings, Finding("not_converged", None, f"there is no estimate: {iterations.failure}")],
    )
