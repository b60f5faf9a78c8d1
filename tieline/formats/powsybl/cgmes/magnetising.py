"""Where a two-winding transformer's magnetising admittance lies.

A model gives it at one end, and pypowsybl keeps it there. Most tools, and ENTSO-E's conformity models, solve with half
at each end. The solved state shows which is meant.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tieline.model.grid import Grid
from tieline.numerics.arrays import Floats

_ROUNDING_MVA = 0.01


def placed_as_solved(grid: Grid, transformers: Collection[str]) -> Grid:
    branches = grid.branches
    share = np.array([name in transformers for name in branches.id]) / 2
    g_pu, b_pu = share * branches.g_from_pu, share * branches.b_from_pu
    if not (g_pu.any() or b_pu.any()):
        return grid
    halves = {"g_from_pu": branches.g_from_pu - g_pu, "g_to_pu": branches.g_to_pu + g_pu}
    halves |= {"b_from_pu": branches.b_from_pu - b_pu, "b_to_pu": branches.b_to_pu + b_pu}
    halved = replace(grid, branches=branches.replace(**halves))
    # By ratios, so that a bus which is far out for some other reason has no say.
    return halved if np.nansum(np.log2(_mismatch(grid) / _mismatch(halved))) > 1 else grid


def _mismatch(grid: Grid) -> Floats:
    from tieline.formats.balance import mismatches  # it loads SciPy, which a node's client does without

    with np.errstate(all="ignore"):
        return np.abs(mismatches(grid).excess) + _ROUNDING_MVA
