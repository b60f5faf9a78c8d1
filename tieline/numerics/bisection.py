"""Cut a connected graph in two connected sides of given sizes, across few edges, by the multilevel method.

The graph is coarsened by merging neighbours until it is small. That graph is cut, and the cut is refined on each finer
one by Fiduccia and Mattheyses's moves. Weights are whole numbers and every tie is broken by a rule, so that a seed
gives the same cut on any machine.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tieline.numerics.arrays import Flags, Integers
from tieline.numerics.compile import kernel
from tieline.numerics.graphs import largest_piece

_COARSEST = 60  # vertices
_STARTS = 4  # cuts of the coarsest graph
_IMBALANCE = 0.02  # the part by which the smaller side may miss its size
_PATIENCE = 100  # moves that a pass makes beyond its best cut


class _Graph(NamedTuple):
    """Each edge is listed from both ends, and those of a vertex begin at its `start`."""

    start: Integers
    near: Integers
    far: Integers
    weight: Integers
    size: Integers  # how many of the original vertices each stands for


def bisect(adjacency: sparse.csr_array, fraction: float, seed: int) -> Flags:
    """A side with about this fraction of the vertices. The symmetric matrix holds the edges' weights."""
    random = np.random.RandomState(seed)  # its stream is frozen, unlike a Generator's
    total = adjacency.shape[0]
    target = min(max(round(fraction * total), 1), total - 1)
    smaller = min(target, total - target)
    slack, largest = int(_IMBALANCE * smaller), max(smaller // 8, 2)

    edges = adjacency.tocoo()
    graph = _graph(edges.row, edges.col, edges.data, np.ones(total, np.int64))
    levels = []
    while len(graph.size) > _COARSEST:
        cluster = _cluster(graph, random.permutation(len(graph.size)).astype(np.int64), largest)
        if cluster.max() >= 0.9 * len(cluster):  # as round the hub of a star, whose cluster is full
            break
        levels.append((graph, cluster))
        size = np.bincount(cluster, graph.size).astype(np.int64)
        graph = _graph(cluster[graph.near], cluster[graph.far], graph.weight, size)

    def tolerance(graph: _Graph) -> int:
        """A coarse graph cannot be cut more evenly than its vertices allow. The finer ones make up for that."""
        return max(slack, int(graph.size.max()) // 2)

    # Refining a side of one vertex first grows it to its size, by the cheapest moves.
    vertices = np.arange(len(graph.size))
    cuts = [_improve(graph, vertices == v, target, tolerance(graph)) for v in random.permutation(vertices)[:_STARTS]]
    side = min(cuts, key=lambda side: _cost(graph, side, target, tolerance(graph)))
    for graph, cluster in reversed(levels):
        side = _improve(graph, side[cluster], target, tolerance(graph))
    return side


def _graph(near: Integers, far: Integers, weight: Integers, size: Integers) -> _Graph:
    """Parallel edges become one, and loops are dropped."""
    apart = near != far
    matrix = sparse.csr_array((weight[apart], (near[apart], far[apart])), shape=(len(size),) * 2)
    start, far, weight = (part.astype(np.int64) for part in (matrix.indptr, matrix.indices, matrix.data))
    return _Graph(start, np.repeat(np.arange(len(size)), np.diff(start)), far, weight, size)


def _cost(graph: _Graph, side: Flags, target: int, tolerance: int) -> tuple[int, int]:
    miss = abs(int(graph.size[side].sum()) - target)
    return max(miss, tolerance), int(graph.weight[side[graph.near] != side[graph.far]].sum())


def _improve(graph: _Graph, side: Flags, target: int, tolerance: int) -> Flags:
    """Refine a cut, and hand the stray pieces that this leaves to the other side."""
    while _refine(graph, side, target, tolerance):
        pass
    side = largest_piece(side, graph.near, graph.far, graph.size)
    # Every piece outside a connected side touches that side, which so stays connected as it takes them.
    return ~largest_piece(~side, graph.near, graph.far, graph.size)


@kernel
def _cluster(graph: _Graph, order: Integers, largest: int) -> Integers:
    """Each vertex that is still alone joins the neighbour to which it is most strongly tied, for that one's size."""
    cluster = np.full(len(order), -1, np.int64)
    cluster_size = np.zeros(len(order), np.int64)
    count = 0
    for vertex in order:
        if cluster[vertex] >= 0:
            continue
        partner, strongest = vertex, 0.0
        for edge in range(graph.start[vertex], graph.start[vertex + 1]):
            other = graph.far[edge]
            size = graph.size[other] if cluster[other] < 0 else cluster_size[cluster[other]]
            if size + graph.size[vertex] <= largest and graph.weight[edge] / size > strongest:
                partner, strongest = other, graph.weight[edge] / size
        if cluster[partner] < 0:
            cluster[partner], cluster_size[count] = count, graph.size[partner]
            count += 1
        if partner != vertex:
            cluster[vertex] = cluster[partner]
            cluster_size[cluster[vertex]] += graph.size[vertex]
    return cluster


@kernel
def _refine(graph: _Graph, side: Flags, target: int, tolerance: int) -> bool:
    """One pass of Fiduccia and Mattheyses, in place, and whether it found a better cut.

    Border vertices leave the side that is too large, each at most once and the cheapest first, even if that makes the
    cut worse. The moves after the best cut are then undone. Neither side is ever emptied.
    """
    rise = np.zeros(len(side), np.int64)  # in the cut's weight, if the vertex moves
    # A heap for each side. numba needs a sample to know the type of an empty list.
    inside, outside = [(0, 0) for _ in range(0)], [(0, 0) for _ in range(0)]
    held, total = 0, 0
    for vertex in range(len(side)):
        on_border = False
        for edge in range(graph.start[vertex], graph.start[vertex + 1]):
            crosses = side[graph.far[edge]] != side[vertex]
            rise[vertex] += -graph.weight[edge] if crosses else graph.weight[edge]
            on_border |= crosses
        if on_border:
            heapq.heappush(inside if side[vertex] else outside, (rise[vertex], vertex))
        held += graph.size[vertex] * side[vertex]
        total += graph.size[vertex]

    moved, moves = np.zeros(len(side), np.bool_), np.zeros(len(side), np.int64)
    made, kept, change = 0, 0, 0
    least_miss, least_change = max(abs(held - target), tolerance), 0
    while made < kept + _PATIENCE:
        giver = held > target
        queue = inside if giver else outside
        if not queue:
            break
        queued_rise, vertex = heapq.heappop(queue)
        after = held - graph.size[vertex] if giver else held + graph.size[vertex]
        if moved[vertex] or queued_rise != rise[vertex] or not 0 < after < total:
            continue
        side[vertex], moved[vertex], moves[made] = not giver, True, vertex
        held, change, made = after, change + rise[vertex], made + 1
        for edge in range(graph.start[vertex], graph.start[vertex + 1]):
            other = graph.far[edge]
            rise[other] += -2 * graph.weight[edge] if side[other] == giver else 2 * graph.weight[edge]
            if not moved[other]:
                heapq.heappush(inside if side[other] else outside, (rise[other], other))
        miss = max(abs(held - target), tolerance)
        if miss < least_miss or (miss == least_miss and change < least_change):
            least_miss, least_change, kept = miss, change, made
    for vertex in moves[kept:made]:
        side[vertex] = not side[vertex]
    return kept > 0
