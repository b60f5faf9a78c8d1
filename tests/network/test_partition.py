import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tieline.formats import read_grid
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Grid
from tieline.network.partition import partition


def grid_of(size, edges, in_service=True):
    ends = np.array(edges, dtype=int).reshape(-1, 2)
    names = [str(number) for number in range(max(size, len(ends)))]
    branches = Branches.of(
        id=names[: len(ends)], from_bus=ends[:, 0], to_bus=ends[:, 1], x_pu=0.1, in_service=in_service
    )
    return Grid(Buses.of(id=names[:size]), branches)


def pieces(grid, branches):
    """A label for each bus, equal for those that these branches join."""
    leader = list(range(len(grid.buses)))

    def find(bus):
        while leader[bus] != bus:
            leader[bus] = leader[leader[bus]]
            bus = leader[bus]
        return bus

    for a, b in zip(grid.branches.from_bus[branches], grid.branches.to_bus[branches], strict=True):
        leader[find(a)] = find(b)
    return [find(bus) for bus in range(len(leader))]


def ties(grid):
    return grid.closed & (grid.buses.area[grid.branches.from_bus] != grid.buses.area[grid.branches.to_bus])


def sizes(grid):
    return sorted(np.unique(grid.buses.area, return_counts=True)[1].tolist())


def is_connected_within_each_island(grid):
    shares = set(zip(grid.buses.area, pieces(grid, grid.closed), strict=True))
    return len(set(pieces(grid, grid.closed & ~ties(grid)))) == len(shares)


@st.composite
def grids(draw):
    """Trees with some more branches and some open ones: stars, chains, loops and islands."""
    size = draw(st.integers(1, 40))
    bus = st.integers(0, size - 1)
    edges = [(draw(st.integers(0, n - 1)), n) for n in range(1, size)] + draw(st.lists(st.tuples(bus, bus)))
    opened = draw(st.sets(bus))
    return grid_of(size, edges, [row not in opened for row in range(len(edges))]), draw(st.integers(1, size))


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(grids())
def test_any_grid_divides_into_any_number_of_connected_areas(case):
    grid, count = case
    divided = partition(grid, count)
    assert list(dict.fromkeys(divided.buses.area)) == [str(number + 1) for number in range(count)]
    assert is_connected_within_each_island(divided)
    assert divided.buses.area.tolist() == partition(grid, count).buses.area.tolist()


@pytest.mark.parametrize("count", range(1, 15))
def test_nothing_is_printed_however_small_the_areas(matpower_cases, capfd, count):
    assert len(partition(read_grid(matpower_cases / "case14.m"), count).areas) == count
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("case118", 3),
        ("case118", 8),
        ("case300", 5),
        ("case1354pegase", 6),
        pytest.param("case_ACTIVSg70k", 52, marks=pytest.mark.slow),
    ],
)
def test_real_grids_come_out_even_with_few_ties(matpower_cases, name, count):
    divided = partition(read_grid(matpower_cases / f"{name}.m"), count)
    assert is_connected_within_each_island(divided)
    assert np.array(sizes(divided)) == pytest.approx(len(divided.buses) / count, rel=0.15)
    assert ties(divided).mean() < 0.2


@pytest.mark.parametrize(
    ("name", "count", "figures"),
    [
        ("case118", 3, (39, 40, 9)),
        ("case_ACTIVSg2000", 8, (248, 255, 130)),
        ("case9241pegase", 16, (556, 590, 230)),
        ("case141", 4, (23, 42, 3)),
    ],
)
def test_the_sizes_and_ties_are_those_in_the_manual(matpower_cases, name, count, figures):
    divided = partition(read_grid(matpower_cases / f"{name}.m"), count)
    assert (sizes(divided)[0], sizes(divided)[-1], ties(divided).sum()) == figures


def test_clusters_are_cut_at_the_lines_between_them():
    clusters = [(a + 6 * k, b + 6 * k) for k in range(4) for a in range(6) for b in range(a)]
    divided = partition(grid_of(24, [*clusters, (0, 7), (8, 13), (14, 19), (20, 1)]), 4)
    assert (sizes(divided), ties(divided).sum()) == ([6] * 4, 4)


def test_a_feeder_is_cut_into_equal_lengths():
    assert sizes(partition(grid_of(35, [(n, n + 1) for n in range(34)]), 7)) == [5] * 7


def test_islands_get_areas_by_size_and_a_stray_bus_joins_its_neighbour():
    edges = [(n, n + 1) for n in range(30)]
    divided = partition(grid_of(31, edges, [row not in (19, 29) for row in range(30)]), 3)
    assert divided.buses.area.tolist() == ["1"] * 10 + ["2"] * 10 + ["3"] * 11


@pytest.mark.parametrize("count", [-1, 0, 4])
def test_a_number_out_of_range_is_refused(count):
    with pytest.raises(InputError, match=f"from 1 to its 3 buses, not {count}"):
        partition(grid_of(3, [(0, 1), (1, 2)]), count)
