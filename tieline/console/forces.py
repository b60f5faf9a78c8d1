"""Where a network's buses want to lie: its shape from afar, and the forces between neighbours.

The shape comes from distances in branches to a few pivots (Brandes and Pich 2007; Ortmann, Klimenta and Brandes 2016).
Forces act only between the nearest, so memory is linear in the buses.
"""

import numpy as np

from tieline.numerics.arrays import Floats, Integers

_PIVOTS = 40
_NEAREST = 12
_TIE_LENGTH = 2.0
_TIE_PULL = 0.2


def network_shape(area: Integers, ends: Integers) -> Floats:
    """Pivot scaling, then stress majorisation over the branches and the pivots. The long axis is x."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    count, lengths = len(area), np.where(area[ends[:, 0]] != area[ends[:, 1]], _TIE_LENGTH, 1.0)
    graph = coo_array((lengths, ends.T.astype(np.int32)), shape=(count, count)).tocsr()
    pivots, rows, nearest = [0], [], np.full(count, np.inf)
    for _ in range(min(count, _PIVOTS)):
        rows.append(dijkstra(graph, directed=False, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
        pivots.append(int(nearest.argmax()))
    distance = np.column_stack(rows)
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 2
    centred = distance**2 - (distance**2).mean(axis=0)
    points = _principal(centred - centred.mean(axis=1, keepdims=True))
    points *= distance.mean() / (2 * points.std() + 1e-12)
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)

    bus, pivot = np.nonzero(distance)
    here = np.concatenate([bus, ends[:, 0], ends[:, 1]])
    there = np.concatenate([np.array(pivots)[pivot], ends[:, 1], ends[:, 0]])
    wanted = np.concatenate([distance[bus, pivot], lengths, lengths])
    weight = wanted**-2.0
    total = np.bincount(here, weight, count)[:, None] + 1e-12
    for _ in range(_steps(count, 40)):
        apart = points[here] - points[there]
        points += 0.8 * sums(here, apart * (weight * (wanted / _length(apart) - 1))[:, None], count) / total
    return _principal(points - points.mean(axis=0))


def _principal(centred: Floats) -> Floats:
    """The two main components, each signed so that the first bus lies left and up."""
    axes = np.linalg.eigh(centred.T @ centred)[1][:, [-1, -min(2, centred.shape[1])]]
    points = centred @ axes
    return np.asarray(points * np.where(points[0] > 0, -1, 1))


def settle(points: Floats, area: Integers, ends: Integers, boxes: Floats, spacing: Floats) -> Floats:
    """Forces are in units of each area's spacing. A spring's is bounded, so a long line cannot crush its ends."""
    count, scale = len(points), spacing[:, None]
    here, there = np.concatenate([ends, ends[:, ::-1]]).T
    pull = np.where(area[here] != area[there], _TIE_PULL, 1.0)
    points = points + np.random.default_rng(0).normal(0, 0.08, points.shape) * scale
    for heat in np.geomspace(0.4, 0.01, _steps(count, 80)):
        others = _nearest(points, points)
        away = (points[:, None] - points[others]) / scale[:, None]
        push = 0.3 * (area[others] == area[:, None]) / _length(away) ** 3
        along = (points[there] - points[here]) / scale[here]
        force = (away * push[..., None]).sum(axis=1)
        force += sums(here, along * (0.7 * pull / np.maximum(_length(along) / 1.5, 1))[:, None], count)
        # A hard wall would line buses up along it, and their lines would lie on one another.
        force += 2.5 * (np.clip(points, boxes[:, 0], boxes[:, 1]) - points) / scale
        if len(ends) and heat < 0.1:
            force += _off_lines(points, ends, scale)
        points += scale * force * np.minimum(0.25, heat / _length(force))[:, None]
    return points


def _off_lines(points: Floats, ends: Integers, scale: Floats) -> Floats:
    """A push away from nearby lines that are not a bus's own, lest it seem to be on them."""
    near = ends[_nearest(points[ends].mean(axis=1), points)]
    start, along = points[near[..., 0]], points[near[..., 1]] - points[near[..., 0]]
    share = np.clip(((points[:, None] - start) * along).sum(axis=2) / _length(along) ** 2, 0, 1)
    away = (points[:, None] - start - share[..., None] * along) / scale[:, None]
    foreign = (near != np.arange(len(points))[:, None, None]).all(axis=2)
    push = 5 * foreign * np.maximum(0.35 - _length(away), 0) / _length(away)
    return np.asarray((away * push[..., None]).sum(axis=1))


def _nearest(among: Floats, points: Floats) -> Integers:
    from scipy.spatial import KDTree  # a node loads it only once somebody opens its console

    return np.asarray(KDTree(among).query(points, list(range(1, min(len(among), _NEAREST) + 1)))[1])


def _steps(count: int, most: int) -> int:
    """A large grid is mostly seen from afar, and gets fewer."""
    return int(np.clip(most * 1500 // count, 8, most))


def sums(rows: Integers, vectors: Floats, count: int) -> Floats:
    return np.column_stack([np.bincount(rows, part, count) for part in vectors.T])


def _length(vectors: Floats) -> Floats:
    return np.asarray(np.maximum(np.hypot(vectors[..., 0], vectors[..., 1]), 1e-6))
