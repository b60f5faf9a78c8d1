from dataclasses import replace

import numpy as np
import pytest

from tests.reference import plan_of, small_grid
from tieline.formats import read_grid
from tieline.simulation.load_curve import scaled
from tieline.simulation.meters import true_values
from tieline.simulation.ordinary_day import OrdinaryDay
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow


def errors(day, plan, number, **options):
    scan, voltage = day.scan(plan, number, **options)
    return scan.value - true_values(day.grid, plan, voltage)


def test_each_impedance_is_off_by_its_own_share_of_up_to_three_percent():
    model = read_grid("ieee118")
    true = OrdinaryDay(model, 1).grid.branches
    stored, actual = (np.array([table.r_pu, table.x_pu, table.b_pu]) for table in (model.branches, true))
    lines = (stored != 0).all(axis=0)
    shares = actual[:, lines] / stored[:, lines] - 1
    assert shares.max(axis=1) == pytest.approx([0.029] * 3, abs=0.001)
    assert shares.min(axis=1) == pytest.approx([-0.029] * 3, abs=0.001)
    assert np.corrcoef(shares) == pytest.approx(np.eye(3), abs=0.25)
    assert np.array_equal(true.tap, model.branches.tap)


def test_the_seed_and_the_number_decide_a_scan():
    model = read_grid("ieee14")
    plan, day = meter_plan(model), OrdinaryDay(model, 1)
    later, first = (day.scan(plan, number)[0].value for number in (1, 0))
    assert np.array_equal(OrdinaryDay(model, 1).scan(plan, 0)[0].value, first)
    assert (later != first).all()
    assert (OrdinaryDay(model, 2).scan(plan, 0)[0].value != first).all()


def test_the_truth_is_the_true_grids_power_flow_and_the_sigmas_stay_as_stated():
    model = read_grid("ieee14")
    plan, day = meter_plan(model), OrdinaryDay(model, 1)
    scan, voltage = day.scan(plan, 0, load=0.8)
    assert voltage == pytest.approx(power_flow(scaled(day.grid, 0.8)))
    assert np.abs(voltage - power_flow(scaled(model, 0.8))).max() > 1e-4
    assert np.array_equal(scan.sigma, plan.sigma)


def test_each_meter_keeps_a_true_sigma_within_a_factor_of_two():
    model = read_grid("ieee118")
    plan, day = meter_plan(model), OrdinaryDay(model, 1, skew=0)
    sigma = day.true_sigma(plan)
    factor = sigma / plan.sigma
    assert 0.5 <= factor.min() < 0.52 < 1.95 < factor.max() <= 2
    assert np.array_equal(day.true_sigma(plan.take(np.array([9, 4]))), sigma[[9, 4]])
    normalised = np.array([errors(day, plan, number) for number in range(4)]) / sigma
    assert [normalised[:, half].std() for half in (factor < 1, factor > 1)] == pytest.approx([1, 1], abs=0.07)


def test_the_loads_that_are_read_are_off_by_half_a_percent():
    model = small_grid([(1, bus) for bus in range(2, 12)])
    plan, day = plan_of(*(f"p {bus}" for bus in range(2, 12))), OrdinaryDay(model, 1)
    shares = np.array([errors(day, plan, number, noise=0) for number in range(30)]) / model.buses.load_mw[1:]
    assert np.sqrt(np.mean(shares**2)) == pytest.approx(0.005, rel=0.25)


@pytest.mark.parametrize(
    ("branch", "base_kv", "together"),
    [({}, 110, False), ({"tap": 1.05}, 110, True), ({}, [110, 20], True), ({"x_pu": 0}, 110, True)],
    ids=["line", "tap", "levels", "switch"],
)
def test_a_lossless_branch_balances_only_inside_a_substation(branch, base_kv, together):
    model = small_grid([(1, 2)], r_pu=0, **branch)
    day = OrdinaryDay(replace(model, buses=model.buses.replace(base_kv=base_kv)), 1)
    sent, received = errors(day, plan_of("p 1 1", "p 2 1"), 0, noise=0)
    assert abs(sent) > 1e-4
    assert (abs(sent + received) < 1e-8) == together


def test_exact_meters_statuses_switches_and_junctions_stay_right():
    model = small_grid([(1, 2), (2, 3), (3, 4), (1, 4)], loads=[0, 0, 20, 30], r_pu=0, x_pu=[0.1, 0, 0.1, 0.1])
    day = OrdinaryDay(replace(model, buses=model.buses.replace(junction=[False, True, False, False])), 1)
    assert day.grid.branches.is_switch.tolist() == [False, True, False, False]
    plan = plan_of("p 4", "status 2 2", "status 1 4", "pq 2").replace(sigma=[0, 0, np.nan, 1, 1])
    assert day.scan(plan, 0, opened=["4"])[0].value[:3] == pytest.approx([-30, 1, 0], abs=1e-8)
    assert day.scan(plan, 0, noise=0)[0].value[3:] == pytest.approx([0, 0], abs=1e-8)


def test_an_angle_near_half_a_turn_is_off_by_little():
    model = small_grid([(1, 2)], r_pu=0, x_pu=1e-3, shift_deg=179.9926)
    day, plan = OrdinaryDay(model, 1, impedance_error=0, skew=0.1), plan_of("va 2")
    assert np.abs([errors(day, plan, number, noise=0) for number in range(8)]).max() < 0.01


def test_with_no_imperfection_and_no_noise_the_meters_read_the_model(islands):
    plan = meter_plan(islands)
    scan, _ = OrdinaryDay(islands, impedance_error=0, sigma_factor=1, skew=0).scan(plan, 0, noise=0)
    assert scan.value == pytest.approx(true_values(islands, plan, power_flow(islands)))
