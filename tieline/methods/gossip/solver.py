"""Least squares whose state comes from gossip alone. Its covariance and bad-data tests are those of `exact`."""

import math

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.reductions import anywhere
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.methods.gossip.start import pmu_start
from tieline.methods.gossip.updates import Gathering, Updates
from tieline.network.meters import Readings
from tieline.network.polar_currents import straightened
from tieline.numerics.arrays import Floats
from tieline.wls.estimate import Estimate, Start
from tieline.wls.gauss_newton import MOST_ROUNDS
from tieline.wls.objective import Objective
from tieline.wls.problem import Problem
from tieline.wls.solver import WlsSolver
from tieline.wls.start import ROUGH

# The sigmas within which a polar current is faint.
_FAINT = 20.0


class GossipSolver(WlsSolver):
    """`nominal` is the profile of a cold start. `persistent` says whether a fit that fails is tried another way."""

    def __init__(
        self, tree: Tree, boundary: Boundary, run: Gathering, updates: Updates, nominal: Floats, persistent: bool
    ) -> None:
        super().__init__(tree, run.options.solver, run.options.precision)
        self._elimination, self._run, self._updates = Elimination(boundary), run, updates
        self._nominal, self._persistent = nominal, persistent

    async def start(self, problem: Problem, steps: int = 0) -> Start:
        return await self.start_from(self._nominal, problem, steps)

    async def start_from(self, profile: Floats, problem: Problem, steps: int = 0) -> Start:
        problem, meters = problem._replace(straight=None), problem.layout.meters
        state = await pmu_start(self.tree, self._run.mirror, self._run.coverage, meters, problem.readings, profile)
        polar = await anywhere(self.tree, "start", problem.layout.flat.phasor_meters(problem.weight).polar_currents)
        start = Start(problem, self._elimination, state, np.zeros(len(meters)), polar, steps)
        return await self._iterate(start, straightened(meters, problem.readings), ROUGH) if polar else start

    async def solve(
        self, start: Start, refactor: bool = True, reach: float = math.inf, rounds: int = MOST_ROUNDS
    ) -> Estimate:
        estimate = await self._iterate(start, start.problem.readings, self._tolerance)
        if estimate.converged or not (start.polar and self._persistent):
            return estimate
        start = estimate.straightened(start.state, _FAINT)
        return await self._iterate(start, start.problem.readings, self._tolerance)

    async def _iterate(self, start: Start, readings: Readings, tolerance: float) -> Estimate:
        """All mirrors begin equal, from the state that the areas hold."""
        state = np.ascontiguousarray(await self._run.mirror.gather(self.tree, start.state))
        objective = Objective(start.problem.layout, readings, start.problem.prior)
        return start.ended(await self._updates(self.tree, self._run, objective, start.elimination, state, tolerance))
