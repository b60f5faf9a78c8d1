"""Kekatos and Giannakis (2013): Tables I and II, the error curves, and the default method on AC grids."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import tieline
from benchmarks.cases import matpower_grid, phasors
from tieline.experiments.tracing import trace
from tieline.model.grid import Branches, Buses, Generators
from tieline.simulation.meters import simulate
from tieline.simulation.power_flow import power_flow

PENALTY = 1e4
# The bad phasors of Table II's scenarios: the currents on lines 4-7 and 10-11, and the voltage at bus 5.
SCENARIOS = {"S0": [], "S1": ["i8"], "S2": ["i8", "v5"], "S3": ["i8", "v5", "i18"]}
TABLE_II = {
    "S0": (0.0278, 0.0278, 0.0286, 0.0281),
    "S1": (0.0313, 0.0318, 0.0331, 0.0322),
    "S2": (0.0336, 0.1431, 0.0404, 0.0390),
    "S3": (0.0367, 0.1434, 0.0407, 0.0390),
}
TABLE_I = {"IEEE 14": (3.4e-3, 3.1e-3, 1.0e-3), "IEEE 118": (4.1e-4, 4.0e-4, 2.2e-4)}
PLAIN = {"bad_data": "off", "uncertainty": False}


def ieee14():
    grid = tieline.read_grid("ieee14")
    return grid, tieline.read_measurements(Path(__file__).parents[2] / "cases" / "ieee14" / "pmu.csv", grid)


def ieee118():
    """The paper's 77 voltages and 205 currents. It lists none, so they are drawn until they observe the grid."""
    grid, random = tieline.read_grid("ieee118"), np.random.default_rng(0)
    while True:
        plan = random_phasors(grid, 77, 205, random)
        if tieline.estimate(grid, simulate(grid, plan), method="central", **PLAIN).observable:
            return grid, plan


def random_phasors(grid, voltages, currents, random):
    terminals = random.choice(2 * len(grid.branches), currents, replace=False)
    ends = np.concatenate([grid.branches.from_bus, grid.branches.to_bus])[terminals]
    places = [("v", bus, "") for bus in random.choice(grid.buses.id, voltages, replace=False)]
    places += zip("i" * currents, grid.buses.id[ends], np.tile(grid.branches.id, 2)[terminals], strict=True)
    return phasor_plan(places)


def phasor_plan(places):
    rows = [
        (f"{quantity}{k}_{part}", f"{quantity}_{part}", bus, branch, 0.01 if quantity == "v" else 0.02)
        for k, (quantity, bus, branch) in enumerate(places)
        for part in ("re", "im")
    ]
    return tieline.Measurements.of(
        **dict(zip(("id", "kind", "bus", "branch", "sigma"), zip(*rows, strict=True), strict=True))
    )


def grid_of_grids():
    """IEEE 14 in place of each bus of IEEE 300, whose branches join buses drawn at random, and its true voltages.

    Every area has the voltages of IEEE 14 and its PMU plan, which observes it. Each tie line's current is read too.
    """
    (small, plan), large, random = ieee14(), matpower_grid("case300"), np.random.default_rng(0)
    areas, ties = range(300), large.branches
    buses = Buses.concatenate(
        [replace(small.buses, id=f"{k}." + small.buses.id, area=np.full(14, str(k), object)) for k in areas]
    )
    inner = small.branches
    ends = 14 * np.stack([ties.from_bus, ties.to_bus]) + random.integers(14, size=(2, len(ties)))
    branches = [
        replace(inner, id=f"{k}." + inner.id, from_bus=inner.from_bus + 14 * k, to_bus=inner.to_bus + 14 * k)
        for k in areas
    ]
    branches.append(replace(ties, id="tie" + ties.id, from_bus=ends[0], to_bus=ends[1]))
    grid = tieline.Grid(
        replace(buses, reference=np.arange(4200) == 0), Branches.concatenate(branches), Generators.of(id=["g"], bus=[0])
    )
    pairs = list(zip(plan.kind, plan.bus, plan.branch, strict=True))[::2]
    places = [(kind[0], f"{k}.{bus}", branch and f"{k}.{branch}") for k in areas for kind, bus, branch in pairs]
    places += zip("i" * len(ties), buses.id[ends[0]], "tie" + ties.id, strict=True)
    return grid, phasor_plan(places), np.tile(power_flow(small), 300)


def belongs(scan, names):
    return np.isin([name.rsplit("_", 1)[0] for name in scan.id], names)


def spoiled(scan, bad):
    return scan.replace(value=np.where(bad, 1.2, 1) * scan.value)


def a_tenth(scan):
    pairs = len(scan) // 2
    return np.repeat(np.random.default_rng(1).permutation(pairs) < pairs // 10, 2)


def table_one():
    """The error's expected 2-norm over the number of states, at the buses that all three estimators can see.

    It comes from the covariances, as the first two differ by less than the noise of the paper's 100 scans.
    """
    lines = ["| Grid | Internal | Local | Global |", "|---|---|---|---|"]
    for name, (grid, plan) in {"IEEE 14": ieee14(), "IEEE 118": ieee118()}.items():
        area, scan = grid.buses.area, simulate(grid, plan, noise=0)
        ties = grid.branches.id[area[grid.branches.from_bus] != area[grid.branches.to_bus]]
        estimators = (scan.take(~np.isin(scan.branch, ties)), "independent"), (scan, "independent"), (scan, "central")
        tables = [tieline.estimate(grid, meters, method=method).buses for meters, method in estimators]
        variances = np.array([t.vm_sigma_pu**2 + (t.vm_pu * np.radians(t.va_sigma_deg)) ** 2 for t in tables])
        seen = np.isfinite(variances).all(axis=0)
        ours = np.sqrt(variances[:, seen].sum(axis=1)) / (2 * seen.sum())
        lines.append(row(name, *(f"{a:.3e} ({b:.1e})" for a, b in zip(ours, TABLE_I[name], strict=True))))
    return "\n".join(lines)


def table_two(runs):
    grid, plan = ieee14()
    truth = power_flow(grid)
    scans = [simulate(grid, plan, seed=seed, voltage=truth) for seed in range(runs)]
    lines = [
        "| Scenario | Genie-aided | Least squares | Largest normalised residual | Huber |",
        "|---|---|---|---|---|",
    ]
    for name, names in SCENARIOS.items():
        bad, cells = belongs(plan, names), []
        estimators = PLAIN, PLAIN, {"threshold": 3.0}, PLAIN | {"estimator": "huber"}
        for k, (options, paper) in enumerate(zip(estimators, TABLE_II[name], strict=True)):
            estimator, rows = tieline.Estimator(grid, method="central", **options), ~bad | (k > 0)
            results = (estimator.run(spoiled(scan, bad).take(rows)) for scan in scans)
            ours = np.mean([np.linalg.norm(phasors(result) - truth) for result in results])
            cells.append(f"{ours:.4f} ({paper:.4f}, {ours / paper - 1:+.0%})")
        lines.append(row(name, *cells))
    return "\n".join(lines)


def error_curve(grid, scan, over=np.max, **options):
    """By iteration, the paper's error to the central estimate: an area's 2-norm over its number of states.

    It is taken over the own buses that the area's meters touch. Also gives the result, and the CPU's seconds.
    """
    central = phasors(
        tieline.estimate(grid, scan, method="central", estimator=options.get("estimator", "wls"), **PLAIN)
    )
    started, area = time.process_time(), np.unique(grid.buses.area, return_inverse=True)[1]
    run = trace(grid, scan, method="admm", **options)
    seconds, curve, last = time.process_time() - started, [], None
    for snapshot in run.snapshots:
        # The rounds in which the areas only confer repeat the last iterate.
        if last is None or not np.array_equal(snapshot.voltage, last, equal_nan=True):
            miss, last = np.abs(snapshot.voltage - central) ** 2, snapshot.voltage
            curve.append(over(np.sqrt(np.bincount(area, np.nan_to_num(miss))) / np.bincount(area, 2 * (miss >= 0))))
    return np.array(curve), run.result, np.abs(phasors(run.result) - central).max(), seconds


def curves():
    (small, plan), (medium, random_plan), (large, large_plan, voltage) = ieee14(), ieee118(), grid_of_grids()
    few, more, most = simulate(small, plan), simulate(medium, random_plan), simulate(large, large_plan, voltage=voltage)
    huber = {"estimator": "huber"}
    experiments = [
        ("IEEE 14", "10 to 15", small, few, {}),
        ("IEEE 14 without line 6-11's meter", "converges", small, few.take(~belongs(few, ["i11"])), {}),
        ("IEEE 14, S3, Algorithm 1", "30", small, spoiled(few, belongs(few, SCENARIOS["S3"])), huber),
        ("IEEE 118", "5 to 10", medium, more, {"max_rounds": 200}),
        ("IEEE 118, 10% bad, Algorithm 1", "10", medium, spoiled(more, a_tenth(more)), huber | {"max_rounds": 200}),
        ("4,200 buses, mean of areas", "10", large, most, {"over": np.mean, "max_rounds": 100}),
        (
            "4,200 buses, 10% bad, Algorithm 1",
            "20",
            large,
            spoiled(most, a_tenth(most)),
            huber | {"over": np.mean, "max_rounds": 100},
        ),
    ]
    lines = [
        "| Experiment | Iterations to 1e-3 (paper) | Error at 20 | Rounds | Last error | Converged | CPU seconds |",
        "|---|---|---|---|---|---|---|",
    ]
    for name, paper, grid, scan, options in experiments:
        curve, result, _, seconds = error_curve(grid, scan, penalty=PENALTY, **options)
        reached = f"{np.flatnonzero(np.r_[1, curve] >= 1e-3)[-1] + 1} ({paper})"
        ending = result.rounds, f"{curve[-1]:.1e}", "yes" if result.converged else "no"
        lines.append(row(name, reached, f"{curve[:20][-1]:.1e}", *ending, f"{seconds:.1f}"))
    return "\n".join(lines)


def defaults():
    lines = ["| Grid | Areas | Rounds | Largest error to central, p.u. | CPU seconds |", "|---|---|---|---|---|"]
    grids = {name: tieline.read_grid(name) for name in ("ieee118", "activsg2000")}
    cases = [(f"{name}, fully metered", grid, simulate(grid)) for name, grid in grids.items()]
    large, plan, voltage = grid_of_grids()
    for name, grid, scan in [*cases, ("4,200 buses, phasors", large, simulate(large, plan, voltage=voltage))]:
        _, result, error, seconds = error_curve(grid, scan)
        lines.append(row(name, len(grid.areas), result.rounds, f"{error:.1e}", f"{seconds:.1f}"))
    return "\n".join(lines)


def row(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def report() -> str:
    return "\n\n".join(
        [
            "Table I: error of a state in p.u. The paper's figures are in brackets.",
            table_one(),
            "Table II: mean 2-norm of the error on IEEE 14, over 1,000 scans.",
            table_two(1000),
            "The plain iteration with penalty 1e4: the worst area's error to the central estimate.",
            curves(),
            "Default options.",
            defaults(),
        ]
    )
