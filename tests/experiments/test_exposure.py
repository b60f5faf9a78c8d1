import numpy as np
import pytest
from scipy.linalg import orth

import tieline
from tests.reference import jacobian, random_grid, random_plan
from tieline.experiments.exposure import exposure
from tieline.model.area import split_grid
from tieline.network.admittances import Network
from tieline.network.layout import Layout
from tieline.simulation.meters import simulate
from tieline.simulation.power_flow import power_flow


def span(matrix, size):
    """An orthonormal basis of the columns, without what finite differences' errors add."""
    if not matrix.size or np.linalg.norm(matrix, 2) < 1e-8 * size:
        return np.zeros((len(matrix), 0))
    return orth(matrix, rcond=1e-8 * size / np.linalg.norm(matrix, 2))


def dense_exposure(area, scan, voltage, reference, everything):
    """By the definition: build B, and project on its row space."""
    white = jacobian(area.grid, scan, np.r_[np.angle(voltage), np.abs(voltage)]) / scan.sigma[:, None]
    size, shared = np.linalg.norm(white, 2), np.tile(area.shared, 2)
    sent = white
    if not everything:
        interior = span(white[:, ~shared & ~np.r_[reference, np.zeros_like(reference)]], size)
        sent = white[:, shared] - interior @ (interior.T @ white[:, shared])
    return (span(sent, size) ** 2).sum(axis=1)


def assert_matches_dense(grid, scan, everything):
    truth = power_flow(grid)
    for area in split_grid(grid).values():
        own = scan.take(area.own_meters(scan))
        voltage = truth[[grid.bus_row[name] for name in area.grid.buses.id]]
        arguments = own, voltage, area.grid.buses.reference, everything
        found = exposure(Layout(Network(area), own, False), *arguments)
        np.testing.assert_allclose(found, dense_exposure(area, *arguments), atol=1e-5)


@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("plan", ["full", "thin", "pmu"])
def test_it_is_the_dense_projection(plan, everything):
    grid = tieline.read_grid("ieee30")
    assert_matches_dense(grid, simulate(grid, plan), everything)


@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_also_for_scattered_areas_that_are_far_from_observable(seed, everything):
    grid = random_grid(seed, 20, 2)
    assert_matches_dense(grid, simulate(grid, random_plan(grid, seed, 0.15 + 0.1 * seed)), everything)


def test_a_silent_meter_has_none_and_an_exact_one_is_the_limit_of_fine_ones():
    grid = tieline.read_grid("ieee30")
    area, scan = next(iter(split_grid(grid).values())), simulate(grid)
    scan = scan.take(area.own_meters(scan))
    voltage = power_flow(grid)[[grid.bus_row[name] for name in area.grid.buses.id]]
    rest, row = (voltage, area.grid.buses.reference, False), np.arange(len(scan))
    odd = scan.replace(value=np.where(row == 0, np.nan, scan.value), sigma=np.where(scan.id == "p:6", 0, scan.sigma))
    fine = scan.replace(sigma=np.where(scan.id == "p:6", 1e-3, scan.sigma)).take(row[1:])
    found = exposure(Layout(Network(area), odd, False), odd, *rest)
    assert (odd.sigma == 0).any()
    np.testing.assert_allclose(found, np.r_[0, dense_exposure(area, fine, *rest)], atol=1e-4)
