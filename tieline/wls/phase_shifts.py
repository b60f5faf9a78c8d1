"""The angle at which transformers alone would put each bus.

Around a loop their shifts can add up to a whole turn, such as 150 + 150 + 60 degrees. The linear start must not
take that for a force that drives power round the loop.
"""

import numpy as np

from tieline.distributed.boundary import Boundary
from tieline.distributed.group_totals import highest_by_group
from tieline.distributed.reductions import anywhere
from tieline.distributed.tree import Tree
from tieline.network.admittances import Network
from tieline.numerics.arrays import Floats
from tieline.numerics.graphs import components

# In degrees: below any vector group's shift, and too small to matter in counting whole turns.
_SLIGHT = 25


async def nominal_angles(tree: Tree, boundary: Boundary, network: Network) -> Floats | None:
    """In radians, or None if no area has a large shift. It spreads from each island's last bus, a level a pass."""
    shift = np.rint(np.angle(network.ratio, deg=True)).astype(np.int64)
    turning = network.closed & (np.abs(shift) >= _SLIGHT)
    if not await anywhere(tree, "start", turning.any()):
        return None
    place = np.zeros(network.size, np.int64)
    place[network.area.own] = network.area.position + 1
    island = components(network.size, *network.ends[:, network.closed])
    level = components(network.size, *network.ends[:, network.closed & ~turning])
    (last,) = await highest_by_group(tree, boundary, island, place)

    # Degrees plus 1, and 0 where it is not known yet.
    code = (network.area.own & (place == last)).astype(np.int64)
    near, far = network.ends[:, turning].ravel(), network.ends[::-1, turning].ravel()
    step = np.concatenate([-shift[turning], shift[turning]])
    while True:
        (code,) = await highest_by_group(tree, boundary, level, code)
        front = (code[near] > 0) & (code[far] == 0)
        if not await anywhere(tree, "start", front.any()):
            return np.asarray(np.radians(code - 1))
        code[far[front]] = (code[near[front]] - 1 + step[front]) % 360 + 1
