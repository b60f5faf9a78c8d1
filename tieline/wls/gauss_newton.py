"""The WLS iteration: solve G dx = H^T W (z - h(x)) and move x by dx, until dx vanishes.

Each solve is one round of messages. Its right-hand side is exact, so an old factor of G does not change the answer.
"""

import math
from typing import NamedTuple

from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.numerics.arrays import Floats
from tieline.numerics.gain import Gain
from tieline.numerics.vectors import inner, largest, moved
from tieline.wls.factor_reuse import FactorReuse
from tieline.wls.problem import Objective, Point
from tieline.wls.step_control import NewtonStep, StepControl, Stopping

MOST_ROUNDS = 100
# As a share of the objective: a step that expects no more has settled it roughly.
_ROUGH = 1e-3
NOT_CONVERGED = "the iteration did not converge"


class Descent(NamedTuple):
    """`objective` is the whole tree's: at the point or, after a `failure`, the lowest that was reached.

    `within_reach` says that the last factor is of the plain gain, at a state within the elimination's reach.
    """

    point: Point
    objective: float
    steps: int
    failure: str = ""
    within_reach: bool = False


async def gauss_newton(
    tree: Tree,
    elimination: Elimination,
    problem: Objective,
    state: Floats,
    tolerance: float,
    refactor: bool = True,
    reach: float = math.inf,
    rounds: int = MOST_ROUNDS,
    rough_above: float = math.inf,
    rough_rounds: int = MOST_ROUNDS,
) -> Descent:
    """Iterate until the state is within `tolerance` of its limit. Give up at once on a step longer than `reach`.

    An objective that settles above `rough_above` is that of gross errors, and a few digits of it will do. One that
    has not settled there after `rough_rounds` is given up.
    """
    # Blurred steps shrink at a steady rate, so the last is worth taking.
    blurred = bool(elimination.boundary.blur.resolution)
    stopping, control, factor = Stopping(tolerance, blurred), StepControl(), FactorReuse(refactor, elimination.reach)
    last, steps = None, 0
    for turn in range(rounds):
        point = problem.at(state, last.point if last else None)  # h(x), H, and H^T W r
        gain = problem.gain_matrix(point.fit, control.damping) if factor.renew else None  # G = H^T W H
        if (step := await _solve(tree, elimination, point, gain, last)) is None:  # dx
            continue
        if stopping.reached(step, last) or (step.objective > rough_above and step.decrement < _ROUGH * step.objective):
            point = problem.at(moved(point.state, step.dx, 1.0), point) if blurred else point
            return Descent(point, step.objective, steps, "", factor.within_reach(step) and control.damping is None)
        hopeless = turn >= rough_rounds and control.best is not None and control.best.objective > rough_above
        if (
            hopeless or step.last_size > reach or not (move := _move(control, factor, step, last, turn, rounds))
        ):  # x + dx
            break
        state, last = move
        steps += last is not None
    return Descent(point, control.best.objective if control.best else math.inf, steps, NOT_CONVERGED)


def _move(
    control: StepControl, factor: FactorReuse, step: NewtonStep, last: NewtonStep | None, turn: int, rounds: int
) -> tuple[Floats, NewtonStep | None] | None:
    """The next state, and the step that leads to it unless one was undone. None if there is no way on."""
    if last and factor.is_slow(step):
        control.damp(step, last, turn)
    if misled := control.undo_misleading_step(step):
        factor.stop_reusing()
        return misled.point.state, None
    if not (step.finite or control.best) or (taken := control.choose(step)) is None:
        return None
    factor.review(step, last, control.best is step, rounds - turn)
    if last and control.best is step and factor.comparable(step, last):
        control.extrapolate(step, last)
    return moved(taken.point.state, taken.dx, taken.length), taken


async def _solve(
    tree: Tree, elimination: Elimination, point: Point, gain: Gain | None, last: NewtonStep | None
) -> NewtonStep | None:
    """None if it must be solved again, by Givens rotations. What all areas must know of the last step rides along."""
    slope, size = (inner(point.gradient, last.dx), largest(last.dx)) if last else (0, 0)
    solution = await elimination.solve(tree, "step", point.gradient[None], gain, [point.objective, slope], [size])
    (objective, slope), (size,), decrement = solution.sums, solution.peaks, solution.decrement
    tree.note(objective, size, point.fit.voltage)
    if math.isfinite(objective) and elimination.falls_back(solution):
        return None
    finite = math.isfinite(objective + decrement + solution.cancellation)
    rate = math.sqrt(decrement / last.decrement) if last and last.decrement > 0 and finite else 0.0
    return NewtonStep(
        point, solution.vectors[0], objective, decrement, bool(gain), finite, size, slope, rate, solution.error
    )
