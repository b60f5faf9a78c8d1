"""Gauss-Newton over the tree, one round a step.

The gradient is always exact, so the answer does not depend on how old the factor is. The factor is kept while
the steps shrink fast.

Step control is a watchdog (Chamberlain, Powell, Lemarechal and Pedersen, 1982). A full step may raise the
objective for a few rounds, as it must when very precise meters curve away from it. If that does not pay off, the
iteration returns to its best point and shortens the step from there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.numerics.compile import Numbers
from tieline.numerics.vectors import inner, largest, moved
from tieline.wls.objective import Objective, Point

MOST_ROUNDS = 100
_PATIENCE, _UNDAMPED = 3, 8
# This many steps in a row below the tolerance, and not shrinking, are rounding error.
_AT_ROUNDING = 8
# The factor is kept while each step is at most this fraction of the one before.
_FAST = 0.1
# Steps shorter than this that shrink at a modest rate, though the factor is new, gain little from a newer one. Doing
# without may cost rounds, so it needs this many to spare.
_SHORT, _MODEST, _SPARE = 0.01, 0.5, 60
# The normal equations are given up when a pivot has lost more than this factor to cancellation.
ILL_CONDITIONED = 1e12


class Descent(NamedTuple):
    """`objective` is the whole tree's: at the point or, after a failure, the lowest that was reached."""

    point: Point
    converged: bool
    steps: int
    objective: float


@dataclass
class _Departure:
    """A point, the full step from it, and the fraction of that step which was taken."""

    point: Point
    objective: float
    step: Numbers
    decrement: float
    fresh: bool
    length: float = 1.0


async def gauss_newton(
    tree: Tree,
    elimination: Elimination,
    problem: Objective,
    state: Numbers,
    tolerance: float,
    refresh: bool,
    reach: float = math.inf,
    rounds: int = MOST_ROUNDS,
) -> Descent:
    """Iterate until the state is within `tolerance` of its limit. Give up at once on a step longer than `reach`."""
    best: _Departure | None = None
    last: _Departure | None = None
    steps = strikes = small = 0
    thrifty, damping, fast = True, None, _FAST
    for turn in range(rounds):
        point = problem.at(state, last.point if last else None)
        slope = inner(point.gradient, last.step) if last else 0
        solution = await elimination.solve(
            tree,
            "step",
            point.gradient[None],
            problem.curvature(point.fit, damping) if refresh else None,
            sums=[point.objective, slope],
            peaks=[largest(last.step) if last else 0],
        )
        (objective, slope), (size,), decrement = solution.sums, solution.peaks, solution.decrement
        tree.note(objective, size, point.fit.voltage)
        if solution.cancellation > ILL_CONDITIONED and not elimination.orthogonal and math.isfinite(objective):
            elimination.orthogonal = True
            continue
        sound = math.isfinite(objective + decrement + solution.cancellation)
        rate = math.sqrt(decrement / last.decrement) if last and last.decrement > 0 and sound else 0.0
        small = small + 1 if last and sound and size < tolerance else 0
        if last and sound and (small > _AT_ROUNDING or _remaining(size, rate) < tolerance):
            return Descent(point, True, steps, objective)
        if size > reach or not (sound or best):
            break

        here = _Departure(point, objective, solution.vectors[0], decrement, refresh)
        if turn >= _UNDAMPED and last and sound and rate > fast:
            damping = _damped(damping, here.step, last.step, size)
        if best is None or (sound and objective <= best.objective + 1e-6 * (1 + best.objective)):
            best, strikes = here, 0
        elif not best.fresh:
            # An old factor misled the step: go back, and do without old factors from here on.
            state, best, last, refresh, thrifty = best.point.state, None, None, True, False
            continue
        elif sound and strikes < _PATIENCE and best.length == 1:
            strikes += 1
        elif best.length > 1e-6:
            best.length /= 2 if strikes == 0 else 4
            here, strikes = best, 0
        else:
            break

        if rounds - turn < _SPARE:
            fast = _FAST
        elif last and last.fresh:
            fast = max(_FAST, 1.5 * rate) if size < _SHORT and rate < _MODEST and last.length == 1 else _FAST
        same_metric = last and last.fresh if refresh else fast > _FAST
        if here is best and best.point is point and last and same_metric and rate > 0.3:
            here.length = _aitken(last, slope, decrement)
        # The first factor of a run is at a start that may be poor, so it is not kept.
        refresh = not thrifty or here.point is not point or strikes > 0 or rate > fast or (refresh and not last)
        state, last = moved(here.point.state, here.step, here.length), here
        steps += 1
    return Descent(point, False, steps, best.objective if best else math.inf)


def _remaining(size: float, rate: float) -> float:
    """Twice the sum of the steps still to come, if each is `rate` times the last; within 100-fold of the last."""
    return size * min(max(2 * rate / (1 - rate), 0.01), 100) if rate < 1 else size * 100


def _damped(damping: Numbers | None, step: Numbers, last: Numbers, size: float) -> Numbers:
    """More damping for each large unknown that swings back, and less for each that crawls.

    Where meters barely see an unknown, the curvature that Gauss-Newton neglects outweighs the one that it keeps.
    Damping all alike, as Levenberg does, would stall the angles that a whole area shares.
    """
    lasting = (np.abs(step) > 0.3 * np.abs(last)) & (np.abs(step) > 0.05 * size)
    swings = step * last < 0
    damping = np.zeros(step.shape) if damping is None else damping
    return np.where(lasting, np.where(swings, 4 * damping + 1, damping / 1.5), damping)


def _aitken(last: _Departure, slope: float, decrement: float) -> float:
    """Steps that keep to one line, crawling or swinging, form a geometric series: the length that sums it."""
    if slope * slope < 0.8 * last.decrement * decrement or slope >= last.decrement:
        return 1.0
    return min(max(last.length * last.decrement / (last.decrement - slope), 0.05), 4.0)
