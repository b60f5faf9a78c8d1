"""Falcao, Wu and Murphy (1995) in kind: Table 2 (schemes), Table 3 (accuracy) and Figure 2 (tracking).

The paper gives neither its partitions nor its meters. These have its numbers of areas and its redundancies.
"""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from tieline import Estimator, read_grid
from tieline.api import with_areas
from tieline.experiments.tracing import Tracer
from tieline.methods.falcao import schemes
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow

TRIALS = 10
PAPERS_OPTIONS = {"tolerance": 1e-4, "bad_data": "off"}
# From Table 1: the grid, its areas and its redundancy.
CASES = {
    "A1": ("ieee14", 3, 1.7),
    "A2": ("ieee14", 3, 2.7),
    "B1": ("ieee30", 2, 1.4),
    "B2": ("ieee30", 2, 2.4),
    "C1": ("ieee118", 3, 1.5),
    "C2": ("ieee118", 3, 2.5),
}
# Scheme, intermediate tolerance, iterations (local/constraints) and J.
TABLE_2 = [
    ("S1", None, "7/7", 128.3),
    ("S2", None, "5/2", 0.48),
    ("S3", 0.1, "1.9/2, 2/2, 1.6/2", 27.3),
    ("S3", 0.01, "2.7/2, 2.3/2", 0.46),
    ("S3", 0.001, "3.7/2, 3.3/2", 0.47),
]
TABLE_3 = {
    ("J", "ISE"): (0.64, 0.38, 0.83, 0.34, 0.72, 0.39),
    ("J", "ASE"): (0.71, 0.48, 0.86, 0.38, 0.74, 0.55),
    ("J", "DSE"): (0.74, 0.46, 0.85, 0.35, 0.73, 0.52),
    ("J", "falcao"): None,
    ("Mean angle error, %", "ISE"): (2.18, 0.80, 0.27, 0.30, 0.22, 0.18),
    ("Mean angle error, %", "ASE"): (0.99, 1.22, 1.73, 0.26, 0.69, 0.23),
    ("Mean angle error, %", "DSE"): (2.72, 1.13, 1.69, 0.25, 0.68, 0.24),
    ("Mean magnitude error, %", "ISE"): (1.00, 0.39, 0.18, 0.10, 0.15, 0.12),
    ("Mean magnitude error, %", "ASE"): (0.99, 1.01, 0.92, 0.13, 0.38, 0.15),
    ("Mean magnitude error, %", "DSE"): (0.99, 0.70, 0.90, 0.12, 0.37, 0.15),
    ("Largest boundary gap, p.u.", "ASE"): (0.015, 0.023, 0.021, 0.003, 0.024, 0.003),
}
# The published IEEE 118 has its reference at 30 degrees, which matters to an angle's error in per cent.
REFERENCE_DEG = {"ieee118": 30}


def case(name):
    """Flows on a spanning tree of each area and on each tie, a magnitude in each area, and then meters at random.

    As in the paper, no boundary bus has an injection meter.
    """
    source, areas, redundancy = CASES[name]
    grid, random = with_areas(read_grid(source), areas), np.random.default_rng(0)
    area, size = grid.buses.area, len(grid.buses)
    ends = np.stack([grid.branches.from_bus, grid.branches.to_bus])
    tie, joined = area[ends[0]] != area[ends[1]], DisjointSet(range(size))
    needed, spare = [], []
    for k in random.permutation(len(tie)):
        first, second = ([(kind, bus, grid.branches.id[k]) for kind in "pq"] for bus in random.permutation(ends[:, k]))
        (needed if tie[k] or joined.merge(*ends[:, k]) else spare).append(first)
        spare.append(second)
    magnitudes = [random.choice(np.flatnonzero(area == own)) for own in grid.areas]
    for bus in range(size):
        (needed if bus in magnitudes else spare).append([("vm", bus, "")])
        if bus not in ends[:, tie]:
            spare.append([(kind, bus, "") for kind in "pq"])
    meters = [meter for group in needed for meter in group]
    for k in random.permutation(len(spare)):
        if len(meters) < redundancy * (2 * size - 1):
            meters += spare[k]
    kind, bus, branch = zip(*meters, strict=True)
    sigma = [0.004 if k == "vm" else (0.008 if on else 0.01) * grid.base_mva for k, _, on in meters]
    ids = [str(k) for k in range(len(meters))]
    return grid, Measurements.of(id=ids, kind=kind, bus=grid.buses.id[list(bus)], branch=branch, sigma=sigma)


def owners(grid, plan):
    return grid.buses.area[[grid.bus_row[bus] for bus in plan.bus]]


def squared_errors(estimates, grid, plan, truth):
    """Their mean is the paper's J."""
    return ((estimates - true_values(grid, plan, truth)) / plan.sigma) ** 2


def together(estimator, scan):
    """The meters' estimates, the angles and the magnitudes."""
    result = estimator.run(scan)
    assert result.converged, result.findings
    return result.measurements.estimate, np.radians(result.buses.va_deg), result.buses.vm_pu


def apart(estimators, grid, scan):
    """As `together`, from each area's meters alone with references matched at the boundary, and the largest gap."""
    estimates, states = np.empty(len(scan)), []
    for name, estimator in estimators.items():
        own = owners(grid, scan) == name
        estimates[own], *state = together(estimator, scan.take(own))
        states.append(state)
    angle, magnitude = np.transpose(states, (1, 0, 2))
    owner, buses = np.array([list(estimators).index(name) for name in grid.buses.area]), np.arange(len(grid.buses))
    holder, bus = np.nonzero(np.isfinite(angle) & (np.arange(len(angle))[:, None] != owner))
    pairs = np.eye(len(angle))[holder] - np.eye(len(angle))[owner[bus]]
    turns = np.linalg.lstsq(pairs, angle[owner[bus], bus] - angle[holder, bus])[0]
    gap = np.abs(magnitude[holder, bus] - magnitude[owner[bus], bus]).max()
    return estimates, angle[owner, buses] + turns[owner], magnitude[owner, buses], gap


def accuracy(name):
    grid, plan = case(name)
    truth, reference = power_flow(grid), grid.buses.reference
    true_angle = np.angle(truth / truth[reference])
    scale = np.abs(true_angle + np.radians(REFERENCE_DEG.get(CASES[name][0], 0)))[~reference]
    alone = {area: Estimator(grid, areas=1, method="falcao", **PAPERS_OPTIONS) for area in grid.areas}
    joint = {
        "ISE": Estimator(grid, areas=1, method="falcao", **PAPERS_OPTIONS),
        "DSE": Estimator(grid, method="falcao-diagonal", **PAPERS_OPTIONS),
        "falcao": Estimator(grid, method="falcao", **PAPERS_OPTIONS),
    }
    figures = {}
    for seed in range(TRIALS):
        scan = simulate(grid, plan, seed=seed, voltage=truth)
        *separate, gap = apart(alone, grid, scan)
        figures.setdefault(("Largest boundary gap, p.u.", "ASE"), []).append(gap)
        runs = {"ASE": separate} | {label: together(estimator, scan) for label, estimator in joint.items()}
        for label, (estimates, angle, magnitude) in runs.items():
            for index, errors in {
                "J": squared_errors(estimates, grid, plan, truth),
                "Mean angle error, %": 100 * np.abs(angle - angle[reference] - true_angle)[~reference] / scale,
                "Mean magnitude error, %": 100 * np.abs(magnitude / np.abs(truth) - 1),
            }.items():
                figures.setdefault((index, label), []).append(errors.mean())
    return {key: np.mean(values) for key, values in figures.items()}


def table_2():
    grid, plan = case("A2")
    truth, rows = power_flow(grid), []
    for scheme, intermediate, iterations, paper in TABLE_2:
        row = [scheme, intermediate or "", iterations, paper]
        for method in "falcao-diagonal", "falcao":
            tracer, figures = Tracer(grid, method=method, scheme=scheme, **PAPERS_OPTIONS), []
            for seed in range(TRIALS):
                with patch.object(schemes, "INTERMEDIATE_TOLERANCE", intermediate):
                    run = tracer.trace(simulate(grid, plan, seed=seed, voltage=truth))
                errors = squared_errors(run.result.measurements.estimate, grid, plan, truth)
                figures.append((run.result.iterations, len(run.snapshots), errors.mean()))
            local, joined, fit = np.mean(figures, axis=0)
            row += [f"{local:.1f}/{joined:.1f}", f"{fit:.2f}"]
        rows.append(row)
    names = ("Paper", "`falcao-diagonal`", "`falcao`")
    return table(["Scheme", "Intermediate tolerance", *(h for n in names for h in (f"{n}: iterations", "J"))], rows)


def table_3():
    ours, rows = [accuracy(name) for name in CASES], []
    for key, paper in TABLE_3.items():
        digits = 3 if "gap" in key[0] else 2
        beside = [f" ({value:.{digits}f})" for value in paper] if paper else [""] * len(ours)
        rows.append([*key, *(f"{one[key]:.{digits}f}{other}" for one, other in zip(ours, beside, strict=True))])
    return table(["Index", "Estimator", *CASES], rows)


def tracking():
    """J of the last area's meters, while the load grows by 1% an interval."""
    grid, plan = case("A2")
    last, buses = owners(grid, plan) == grid.areas[-1], grid.buses
    loaded = (buses.replace(load_mw=buses.load_mw * 1.01**k, load_mvar=buses.load_mvar * 1.01**k) for k in range(11))
    truths, rows = [power_flow(replace(grid, buses=table)) for table in loaded], []
    variants = ("Full iteration", False, False), ("One iteration", True, False), ("One, with old readings", True, True)
    for label, tracks, stale in variants:
        estimator = Estimator(grid, method="falcao-diagonal", tracking=tracks, **PAPERS_OPTIONS)
        fits, iterations = np.zeros((2, TRIALS, len(truths)))
        for trial in range(TRIALS):
            scans = [simulate(grid, plan, seed=100 * trial + k, voltage=truth) for k, truth in enumerate(truths)]
            for k, (scan, truth) in enumerate(zip(scans, truths, strict=True)):
                readings = np.where(last & stale, scans[0].value, scan.value)
                result = estimator.run(scan.replace(value=readings), cold=k == 0)
                fits[trial, k] = squared_errors(result.measurements.estimate, grid, plan, truth)[last].mean()
                iterations[trial, k] = result.iterations
        rows.append([label, f"{iterations[:, 1:].mean():.1f}", *(f"{fit:.2f}" for fit in fits.mean(axis=0)[::2])])
    return table(["Scheme", "Iterations", *(f"J at {k}" for k in range(0, len(truths), 2))], rows)


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def report() -> str:
    return "\n\n".join(
        [
            f"Table 2: the schemes on case A2, as means of {TRIALS} scans. Iterations are all/with constraints.",
            table_2(),
            "Table 3: integrated (ISE), independent (ASE) and distributed (DSE) estimates, the paper's in brackets.",
            table_3(),
            "Figure 2: one area of case A2 under `falcao-diagonal`, by interval, as the load grows by 1% in each.",
            tracking(),
        ]
    )
