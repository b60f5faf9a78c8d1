"""What the nodes' default resolution sends, hides and costs: python -m benchmarks.resolution [PART ...]

The parts are traffic, accuracy and doubt. All grids are fully metered, with the default options.
"""

import sys
from dataclasses import replace
from itertools import count, islice, pairwise, product

import numpy as np

import tieline
from benchmarks.cases import matpower_grid, phasors
from benchmarks.race import heading, require_agreement, row
from tieline.api import with_areas
from tieline.experiments.raw_readings import BYTES_A_READING
from tieline.experiments.reconstruction import ListenersModel, overhear
from tieline.model.area import split_grid
from tieline.model.options import NODE_RESOLUTION, Options
from tieline.simulation.field import Field
from tieline.simulation.load_curve import DRIFT, scaled
from tieline.simulation.meters import drifting_scans, simulate

TREES = {"Neighbours": False, "Coordinator": True}
_SCANS, _SCANS_A_DAY = 30, 96


def grids():
    yield "IEEE 118", tieline.read_grid("ieee118")
    yield "ACTIVSg2000", tieline.read_grid("activsg2000")
    yield "PEGASE 9241", with_areas(matpower_grid("case9241pegase"), 16)


def rising_scans(grid):
    plan = simulate(grid)
    return (simulate(scaled(grid, 1 + DRIFT * (number - _SCANS)), plan, seed=number) for number in count())


LOADS = {"Drifting": drifting_scans, "Rising": rising_scans}


def traffic():
    columns = "Raw, kB", "First, kB", "Steady, over raw", "Most", "Rounds", "Most", "Not steady", "Mean of all"
    heading(f"A first scan, and {_SCANS} clean ones after it", "Grid", "Loads", "Tree", "Resolution", *columns)
    for (title, grid), (loads, scans_of) in product(grids(), LOADS.items()):
        scans = list(islice(scans_of(grid), 1 + _SCANS))
        raw, central = BYTES_A_READING * len(scans[0]), phasors(tieline.estimate(grid, scans[-1], method="central"))
        for (tree, coordinator), resolution in product(TREES.items(), (NODE_RESOLUTION, 0)):
            results = list(map(tieline.Estimator(grid, coordinator=coordinator, resolution=resolution).run, scans))
            require_agreement(title, phasors(results[-1]), central)
            # A false alarm, and the scan after it, are not steady.
            steady = [now for last, now in pairwise(results) if not (last.bad_data_detected or now.bad_data_detected)]
            shares, rounds = [one.traffic.bytes / raw for one in steady], [one.rounds for one in steady]
            sizes = raw / 1e3, results[0].traffic.bytes / 1e3, np.median(shares), max(shares)
            mean = np.mean([one.traffic.bytes / raw for one in results[1:]])
            counts = int(np.median(rounds)), max(rounds), _SCANS - len(steady)
            row(title, loads, tree, f"{resolution:g}", *sizes, *counts, mean)


def differences(result, central):
    """The largest in the voltages; and as shares, in the error bars and in the normalised residuals above 0.1."""
    bars = [
        ("buses", "vm_sigma_pu"),
        ("buses", "va_sigma_deg"),
        ("branches", "p_from_sigma_mw"),
        ("branches", "q_to_sigma_mvar"),
    ]
    ours, theirs = (np.concatenate([getattr(getattr(one, t), c) for t, c in bars]) for one in (result, central))
    found, expected = result.measurements.normalized_residual, central.measurements.normalized_residual
    return (
        np.nanmax(np.abs(phasors(result) - phasors(central))),
        np.abs(ours[theirs > 0] / theirs[theirs > 0] - 1).max(),
        np.abs(found[expected > 0.1] / expected[expected > 0.1] - 1).max(),
    )


def day_with_a_trip(grid, scans=_SCANS_A_DAY, every=1):
    """Through the day a line's status is read. In the last quarter it has tripped."""
    field = Field(grid, ordinary=False)
    line = field.examples()[1]
    bus = grid.buses.id[grid.branches.from_bus[grid.branch_row[line]]]
    for number in range(1, scans + 1, every):
        tripped = number > 0.75 * scans
        status = field.plan.of(id=["status"], kind="status", bus=bus, branch=line, value=not tripped, sigma=np.nan)
        scan = field.read(number, opened=[line] * tripped).scan
        yield scan.concatenate([scan, status])


def accuracy():
    columns = "Voltages, p.u.", "Error bars, %", "Normalised residuals, %", "Scans with another verdict"
    heading("The largest difference from `central` over a day in which a line trips", "Grid", "Tree", *columns)
    for title, grid in islice(grids(), 2):
        scans = list(day_with_a_trip(grid))
        expected = list(map(tieline.Estimator(grid, method="central", tolerance=1e-11).run, scans))
        for tree, coordinator in TREES.items():
            found = list(map(tieline.Estimator(grid, coordinator=coordinator, resolution=NODE_RESOLUTION).run, scans))
            pairs = list(zip(found, expected, strict=True))
            voltages, *shares = np.max([differences(*pair) for pair in pairs], axis=0)
            verdicts = sum(bool((a.measurements.verdict != b.measurements.verdict).any()) for a, b in pairs)
            row(title, tree, voltages, *(100 * share for share in shares), verdicts)


def doubts(grid, options, scans):
    """Each area's reconstruction."""
    overheard = overhear(grid, islice(drifting_scans(grid), scans), grid.areas, options, most_seconds=60)
    return [ListenersModel(grid, area, overheard).reconstruction() for area in split_grid(grid).values()]


def doubt():
    columns = "Method", "Resolution", "Scans", "Median doubt, by area", "By the answer alone", "Cut tenfold", "Of"
    heading("What the listener is left with", "Grid", *columns)
    blurred = Options.of_nodes("exact")
    for title, grid in islice(grids(), 2):
        runs = [(replace(blurred, resolution=0), 1), *((blurred, scans) for scans in (1, 100, 1000))]
        others = [(Options(method=name), 1) for name in ("admm", "falcao", "falcao-diagonal") if len(grid.buses) < 500]
        for options, scans in runs + others:
            found = doubts(grid, options, scans)
            medians = (" ".join(f"{one.medians()[k]:.3f}" for one in found) for k in (0, 1))
            cut = sum(one.cut_tenfold() for one in found), sum(int(one.judged.sum()) for one in found)
            row(title, options.method, f"{options.resolution:g}", scans, *medians, *cut)


if __name__ == "__main__":
    parts = {"traffic": traffic, "accuracy": accuracy, "doubt": doubt}
    for part in sys.argv[1:] or parts:
        parts[part]()
