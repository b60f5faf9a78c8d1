import numpy as np
import pytest

import tieline
from tests.bad_data.test_bad_data import GRID, SCAN, having, kinds, off_by
from tests.methods.test_exact import assert_same
from tests.reference import phasors
from tieline.bad_data.noise import _non_negative
from tieline.model.result import Noise
from tieline.simulation.meters import simulate
from tieline.simulation.ordinary_day import OrdinaryDay
from tieline.simulation.plans import meter_plan

PLAN = meter_plan(GRID)
# Meters as fine as a control room's, beside which 3% of an impedance matters.
FINE = PLAN.replace(sigma=PLAN.sigma / 3)


def covered(result, truth):
    buses, reference = result.buses, GRID.bus_row[result.reference_buses[0]]
    errors = buses.vm_pu - np.abs(truth), buses.va_deg - np.angle(truth / truth[reference], deg=True)
    sigmas = np.concatenate([buses.vm_sigma_pu, buses.va_sigma_deg])
    return np.mean((np.abs(np.concatenate(errors)) < 1.96 * sigmas)[sigmas > 0])


def test_a_scan_that_fits_its_sigmas_is_left_as_it_is():
    fitted, stated = (tieline.estimate(GRID, SCAN, noise=noise) for noise in ("fitted", "stated"))
    assert fitted.summary()["noise"] == {"meter_scale": 1.0, "admittance_share": 0.0, "timing_share": 0.0}
    assert fitted.buses.vm_sigma_pu.tolist() == stated.buses.vm_sigma_pu.tolist()


def test_an_ordinary_day_is_quiet_and_its_error_bars_cover_the_truth():
    shares, flagged = [], 0
    for seed in range(12):
        scan, truth = OrdinaryDay(GRID, seed).scan(FINE, 1)
        fitted = tieline.estimate(GRID, scan, method="central")
        stated = tieline.estimate(GRID, scan, method="central", noise="stated", bad_data="off")
        assert (stated.noise, stated.bad_data_detected) == (Noise(), True)
        if not fitted.bad_data_detected:
            assert phasors(fitted) == pytest.approx(phasors(stated), abs=1e-7)
        flagged += fitted.bad_data_detected
        shares.append([covered(fitted, truth), covered(stated, truth)])
    with_fit, without = np.mean(shares, axis=0)
    assert flagged <= 1
    assert without < 0.8 < 0.88 < with_fit < 0.995


def test_each_part_of_the_noise_is_measured():
    def fit(seed, **sizes):
        day = OrdinaryDay(GRID, seed, **{"impedance_error": 0, "sigma_factor": 1, "skew": 0} | sizes)
        return tieline.estimate(GRID, day.scan(FINE, 1)[0], method="central").noise

    # A uniform error of up to 4% has a standard deviation of 2.3%.
    assert np.mean([fit(seed, impedance_error=0.04).admittance_share for seed in range(5)]) == pytest.approx(
        0.023, rel=0.2
    )
    noise = tieline.estimate(GRID, SCAN.replace(sigma=SCAN.sigma / 2.5)).noise
    assert noise.meter_scale == pytest.approx(2.5, rel=0.1)
    assert noise.admittance_share < 0.01
    powers = np.isin(SCAN.kind, ("p", "q")) * np.random.default_rng(0).standard_normal(len(SCAN))
    noise = tieline.estimate(GRID, SCAN.replace(value=SCAN.value * (1 + 0.03 * powers))).noise
    assert noise.timing_share == pytest.approx(0.03, rel=0.2)


def test_gross_errors_do_not_pass_for_noise():
    result = tieline.estimate(GRID, off_by(SCAN, {"p:15": 9, "q:23:30": -40, "vm:80": 15}))
    assert (result.noise, having(result, "bad")) == (Noise(), {"p:15", "q:23:30", "vm:80"})


def test_a_bad_meter_stands_out_of_an_ordinary_day_however_the_grid_is_divided():
    scan = off_by(OrdinaryDay(GRID, 1).scan(FINE, 1)[0], {"p:15": 40})
    central = tieline.estimate(GRID, scan, method="central")
    assert having(central, "bad") == {"p:15"}
    assert central.noise != Noise()
    for way in {}, {"coordinator": True}, {"areas": 5}:
        result = tieline.estimate(GRID, scan, **way)
        assert_same(result, tieline.estimate(GRID, scan, method="central", **way))
        assert result.buses.va_sigma_deg == pytest.approx(central.buses.va_sigma_deg)
        assert vars(result.noise) == pytest.approx(vars(central.noise), abs=2e-6)


def test_very_large_noise_is_a_finding():
    result = tieline.estimate(GRID, SCAN.replace(sigma=SCAN.sigma / 10), method="central")
    assert result.noise.meter_scale == pytest.approx(10, rel=0.1)
    assert (kinds(result), result.bad_data_detected) == (["widespread_errors", "poor_fit"], True)


def test_a_steady_scan_follows_the_noise_in_one_round():
    day, estimator = OrdinaryDay(GRID, 0), tieline.Estimator(GRID, resolution=0.03)
    first, _, third = (estimator.run(day.scan(FINE, number)[0]) for number in range(3))
    assert [one.stage for one in estimator._root.rounds[third.run]].count("noise") == 1
    assert third.noise != first.noise
    assert third.noise.admittance_share == pytest.approx(first.noise.admittance_share, rel=0.2)
    assert estimator.run(simulate(GRID, FINE)).noise == Noise()


def test_a_meter_that_fails_narrowly_is_suspect_at_first_and_is_removed_if_it_fails_again():
    scan, estimator = OrdinaryDay(GRID, 1).scan(FINE, 1)[0], tieline.Estimator(GRID)
    assert not estimator.run(scan).findings
    results = [estimator.run(off_by(scan, {"vm:15": error})) for error in (12, 12, 6, 0)]
    verdicts = [result.measurements.verdict[scan.id == "vm:15"][0] for result in results]
    assert verdicts == ["suspect", "bad", "bad", "good"]
    assert [result.bad_data_detected for result in results] == [True, True, True, False]


def test_meters_that_cannot_be_told_apart_stay_in_use_and_do_not_hide_the_noise():
    """Bus 117 is at the end of a spur, whose real power only two meters see."""
    plan = FINE.take(~np.isin(FINE.id, ("p:12", "p:117:184", "vm:117")))
    scan, estimator = OrdinaryDay(GRID, 1).scan(plan, 1)[0], tieline.Estimator(GRID)
    quiet = tieline.estimate(GRID, scan)
    first, second = (estimator.run(off_by(scan, {"p:117": 40})) for _ in range(2))
    for result in first, second:
        assert (having(result, "suspect"), having(result, "bad")) == ({"p:117", "p:12:184"}, set())
        assert result.noise.admittance_share == pytest.approx(quiet.noise.admittance_share, rel=0.1)
    assert second.rounds < quiet.rounds


@pytest.mark.parametrize("seed", range(20))
def test_the_sizes_are_those_of_non_negative_least_squares(seed):
    from scipy.optimize import nnls

    rows, readings = np.random.default_rng(seed).standard_normal((2, 9, 3))
    assert _non_negative([*(rows.T @ rows).ravel(), *(rows.T @ readings[:, 0])]) == pytest.approx(
        nnls(rows, readings[:, 0])[0], abs=1e-7
    )
