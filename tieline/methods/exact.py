"""The central estimate, computed by areas that keep their meters to themselves.

Each Gauss-Newton step is the central one exactly (see `distributed/schur_complement.py`), so nothing is tuned and no
area need be observable alone. It is the hierarchical scheme of Falcao, Wu and Murphy (1995) without its approximations.
"""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.bad_data.verdicts import Assessment
from tieline.distributed.tree import ObjectionError, Tree, highest_of_each
from tieline.methods.last_run import Grounds, LastRun, Stale, from_one_run, place_in
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model_errors.evidence import Evidence
from tieline.network.admittances import Network
from tieline.observability.analysis import observe
from tieline.observability.coverage import Coverage
from tieline.observability.findings import flowing_on_open
from tieline.observability.rank_model import RankModel
from tieline.robust.estimators import estimate_robustly
from tieline.robust.rejection import assess_robust
from tieline.wls.estimate import Start
from tieline.wls.problem import Problem
from tieline.wls.solver import WlsSolver
from tieline.wls.start import prepare_boundary

# In radians or per unit. If the last estimate is further than this from the new one, it is no safe start.
_NEARBY = 0.2


class _Check(NamedTuple):
    """The first round takes the highest of each over all areas."""

    stale: float
    token: float
    negated_token: float
    constrained: float
    switched: float
    flow_on_open_branch: float


class _Work(NamedTuple):
    """`end` is where the last run ended: a warm start for the solver and estimator of `warm_for`.

    `checks` are this area's, and the highest of all areas'.
    """

    rank_model: RankModel
    coverage: Coverage
    end: Start
    warm_for: tuple[str, str] | None
    reweighted: bool
    checks: tuple[_Check, _Check]


class Exact:
    """One area's part in the method."""

    def __init__(self, network: Network) -> None:
        self._switched, self._last_run = bool(network.is_flow.any()), LastRun[_Work](network)

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Assessment:
        try:
            return await self._run(tree, scan, options, cold)
        except ObjectionError:
            self._last_run.put_back()
            raise

    async def _run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Assessment:
        layout, target, sigma, life = self._last_run.read(scan, options.zero_injection)
        reporting = sigma < np.inf

        # What has changed since the last run, in any area?
        grounds = Grounds(place_in(tree), reporting.tobytes() + life.tobytes(), sigma.tobytes())
        last, stale, tokens = self._last_run.take(grounds, up_to=Stale.COVERAGE)
        stale = max(stale, Stale.WEIGHTS) if last and last.reweighted else stale
        flowing = len(flowing_on_open(layout.meters, target, sigma)) > 0
        own = _Check(stale, *tokens, not sigma.all(), self._switched, flowing)
        check = await _check_all(tree, own, last)
        stale = Stale(int(check.stale)) if from_one_run(check.token, check.negated_token) else Stale.STRUCTURE

        # Observability.
        rank_model = last.rank_model if last else RankModel(layout)
        if last and stale < Stale.COVERAGE:
            coverage, problem = last.coverage, last.end.problem
            problem = problem.reweighted(sigma, coverage.used) if stale else problem
        else:
            kept = last.end.problem.boundary if last and stale < Stale.STRUCTURE else None
            boundary = kept or await prepare_boundary(tree, layout)
            coverage = await observe(tree, boundary, rank_model, reporting, life, bool(check.switched))
            problem, last = Problem.of(layout, boundary, coverage.held, target, sigma, coverage.used), None
        problem = problem.with_target(target, bool(check.constrained))

        # The estimate, and the verdicts on the meters.
        solver, kind = WlsSolver(tree, options.solver, options.precision), (options.solver, options.estimator)
        if options.estimator == "wls":
            if last and last.warm_for == kind and not cold:
                solving = solver.solve_warm(last.end.applied_to(problem, steps=0), stale > Stale.NOTHING, _NEARBY)
            else:
                solving, last = solver.solve_cold(problem), None
            search = BadDataSearch(solver, await solving, rank_model, coverage, options)
            assessment = await _with_evidence(search, scan, bool(check.flow_on_open_branch))
            estimate, reweighted = search.estimate, search.reweighted or not search.estimate.converged
        else:
            estimate, reweighted = await estimate_robustly(solver, problem, coverage.used, options), True
            assessment = await assess_robust(tree, estimate, coverage, scan, options)

        end, warm_for = estimate.applied_to(estimate.problem), kind if estimate.converged else None
        self._last_run.keep(tree, grounds, _Work(rank_model, coverage, end, warm_for, reweighted, (own, check)))
        return assessment


async def _check_all(tree: Tree, own: _Check, last: _Work | None) -> _Check:
    """A steady run presumes that every area holds the last run's work, and that its flags are what they were."""
    if tree.presumed:
        unchanged = {"stale": Stale.NOTHING, "token": tree.presumed, "negated_token": -tree.presumed}
        if last and own == last.checks[0]._replace(**unchanged):
            return last.checks[1]._replace(**unchanged)
        tree.object_next_round()
    return await highest_of_each(tree, "check", own)


async def _with_evidence(search: BadDataSearch, scan: Measurements, flow_on_open_branch: bool) -> Assessment:
    """The assessment, with what the search for errors of the model needs."""
    doubted = flow_on_open_branch or not search.estimate.converged
    assessment, problem = await assess(search, scan), search.problem
    evidence = Evidence(
        search.cost,
        search.threshold,
        search.failed_test or doubted,
        search.suspects,
        assessment.verdicts.flagged,
        problem.layout.meters,
        search.coverage.dead,
        problem.target,
        problem.sigma,
        search.removed,
        problem.constraints,
        search.estimate.multipliers(),
    )
    return assessment._replace(evidence=evidence)
