"""Sihag's three experiments, on the bundled 14-node network: plain ADMM, bad data, and faulty sensors."""

from dataclasses import replace

import numpy as np

from tieline import estimate_linear, read_linear
from tieline.api.linear import run_areas
from tieline.distributed.tree import total
from tieline.methods.linear.local import LocalProblem
from tieline.methods.linear.solver import LinearSolver
from tieline.model.options import Options

CASE = read_linear("sihag14")
HOLDERS = CASE.holders()
TRIALS, ROBUST_TRIALS = 100, 40
ITERATIONS = (1, 5, 10, 20, 100)
# The paper's N(0, 0.01), read as a variance. It gives no penalty; this is a beta of 1 in its unweighted objective.
SIGMA = 0.1
PENALTY = 1 / SIGMA**2


def draw(random, sigma, lost=(), density=0.0):
    """A network with fresh readings, its true states, and its bad (area, sensor)s.

    Two areas that hold one sensor get the same noise. Bad data is drawn for each area, as in the paper.
    """
    truth = dict(zip(HOLDERS, random.uniform(-1, 1, len(HOLDERS)), strict=True))
    noise = {sensor: random.normal(0, sigma) for area in CASE.areas for sensor in area.sensors}
    areas, bad = [], set()
    for area in CASE.areas:
        sees = [[(sensor, state) not in lost for state in area.states] for sensor in area.sensors]
        readings = area.matrix * sees @ [truth[state] for state in area.states] + [noise[s] for s in area.sensors]
        hit = random.random(len(sees)) < density
        readings += hit * random.choice([-1, 1], len(sees)) * random.uniform(1, 2, len(sees))
        bad |= {(area.id, area.sensors[row]) for row in np.flatnonzero(hit)}
        areas.append(replace(area, readings=readings, sigmas=np.full(len(sees), sigma)))
    return replace(CASE, areas=tuple(areas)), truth, bad


def squared_errors(copies, truth):
    """Equation 28 for one trial, by area."""
    return [
        sum((value - truth[state]) ** 2 for state, value in zip(area.states, values, strict=True))
        for area, values in zip(CASE.areas, copies, strict=True)
    ]


def copies_of(result):
    values = dict(zip(result.states.id, result.states.value, strict=True))
    return [[values[state] for state in area.states] for area in CASE.areas]


async def iterates(tree, area, options):
    solver = await LinearSolver.begin(tree, area, options)
    consensus, course = solver.consensus, []
    slots, penalty = consensus.sharing.slots, solver.penalty
    local = LocalProblem(solver.matrix, solver.readings, slots, penalty, np.inf, solver.states)
    for _ in range(max(ITERATIONS)):
        await consensus.step(tree, local)
        course.append(solver.states / solver.scale)
    await total(tree, "end")
    return course


def plain():
    random, rows = np.random.default_rng(1), {}
    for _ in range(TRIALS):
        network, truth, _ = draw(random, SIGMA)
        courses, _, _ = run_areas(network, Options(method="admm", penalty=PENALTY), iterates)
        estimates = {"Each area alone": [np.linalg.lstsq(area.matrix, area.readings)[0] for area in network.areas]}
        estimates |= {f"ADMM, iteration {k}": [course[k - 1] for course in courses] for k in ITERATIONS}
        estimates["ADMM, default settings"] = copies_of(estimate_linear(network))
        for label, copies in estimates.items():
            pairs = list(zip(network.areas, copies, strict=True))
            objective = sum(((area.readings - area.matrix @ values) ** 2).sum() / 2 for area, values in pairs)
            held = [dict(zip(area.states, values, strict=True)) for area, values in pairs]
            shared = [[values[s] for values in held if s in values] for s in HOLDERS if len(HOLDERS[s]) > 1]
            rows.setdefault(label, []).append(
                [objective, np.var(shared, axis=1).mean(), *squared_errors(copies, truth)]
            )
    paper = {"Each area alone": "8e-04", "ADMM, iteration 100": "1.7e-04"}
    lines = []
    for label, trials in rows.items():
        objective, variance, *errors = np.mean(trials, axis=0)
        # A result holds one value for each state.
        spread = "" if "default" in label else f"{variance:.1e}"
        lines.append([label, f"{objective:.4f}", spread, paper.get(label, ""), *(f"{e:.4f}" for e in errors)])
    areas = [f"Error, area {area.id}" for area in CASE.areas]
    return table(["Estimate", "Objective (5)", "Variance of shared states", "Paper's", *areas], lines)


def compare(draws, modes):
    """`draws` holds (network, truth, what is wrong). Errors are over the states that every mode gives a value."""
    results = [[estimate_linear(network, robust=mode) for mode in modes] for network, _, _ in draws]
    lines = []
    for k, mode in enumerate(modes):
        figures = []
        for (_, truth, wrong), trial in zip(draws, results, strict=True):
            result, sensors = trial[k], trial[k].sensors
            common = np.isfinite([other.states.value for other in trial]).all(axis=0)
            error = ((result.states.value - list(truth.values()))[common] ** 2).sum()
            bad = sensors.take(sensors.verdict == "bad")
            named = {*zip(bad.area, bad.id, strict=True), *((f.sensor, f.state) for f in result.faults if f.certain)}
            doubtful = sum(not fault.certain for fault in result.faults)
            gaps = np.isnan(result.states.value).sum()
            counts = [len(named & wrong), len(named - wrong), doubtful, len(wrong), gaps, result.converged]
            figures.append([result.objective, error, result.rounds, *counts])
        objective, error, rounds = np.nanmean(figures, axis=0)[:3]
        right, false, doubtful, present, gaps, converged = np.sum(figures, axis=0)[3:].astype(int)
        objective *= draws[0][0].areas[0].sigmas[0] ** 2 / 2
        lines.append(
            [
                *(f"`{mode}`", f"{objective:.4f}", f"{error:.4f}", f"{right} of {present}"),
                *(false, doubtful, gaps, converged, f"{rounds:.0f}"),
            ]
        )
    headings = ["Named rightly", "Named wrongly", "Uncertain faults", "Null states", "Converged", "Rounds"]
    return table(["`robust`", "Half the squared residuals", "Squared error", *headings], lines)


def bad_data():
    random = np.random.default_rng(2)
    return compare([draw(random, SIGMA, density=0.1) for _ in range(ROBUST_TRIALS)], ["off", "bad-data"])


def faulty_sensors(sigma):
    random, draws = np.random.default_rng(3), []
    entries = [
        (area.sensors[row], area.states[column])
        for area in CASE.areas
        for row, column in np.argwhere(area.matrix)
        if len(HOLDERS[area.states[column]]) == 1
    ]
    for _ in range(ROBUST_TRIALS):
        lost = {entries[k] for k in random.choice(len(entries), 4, replace=False)}
        draws.append((*draw(random, sigma, lost)[:2], lost))
    return compare(draws, ["off", "relaxed", "greedy"])


def table(headings, lines):
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in [headings, ["---"] * len(headings), *lines])


def report() -> str:
    sections = {
        f"ADMM against independent areas ({TRIALS} trials)": plain(),
        f"Bad data of 10 to 20 sigmas in 10% of readings ({ROBUST_TRIALS} trials)": bad_data(),
        f"Four faulty sensors, sigma 0.1 ({ROBUST_TRIALS} trials)": faulty_sensors(SIGMA),
        f"Four faulty sensors, sigma 0.01 ({ROBUST_TRIALS} trials)": faulty_sensors(0.01),
    }
    return "\n\n".join(f"### {title}\n\n{body}" for title, body in sections.items()) + "\n"
