"""What the other meters would show if one that is removed were taken back."""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import LONGEST, Candidates
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree, summed
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.wls.residuals import MARGIN, Residuals

# Correlations of residuals: the least that is noticed, that makes two meters interact, and that makes a rival.
_FAINT, _INTERACTING, _RIVAL = 0.02, 0.1, 0.5
# The share of what a set explains by which the linear model may misjudge it.
NONLINEAR = 0.005


class Correlations(NamedTuple):
    """This area's meters that would interact with it, removed or in use, and those that would look as wrong."""

    also_removed: Integers
    neighbours: Integers
    correlation: Floats
    rivals: Integers


async def residual_correlations(
    tree: Tree, elimination: Elimination, residuals: Residuals, chosen: Flags
) -> tuple[Candidates, list[Correlations]]:
    """For each of the `chosen` meters of all areas, worst first."""
    count = await summed(tree, "bad data", chosen.sum())
    size = chosen * (1 + np.nan_to_num(residuals.normalized))
    entries = await Candidates.of(tree, size, [residuals.weighted_residual, residuals.variance], int(count))
    correlations: list[Correlations] = []
    for first in range(0, len(entries), LONGEST):
        part = entries.part(first, LONGEST)
        moves = await part.moves(tree, elimination, residuals)
        correlations += [_correlations(residuals, *entry) for entry in zip(moves, *part.facts, strict=True)]
    return entries, correlations


def _correlations(residuals: Residuals, move: Floats, weighted: float, own_variance: float) -> Correlations:
    regression, removed = residuals.jacobian.times(move) * residuals.scale, residuals.removed
    gained = regression * regression / own_variance
    rows = np.flatnonzero(gained > np.maximum(_FAINT**2 * residuals.variance, 1e-9))
    also_removed = rows[removed[rows] & (gained[rows] > _INTERACTING**2 * residuals.variance[rows])]
    rows = rows[~removed[rows]]
    variance = np.maximum(residuals.variance[rows], 0) + gained[rows]
    square = (residuals.weighted_residual[rows] - regression[rows] * weighted / own_variance) ** 2 / variance
    correlation = np.sqrt(gained[rows] / variance)
    as_wrong = square > (1 - NONLINEAR) * weighted * weighted / own_variance - MARGIN
    return Correlations(also_removed, rows, correlation, rows[as_wrong & (correlation > _RIVAL)])
