"""Minimising a robust loss over the tree, by a primal-dual interior-point iteration (see `losses`).

Each step is a weighted least-squares solve, so the areas exchange what they do for least squares. Where a loss
is straight, the grid's own curvature can be all that holds the state, so conjugate gradients add that to the
step. An exact constraint is a stiff meter with a multiplier.
"""

import math

import numpy as np

from tieline.distributed.tree import Tree, total
from tieline.network.meters import Fit, Meters
from tieline.numerics.arrays import Codes, Floats, Integers
from tieline.numerics.gain import Gain
from tieline.numerics.jacobian import Jacobian
from tieline.numerics.phasors import ANGLE, COMPONENT
from tieline.numerics.vectors import inner, largest, moved
from tieline.robust.losses import Interior, Loss
from tieline.wls.estimate import Estimate, Start
from tieline.wls.gauss_newton import NOT_CONVERGED
from tieline.wls.solver import MET

_MOST_STEPS, _MOST_CORRECTIONS = 150, 30
# In sigmas. Stopping at a fixed gap picks the middle of a flat minimum, whatever the path.
_LAST_GAP = 1e-8
# A step goes this share of the way to a bound, and at most so far in radians or per unit.
_TO_BOUND, _LONGEST = 0.99, 0.3
# Second derivatives help only once steps are shorter than this.
_NEAR = 0.02


async def minimise(tree: Tree, start: Start, rows: Integers, loss: Loss, tolerance: float) -> Estimate:
    """The minimum of the loss of these rows.

    It is reached when the gap is closed and a full step, which no bound cuts short, is within `tolerance`.
    """
    problem, state = start.problem, start.state
    meters, readings, exact = problem.layout.meters, problem.readings, problem.constraints
    scale, fit = np.sqrt(problem.weight[rows]), meters.fit(state, readings)
    weighted = fit.residual[rows] * scale
    cost = np.minimum(loss.slope * np.abs(weighted), 1e3).sum()
    totals = await total(tree, "step", [len(rows), cost], [-loss.slope.min(initial=1)])
    (count, whole_cost), (negated_slope,) = totals.sums, totals.peaks
    # `gap` is in units of the loss. Each meter's own is in sigmas, and the gentlest slope's closes last.
    count, closed = max(count, 1), -negated_slope * _LAST_GAP
    gap = max(whole_cost / count, 1.0)
    inside, gap = Interior.around(weighted, gap / loss.slope), gap / 2
    force, aim, weight = np.zeros((3, len(meters)))
    size, steps = math.inf, 0
    while steps < _MOST_STEPS:
        gaps = np.maximum(gap / loss.slope, _LAST_GAP)
        stiffness, miss = inside.linearised(loss, weighted, gaps)
        force[rows] = loss.slope * scale * inside.dual
        weight[rows] = loss.slope * scale * scale * stiffness
        weight[exact] = problem.weight[exact] / min(max(gap, 1e-6), 1)
        aim[rows] = force[rows] + weight[rows] * miss / scale
        aim[exact] = force[exact] + weight[exact] * fit.residual[exact]
        gain = Gain([(fit.jacobian, weight)], problem.prior, problem.layout.slots)
        step = await _solve(tree, start, fit, gain, aim, force if size < _NEAR else None, gap)

        rise = fit.jacobian.times(step)
        change = inside.change(stiffness * (miss - rise[rows] * scale), gaps)
        products = [(a * b / gaps).sum() for a in (inside.excess, change.excess) for b in (inside.room, change.room)]
        peaks = [largest(step), largest(fit.residual[exact]), *inside.overshoot(change)]
        totals = await total(tree, "step", [(weighted * weighted).sum(), *products], peaks)
        (objective, *products), (size, violation, *overshoot) = totals.sums, totals.peaks
        tree.note(objective, size, fit.voltage)
        if not math.isfinite(sum(totals.sums) + sum(totals.peaks)):
            break
        primal, dual = (_TO_BOUND / max(share, _TO_BOUND, size / _LONGEST) for share in overshoot)
        state, steps = moved(state, step, primal), steps + 1
        inside = Interior(inside.excess + primal * change.excess, inside.room + dual * change.room)
        force[exact] += dual * weight[exact] * (fit.residual[exact] - rise[exact])
        fit = meters.fit(state, readings)
        weighted = fit.residual[rows] * scale

        if gap == closed and primal == dual == 1 and size < tolerance and violation < MET:
            return start.moved_to(state, steps)
        reached = gap * float(np.dot(products, [1, dual, primal, primal * dual])) / (2 * count)
        gap = max(reached * min(max((1 - min(primal, dual)) ** 2, 0.05), 0.5), closed)
    return start.moved_to(state, steps, NOT_CONVERGED)


async def _solve(
    tree: Tree, start: Start, fit: Fit, gain: Gain, aim: Floats, force: Floats | None, gap: float
) -> Floats:
    """(gain - the second derivative of H^T force) step = H^T aim, by conjugate gradients from Gauss-Newton's step."""
    elimination, problem = start.elimination, start.problem
    left = fit.jacobian.transposed_times(aim)
    solution = await elimination.solve_carefully(tree, "step", left[None], gain)
    direction, energy = solution.vectors[0], solution.decrement
    if force is None or not energy > 0:
        return np.asarray(direction)
    step, enough = np.zeros_like(direction), min(1e-4 * energy, 1e-2 * gap)
    for _ in range(_MOST_CORRECTIONS):
        straight = gain.times(direction)
        bent = straight - _second_derivative(problem.layout.meters, problem.readings.part, fit, force, direction)
        plain, whole = (await total(tree, "step", [inner(direction, straight), inner(direction, bent)])).sums
        if not plain > 0:
            break
        if whole < 0.1 * plain:
            # The loss curves down this way, or hardly up, so Newton's step would be no descent or far too long.
            return np.asarray(step + energy / plain * direction)
        step += energy / whole * direction
        left -= energy / whole * bent
        solution = await elimination.solve(tree, "step", left[None].copy(), None)
        if not solution.decrement > enough:
            break
        direction, energy = solution.vectors[0] + solution.decrement / energy * direction, solution.decrement
    return np.asarray(step)


def _second_derivative(meters: Meters, part: Codes, fit: Fit, force: Floats, step: Floats) -> Floats:
    """The rate at which H^T force changes along `step`. `part` is as in the readings that were fitted."""
    rows, length = fit.jacobian, largest(step) or 1.0
    # The blocks are at most quadratic in the voltages, so a central difference of any width is exact.
    change = fit.voltage * (step[:, 1] + 1j * step[:, 0]) / length
    (ahead, more), (behind, less) = (meters.sites(meters.admittance, fit.voltage + side) for side in (change, -change))
    rate = Jacobian(rows.support, (more - less) / 2, rows.site, rows.direction).transposed_times(force)

    # A polar meter's gradient also turns within its site's plane.
    polar = np.flatnonzero((part != COMPONENT) & rows.direction.any(axis=1))
    site, gradient = rows.site[polar], rows.direction[polar] @ np.array([1, 1j])
    relative = (ahead - behind)[site] / 2 / fit.value[site]
    turn = gradient * np.where(part[polar] == ANGLE, -relative.conj(), 1j * relative.imag)
    rate += Jacobian(rows.support, rows.blocks, site, np.stack([turn.real, turn.imag], 1)).transposed_times(
        force[polar]
    )
    return np.asarray(rate * length)
