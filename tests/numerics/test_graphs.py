import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tieline.numerics.graphs import components
from tieline.numerics.pattern import Pattern, adjacency


@pytest.fixture(params=range(40))
def graph(request):
    rng = np.random.default_rng(request.param)
    size = int(rng.integers(1, 60))
    first, second = rng.integers(0, size, (2, rng.integers(0, 2 * size)))
    matrix = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return size, first, second, matrix + matrix.T + sparse.eye_array(size)


def test_components_are_scipys(graph):
    size, first, second, matrix = graph
    assert components(size, first, second).tolist() == connected_components(matrix)[1].tolist()


def test_neighbours_are_scipys(graph):
    size, first, second, matrix = graph
    matrix = sparse.csr_array(matrix.toarray())
    start, other = adjacency(size, first, second)
    assert (start.tolist(), other.tolist()) == (matrix.indptr.tolist(), matrix.indices.tolist())


def test_twins_have_the_same_rows(graph):
    size, first, second, _ = graph
    pattern = Pattern.of(first, second, np.arange(size) % 7 == 6)
    rows = [pattern.row[a:b].tolist() for a, b in zip(pattern.start, pattern.start[1:], strict=False)]
    for k in range(size):
        alike = k + 1 < pattern.eliminated and rows[k][1:] == rows[k + 1]
        assert pattern.twins[k] == (pattern.twins[k + 1] + 1 if alike else 0)


@pytest.mark.parametrize("work", [adjacency, components])
@pytest.mark.parametrize("second", [[3], [-1], [0, 1]])
def test_a_pair_outside_the_graph_is_refused(work, second):
    with pytest.raises(ValueError, match="outside the graph"):
        work(3, np.array([0]), np.array(second))
