"""When the coupling constraints are enforced: the schemes of section III.C, and the tracking of section III.F.

S1  after every half of every local iteration
S2  once, after the local estimators have converged
S3  as S1, but only once the local estimators have come close
"""

import math
from typing import NamedTuple

from tieline.distributed.tree import Tree, total
from tieline.methods.falcao.hierarchical import Hierarchical
from tieline.methods.falcao.local import HALVES, LocalEstimator
from tieline.model.options import Options

# In radians and per unit: the paper's choice of where S3 begins to enforce the constraints.
INTERMEDIATE_TOLERANCE = 1e-2
# If tracking's one iteration moves a voltage by more, it cannot have caught up, and the iteration goes on.
_TRACKABLE = 0.02
_MOST_ITERATIONS = 300

_HINT = "it needs voltages near nominal, and modest angles and resistances; method exact does not"


class Iterations(NamedTuple):
    """`objective` is the whole tree's. `tracked` is the step of a tracking run's only iteration."""

    steps: int
    objective: float = math.nan
    failure: str | None = None
    tracked: float | None = None


async def iterate(tree: Tree, coupling: Hierarchical, options: Options, tracking: bool) -> Iterations:
    """`tracking` says that every area is at its last estimate."""
    local, alone = coupling.local, 0
    if options.scheme == "S2" and not tracking:
        alone, converged = _converge_alone(local, options.precision)
        for half in HALVES:
            await coupling.enforce(tree, half)
        objective, failed = await _progress(tree, local, 0 if converged else math.inf)
        failure = f"an area's fast decoupled iteration did not converge; {_HINT}" if failed else None
        return Iterations(alone, objective, failure)
    if options.scheme == "S3" and not tracking:
        alone, _ = _converge_alone(local, INTERMEDIATE_TOLERANCE)

    last, most = math.inf, options.max_rounds or _MOST_ITERATIONS
    for count in range(1, most + 1):
        before = local.state.copy()
        for half in HALVES:
            local.step(half)
            await coupling.enforce(tree, half)
        objective, step = await _progress(tree, local, local.distance(before))
        if step == math.inf:
            return Iterations(alone + count, failure=f"the fast decoupled iteration diverged; {_HINT}")
        if _converged(step, last, options.precision):
            return Iterations(alone + count, objective)
        if tracking and count == 1 and step < _TRACKABLE:
            return Iterations(1, objective, tracked=step)
        last = step
    cause = "raise max_rounds" if options.max_rounds else _HINT
    failure = f"the fast decoupled iteration still moved by {last:.1e} when it reached its limit of {most}; {cause}"
    return Iterations(alone + most, failure=failure)


def _converge_alone(local: LocalEstimator, tolerance: float) -> tuple[int, bool]:
    """An area that fails goes back to its start, from which the others may yet help it to converge."""
    start, last, count = local.state.copy(), math.inf, 0
    while count < _MOST_ITERATIONS:
        before, count = local.state.copy(), count + 1
        for half in HALVES:
            local.step(half)
        if (step := local.distance(before)) == math.inf:
            break
        if _converged(step, last, tolerance):
            return count, True
        last = step
    local.state = start
    return count, False


def _converged(step: float, last: float, tolerance: float) -> bool:
    """The step is below the tolerance, and so is the sum of those to come if they keep shrinking at this rate."""
    return step < tolerance and step * step <= tolerance * (last - step)


async def _progress(tree: Tree, local: LocalEstimator, step: float) -> tuple[float, float]:
    """The whole objective, and the largest step."""
    fit = local.fit()
    totals = await total(tree, "iteration", [local.objective(fit)], [max(step, local.distance(local.state))])
    (objective,), (step,) = totals.sums, totals.peaks
    if step < math.inf:
        tree.note(objective, step, fit.voltage)
    return objective, step
