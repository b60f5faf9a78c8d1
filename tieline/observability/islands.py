"""Observable islands by the numerical method (Monticelli, 2000), across areas, and each one's angle reference.

A random null vector of the decoupled Jacobian is zero exactly where the meters fix an unknown, and has equal angles
exactly within an observable island. A meter that depends on more than one island is irrelevant.
"""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import highest_by_group, total_by_group
from tieline.distributed.tree import Tree, total
from tieline.network.layout import Layout
from tieline.numerics.arrays import Flags, Integers
from tieline.numerics.graphs import components
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel, pin_flows, rank_test

# A bus's claim to be the reference packs (flagged, metered, its place in the grid, its area) into these many bits.
_PLACE_BITS, _AREA_BITS = 24, 12
_CLAIM_BITS = _PLACE_BITS + _AREA_BITS + 2


async def observable_islands(
    tree: Tree, boundary: Boundary, model: RankModel, used: Flags, dead: Flags, switched: bool
) -> Coverage:
    """Leave out the irrelevant meters until none is left. The rest then join the buses into the islands."""
    while True:
        if switched:
            await pin_flows(tree, boundary, model, used)
        null, critical, rank = await rank_test(tree, boundary, model, used)
        determined = model.determined(null)
        irrelevant = np.count_nonzero(model.counted(used) & ~determined)
        used = used & determined
        dropped, meter_count, whole_rank = (await total(tree, "observability", [irrelevant, used.sum(), rank])).sums
        if not dropped:
            break

    coverage = await label_islands(tree, boundary, model.layout, null, used, determined, dead)
    if (network := model.layout.network).extras:
        held = coverage.held.copy()
        held[network.buses :] = model.pinned[network.buses :] | network.extras.fixed
        coverage = replace(coverage, held=held, loose=model.slack != 0)
    return replace(
        coverage, critical=critical, rank=rank, all_meters=int(meter_count), all_freedom=int(meter_count - whole_rank)
    )


async def label_islands(
    tree: Tree, boundary: Boundary, layout: Layout, null: Integers, used: Flags, determined: Flags, dead: Flags
) -> Coverage:
    """Number the islands that the `used` meters join, and choose the reference bus of each."""
    network, area = layout.network, layout.network.area
    island = joined_buses(layout, used, np.zeros_like(network.closed))
    claim = _claims(tree, layout, used) * network.is_bus
    size, (leader,) = await total_by_group(tree, boundary, island, area.own & network.is_bus, [claim])

    # In each electrical island the angles are given for what phasors anchor or, without any, for one observable
    # island: the flagged reference's, unless that bus is alone, and then the largest.
    magnitude_known, anchored = (null[:, 1] == 0) & network.is_bus, null[:, 0] == 0
    flagged = (leader >> (_CLAIM_BITS - 1) == 1) & (size > 1)
    merit = np.where(flagged, 2**24, size) << _CLAIM_BITS | leader
    merit = np.where(anchored, 2**63 - 1, merit) * magnitude_known
    # An angle that is measured across an open branch gives two electrical islands one reference.
    linked = joined_buses(layout, used, network.closed)
    best, anchor = await highest_by_group(tree, boundary, linked, merit, claim * anchored)
    angle_known = magnitude_known & (merit == best)
    pinned = ~anchored & (claim == leader)
    place = (2**_PLACE_BITS - 1) - (np.where(anchored, anchor, leader) >> _AREA_BITS) % 2**_PLACE_BITS
    return Coverage(
        used=used,
        critical=np.zeros_like(used),
        determined=determined,
        held=np.stack([pinned | ~magnitude_known, ~magnitude_known], axis=1),
        magnitude_known=magnitude_known | ~network.is_bus,
        angle_known=angle_known | ~network.is_bus,
        frame=null[:, 0],
        island=np.where(magnitude_known, place + 1, 0),
        reference=pinned & angle_known,
        dead=dead,
    )


def joined_buses(layout: Layout, used: Flags, branches: Flags) -> Integers:
    """Label the groups of buses that the flagged meters and branches join."""
    meters, support = layout.meters, layout.meters.support
    site_used = np.zeros(len(meters.site_bus), bool)
    site_used[meters.site[used]] = True
    terms = np.repeat(site_used, support.terms)
    near, far = layout.network.ends
    first, second = np.append(support.first[terms], near[branches]), np.append(support.variable[terms], far[branches])
    return components(support.size, first, second)


def _claims(tree: Tree, layout: Layout, used: Flags) -> Integers:
    """Unique over the tree, and highest for a flagged reference, then for the earliest bus. 0 for a far end.

    A bus with a meter goes first, so that areas cut off from a neighbour choose as a central estimate would.
    """
    area = layout.network.area
    place = (2**_PLACE_BITS - 1) - area.position % 2**_PLACE_BITS
    metered = np.bincount(layout.meters.bus[used], minlength=layout.network.size) > 0
    standing = (2 * area.grid.buses.reference + metered)[area.own]
    claim = np.zeros(layout.network.size, np.int64)
    claim[area.own] = (standing << _PLACE_BITS | place) << _AREA_BITS | tree.members.index(tree.name)
    return claim
