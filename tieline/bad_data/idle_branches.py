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
        paired, flowing = np.bincount(branch, zero, count) > 1, np.bincount(branch, weighted > ZERO + 1, count) > 0
        zero &= (paired & ~flowing)[branch]
    if not zero.any():
        return rows[:0], rows[:0]
    (branch, first), network = np.unique(branch[zero], return_index=True), layout.network
    rest = network.closed & ~network.crossing
    rest[branch] = False
    group = components(network.size, *network.ends[:, rest])[network.ends[:, branch]]
    meshed = group[0] == group[1]
    return branch[meshed], rows[zero][first][meshed]
