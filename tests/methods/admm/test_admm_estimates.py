from dataclasses import replace

import numpy as np
import pytest

import tieline
from tests.reference import phasors, plan_of, random_grid, random_plan, small_grid, terminals
from tieline.experiments.tracing import trace
from tieline.simulation.meters import corrupt, simulate


def assert_central(grid, scan, estimator="wls", **options):
    central = tieline.estimate(grid, scan, method="central", estimator=estimator, bad_data="off")
    result = tieline.estimate(grid, scan, method="admm", estimator=estimator, **options)
    assert result.converged
    np.testing.assert_allclose(phasors(result), phasors(central), rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.buses.vm_pu, central.buses.vm_pu, rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.branches.p_to_mw, central.branches.p_to_mw, rtol=0, atol=0.02)
    assert (result.reference_buses, result.observable) == (central.reference_buses, central.observable)
    assert result.buses.island.tolist() == central.buses.island.tolist()
    assert estimator == "huber" or result.degrees_of_freedom == central.degrees_of_freedom
    return result


def assert_no_estimate(result, reason):
    assert not result.converged
    assert np.isnan(result.buses.vm_pu).all()
    assert any(finding.kind == "not_converged" and reason in finding.message for finding in result.findings)


@pytest.mark.parametrize(("name", "most"), [("ieee118", 150), pytest.param("activsg2000", 600, marks=pytest.mark.slow)])
def test_defaults_reach_the_central_estimate_in_few_rounds(name, most):
    grid = tieline.read_grid(name)
    assert assert_central(grid, simulate(grid)).rounds <= most


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 14))])
def test_what_is_unobservable_is_null_as_in_the_central_estimate(seed):
    grid = random_grid(seed, 16, areas=3)
    plan = random_plan(grid, seed, [0.08, 0.15][seed % 2], 0.45)
    assert_central(grid, simulate(grid, plan), **[{}, {"links": "tree"}, {"coordinator": True}][seed % 3])


def test_no_area_need_be_observable_alone():
    grid = random_grid(2, 10, areas=3)
    result = assert_central(grid, simulate(grid, plan_of("vm b4", *(f"pq {bus}" for bus in grid.buses.id))))
    assert result.observable


def test_a_reference_that_only_a_neighbours_meters_touch_has_angle_zero():
    grid = small_grid([(1, 2), (2, 3)], areas="abb")
    assert assert_central(grid, simulate(grid, plan_of("vm 2", "pq 2 1", "pq 2 2"))).buses.va_deg[0] == 0


def test_each_island_has_its_own_reference():
    grid = small_grid([(1, 2), (2, 3), (3, 4), (4, 5)], areas="abbab")
    scan = simulate(grid)
    parted = replace(grid, branches=replace(grid.branches, in_service=np.arange(4) != 2))
    scan = scan.take((scan.kind == "vm") | np.isin(scan.branch, ["1", "2", "4"]))
    assert assert_central(parted, scan).reference_buses == ["1", "4"]


@pytest.mark.parametrize("turn", [None, 179.0])
def test_it_starts_cold_across_phase_shifters_and_from_phasors_at_any_angle(turn):
    ends = [(1, 2), (2, 3), (3, 1), (3, 4)]
    level, shifted = small_grid(ends, areas="abca"), small_grid(ends, areas="abca", shift_deg=[150, 150, 60, -30])
    voltage = phasors(tieline.estimate(level, simulate(level))) * np.exp(1j * np.radians([0, -150, -300, -270]))
    scan = simulate(shifted, voltage=voltage)
    if turn:
        terminal = terminals(shifted)[2]
        plan = plan_of("va 1", "va 4", f"im {terminal}", f"ia {terminal}")
        scan = type(scan).concatenate([scan, simulate(shifted, plan, voltage=voltage * np.exp(1j * np.radians(turn)))])
    assert_central(shifted, scan)


def test_one_area_needs_no_rounds():
    grid = random_grid(0)
    assert assert_central(grid, simulate(grid)).rounds == 0


def test_huber_names_the_bad_meters_and_least_squares_says_that_the_fit_is_poor():
    grid = tieline.read_grid("ieee118")
    scan, wrong = corrupt(simulate(grid), 4)
    meters = assert_central(grid, scan, "huber").measurements
    assert set(meters.id[meters.verdict == "bad"]) == set(wrong)
    plain = assert_central(grid, scan)
    assert plain.bad_data_detected
    assert "poor_fit" in {finding.kind for finding in plain.findings}
    assert "bad" not in plain.measurements.verdict


@pytest.mark.parametrize("penalty", [1e-6, 1e13, 1e30])
def test_a_crawl_is_not_called_converged(penalty):
    grid = tieline.read_grid("ieee14")
    result = tieline.estimate(grid, simulate(grid, "pmu"), method="admm", penalty=penalty, max_rounds=100, links="full")
    assert_no_estimate(result, "100 rounds")


def test_a_run_that_is_cut_short_or_has_exact_meters_says_why_it_has_no_estimate():
    grid = tieline.read_grid("ieee14")
    scan = simulate(grid)
    assert_no_estimate(tieline.estimate(grid, scan, method="admm", max_rounds=1), "what is observable")
    exact = scan.replace(sigma=np.r_[0, scan.sigma[1:]])
    assert_no_estimate(tieline.estimate(grid, exact, method="admm"), "sigma 0")


@pytest.mark.parametrize("option", [{"estimator": "lav"}, {"solver": "orthogonal"}, {"zero_injection": True}])
def test_options_that_it_cannot_honour_are_refused(option):
    with pytest.raises(tieline.InputError, match="not admm"):
        tieline.Estimator(random_grid(0), method="admm", **option)


def test_observability_is_kept_until_a_meter_falls_silent():
    grid = small_grid([(1, 2), (2, 3)], areas="abb")
    scan = simulate(grid, plan_of("vm 1", "pq 1 1", "pq 2 2"))
    estimator = tieline.Estimator(grid, method="admm")
    first, second = estimator.run(scan), estimator.run(scan)
    assert second.observable
    assert second.rounds < first.rounds
    silent = estimator.run(scan.replace(value=np.where(scan.branch == "2", np.nan, scan.value)))
    assert silent.buses.observable.tolist() == [True, True, False]


def test_no_equivalent_and_no_interior_bus_leaves_an_area():
    grid = small_grid([(1, 2), (2, 3), (3, 4)], areas="aabb")
    grid = replace(grid, buses=replace(grid.buses, id=np.array(["hidden1", "edge2", "edge3", "hidden4"], object)))
    sent = []
    trace(grid, simulate(grid), method="admm", tap=lambda *message: sent.append(message[2]))
    assert b"edge2" in b"".join(sent)
    assert b"hidden" not in b"".join(sent)
    assert b"Equivalent" not in b"".join(sent)
