"""Wrong statuses, taps and reactances on IEEE 118 in three areas, fully metered: python -m benchmarks.model_errors"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import tieline
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.matrices import islands
from tieline.model.result import Result
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.plans import meter_plan

TAP_STEP = 0.00625
_FLOW_SIGMA_MW = 0.8


def changed(grid: Grid, row: int, column: str, value: float) -> Grid:
    values = getattr(grid.branches, column).copy()
    values[row] = value
    return replace(grid, branches=grid.branches.replace(**{column: values}))


def named(result: Result, *kinds: str) -> list[str | None]:
    return [finding.element for finding in result.findings if finding.kind in kinds]


def testable(grid: Grid) -> list[int]:
    """The branches that carry at least 10 sigmas, and whose loss splits nothing."""
    flows = tieline.estimate(grid, simulate(grid, noise=0), method="central").branches
    loaded = np.flatnonzero(np.hypot(flows.p_from_mw, flows.q_from_mvar) >= 10 * _FLOW_SIGMA_MW).tolist()
    return [row for row in loaded if islands(changed(grid, row, "in_service", False)).max() == 0]


def status_outcomes(grid: Grid, rows: list[int], truly_closed: bool, silent: bool) -> Iterator[str]:
    """With `silent`, the branch's own meters do not report."""
    plan = meter_plan(grid)
    for row in rows:
        opened, name = changed(grid, row, "in_service", False), grid.branches.id[row]
        truth, model = (grid, opened) if truly_closed else (opened, grid)
        try:
            scan = simulate(truth, plan.take(plan.branch != name) if silent else plan, seed=row)
        except InputError:
            yield "no power flow"
            continue
        result = tieline.estimate(model, scan)
        found = named(result, "wrong_status")
        if found != [name]:
            yield "among rivals" if name in named(result, "suspect_status") else "another named" if found else "missed"
        else:
            yield "named, a meter rejected" if "bad" in result.measurements.verdict else "named"


def false_alarms(grid: Grid, scans: int, bad_meters: int) -> Counter[str]:
    estimator, counts = tieline.Estimator(grid), Counter[str]()
    for seed in range(scans):
        result = estimator.run(corrupt(simulate(grid, seed=1000 + seed), bad_meters, seed=seed)[0])
        counts["status"] += bool(named(result, "wrong_status"))
        counts["parameter"] += bool(named(result, "wrong_parameter", "suspect_parameter"))
    return counts


def recovered(grid: Grid, row: int, column: str, stored: float, scans: int) -> tuple[float, float] | None:
    """The error and sigma of a parameter's last estimate, or None if it was not named."""
    estimator = tieline.Estimator(changed(grid, row, column, stored), parameters="track" if scans > 1 else "find")
    table = [estimator.run(simulate(grid, seed=100 * row + scan)) for scan in range(scans)][-1].parameters
    rows = np.flatnonzero((table.element == grid.branches.id[row]) & (table.name == column))
    return (table.estimate[rows[0]] - getattr(grid.branches, column)[row], table.sigma[rows[0]]) if len(rows) else None


def main() -> None:
    grid = tieline.read_grid("ieee118")
    rows = testable(grid)
    for truly_closed in False, True:
        for silent in False, True:
            counts = dict(Counter(status_outcomes(grid, rows, truly_closed, silent)))
            print(
                f"truly {'closed' if truly_closed else 'open'}, own meters {'silent' if silent else 'read'}: {counts}"
            )
    for bad_meters in 0, 1:
        print(
            f"of 100 scans with {bad_meters} bad meters, those that name a {dict(false_alarms(grid, 100, bad_meters))}"
        )

    taps = np.flatnonzero(grid.branches.tap != 1).tolist()
    found = [recovered(grid, row, "tap", grid.branches.tap[row] + 2 * TAP_STEP, 1) for row in taps]
    steps = [round(abs(one[0]) / TAP_STEP, 2) for one in found if one]
    print(f"taps two steps off: {len(steps)} of {len(taps)} named, with errors in steps of {np.round(steps, 2)}")

    lines = rows[::8]
    tracked = {row: recovered(grid, row, "x_pu", 1.3 * grid.branches.x_pu[row], 100) for row in lines}
    errors = np.array([(abs(one[0]), one[1]) / grid.branches.x_pu[row] for row, one in tracked.items() if one])
    print(
        f"reactances 30% off, 100 scans: {len(errors)} of {len(lines)} named, {np.sum(errors[:, 0] < 0.02)} within 2%; "
        f"median error {np.median(errors[:, 0]):.2%}, largest {np.max(errors[:, 0] / errors[:, 1]):.1f} sigmas"
    )


if __name__ == "__main__":
    main()
