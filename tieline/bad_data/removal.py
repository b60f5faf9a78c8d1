"""Leaving meters out, as far as the rest can do without them."""

from typing import NamedTuple

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Tree, total
from tieline.numerics.arrays import Flags
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel, rank_test


class Removal(NamedTuple):
    """Of the meters that were `wanted` out, those that are `removed`. `size` counts those of all areas.

    `critical` is for the meters that stay in use.
    """

    wanted: Flags
    removed: Flags
    critical: Flags
    size: int

    @classmethod
    def none(cls, coverage: Coverage) -> "Removal":
        nothing = np.zeros_like(coverage.used)
        return cls(nothing, nothing, coverage.critical, 0)

    @classmethod
    async def of(cls, tree: Tree, boundary: Boundary, model: RankModel, coverage: Coverage, wanted: Flags) -> "Removal":
        """A meter stays if it would determine something that the rest leave free."""
        removed = wanted & coverage.used
        for last_resort in False, True, True:
            null, critical, rank = await rank_test(tree, boundary, model, coverage.used & ~removed)
            count, lost = (await total(tree, "bad data", [removed.sum(), coverage.rank - rank])).sums
            if not lost > 0:
                break
            needed = model.counted(coverage.used) & (model.jacobian.times(null) != 0)
            removed = removed & ~needed & (not last_resort)
        return cls(wanted, removed, critical, int(count))
