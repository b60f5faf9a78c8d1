"""One scan by gossip, and what DARSE carries to the next: the estimate, and each meter's squared residual."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.search import EventSearch
from tieline.bad_data.verdicts import GOOD, SUSPECT, Assessment
from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Tree, total
from tieline.methods.gossip.mirror import MOST_AREAS, MOST_BUSES, Mirror
from tieline.methods.gossip.schedule import GossipSchedule
from tieline.methods.gossip.solver import GossipSolver
from tieline.methods.gossip.updates import Gathering, Updates, diffusion, gossip_gauss_newton
from tieline.methods.last_run import Grounds, LastRun, from_one_run
from tieline.model.area import COORDINATOR
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Finding
from tieline.network.admittances import Network
from tieline.numerics.arrays import Floats, Integers
from tieline.observability.analysis import observe
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel
from tieline.wls.problem import Problem
from tieline.wls.start import nominal_angles


class _Work(NamedTuple):
    """The last estimate, and the size of each used meter's residual, in per unit."""

    state: Floats
    miss: Floats


class Gossip:
    """One node's part in Gossip Gauss-Newton."""

    updates: Updates = staticmethod(gossip_gauss_newton)
    # Whether it converges, given the updates that it wants.
    dependable = True

    def __init__(self, network: Network) -> None:
        self._network, self._last_run = network, LastRun[_Work](network)

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Assessment:
        layout, target, stated, life = self._last_run.read(scan)
        model, boundary = RankModel(layout), await Boundary.build(tree, self._network.area, layout.pattern)
        coverage = await observe(tree, boundary, model, stated < np.inf, life)
        last, _, tokens = self._last_run.take(grounds := Grounds(None, coverage.used.tobytes()))
        if cold:
            last, tokens = None, (0, 0)
        if refusal := await self._refusal(tree, options, stated[coverage.used]):
            return Assessment.failed(layout, coverage, refusal)

        # Equation 4. A residual can be near zero by chance, or always, so a meter never gains on its own sigma.
        sigma = np.maximum(stated, last.miss) if last and options.reweight else stated
        problem = Problem.of(layout, boundary, coverage.held, target, sigma, coverage.used)
        # Only where gossip is free to go on does a failure speak of the readings, and not of the budget.
        persistent = self.dependable and not (options.exchanges or options.max_rounds)
        solver = await self._solver(tree, problem, coverage, options, persistent)
        if from_one_run(*(await total(tree, "check", peaks=tokens)).peaks) and last:
            estimate = await solver.solve_warm(await solver.start_from(last.state, problem))
        else:
            estimate = await solver.solve_cold(problem)
        tested = options if estimate.converged or persistent else replace(options, bad_data="off")
        assessment = await assess(search := EventSearch(solver, estimate, model, coverage, tested), scan)

        if search.estimate.converged:
            miss = np.where(coverage.used, np.abs(search.estimate.fit.residual), 0)
            self._last_run.keep(tree, grounds, _Work(search.estimate.state, miss))
            if options.bad_data != "off":
                excused = (
                    (sigma > stated) & (miss > search.examiner.threshold * stated) & (assessment.verdicts.code == GOOD)
                )
                assessment = _with_suspects(assessment, scan, np.flatnonzero(excused), sigma, stated)
        return assessment

    async def _refusal(self, tree: Tree, options: Options, sigma: Floats) -> str | None:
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

    async def _solver(
        self, tree: Tree, problem: Problem, coverage: Coverage, options: Options, persistent: bool
    ) -> GossipSolver:
        angles = await nominal_angles(tree, problem.boundary, self._network)
        problem.layout.flat.unwind(angles)
        nominal = np.zeros((self._network.size, 2))
        nominal[:, 0] = 0 if angles is None else angles
        mirror = await Mirror.build(tree, problem.layout)
        held = await mirror.gather(tree, coverage.held) > 0
        run = Gathering(mirror, GossipSchedule(mirror.peers, options.seed), held, coverage, options)
        return GossipSolver(tree, problem.boundary, run, self.updates, nominal, persistent)


class Diffusion(Gossip):
    updates, dependable = staticmethod(diffusion), False


def _with_suspects(
    assessment: Assessment, scan: Measurements, rows: Integers, sigma: Floats, stated: Floats
) -> Assessment:
    """A wrong meter passes every test once its sigma has grown to match. The operator must still hear of it."""
    code, findings = assessment.verdicts.code.copy(), list(assessment.findings)
    code[rows] = SUSPECT
    for row in rows:
        message = (
            f"meter {scan.id[row]} disagrees with the estimate, as it did in the last scan; "
            f"it is in use with {sigma[row] / stated[row]:.3g} times its sigma"
        )
        findings.append(Finding("suspect_meter", scan.id[row], message))
    verdicts, detected = assessment.verdicts._replace(code=code), assessment.bad_data_detected or len(rows) > 0
    return assessment._replace(verdicts=verdicts, findings=findings, bad_data_detected=detected)
