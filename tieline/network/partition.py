"""Divide a grid into connected areas of about one size, with few tie lines.

An island is cut in two connected sides, each side gets its share of the areas, and so on down.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.numerics.arrays import Flags, Floats, Integers
from tieline.numerics.bisection import bisect
from tieline.numerics.graphs import largest_piece

_EVEN_ENOUGH = 1.03  # of cuts at least this even, the one with the fewest ties wins
_MOST_TRIES = 6
_SEEDS = 4  # cuts in each try
_LEVEL = 1.15  # an area within this factor of the mean is not worth more ties


def partition(grid: Grid, count: int) -> Grid:
    """The same network in areas "1" to `count`, numbered in the order of their first buses.

    Closed branches connect each area, except that an island too small for an area of its own joins one whole.
    """
    size = len(grid.buses)
    if not 1 <= count <= size:
        raise InputError(f"{grid.name}: the number of areas must be from 1 to its {size} buses, not {count}")
    graph = _graph(grid, grid.closed)
    _, island = connected_components(graph, directed=False)
    islands = np.split(np.argsort(island, kind="stable"), np.cumsum(np.bincount(island))[:-1])
    shares = _apportion([len(buses) for buses in islands], count)

    area = np.full(size, -1)
    parts = (
        part
        for buses, share in zip(islands, shares, strict=True)
        if share
        for part in _divide(graph[buses][:, buses], buses, share)
    )
    for number, part in enumerate(parts):
        area[part] = number
    _level(graph, area)
    _adopt(grid, area, [buses for buses, share in zip(islands, shares, strict=True) if not share])

    rank = np.argsort(np.argsort(np.unique(area, return_index=True)[1]))
    return grid.with_areas([str(number + 1) for number in rank[area].tolist()])


def _graph(grid: Grid, branches: Flags) -> sparse.csr_array:
    """How many of these branches join each pair of buses."""
    branches = branches & (grid.branches.from_bus != grid.branches.to_bus)
    ends = grid.branches.from_bus[branches], grid.branches.to_bus[branches]
    one_way = sparse.csr_array((np.ones(len(ends[0]), np.int64), ends), shape=(len(grid.buses),) * 2)
    return one_way + one_way.T


def _apportion(sizes: list[int], count: int) -> list[int]:
    """Areas for each island, by Sainte-Laguë's rule, which never gives one more areas than buses."""
    shares = [0] * len(sizes)
    claims = sorted((-float(size), island) for island, size in enumerate(sizes))
    for _ in range(count):
        _, island = heapq.heappop(claims)
        shares[island] += 1
        if shares[island] < sizes[island]:
            heapq.heappush(claims, (-sizes[island] / (2 * shares[island] + 1), island))
    return shares


def _level(graph: sparse.csr_array, area: Integers) -> None:
    """Hand border buses to a smaller neighbour, with whatever hangs on them, where either area is far off.

    Each move lowers the sum of the squared sizes, so the sweeps come to an end.
    """
    sizes, ends = np.bincount(area[area >= 0]), graph.tocoo()
    mean = sizes.mean()
    moved = True
    while moved:
        moved = False
        border = area[ends.row] != area[ends.col]
        for bus, neighbour in zip(ends.row[border].tolist(), ends.col[border].tolist(), strict=True):
            giver, taker = area[bus], area[neighbour]
            gap = sizes[giver] - sizes[taker]
            if gap < 2 or max(sizes[giver] / mean, mean / sizes[taker]) <= _LEVEL:
                continue
            members = np.flatnonzero(area == giver)
            inner = graph[members][:, members].tocoo()
            leaving = members[~largest_piece(members != bus, inner.row, inner.col)]
            if len(leaving) < gap:
                area[leaving], moved = taker, True
                sizes[[giver, taker]] += [-len(leaving), len(leaving)]


def _adopt(grid: Grid, area: Integers, islands: list[Integers]) -> None:
    """Give each island to the smallest area that an open branch joins it to, or else the smallest of all."""
    graph = _graph(grid, ~grid.closed)
    sizes = np.bincount(area[area >= 0])
    for buses in sorted(islands, key=len, reverse=True):
        near = area[graph[buses].indices]
        choices = near[near >= 0] if (near >= 0).any() else np.arange(len(sizes))
        area[buses] = chosen = choices[np.argmin(sizes[choices])]
        sizes[chosen] += len(buses)


def _divide(graph: sparse.csr_array, buses: Integers, count: int) -> Iterator[Integers]:
    """Cut a connected graph, whose rows are `buses`, into `count` connected parts."""
    pending = [(graph, buses, count)]
    while pending:
        graph, buses, count = pending.pop()
        if count in (1, len(buses)):
            yield from np.split(buses, count)
            continue
        side = _best_cut(graph, count)
        share = int(_share(side.sum(keepdims=True), len(buses), count)[0][0])
        pending += [(graph[s][:, s], buses[s], n) for s, n in ((side, share), (~side, count - share))]


def _best_cut(graph: sparse.csr_array, count: int) -> Flags:
    """One of two connected sides, on which `count` areas come out even."""
    ends = graph.tocoo()

    def cost(side: Flags) -> tuple[float, int]:
        unevenness = _share(side.sum(keepdims=True), len(side), count)[1][0]
        return max(unevenness, _EVEN_ENOUGH), ends.data[side[ends.row] != side[ends.col]].sum()

    best = _tree_cut(graph, count)
    for attempt in range(min(_MOST_TRIES, graph.shape[0] // 4)):
        # Later attempts also try lopsided cuts, since a grid's natural seams need not lie in its middle.
        share = max(count // (2 + attempt // 2), 1)
        seeds = range(attempt * _SEEDS, (attempt + 1) * _SEEDS)
        best = min([best, *(bisect(graph, share / count, seed) for seed in seeds)], key=cost)
        if cost(best)[0] == _EVEN_ENOUGH:
            break
    return best


def _share(side: Integers, size: int, count: int) -> tuple[Integers, Floats]:
    """For each size of one side: its areas, and the factor by which either side's differ from the mean."""
    fewest, most = np.maximum(1, count - (size - side)), np.minimum(count - 1, side)
    share = np.clip(np.rint(count * side / size).astype(np.int64), fewest, most)
    against_mean = np.array([side / share, (size - side) / (count - share)]) * count / size
    return share, np.maximum(against_mean, 1 / against_mean).max(axis=0)


def _tree_cut(graph: sparse.csr_array, count: int) -> Flags:
    """The most even cut of one edge of a spanning tree. It always exists, and on a radial grid it is best."""
    order, parent = (rows.tolist() for rows in breadth_first_order(graph, 0, directed=False))
    below = [1] * len(order)
    for bus in reversed(order[1:]):
        below[parent[bus]] += below[bus]
    side = [False] * len(order)
    side[1 + int(np.argmin(_share(np.array(below[1:]), len(order), count)[1]))] = True
    for bus in order[1:]:
        side[bus] |= side[parent[bus]]
    return np.array(side)
