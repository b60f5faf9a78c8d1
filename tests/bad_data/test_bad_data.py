import json

import numpy as np
import pytest
from scipy.stats import norm

import tieline
from benchmarks.bad_data import false_alarms, trial
from tests.methods.test_exact import assert_same
from tests.reference import Dense, column, phasors, plan_of, random_grid, random_plan, small_grid
from tests.wls.test_references import textbook
from tieline.bad_data.chi_square import default_threshold
from tieline.bad_data.search import EventSearch
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.power_flow import power_flow


def off_by(scan, errors):
    """Move readings by so many sigmas."""
    return scan.replace(value=scan.value + scan.sigma * [errors.get(name, 0) for name in scan.id])


def having(result, verdict):
    return set(result.measurements.id[result.measurements.verdict == verdict])


def kinds(result):
    return [finding.kind for finding in result.findings]


def without(scan, names):
    return scan.take(~np.isin(scan.id, list(names)))


@pytest.mark.parametrize("seed", range(4))
def test_normalised_residuals_match_a_dense_calculation(seed):
    grid = random_grid(seed, 10, areas=4)
    scan = simulate(grid, random_plan(grid, seed, 0.7), seed=seed)
    dense, result = Dense(grid, scan, power_flow(grid)), tieline.estimate(grid, scan, bad_data="report")
    seen = dense.redundancy > 1e-4
    assert result.measurements.normalized_residual[seen] == pytest.approx(dense.normalized[seen], rel=1e-3, abs=1e-4)


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_claim():
    grid = tieline.read_grid("ieee30")
    truth, estimator = power_flow(grid), tieline.Estimator(grid, coordinator=True)
    exact = estimator.run(simulate(grid, voltage=truth, noise=0))
    columns = {
        "vm_pu": "vm_sigma_pu",
        "va_deg": "va_sigma_deg",
        "p_from_mw": "p_from_sigma_mw",
        "q_to_mvar": "q_to_sigma_mvar",
    }
    covered = {name: [] for name in columns}
    for seed in range(300):
        result = estimator.run(simulate(grid, seed=seed, voltage=truth))
        for name, sigma in columns.items():
            ours, true = (one.buses if name[0] == "v" else one.branches for one in (result, exact))
            spread = getattr(ours, sigma)
            covered[name] += list((np.abs(getattr(ours, name) - getattr(true, name)) < 1.96 * spread)[spread > 0])
    assert {name: np.mean(hits) for name, hits in covered.items()} == pytest.approx(
        dict.fromkeys(columns, 0.95), abs=0.02
    )


def test_the_default_threshold_allows_one_false_alarm_in_a_hundred_scans():
    for meters in 10, 12412:
        assert 1 - (1 - 2 * norm.sf(default_threshold(meters))) ** meters == pytest.approx(0.01, rel=0.01)


GRID = tieline.read_grid("ieee118")
TRUTH = power_flow(GRID)
SCAN = simulate(GRID, voltage=TRUTH)


def test_bad_meters_are_set_aside_with_their_errors():
    errors = {"p:15": 40, "q:23:30": -25, "vm:80": 30}
    scan = off_by(SCAN, errors)
    result = tieline.estimate(GRID, scan)
    assert having(result, "bad") == set(errors)
    assert result.bad_data_detected
    assert {finding.element for finding in result.findings if finding.kind == "bad_meter"} == set(errors)
    told = tieline.estimate(GRID, without(scan, errors), bad_data="off")
    assert phasors(result) == pytest.approx(phasors(told), abs=1e-7)
    assert (result.objective, result.degrees_of_freedom) == pytest.approx((told.objective, told.degrees_of_freedom))
    found = column(result.measurements.replace(error=result.measurements.error / scan.sigma), "error")
    assert {name: found[name] for name in errors} == pytest.approx(errors, abs=4)


def test_report_names_the_meter_and_leaves_the_estimate_alone():
    scan = off_by(SCAN, {"p:15": 40})
    report, off = (tieline.estimate(GRID, scan, bad_data=mode) for mode in ("report", "off"))
    assert phasors(report) == pytest.approx(phasors(off), abs=1e-7)
    assert (having(report, "suspect"), having(report, "bad")) == ({"p:15"}, set())
    assert report.bad_data_detected
    assert having(off, "suspect") == having(off, "bad") == set()


def test_the_threshold_can_be_set():
    scan = off_by(SCAN, {"p:15": 12})
    assert having(tieline.estimate(GRID, scan), "bad") == {"p:15"}
    assert having(tieline.estimate(GRID, scan, threshold=20), "bad") == set()


@pytest.mark.parametrize("seed", range(12))
def test_verdicts_do_not_depend_on_the_areas(seed):
    grid = random_grid(seed, 20, areas=5)
    scan, _ = corrupt(simulate(grid, random_plan(grid, seed, 0.6), seed=seed), 3, (10, 40), seed)
    assert_same(tieline.estimate(grid, scan, coordinator=seed % 2 == 0), tieline.estimate(grid, scan, method="central"))


def test_a_tie_line_meter_that_its_area_cannot_check_is_found_by_the_neighbour():
    grid = small_grid([(1, 2), (2, 3), (3, 4)], areas="AABB")
    plan = plan_of("vm 1", "vm 2", "pq 1 1", "pq 2 2", "vm 3", "vm 4", "pq 3 2", "pq 3", "pq 3 3", "pq 4")
    scan = off_by(simulate(grid, plan), {"p 2 2": 20})
    assert column(tieline.estimate(grid, scan, method="independent").measurements, "verdict")["p 2 2"] == "critical"
    assert having(tieline.estimate(grid, scan), "bad") == {"p 2 2"}


def test_a_critical_meter_is_never_removed():
    grid = small_grid([(1, 2), (2, 3)], areas="AAB")
    scan = off_by(simulate(grid, plan_of("vm 1", "vm 2", "pq 1 1", "pq 2 1", "pq 3 2")), {"p 3 2": 50})
    result = tieline.estimate(grid, scan)
    assert having(result, "critical") == {"p 3 2", "q 3 2"}
    assert result.observable
    assert not result.bad_data_detected


@pytest.mark.parametrize("length", [1, 3, 14])
def test_meters_that_check_only_each_other_are_all_suspect(length):
    """A feeder with one flow at its head and an injection at every bus has one equation to spare."""
    grid = small_grid(
        [(k, k + 1) for k in range(1, length + 1)], [0] + [3] * length, ("AB" * 8)[: length + 1], r_pu=0, x_pu=0.002
    )
    injections = [f"p {k + 2}" for k in range(length)]
    plan = plan_of("p 1 1", *injections, *(f"vm {k + 1}" for k in range(length + 1)))
    scan = off_by(simulate(grid, plan), {"p 2": 40})
    result = tieline.estimate(grid, scan)
    assert (having(result, "suspect"), having(result, "bad")) == ({"p 1 1", *injections}, set())
    assert result.bad_data_detected
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(grid, scan, bad_data="off")), abs=1e-7)


def test_errors_that_agree_with_each_other_are_found_by_the_pocket_search():
    """Two precise meters on one flow are wrong alike, and outweigh the four others that measure it."""
    grid = small_grid([(1, 2), (2, 3)], areas="ABB")
    plan = plan_of("vm 1", "vm 2", "vm 3", "pq 1", "pq 1 1", "pq 2 1", "pq 2", "pq 2 2", "pq 3 2", "pq 3")
    plan = plan.concatenate([plan, plan_of("p 1", "p 2 1").replace(id=["second p 1", "second p 2 1"])])
    wrong = {"p 1": 100, "p 1 1": 100}
    scan = simulate(grid, plan.replace(sigma=plan.sigma * np.where(np.isin(plan.id, list(wrong)), 0.3, 1)))
    scan = off_by(scan, wrong)
    first = tieline.estimate(grid, scan, bad_data="off").measurements
    assert first.id[np.nanargmax(first.normalized_residual)] not in wrong
    assert having(tieline.estimate(grid, scan), "bad") == set(wrong)


def test_a_meter_set_aside_by_mistake_is_taken_back(monkeypatch):
    scan, wrong = corrupt(SCAN, 0.1, seed=4)
    ever, use_all_but = np.zeros(len(scan), bool), EventSearch.use_all_but

    def watched(case, removed, *more):
        ever[removed[: len(scan)]] = True
        return use_all_but(case, removed, *more)

    monkeypatch.setattr(EventSearch, "use_all_but", watched)
    assert having(tieline.estimate(GRID, scan, method="central"), "bad") == set(wrong)
    assert set(scan.id[ever]) > set(wrong)


@pytest.mark.parametrize("value", [0, 9999, -1e6, 3e12])
@pytest.mark.parametrize("meter", ["p:15", "q:23:30", "vm:80"])
def test_a_wild_reading_is_found(meter, value):
    scan = SCAN.replace(value=np.where(SCAN.id == meter, value, SCAN.value))
    result = tieline.estimate(GRID, scan)
    assert having(result, "bad") == {meter}
    assert phasors(result) == pytest.approx(phasors(tieline.estimate(GRID, without(scan, [meter]))), abs=1e-7)


def test_the_textbook_bad_voltage_is_removed(shared):
    case = json.loads((shared / "data" / "se-reference" / "pandapower_3bus.json").read_text())
    result = tieline.estimate(*textbook(case, case["bad_data_variant"]["add"]))
    assert result.measurements.verdict[-1] == "bad"
    assert result.buses.vm_pu == pytest.approx(case["expected"]["vm"], abs=5e-5)


POWER = np.isin(SCAN.kind, ["p", "q"])
INJECTION = POWER & (SCAN.branch == "")
IN_AREA_2 = np.isin(SCAN.bus, GRID.buses.id[GRID.buses.area == "2"])


@pytest.mark.parametrize("method", ["central", "exact"])
@pytest.mark.parametrize(
    ("rows", "value", "sigma", "kind", "words"),
    [
        (INJECTION, -1, 1, "flipped_sign", "load positive"),
        (INJECTION & IN_AREA_2, -1, 1, "flipped_sign", "load positive"),
        (POWER & ~INJECTION, -1, 1, "flipped_sign", "out of the branch"),
        (POWER, 0.01, 0.01, "wrong_unit", "entered in per unit"),
        (POWER, 0.01, 1, "wrong_unit", "entered in per unit"),
        (POWER, 100, 100, "wrong_unit", "entered as per unit"),
        (POWER, 1000, 1, "wrong_unit", "kW"),
        (SCAN.kind == "vm", GRID.buses.base_kv[[GRID.bus_row[bus] for bus in SCAN.bus]], 1, "wrong_unit", "kV"),
    ],
)
def test_one_mistake_behind_many_errors_is_named(method, rows, value, sigma, kind, words):
    scan = SCAN.replace(value=SCAN.value * np.where(rows, value, 1), sigma=SCAN.sigma * np.where(rows, sigma, 1))
    result = tieline.estimate(GRID, scan, method=method)
    assert [finding.kind for finding in result.findings if words in finding.message] == [kind]
    assert result.bad_data_detected
    assert not result.converged or np.abs(phasors(result) - TRUTH).max() < 0.01


@pytest.mark.slow
def test_sigmas_that_are_far_too_small_are_not_blamed_on_some_meters():
    result = tieline.estimate(GRID, SCAN.replace(sigma=SCAN.sigma / 30))
    assert {"widespread_errors", "poor_fit"} <= set(kinds(result))
    assert having(result, "bad") == set()


@pytest.mark.slow
def test_one_percent_of_bad_meters_on_a_large_grid():
    grid = tieline.read_grid("activsg2000")
    truth = power_flow(grid)
    found, rejected, suspects, error = np.array([trial(grid, truth, seed) for seed in range(6)]).T
    assert found.min() >= 0.97
    assert rejected.max() <= 5
    # Where two errors fall on one dead-end bus, no test can say which of its three meters is right.
    assert error[suspects == 0].max() <= 1.1
    assert np.median(error) <= 1.1
    assert false_alarms(grid, truth) <= 5
