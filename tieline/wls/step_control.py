"""How far each Gauss-Newton step goes, and when the iteration stops.

Step control is a watchdog (Chamberlain, Powell, Lemarechal and Pedersen, 1982). A full step may raise the
objective for a few rounds, as it must when very precise meters curve away from it. If that does not pay off, the
iteration returns to its best point and shortens the step from there.
"""

from dataclasses import dataclass

import numpy as np

from tieline.numerics.arrays import Floats
from tieline.wls.problem import Point

_PATIENCE, _UNDAMPED = 3, 8
# This many steps in a row below the tolerance, and not shrinking, are rounding error.
_AT_ROUNDING = 8


@dataclass(eq=False)
class NewtonStep:
    """The full step `dx` from a point, and the `length` of it that is taken. The scalars are the whole tree's."""

    point: Point
    dx: Floats
    objective: float
    # dx^T G dx, the fall in the objective that the step expects.
    decrement: float
    new_factor: bool
    finite: bool
    # Of the step before: its largest entry, the gradient here along it, and this step's size over its size.
    last_size: float
    slope: float
    rate: float
    # About how far `dx` is out, for the rounding of messages.
    error: float
    length: float = 1.0


class Stopping:
    """The last step only proves that the one before sufficed, unless it is `taken` too, which saves a round."""

    def __init__(self, tolerance: float, taken: bool) -> None:
        self._tolerance, self._taken, self._small = tolerance, taken, 0

    def reached(self, step: NewtonStep, last: NewtonStep | None) -> bool:
        """Whether twice the sum of the steps still to come is within the tolerance, if they shrink at this rate."""
        judged = last is not None and step.finite
        self._small = self._small + 1 if judged and step.last_size < self._tolerance else 0
        to_come = min(max(2 * step.rate / (1 - step.rate), 0.01), 100) if step.rate < 1 else 100
        if self._taken:
            to_come *= min(max(2 * step.rate, 0.1), 1)
        return judged and (
            self._small > _AT_ROUNDING or max(step.last_size * to_come, 4 * step.error) < self._tolerance
        )


class StepControl:
    """`best` is the step from the lowest point so far. `damping` is for the gain's diagonal."""

    def __init__(self) -> None:
        self.best: NewtonStep | None = None
        self.damping: Floats | None = None
        self._rises = 0

    def undo_misleading_step(self, step: NewtonStep) -> NewtonStep | None:
        """If the objective rose after a step that an old factor gave, forget that step, and return it."""
        if self.best is None or self.best.new_factor or self._improves(step):
            return None
        misled, self.best = self.best, None
        return misled

    def choose(self, step: NewtonStep) -> NewtonStep | None:
        """The step to take: this one, or a shorter one from the best point. None if no length will do."""
        if self.best is None or self._improves(step):
            self.best, self._rises = step, 0
            return step
        if step.finite and self._rises < _PATIENCE and self.best.length == 1:
            self._rises += 1
            return step
        if not self.best.length > 1e-6:
            return None
        self.best.length /= 4 if self._rises else 2
        self._rises = 0
        return self.best

    def extrapolate(self, step: NewtonStep, last: NewtonStep) -> None:
        """Steps that keep to one line, crawling or swinging, form a geometric series: take the length that sums it."""
        in_line = step.slope * step.slope >= 0.8 * last.decrement * step.decrement
        if step.rate > 0.3 and in_line and step.slope < last.decrement:
            step.length = min(max(last.length * last.decrement / (last.decrement - step.slope), 0.05), 4.0)

    def damp(self, step: NewtonStep, last: NewtonStep, turn: int) -> None:
        """Late in a slow iteration: more damping for each large unknown that swings back, less for each that crawls.

        Where meters barely see an unknown, the curvature that Gauss-Newton neglects outweighs the one that it keeps.
        Damping all alike, as Levenberg does, would stall the angles that a whole area shares.
        """
        if turn >= _UNDAMPED:
            lasting = (np.abs(step.dx) > 0.3 * np.abs(last.dx)) & (np.abs(step.dx) > 0.05 * step.last_size)
            damping = np.zeros(step.dx.shape) if self.damping is None else self.damping
            self.damping = np.where(lasting, np.where(step.dx * last.dx < 0, 4 * damping + 1, damping / 1.5), damping)

    def _improves(self, step: NewtonStep) -> bool:
        assert self.best
        return step.finite and step.objective <= self.best.objective + 1e-6 * (1 + self.best.objective)
