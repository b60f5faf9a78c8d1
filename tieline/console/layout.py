"""Places for the buses of a grid that has no coordinates. Each area gets a rectangle of its own.

The sheet is cut between the areas as they lie in the network's shape, turned to keep the lines short. Each area's buses
then settle in its rectangle. The result is the same each time.
"""

import numpy as np

from tieline.console.forces import network_shape, settle, sums
from tieline.numerics.arrays import Floats, Integers

WIDTH, HEIGHT = 1000.0, 560.0
_GAP = 10.0
_TURNS = 18
# A small network is laid out several ways, up to this many lines in all, and the one with fewest crossings is kept.
_TRIED_LINES = 1100
# A rectangle is never smaller than this share of the largest, so that its label fits.
_LEAST_SHARE = 0.14


def arrange(area: Integers, ends: Integers) -> tuple[Floats, list[Floats]]:
    """Each bus's place and each area's corners, from each bus's area, numbered from 0, and each branch's two buses."""
    if not len(area):
        return np.zeros((0, 2)), []
    ends = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1), axis=0)
    shape = network_shape(area, ends)
    angles = np.linspace(0, np.pi, _TURNS, endpoint=False)
    turned = (
        shape @ np.array([[cos, -sin], [sin, cos]]) for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True)
    )
    fits = sorted((_fitted(shape, area, ends) for shape in turned), key=lambda fit: fit[0])
    distinct = list({fit[0]: fit for fit in fits}.values())[: max(1, _TRIED_LINES // max(len(ends), 180))]
    tried = [(_spread(points, cells, area, ends), cells) for _, cells, points in distinct]
    points, cells = min(tried, key=lambda entry: _crossings(entry[0], ends)) if tried[1:] else tried[0]
    return points, [np.array([low, [high[0], low[1]], high, [low[0], high[1]]]) for low, high in cells]


def _spread(shape: Floats, cells: Floats, area: Integers, ends: Integers) -> Floats:
    """Each area's buses over its rectangle: evenly at first, and then as the forces leave them."""
    sizes = np.bincount(area)
    spacing = np.sqrt(np.prod(cells[:, 1] - cells[:, 0], axis=1) / sizes)
    inner = _inset(cells, np.clip(0.4 * spacing, 9, 50)[:, None])
    inner[:, 0] += 0.08 * np.minimum(inner[:, 1] - inner[:, 0], 110)  # for the label, whichever side is on top
    points = np.empty_like(shape)
    for place, box in enumerate(inner):
        points[area == place] = _cut(shape[area == place], np.ones(sizes[place]), box).mean(axis=1)
    points = settle(points, area, ends, inner[area], spacing[area])
    for place, box in enumerate(inner):
        own = points[area == place]
        stretch = np.minimum((box[1] - box[0]) / (np.ptp(own, axis=0) + 1e-9), 1.5)
        points[area == place] = box.mean(axis=0) + stretch * (own - (own.min(axis=0) + own.max(axis=0)) / 2)
    return points


def _crossings(points: Floats, ends: Integers) -> int:
    """Each counts twice. A line that runs through a bus misleads more, and counts as several."""
    start, along = points[ends[:, 0]], points[ends[:, 1]] - points[ends[:, 0]]
    offset, length = points[ends][None] - start[:, None, None], np.hypot(*along.T)[:, None, None] + 1e-9
    side = (along[:, None, None, 0] * offset[..., 1] - along[:, None, None, 1] * offset[..., 0]) / length
    ahead = (along[:, None, None] * offset).sum(axis=3) / length
    straddles = side.prod(axis=2) < -1e-3
    return int((straddles & straddles.T).sum() + 2 * ((abs(side) < 9) & (ahead > 1) & (ahead < length - 1)).sum())


def _fitted(shape: Floats, area: Integers, ends: Integers) -> tuple[int, Floats, Floats]:
    """The sum of the lines' squared lengths, the areas' rectangles, and the buses spread over them by rank."""
    sizes = np.bincount(area)
    centres = sums(area, shape, len(sizes)) / sizes[:, None]
    weights = np.maximum(sizes, _LEAST_SHARE * sizes.max())
    cells = _inset(_cut(centres, weights, np.array([[0, 0], [WIDTH, HEIGHT]])), _GAP)
    offset = np.empty_like(shape)
    for axis in 0, 1:
        order = np.lexsort([shape[:, axis], area])
        rank = np.arange(len(area)) - (np.cumsum(sizes) - sizes)[area[order]]
        offset[order, axis] = (rank + 0.5) / sizes[area[order]] - 0.5
    offset *= (cells[:, 1] - cells[:, 0])[area]
    middle = cells.mean(axis=1)[area]
    # An area is mirrored if that turns its boundary buses towards their neighbours.
    ties = ends[area[ends[:, 0]] != area[ends[:, 1]]]
    near, far = np.concatenate([ties, ties[:, ::-1]]).T
    for place in [*range(len(sizes))] * 2:
        own = area[near] == place
        towards = middle[far[own]] + offset[far[own]] - middle[near[own]]
        offset[area == place] *= np.where((offset[near[own]] * towards).sum(axis=0) < 0, -1, 1)
    points = middle + offset
    return round(float(((points[ends[:, 0]] - points[ends[:, 1]]) ** 2).sum())), cells, points


def _cut(points: Floats, weights: Floats, box: Floats) -> Floats:
    """Tile a box, given as two corners, with one for each point, sized by its weight and in the points' order."""
    if len(points) == 1:
        return box[None]
    axis = int(np.argmax(box[1] - box[0]))
    order = np.argsort(points[:, axis], kind="stable")
    shares = np.cumsum(weights[order])[:-1] / weights.sum()
    last = int(np.argmin(np.abs(shares - 0.5)))
    before, after = box.copy(), box.copy()
    before[1, axis] = after[0, axis] = box[0, axis] + shares[last] * (box[1, axis] - box[0, axis])
    tiles = np.empty((len(points), 2, 2))
    for rows, part in (order[: last + 1], before), (order[last + 1 :], after):
        tiles[rows] = _cut(points[rows], weights[rows], part)
    return tiles


def _inset(boxes: Floats, margin: float | Floats) -> Floats:
    step = np.minimum(margin, 0.3 * (boxes[:, 1] - boxes[:, 0]))
    return np.stack([boxes[:, 0] + step, boxes[:, 1] - step], axis=1)
