"""A grid's buses as the states of the consensus iteration. A bus has two entries."""

import numpy as np
from scipy import sparse

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.tree import Tree
from tieline.methods.admm.sharing import Sharing
from tieline.network.admittances import Network
from tieline.network.meters import Meters
from tieline.numerics.arrays import Flags, Floats
from tieline.numerics.pattern import Pattern

# Values between -512 and 512 travel as whole numbers of this unit, below a holder's rank.
_UNIT, _RANK = 2.0**-50, 2**61


def bare_pattern(network: Network) -> Pattern:
    """It names the shared buses, and does not show which of them the area's meters couple."""
    return Pattern.of(np.empty(0, np.uint32), np.empty(0, np.uint32), network.area.shared)


def touched(meters: Meters, used: Flags) -> Flags:
    """The buses on which the `used` meters' readings depend."""
    return meters.largest_by_bus(used.astype(np.int64)) > 0


async def share(tree: Tree, network: Network, held: Flags, every_pair: bool = False) -> Sharing:
    rows = np.flatnonzero(held & network.area.shared)
    names = dict(zip(network.area.grid.buses.id[rows].tolist(), rows.tolist(), strict=True))
    return await Sharing.agree(tree, names, 2, every_pair)


async def align(tree: Tree, boundary: Boundary, network: Network, held: Flags, state: Floats) -> Floats:
    """One round, after which both ends of each tie line have one value: from an area that `held` it, owner first."""
    code = np.rint(np.clip(np.nan_to_num(state), -511, 511) / _UNIT).astype(np.int64) + _RANK // 2
    code += (held * (1 + network.area.own) * _RANK)[:, None]
    best = await highest_by_group(tree, boundary, np.arange(network.size), *code.T)
    return np.where(network.area.shared[:, None], (np.stack(best, axis=1) % _RANK - _RANK // 2) * _UNIT, state)


def tie_laplacian(network: Network, sharing: Sharing) -> sparse.csr_array:
    """For each partner, |y|^2 across each tie line to it whose ends are both shared. The partner builds the same."""
    area = network.area
    ties = np.flatnonzero(network.closed & (area.own[network.ends[0]] != area.own[network.ends[1]]))
    ends = network.ends[:, ties]
    far_area = area.grid.buses.area[np.where(area.own[ends[0]], ends[1], ends[0])]
    places = np.full(ends.shape, -1)
    for partner, span in sharing.spans.items():
        place = np.full(network.size, -1)
        place[sharing.slots[span][::2] // 2] = np.arange(span.start, span.stop, 2)
        places = np.where(far_area == partner, place[ends], places)
    both = (places >= 0).all(axis=0)
    strength, columns = (
        np.tile(np.abs(network.series[ties[both]]), 2),
        np.hstack([places[:, both], places[:, both] + 1]),
    )
    across = sparse.csr_array(
        (np.concatenate([strength, -strength]), (np.tile(np.arange(len(strength)), 2), columns.ravel())),
        shape=(len(strength), len(sharing.slots)),
    )
    return sparse.csr_array(across.T @ across)
