"""Bus sections, switches and metered ratios, against references that have no extra states."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import tieline
from tests.reference import column, phasors, plan_of, random_grid, residuals, small_grid, terminals
from tieline.model.grid import Branches, Buses
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow

WAYS = [{"method": "central"}, {"method": "exact"}, {"method": "exact", "coordinator": True}]


def sectioned(seed, areas=3):
    """A random grid in which some branch ends and loads sit on sections of their own, in any area."""
    grid, random = random_grid(seed, 9, areas=areas), np.random.default_rng([seed, 3])
    size, moved = len(grid.buses), random.choice(len(grid.branches), 6, replace=False)
    home, new = grid.branches.to_bus[moved], size + np.arange(6)
    junction = random.random(6) < 0.5
    area = np.where(random.random(6) < 0.3, random.choice(grid.areas, 6), grid.buses.area[home])
    sections = Buses.of(
        id=[f"s{k}" for k in range(6)], area=area, junction=junction, load_mw=4.0 * ~junction, shunt_mvar=0.5
    )
    switches = Branches.of(id=[f"k{k}" for k in range(6)], from_bus=home, to_bus=new, x_pu=0)
    to_bus = grid.branches.to_bus.copy()
    to_bus[moved] = new
    return replace(
        grid,
        buses=Buses.concatenate([grid.buses, sections]),
        branches=Branches.concatenate([grid.branches.replace(to_bus=to_bus), switches]),
    )


def as_short_lines(grid, scan):
    """The same problem with 1e-7 p.u. in each switch, and the junctions' constraints as meters."""
    buses = grid.buses.id[grid.buses.junction]
    held = plan_of(*(f"pq {bus}" for bus in buses)).replace(value=0, sigma=0) if len(buses) else scan.take([])
    branches = grid.branches.replace(x_pu=np.where(grid.branches.is_switch, 1e-7, grid.branches.x_pu))
    plain = replace(grid, buses=grid.buses.replace(junction=False), branches=branches)
    return tieline.estimate(
        plain, Measurements.concatenate([scan, held]), method="central", solver="orthogonal", bad_data="off"
    )


@pytest.mark.parametrize("seed", range(6))
def test_switches_give_the_estimate_of_very_short_lines(seed):
    grid, random = sectioned(seed), np.random.default_rng(seed)
    plan = [f"vm {bus}" for bus in grid.buses.id if random.random() < 0.6]
    plan += [f"pq {bus}" for bus in grid.buses.id[~grid.buses.junction]]
    plan += [f"pq {at}" for at in terminals(grid) if random.random() < (0.2 if " k" in at else 0.6)]
    scan = simulate(grid, plan_of(*plan), seed=seed)
    expected = as_short_lines(grid, scan)
    for way in WAYS:
        result = tieline.estimate(grid, scan, bad_data="off", **way)
        assert phasors(result) == pytest.approx(phasors(expected), abs=1e-6)
        assert result.degrees_of_freedom == expected.degrees_of_freedom
        assert result.objective == pytest.approx(expected.objective, rel=1e-3)
        assert result.buses.vm_sigma_pu == pytest.approx(expected.buses.vm_sigma_pu, rel=1e-3)
        assert result.buses.p_mw == pytest.approx(expected.buses.p_mw, abs=1e-3)
        for flow in "p_from_mw", "q_from_mvar", "q_to_mvar":
            assert getattr(result.branches, flow) == pytest.approx(getattr(expected.branches, flow), abs=1e-3)
        meters = expected.measurements.take(np.arange(len(scan)))
        assert result.measurements.estimate == pytest.approx(meters.estimate, abs=1e-3)
        # Beside such short lines, rounding hides some of the reference's residuals.
        seen = ~np.isnan(meters.normalized_residual)
        assert result.measurements.normalized_residual[seen] == pytest.approx(
            meters.normalized_residual[seen], abs=0.02
        )
        assert result.measurements.id.tolist() == scan.id.tolist()
        assert result.branches.closed.tolist() == grid.closed.tolist()


@pytest.mark.parametrize("estimator", ["wls", "huber", "lav"])
@pytest.mark.parametrize("plan", ["full", "thin", "pmu"])
def test_exact_readings_of_any_plan_give_the_power_flow(plan, estimator):
    grid = sectioned(7)
    result = tieline.estimate(grid, simulate(grid, plan, noise=0), estimator=estimator)
    assert phasors(result) == pytest.approx(power_flow(grid), abs=1e-6)
    assert not result.findings


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kinds", ["pq", "p"])
def test_injection_meters_on_joined_buses_act_as_one_on_the_merged_bus(kinds, way):
    ends, reactance = [(1, 2), (1, 3), (2, 3), (1, 4), (3, 4)], [0.05, 0.06, 0.07, 0.08, 0]
    split = small_grid(ends, [0, 10, 20, 30], "1122", x_pu=reactance, r_pu=0)
    whole = small_grid([*ends[:3], (1, 3)], [0, 10, 50], "112", x_pu=reactance[:4], r_pu=0)
    others = ["vm 1", "vm 3", "pq 1 1", "pq 1 2", "pq 1 4", "pq 2"]
    scan = simulate(split, plan_of(*others, f"{kinds} 3", f"{kinds} 4"))
    at = {bus: scan.take((scan.bus == bus) & (scan.kind != "vm")) for bus in "34"}
    summed = at["3"].replace(value=at["3"].value + at["4"].value, sigma=at["3"].sigma * 2**0.5)
    rest = scan.take(np.arange(len(scan) - 2 * len(summed)))
    expected = tieline.estimate(whole, Measurements.concatenate([rest, summed]), **way)
    result = tieline.estimate(split, scan, **way)
    assert phasors(result) == pytest.approx(phasors(expected)[[0, 1, 2, 2]], abs=1e-8)
    assert result.objective == pytest.approx(expected.objective)
    assert result.degrees_of_freedom == expected.degrees_of_freedom
    assert np.isfinite([result.branches.p_from_mw[4], result.branches.q_from_mvar[4]]).tolist() == [True, "q" in kinds]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("areas", ["11111", "11232"])
@pytest.mark.parametrize("metered", [False, True])
def test_flows_round_a_loop_of_switches_are_unknown_until_one_is_metered(metered, areas, way):
    grid = small_grid([(1, 2), (2, 3), (3, 4), (4, 2), (4, 5)], areas=areas, x_pu=[0.05, 0, 0, 0, 0], r_pu=0)
    plan = plan_of("vm 1", "vm 3", "pq 1 1", *(f"pq {bus}" for bus in "12345"), *["pq 3 3"] * metered)
    scan = simulate(grid, plan, noise=0)
    result = tieline.estimate(grid, scan, **way)
    assert result.observable
    assert phasors(result) == pytest.approx(power_flow(grid), abs=1e-8)
    assert np.isnan(result.branches.p_from_mw).tolist() == [False, *[not metered] * 3, False]
    assert result.branches.p_from_mw[4] == pytest.approx(grid.buses.load_mw[4])
    assert result.buses.p_mw[1:] == pytest.approx(-grid.buses.load_mw[1:])
    assert set(result.measurements.verdict) <= {"good", "critical"}
    if areas == "11111":
        assert result.degrees_of_freedom == 5


def test_a_status_splits_a_bus_and_a_section_left_alone_is_dead():
    closed = small_grid([(1, 2), (2, 3)], x_pu=[0.05, 0], r_pu=0)
    opened = replace(closed, branches=closed.branches.replace(in_service=[True, False]))
    estimator, plan = tieline.Estimator(closed), plan_of("vm 1", "vm 2", "pq 1 1", "status 2 2")
    for grid in closed, opened, closed:
        result = estimator.run(simulate(grid, plan, noise=0))
        truth = power_flow(grid)
        assert phasors(result) == pytest.approx(np.where(truth, truth, np.nan), abs=1e-8, nan_ok=True)
        assert [finding.element for finding in result.findings if finding.kind == "dead"] == ["3"] * (grid is opened)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(2))
def test_metered_taps_and_shifts_are_states(seed, way):
    truth = random_grid(seed, 7, areas=3)
    rows, bus = np.arange(4), truth.buses.id[truth.branches.to_bus]
    plan = plan_of(*(f"tap {bus[k]} l{k}" for k in rows), *(f"shift {bus[k]} l{k}" for k in rows[2:]))
    scan = Measurements.concatenate([simulate(truth, "full", seed=seed), simulate(truth, plan, seed=seed)])
    moved = np.arange(len(truth.branches))
    stored = truth.branches.replace(
        tap=np.where(moved < 4, 1, truth.branches.tap), shift_deg=np.where(moved // 2 == 1, 0, truth.branches.shift_deg)
    )

    def white(unknowns):
        tap, shift = truth.branches.tap.copy(), truth.branches.shift_deg.copy()
        tap[rows], shift[rows[2:]] = unknowns[:4], unknowns[4:6]
        grid = replace(truth, branches=truth.branches.replace(tap=tap, shift_deg=shift))
        return residuals(grid, scan, np.r_[0, unknowns[6:]]) / scan.sigma

    voltage = power_flow(truth)
    start = np.r_[truth.branches.tap[rows], truth.branches.shift_deg[rows[2:]], np.angle(voltage[1:]), abs(voltage)]
    best = least_squares(white, start, method="lm", xtol=1e-14, ftol=1e-14)
    result = tieline.estimate(replace(truth, branches=stored), scan, bad_data="off", **way)
    order = np.lexsort((result.parameters.element, result.parameters.name != "tap"))
    assert result.parameters.estimate[order] == pytest.approx(best.x[:6], abs=1e-5)
    sigma = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert result.parameters.sigma[order] == pytest.approx(sigma[:6], rel=1e-3)
    assert result.buses.vm_pu == pytest.approx(best.x[-7:], abs=1e-6)
    assert result.degrees_of_freedom == len(scan) - len(start)
    assert column(result.measurements, "estimate")[plan.id[0]] == pytest.approx(best.x[0], abs=1e-6)


def test_methods_that_estimate_only_voltages_take_merged_switches_and_refuse_explicit_ones():
    grid = small_grid([(1, 2), (2, 3), (1, 3)], x_pu=[0.05, 0, 0.06], r_pu=0)
    plan = ["vm 1", "vm 3", "pq 1 1", "pq 1 3"]
    result = tieline.estimate(grid, simulate(grid, plan_of(*plan), noise=0), method="admm")
    assert phasors(result) == pytest.approx(power_flow(grid), abs=1e-6)
    with pytest.raises(tieline.InputError, match="use method exact"):
        tieline.estimate(grid, simulate(grid, plan_of(*plan, "pq 2 2")), method="admm")


def test_the_simulated_flow_in_a_switch_is_that_of_a_very_short_line():
    grid = sectioned(1)
    short = replace(grid, branches=grid.branches.replace(x_pu=np.maximum(grid.branches.x_pu, 1e-7)))
    plan = plan_of(*(f"pq {at}" for at in terminals(grid)), *(f"pq {bus}" for bus in grid.buses.id))
    assert true_values(grid, plan, power_flow(grid)) == pytest.approx(
        true_values(short, plan, power_flow(short)), abs=1e-4
    )
