"""Scans on which a hasty search of the model would blame the wrong thing."""

import numpy as np
import pytest

import tieline
from benchmarks.model_errors import changed, named
from tests.reference import phasors, plan_of, small_grid
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate
from tieline.simulation.power_flow import power_flow

RING = [(1, 2), (2, 3), (1, 3)]


def test_a_voltmeter_that_fails_to_zero_does_not_open_a_loaded_line():
    grid = small_grid([(1, 2), (2, 3)], [0, 5, 80])
    scan = simulate(grid, plan_of("vm 3", "pq 1 1", "pq 2 2", "pq 2", "pq 3", "status 2 2"))
    assert not named(tieline.estimate(grid, scan.replace(value=np.r_[0, scan.value[1:]])), "wrong_status")


def test_a_tie_switch_whose_status_reports_at_one_end_is_known():
    grid = small_grid([(1, 2), (2, 3)], areas="112", x_pu=[0.05, 0], r_pu=0)
    scan = simulate(grid, plan_of("vm 1", "pq 1 1", "status 3 2"), noise=0)
    result = tieline.estimate(grid, Measurements.concatenate([plan_of("status 2 2"), scan]))
    assert phasors(result) == pytest.approx(power_flow(grid))
    assert not result.findings


def test_an_unknown_status_leaves_the_unmetered_injections_beside_it_unknown():
    grid = small_grid(RING)
    scan = simulate(grid, plan_of("vm 1", "pq 1", "pq 1 1", "pq 1 3"))
    result = tieline.estimate(grid, Measurements.concatenate([plan_of("status 2 2"), scan]))
    assert np.isnan(result.buses.p_mw).tolist() == [False, True, True]


def test_a_tracked_tap_that_moves_is_followed():
    model = small_grid(RING, tap=[1.01, 1, 1])
    tracker = tieline.Estimator(model, parameters="track")
    for seed, tap in enumerate([1.05, 1.05, 1.05, 1.01]):
        result = tracker.run(simulate(changed(model, 0, "tap", tap), seed=seed))
        assert result.parameters.name.tolist() == ["tap"]
        assert result.parameters.estimate[0] == pytest.approx(tap, abs=0.003)


def test_a_line_whose_reactance_is_tracked_can_open():
    truth = small_grid(RING, [0, 100, 100])
    tracker, plan = tieline.Estimator(changed(truth, 0, "x_pu", 0.08), parameters="track"), simulate(truth)
    plan = Measurements.concatenate([plan, plan_of("status 1 1")])
    assert len(tracker.run(simulate(truth, plan)).parameters)
    result = tracker.run(simulate(changed(truth, 0, "in_service", False), plan))
    assert np.isfinite(result.buses.p_mw).all()


def test_an_open_circuit_under_a_sum_meter_is_not_blamed_on_its_twin():
    truth = small_grid([(1, 2), *RING], [0, 80, 60])
    scan = simulate(truth, plan_of("vm 1", "vm 2", "pq 1", "pq 2", "pq 3", "pq 1 1+2", "pq 2 1+2", "pq 2 3", "pq 1 4"))
    result = tieline.estimate(changed(truth, 0, "in_service", False), scan)
    assert [(finding.kind, finding.element) for finding in result.findings] == [("wrong_status", "1")]


def test_a_meter_keeps_its_end_of_a_line_that_a_switch_bypasses():
    grid = small_grid([(1, 2), (2, 3), (2, 3)], x_pu=[0.05, 0.05, 0], r_pu=0, b_to_pu=[0, -0.5, 0])
    result = tieline.estimate(grid, simulate(grid, plan_of("vm 1", "vm 2", "pq 1 1", "pq 3 2"), noise=0))
    assert result.objective == pytest.approx(0, abs=1e-9)
    assert not result.findings


def test_an_area_with_no_branches_can_have_a_wrong_shunt():
    grid = small_grid([(1, 2)], [0, 10], "12")
    buses = type(grid.buses).concatenate([grid.buses, grid.buses.of(id=["3"], area="3", reference=True, shunt_mvar=30)])
    grid = tieline.Grid(buses, grid.branches, grid.generators)
    plan = plan_of("vm 1", "pq 1 1", *["vm 3", "q 3"] * 3).replace(id=list("abcdefghi"))
    scan = simulate(tieline.Grid(buses.replace(shunt_mvar=[0, 0, 90]), grid.branches, grid.generators), plan)
    assert named(tieline.estimate(grid, scan), "wrong_parameter", "suspect_parameter") == ["3"]


def test_a_reactance_that_only_the_chi_square_test_shows_is_tracked():
    grid = tieline.read_grid("ieee118")
    model, scan = changed(grid, 131, "x_pu", 1.3 * grid.branches.x_pu[131]), simulate(grid, seed=13149)
    found, tracked = (tieline.estimate(model, scan, parameters=way) for way in ("find", "track"))
    assert (found.parameters.element.tolist(), tracked.parameters.element.tolist()) == ([], ["132"])
    assert abs(tracked.parameters.estimate[0] - grid.branches.x_pu[131]) < 3 * tracked.parameters.sigma[0]


@pytest.mark.parametrize("reading", [0.67, 0.9, 1.3])
@pytest.mark.parametrize("areas", ["1111", "1112"])
def test_a_wrong_voltmeter_on_an_idle_spur_does_not_cut_it_off(reading, areas):
    """Open, the spur would fit any reading. But nothing would then keep its bus alive."""
    grid = small_grid([(1, 2), (2, 3), (1, 3), (3, 4)], [0, 60, 40, 0], areas=areas, x_pu=[0.05, 0.05, 0.05, 1.3])
    scan = simulate(grid)
    result = tieline.estimate(grid, scan.replace(value=np.where(scan.id == "vm:4", reading, scan.value)))
    assert [(finding.kind, finding.element) for finding in result.findings] == [("bad_meter", "vm:4")]
