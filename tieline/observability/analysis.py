"""Which states the meters of all areas determine together, and where angles are measured from.

A null vector of the rank model, drawn at random, is zero exactly where the meters fix an unknown, and has equal
angles exactly within an observable island. Meters that it shows to be irrelevant are left out, until none is.
"""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree, anywhere, total
from tieline.network.layout import Layout
from tieline.network.meters import Meters
from tieline.numerics.arrays import Codes, Flags, Floats, Integers
from tieline.numerics.gain import Gain
from tieline.numerics.jacobian import Jacobian, residue_product
from tieline.numerics.phasors import MAGNITUDE
from tieline.observability.coverage import Coverage
from tieline.observability.islands import cover_islands, find_dead, joined_buses
from tieline.observability.rank_model import RankModel
from tieline.observability.restoration import restore

# A voltage that reads below this, in per unit, reads "dead".
_DEAD = 0.2


def signs_of_life(meters: Meters, target: Floats, reporting: Flags) -> Codes:
    """For each bus: 2 if a meter reads a live voltage, else 1 if a magnitude or both components read none, else 0."""
    rows = meters.voltages[reporting[meters.voltages]]
    live = np.abs(target[rows]) > _DEAD
    sign = np.zeros(meters.network.size, np.int8)
    sign[meters.bus[rows[live]]] = 2
    if not live.all() and len(low := rows[sign[meters.bus[rows]] == 0]):
        real = meters.axis[low, 0] == 1
        sign[np.intersect1d(meters.bus[low[real]], meters.bus[low[~real]])] = 1
        sign[meters.bus[low[meters.part[low] == MAGNITUDE]]] = 1
    return sign


async def rank_test(
    tree: Tree, boundary: Boundary, layout: Layout, model: RankModel, used: Flags
) -> tuple[Integers, Flags, int]:
    """A random null vector, the critical meters, and this node's share of the rank.

    A critical meter is fitted exactly whatever it reads, so it is one whose residual is zero for random readings.
    """
    elimination, area, counted = Elimination(boundary), layout.network.area, model.counted(used)
    null, fitted, readings = await _fit_random(tree, elimination, layout, model, model.jacobian, counted, model.pinned)
    pinned = model.pinned[area.own | ~np.isin(area.grid.buses.area, tree.members)].sum() if model.pinned.any() else 0
    return null, counted & (model.jacobian.times(fitted) == readings), elimination.rank() - int(pinned)


async def observe(
    tree: Tree,
    boundary: Boundary,
    layout: Layout,
    model: RankModel,
    reporting: Flags,
    life: Codes,
    switched: bool = False,
) -> Coverage:
    """What the `reporting` meters cover and, if that is not every live bus, what to add.

    `switched` says whether any area has flows in switches among its states.
    """
    meters, dead = layout.meters, await find_dead(tree, boundary, layout, life)
    usable = reporting & meters.alive(dead)
    coverage = await _cover(tree, boundary, layout, model, usable, dead, switched)
    if not await anywhere(tree, "observability", (~dead & ~coverage.angle_known).any()):
        return coverage

    # No flow or magnitude meter can make a phasor relevant in an island that nothing anchors.
    anchor = np.zeros(len(dead), np.int64)
    anchor[meters.bus[usable & model.anchors()]] = 1
    linked = joined_buses(layout, usable, layout.network.closed)
    (anchor,) = await highest_by_group(tree, boundary, linked, anchor)
    usable &= ~model.absolute() | (anchor[meters.bus] > 0)
    return replace(coverage, suggestions=await restore(tree, boundary, layout, model, coverage, usable))


async def _cover(
    tree: Tree, boundary: Boundary, layout: Layout, model: RankModel, used: Flags, dead: Flags, switched: bool
) -> Coverage:
    while True:
        if switched:
            await _pin_flows(tree, boundary, layout, model, used)
        null, critical, rank = await rank_test(tree, boundary, layout, model, used)
        determined = model.determined(null)
        irrelevant = np.count_nonzero(model.counted(used) & ~determined)
        used = used & determined
        dropped, meter_count, whole_rank = (await total(tree, "observability", [irrelevant, used.sum(), rank])).sums
        if not dropped:
            break

    coverage = await cover_islands(tree, boundary, layout, null, used, determined, dead)
    if (network := layout.network).extras:
        held = coverage.held.copy()
        held[network.buses :] = model.pinned[network.buses :] | network.extras.fixed
        coverage = replace(coverage, held=held, loose=model.slack != 0)
    return replace(
        coverage, critical=critical, rank=rank, all_meters=int(meter_count), all_freedom=int(meter_count - whole_rank)
    )


async def _pin_flows(tree: Tree, boundary: Boundary, layout: Layout, model: RankModel, used: Flags) -> None:
    """Hold at 0 the fewest flows in switches that determine the others, as round a loop. They stay unknown.

    With the voltages taken as known, a solve leaves exactly the free unknowns at 0.
    """
    is_flow, whole = layout.network.is_flow[:, None], model.jacobian
    flows, held = replace(whole, blocks=whole.blocks * is_flow[whole.support.variable]), np.zeros_like(model.pinned)
    null, fitted, _ = await _fit_random(tree, Elimination(boundary), layout, model, flows, model.counted(used), held)
    model.pinned, model.slack = (fitted == 0) & is_flow, null * is_flow


async def _fit_random(
    tree: Tree, elimination: Elimination, layout: Layout, model: RankModel, rows: Jacobian, counted: Flags, held: Flags
) -> tuple[Integers, Integers, Integers]:
    """With random weights: a random null vector, the fit of random readings, and those readings."""
    weight, readings = model.draw(len(counted)) * counted, model.draw(len(counted))
    right = np.zeros((2, layout.network.size, 2), np.int64)
    right[1] = rows.transposed_times(residue_product(weight, readings))
    gain = Gain([(rows, weight)], model.draw(held.shape) * held if held.any() else right[0].copy(), layout.slots)
    null, fitted = (await elimination.solve(tree, "observability", right, gain, free=model.draw)).vectors
    return null, fitted, readings
