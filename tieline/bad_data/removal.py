"""Leaving meters out, as far as the rest can do without them."""

from typing import NamedTuple

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.tree import Tree, total
from tieline.numerics.arrays import Flags
from tieline.observability.coverage import Coverage
from tieline.observability.rank_model import RankModel, rank_test

_STEPS = 5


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
        """Meters stay if they would determine something that the rest leave free.

        Two pockets may each blame a meter of one critical set. So they are put back a few at a time, in order of key.
        """
        removed = wanted & coverage.used
        for turn in range(_STEPS + 2):
            null, critical, rank = await rank_test(tree, boundary, model, coverage.used & ~removed)
            count, lost = (await total(tree, "bad data", [removed.sum(), coverage.rank - rank])).sums
            if not lost > 0:
                break
            needed = model.counted(coverage.used) & (model.jacobian.times(null) != 0)
            removed = removed & ~(needed & (model.layout.identities.meter % _STEPS <= turn)) & (turn < _STEPS)
        return cls(wanted, removed, critical, int(count))
