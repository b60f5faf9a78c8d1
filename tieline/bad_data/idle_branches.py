"""Branches whose meters read zero, though they ought to be loaded. Closed and open then fit alike, with no residual.

A branch ought to be if the grid's stored angles load it, and it lies in a loop of its area: a spur may well be idle.
"""

import numpy as np

from tieline.network.layout import Layout
from tieline.numerics.arrays import Floats, Integers
from tieline.numerics.graphs import components

# In sigmas: a reading that is zero, and a stored flow that is clearly not, but which the meter could show.
ZERO, _LOADED, _OFF_SCALE = 3.0, 15.0, 1000.0


def idle_branches(layout: Layout, target: Floats, scale: Floats) -> tuple[Integers, Integers]:
    """Those that are, open ones too, and a meter on each."""
    rows, branch = layout.flow_meters
    weighted, count = np.abs(target[rows]) * scale[rows], len(layout.network.closed)
    stored = layout.network.stored_flow[branch] * scale[rows]
    zero = (weighted < ZERO) & (stored > _LOADED) & (stored < _OFF_SCALE)
    if zero.any():
        zero &= (np.bincount(branch, zero, count) > 1)[branch] & (np.bincount(branch, weighted > ZERO + 1, count) == 0)[
            branch
        ]
    if not zero.any():
        return rows[:0], rows[:0]
    (branch, first), network = np.unique(branch[zero], return_index=True), layout.network
    district, rest = network.area.district[network.ends], network.closed & ~network.area.is_tie
    rest &= district[0] == district[1]
    rest[branch] = False
    group = components(network.size, *network.ends[:, rest])[network.ends[:, branch]]
    return branch[group[0] == group[1]], rows[zero][first][group[0] == group[1]]
