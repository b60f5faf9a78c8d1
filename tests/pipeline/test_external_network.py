"""The unseen part, filled from the schedule, against power flows and dense least squares."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import tieline
from tests.network.test_switches import sectioned
from tests.reference import phasors, plan_of, random_plan, residuals, small_grid, terminals
from tieline.cli.report import report
from tieline.formats.solved import solved_grid
from tieline.model.grid import Generators
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow

WAYS = [{"method": "central"}, {"method": "exact"}, {"method": "exact", "coordinator": True}]
FILLS = ["one-pass", "two-pass"]
SEEN = ["vm 1", "vm 2", "pq 1 1", "pq 2 1", "pq 2 2", "pq 3 2"]
PLANS = {
    "an area without meters": SEEN,
    "an island that lacks its angle": [*SEEN, "vm 6", "pq 6 6"],
    "a lone magnitude and an idle injection": [*SEEN, "vm 4", "pq 6"],
    "the reference unseen": ["vm 6", "pq 6 6", "pq 7 7"],
}


def ring():
    """Eight buses and a chord, with a generator at bus 5. The slack's schedule is its true output."""
    grid = small_grid([(k, k % 8 + 1) for k in range(1, 9)] + [(4, 8)], areas="aabbccca")
    units = Generators.of(id=["g", "h"], bus=[0, 4], p_mw=[0, 60], vm_pu=[1.02, 1.01])
    grid = replace(grid, generators=units)
    return replace(grid, generators=units.replace(p_mw=[exactly(grid, ["p 1"]).value[0], 60]))


def exactly(grid, meters):
    plan = plan_of(*meters)
    return plan.replace(value=true_values(grid, plan, power_flow(grid)))


def kinds(result):
    return [finding.kind for finding in result.findings]


def assert_unmoved(result, plain):
    for table in "buses", "branches", "measurements":
        for name, before in getattr(plain, table).columns().items():
            after = getattr(getattr(result, table), name)
            kept = ~np.isnan(before) if before.dtype.kind == "f" and "sigma" not in name else slice(None)
            if name != "filled":
                np.testing.assert_array_equal(after[kept], before[kept])
    assert (result.objective, result.observable) == (plain.objective, plain.observable)


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.slow
def test_a_true_schedule_gives_the_power_flow(plan, fill):
    grid = ring()
    scan, truth = exactly(grid, PLANS[plan]), power_flow(grid)
    for way in WAYS:
        result, plain = tieline.estimate(grid, scan, fill=fill, **way), tieline.estimate(grid, scan, **way)
        turn = np.exp(-1j * np.angle(truth[grid.bus_row[result.reference_buses[0]]]))
        assert phasors(result) == pytest.approx(truth * turn, abs=1e-6)
        assert_unmoved(result, plain)
        assert np.array_equal(result.buses.filled, np.isnan(plain.buses.va_deg + plain.buses.p_mw))
        assert np.array_equal(result.branches.filled, np.isnan(plain.branches.p_from_mw))
        assert "boundary_mismatch" not in kinds(result)


@pytest.mark.slow
@pytest.mark.parametrize("fill", FILLS)
def test_a_wrong_schedule_gives_the_dense_answer_and_its_mismatch(fill):
    true = ring()
    scan = simulate(true, plan_of(*SEEN), seed=1)
    grid = replace(true, buses=true.buses.replace(load_mw=true.buses.load_mw * 1.2))
    plain, load = tieline.estimate(grid, scan), grid.buses.load_mw + 1j * grid.buses.load_mvar
    generation = np.bincount([0, 4], grid.generators.p_mw, 8)
    real, reactive = np.arange(3, 8), np.array([3, 5, 6, 7])
    if fill == "one-pass":
        real, reactive = np.r_[0, 2, real], np.r_[2, reactive]
    sigma = np.hypot(0.1 + 0.1 * (np.abs(load) + generation), 20 * (np.arange(8) < 3))
    pseudo = plan_of(*(f"p {k + 1}" for k in real), *(f"q {k + 1}" for k in reactive), "vm 5").replace(
        value=np.r_[(generation - load.real)[real], -load.imag[reactive], 1.01],
        sigma=np.r_[sigma[real], sigma[reactive], 0.01],
    )

    def state(x):
        return np.r_[np.radians(plain.buses.va_deg[:3]), x[:5], plain.buses.vm_pu[:3], x[5:]]

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    found = least_squares(
        lambda x: residuals(grid, pseudo, state(x)) / pseudo.sigma, np.repeat([0.0, 1], 5), "3-point", **tight
    )
    angle, magnitude = state(found.x).reshape(2, -1)
    gap = -residuals(grid, plan_of("p 3").replace(value=-load.real[2]), state(found.x))[0]
    for way in WAYS:
        result = tieline.estimate(grid, scan, fill=fill, **way)
        assert phasors(result) == pytest.approx(magnitude * np.exp(1j * angle), abs=1e-6)
        assert_unmoved(result, tieline.estimate(grid, scan, **way))
        mismatches = {one.element: one.message for one in result.findings if one.kind == "boundary_mismatch"}
        assert mismatches.keys() == {"1", "3"}
        assert f"{gap:+.2f} MW" in mismatches["3"]


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("seed", range(2))
def test_bus_sections_are_filled(seed, fill):
    grid = sectioned(seed)
    grid = replace(grid, generators=grid.generators.replace(p_mw=exactly(grid, ["p b0"]).value))
    scan = exactly(grid, ["vm b0", *(f"pq {at}" for at in terminals(grid) if at.startswith("b0 l"))])
    for way in WAYS[:2]:
        assert phasors(tieline.estimate(grid, scan, fill=fill, **way)) == pytest.approx(power_flow(grid), abs=1e-6)


@pytest.mark.parametrize("fill", FILLS)
def test_an_island_without_any_meter_gets_its_own_reference(fill):
    grid = ring()
    grid = replace(grid, branches=grid.branches.replace(in_service=~np.isin(grid.branches.id, ["4", "6"])))
    grid = replace(
        grid, generators=grid.generators.replace(p_mw=exactly(grid, ["p 1", "p 5"]).value + np.array([0, 22]))
    )
    if fill == "two-pass":  # as the swing bus, it needs no schedule
        grid = replace(grid, generators=grid.generators.replace(p_mw=0))
    result = tieline.estimate(grid, exactly(grid, SEEN), fill=fill)
    assert phasors(result) == pytest.approx(power_flow(grid), abs=1e-6)
    assert result.reference_buses == ["1", "5"]


@pytest.mark.parametrize("seed", range(2))
def test_noise_on_the_boundary_does_not_bend_one_pass(seed):
    grid = tieline.read_grid("ieee118")
    scan, truth = simulate(grid, random_plan(grid, 1, 1), seed=1 + seed), power_flow(grid)
    scan = scan.take(np.isin(scan.bus, grid.buses.id[np.random.default_rng(seed).random(118) < 0.35]))
    result = tieline.estimate(grid, scan, fill="one-pass", method="central")
    turn = np.exp(-1j * np.angle(truth[grid.bus_row[result.reference_buses[0]]]))
    assert phasors(result) == pytest.approx(truth * turn, abs=0.02)


def test_an_estimated_tap_holds_in_the_fill():
    grid = ring()
    true = replace(grid, branches=grid.branches.replace(tap=np.where(grid.branches.id == "4", 1.03, 1)))
    scan = Measurements.concatenate([exactly(true, SEEN), plan_of("tap 5 4").replace(value=1.03)])
    assert phasors(tieline.estimate(grid, scan, fill="two-pass")) == pytest.approx(power_flow(true), abs=1e-6)


@pytest.mark.parametrize("estimator", ["wls", "huber"])
def test_dead_buses_stay_null(estimator):
    grid = ring()
    grid = replace(grid, branches=grid.branches.replace(in_service=~np.isin(grid.branches.id, ["4", "6"])))
    dead = plan_of("vm 6").replace(value=0)
    scan = Measurements.concatenate([exactly(grid, SEEN), dead])
    buses = tieline.estimate(grid, scan, fill="two-pass", estimator=estimator).buses
    assert list(buses.id[np.isnan(buses.vm_pu)]) == ["5", "6"]
    assert not buses.filled[4:6].any()


def test_without_an_estimate_nothing_is_filled():
    result = tieline.estimate(ring(), exactly(ring(), SEEN).replace(value=np.nan), fill="two-pass")
    assert not result.converged
    assert np.isnan(result.buses.vm_pu).all()


def test_a_schedule_that_cannot_be_carried_fills_nothing():
    grid = ring()
    scan = exactly(grid, SEEN)
    grid = replace(grid, buses=grid.buses.replace(load_mw=np.where(grid.buses.id == "7", 3000, grid.buses.load_mw)))
    result = tieline.estimate(grid, scan, fill="two-pass")
    assert result.converged
    assert "not_filled" in kinds(result)
    assert not result.buses.filled.any()


def test_with_limits_an_unseen_generator_lets_its_voltage_go():
    grid = ring()
    held = replace(grid, generators=grid.generators.replace(regulates=[True, False], q_mvar=[0, 5]))
    grid = replace(grid, generators=grid.generators.replace(q_max_mvar=[np.inf, 5]))
    result = tieline.estimate(grid, exactly(held, SEEN), fill="two-pass", limits=True)
    assert phasors(result) == pytest.approx(power_flow(held), abs=1e-5)
    assert "at_limit" in kinds(result)


def test_filled_buses_are_printed_marked_and_written_to_a_solved_case():
    grid = ring()
    scan = exactly(grid, PLANS["an island that lacks its angle"])
    result = tieline.estimate(grid, scan, fill="two-pass")
    case, notes = solved_grid(grid, result)
    assert power_flow(case) == pytest.approx(power_flow(grid), abs=1e-6)
    assert notes == ["buses that are NOT MEASURED, whose voltages are filled from the schedule: 5"]
    lines = report("ring", scan, result).splitlines()
    assert [sum(line.rstrip().endswith(mark) for line in lines) for mark in (" all", "not |V|", "P Q")] == [3, 2, 2]
    assert max(map(len, lines)) <= 80
