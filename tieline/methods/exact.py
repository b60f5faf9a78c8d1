"""The central estimate, computed by areas that keep their meters to themselves.

Each Gauss-Newton step is the central one exactly (see `elimination`), so nothing is tuned and no area need be
observable alone. It is the hierarchical scheme of Falcao, Wu and Murphy (1995) without its approximations.
"""

from enum import IntEnum

import numpy as np

from tieline.bad_data.assessment import assess
from tieline.bad_data.largest_normalised_residual import BadDataSearch
from tieline.distributed.boundary import Boundary
from tieline.distributed.reductions import total
from tieline.distributed.tree import Tree
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Share
from tieline.model_errors.evidence import Evidence, TestedShare, flowing_on_open
from tieline.network.admittances import Network
from tieline.network.layout import Layout
from tieline.numerics.compile import Numbers
from tieline.observability.analysis import observe, signs_of_life
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel
from tieline.pipeline.tables import SUSPECT, report
from tieline.robust.estimators import estimate_robustly
from tieline.robust.rejection import judge
from tieline.wls.phase_shifts import nominal_angles
from tieline.wls.solver import Fitting

# In radians or per unit. If the last estimate is further than this from the new one, it is no safe start.
_NEARBY = 0.2


class Stale(IntEnum):
    """How much of the last run's work must be done again. Each level includes those below it."""

    NOTHING = 0
    WEIGHTS = 1
    COVERAGE = 2
    STRUCTURE = 3


class Exact:
    """One area's part in the method, with what it keeps from one run to the next."""

    def __init__(self, network: Network) -> None:
        self._network, self._switched = network, bool(network.is_flow.any())
        self._layout: Layout | None = None
        # Of the last run that finished, or 0 during a run: nodes can reuse their work only all together.
        self._token = 0
        self._place: object = None
        self._start_for: tuple[str, str] | None = None
        self._reweighted = False
        self._rank_model: RankModel
        self._boundary: Boundary
        self._coverage: Coverage
        self._fitting: Fitting
        self._sigma: Numbers
        self._life: Numbers

    async def run(self, tree: Tree, scan: Measurements, options: Options, cold: bool) -> Share:
        token, self._token = self._token, 0
        if self._layout is None or self._layout.key != (scan.plan, options.zero_injection):
            self._layout, token = Layout(self._network, scan, options.zero_injection), 0
            self._rank_model = RankModel(self._layout.meters)
        layout = self._layout
        target, sigma = layout.per_unit(scan)
        reporting = sigma < np.inf
        life = signs_of_life(layout.meters, target, reporting)

        own = self._staleness(tree, token, sigma, life)
        flags = [not sigma.all(), self._switched, len(flowing_on_open(layout.meters, target, sigma)) > 0]
        checks = await total(tree, "check", peaks=[own, token, -token, *flags])
        level, newest, oldest, constrained, switched, flowing = checks.peaks
        self._rank_model.switched = bool(switched)
        stale = Stale(int(level)) if newest == -oldest else Stale.STRUCTURE
        warm = not cold and stale < Stale.COVERAGE and self._start_for == (options.solver, options.estimator)
        self._place, self._sigma, self._life = _place(tree), sigma, life

        if stale >= Stale.STRUCTURE:
            self._boundary = await Boundary.build(tree, layout)
            layout.flat.unwind(await nominal_angles(tree, self._boundary, self._network))
        if stale >= Stale.COVERAGE:
            self._coverage = await observe(tree, self._boundary, layout, self._rank_model, reporting, life)
            self._fitting = Fitting(layout, self._boundary, self._coverage.held)
        fitting = self._fitting
        fitting.target, fitting.constrained, fitting.steps = target, bool(constrained), 0
        if stale >= Stale.WEIGHTS:
            fitting.weigh(sigma, self._coverage.used)

        evidence = None
        if options.estimator == "wls":
            converged = warm and await fitting.solve(tree, options.precision, stale >= Stale.WEIGHTS, _NEARBY)
            if not converged:
                await fitting.start(tree, options.solver)
                converged = await fitting.solve(tree, options.precision, refresh=True)
            search = BadDataSearch(tree, fitting, self._rank_model, self._coverage, sigma, options)
            assessment = await assess(search, scan, converged)
            failed_test, flagged = search.failed_test or bool(flowing) or not converged, assessment.verdict >= SUSPECT
            evidence = Evidence(
                search.cost,
                search.threshold,
                failed_test,
                search.suspects,
                flagged,
                layout.meters,
                self._coverage,
                target,
                sigma,
                search.removed,
                fitting.constraints,
                fitting.multipliers(),
            )
        else:
            converged = await estimate_robustly(tree, fitting, sigma, self._coverage.used, options)
            assessment = await judge(tree, fitting, self._coverage, scan, sigma, options, converged)

        self._start_for = None if assessment.state is None else (options.solver, options.estimator)
        self._reweighted = assessment.reweighted or assessment.state is None
        self._token = tree.token
        share = report(layout, scan, self._coverage, assessment)
        return TestedShare(**vars(share), evidence=evidence) if evidence else share

    def _staleness(self, tree: Tree, token: int, sigma: Numbers, life: Numbers) -> Stale:
        if not token or self._place != _place(tree):
            return Stale.STRUCTURE
        same_sigmas = np.array_equal(sigma, self._sigma)
        same_meters = same_sigmas or np.array_equal(sigma < np.inf, self._sigma < np.inf)
        if not same_meters or not np.array_equal(life, self._life):
            return Stale.COVERAGE
        return Stale.NOTHING if same_sigmas and not self._reweighted else Stale.WEIGHTS


def _place(tree: Tree) -> object:
    return tree.parent, tuple(tree.children)
