"""Hachtel's solver gives the answer of the others."""

import numpy as np
import pytest

import tieline
from tests.reference import Dense, phasors, random_grid, random_plan
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.power_flow import power_flow

GRID = tieline.read_grid("ieee118")


def assert_same_as_orthogonal(grid, scan, **options):
    ours, other = (
        tieline.estimate(grid, scan, method="central", solver=s, **options) for s in ("hachtel", "orthogonal")
    )
    assert ours.converged
    assert phasors(ours) == pytest.approx(phasors(other), abs=1e-8, nan_ok=True)
    assert ours.buses.vm_sigma_pu == pytest.approx(other.buses.vm_sigma_pu, rel=1e-4, nan_ok=True)
    assert np.array_equal(ours.measurements.verdict == "bad", other.measurements.verdict == "bad")


def test_constraints_match_a_dense_calculation():
    grid = random_grid(1, 9)
    plan = random_plan(grid, 1, 0.7, injections=1)
    scan = simulate(grid, plan.replace(sigma=plan.sigma * ~np.isin(plan.id, ["p b3", "q b3"])))
    dense, result = (
        Dense(grid, scan, power_flow(grid)),
        tieline.estimate(grid, scan, method="central", solver="hachtel"),
    )
    assert phasors(result) == pytest.approx(dense.voltage, abs=1e-8)
    assert result.buses.vm_sigma_pu == pytest.approx(np.sqrt(np.diag(dense.covariance)[9:]), rel=1e-4)


@pytest.mark.parametrize("estimator", ["wls", "lav"])
@pytest.mark.parametrize("share", [0.2, 0.9])
def test_bad_data_and_unobservable_parts(estimator, share):
    grid = random_grid(3, 14)
    assert_same_as_orthogonal(grid, corrupt(simulate(grid, random_plan(grid, 3, share)), 2)[0], estimator=estimator)


def test_sigmas_a_million_times_apart():
    plan = simulate(GRID)
    precise = np.random.default_rng(0).random(len(plan)) < 0.1
    assert_same_as_orthogonal(GRID, simulate(GRID, plan.replace(sigma=plan.sigma * np.where(precise, 1e-6, 1))))


@pytest.mark.parametrize("plan", ["full", "thin"])
def test_branches_of_a_ten_millionth_per_unit(plan):
    branches = GRID.branches
    short = (np.arange(len(branches)) % 15 == 3) & (branches.tap == 1)
    generators = GRID.generators.replace(vm_pu=1.0, regulates=~np.isin(GRID.generators.bus, branches.to_bus[short]))
    metered, estimated = (
        tieline.Grid(
            GRID.buses,
            branches.replace(x_pu=np.where(short, x, branches.x_pu), r_pu=branches.r_pu * ~short),
            generators,
        )
        for x in (1e-5, 1e-7)
    )
    assert_same_as_orthogonal(estimated, simulate(metered, plan))


def test_a_distributed_method_is_refused():
    with pytest.raises(tieline.InputError, match=r"solver hachtel, method must be central, not independent"):
        tieline.Estimator(GRID, solver="hachtel", method="independent")
