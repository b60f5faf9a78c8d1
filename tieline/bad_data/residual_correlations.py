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
# A gain in redundancy that is only rounding. As a share of the resolution: what blur can lend a meter that has none.
_NOTHING, _LENT = 1e-9, 0.1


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
    correlations, lent = list[Correlations](), _LENT * tree.blur.resolution
    for first in range(0, len(entries), LONGEST):
        part = entries.part(first, LONGEST)
        # Blurred moves would seem to reach critical meters far away, and so join pockets that are apart.
        moves = await part.moves(tree, elimination, residuals, _NOTHING**0.5)
        correlations += [_correlations(residuals, lent, *entry) for entry in zip(moves, *part.facts, strict=True)]
    return entries, correlations


def _correlations(
    residuals: Residuals, lent: float, move: Floats, weighted: float, own_variance: float
) -> Correlations:
    regression, removed = residuals.jacobian.times(move) * residuals.scale, residuals.removed
    gained = regression * regression / own_variance
    rows = np.flatnonzero(gained > np.maximum(_FAINT**2 * residuals.variance, _NOTHING))
    also_removed = rows[removed[rows] & (gained[rows] > _INTERACTING**2 * residuals.variance[rows])]
    rows = rows[~removed[rows]]
    variance, least = (np.maximum(residuals.variance[rows] - less, 0) + gained[rows] for less in (0, lent))
    square = (residuals.weighted_residual[rows] - regression[rows] * weighted / own_variance) ** 2 / least
    correlation = np.sqrt(gained[rows] / variance)
    as_wrong = square > (1 - NONLINEAR) * weighted * weighted / own_variance - MARGIN
    return Correlations(also_removed, rows, correlation, rows[as_wrong & (correlation > _RIVAL)])
