"""What the other meters would show if one that is set aside were taken back."""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.candidates import LONGEST, Shortlist
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree, total
from tieline.numerics.compile import Numbers
from tieline.wls.residuals import MARGIN, NONLINEAR, Residuals

# Correlations of residuals: the least that is noticed, that makes two meters interact, and that makes a rival.
_FAINT, _INTERACTING, _RIVAL = 0.02, 0.1, 0.5


class Swap(NamedTuple):
    """This area's meters that would interact with it, aside or in use, and those that would look as wrong."""

    also_aside: Numbers
    neighbours: Numbers
    correlation: Numbers
    rivals: Numbers


async def imagine_returns(
    tree: Tree, elimination: Elimination, residuals: Residuals, aside: Numbers, chosen: Numbers
) -> tuple[Shortlist, list[Swap]]:
    """For each of the `chosen` meters of all areas, worst first."""
    (count,) = (await total(tree, "bad data", [chosen.sum()])).sums
    size = chosen * (1 + np.nan_to_num(residuals.normalized))
    entries = await Shortlist.of(tree, size, [residuals.white, residuals.variance], int(count))
    swaps: list[Swap] = []
    for first in range(0, len(entries), LONGEST):
        part = entries.part(first, LONGEST)
        moves = await part.moves(tree, elimination, residuals)
        swaps += [_swap(residuals, aside, *entry) for entry in zip(moves, *part.facts, strict=True)]
    return entries, swaps


def _swap(residuals: Residuals, aside: Numbers, move: Numbers, white: float, spread: float) -> Swap:
    lean = residuals.rows.times(move) * residuals.scale
    gained = lean * lean / spread
    rows = np.flatnonzero(gained > np.maximum(_FAINT**2 * residuals.variance, 1e-9))
    also_aside = rows[aside[rows] & (gained[rows] > _INTERACTING**2 * residuals.variance[rows])]
    rows = rows[~aside[rows]]
    variance = np.maximum(residuals.variance[rows], 0) + gained[rows]
    square = (residuals.white[rows] - lean[rows] * white / spread) ** 2 / variance
    correlation = np.sqrt(gained[rows] / variance)
    as_wrong = square > (1 - NONLINEAR) * white * white / spread - MARGIN
    return Swap(also_aside, rows, correlation, rows[as_wrong & (correlation > _RIVAL)])
