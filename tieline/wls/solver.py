"""The least-squares estimate over the tree: its start, its exact constraints and its covariance.

A constraint is a stiff meter whose target is shifted until it is met (the method of multipliers), so it stays
inside the same factor.
"""

import math
from functools import reduce

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.reductions import total
from tieline.distributed.schur_complement import Elimination, Solution
from tieline.distributed.tree import Tree
from tieline.model.options import Solver
from tieline.model.result import Finding
from tieline.network.flat_model import LinearProblem
from tieline.network.layout import Layout
from tieline.network.meters import VOLTAGE, Fit, Readings
from tieline.network.polar_currents import faint, straightened
from tieline.numerics.compile import Numbers
from tieline.numerics.gain import HELD, Gain
from tieline.numerics.vectors import largest, weighted
from tieline.wls.gauss_newton import ILL_CONDITIONED, MOST_ROUNDS, gauss_newton
from tieline.wls.hachtel import Tableau
from tieline.wls.objective import Objective

# A constraint starts with this fraction of the area's median sigma, or of 0.01 p.u. if that is less.
_STIFF = 0.01
_MOST_SHIFTS, _ROUGH_ROUNDS = 12, 15
# If polar currents have not settled in these rounds, those within so many sigmas of zero are straightened.
_POLAR_ROUNDS, _FAINT = 30, (4.0, 20.0)
# In per unit: the violation that rounding can leave in a constraint on the strongest branches.
_MET = 1e-7


class Fitting:
    """One area's state, kept from scan to scan together with the factor.

    `constrained` says whether any area has a constraint. `failure` explains the last unsuccessful `solve`.
    """

    def __init__(self, layout: Layout, boundary: Boundary, held: Numbers) -> None:
        self.layout, self.boundary, self.held = layout, boundary, held
        self.prior, self.elimination = held * HELD, Elimination(boundary)
        # The flat model's factor depends on the weights but on no reading, so it serves every cold start.
        self._flat: tuple[Elimination, Numbers] | None = None
        self.state = np.zeros((layout.network.size, 2))
        self.shift = np.zeros(len(layout.meters))
        self.constrained, self.steps, self.failure = False, 0, ""
        self._target: Numbers
        # Whether any area reads a current in polar form, and the readings with the faint ones straightened.
        self.polar = False
        self._straight: Readings | None = None
        self.weight: Numbers
        self.exact: Numbers
        self.constraints: Numbers
        self.fit: Fit
        # The sum of squared weighted residuals at the estimate: this area's share, and the whole.
        self.objective = self.whole_objective = math.nan

    @property
    def target(self) -> Numbers:
        return self._target

    @target.setter
    def target(self, target: Numbers) -> None:
        self._target, self._straight = target, None

    def no_estimate(self) -> Finding:
        return Finding("not_converged", None, f"there is no estimate: {self.failure}")

    def caveats(self) -> list[Finding]:
        """Where the fit departs from the meters as they were given."""
        message = "some currents are too near zero for their magnitudes and angles, which were taken as linear"
        return [] if self._straight is None else [Finding("faint_currents", None, message)]

    def weigh(self, sigma: Numbers, used: Numbers) -> None:
        """Set the weights; the next `solve` must refresh the factor."""
        self.exact = used & (sigma == 0)
        self.constraints = np.flatnonzero(self.exact)
        sigma = np.where(used, sigma, np.inf)
        if len(self.constraints):
            ordinary = sigma[used & (sigma > 0)]
            sigma[self.constraints] = _STIFF * min(np.median(ordinary) if len(ordinary) else 0.01, 0.01)
            # A voltage's estimate is far finer than its meters, and its row strains no pivot.
            sigma[self.exact & (self.layout.meters.quantity == VOLTAGE)] *= _STIFF
        self.weight = 1 / (sigma * sigma)
        self.shift *= self.weight > 0
        self._flat = None

    def multipliers(self) -> Numbers:
        """Of the `constraints`, after a `solve`."""
        rows = self.constraints
        return np.asarray(self.weight[rows] * (self.shift[rows] + self.fit.residual[rows]))

    def readings(self) -> Readings:
        if self._straight:
            return self._straight._replace(weight=self.weight)
        return Readings(self.layout.meters.part, self.layout.meters.axis, self.target, self.weight)

    async def start(self, tree: Tree, solver: Solver) -> None:
        """Forget the state and the factor, and find a state from which the iteration converges."""
        self._straight = None
        meters, flat, readings = self.layout.meters, self.layout.flat, self.readings()
        needs = [int(self.weight[rows].any()) if len(rows) else 0 for rows in (flat.phasors, flat.polar_currents)]
        solution = await self._solve_flat(tree, flat.miss(self.target, plausible=True), needs)
        self.state, (has_phasors, has_polar) = solution.vectors[0], solution.peaks
        self.state[:, 1] = np.minimum(np.maximum(self.state[:, 1], -0.2), 0.2)
        self.elimination = (
            Tableau(self.boundary) if solver == "hachtel" else Elimination(self.boundary, solver == "orthogonal")
        )
        self.shift[:] = 0
        if has_phasors:
            problem = flat.turn(self.state, readings)
            turn = (await self._solve_linear(tree, Elimination(self.boundary), problem, True, [])).vectors[0]
            self.state[:, 0] += np.arctan2(turn[:, 0], 1 + turn[:, 1]) * ~self.held[:, 0]
        self.polar = bool(has_polar)
        if has_polar:
            rough = Objective(self.layout, straightened(meters, readings, self.weight > 0, None), self.prior)
            descent = await gauss_newton(
                tree, self.elimination, rough, self.state, 1e-3, refresh=True, rounds=_ROUGH_ROUNDS
            )
            self.state = descent.point.state
            self.steps += descent.steps

    async def solve(
        self, tree: Tree, tolerance: float, refresh: bool, reach: float = math.inf, rounds: int = MOST_ROUNDS
    ) -> bool:
        """Iterate from the present state to the estimate, and say whether that succeeded."""
        if not self.polar:
            return await self._meet_constraints(tree, tolerance, refresh, reach, rounds)
        origin, orthogonal = self.state, self.elimination.orthogonal
        converged = await self._meet_constraints(tree, tolerance, refresh, reach, min(rounds, _POLAR_ROUNDS))
        for sigmas in _FAINT if reach == math.inf else ():
            if converged:
                break
            self.elimination.orthogonal = orthogonal
            self.straighten(origin, sigmas)
            converged = await self._meet_constraints(tree, tolerance, True, reach, rounds)
        return converged

    def straighten(self, state: Numbers, sigmas: float) -> None:
        """Go back to a state, and take as linear the polar currents that are within so many sigmas of zero."""
        self.state, self._straight = state, None
        meters, readings = self.layout.meters, self.readings()
        value = meters.fit(state, readings).value
        self._straight = straightened(meters, readings, faint(meters, readings, value, sigmas), value)

    async def _meet_constraints(self, tree: Tree, tolerance: float, refresh: bool, reach: float, rounds: int) -> bool:
        rows, before = self.constraints, math.inf
        for _ in range(_MOST_SHIFTS):
            readings = self.readings()
            if len(rows):
                readings = readings._replace(target=readings.target + self.shift)
            problem = Objective(self.layout, readings, self.prior)
            descent = await gauss_newton(tree, self.elimination, problem, self.state, tolerance, refresh, reach, rounds)
            self.state, self.fit = descent.point.state, descent.point.fit
            self.steps += descent.steps
            self.objective, self.whole_objective = descent.point.objective, descent.objective
            if not descent.converged:
                self.failure = "the iteration did not settle"
                return False
            if not self.constrained:
                return True
            self.fit.residual[rows] -= self.shift[rows]
            self.objective = weighted(self.fit.residual, np.where(self.exact, 0, self.weight))[1]
            totals = await total(tree, "constraints", [self.objective], [largest(self.fit.residual[rows])])
            (self.whole_objective,), (violation,) = totals.sums, totals.peaks
            if violation < 0.1 * tolerance or (descent.steps == 1 and before < math.inf and violation < _MET):
                return True
            self.shift[rows] += self.fit.residual[rows]
            refresh, before = violation > 0.1 * before, violation
            if refresh:
                self.weight[rows] *= 100
                self.shift[rows] /= 100
        self.failure = "the exact constraints contradict each other"
        return False

    async def covariance(self, tree: Tree) -> Numbers:
        """The covariance at the estimate, on the pattern of the area's factor. It leaves the factor fresh."""
        if not self.constrained:
            return await self._inverse_gain(tree, self.weight)
        # The stiff meters' own variance adds to the answer in proportion, so two values extrapolate to none.
        softer = self.weight.copy()
        softer[self.constraints] /= 2
        rough = await self._inverse_gain(tree, softer)
        return np.asarray(2 * await self._inverse_gain(tree, self.weight) - rough)

    async def flat_fit(self, tree: Tree) -> tuple[Elimination, Numbers, Numbers]:
        """The flat model's factor, weights and residuals. Being linear, it has an answer for any readings."""
        flat = self.layout.flat
        miss = flat.miss(self.target, plausible=False)
        state = (await self._solve_flat(tree, miss, [])).vectors[0]
        assert self._flat
        return *self._flat, miss - flat.jacobian.times(state)

    async def _solve_flat(self, tree: Tree, miss: Numbers, flags: list[int]) -> Solution:
        fresh, flat = self._flat is None, self.layout.flat
        elimination, weight = self._flat = self._flat or (Elimination(self.boundary), flat.weights(self.weight))
        return await self._solve_linear(tree, elimination, flat.problem(weight, miss), fresh, flags)

    async def _inverse_gain(self, tree: Tree, weight: Numbers) -> Numbers:
        gain = Objective(self.layout, self.readings()._replace(weight=weight), self.prior).gain(self.fit)
        nothing, elimination = np.empty((0, *self.state.shape)), self.elimination
        solution = await elimination.solve(tree, "covariance", nothing, gain)
        if solution.cancellation > ILL_CONDITIONED and not elimination.orthogonal:
            elimination.orthogonal = True
            await elimination.solve(tree, "covariance", nothing, gain)
        return await elimination.covariance(tree)

    async def _solve_linear(
        self, tree: Tree, elimination: Elimination, problem: LinearProblem, fresh: bool, flags: list[int]
    ) -> Solution:
        gain = None
        if fresh:
            prior = self.prior + problem.prior * self.layout.network.area.own[:, None]
            gain = Gain([(rows, weight) for rows, weight, _ in problem.groups], prior, self.layout.slots)
        right = reduce(np.add, (rows.transposed_times(weight * miss) for rows, weight, miss in problem.groups))
        return await elimination.solve(tree, "start", right[None], gain, peaks=flags)
