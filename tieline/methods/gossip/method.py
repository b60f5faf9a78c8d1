"""One scan by gossip, and what DARSE carries to the next: the estimate, and each meter's squared residual."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.distributed.boundary import Boundary
from tieline.distributed.reductions import total
from tieline.distributed.tree import Tree
from tieline.methods.gossip.mirror import MOST_AREAS, MOST_BUSES, Mirror
from tieline.methods.gossip.schedule import GossipSchedule
from tieline.methods.gossip.solver import MirroredFitting
from tieline.methods.gossip.updates import Gathering, Updates, diffusion, gauss_newton
from tieline.model.area import COORDINATOR
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding, Share
from tieline.network.admittances import Network
from tieline.network.layout import Layout
from tieline.numerics.compile import Numbers
from tieline.observability.analysis import observe, signs_of_life
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel
from tieline.pipeline.tables import GOOD, SUSPECT, UNUSED, Assessment, report
from tieline.wls.phase_shifts import nominal_angles
from tieline.wls.residuals import default_threshold


class Memory(NamedTuple):
    """Of the last run, if it gave an estimate. `miss` is the size of each used meter's residual, in per unit."""

    token: int
    plan: bytes
    used: Numbers
    state: Numbers
    miss: Numbers


class Gossip:
    """One node's part in Gossip Gauss-Newton."""

    updates: Updates = staticmethod(gauss_newton)
    # Whether it converges, given the updates that it wants.
    dependable = True

    def __init__(self, network: Network) -> None:
        self._network = network
        self._memory: Memory | None = None

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Share:
        last = self._memory if self._memory and self._memory.plan == scan.plan and not cold else None
        self._memory = None
        layout = Layout(self._network, scan, zero_injection=False)
        model, (target, stated) = RankModel(layout.meters), layout.per_unit(scan)
        boundary = await Boundary.build(tree, layout)
        reporting = stated < np.inf
        life = signs_of_life(layout.meters, target, reporting)
        coverage = await observe(tree, boundary, layout, model, reporting, life)
        if refusal := await self._refusal(tree, options, stated[coverage.used]):
            findings = [Finding("not_converged", None, f"there is no estimate: {refusal}")]
            return report(layout, scan, coverage, Assessment(np.full(len(stated), UNUSED), 0, findings=findings))

        # Equation 4. A residual can be near zero by chance, or always, so a meter never gains on its own sigma.
        sigma = np.maximum(stated, last.miss) if last and options.reweight else stated
        # Only where gossip is free to go on does a failure speak of the readings, and not of the budget.
        persistent = self.dependable and not (options.exchanges or options.max_rounds)
        fitting = await self._fitting(tree, layout, boundary, coverage, options, persistent)
        fitting.target = target
        fitting.weigh(sigma, coverage.used)
        converged = await _solve_warm_or_cold(
            tree, fitting, options, last if last and np.array_equal(last.used, coverage.used) else None
        )
        tested = options if converged or persistent else replace(options, bad_data="off")
        assessment = await assess(BadDataSearch(tree, fitting, model, coverage, sigma, tested), scan, converged)

        if assessment.state is not None:
            miss = np.where(coverage.used, np.abs(fitting.fit.residual), 0)
            self._memory = Memory(tree.token, scan.plan, coverage.used, assessment.state, miss)
            if options.bad_data != "off":
                threshold = options.threshold or default_threshold(coverage.all_meters)
                excused = (sigma > stated) & (miss > threshold * stated) & (assessment.verdict == GOOD)
                assessment = _with_suspects(assessment, scan, np.flatnonzero(excused), sigma, stated)
        return report(layout, scan, coverage, assessment)

    async def _refusal(self, tree: Tree, options: Options, sigma: Numbers) -> str | None:
        """It comes before the census, so that a run which is refused discloses no interior bus."""
        buses, constraints = (await total(tree, "check", [self._network.area.own.sum(), (sigma == 0).sum()])).sums
        areas = len({*tree.members} - {COORDINATOR})
        if buses > MOST_BUSES or areas > MOST_AREAS:
            return (
                f"method {options.method} mirrors the whole state in every area, so it takes at most {MOST_BUSES} "
                f"buses and {MOST_AREAS} areas, and this run has {buses:.0f} and {areas}; use method exact"
            )
        if constraints:
            return (
                f"method {options.method} cannot hold a meter of sigma 0 exactly; give it a sigma, or use method exact"
            )
        return None

    async def _fitting(
        self, tree: Tree, layout: Layout, boundary: Boundary, coverage: Coverage, options: Options, persistent: bool
    ) -> MirroredFitting:
        angles = await nominal_angles(tree, boundary, self._network)
        layout.flat.unwind(angles)
        nominal = np.zeros((self._network.size, 2))
        nominal[:, 0] = 0 if angles is None else angles
        mirror = await Mirror.build(tree, layout)
        held = await mirror.gather(tree, coverage.held) > 0
        run = Gathering(mirror, GossipSchedule(mirror.peers, options.seed), held, options)
        return MirroredFitting(layout, boundary, coverage, run, self.updates, nominal, persistent)


class Diffusion(Gossip):
    updates, dependable = staticmethod(diffusion), False


async def _solve_warm_or_cold(tree: Tree, fitting: MirroredFitting, options: Options, last: Memory | None) -> bool:
    """From the last estimate, if all nodes have the same one, and otherwise or failing that from nominal voltages."""
    token = last.token if last else 0
    newest, oldest = (await total(tree, "check", peaks=[token, -token])).peaks
    if last and newest == -oldest:
        await fitting.start_from(tree, last.state)
        if await fitting.solve(tree, options.precision, refresh=True):
            return True
    await fitting.start(tree, options.solver)
    return await fitting.solve(tree, options.precision, refresh=True)


def _with_suspects(
    assessment: Assessment, scan: Measurements, rows: Numbers, sigma: Numbers, stated: Numbers
) -> Assessment:
    """A wrong meter passes every test once its sigma has grown to match. The operator must still hear of it."""
    verdict, findings = assessment.verdict.copy(), list(assessment.findings)
    verdict[rows] = SUSPECT
    for row in rows:
        message = (
            f"meter {scan.id[row]} disagrees with the estimate, as it did in the last scan; "
            f"it is in use with {sigma[row] / stated[row]:.3g} times its sigma"
        )
        findings.append(Finding("suspect_meter", scan.id[row], message))
    detected = assessment.bad_data_detected or len(rows) > 0
    return replace(assessment, verdict=verdict, findings=findings, bad_data_detected=detected)
