"""How the mirrors move: by Gauss-Newton steps on averaged equations, or by diffusion.

Each node evaluates its own meters at its own mirror. The tree carries only what decides when to stop.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import numpy as np

from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree, highest, total
from tieline.methods.gossip.mirror import Mirror, disagreement
from tieline.methods.gossip.schedule import GossipSchedule, average
from tieline.model.options import Options
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.factor import Factor, diagonal_of
from tieline.numerics.gain import Gain, holding
from tieline.numerics.vectors import largest, moved
from tieline.observability.coverage import Coverage
from tieline.wls.gauss_newton import Descent
from tieline.wls.problem import Objective, Point

_MOST_UPDATES, _MOST_DIFFUSIONS, _CHECK_EVERY = 30, 1000, 25
# By default the weights are this much finer than the tolerance, since the mirrors never make up a difference.
_MIXING = 0.01
# A pivot that has lost this factor to cancellation leaves no digit of the step to trust.
_SINGULAR = 1e14
# In radians: the projection of equation 12, beside the bounds that `moved` puts on magnitudes.
_LONGEST_TURN = 1.0


@dataclass(frozen=True, eq=False)
class Gathering:
    """What a run's updates have in common. `held` flags the unknowns, of all buses, that must stay as they are."""

    mirror: Mirror
    schedule: GossipSchedule
    held: Flags
    coverage: Coverage
    options: Options


Updates = Callable[[Tree, Gathering, Objective, Elimination, Floats, float], Awaitable[Descent]]


async def gossip_gauss_newton(
    tree: Tree, run: Gathering, problem: Objective, _: Elimination, state: Floats, tolerance: float
) -> Descent:
    """Equations 8 to 12, from a `state` of all buses."""
    mirror, schedule, exchanges = run.mirror, run.schedule, run.options.exchanges
    point, before, updates, still = problem.at(state[mirror.rows]), math.inf, 0, False
    while not still and updates < (run.options.max_rounds or _MOST_UPDATES):
        pairs = schedule.draw(exchanges) if exchanges else schedule.draw_until_mixed(_MIXING * tolerance)
        step, singular = _solve(run, await average(tree, pairs, _equations(mirror, problem, point)))
        state = moved(state, step, _LONGEST_TURN / max(largest(step[:, 0]), _LONGEST_TURN))
        point, updates = problem.at(state[mirror.rows]), updates + 1

        totals = await total(tree, "update", [point.objective], [largest(step), singular])
        (objective,), (size, any_singular) = totals.sums, totals.peaks
        tree.note(objective, size, point.fit.voltage)
        if not math.isfinite(objective):
            return Descent(point, objective, updates, "the iteration diverged")
        # Steps that shrink by a steady factor add up to the last one over one less that factor.
        still, before = size <= tolerance * (1 - min(size / before, 0.99)), size or math.inf

    failure = "" if still else f"the iteration did not converge in {updates} updates"
    if any_singular:
        failure = "an area's gain matrix was singular to rounding; use more exchanges, or method exact"
    if not (apart := await disagreement(tree, state)) <= tolerance and (exchanges or not failure):
        failure = (
            f"the areas' mirrors disagree by {apart:.1e}, above the tolerance of {tolerance:g}; use more exchanges"
        )
    return Descent(point, objective, updates, failure)


def _equations(mirror: Mirror, problem: Objective, point: Point) -> Floats:
    """Equation 10: the area's h, then its H."""
    blocks = np.zeros((len(mirror.pattern.row), 4))
    for rows, weight in problem.gain_matrix(point.fit).groups:
        rows.add_gain(weight, mirror.slots, blocks)
    return np.append(mirror.widened(point.gradient), blocks[mirror.filled])


def _solve(run: Gathering, equations: Floats) -> tuple[Floats, bool]:
    """H^-1 h, and whether H is singular. Unknowns of which the node has heard nothing stay where they are."""
    pattern = run.mirror.pattern
    step, blocks = equations[: 2 * pattern.size].reshape(1, -1, 2).copy(), np.zeros((len(pattern.row), 4))
    blocks[run.mirror.filled] = equations[2 * pattern.size :].reshape(-1, 4)
    factor = Factor.cholesky(pattern, blocks, diagonal_of(pattern, blocks, holding(run.held)))
    factor.forward(step)
    factor.backward(step)
    return step[0], factor.cancellation() > _SINGULAR


async def diffusion(
    tree: Tree, run: Gathering, problem: Objective, elimination: Elimination, state: Floats, tolerance: float
) -> Descent:
    """Each node steps down its own gradient, and then the mirrors are averaged (Nedic and Ozdaglar's scheme).

    Its steps are tiny however far off the estimate is, so they cannot say when to stop. The central Gauss-Newton
    step can: it is worked out over the tree now and then, to be measured and never taken.
    """
    mirror, schedule, most = run.mirror, run.schedule, run.options.max_rounds or _MOST_DIFFUSIONS
    point, updates = problem.at(state[mirror.rows]), 0
    while True:
        gain = problem.gain_matrix(point.fit)
        check = await elimination.solve(
            tree, "check", point.gradient[None].copy(), gain, [point.objective], [_stiffness(gain)]
        )
        (objective,), (stiffness,) = check.sums, check.peaks
        remaining = await highest(tree, "check", largest(check.vectors))
        tree.note(objective, None, point.fit.voltage)
        distance = remaining + await disagreement(tree, state)
        if distance <= tolerance and (check.cancellation < _SINGULAR or elimination.orthogonal):
            return Descent(point, objective, updates)
        if updates == most or not math.isfinite(distance):
            failure = f"after {updates} updates the mirrors are about {distance:.1e} from the estimate"
            return Descent(point, objective, updates, f"{failure}, and the tolerance is {tolerance:g}")
        for _ in range(min(_CHECK_EVERY, most - updates)):
            state = moved(state, mirror.widened(point.gradient) * ~run.held, 1 / (stiffness or 1))
            state = await average(tree, schedule.draw(run.options.exchanges or schedule.links), state)
            point, updates = problem.at(state[mirror.rows]), updates + 1
            tree.note(None, None, point.fit.voltage)


def _stiffness(gain: Gain) -> float:
    """The largest eigenvalue of the area's gain, by power iteration. Steps of under 2 over it are stable."""
    unheld, vector = replace(gain, prior=0 * gain.prior), np.random.default_rng(0).normal(size=gain.prior.shape)
    for _ in range(20):
        vector = unheld.times(vector)
        vector /= (value := float(np.linalg.norm(vector))) or 1
    return value
