import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tieline.numerics.bisection import bisect


def graph_of(edges, weights=1):
    first, second = np.array(edges).T
    size = max(first.max(), second.max()) + 1
    one_way = sparse.csr_array((np.broadcast_to(weights, len(first)), (first, second)), shape=(size, size))
    return one_way + one_way.T


def lattice(rows, columns):
    vertex = np.arange(rows * columns).reshape(rows, columns)
    pairs = (vertex[:-1], vertex[1:]), (vertex[:, :-1], vertex[:, 1:])
    return graph_of([edge for near, far in pairs for edge in zip(near.flat, far.flat, strict=True)])


def cut(graph, side):
    return graph[side][:, ~side].sum()


@pytest.mark.parametrize("seed", range(30))
def test_both_sides_of_a_random_graph_are_connected(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 600))
    tree = [(random.integers(vertex), vertex) for vertex in range(1, size)]
    graph = graph_of(tree + [random.choice(size, 2, replace=False) for _ in range(random.integers(size))])
    side = bisect(graph, random.uniform(), seed)
    assert [connected_components(graph[part][:, part])[0] for part in (side, ~side)] == [1, 1]


@pytest.mark.parametrize("fraction", [1 / 2, 1 / 3, 1 / 4])
def test_a_long_lattice_is_cut_straight_across(fraction):
    graph = lattice(10, 120)
    side = min((bisect(graph, fraction, seed) for seed in range(4)), key=lambda side: cut(graph, side))
    assert cut(graph, side) == 10
    assert side.mean() == pytest.approx(fraction, rel=0.02)


def test_a_ring_is_cut_at_its_light_edges():
    graph = graph_of([(k, (k + 1) % 20) for k in range(20)], [1 if k in (3, 13) else 2 for k in range(20)])
    assert cut(graph, bisect(graph, 0.5, 0)) == 2


def test_a_star_which_cannot_be_coarsened_loses_one_leaf():
    graph = graph_of([(0, leaf) for leaf in range(1, 500)])
    assert cut(graph, bisect(graph, 0.5, 0)) == 1
