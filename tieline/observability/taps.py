"""Which taps the meters check. A wrong tap leaves no residual if its column lies in the span of the states' columns.

The residuals of random readings are orthogonal to that span and, in exact arithmetic, to nothing else. So one solve
tests every tap.
"""

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Alone
from tieline.model.grid import Grid
from tieline.network.meters import CURRENT, POWER
from tieline.numerics.arithmetic import PRIME
from tieline.numerics.arrays import Flags, Integers, indices
from tieline.numerics.gain import Gain
from tieline.numerics.jacobian import Jacobian, Support, residue_product
from tieline.observability.rank_model import RankModel


def has_tap(grid: Grid) -> Flags:
    """The branches that are transformers, as far as the grid tells."""
    branches, base_kv = grid.branches, grid.buses.base_kv
    between_levels = np.abs(base_kv[branches.from_bus] - base_kv[branches.to_bus]) > 0
    return np.asarray(((branches.tap != 1) | (branches.tap_step > 0) | between_levels) & ~branches.is_switch)


async def checked_ratios(tree: Alone, boundary: Boundary, model: RankModel, used: Flags) -> Flags:
    """By branch: whether an error in its ratio, and in no other, would leave a residual in the `used` meters."""
    rows, size = model.jacobian, model.meters.network.size
    weight, readings = model.draw(len(used)) * used, model.draw(len(used))
    right = rows.transposed_times(residue_product(weight, readings))[None]
    gain = Gain([(rows, weight)], np.zeros((size, 2), np.int64), model.layout.slots)
    (state,) = (await Elimination(boundary).solve(tree, "observability", right, gain)).vectors
    weighted_residual = residue_product(weight, (readings - rows.times(state)) % PRIME)
    return np.asarray(_ratio_columns(model).transposed_times(weighted_residual)[:, 1] != 0)


def _ratio_columns(model: RankModel) -> Jacobian:
    """Each branch is a variable, whose second unknown is its ratio. A column's scale does not matter.

    To the meters at one end, a higher ratio looks like a higher magnitude at the far end, and at the other like a
    lower one.
    """
    meters, network = model.meters, model.meters.network
    order = np.argsort(meters.entry_site, kind="stable")
    site, (end, branch) = meters.entry_site[order], np.divmod(meters.entry_terminal[order], len(network.closed))
    quantity, far_voltage = meters.site_quantity[site], model.voltages[:, network.ends[1 - end, branch]]
    slope: Integers = (quantity == CURRENT) * far_voltage + (quantity == POWER) * np.array([[0], [1]])
    blocks = np.zeros((len(site), 4), np.int64)
    blocks[:, [1, 3]] = ((1 - 2 * end) * slope).T % PRIME
    start = np.searchsorted(site, np.arange(len(meters.site_bus) + 1))
    support = Support(len(network.closed), indices(start), indices(branch))
    return Jacobian(support, blocks, meters.site, model.jacobian.direction)
