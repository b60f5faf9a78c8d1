from itertools import combinations

import numpy as np
import pytest

from tests.reference import small_grid
from tieline.formats import read_grid
from tieline.model.matrices import admittances
from tieline.placement.fewest import fewest_pmus
from tieline.placement.sites import Sites
from tieline.simulation.plans import meter_plan


@pytest.mark.parametrize(
    ("case", "zero_injection", "count"),
    [
        ("ieee14", False, 4),
        ("ieee30", False, 10),
        ("ieee118", False, 32),
        ("ieee14", True, 3),
        ("ieee30", True, 7),
        ("ieee118", True, 28),
    ],
)
def test_the_fewest_pmus_are_the_known_ones_and_give_full_rank(case, zero_injection, count):
    grid = read_grid(case)
    sites = Sites(grid, zero_injection=zero_injection)
    placed, at_least = fewest_pmus(sites, np.inf)
    assert placed.sum() == at_least == count
    y, branches = admittances(grid), grid.branches
    rows = [np.eye(sites.size)[placed], y.bus.toarray()[sites.passive]]
    rows += [y.from_end.toarray()[placed[branches.from_bus]], y.to_end.toarray()[placed[branches.to_bus]]]
    assert np.linalg.matrix_rank(np.vstack(rows)) == sites.size


def test_dependent_zero_injections_are_not_counted_twice():
    # Buses 2 and 3 inject nothing, and have equal branches to 4 and 5: two equations that say the same.
    ends = [(1, 2), (1, 3), (2, 4), (2, 5), (3, 4), (3, 5), (1, 6)]
    sites = Sites(small_grid(ends, loads=[0, 0, 0, 5, 5, 5], x_pu=0.1), zero_injection=True)
    placed, at_least = fewest_pmus(sites, np.inf)
    assert placed.sum() == at_least == 2
    assert not sites.unobserved(placed).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_beside_existing_meters_no_smaller_placement_is_observable(seed):
    grid = read_grid("ieee14")
    plan = meter_plan(grid)
    sites = Sites(grid, plan.take(np.random.default_rng(seed).random(len(plan)) < 0.3))
    placed, at_least = fewest_pmus(sites, np.inf)
    assert placed.sum() == at_least > 0
    assert not sites.unobserved(placed).any()
    assert all(sites.unobserved(np.isin(np.arange(14), few)).any() for few in combinations(range(14), at_least - 1))


def test_without_time_the_answer_is_observable_but_not_proven():
    sites = Sites(read_grid("ieee118"))
    placed, at_least = fewest_pmus(sites, 0)
    assert at_least < 32 <= placed.sum()
    assert not sites.unobserved(placed).any()
