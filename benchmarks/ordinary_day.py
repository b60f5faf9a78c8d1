"""A control room's scans: python -m benchmarks.ordinary_day [PART [GRID ...]], where PART is accuracy or cost.

The scans come from `../shared/telemetry/dirty.py`, which shares no code with Tieline, and knows the truth of each.
`trip` is its clean scan with one loaded branch open, whose status still reads closed.
"""

import importlib
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

import tieline
from benchmarks.cases import phasors
from tieline.experiments.raw_readings import BYTES_A_READING
from tieline.model.options import NODE_RESOLUTION

SEEDS = {"case118": 10, "case_RTS_GMLC": 10, "case1354pegase": 10, "case_ACTIVSg2000": 3}
QUIET = "background", "misstated", "understated", "impedance", "skew"
_EVENTS = (
    "bad_meter",
    "suspect_meter",
    "_status",
    "_parameter",
    "failed_source",
    "rotated_phasors",
    "out_of_step",
    "ambiguous_flow",
)
# PEGASE 1354 is one area as it comes.
_AREAS = {"case1354pegase": 4}


def generator():
    sys.path.append(str(Path(__file__).resolve().parents[2] / "shared" / "telemetry"))
    return importlib.import_module("dirty")


def events(result):
    return {(finding.kind, finding.element) for finding in result.findings if finding.kind.endswith(_EVENTS)}


def is_possible(parameters):
    ratio = parameters.estimate / np.where(parameters.stored == 0, np.nan, parameters.stored)
    return not ((ratio < 0) & np.isin(parameters.name, ("tap", "r_pu", "x_pu", "b_pu"))).any()


def outcome(dirty, name, condition, seed):
    """Counts for one scan, and the share of the truth that its 95% bars cover."""
    if condition == "trip":
        lost = dirty.lose(dirty.stock(name), 1, np.random.default_rng(seed))
        day = dirty.generate(name, dirty.Dirt(), seed, tripped=lost, reported=False)
    else:
        day = dirty.generate(name, dirty.CONDITIONS[condition], seed)
    grid = tieline.read_grid(day.grid)
    scan = tieline.read_measurements(day.rows(), grid)
    central, exact = (tieline.estimate(grid, scan, method=way, areas=_AREAS.get(name)) for way in ("central", "exact"))
    score, same = dirty.score(day, central), events(central) == events(exact)
    if not central.converged:
        return Counter(scans=1, lost=1)
    named = {element for kind, element in events(central) if kind in ("wrong_status", "suspect_status")}
    counts = {key: score[key] for key in ("coverage", "good_bad", "wrong", "statuses")}
    return Counter(
        counts,
        scans=1,
        lost=int(not exact.converged),
        good=int((day.cause == "").sum()),
        found=score["found"] + score["doubted"],
        flagged=int(central.bad_data_detected),
        false_status=int(bool(score["status_false"])),
        named=len(named & {*day.wrong_statuses}),
        impossible=int(not is_possible(central.parameters)),
        cut_short=int("search_cut_short" in score["findings"]),
        same=int(same),
        apart=int(same and not np.nanmax(np.abs(phasors(central) - phasors(exact))) < 1e-6),
    )


def accuracy(dirty, names):
    print(
        "| Grid | Condition | Bars cover | Flagged | Good meters `bad` | Wrong meters named | Statuses named | False |"
    )
    print("|---|---|---|---|---|---|---|---|")
    whole = Counter()
    for name in names:
        rows = {}
        for condition in [*dirty.CONDITIONS, "trip"]:
            rows[condition] = Counter()
            for seed in range(SEEDS[name]):
                rows[condition].update(outcome(dirty, name, condition, seed))
            whole.update(rows[condition])
            print(_row(name, condition, rows[condition]), flush=True)
        print(_row(name, "the five without faults", sum((rows[condition] for condition in QUIET), Counter())))
    keys = "lost", "impossible", "false_status", "cut_short", "same", "apart"
    print(f"\nOf {whole['scans']} scans:", {key: whole[key] for key in keys})


def _row(name, condition, n):
    return (
        f"| {name} | {condition} | {n['coverage'] / n['scans']:.1%} | {n['flagged']} of {n['scans']} "
        f"| {n['good_bad']} of {n['good']} | {n['found']} of {n['wrong']} | {n['named']} of {n['statuses']} "
        f"| {n['false_status']} |"
    )


def _series(dirty, name, dirt, seed, count=6, **options):
    """The seconds and the result of each scan of a series, in which the load rises by 0.1% a scan."""
    days = [dirty.generate(name, dirt, seed, moment=k, load=1 + 0.001 * k) for k in range(count)]
    grid = tieline.read_grid(days[0].grid)
    scans = [tieline.read_measurements(day.rows(), grid) for day in days]
    start, estimator, runs = time.perf_counter(), tieline.Estimator(grid, **options), []
    for scan in scans:
        result = estimator.run(scan)
        runs.append((time.perf_counter() - start, result))
        start = time.perf_counter()
    return runs


def cost(dirty, names):
    """Times are `central`'s over those of a clean scan of the same meters. Each is a median, and then the largest."""
    print("| Grid | Steady `background` | First `mixed` | Its rounds | Lasting faults | Steady bytes over raw |")
    print("|---|---|---|---|---|---|")
    mixed, background = dirty.CONDITIONS["mixed"], dirty.CONDITIONS["background"]
    lasting = dirty.replace(mixed, gross=0)
    plan = dirty.Dirt(ammeters=mixed.ammeters, pmus=mixed.pmus, pmu_frame=mixed.pmu_frame)
    _series(dirty, "case118", mixed, 0, 1, method="central")  # loads the kernels

    def times(dirt, seed, count=6):
        return [seconds for seconds, _ in _series(dirty, name, dirt, seed, count, method="central")]

    for name in names:
        rows, areas = [], _AREAS.get(name)
        for seed in range(SEEDS[name]):
            clean, alike = times(dirty.Dirt(), seed), times(plan, seed)
            ((_, first),) = _series(dirty, name, mixed, seed, 1, areas=areas)
            nodes = _series(dirty, name, background, seed, areas=areas, resolution=NODE_RESOLUTION)[2:]
            raw = BYTES_A_READING * len(nodes[0][1].measurements)
            rows.append(
                [
                    np.median(times(background, seed)[2:]) / np.median(clean[2:]),
                    times(mixed, seed, 1)[0] / alike[0],
                    first.rounds,
                    np.median(times(lasting, seed)[2:]) / np.median(alike[2:]),
                    np.median([result.traffic.bytes for _, result in nodes]) / raw,
                ]
            )
        cells = (f"{np.median(column):.3g} ({max(column):.3g})" for column in zip(*rows, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    part, *chosen = sys.argv[1:] or [None]
    for run in accuracy, cost:
        if part in (None, run.__name__):
            run(generator(), chosen or list(SEEDS))
