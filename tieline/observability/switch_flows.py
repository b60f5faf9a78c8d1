"""Flows in switches that no meter determines, such as round a loop. They are held at 0, and reported as unknown."""

from dataclasses import replace

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.schur_complement import Elimination
from tieline.distributed.tree import Tree
from tieline.network.layout import Layout
from tieline.numerics.compile import Numbers
from tieline.numerics.gain import Gain
from tieline.numerics.jacobian import residue_product
from tieline.observability.rank_model import RankModel


async def pin_flows(tree: Tree, boundary: Boundary, layout: Layout, model: RankModel, used: Numbers) -> None:
    """Set the rank model's `pinned` flows, the fewest that settle the others, and its `slack`.

    With the voltages taken as known, a solve leaves exactly the free unknowns at 0.
    """
    is_flow = layout.network.is_flow[:, None]
    rows = replace(model.jacobian, blocks=model.jacobian.blocks * is_flow[model.jacobian.support.variable])
    weight = model.draw(len(used)) * model.counted(used)
    right = np.zeros((2, layout.network.size, 2), np.int64)
    right[1] = rows.transposed_times(residue_product(weight, model.draw(len(used))))
    gain = Gain([(rows, weight)], np.zeros_like(right[0]), layout.slots)
    null, fitted = (await Elimination(boundary).solve(tree, "observability", right, gain, free=model.draw)).vectors
    model.pinned, model.slack = (fitted == 0) & is_flow, null * is_flow
