"""Statuses that do not report: the scan is estimated with each of them either way."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from tieline.bad_data.events import Change, Kind
from tieline.distributed.tree import Tree, total
from tieline.model.area import Area
from tieline.model_errors.changes import announced
from tieline.model_errors.topology_errors import TopologyErrors
from tieline.network.bus_branch import Assumptions
from tieline.network.switching import Switching
from tieline.pipeline.model_cache import SolvedModel
from tieline.wls.residuals import MARGIN

_MOST = 16


class _Trial(NamedTuple):
    """The numbers are the whole tree's. `unexplained` is a part of the `cost`, and `observable` counts buses."""

    assumptions: Assumptions
    cost: float
    unexplained: float
    observable: float
    margin: float


async def estimate_statuses(
    tree: Tree,
    area: Area,
    switching: Switching,
    given: Assumptions,
    solve: Callable[[Assumptions], Awaitable[SolvedModel]],
) -> tuple[Assumptions, TopologyErrors]:
    """If both statuses fit, keep the stored one, unless some buses' voltages would rest on that guess."""

    async def tried(assumptions: Assumptions) -> _Trial:
        solved = await solve(assumptions)
        assert solved.evidence
        own = [solved.evidence.unexplained(), solved.share.buses.observable.sum()]
        unexplained, observable = (await total(tree, "model", own)).sums
        cost = solved.evidence.cost + unexplained if solved.share.converged else math.inf
        return _Trial(assumptions, cost, unexplained, observable, MARGIN * solved.share.noise.meter_scale**2)

    best, errors = await tried(given), TopologyErrors()
    unknown = await announced(tree, area, [Change(Kind.STATUS, row) for row in switching.unknown.tolist()], _MOST)
    # A tie line's status may report at its other end.
    read = (await total(tree, "model", peaks=[row >= 0 and switching.read[row] for _, row in unknown])).peaks
    for _, row in compress(unknown, [not flag for flag in read]):
        closed = best.assumptions.closed.copy()
        if row >= 0:
            closed[row] = not closed[row]
        trial = await tried(replace(best.assumptions, closed=closed))
        # With no estimate to compare, any would win. One that contradicts meters must not.
        rash = best.cost == math.inf and trial.unexplained > best.unexplained + MARGIN
        clear = not rash and abs(trial.cost - best.cost) > min(trial.margin, best.margin)
        if trial.cost < best.cost if clear else trial.observable < best.observable:
            best = trial
        if row >= 0:
            (errors.estimated if clear else errors.undetermined).append(row)
    return best.assumptions, errors
