"""The methods side by side on one scan: how near each comes to the central estimate, and at what cost."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from tieline.experiments.tracing import Trace, trace
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.methods import METHODS, Disclosure
from tieline.model.options import LinkGraph
from tieline.model.result import Result
from tieline.numerics.arrays import Complexes, Integers

COMPARISON_FORMAT = 1
BYTES_A_READING = 8
_MOST_POINTS = 300


class CoursePoint(NamedTuple):
    rounds: int
    bytes: int
    error: float


@dataclass(frozen=True)
class MethodRun:
    """One method's run. Errors are the largest distance between phasors, in per unit, over the buses that have both.

    `level` is None for `central`, which needs the meters themselves. `course` is the error to the central estimate.
    """

    method: str
    level: Disclosure | None
    status: Literal["converged", "not_converged", "stopped", "refused"]
    note: str = ""
    error_to_central: float | None = None
    error_to_truth: float | None = None
    rounds: int | None = None
    messages: int | None = None
    bytes: int | None = None
    seconds: float | None = None
    course: list[CoursePoint] = field(default_factory=list)


@dataclass(frozen=True)
class Comparison:
    """`meters` counts those that report. `central_error_to_truth` is what the meters' noise alone costs."""

    grid: str
    buses: int
    areas: int
    meters: int
    coordinator: bool
    links: LinkGraph
    central_error_to_truth: float | None
    methods: list[MethodRun]

    @property
    def raw_bytes(self) -> int:
        return BYTES_A_READING * self.meters

    def to_dict(self) -> dict[str, Any]:
        methods = [asdict(entry) | {"course": [point._asdict() for point in entry.course]} for entry in self.methods]
        return {"format": COMPARISON_FORMAT, **vars(self), "raw_bytes": self.raw_bytes, "methods": methods}


def compare(
    grid: Grid,
    scan: Measurements,
    truth: Complexes | None,
    methods: Sequence[str],
    *,
    coordinator: bool,
    links: LinkGraph,
    most_seconds: float,
) -> Comparison:
    """Run each method from cold, with its defaults. `truth` is the true phasors, if they are known."""
    central_run = trace(grid, scan, method="central")
    central = central_run.result if central_run.result and central_run.result.converged else None

    def outcome(method: str) -> MethodRun:
        if METHODS[method].pooled:
            return replace(_judged(method, central_run, central, truth), level=None, course=[])
        try:
            run = trace(grid, scan, method=method, coordinator=coordinator, links=links, most_seconds=most_seconds)
        except InputError as error:
            return MethodRun(method, METHODS[method].discloses, "refused", str(error))
        return _judged(method, run, central, truth)

    meters = int((np.isfinite(scan.value) & np.isfinite(scan.sigma)).sum())
    noise = outcome("central").error_to_truth
    outcomes = [outcome(method) for method in methods]
    return Comparison(grid.name, len(grid.buses), len(grid.areas), meters, coordinator, links, noise, outcomes)


def distance(voltage: Complexes, target: Complexes, *frames: Integers) -> float | None:
    """The largest distance between phasors, after turning each group of buses to fit as well as it can.

    A group is the buses that agree in all `frames`. One whose frames are all 0 has absolute angles, and stays.
    """
    both = np.isfinite(voltage) & np.isfinite(target)
    if not both.any():
        return None
    voltage, target, labels = voltage[both], target[both], np.stack(frames)[:, both]
    group = np.unique(np.ravel_multi_index(tuple(labels), labels.max(axis=1) + 1), return_inverse=True)[1]
    turn = np.zeros(group.max() + 1, complex)
    np.add.at(turn, group, target * voltage.conj() * labels.any(axis=0))
    largest = float(np.abs(voltage * np.exp(1j * np.angle(turn))[group] - target).max())
    return largest if np.isfinite(largest) else None


def phasors(result: Result) -> Complexes:
    return np.asarray(result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg)))


def frames(result: Result) -> Integers:
    """By bus: its island, if that has a reference bus, or 0 where phasor meters fix the angles."""
    island = result.buses.island
    return np.where(np.isin(island, island[np.isin(result.buses.id, result.reference_buses)]), island, 0)


def _judged(method: str, run: Trace, central: Result | None, truth: Complexes | None) -> MethodRun:
    result = run.result
    outcome = MethodRun(
        method,
        METHODS[method].discloses,
        "stopped",
        f"stopped after {run.seconds:.0f} s, unfinished",
        rounds=sum(entry.messages > 0 for entry in run.rounds),
        messages=sum(entry.messages for entry in run.rounds),
        bytes=sum(entry.bytes for entry in run.rounds),
        seconds=run.seconds,
        course=list(_course(run, central)) if central else [],
    )
    if result is None:
        return outcome
    if not result.converged:
        reasons = [finding.message for finding in result.findings if finding.kind == "not_converged"]
        return replace(outcome, status="not_converged", note=next(iter(reasons), "there is no estimate"))
    voltage, own = phasors(result), frames(result)
    error = distance(voltage, phasors(central), own, frames(central)) if central else None
    return replace(
        outcome,
        status="converged",
        note="; ".join(_caveats(result, central)),
        error_to_central=error,
        error_to_truth=None if truth is None else distance(voltage, truth, own),
        course=outcome.course + ([] if error is None else [CoursePoint(result.rounds, result.traffic.bytes, error)]),
    )


def _course(run: Trace, central: Result) -> Iterator[CoursePoint]:
    """Long runs are sampled evenly on a logarithmic scale."""
    if not run.snapshots:
        return
    target, frame = phasors(central), frames(central)
    chosen = np.arange(len(run.snapshots))
    if len(chosen) > _MOST_POINTS:
        chosen = np.unique(np.geomspace(1, len(chosen), _MOST_POINTS).round().astype(int)) - 1
    for snapshot in (run.snapshots[k] for k in chosen):
        with np.errstate(all="ignore"):  # a run may diverge
            error = distance(snapshot.voltage, target, frame)
        if error is not None:
            yield CoursePoint(snapshot.rounds, snapshot.bytes, error)


def _caveats(result: Result, central: Result | None) -> Iterator[str]:
    """What the errors alone would hide."""
    if unknown := int((~np.isfinite(phasors(result))).sum()):
        yield f"the errors leave out {unknown:,} of {len(result.buses):,} buses, which have no estimate"
    if central and len(result.reference_buses) > len(central.reference_buses):
        yield "areas have their own angle references, so the errors leave out the angles between them"
    if result.bad_data_detected:
        yield f"bad data was detected, and {int((result.measurements.verdict == 'bad').sum()):,} meters named bad"
