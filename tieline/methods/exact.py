"""The central estimate, computed by areas that keep their meters to themselves.

Each Gauss-Newton step is the central one exactly (see `distributed/schur_complement.py`), so nothing is tuned and no
area need be observable alone. It is the hierarchical scheme of Falcao, Wu and Murphy (1995) without its approximations.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.events import Events, padded
from tieline.bad_data.examination import Standing
from tieline.bad_data.removal import Removal
from tieline.bad_data.search import EventSearch, rough_level
from tieline.bad_data.sweep import silenced
from tieline.bad_data.verdicts import Assessment
from tieline.distributed.tree import ObjectionError, Tree, highest_of_each
from tieline.methods.last_run import Grounds, LastRun, Stale, from_one_run, place_in
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.network.admittances import Network
from tieline.observability.analysis import observe, signs_of_life
from tieline.observability.coverage import Coverage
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
    eventful: float
    review: float


class _Work(NamedTuple):
    """`end` is where the last run ended: a warm start for the solver and estimator of `warm_for`.

    `checks` are this area's, and the highest of all areas'.
    """

    rank_model: RankModel
    coverage: Coverage
    end: Start
    warm_for: tuple[str, str] | None
    standing: Standing
    checks: tuple[_Check, _Check]


class Exact:
    """One area's part in the method."""

    def __init__(self, network: Network) -> None:
        self._switched, self._last_run = bool(network.is_flow.any()), LastRun[_Work](network)

    async def run(
        self, tree: Tree, scan: Measurements, options: Options, cold: bool, events: Events | None = None
    ) -> Assessment:
        try:
            return await self._run(tree, scan, options, cold, events or Events())
        except ObjectionError:
            self._last_run.put_back()
            raise

    async def _run(self, tree: Tree, scan: Measurements, options: Options, cold: bool, events: Events) -> Assessment:
        layout, target, sigma, life = self._last_run.read(scan, options.zero_injection)
        reporting, blame = sigma < np.inf, padded(events.blame, len(sigma))
        if eventful := bool(blame.any() or events.adopted):
            reporting &= ~silenced(blame, options)
            life = signs_of_life(layout.meters, target, reporting)

        # What has changed since the last run, in any area?
        grounds = Grounds(place_in(tree), reporting.tobytes() + life.tobytes(), sigma.tobytes() + blame.tobytes())
        last, stale, tokens = self._last_run.take(grounds, up_to=Stale.COVERAGE)
        own = _Check(stale, *tokens, not sigma.all(), self._switched, eventful, events.review)
        check = await _check_all(tree, own, last)
        stale = Stale(int(check.stale)) if from_one_run(check.token, check.negated_token) else Stale.STRUCTURE

        # Observability, and the meters that are left out from the start.
        rank_model = last.rank_model if last else RankModel(layout)
        if last and stale < Stale.COVERAGE:
            coverage, boundary = last.coverage, last.end.problem.boundary
        else:
            kept = last.end.problem.boundary if last and stale < Stale.STRUCTURE else None
            boundary, last = kept or await prepare_boundary(tree, layout), None
            coverage = await observe(tree, boundary, rank_model, reporting, life, bool(check.switched))
        if last and not stale:
            standing, problem = Standing(last.standing.removal) if cold else last.standing, last.end.problem
        else:
            standing = Standing(
                await Removal.of(tree, boundary, rank_model, coverage, blame > 0)
                if check.eventful
                else Removal.none(coverage)
            )
            used = coverage.used & ~standing.removal.removed
            problem = (
                last.end.problem.reweighted(sigma, used)
                if last
                else Problem.of(layout, boundary, coverage.held, target, sigma, used)
            )
        problem = problem.with_target(target, bool(check.constrained))

        # The estimate, and the verdicts on the meters.
        solver, kind = WlsSolver(tree, options.solver, options.precision), (options.solver, options.estimator)
        weights = b""  # unless the next run can start from those that this one ends with
        if options.estimator == "wls":
            solver.rough_above = rough_level(coverage) if options.bad_data != "off" else math.inf
            if last and last.warm_for == kind and not cold:
                solving = solver.solve_warm(last.end.applied_to(problem, steps=0), stale > Stale.NOTHING, _NEARBY)
            else:
                solving = solver.solve_cold(problem)
            events = replace(events, review=bool(check.review)) if check.review else events
            search = EventSearch(
                solver, await solving, rank_model, coverage, options, events, standing, bool(check.eventful)
            )
            assessment, estimate, standing = await assess(search, scan), search.estimate, search.standing
            if estimate.converged and search.lasting:
                weights = sigma.tobytes() + search.blame.tobytes()
        else:
            estimate = await estimate_robustly(solver, problem, coverage.used, options)
            assessment = await assess_robust(tree, estimate, coverage, scan, options)

        end, warm_for = estimate.applied_to(estimate.problem), kind if estimate.converged else None
        work = _Work(rank_model, coverage, end, warm_for, standing, (own, check))
        self._last_run.keep(tree, grounds._replace(weights=weights), work)
        return assessment


async def _check_all(tree: Tree, own: _Check, last: _Work | None) -> _Check:
    """A steady run presumes that every area holds the last run's work, and that its flags are what they were."""
    if tree.presumed:
        unchanged = {"stale": Stale.NOTHING, "token": tree.presumed, "negated_token": -tree.presumed}
        if last and own == last.checks[0]._replace(**unchanged):
            return last.checks[1]._replace(**unchanged)
        tree.object_next_round()
    return await highest_of_each(tree, "check", own)
