"""With an explicit penalty, the iterates are those of a dense transcription of the paper's equations."""

from pathlib import Path

import numpy as np
import pytest

import tieline
from tests.reference import phasors, plan_of, random_grid, terminals
from tieline.experiments.tracing import trace
from tieline.simulation.meters import simulate, true_values

PENALTY = 1e4


def ieee14(without=None):
    grid = tieline.read_grid("ieee14")
    plan = tieline.read_measurements(Path(__file__).parents[3] / "cases" / "ieee14" / "pmu.csv", grid)
    return grid, simulate(grid, plan.take(plan.branch != without))


def many_holders():
    grid = random_grid(1, 12, areas=5)
    meters = [f"i_{part} {terminal}" for terminal in terminals(grid) for part in ("re", "im")]
    return grid, simulate(grid, plan_of(*meters, "v_re b0", "v_im b0", "v_re b5", "v_im b5"))


def paper(grid, scan, iterations, threshold):
    """Equations 10, 11, 20 and 21 from the flat profile. Yields each bus's voltage as its own area holds it."""
    size = len(grid.buses)
    whole = np.array([true_values(grid, scan, unit) for unit in np.vstack([np.eye(size), 1j * np.eye(size)])]).T
    owner = grid.buses.area[[grid.bus_row[bus] for bus in scan.bus]]
    h = [(whole / scan.sigma[:, None])[owner == area] for area in grid.areas]
    z = [(scan.value / scan.sigma)[owner == area] for area in grid.areas]
    holds = np.array([np.tile(matrix.any(axis=0).reshape(2, -1).any(axis=0), 2) for matrix in h])
    d = holds * (holds.sum(axis=0) - 1)
    x = holds * np.repeat([1.0, 0.0], size)
    s, p, o = x.copy(), x.copy(), [0 * readings for readings in z]
    for _ in range(iterations):
        new = np.zeros_like(x)
        for k, held in enumerate(holds):
            gain, right = h[k].T @ h[k] + PENALTY * np.diag(d[k]), h[k].T @ (z[k] - o[k]) + PENALTY * d[k] * p[k]
            new[k, held] = np.linalg.solve(gain[np.ix_(held, held)], right[held])
            residual = z[k] - h[k] @ new[k]
            o[k] = np.sign(residual) * np.maximum(np.abs(residual) - threshold, 0)
        mean = (new.sum(axis=0) - new) / np.maximum(d, 1)
        x, s, p = new, mean, p + mean - (x + s) / 2
        real, imaginary = np.split(np.where(holds, x, np.nan), 2, axis=1)
        yield (real + 1j * imaginary)[[grid.areas.index(area) for area in grid.buses.area], np.arange(size)]


def iterates(grid, scan, **options):
    run = trace(grid, scan, method="admm", penalty=PENALTY, **options)
    held = [snapshot.voltage for snapshot in run.snapshots]
    return [new for old, new in zip([0, *held], held, strict=False) if not np.array_equal(old, new, equal_nan=True)]


@pytest.mark.parametrize("problem", [ieee14, many_holders])
@pytest.mark.parametrize("wiring", [{}, {"links": "tree"}, {"coordinator": True}])
@pytest.mark.parametrize(("estimator", "threshold"), [("wls", np.inf), ("huber", 1.34)])
def test_iterates_are_the_papers(problem, wiring, estimator, threshold):
    grid, scan = problem()
    scan = scan.replace(value=scan.value + 0.2 * (np.arange(len(scan)) == 14))
    ours = iterates(grid, scan, estimator=estimator, max_rounds=130, **wiring)[:15]
    np.testing.assert_allclose(ours, list(paper(grid, scan, 15, threshold)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("without", [None, "11"])
def test_each_area_of_ieee14_is_near_the_central_estimate_by_iteration_20(without):
    grid, scan = ieee14(without)
    central = phasors(tieline.estimate(grid, scan, method="central", bad_data="off"))
    miss = iterates(grid, scan)[19] - central
    for area in grid.areas:
        held = miss[(grid.buses.area == area) & ~np.isnan(miss)]
        assert np.linalg.norm(held) / (2 * len(held)) < 1e-3
    assert phasors(tieline.estimate(grid, scan, method="admm", penalty=PENALTY)) == pytest.approx(central, abs=1e-5)
