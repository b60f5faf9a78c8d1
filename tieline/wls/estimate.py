"""Where an iteration starts, and where it has ended. Each is a value, which a solver takes or gives."""

import math
from dataclasses import dataclass

from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.model.result import Finding
from tieline.network.meters import Fit
from tieline.network.polar_currents import faint, straightened
from tieline.numerics.arrays import Floats
from tieline.numerics.gain import Gain
from tieline.wls.gauss_newton import Descent
from tieline.wls.problem import Objective, Problem


@dataclass(frozen=True, eq=False)
class Start:
    """`elimination` holds the last factor, and `shift` is what the constraints' targets have been moved by.

    `polar` says whether any area reads a current in polar form. `steps` counts those spent on this scan so far.
    """

    problem: Problem
    elimination: Elimination
    state: Floats
    shift: Floats
    polar: bool
    steps: int

    def applied_to(self, problem: Problem, steps: int | None = None) -> "Start":
        """The same state as the start of a changed problem."""
        steps = self.steps if steps is None else steps
        return Start(problem, self.elimination, self.state, self.shift, self.polar, steps)

    def straightened(self, state: Floats, sigmas: float) -> "Start":
        """Go back to an earlier state, and take as linear the polar currents within so many sigmas of zero."""
        meters, readings = self.problem.layout.meters, self.problem._replace(straight=None).readings
        value = meters.fit(state, readings).value
        straight = straightened(meters, readings, faint(meters, readings, value, sigmas), value)
        problem = self.problem._replace(straight=straight)
        return Start(problem, self.elimination, state, self.shift, self.polar, self.steps)

    def moved_to(self, state: Floats, steps: int, failure: str = "") -> "Estimate":
        """The estimate of another iteration than Gauss-Newton."""
        point = Objective(self.problem.layout, self.problem.readings, self.problem.prior).at(state)
        return self.ended(Descent(point, math.nan, steps, failure))

    def ended(self, descent: Descent) -> "Estimate":
        point, whole, steps, failure, within_reach = descent
        kept = self.problem, self.elimination, point.state, self.shift, self.polar, self.steps + steps
        return Estimate(*kept, point.fit, point.objective, whole, failure, within_reach)


@dataclass(frozen=True, eq=False)
class Estimate(Start):
    """The objective is the sum of squared weighted residuals: this area's share, and the whole.

    Unless `failure` is empty, this is only where the iteration was given up. `within_reach` is as in `Descent`.
    """

    fit: Fit
    objective: float
    whole_objective: float
    failure: str
    within_reach: bool

    @property
    def converged(self) -> bool:
        return not self.failure

    def multipliers(self) -> Floats:
        """The Lagrange multipliers of the problem's `constraints`."""
        rows = self.problem.constraints
        return self.problem.weight[rows] * (self.shift[rows] + self.fit.residual[rows])

    def caveats(self) -> list[Finding]:
        """Where the fit departs from the meters as they were given."""
        message = "some currents are too near zero for their magnitudes and angles, which were taken as linear"
        return [] if self.problem.straight is None else [Finding("faint_currents", None, message)]

    async def covariance(self, tree: Tree, weight: Floats) -> Floats:
        """The inverse gain for these weights, on the pattern of the area's factor. It leaves that factor fresh."""
        if not self.problem.constrained:
            # Polar currents stiffen the iteration's own gain.
            within_reach = self.within_reach and weight is self.problem.weight and not self.polar
            return (await self.elimination.covariances(tree, [self._gain(weight)], within_reach))[0]
        # The stiff meters' own variance adds to the answer in proportion, so two values extrapolate to none.
        softer = weight.copy()
        softer[self.problem.constraints] /= 2
        rough, fine = await self.elimination.covariances(tree, [self._gain(softer), self._gain(weight)])
        return 2 * fine - rough

    def _gain(self, weight: Floats) -> Gain:
        return Gain([(self.fit.jacobian, weight)], self.problem.prior, self.problem.layout.slots)
