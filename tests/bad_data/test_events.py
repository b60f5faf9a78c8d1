"""Events that take many readings with them, honest ties, and what is carried from scan to scan."""

import subprocess
import sys

import numpy as np
import pytest

import tieline
from benchmarks.model_errors import changed, named
from benchmarks.ordinary_day import events
from tests.bad_data.test_bad_data import GRID, SCAN, TRUTH, having, kinds, off_by, without
from tests.methods.test_exact import assert_same
from tests.reference import phasors, plan_of, small_grid
from tieline.model.measurements import Measurements
from tieline.pipeline import scan as scan_pipeline
from tieline.simulation.load_curve import scaled
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow

PLAN = meter_plan(GRID)
AT_15 = SCAN.bus == "15"


def both(grid, scan):
    """The areas' result, which must be the central one."""
    result, central = tieline.estimate(grid, scan), tieline.estimate(grid, scan, method="central")
    assert_same(result, central)
    assert events(result) == events(central)
    return result


def message(result, kind):
    (text,) = (finding.message for finding in result.findings if finding.kind == kind)
    return text


def test_a_dead_rtu_is_one_event_and_opens_no_line():
    result = both(GRID, SCAN.replace(value=SCAN.value * ~AT_15))
    assert [(one.kind, one.element) for one in result.findings] == [("failed_source", "15")]
    assert having(result, "bad") == set(SCAN.id[AT_15])
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(GRID, SCAN.take(~AT_15))), abs=1e-7)


def test_a_source_is_named_as_the_scan_names_it():
    feed = np.isin(SCAN.bus, ("15", "19"))
    result = both(GRID, SCAN.replace(value=SCAN.value * ~feed, source=np.where(feed, "north", "").astype(object)))
    assert named(result, "failed_source") == ["north"]
    assert having(result, "bad") == set(SCAN.id[feed])


def test_a_late_rtu_is_one_event():
    late = SCAN.bus == "80"
    result = both(GRID, SCAN.replace(value=np.where(late, simulate(scaled(GRID, 0.8), PLAN).value, SCAN.value)))
    assert named(result, "failed_source") == ["80"]
    assert having(result, "bad") <= set(SCAN.id[np.isin(SCAN.bus, ("80", "81"))])


def test_a_flipped_pair_is_named():
    pair = np.isin(SCAN.id, ("p:26:38", "q:26:38"))
    result = both(GRID, SCAN.replace(value=np.where(pair, -SCAN.value, SCAN.value)))
    assert (having(result, "bad"), named(result, "flipped_sign")) == ({"p:26:38", "q:26:38"}, ["p:26:38"])


def with_pmus(buses, turned):
    plan = plan_of(*(f"va {bus}" for bus in buses), *(f"{kind} {bus}" for bus in buses for kind in ("im", "ia")))
    scan = simulate(GRID, Measurements.concatenate([PLAN, plan]), voltage=TRUTH)
    turn = np.array([turned.get(bus, 0) for bus in scan.bus]) * np.isin(scan.kind, ("va", "ia"))
    return scan.replace(value=scan.value + turn)


@pytest.mark.parametrize(("degrees", "words"), [(120, "wrong phase"), (-30, "between two phases"), (3, "clock")])
def test_a_turned_pmu_is_named_with_its_angle(degrees, words):
    result = both(GRID, with_pmus(["10", "26", "59", "89"], {"26": degrees}))
    assert [(one.kind, one.element) for one in result.findings] == [("rotated_phasors", "26")]
    assert words in message(result, "rotated_phasors")
    assert float(message(result, "rotated_phasors").split(" by ")[1].split()[0]) == pytest.approx(abs(degrees), abs=0.5)
    assert np.abs(phasors(result) - TRUTH).max() < 0.005


def test_phasors_that_cannot_be_reconciled_are_left_out():
    result = both(GRID, with_pmus(["10", "89"], {"10": 120}))
    assert sorted(named(result, "rotated_phasors")) == ["10", "89"]
    assert result.buses.vm_pu == pytest.approx(np.abs(TRUTH), abs=0.005)
    assert "wrong_unit" not in kinds(result)


@pytest.mark.parametrize("area", ["1", "2", "3"])
def test_an_area_out_of_step_is_left_out_and_no_meter_is_blamed(area):
    late = np.isin(SCAN.bus, GRID.buses.id[GRID.buses.area == area])
    result = both(GRID, SCAN.replace(value=np.where(late, simulate(scaled(GRID, 0.8), PLAN).value, SCAN.value)))
    assert named(result, "area_out_of_step") == [area]
    assert having(result, "bad") == set()
    assert set(result.measurements.verdict[late]) == {"unused"}
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(GRID, SCAN.take(~late))), abs=1e-7, nan_ok=True)


RING = small_grid([(1, 2), (2, 3), (3, 4), (4, 1)], [0, 60, 40, 50], "AABB")


def test_a_status_that_fits_as_well_as_bad_meters_is_suspect_and_the_error_bars_cover_both():
    """With no injection metered at its ends, only its own meters speak of branch 1."""
    plan = plan_of("vm 1", "vm 2", "vm 3", "pq 1 1", "pq 2 2", "pq 3 2", "pq 3 3", "pq 4 3", "pq 4 4", "pq 1 4")
    scan = simulate(RING, plan)
    result = both(RING, scan.replace(value=scan.value * (scan.branch != "1")))
    assert (named(result, "wrong_status"), named(result, "suspect_status")) == ([], ["1"])
    flow, sigma = result.branches.p_from_mw[0], result.branches.p_from_sigma_mw[0]
    assert max(abs(flow), abs(flow - scan.value[scan.id == "p 1 1"][0])) < 2 * sigma


def test_error_bars_cover_every_meter_that_could_be_the_wrong_one():
    grid = small_grid([(1, 2)], [0, 30], "AB")
    scan = off_by(simulate(grid, plan_of("vm 1", "vm 2", "pq 1 1", "p 2"), noise=0), {"p 2": 30})
    result = both(grid, scan)
    assert having(result, "suspect") >= {"p 1 1", "p 2"}
    assert abs(result.branches.p_to_mw[0] + 30) < 2 * result.branches.p_to_sigma_mw[0]


def with_an_idle_branch():
    grid = small_grid([(1, 2), (2, 3), (1, 3)], [0, 60, 40])
    stored = power_flow(grid)
    grid = tieline.Grid(grid.buses.replace(va_deg=np.angle(stored, deg=True)), grid.branches, grid.generators)
    return grid, simulate(changed(grid, 0, "in_service", False), plan_of("vm 1", "pq 1 1", "pq 1 3"))


def test_a_loaded_branch_that_reads_zero_is_tried_open_though_no_test_fails():
    grid, scan = with_an_idle_branch()
    assert not tieline.estimate(grid, scan, bad_data="off").bad_data_detected
    result = tieline.estimate(grid, scan)
    assert named(result, "suspect_status") == ["1"]
    assert np.isnan(result.buses.va_deg[1])


def test_it_stays_closed_if_its_meters_read_a_little_flow():
    grid, scan = with_an_idle_branch()
    result = tieline.estimate(grid, scan.replace(value=np.where(scan.branch == "1", 2.8 * scan.sigma, scan.value)))
    assert not result.bad_data_detected


def test_a_status_gives_way_to_one_further_along_the_same_path():
    """With branch 25 open, the largest residuals are three buses away, where opening branch 27 explains most."""
    result = both(GRID, simulate(changed(GRID, 24, "in_service", False), PLAN, seed=24))
    assert [(finding.kind, finding.element) for finding in result.findings] == [("wrong_status", "25")]


def test_of_two_statuses_that_fit_alike_neither_is_called_wrong():
    """Bus 108 draws 2 MW between branches 171 and 173."""
    result = both(GRID, simulate(changed(GRID, 172, "in_service", False), PLAN, seed=172))
    assert (named(result, "wrong_status"), sorted(named(result, "suspect_status"))) == ([], ["171", "173"])


def test_an_impossible_parameter_is_never_adopted():
    result = tieline.estimate(GRID, simulate(changed(GRID, 20, "x_pu", -GRID.branches.x_pu[20]), PLAN))
    assert result.bad_data_detected
    assert (result.parameters.estimate[np.isin(result.parameters.name, ("x_pu", "r_pu"))] > 0).all()


def test_a_unit_that_changes_nothing_is_no_mistake():
    """On a base of 1 MVA, megawatts are per unit. Exactly nothing flows into a cable that in truth loses 1 W."""
    grid = small_grid([(1, 2), (2, 3), (1, 4)], [0, 1, 1, 0], g_pu=[0, 0, 1e-6])
    grid = tieline.Grid(grid.buses, grid.branches, grid.generators, base_mva=1.0)
    scan = simulate(grid, noise=0)
    silent = np.isin(scan.id, ("p:1:3", "p:4"))
    result = tieline.estimate(grid, scan.replace(value=scan.value * ~silent, sigma=scan.sigma * ~silent))
    assert not result.findings
    assert phasors(result) == pytest.approx(power_flow(grid), abs=1e-4)


def test_faults_are_carried_at_little_cost_and_released_when_they_end():
    estimator, tripped = tieline.Estimator(GRID), changed(GRID, 50, "in_service", False)
    for seed in range(3):
        scan = off_by(simulate(tripped, PLAN, seed=seed), {"p:80": 40})
        result = estimator.run(scan := scan.replace(value=scan.value * ~AT_15))
        assert [named(result, kind) for kind in ("wrong_status", "failed_source", "bad_meter")] == [
            ["51"],
            ["15"],
            ["p:80"],
        ]
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(GRID, scan)), abs=1e-7)
    healed = estimator.run(SCAN)
    assert not healed.findings
    assert phasors(healed) == pytest.approx(phasors(tieline.estimate(GRID, SCAN)), abs=1e-7)
    assert result.rounds < 2 * estimator.run(simulate(GRID, seed=5)).rounds


def test_of_meters_that_check_only_each_other_the_one_that_has_stopped_is_blamed():
    grid = small_grid([(1, 2)], [0, 30], "AB", r_pu=0)
    estimator, plan, verdicts = tieline.Estimator(grid), plan_of("vm 1", "vm 2", "pq 1 1", "p 2"), []
    for seed in range(4):
        scan = simulate(grid, plan, seed=seed)
        result = estimator.run(scan.replace(value=np.where(scan.id == "p 2", -50, scan.value)))
        verdicts.append((having(result, "bad"), having(result, "suspect")))
    assert verdicts[0] == (set(), {"p 1 1", "p 2"})
    assert verdicts[-1] == ({"p 2"}, set())


def test_an_rtu_that_has_stopped_is_called_frozen():
    estimator, frozen = tieline.Estimator(GRID, method="central"), SCAN.bus == "80"
    for seed, load in enumerate([1, 1, 1, 0.9]):
        scan = simulate(scaled(GRID, load), PLAN, seed=seed)
        result = estimator.run(
            scan.replace(
                value=np.where(SCAN.bus == "80", SCAN.value, scan.value),
                source=np.where(frozen, "80", "").astype(object),
            )
        )
    assert "stopped moving" in message(result, "failed_source")
    assert having(result, "bad") == set(SCAN.id[frozen])


def test_a_search_that_is_cut_short_publishes_and_goes_on_in_the_next_scan(monkeypatch):
    monkeypatch.setattr(scan_pipeline, "MOST_PASSES", 1)
    scan, wrong = corrupt(SCAN, 12, (20, 2000), seed=3)
    estimator = tieline.Estimator(GRID)
    results = [estimator.run(scan) for _ in range(8)]
    assert all(result.converged for result in results)
    assert "search_cut_short" in kinds(results[0])
    assert "search_cut_short" not in kinds(results[-1])
    assert phasors(results[-1]) == pytest.approx(phasors(tieline.estimate(GRID, without(scan, wrong))), abs=1e-7)


def test_a_pocket_inside_an_area_sends_no_residual(monkeypatch):
    from tieline.bad_data import pockets

    sent, pass_across = [], pockets.pass_across

    def watched(tree, stage, kind, contents):
        sent.extend(contents)
        return pass_across(tree, stage, kind, contents)

    monkeypatch.setattr(pockets, "pass_across", watched)
    assert having(tieline.estimate(GRID, off_by(SCAN, {"p:1": 40})), "bad") == {"p:1"}
    assert not sent
    assert having(tieline.estimate(GRID, off_by(SCAN, {"p:15": 40})), "bad") == {"p:15"}
    assert sent


@pytest.mark.slow
def test_the_reported_faults_stay_mended(shared):
    scripts = sorted((shared / "reports" / "telemetry").glob("*/repro.py"))
    failed = [one.parent.name for one in scripts if subprocess.run([sys.executable, one], check=False).returncode]
    assert scripts
    assert failed == []
