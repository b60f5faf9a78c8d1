from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import tieline
from benchmarks.model_errors import TAP_STEP, changed, false_alarms, named, recovered, status_outcomes
from benchmarks.model_errors import testable as loaded_and_meshed
from tests.reference import phasors, plan_of, small_grid
from tests.service.harness import deploy, nodes_in_threads
from tieline.model.matrices import islands
from tieline.model.measurements import Measurements
from tieline.simulation.load_curve import scaled
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow

GRID, BREAKERS = tieline.read_grid("ieee14"), tieline.read_grid("ieee14-breakers")
# Branch 2 lies inside area 1, and branches 4 and 10 are tie lines, the last a transformer.
TIE, TRANSFORMER = 3, 9


def toggled(grid, name):
    row = grid.branch_row[name]
    return changed(grid, row, "in_service", not grid.branches.in_service[row])


def assert_corrected(model, truth, scan, names, **options):
    result, expected = tieline.estimate(model, scan, **options), tieline.estimate(truth, scan, method="central")
    assert sorted(named(result, "wrong_status")) == names
    assert phasors(result) == pytest.approx(phasors(expected), abs=1e-7, nan_ok=True)
    assert result.measurements.verdict.tolist() == expected.measurements.verdict.tolist()
    assert result.branches.closed.tolist() == truth.closed.tolist()
    return result


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize("truly_closed", [False, True])
@pytest.mark.parametrize(("name", "way"), [("2", {"method": "central"}), ("4", {}), ("10", {"coordinator": True})])
def test_a_wrong_status_is_named_and_the_estimate_is_that_of_the_right_model(name, way, truly_closed, silent):
    truth, model = (GRID, toggled(GRID, name)) if truly_closed else (toggled(GRID, name), GRID)
    plan = meter_plan(GRID)
    assert_corrected(model, truth, simulate(truth, plan.take(plan.branch != name) if silent else plan), [name], **way)


@pytest.mark.slow
def test_two_wrong_statuses_and_a_bad_meter_are_told_apart():
    truth = toggled(GRID, "4")
    scan, (wrong,) = corrupt(simulate(truth, meter_plan(GRID)), 1, seed=2)
    result = assert_corrected(toggled(GRID, "13"), truth, scan, ["13", "4"])
    assert named(result, "bad_meter") == [wrong]


@pytest.mark.parametrize("resolution", [0, pytest.param(0.03, marks=pytest.mark.slow)])
def test_a_wrong_status_that_stops_the_first_solve_is_found(resolution):
    """A closed line cannot carry exactly nothing between two voltages that are known to differ."""
    model = small_grid([(1, 2), (1, 3), (2, 3)], [0, 30, 10], "112", x_pu=[0.01, 0.3, 0.3])
    plan = plan_of("vm 1", "vm 2", "pq 1 1", "vm 3", "pq 1", "pq 2", "pq 3", "pq 1 2")
    scan = simulate(toggled(model, "1"), plan.replace(sigma=plan.sigma * (np.arange(len(plan)) >= 4)))
    assert not tieline.estimate(model, scan, bad_data="off").converged
    assert_corrected(model, toggled(model, "1"), scan, ["1"], resolution=resolution)


def test_a_wrong_status_reading_is_bad_and_nothing_lingers():
    estimator, status = tieline.Estimator(GRID), plan_of("status 2 4")
    for reads in 0, 1:
        result = estimator.run(Measurements.concatenate([status.replace(value=reads), simulate(GRID)]))
        assert named(result, "wrong_status") == ["4"] * (not reads)
        assert (result.measurements.verdict[0], result.measurements.estimate[0]) == ("good" if reads else "bad", 1)
        assert phasors(result) == pytest.approx(phasors(tieline.estimate(GRID, simulate(GRID))), abs=1e-7)


def test_under_report_a_wrong_status_is_named_but_not_corrected():
    model = toggled(GRID, "2")
    result = tieline.estimate(model, simulate(GRID), bad_data="report")
    assert named(result, "wrong_status") == ["2"]
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(model, simulate(GRID), bad_data="off")), abs=1e-7)


@pytest.mark.parametrize("closed", [False, True])
def test_a_status_that_does_not_report_is_estimated(closed):
    truth = GRID if closed else toggled(GRID, "4")
    result = tieline.estimate(GRID, Measurements.concatenate([plan_of("status 2 4"), simulate(truth)]))
    assert [(finding.kind, finding.element) for finding in result.findings] == [("estimated_status", "4")]
    assert result.measurements.estimate[0] == result.branches.closed[TIE] == closed


def test_no_voltage_rests_on_a_status_that_nothing_shows():
    grid = small_grid([(1, 2), (2, 3)], x_pu=[0.05, 0], r_pu=0)
    scan = simulate(grid, plan_of("vm 1", "vm 2", "pq 1 1"))
    result = tieline.estimate(grid, Measurements.concatenate([plan_of("status 2 2"), scan]))
    assert named(result, "unknown_status") == ["2"]
    assert np.isnan([result.measurements.estimate[0], result.buses.vm_pu[2], result.branches.p_from_mw[1]]).all()


@pytest.mark.parametrize("truly_closed", [False, True])
@pytest.mark.parametrize(
    ("injections", "resolution"), [(False, 0), (True, 0), pytest.param(False, 0.03, marks=pytest.mark.slow)]
)
def test_a_wrongly_reported_bus_coupler_is_found(truly_closed, injections, resolution):
    """Without the busbars' own injection meters the coupler is merged away, and has to be zoomed in on."""
    truth = BREAKERS if truly_closed else toggled(BREAKERS, "4-coupler")
    plan = meter_plan(truth)
    if not injections:
        unmetered = np.isin(plan.bus, ["4", "4B"]) & (plan.kind != "vm")
        plan = plan.take(~unmetered | (plan.bus == "4B") & truly_closed)
    scan = simulate(truth, Measurements.concatenate([plan_of("status 4 4-coupler"), plan]))
    result = tieline.estimate(
        BREAKERS, scan.replace(value=np.r_[not truly_closed, scan.value[1:]]), resolution=resolution
    )
    assert named(result, "wrong_status") == ["4-coupler"]
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(truth, scan)), abs=1e-7)
    assert result.measurements.id[result.measurements.verdict == "bad"].tolist() == [scan.id[0]]


def assert_explicit_and_merged_agree(grid):
    """A meter that does not report keeps a switch explicit, and adds nothing."""
    scan, switches = simulate(grid), np.flatnonzero(grid.closed & grid.branches.is_switch)
    names, at = grid.branches.id[switches], grid.buses.id[grid.branches.from_bus[switches]]
    silent = Measurements.of(id=names, kind="p", bus=at, branch=names, sigma=1)
    merged, explicit = (tieline.estimate(grid, one) for one in (scan, Measurements.concatenate([scan, silent])))
    assert merged.converged
    assert phasors(explicit) == pytest.approx(phasors(merged), abs=1e-7, nan_ok=True)
    assert explicit.objective == pytest.approx(merged.objective, rel=1e-5)
    assert explicit.degrees_of_freedom == merged.degrees_of_freedom
    known = ~np.isnan(merged.branches.p_from_mw)
    assert explicit.branches.p_from_mw[known] == pytest.approx(merged.branches.p_from_mw[known], abs=1e-4)


def test_the_explicit_and_the_merged_model_agree():
    assert_explicit_and_merged_agree(BREAKERS)
    assert power_flow(BREAKERS)[:14] == pytest.approx(power_flow(GRID))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["IEEE_14_bus_nodeBreaker", "five_bus_nodeBreaker", "twoSubstations"])
def test_node_breaker_raw_files(shared, name):
    """Each switch that parts two sections of one island is in truth open. Then a loaded one is given as open.

    So that each has a power flow, loads are cut, and the five-bus grid loses its resistances of 1e4 p.u.
    """
    grid = scaled(tieline.read_grid(shared / "data" / "powsybl-psse" / f"{name}_rev35.raw"), 0.2)
    grid = replace(grid, branches=grid.branches.replace(r_pu=grid.branches.r_pu * (np.abs(grid.branches.r_pu) < 1e3)))
    assert_explicit_and_merged_agree(grid)
    voltage = power_flow(grid)
    for seed, switch in enumerate(grid.branches.id[grid.branches.is_switch & grid.closed]):
        truth = toggled(grid, switch)
        if islands(truth).max() > islands(grid).max():
            continue
        if np.abs(power_flow(truth) - voltage).max() < 1e-9:
            grid = truth  # other switches bypass it, and one of those will part the sections
            continue
        plan = meter_plan(grid)
        result = tieline.estimate(grid, simulate(truth, plan.replace(sigma=plan.sigma / 100), seed=seed))
        assert switch in named(result, "wrong_status", "suspect_status")
        assert "bad" not in result.measurements.verdict
    plan = meter_plan(grid)
    scan = simulate(grid, plan.replace(sigma=plan.sigma / 100))
    flows = np.nan_to_num(np.abs(tieline.estimate(grid, scan).branches.p_from_mw))
    switch = grid.branches.id[np.argmax(flows * grid.branches.is_switch)]
    result = tieline.estimate(toggled(grid, switch), scan)
    assert switch in named(result, "wrong_status", "suspect_status")
    assert "bad" not in result.measurements.verdict


@pytest.mark.parametrize("row", [7, TRANSFORMER])
def test_a_tap_two_steps_off_is_recovered_within_half_a_step(row):
    """On IEEE 14 that takes meters five times finer than the usual ones."""
    plan = meter_plan(GRID)
    scan, tap = simulate(GRID, plan.replace(sigma=plan.sigma / 5)), GRID.branches.tap[row]
    result = tieline.estimate(changed(GRID, row, "tap", tap + 2 * TAP_STEP), scan)
    assert [(finding.kind, finding.element) for finding in result.findings] == [("wrong_parameter", str(row + 1))]
    assert result.parameters.name.tolist() == ["tap"]
    assert abs(result.parameters.estimate[0] - tap) < min(TAP_STEP / 2, 3 * result.parameters.sigma[0])


@pytest.mark.parametrize(("name", "row", "wrong"), [("x_pu", TIE, 0.25), ("b_pu", 0, 0.4), ("shift_deg", 7, 3.0)])
def test_other_parameters_are_named_and_estimated(name, row, wrong):
    plan = plan_of(*(f"pq {GRID.buses.id[bus]} {k + 1}" for k, bus in enumerate(GRID.branches.to_bus)))
    scan = simulate(GRID, Measurements.concatenate([meter_plan(GRID), plan]))
    found = tieline.estimate(changed(GRID, row, name, wrong), scan).parameters
    assert (found.element.tolist(), found.name.tolist(), found.stored.tolist()) == ([str(row + 1)], [name], [wrong])
    assert abs(found.estimate[0] - getattr(GRID.branches, name)[row]) < 3 * found.sigma[0]
    unasked = tieline.estimate(changed(GRID, row, name, wrong), scan, parameters="off")
    assert not len(unasked.parameters)
    assert not named(unasked, "wrong_status")


def test_a_shunt_is_named_where_more_than_one_meter_shows_it():
    model = replace(GRID, buses=GRID.buses.replace(shunt_mvar=GRID.buses.shunt_mvar * 2))
    result = tieline.estimate(model, simulate(GRID, Measurements.concatenate([meter_plan(GRID), plan_of("q 9")])))
    assert named(result, "wrong_parameter", "suspect_parameter") == ["9"]
    assert abs(result.parameters.estimate[0] - 19) < 3 * result.parameters.sigma[0]


def test_tracking_is_the_weighted_mean_of_the_scans_and_cold_forgets():
    model = changed(GRID, TIE, "x_pu", 0.25)
    tracker, scans = tieline.Estimator(model, parameters="track"), [simulate(GRID, seed=seed) for seed in range(5)]
    last = [tracker.run(scan) for scan in scans][-1].parameters
    alone = [tieline.estimate(model, scan).parameters for scan in scans]
    values, weights = np.array([(one.estimate[0], one.sigma[0] ** -2) for one in alone]).T
    assert last.sigma[0] == pytest.approx(weights.sum() ** -0.5, rel=0.03)
    assert last.estimate[0] == pytest.approx(np.average(values, weights=weights), abs=0.1 * last.sigma[0])
    assert tracker.run(scans[0], cold=True).parameters.sigma == pytest.approx(alone[0].sigma)


@pytest.mark.slow
def test_the_services_find_a_tie_line_that_is_open(tmp_path):
    deploy(GRID, simulate(toggled(GRID, "4"), meter_plan(GRID)), tmp_path, disclose="equivalent")
    with nodes_in_threads(tmp_path) as nodes:
        assert nodes["3"].post("/v1/runs").json()["converged"]
        findings = {name: node.get("/v1/estimate").json()["findings"] for name, node in nodes.items()}
    assert {name: [one["element"] for one in found] for name, found in findings.items() if found} == {
        "1": ["4"],
        "2": ["4"],
    }


@pytest.mark.slow
@pytest.mark.parametrize("truly_closed", [False, True])
def test_ieee118_statuses(truly_closed):
    """A third of the branches; `benchmarks.model_errors` takes them all."""
    grid = tieline.read_grid("ieee118")
    outcomes = Counter(status_outcomes(grid, loaded_and_meshed(grid)[truly_closed::3], truly_closed, silent=False))
    assert outcomes["named"] >= 0.95 * outcomes.total()


@pytest.mark.slow
def test_ieee118_false_alarms_taps_and_reactances():
    grid = tieline.read_grid("ieee118")
    assert false_alarms(grid, 100, 0)["status"] <= 2
    assert false_alarms(grid, 100, 1)["status"] <= 5
    for row in np.flatnonzero(grid.branches.tap != 1):
        assert abs(recovered(grid, row, "tap", grid.branches.tap[row] + 2 * TAP_STEP, 1)[0]) < TAP_STEP / 2
    for row in 20, 104:
        assert abs(recovered(grid, row, "x_pu", 1.3 * grid.branches.x_pu[row], 100)[0]) < 0.02 * grid.branches.x_pu[row]
