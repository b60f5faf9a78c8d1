"""What the meters of all areas determine together: the dead buses, the observable islands, and what to add."""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.tree import Tree, anywhere
from tieline.network.layout import Layout
from tieline.network.meters import Meters
from tieline.numerics.arrays import Codes, Flags, Floats
from tieline.numerics.graphs import components
from tieline.numerics.phasors import MAGNITUDE
from tieline.observability.coverage import Coverage
from tieline.observability.islands import joined_buses, observable_islands
from tieline.observability.rank_model import RankModel
from tieline.observability.restoration import restore

# A voltage that reads below this, in per unit, reads "dead".
DEAD_BELOW = 0.2


def signs_of_life(meters: Meters, target: Floats, reporting: Flags) -> Codes:
    """For each bus: 2 if a meter reads a live voltage, else 1 if a magnitude or both components read none, else 0."""
    rows = meters.voltages[reporting[meters.voltages]]
    live = np.abs(target[rows]) > DEAD_BELOW
    sign = np.zeros(meters.network.size, np.int8)
    sign[meters.bus[rows[live]]] = 2
    if not live.all() and len(low := rows[sign[meters.bus[rows]] == 0]):
        real = meters.axis[low, 0] == 1
        sign[np.intersect1d(meters.bus[low[real]], meters.bus[low[~real]])] = 1
        sign[meters.bus[low[meters.part[low] == MAGNITUDE]]] = 1
    return sign


async def observe(
    tree: Tree, boundary: Boundary, model: RankModel, reporting: Flags, life: Codes, switched: bool = False
) -> Coverage:
    """What the `reporting` meters cover and, if that is not every live bus, what to add.

    `switched` says whether any area has flows in switches among its states.
    """
    layout, meters, dead = model.layout, model.meters, await find_dead(tree, boundary, model.layout, life)
    usable = reporting & meters.alive(dead)
    coverage = await observable_islands(tree, boundary, model, usable, dead, switched)
    if not await anywhere(tree, "observability", (~dead & ~coverage.angle_known).any()):
        return coverage

    # No flow or magnitude meter can make a phasor relevant in an island that nothing anchors.
    anchor = np.zeros(len(dead), np.int64)
    anchor[meters.bus[usable & model.anchors()]] = 1
    linked = joined_buses(layout, usable, layout.network.closed)
    (anchor,) = await highest_by_group(tree, boundary, linked, anchor)
    usable &= ~meters.absolute | (anchor[meters.bus] > 0)
    return replace(coverage, suggestions=await restore(tree, boundary, model, coverage, usable))


async def find_dead(tree: Tree, boundary: Boundary, layout: Layout, life: Codes) -> Flags:
    network, area = layout.network, layout.network.area
    grid = area.grid
    connected = components(network.size, *network.ends[:, network.closed])
    source = grid.sources
    # A far end whose area is absent may well be a source.
    source[~area.own] = [name not in tree.members for name in grid.buses.area[~area.own]]
    sourced, sign = await highest_by_group(tree, boundary, connected, source, life)
    return np.asarray(network.is_bus & (~grid.buses.in_service | (sign == 1) | ((sign == 0) & (sourced == 0))))
