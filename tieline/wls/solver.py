"""From a start to the least-squares estimate: Gauss-Newton, inside a loop that meets the equality constraints.

A constraint's target is shifted until it is met (the method of multipliers).
"""

import copy
import math
from dataclasses import replace

import numpy as np

from tieline.distributed.tree import Tree, total
from tieline.model.options import Solver
from tieline.network.meters import POWER
from tieline.numerics.arrays import Floats, Integers
from tieline.numerics.vectors import inner, largest
from tieline.wls.estimate import Estimate, Start
from tieline.wls.gauss_newton import MOST_ROUNDS, gauss_newton
from tieline.wls.problem import Objective, Problem
from tieline.wls.start import cold_start

_MOST_SHIFTS = 12
# If polar currents have not converged in these rounds, those within so many sigmas of zero are straightened. A fit
# to gross errors gets fewer.
_POLAR_ROUNDS, _ROUGH_ROUNDS, _FAINT = 50, 30, (4.0, 20.0)
# In per unit: the violation that rounding can leave in a constraint on the strongest branches.
MET = 1e-7


class WlsSolver:
    """An estimate whose objective is above `rough_above` is only good enough to look for gross errors in."""

    rough_above = math.inf

    def __init__(self, tree: Tree, solver: Solver, tolerance: float) -> None:
        self.tree, self._solver, self._tolerance = tree, solver, tolerance

    async def start(self, problem: Problem, steps: int = 0) -> Start:
        return await cold_start(self.tree, problem, self._solver, steps)

    async def solve_cold(self, problem: Problem, steps: int = 0) -> Estimate:
        return await self.solve(await self.start(problem, steps))

    async def solve_warm(self, start: Start, refactor: bool = True, reach: float = math.inf) -> Estimate:
        """From the start or, failing that, from cold."""
        estimate = await self.solve(start, refactor, reach)
        return estimate if estimate.converged else await self.solve_cold(estimate.problem, estimate.steps)

    async def solve(
        self, start: Start, refactor: bool = True, reach: float = math.inf, rounds: int = MOST_ROUNDS
    ) -> Estimate:
        """`refactor` may be false only if the start's factor is of these weights. The rest is as in `gauss_newton`."""
        if not start.polar:
            return await self._meet_constraints(start, refactor, reach, rounds)
        # The first try may turn to rotations, for a cause that straightening takes away.
        untried = copy.copy(start.elimination)
        estimate = await self._meet_constraints(start, refactor, reach, min(rounds, _POLAR_ROUNDS), _ROUGH_ROUNDS)
        for sigmas in _FAINT:
            if estimate.converged or reach < math.inf:
                break
            again = replace(estimate.straightened(start.state, sigmas), elimination=copy.copy(untried))
            estimate = await self._meet_constraints(again, True, reach, rounds)
        return estimate

    async def _meet_constraints(
        self, start: Start, refactor: bool, reach: float, rounds: int, rough_rounds: int = MOST_ROUNDS
    ) -> Estimate:
        tree, tolerance, rows, before = self.tree, self._tolerance, start.problem.constraints, math.inf
        for _ in range(_MOST_SHIFTS):
            problem, readings, shift = start.problem, start.problem.readings, start.shift[rows]
            if len(rows):
                readings = readings._replace(target=_with(readings.target, rows, readings.target[rows] + shift))
            objective, state = Objective(problem.layout, readings, problem.prior), start.state
            run = await gauss_newton(
                tree,
                start.elimination,
                objective,
                state,
                tolerance,
                refactor,
                reach,
                rounds,
                self.rough_above,
                rough_rounds,
            )
            if run.failure or not problem.constrained:
                return start.ended(run)

            residual = run.point.fit.residual
            residual[rows] -= shift
            if run.objective > self.rough_above:
                return start.ended(run)
            own = inner(_with(problem.weight, rows, 0) * residual, residual)
            totals = await total(tree, "constraints", [own], [largest(residual[rows] * _violation_units(problem))])
            (whole,), (violation,) = totals.sums, totals.peaks
            estimate = replace(start.ended(run), objective=own, whole_objective=whole)
            if violation < 0.1 * tolerance or (run.steps == 1 and before < math.inf and violation < MET):
                return estimate
            shift += residual[rows]
            # Constraints that are met too slowly are made stiffer.
            if refactor := violation > 0.1 * before:
                problem = problem._replace(weight=_with(problem.weight, rows, problem.weight[rows] * 100))
                shift /= 100
            start = estimate = replace(estimate, problem=problem, shift=_with(np.zeros(len(residual)), rows, shift))
            before = violation
        return replace(estimate, failure="the exact constraints contradict each other")


def _violation_units(problem: Problem) -> Floats:
    """On a small base, a power is met as closely in MW as it would be on 100 MVA."""
    meters = problem.layout.meters
    return np.where(meters.quantity[problem.constraints] == POWER, min(meters.network.area.grid.base_mva / 100, 1), 1.0)


def _with(values: Floats, rows: Integers, new: Floats | float) -> Floats:
    changed = values.copy()
    changed[rows] = new
    return changed
