"""An ammeter reads the same for either direction of flow, so the objective can have a minimum for each.

Without the ammeters, the other meters give a current a mean and a covariance. Where that leaves two likely places on
the circle which its ammeter allows, the scan is estimated again from the other one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.distributed.schur_complement import Purpose
from tieline.distributed.tree import Tree, anywhere, gather_largest
from tieline.network.polar_currents import lone_ammeters
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.gain import Gain
from tieline.wls.estimate import Estimate
from tieline.wls.residuals import CLEARLY, MARGIN
from tieline.wls.solver import WlsSolver

# The most directions that are weighed at once, that are tried in full, and the rounds that one may take.
_MOST_WEIGHED, _MOST_TRIALS, _ROUNDS = 48, 16, 30
_CIRCLE = np.exp(2j * np.pi * np.arange(180) / 180)


class Reversals(NamedTuple):
    """Other estimates that fit as well, as `moves` from this one, and the ammeters whose currents they reverse."""

    moves: Floats
    meters: Flags


async def likelier_directions(solver: WlsSolver, estimate: Estimate) -> tuple[Estimate, Reversals | None]:
    tree, trials = solver.tree, 0
    if not (estimate.polar and estimate.converged) or estimate.whole_objective > solver.rough_above:
        return estimate, None
    while await anywhere(tree, "ammeters", len(rows := _undirected(estimate))):
        meter, moves = await _other_directions(tree, estimate, rows)
        rivals, reversed_ = [], np.zeros(len(estimate.shift), bool)
        for row, move in zip(meter.tolist(), moves, strict=True):
            if (trials := trials + 1) > _MOST_TRIALS:
                rivals.append(move)
                reversed_[row] |= row >= 0
                continue
            start = replace(
                estimate, state=estimate.state + move, elimination=estimate.elimination.successor(Purpose.ESTIMATE)
            )
            trial = await solver.solve(start, rounds=_ROUNDS)
            turned = _reversed(estimate, trial)
            if not (trial.converged and await anywhere(tree, "ammeters", turned.any())):
                continue
            if trial.whole_objective < estimate.whole_objective - 0.01:
                estimate = trial
                break
            if trial.whole_objective < estimate.whole_objective + MARGIN:
                rivals.append(trial.state - estimate.state)
                reversed_ |= turned
        else:
            return estimate, Reversals(np.array(rivals), reversed_) if rivals else None
    return estimate, None


def _undirected(estimate: Estimate) -> Integers:
    """The lone ammeters that clearly read something, on branches where no P and Q meters clearly show it."""
    problem, layout = estimate.problem, estimate.problem.layout
    rows = np.flatnonzero(lone_ammeters(layout.meters, problem.weight) & (problem.target > CLEARLY * problem.sigma))
    if not len(rows):
        return rows
    (flows, branch), count = layout.flow_meters, len(layout.network.closed)
    finest = np.full((2, count), np.inf)
    sigma = np.where(problem.weight[flows] > 0, problem.sigma[flows], np.inf)
    np.minimum.at(finest, (layout.meters.axis[flows, 1].astype(int), branch), sigma)
    coarsest = layout.terminals[rows] @ np.tile(np.minimum(finest.max(axis=0), 1e9), 2)
    return np.asarray(rows[CLEARLY * coarsest > problem.target[rows]])


def _reversed(estimate: Estimate, other: Estimate) -> Flags:
    problem, site = estimate.problem, estimate.problem.layout.meters.site
    apart = np.abs(other.fit.value - estimate.fit.value)[site]
    return np.asarray(
        lone_ammeters(problem.layout.meters, problem.weight)
        & (apart > np.maximum(2 * CLEARLY * problem.sigma, 0.3 * problem.target))
    )


async def _other_directions(tree: Tree, estimate: Estimate, rows: Integers) -> tuple[Integers, Floats]:
    """Of all areas, likeliest first: the ammeter, or -1 if it is another area's, and the move that reverses it."""
    problem, (_, value, residual, jacobian) = estimate.problem, estimate.fit
    weight = problem.weight * ~lone_ammeters(problem.layout.meters, problem.weight)
    gain, without = (
        Gain([(jacobian, weight)], problem.prior, problem.layout.slots),
        estimate.elimination.successor(Purpose.ESTIMATE),
    )
    gradient = jacobian.transposed_times(weight * (residual + estimate.shift))
    step = (await without.solve_carefully(tree, "ammeters", gradient[None], gain)).vectors[0]
    covariance = await without.covariance(tree)

    real, imaginary, both = (
        replace(jacobian.take(rows), direction=np.tile(axis, (len(rows), 1)))
        for axis in ([1.0, 0.0], [0.0, 1.0], [1.0, 1.0])
    )
    a, d, whole = (part.variances(covariance, problem.layout.slots)[0] for part in (real, imaginary, both))
    now, size, b = value[jacobian.site[rows]], problem.target[rows], (whole - a - d) / 2
    # The circle's points are this far apart.
    blur = problem.sigma[rows] ** 2 + (0.02 * size) ** 2
    inverse = np.linalg.inv(np.stack([a + blur, b, b, d + blur], axis=1).reshape(-1, 2, 2))
    points = size[:, None] * np.exp(1j * np.angle(now))[:, None] * _CIRCLE
    misses = (points - (now + real.times(step) + 1j * imaginary.times(step))[:, None])[..., None].view(float)
    cost = np.einsum("mki,mij,mkj->mk", misses, inverse, misses)
    minimum = (cost <= np.roll(cost, 1, axis=1)) & (cost <= np.roll(cost, -1, axis=1)) & (np.abs(_CIRCLE - 1) > 0.5)
    other = np.where(minimum, cost, np.inf).argmin(axis=1)
    lead = np.where(minimum.any(axis=1), cost[:, 0] - cost[np.arange(len(rows)), other], -np.inf)

    likely, member = np.flatnonzero(lead > -2 * MARGIN), tree.members.index(tree.name)
    own = np.column_stack([lead[likely], np.full(len(likely), member), likely])
    table = await gather_largest(tree, "ammeters", own, _MOST_WEIGHED)
    right, meter = np.zeros((len(table), *step.shape)), np.full(len(table), -1)
    for place in np.flatnonzero(table[:, 1] == member).tolist():
        k = int(table[place, 2])
        change = points[k, other[k]] - now[k]
        force = inverse[k] @ [change.real, change.imag]
        right[place], meter[place] = (
            replace(jacobian.take(rows[[k]]), direction=force[None]).transposed_times(np.ones(1)),
            rows[k],
        )
    return meter, await without.responses(tree, "ammeters", right) if len(table) else right
