"""The cold start, from the linear problems of `network/flat_model.py`. It needs no stored voltage."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.schur_complement import Elimination, Purpose, Solution
from tieline.distributed.tree import Tree, anywhere
from tieline.model.options import Solver
from tieline.network.admittances import Network
from tieline.network.flat_model import LinearProblem, PhasorMeters
from tieline.network.layout import Layout
from tieline.network.polar_currents import straightened
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.gain import Gain
from tieline.numerics.graphs import components
from tieline.numerics.pattern import Pattern
from tieline.wls.estimate import Start
from tieline.wls.gauss_newton import gauss_newton
from tieline.wls.hachtel import Tableau
from tieline.wls.problem import Objective, Problem
from tieline.wls.residuals import Residuals

# Where currents are read in polar form, a first fit that takes them as linear gets this tolerance, and these rounds.
ROUGH, _ROUGH_ROUNDS = 1e-3, 15
# In degrees: below any vector group's shift, and too small to matter in counting whole turns.
_SLIGHT = 25


async def prepare_boundary(tree: Tree, layout: Layout, pattern: Pattern | None = None) -> Boundary:
    """Build the boundary, by default on the layout's pattern, and fit the flat model to all areas' shifts."""
    boundary = await Boundary.build(tree, layout.network.area, pattern or layout.pattern)
    layout.flat.unwind(await nominal_angles(tree, boundary, layout.network))
    return boundary


async def cold_start(tree: Tree, problem: Problem, solver: Solver, steps: int) -> Start:
    """A state from which the iteration converges."""
    problem, layout, flat = problem._replace(straight=None), problem.layout, problem.flat_factor
    own, miss = layout.flat.phasor_meters(problem.weight), layout.flat.miss(problem.target, plausible=True)
    solution = await _solve(tree, problem, flat, layout.flat.problem(problem.weight, miss), own)
    state, phasors = solution.vectors[0], PhasorMeters(*solution.peaks)
    state[:, 1] = np.minimum(np.maximum(state[:, 1], -0.2), 0.2)
    if phasors.any:
        turn = (
            await _solve(tree, problem, flat.successor(Purpose.TURN), layout.flat.turn(state, problem.readings))
        ).vectors
        state[:, 0] += np.arctan2(turn[0, :, 0], 1 + turn[0, :, 1]) * (problem.prior[:, 0] == 0)
    elimination = (
        Tableau(problem.boundary) if solver == "hachtel" else flat.successor(Purpose.ESTIMATE, solver == "orthogonal")
    )
    if phasors.polar_currents:
        rough = Objective(layout, straightened(layout.meters, problem.readings), problem.prior)
        descent = await gauss_newton(tree, elimination, rough, state, ROUGH, rounds=_ROUGH_ROUNDS)
        state, steps = descent.point.state, steps + descent.steps
    return Start(problem, elimination, state, np.zeros(len(problem.target)), bool(phasors.polar_currents), steps)


async def flat_fit(tree: Tree, problem: Problem) -> tuple[Floats, Floats]:
    """The flat model's weights and residuals. Being linear, it has an answer for any readings."""
    flat = problem.layout.flat
    linear = flat.problem(problem.weight, flat.miss(problem.target, plausible=False))
    ((_, weight, miss),) = linear.groups
    return weight, miss - flat.jacobian.times((await _solve(tree, problem, problem.flat_factor, linear)).vectors[0])


async def flat_residuals(tree: Tree, problem: Problem, removed: Flags) -> tuple[Floats, Residuals]:
    """The flat model's weights and normalised residuals, which show a wild reading when no estimate can."""
    (weight, residual), layout = await flat_fit(tree, problem), problem.layout
    scale, covariance = np.sqrt(weight) * (problem.sigma > 0), await problem.flat_factor.covariance(tree)
    return weight, Residuals.of(layout.flat.jacobian, residual, scale, removed, covariance, layout.slots)


async def _solve(
    tree: Tree, problem: Problem, elimination: Elimination, linear: LinearProblem, flags: Sequence[float] = ()
) -> Solution[Floats]:
    gain = None
    if not elimination.factored:
        prior = problem.prior + linear.prior * problem.layout.network.area.own[:, None]
        gain = Gain([(jacobian, weight) for jacobian, weight, _ in linear.groups], prior, problem.layout.slots)
    right = reduce(np.add, (jacobian.transposed_times(weight * miss) for jacobian, weight, miss in linear.groups))
    return await elimination.solve(tree, "start", right[None], gain, peaks=flags)


async def nominal_angles(tree: Tree, boundary: Boundary, network: Network) -> Floats | None:
    """The angle at which transformers alone would put each bus, or None if no area has a large shift.

    Round a loop the shifts can add up to a whole turn, such as 150 + 150 + 60 degrees, which the flat model must not
    take for a force that drives power. The angles spread from each island's last bus, a level a pass.
    """
    shift = np.rint(np.angle(network.ratio, deg=True)).astype(np.int64)
    turning = network.closed & (np.abs(shift) >= _SLIGHT)
    if not await anywhere(tree, "start", turning.any()):
        return None
    place = np.zeros(network.size, np.int64)
    place[network.area.own] = network.area.position + 1
    island = components(network.size, *network.ends[:, network.closed])
    level = components(network.size, *network.ends[:, network.closed & ~turning])
    (last,) = await highest_by_group(tree, boundary, island, place)

    # Degrees plus 1, and 0 where it is not known yet.
    code = (network.area.own & (place == last)).astype(np.int64)
    near, far = network.ends[:, turning].ravel(), network.ends[::-1, turning].ravel()
    step = np.concatenate([-shift[turning], shift[turning]])
    while True:
        (code,) = await highest_by_group(tree, boundary, level, code)
        front = (code[near] > 0) & (code[far] == 0)
        if not await anywhere(tree, "start", front.any()):
            return np.asarray(np.radians(code - 1))
        code[far[front]] = (code[near[front]] - 1 + step[front]) % 360 + 1
