"""What one area of a linear network does in a run, and what it then knows."""

import math
from dataclasses import dataclass

import numpy as np

from tieline.bad_data.chi_square import default_threshold
from tieline.distributed.tree import Tree, summed
from tieline.methods.linear.null_space import NullSpace
from tieline.methods.linear.sensing import Entry, Lost, Sensing, without
from tieline.methods.linear.solver import LinearSolver
from tieline.model.linear import Fault, LinearArea, SensorEstimates
from tieline.model.options import Options, Robust
from tieline.model.result import Finding
from tieline.numerics.arrays import Flags, Floats

# Where readings contradict each other evenly, the iteration may stop with one of them right at the threshold.
_AT_THRESHOLD = 0.999

Rivals = dict[Entry, Entry | None]


@dataclass(frozen=True, eq=False)
class LinearShare:
    """`objective` and `redundancy`, which is readings less rank, add up over the areas."""

    converged: bool
    iterations: int
    observable: Flags
    values: Floats
    sensors: SensorEstimates
    objective: float
    redundancy: float
    faults: list[Fault]
    findings: list[Finding]


async def estimate_area(tree: Tree, area: LinearArea, options: Options, robust: Robust) -> LinearShare:
    solver = await LinearSolver.begin(tree, area, options)
    count = await summed(tree, "structure", len(solver.readings))
    threshold = options.threshold or default_threshold(int(count))
    seen = await solver.observe(solver.matrix)
    kept = np.ones(len(solver.readings), bool)
    if robust == "bad-data":
        if converged := await solver.huber(seen, threshold):
            kept = np.abs(solver.readings - solver.matrix @ solver.states) < _AT_THRESHOLD * threshold
            seen = await solver.observe(solver.matrix[kept])
        return _share(area, solver, converged, seen, kept, {})

    converged = await solver.least_squares(solver.matrix, seen)
    own = solver.holders == 1
    candidates = (solver.matrix != 0) & seen.states & own
    lost: Lost = frozenset()
    rivals: Rivals = {}
    while converged and robust != "off":
        less_shared = solver.readings - solver.matrix @ (solver.states * ~own)
        sensing = Sensing(solver.matrix * own, less_shared, candidates, threshold)
        found = sensing.greedy(lost) if robust == "greedy" else sensing.relaxed(lost)
        if not await summed(tree, "faults", found != lost):
            rivals = {entry: sensing.rival(lost, entry) for entry in sorted(lost)}
            break
        lost, matrix = found, without(solver.matrix, found)
        seen = await solver.observe(matrix)
        converged = await solver.least_squares(matrix, seen)
    return _share(area, solver, converged, seen, kept, rivals)


def _share(
    area: LinearArea, solver: LinearSolver, converged: bool, seen: NullSpace, kept: Flags, rivals: Rivals
) -> LinearShare:
    """`kept` and the lost entries, each with its rival, are by the rows that have a reading."""
    rows = np.flatnonzero(~np.isnan(area.readings))
    matrix = without(area.matrix, frozenset((rows[row], column) for row, column in rivals)) / solver.scale
    states = solver.states if converged else np.full(len(area.states), math.nan)
    known = seen.determines(matrix)
    estimates = np.where(known, matrix @ states, math.nan)
    errors = area.readings - estimates
    verdicts = np.full(len(matrix), "unused", object)
    if converged:
        verdicts[rows] = np.where(kept, "good", np.where(known[rows], "bad", "suspect"))

    faults, findings = [], []
    for row in rows[~kept]:
        if known[row]:
            kind, what = "bad_reading", f"reads {errors[row]:+.4g} from its estimate"
        else:
            kind, what = "suspect_reading", "contradicts others, and too few remain to tell which is wrong"
        findings.append(Finding(kind, area.sensors[row], f"area {area.id}: sensor {area.sensors[row]} {what}"))
    for (row, column), rival in rivals.items():
        fault = Fault(area.id, area.sensors[rows[row]], area.states[column], rival is None)
        verdicts[rows[row]] = "faulty" if fault.certain else "suspect"
        message = f"area {area.id}: sensor {fault.sensor} has stopped seeing {fault.state}"
        if rival:
            verdicts[rows[rival[0]]] = "suspect"
            message += f", or else sensor {area.sensors[rows[rival[0]]]} has stopped seeing {area.states[rival[1]]}"
        faults.append(fault)
        findings.append(Finding("faulty_sensor", fault.sensor, message))
    return LinearShare(
        converged,
        solver.consensus.iterations,
        seen.states,
        np.where(seen.states, states / solver.scale, math.nan),
        SensorEstimates.of(
            area=area.id, id=area.sensors, reading=area.readings, estimate=estimates, error=errors, verdict=verdicts
        ),
        float((((area.readings - matrix @ states) / area.sigmas)[rows[kept]] ** 2).sum()),
        float(kept.sum() - (1 / solver.holders).sum() + seen.nullity),
        faults,
        findings,
    )
