from typing import NamedTuple

import numpy as np

from tieline import read_linear
from tieline.api.linear import run_areas
from tieline.distributed.tree import anywhere, gather_largest, highest, highest_of_each, summed
from tieline.model.options import Options


class Flags(NamedTuple):
    number: float
    first: float
    never: float


def test_every_node_gets_the_same_reductions():
    async def reduce(tree, area, _):
        k = tree.members.index(tree.name)
        return (
            await summed(tree, "test", 2**k),
            await highest(tree, "test", -k - 1),
            await anywhere(tree, "test", k == 3),
            await anywhere(tree, "test", k == 4),
            await highest_of_each(tree, "test", Flags(k, k == 0, False)),
            (await gather_largest(tree, "test", np.array([[k, 1.0], [k + 0.5, 2.0]]), 3)).tolist(),
        )

    answers, _, _ = run_areas(read_linear("sihag14"), Options(), reduce)
    assert answers == [(15, -1, True, False, Flags(3, 1, 0), [[3.5, 2], [3, 1], [2.5, 2]])] * 4
