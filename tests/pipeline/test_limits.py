"""Inequality constraints, against SciPy's SLSQP on the dense problem."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import tieline
from tests.reference import column, phasors, plan_of, random_grid, random_plan, residuals, small_grid, terminals
from tieline.model.grid import Generators
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow

WAYS = [{"method": "central"}, {"method": "exact"}, {"method": "exact", "coordinator": True}]


def binding(result):
    return {finding.element for finding in result.findings if finding.kind == "at_limit"}


def optimum(misses, start, slacks):
    found = minimize(
        lambda step: (misses(start + step / 1e3) ** 2).sum(),
        0 * start,
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": lambda step: slacks(start + step / 1e3)},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    return start + found.x / 1e3, found.fun


def ring(**generators):
    """Buses 2 and 3, close together, have generators and no load."""
    grid = small_grid([(1, 2), (2, 3), (3, 4), (4, 1)], [0, 0, 0, 40], "aabb", x_pu=[0.1, 0.02, 0.1, 0.1])
    units = {"id": ["g1", "g2", "g3"], "bus": [0, 1, 2], "regulates": [True, False, False], "q_mvar": [0, 10, 10]}
    grid = replace(grid, generators=Generators.of(**units, **generators))
    plan = plan_of("vm 1", "vm 4", "pq 1 1", "pq 4 3", "pq 4 4", "pq 2", "pq 3", "pq 1", "pq 4")
    return grid, simulate(grid, plan, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(("below", "binds"), [((2, 2), {"2", "3"}), ((3, 0.1), {"2"}), ((-1, -1), set())])
def test_reactive_limits_give_the_constrained_optimum(below, binds):
    """In the second case both limits are crossed, but holding one brings the other back."""
    grid, scan = ring()
    scan = Measurements.concatenate([scan, simulate(grid, plan_of("pq 2 2"), seed=2).replace(sigma=0.1)])
    free = tieline.estimate(grid, scan, bad_data="off")
    most = free.buses.q_mvar[1:3] - below
    grid = replace(grid, generators=grid.generators.replace(q_max_mvar=[np.inf, *most]))
    at_units = plan_of("q 2", "q 3").replace(value=most)
    state, objective = optimum(
        lambda x: residuals(grid, scan, np.r_[0, x]) / scan.sigma,
        np.r_[np.radians(free.buses.va_deg[1:]), free.buses.vm_pu],
        lambda x: residuals(grid, at_units, np.r_[0, x]),
    )
    for way in WAYS:
        result = tieline.estimate(grid, scan, bad_data="off", limits=True, **way)
        assert phasors(result) == pytest.approx(state[3:] * np.exp(1j * np.r_[0, state[:3]]), abs=1e-6)
        assert result.objective == pytest.approx(objective, rel=1e-6)
        assert binding(result) == binds
        assert list(result.measurements.id) == list(scan.id)


@pytest.mark.slow
def test_a_tie_transformer_keeps_within_its_tap_and_shift():
    ends = [(1, 2), (2, 3), (3, 4), (4, 1)]
    grid = small_grid(ends, areas="aabb", tap=[1, 1.02, 1, 1], shift_deg=[0, -2, 0, 0])
    scan = simulate(grid, plan_of("vm 1", "vm 3", *(f"pq {at}" for at in terminals(grid))), seed=3)
    ratios = plan_of("tap 3 2", "shift 3 2").replace(value=[1.02, -2])
    limited = grid.branches.replace(tap_max=[np.inf, 1.018, np.inf, np.inf], shift_min_deg=[-9, -1.9, -9, -9])

    def misses(x):
        turned = replace(grid, branches=grid.branches.replace(tap=[1, x[7], 1, 1], shift_deg=[0, 50 * x[8], 0, 0]))
        read = (ratios.value - x[7:] * [1, 50]) / ratios.sigma
        return np.r_[residuals(turned, scan, np.r_[0, x[:7]]) / scan.sigma, read]

    truth = power_flow(grid)
    start = np.r_[np.angle(truth[1:]), np.abs(truth), 1.02, -0.04]
    state, _ = optimum(misses, start, lambda x: 100 * np.array([1.018 - x[7], x[8] + 1.9 / 50]))
    both = Measurements.concatenate([scan, ratios])
    for way in WAYS:
        result = tieline.estimate(replace(grid, branches=limited), both, limits=True, **way)
        assert phasors(result) == pytest.approx(state[3:7] * np.exp(1j * np.r_[0, state[:3]]), abs=1e-6)
        estimates = dict(zip(result.parameters.name, result.parameters.estimate, strict=True))
        assert estimates == pytest.approx({"tap": 1.018, "shift_deg": -1.9})
        assert sum(finding.kind == "at_limit" for finding in result.findings) == 2


def test_a_bad_meter_stays_out():
    grid = random_grid(2, areas=3)
    scan = simulate(grid, random_plan(grid, 2, 1), seed=2)
    bad = scan.id == "q b5"
    most = tieline.estimate(grid, scan).buses.q_mvar[0] - 0.5
    grid = replace(
        grid,
        buses=grid.buses.replace(load_mw=0, load_mvar=0),
        generators=grid.generators.replace(q_max_mvar=most),
    )
    result = tieline.estimate(grid, scan.replace(value=scan.value + 40 * bad), limits=True)
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(grid, scan.take(~bad), limits=True)), abs=1e-8)
    assert column(result.measurements, "verdict")["q b5"] == "bad"
    assert result.buses.q_mvar[0] == pytest.approx(most)


@pytest.mark.parametrize(("load", "injection"), [(3, 8.0), (1, 6.0)])
def test_a_load_widens_its_bus_range_by_its_own_size(load, injection):
    grid, scan = ring(q_max_mvar=[np.inf, injection, np.inf])
    grid = replace(grid, buses=grid.buses.replace(load_mvar=[0, load, 0, 16]))
    result = tieline.estimate(grid, scan, limits=True)
    assert result.buses.q_mvar[1] == pytest.approx(injection)


def test_a_limit_against_an_exact_meter_leaves_the_free_estimate():
    grid, scan = ring(q_max_mvar=[np.inf, 5, np.inf])
    exact = scan.id == "q 2"
    scan = scan.replace(value=true_values(grid, scan, power_flow(grid)), sigma=scan.sigma * ~exact)
    result = tieline.estimate(grid, scan, limits=True)
    assert np.array_equal(phasors(result), phasors(tieline.estimate(grid, scan)))
    assert "limits_not_met" in {finding.kind for finding in result.findings}


@pytest.mark.parametrize("options", [{"estimator": "huber"}, {"method": "admm"}])
def test_limits_are_refused_where_they_cannot_be_kept(options):
    with pytest.raises(tieline.InputError, match="limits"):
        tieline.estimate(*ring(), limits=True, **options)
