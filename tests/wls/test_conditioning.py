"""Exact constraints, and problems that strain floating point."""

import numpy as np
import pytest

import tieline
from tests.reference import Dense, phasors, plan_of, random_grid, random_plan, small_grid, terminals
from tieline.model.options import NODE_RESOLUTION
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow

GRID = tieline.read_grid("ieee118")
BLURRED = pytest.param({"resolution": NODE_RESOLUTION}, id="blurred", marks=pytest.mark.slow)
WAYS = [pytest.param({"method": "central"}, id="central"), pytest.param({}, id="exact"), BLURRED]


def kinds(result):
    return [finding.kind for finding in result.findings]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("solver", ["normal", "orthogonal"])
def test_constraints_match_a_dense_calculation(seed, solver):
    grid = random_grid(seed, 9, areas=3)
    plan = random_plan(grid, seed, 0.7, injections=1)
    exact = np.isin(plan.id, ["p b3", "q b3", "p b5", plan.id[0]])
    scan = simulate(grid, plan.replace(sigma=np.where(exact, 0, plan.sigma)), seed=seed)
    dense, result = Dense(grid, scan, power_flow(grid)), tieline.estimate(grid, scan, solver=solver, bad_data="report")
    assert phasors(result) == pytest.approx(dense.voltage, abs=1e-8)
    assert result.measurements.estimate[exact] == pytest.approx(scan.value[exact], abs=1e-7)
    assert result.objective == pytest.approx(dense.objective, rel=1e-6)
    assert result.buses.vm_sigma_pu == pytest.approx(np.sqrt(np.diag(dense.covariance)[9:]), rel=1e-4, abs=1e-6)
    seen = dense.redundancy > 1e-3
    assert result.measurements.normalized_residual[seen] == pytest.approx(dense.normalized[seen], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_constraints_are_met_through_blurred_equivalents(seed):
    grid = random_grid(seed, 9, areas=3)
    plan = random_plan(grid, seed, 0.7, injections=1)
    exact = np.isin(plan.id, ["p b3", "q b3", "p b5", plan.id[0]])
    scan = simulate(grid, plan.replace(sigma=np.where(exact, 0, plan.sigma)), seed=seed)
    dense, result = Dense(grid, scan, power_flow(grid)), tieline.estimate(grid, scan, resolution=NODE_RESOLUTION)
    assert phasors(result) == pytest.approx(dense.voltage, abs=1e-8)
    assert result.buses.vm_sigma_pu == pytest.approx(np.sqrt(np.diag(dense.covariance)[9:]), rel=0.03, abs=1e-6)


def test_zero_injections_are_met_and_make_buses_observable():
    grid = small_grid([(1, 2), (2, 3)], loads=[0, 0, 30], areas="ABB")
    scan = simulate(grid, plan_of("vm 1", "pq 1 1"))
    assert not tieline.estimate(grid, scan).observable
    result = tieline.estimate(grid, scan, zero_injection=True)
    assert result.observable
    assert (result.buses.p_mw[1], result.buses.q_mvar[1]) == pytest.approx((0, 0), abs=1e-7)
    assert (len(result.measurements), result.degrees_of_freedom) == (3, 0)


@pytest.mark.parametrize("way", WAYS[1:])
def test_zero_injections_hold_from_scan_to_scan_on_a_large_grid(way):
    grid = tieline.read_grid("activsg2000")
    estimator, truth = tieline.Estimator(grid, zero_injection=True, **way), power_flow(grid)
    passive = np.abs(true_values(grid, plan_of(*(f"p {bus}" for bus in grid.buses.id)), truth)) < 1e-6
    passive &= ~np.isin(np.arange(len(passive)), grid.generators.bus[grid.generators.in_service])
    for seed in range(2):
        result = estimator.run(simulate(grid, "thin", seed=0, voltage=truth, noise=1 - 0.1 * seed))
        assert np.abs(result.buses.p_mw[passive]).max() < 1e-5


def test_constraints_that_contradict_each_other_give_no_estimate():
    grid = small_grid([(1, 2)])
    scan = simulate(grid, plan_of("vm 1", "pq 1", "pq 1 1"), noise=0)
    result = tieline.estimate(grid, scan.replace(sigma=0, value=scan.value + (scan.id == "p 1")))
    assert not result.converged
    assert "contradict" in result.findings[-1].message


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(3))
def test_sigmas_a_million_times_apart(way, seed):
    truth, plan = power_flow(GRID), simulate(GRID)
    precise = np.random.default_rng(seed).random(len(plan)) < 0.1
    scan = simulate(GRID, plan.replace(sigma=plan.sigma * np.where(precise, 1e-6, 1)), seed=seed)
    result = tieline.estimate(GRID, scan, **way)
    assert "ill_conditioned" in kinds(result)
    assert not (result.measurements.verdict == "bad").any()
    # The optimum leaves residuals at right angles to the model, so the truth's objective exceeds it by chi-square.
    at_truth = (((scan.value - true_values(GRID, scan, truth)) / scan.sigma) ** 2).sum()
    assert at_truth - result.objective == pytest.approx(235, abs=4 * np.sqrt(2 * 235))
    assert (np.abs(result.buses.vm_pu - np.abs(truth)) < 5 * result.buses.vm_sigma_pu).all()


def test_sigmas_a_million_times_apart_match_a_dense_calculation():
    grid = random_grid(3, 8, areas=3)
    plan = random_plan(grid, 3, 0.8, injections=1)
    precise = np.isin(plan.id, ["p b2", "q b2", "p b6"])
    scan = simulate(grid, plan.replace(sigma=plan.sigma * np.where(precise, 1e-6, 1)))
    dense = Dense(grid, scan.replace(sigma=np.where(precise, 0, scan.sigma)), power_flow(grid))
    assert phasors(tieline.estimate(grid, scan)) == pytest.approx(dense.voltage, abs=1e-8)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("plan", ["full", "thin"])
def test_branches_of_a_ten_millionth_per_unit(way, plan):
    """The same readings on branches a hundred times weaker give almost the same estimate."""
    short = (np.arange(len(GRID.branches)) % 15 == 3) & (GRID.branches.tap == 1)

    def grid_with(reactance):
        branches = GRID.branches
        changed = branches.replace(x_pu=np.where(short, reactance, branches.x_pu), r_pu=branches.r_pu * ~short)
        generators = GRID.generators.replace(vm_pu=1.0, regulates=~np.isin(GRID.generators.bus, branches.to_bus[short]))
        return tieline.Grid(GRID.buses, changed, generators)

    scan = simulate(grid_with(1e-5), plan)
    result = tieline.estimate(grid_with(1e-7), scan, **way)
    milder = tieline.estimate(grid_with(1e-5), scan, method="central")
    assert phasors(result) == pytest.approx(phasors(milder), abs=2e-4)
    assert result.buses.vm_sigma_pu == pytest.approx(milder.buses.vm_sigma_pu, rel=way.get("resolution", 0.01))
    assert result.branches.p_from_mw[short] == pytest.approx(milder.branches.p_from_mw[short], abs=0.2)
    assert result.branches.p_from_sigma_mw[short] == pytest.approx(
        milder.branches.p_from_sigma_mw[short], rel=way.get("resolution", 0.02)
    )
    assert not result.bad_data_detected


def test_an_ordinary_case_stays_with_the_normal_equations():
    assert "ill_conditioned" not in kinds(tieline.estimate(GRID, simulate(GRID, "thin")))


@pytest.mark.parametrize("kinds_read", [("im",), ("im", "ia")])
@pytest.mark.parametrize("way", WAYS[1:])
def test_polar_currents_that_are_truly_zero_do_not_stop_the_iteration(matpower_cases, kinds_read, way):
    grid = tieline.read_grid(matpower_cases / "case89pegase.m")
    truth = power_flow(grid)
    currents = plan_of(*(f"{kind} {place}" for place in [*grid.buses.id, *terminals(grid)[::2]] for kind in kinds_read))
    scan = simulate(grid, currents.concatenate([simulate(grid), currents]), voltage=truth)
    result = tieline.estimate(grid, scan, areas=3, bad_data="off", **way)
    assert "faint_currents" in kinds(result)
    assert not (result.measurements.verdict[scan.kind == "im"] == "unused").any()
    assert (np.abs(result.buses.vm_pu - np.abs(truth)) < 4 * result.buses.vm_sigma_pu).all()
    assert result.objective < 1.25 * result.degrees_of_freedom


@pytest.mark.parametrize("way", WAYS)
def test_a_few_barely_seen_buses_do_not_cost_the_whole_estimate(matpower_cases, way):
    grid = tieline.read_grid(matpower_cases / "case6515rte.m")
    truth = power_flow(grid)
    full = simulate(grid, voltage=truth)
    scan = full.take(np.random.default_rng(0).random(len(full)) < 0.5)
    result = tieline.estimate(grid, scan, areas=4, **way, bad_data="off")
    assert result.converged
    assert result.objective == pytest.approx(result.degrees_of_freedom, rel=0.05)
    assert np.nanmedian(np.abs(result.buses.vm_pu - np.abs(truth)) / result.buses.vm_sigma_pu) < 1
