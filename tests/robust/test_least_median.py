"""Least median of squares."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

import tieline
from tests.reference import phasors, plan_of, random_grid, random_plan, small_grid
from tieline.simulation.meters import corrupt, simulate, true_values
from tieline.simulation.power_flow import power_flow


def lms(grid, scan, **options):
    return tieline.estimate(grid, scan, estimator="lms", method="central", **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_statistic_matches_an_exhaustive_search(seed):
    """Phasors are linear in the rectangular voltages, so each subset's minimax fit is a linear programme."""
    grid = small_grid([(1, 2)], x_pu=0.6, r_pu=0.4)
    plan = plan_of(
        *(
            f"{q}_{part} {at}"
            for q, at in [("v", 1), ("v", 2), ("i", "1 1"), ("i", "2 1"), ("i", 2)]
            for part in ("re", "im")
        )
    )
    scan = corrupt(simulate(grid, plan, seed=seed), 1, seed=seed)[0]
    a = np.array([true_values(grid, scan, v) for v in np.vstack([np.eye(2), 1j * np.eye(2)])]).T / scan.sigma[:, None]
    u, order, ones = scan.value / scan.sigma, 10 // 2 + (4 + 1) // 2, np.ones((7, 1))
    best = min(
        linprog([0, 0, 0, 0, 1], np.block([[a[s], -ones], [-a[s], -ones]]), np.r_[u[s], -u[s]], bounds=(None, None)).fun
        for s in map(list, combinations(range(10), order))
    )
    white = np.abs(scan.value - lms(grid, scan).measurements.estimate) / scan.sigma
    assert np.sort(white)[order - 1] == pytest.approx(best, abs=1e-5)


def test_agreeing_errors_at_leverage_points_are_rejected_the_same_way_every_time():
    ends = [(1, 2), (1, 3), (2, 3)]
    grid = small_grid(ends, x_pu=[0.02, 0.1, 0.1], r_pu=0.002)
    flows = [f"pq {bus} {k + 1}" for k, pair in enumerate(ends) for bus in pair]
    scan = simulate(grid, plan_of("vm 1", "vm 2", "vm 3", "pq 3", *flows))
    scan = scan.replace(value=scan.value + 100 * (scan.id == "p 1 1") - 100 * (scan.id == "p 2 1"))
    result = lms(grid, scan)
    assert np.abs(np.angle(phasors(result) / power_flow(grid))).max() < 0.005
    assert list(scan.id[result.measurements.verdict == "bad"]) == ["p 1 1", "p 2 1"]
    assert np.array_equal(phasors(result), phasors(lms(grid, scan)))
    assert np.isnan(result.buses.vm_sigma_pu).all()


def test_constraints_are_met():
    grid = random_grid(0, 5)
    plan = random_plan(grid, 0, 0.8, injections=1)
    exact = np.isin(plan.id, ["p b3", "q b3"])
    scan = simulate(grid, plan.replace(sigma=plan.sigma * ~exact))
    assert lms(grid, scan).measurements.estimate[exact] == pytest.approx(scan.value[exact], abs=1e-6)


def test_a_large_grid_and_a_distributed_method_are_refused():
    grid = tieline.read_grid("ieee118")
    with pytest.raises(tieline.InputError, match="at most 60 buses and 600 meters, not 118"):
        lms(grid, simulate(grid))
    with pytest.raises(tieline.InputError, match=r"estimator lms, method must be central, not exact"):
        tieline.Estimator(grid, estimator="lms")
