"""A least-squares fit whose state comes from gossip alone. Its covariance and bad-data tests are those of `exact`."""

import math

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.reductions import total
from tieline.distributed.tree import Tree
from tieline.methods.gossip.start import pmu_start
from tieline.methods.gossip.updates import Gathering, Updates
from tieline.model.options import Solver
from tieline.network.layout import Layout
from tieline.network.meters import Readings
from tieline.network.polar_currents import straightened
from tieline.numerics.compile import Numbers
from tieline.observability.coverage import Coverage
from tieline.wls.gauss_newton import MOST_ROUNDS
from tieline.wls.objective import Objective
from tieline.wls.solver import Fitting

# The tolerance of the first fit where currents are read in polar form, and the sigmas within which one is faint.
_ROUGH, _FAINT = 1e-3, 20.0


class MirroredFitting(Fitting):
    """`nominal` is the profile of a cold start. `persistent` says whether a fit that fails is tried another way."""

    def __init__(
        self,
        layout: Layout,
        boundary: Boundary,
        coverage: Coverage,
        run: Gathering,
        updates: Updates,
        nominal: Numbers,
        persistent: bool,
    ) -> None:
        super().__init__(layout, boundary, coverage.held)
        self._coverage, self._run, self._updates = coverage, run, updates
        self._nominal, self._persistent = nominal, persistent

    async def start(self, tree: Tree, solver: Solver) -> None:
        await self.start_from(tree, self._nominal)

    async def start_from(self, tree: Tree, profile: Numbers) -> None:
        self._straight = None
        meters, readings = self.layout.meters, self.readings()
        self.state = await pmu_start(tree, self._run.mirror, self._coverage, meters, readings, profile)
        polar = self.weight[self.layout.flat.polar_currents].any()
        self.polar = bool((await total(tree, "start", peaks=[polar])).peaks[0])
        if self.polar:
            await self._iterate(tree, straightened(meters, readings, self.weight > 0, None), _ROUGH)

    async def solve(
        self, tree: Tree, tolerance: float, refresh: bool, reach: float = math.inf, rounds: int = MOST_ROUNDS
    ) -> bool:
        origin = self.state
        converged = await self._iterate(tree, self.readings(), tolerance)
        if converged or not (self.polar and self._persistent):
            return converged
        self.straighten(origin, _FAINT)
        return await self._iterate(tree, self.readings(), tolerance)

    async def _iterate(self, tree: Tree, readings: Readings, tolerance: float) -> bool:
        """All mirrors begin equal, from the state that the areas hold."""
        state = np.ascontiguousarray(await self._run.mirror.gather(tree, self.state))
        problem = Objective(self.layout, readings, self.prior)
        point, self.whole_objective, updates, self.failure = await self._updates(
            tree, self._run, problem, self.elimination, state, tolerance
        )
        self.state, self.fit, self.objective = point.state, point.fit, point.objective
        self.steps += updates
        return not self.failure
