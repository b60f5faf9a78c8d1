"""The meters that would look as wrong as a rejected one, if that were taken back."""

import numpy as np

from tieline.bad_data.linearisation import Linearisation
from tieline.distributed.tree import Tree, gather_largest, summed, total
from tieline.numerics.arrays import Flags
from tieline.wls.residuals import MARGIN, NONLINEAR, Residuals

# The least correlation of two residuals that makes a rival, and the meters that are solved for at once.
_RIVAL, _AT_ONCE = 0.5, 96
# Under blur: the error that responses are refined to, and the share of the resolution that blur can lend a meter.
_REFINED, _LENT = 3e-5, 0.1


async def rivalled(tree: Tree, linear: Linearisation, residuals: Residuals, rejected: Flags) -> Flags:
    """The rejected meters whose place another could take with as good a fit, and those others.

    Of two meters that check only each other, a robust loss rejects the one that pulls less, right or wrong.
    """
    own, member, doubtful = np.flatnonzero(rejected), tree.members.index(tree.name), np.zeros_like(rejected)
    facts = np.column_stack([np.full(len(own), member), residuals.weighted_residual[own], residuals.variance[own]])
    table = await gather_largest(tree, "bad data", facts, int(await summed(tree, "bad data", len(own))))
    meter = np.full(len(table), -1)
    meter[table[:, 0] == member] = own
    tested = ~residuals.removed & (residuals.scale > 0)
    for first in range(0, len(table), _AT_ONCE):
        rows, (_, weighted, variance) = meter[first : first + _AT_ONCE], table[first : first + _AT_ONCE].T[:, :, None]
        right = np.zeros((len(rows), 2 * len(linear.voltage)))
        right[rows >= 0] = linear.rows[rows[rows >= 0]].toarray()
        moves = await linear.elimination.responses(tree, "bad data", right.reshape(len(rows), -1, 2), _REFINED)
        regression = -linear.left_by(np.zeros(len(rejected)), moves) * tested
        gained, rest = regression * regression / variance, np.maximum(residuals.variance, 0)
        least = np.maximum(rest - _LENT * tree.blur.resolution, 0) + gained
        square = (residuals.weighted_residual - regression * weighted / variance) ** 2
        as_wrong = square > least * ((1 - NONLINEAR) * weighted * weighted / variance - MARGIN)
        rival = as_wrong & (gained > np.maximum(_RIVAL**2 * (rest + gained), _REFINED**2))
        contested = np.array((await total(tree, "bad data", peaks=rival.any(axis=1).tolist())).peaks) > 0
        doubtful |= rival.any(axis=0)
        doubtful[rows[contested & (rows >= 0)]] = True
    return doubtful
