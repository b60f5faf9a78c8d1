"""The robust estimators, against SciPy's solvers of the same objectives."""

import numpy as np
import pytest
from scipy.optimize import least_squares, linprog
from scipy.stats import chi2

import tieline
from tests.reference import (
    column,
    jacobian,
    phasors,
    plan_of,
    random_grid,
    random_plan,
    residuals,
    small_grid,
    terminals,
)
from tieline.simulation.meters import corrupt, simulate, true_values
from tieline.simulation.power_flow import power_flow

ROBUST = ["huber", "lav", "shgm"]
GRID = tieline.read_grid("ieee118")
TRUTH = power_flow(GRID)


def state_of(voltage):
    return np.r_[np.angle(voltage), np.abs(voltage)]


def problem(seed, areas=3, size=8):
    grid = random_grid(seed, size, areas)
    return grid, corrupt(simulate(grid, random_plan(grid, seed, 0.8, injections=1), seed=seed), 2, seed=seed)[0]


def schweppe_weights(grid, scan):
    """As the manual defines them, from dense matrices."""
    branches, size = grid.branches, len(grid.buses)
    sensitivity = np.zeros((len(scan), size), complex)
    for row, (kind, bus, branch) in enumerate(zip(scan.kind, scan.bus, scan.branch, strict=True)):
        here = grid.bus_row[bus]
        sensitivity[row, here] = kind == "vm"
        for k in np.flatnonzero(grid.closed & (kind != "vm") & ((branches.id == branch) | (branch == ""))):
            if here in (ends := (branches.from_bus[k], branches.to_bus[k])):
                y = grid.base_mva / (branches.r_pu[k] + 1j * branches.x_pu[k])
                sensitivity[row, [here, sum(ends) - here]] += y, -y
    white = np.abs(sensitivity) / scan.sigma[:, None]
    median = np.array([np.sort(c[c > 0])[(np.count_nonzero(c) - 1) // 2] for c in white.T])
    statistic = (white / (1.4826 * 2 ** (np.rint(8 * np.log2(median)) / 8))).max(axis=1)
    return np.clip(chi2.ppf(0.975, (white > 0).sum(axis=1)) / statistic**2, 1 / statistic, 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimator", ["huber", "shgm"])
def test_huber_losses_match_scipy(estimator, seed):
    grid, scan = problem(seed, size=6)
    scan = scan.replace(sigma=scan.sigma * np.where(np.arange(len(scan)) % 9 == 4, 0.1, 1))
    corner = 1.34 * (schweppe_weights(grid, scan) if estimator == "shgm" else np.ones(len(scan)))
    assert estimator == "huber" or corner.min() < 0.5

    def loss(square):
        size = np.sqrt(np.maximum(square, corner**2))
        beyond = square > corner**2
        return np.array(
            [np.where(beyond, 2 * corner * size - corner**2, square), corner / size, -corner / size**3 / 2 * beyond]
        )

    def white(x):
        return residuals(grid, scan, np.r_[0, x]) / scan.sigma

    start = state_of(power_flow(grid))[1:]
    outside = least_squares(white, start, "3-point", loss=loss, x_scale=1e-4, xtol=1e-14, ftol=1e-15, gtol=None)
    result = tieline.estimate(grid, scan, estimator=estimator, bad_data="off")
    assert state_of(phasors(result))[1:] == pytest.approx(outside.x, abs=1e-7)
    assert result.objective == pytest.approx((white(outside.x) ** 2).sum(), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("more", ["nothing", "constraints", "currents"])
def test_no_linear_programme_improves_on_lav(seed, more):
    grid, scan = problem(seed)
    if more == "currents":
        polar = plan_of(*scan.id, *(f"im {terminal}" for terminal in terminals(grid)[::2]))
        scan = corrupt(simulate(grid, polar, seed=seed), 2, seed=seed)[0]
    exact = np.isin(scan.id, ["p b3", "q b3", scan.id[0]]) & (more == "constraints")
    scan = scan.replace(
        sigma=scan.sigma * ~exact, value=np.where(exact, true_values(grid, scan, power_flow(grid)), scan.value)
    )
    state = state_of(phasors(tieline.estimate(grid, scan, estimator="lav")))
    miss, slope, one = residuals(grid, scan, state), jacobian(grid, scan, state)[:, 1:], np.eye(len(scan))[:, ~exact]
    price = 1 / scan.sigma[~exact]
    outside = linprog(
        np.r_[np.zeros(slope.shape[1]), price, price],
        A_eq=np.hstack([slope, one, -one]),
        b_eq=miss,
        bounds=[(None, None)] * slope.shape[1] + [(0, None)] * 2 * len(price),
    )
    assert np.abs(miss[~exact]) @ price == pytest.approx(outside.fun, abs=1e-4)
    assert miss[exact] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("estimator", ROBUST)
def test_any_partition_gives_the_central_answer(estimator, seed):
    grid = random_grid(seed, 14, areas=2 + seed)
    plan = ["pmu", "thin", "full", random_plan(grid, seed, 0.2)][seed]
    scan = corrupt(simulate(grid, plan, seed=seed), 2, seed=seed)[0]
    central = tieline.estimate(grid, scan, estimator=estimator, method="central")
    exact = tieline.estimate(grid, scan, estimator=estimator, coordinator=seed == 1)
    assert (exact.converged, exact.observable) == (True, seed < 3)
    assert phasors(exact) == pytest.approx(phasors(central), abs=1e-8, nan_ok=True)
    assert list(exact.measurements.verdict) == list(central.measurements.verdict)


def test_shgm_survives_a_bad_leverage_point_that_defeats_lav():
    ends = [(1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)]
    grid = small_grid(ends, areas="ABAB", x_pu=[0.004, 0.1, 0.1, 0.1, 0.1, 0.1], r_pu=0.001)
    flows = [f"pq {bus} {k + 1}" for k, pair in enumerate(ends) for bus in pair if k]
    scan = simulate(grid, plan_of("vm 1", "vm 2", "vm 3", "pq 1 1", *flows))
    scan = scan.replace(value=scan.value + 1000 * (scan.id == "p 1 1"))
    lav, shgm = (tieline.estimate(grid, scan, estimator=name) for name in ("lav", "shgm"))
    assert column(lav.measurements, "estimate")["p 1 1"] == pytest.approx(column(scan, "value")["p 1 1"], abs=0.01)
    error = [np.abs(np.angle(phasors(result) / power_flow(grid))).max() for result in (lav, shgm)]
    assert error[0] > 0.03 > 0.003 > error[1]
    assert list(scan.id[shgm.measurements.verdict == "bad"]) == ["p 1 1"]


@pytest.mark.parametrize("estimator", ROBUST)
def test_bad_data_changes_the_verdicts_and_not_the_state(estimator):
    scan, wrong = corrupt(simulate(GRID), 4, (1e3, 1e4), seed=2)
    removed, reported, ignored = (
        tieline.estimate(GRID, scan, estimator=estimator, bad_data=mode) for mode in ("remove", "report", "off")
    )
    assert list(scan.id[removed.measurements.verdict == "bad"]) == wrong
    assert list(scan.id[reported.measurements.verdict == "suspect"]) == wrong
    assert {f.element for f in removed.findings if f.kind == "bad_meter"} == set(wrong)
    assert set(ignored.measurements.verdict) == {"good"}
    assert np.array_equal(phasors(removed), phasors(ignored))
    assert np.abs(phasors(removed) - TRUTH).max() < 0.005
    square = ((scan.value - removed.measurements.estimate) / scan.sigma) ** 2
    assert (removed.objective, ignored.objective) == pytest.approx(
        (square[~np.isin(scan.id, wrong)].sum(), square.sum())
    )
    assert removed.degrees_of_freedom == ignored.degrees_of_freedom - 4


@pytest.mark.parametrize("estimator", ROBUST)
@pytest.mark.parametrize("sigma", [1, 2])
def test_meters_that_check_only_each_other_are_both_suspect(estimator, sigma):
    grid = small_grid([(1, 2)], areas="AB")
    scan = simulate(grid, plan_of("vm 1", "pq 2 1", "p 2"))
    last = scan.id == "p 2"
    scan = scan.replace(value=scan.value + 40 * last, sigma=np.where(last, sigma, scan.sigma))
    result = tieline.estimate(grid, scan, estimator=estimator)
    assert list(result.measurements.verdict) == ["critical", "suspect", "critical", "suspect"]


@pytest.mark.parametrize("estimator", ROBUST)
def test_sigmas_a_million_times_apart_beside_zero_injections(estimator):
    plan = simulate(GRID)
    precise = np.random.default_rng(0).random(len(plan)) < 0.1
    scan = simulate(GRID, plan.replace(sigma=plan.sigma * np.where(precise, 1e-6, 1)))
    result = tieline.estimate(GRID, scan, estimator=estimator, zero_injection=True)
    assert np.abs(phasors(result) - TRUTH).max() < 0.005
    assert column(result.buses, "p_mw")["9"] == pytest.approx(0, abs=1e-6)


def test_a_current_that_reads_below_zero_is_taken_as_linear():
    grid = small_grid([(1, 2), (2, 3)], loads=[0, 10, 0], areas="AAB")
    scan = simulate(grid, plan_of("vm 1", "pq 1 1", "pq 2", "pq 3", "im 2 2"))
    ampere = scan.kind == "im"
    result = tieline.estimate(
        grid,
        scan.replace(value=np.where(ampere, -0.002, scan.value), sigma=np.where(ampere, 1e-3, scan.sigma)),
        estimator="lav",
    )
    assert np.abs(phasors(result) - power_flow(grid)).max() < 0.02
    assert "faint_currents" in [finding.kind for finding in result.findings]


def test_an_iteration_that_is_cut_short_is_no_estimate(monkeypatch):
    monkeypatch.setattr("tieline.robust.interior_point._MOST_STEPS", 6)
    result = tieline.estimate(*problem(0), estimator="lav", tolerance=1.0)
    assert not result.converged
    assert np.isnan(result.buses.vm_pu).all()


def test_a_scan_does_not_depend_on_the_one_before():
    grid, scan = problem(1)
    estimator, later = tieline.Estimator(grid, estimator="shgm"), corrupt(scan, 2, seed=9)[0]
    estimator.run(scan)
    assert phasors(estimator.run(later)) == pytest.approx(phasors(tieline.estimate(grid, later, estimator="shgm")))


def test_independent_areas_reject_their_own_bad_meters():
    scan = simulate(GRID)
    scan = scan.replace(value=scan.value + 60 * (scan.id == "p:3:4"))
    result = tieline.estimate(GRID, scan, estimator="shgm", method="independent")
    assert list(scan.id[result.measurements.verdict == "bad"]) == ["p:3:4"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["huber", "lav"])
@pytest.mark.parametrize("plan", ["full", "thin"])
def test_intervals_cover_the_truth(estimator, plan):
    runs, plan = tieline.Estimator(GRID, estimator=estimator, method="central"), simulate(GRID, plan)
    results = [runs.run(simulate(GRID, plan, seed=seed, voltage=TRUTH)) for seed in range(200)]
    covered = np.mean([np.abs(r.buses.vm_pu - np.abs(TRUTH)) < 1.96 * r.buses.vm_sigma_pu for r in results])
    print(covered, sum(r.bad_data_detected for r in results))
    assert 0.93 < covered < 0.98
    assert sum(r.bad_data_detected for r in results) <= 10


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ROBUST)
def test_a_large_grid_with_one_bad_meter_in_a_hundred(estimator):
    grid = tieline.read_grid("activsg2000")
    scan, wrong = corrupt(simulate(grid), 0.01)
    result, wrong = tieline.estimate(grid, scan, estimator=estimator), np.isin(scan.id, wrong)
    central = tieline.estimate(grid, scan, estimator=estimator, method="central")
    assert phasors(result) == pytest.approx(phasors(central), abs=1e-8)
    assert np.isin(result.measurements.verdict[wrong], ["bad", "suspect"]).mean() > 0.97
    assert (result.measurements.verdict[~wrong] == "bad").sum() <= 5
