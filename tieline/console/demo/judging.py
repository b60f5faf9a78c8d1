"""A group's estimate against the truth, and against one computer that holds the same meters."""

from typing import Any

import numpy as np

from tieline.api import estimate
from tieline.console.demo.visit import Run
from tieline.experiments.comparison import distance, phasors
from tieline.experiments.raw_readings import BYTES_A_READING
from tieline.model.methods import METHODS
from tieline.simulation.field import Field, Moment

_MOST_ROUNDS_SHOWN = 200


def judged(field: Field, moment: Moment, run: Run) -> dict[str, Any]:
    """The run's summary with its errors, which are null where there is nothing to compare."""
    record, grid = dict(run.record), field.grid
    rounds = record.pop("by_round")
    scan = moment.scan.take(np.any([field.installed[name] for name in record["areas"]], axis=0))
    to_truth = to_central = None
    if record["converged"]:
        # Angles count from each island's own reference, and under `independent` from each area's too.
        voltage, island = np.full(len(grid.buses), np.nan, complex), np.ones(len(grid.buses), int)
        part = np.ones(len(grid.buses), int)
        for number, result in enumerate(run.results.values(), 1):
            buses = result["buses"]
            rows = [grid.bus_row[bus["id"]] for bus in buses]
            magnitude, angle = (np.array([bus[key] for bus in buses], float) for key in ("vm_pu", "va_deg"))
            voltage[rows] = magnitude * np.exp(1j * np.radians(angle))
            island[rows] = [bus["island"] for bus in buses]
            part[rows] = number if METHODS[record["method"]].alone else 1
        to_truth = distance(voltage, moment.truth, island, part)
        if (central := estimate(grid, scan, method="central", uncertainty=False)).converged:
            to_central = distance(voltage, phasors(central), island, part, central.buses.island)
    return record | {
        "leader": run.leader,
        "verdict": _verdict(record),
        "error_to_truth": to_truth,
        "error_to_central": to_central,
        "meters": len(scan),
        "raw_bytes": BYTES_A_READING * len(scan),
        "course": _course(rounds),
    }


def _verdict(summary: dict[str, Any]) -> str:
    parts = ["converged" if summary["converged"] else "did not converge"]
    parts += [] if summary["observable"] else ["partly unobservable"]
    parts += ["bad data"] if summary["bad_data_detected"] else []
    if len(summary["areas"]) == 1 and summary["missing_areas"]:
        return ", ".join([*parts, f"area {summary['areas'][0]} alone"])
    return ", ".join(parts + [f"without area {name}" for name in summary["missing_areas"]])


def _course(rounds: list[dict[str, Any]]) -> list[tuple[int, float]]:
    """The largest change of state in each round that made one. A long run is sampled evenly, with its last."""
    steps = [(number, entry["step"]) for number, entry in enumerate(rounds, 1) if entry["step"]]
    return steps[:: -(len(steps) // _MOST_ROUNDS_SHOWN + 1)][::-1]
