"""Least squares whose state comes from gossip alone. Its covariance and bad-data tests are those of `exact`."""

import math

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree, anywhere
from tieline.methods.gossip.mirror import Mirror
from tieline.methods.gossip.updates import Gathering, Updates
from tieline.network.flat_model import wrapped
from tieline.network.meters import VOLTAGE, Meters, Readings
from tieline.network.polar_currents import straightened
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.phasors import ANGLE, COMPONENT, MAGNITUDE
from tieline.observability.coverage import Coverage
from tieline.wls.estimate import Estimate, Start
from tieline.wls.gauss_newton import MOST_ROUNDS
from tieline.wls.problem import Objective, Problem
from tieline.wls.solver import WlsSolver
from tieline.wls.start import ROUGH

# The sigmas within which a polar current is faint.
_FAINT = 20.0
# Measured voltages leave the area rounded to this, in radians and per unit: a start needs no meter's own value.
_COARSE = 0.01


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
        state = await _pmu_start(self.tree, self._run.mirror, self._run.coverage, meters, problem.readings, profile)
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


async def _pmu_start(
    tree: Tree, mirror: Mirror, coverage: Coverage, meters: Meters, readings: Readings, nominal: Floats
) -> Floats:
    """Section III: the `nominal` state, turned onto each island's phasors or reference, with the measured voltages."""
    facts = np.column_stack([nominal, _measured(meters, readings), coverage.island, coverage.held[:, 0]])
    state, measured, (island, held) = np.split((await mirror.gather(tree, facts)).T, [2, 4])
    known = np.isfinite(measured)
    for number in np.unique(island):
        inside = island == number
        if (units := inside & known[0]).any():
            state[0, inside] += np.angle(np.exp(1j * (measured[0, units] - state[0, units])).sum())
        elif (reference := inside & (held > 0)).any():
            state[0, inside] -= state[0, reference][0]
    # Whole turns stay as the profile has them, so that neighbouring angles remain close.
    state[0, known[0]] += wrapped(measured[0, known[0]] - state[0, known[0]])
    state[1, known[1]] = measured[1, known[1]]
    return state.T[mirror.rows]


def _measured(meters: Meters, readings: Readings) -> Floats:
    """The state that each bus's own phasor meters read, or minus infinity."""

    def reading(chosen: Flags) -> Floats:
        rows = chosen & (meters.quantity == VOLTAGE) & (readings.weight > 0)
        values = np.full(meters.network.size, np.nan)
        values[meters.bus[rows]] = readings.target[rows]
        return values

    real, imaginary = (reading((meters.part == COMPONENT) & (meters.axis[:, k] == 1)) for k in (0, 1))
    angle, magnitude = np.arctan2(imaginary, real), np.hypot(real, imaginary)
    polar = np.isnan(angle)
    angle[polar], magnitude[polar] = reading(meters.part == ANGLE)[polar], reading(meters.part == MAGNITUDE)[polar]
    magnitude[np.isnan(angle)] = np.nan
    state = np.column_stack([angle, np.log(magnitude.clip(0.7, 1.3))])
    return np.where(np.isnan(state), -np.inf, _COARSE * np.rint(state / _COARSE))
