"""An area whose readings are of another moment than the rest's. They agree with each other, and clash at the borders.

The event lets the area's meters see other voltages at its tie lines' ends than its neighbours' meters do. An area works
out alone how much that would take off the objective. Any error on a border gains from such freedom too, so the search
first makes sure that no single event explains as much.
"""

from typing import NamedTuple

import numpy as np

from tieline.bad_data.linearisation import Linearisation
from tieline.distributed.tree import Tree, gather_largest
from tieline.network.layout import Layout
from tieline.numerics.arrays import Flags, Floats
from tieline.wls.residuals import MARGIN

# The share of an area's meters on its border that must be warm, which is this share of the threshold.
_MANY, _WARM = 0.2, 0.6
# In thresholds squared: the event's price, and that of each direction in which it is free.
_PRICE, _PER_DIRECTION = 2.0, 0.15
# How many times what the worst meter explains the event must explain.
CLEARLY_MORE = 2.5
# The least share of a direction that must be left in the residuals.
_SEEN = 1e-4


class LateArea(NamedTuple):
    """`meters` are this area's, if it is the one. `fall` is what the event takes off the objective."""

    meters: Flags
    fall: float


def on_border(layout: Layout) -> Flags:
    """The meters that depend on a bus of another area."""
    area, support = layout.network.area, layout.meters.support
    inside = area.own[support.variable] & (area.district[support.variable] == area.district[support.first])
    return np.asarray(~support.everywhere(inside)[layout.meters.site])


def clashing(layout: Layout, heat: Floats) -> bool:
    """Whether many meters are warm on the border of this area, or of one of its districts."""
    district, border = layout.network.area.district[layout.meters.bus], on_border(layout) & (heat > 0)
    warm, count = (np.bincount(district, flags) for flags in (border & (heat > _WARM), border))
    return bool((warm >= np.maximum(_MANY * count, 1)).any())


async def out_of_step(
    tree: Tree, linear: Linearisation, worst: float, price: float, objective: float, freedom: int
) -> LateArea | None:
    """`worst` is the largest normalised residual for the stated sigmas. `price` is a bad meter's."""
    layout, member = linear.layout, tree.members.index(tree.name)
    network, district = layout.network, layout.network.area.district[layout.meters.bus]
    # The estimate may be rough, so first take out what its next step would.
    residual = linear.weighted_residual[None]
    (residual,) = linear.left_by(residual, await linear.moves(tree, "bad data", residual))
    least = CLEARLY_MORE * worst**2
    shared_covariance, own = await linear.elimination.shared_covariance(tree), []
    for number in np.unique(district[linear.in_use & on_border(layout)]).tolist():
        rows = np.flatnonzero(linear.in_use & (district == number))
        ends = network.ends[:, network.crossing]
        ends = np.unique(ends[:, (network.area.district[ends] == number).any(axis=0)]).astype(np.int64)
        jacobian = linear.rows[rows]
        columns = jacobian[:, (2 * ends[:, None] + np.arange(2)).ravel()]
        whole, right = (columns.T @ columns).toarray(), (columns.T @ jacobian).toarray(order="C")
        left = whole - linear.elimination.products(right.reshape(len(whole), network.size, 2), shared_covariance)
        loose = columns[np.flatnonzero(~linear.exact[rows])]
        length = np.sqrt(loose.multiply(loose).sum(axis=0) + 1e-6 * whole.diagonal() + 1e-30)
        squares, vectors = np.linalg.eigh(left / length / length[:, None])
        along, seen = (residual[rows] @ columns / length) @ vectors, squares > _SEEN
        fall = (along[seen] ** 2 / squares[seen]).sum()
        rest = max((objective - fall) / max(freedom - seen.sum(), 1), 1)
        # Where the rest is noisy too, tie lines are more so than most, being heavily loaded.
        gain = fall / rest**2 - price * (_PRICE + _PER_DIRECTION * seen.sum())
        own += [[gain, fall, len(rows), member, number]] * bool(gain > 0 and fall > least)
    table = await gather_largest(tree, "bad data", np.array(own, float).reshape(-1, 5), 3)
    if not len(table):
        return None
    # Of two that fit alike, as when there are only two, less is lost with the smaller.
    _, fall, _, owner, number = table[np.where(table[:, 0] > table[0, 0] - MARGIN, table[:, 2], np.inf).argmin()]
    return LateArea((district == number) & (owner == member) & (layout.identities.source >= 0), fall)
