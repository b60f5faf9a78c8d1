"""The methods side by side on one scan: how near each comes to the central estimate, its cost, and what it tells."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from tieline.experiments.raw_readings import BYTES_A_READING, why_too_small
from tieline.experiments.reconstruction import ListenersModel, Overheard, overhear, require_area
from tieline.experiments.recording import Recording
from tieline.experiments.tracing import Trace, Tracer, trace
from tieline.model.area import Area, split_grid
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.methods import METHODS, Disclosure
from tieline.model.options import LinkGraph, Options
from tieline.model.result import Result
from tieline.numerics.arrays import Complexes, Integers

COMPARISON_FORMAT = 1
_MOST_POINTS = 300
_NO_ESTIMATE = "these meters give no central estimate"


class CoursePoint(NamedTuple):
    rounds: int
    bytes: int
    error: float


class Cost(NamedTuple):
    rounds: int
    messages: int
    bytes: int


class Learnt(NamedTuple):
    """A listener's median doubts over so many interior `buses`, or a `note` of why there are none."""

    doubt_left: float | None = None
    doubt_left_by_answer: float | None = None
    buses: int = 0
    worst_case: bool = False
    note: str = ""


@dataclass(frozen=True)
class MethodRun:
    """One method's run. Errors are the largest distance between phasors, in per unit, over the buses that have both.

    `level` is None for `central`, which needs the meters themselves. `course` is the error to the central estimate.
    All is of the first scan, but for `next_scan`.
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
    next_scan: Cost | None = None
    listener: Learnt | None = None


@dataclass(frozen=True)
class Comparison:
    """`meters` counts those that report. `central_error_to_truth` is what the meters' noise alone costs.

    `raw_listener` is one who has the readings of `area`. `too_small` says why no bytes are saved, on such a grid.
    """

    grid: str
    buses: int
    areas: int
    meters: int
    coordinator: bool
    links: LinkGraph
    central_error_to_truth: float | None
    methods: list[MethodRun]
    resolution: float
    area: str
    raw_listener: Learnt
    too_small: str

    @property
    def raw_bytes(self) -> int:
        return BYTES_A_READING * self.meters

    def to_dict(self) -> dict[str, Any]:
        methods = [
            asdict(entry)
            | {
                "course": [point._asdict() for point in entry.course],
                "next_scan": entry.next_scan and entry.next_scan._asdict(),
                "listener": entry.listener and entry.listener._asdict(),
            }
            for entry in self.methods
        ]
        raw = {"raw_bytes": self.raw_bytes, "raw_listener": self.raw_listener._asdict()}
        return {"format": COMPARISON_FORMAT, **vars(self), **raw, "methods": methods}


def compare(
    grid: Grid,
    scan: Measurements,
    truth: Complexes | None,
    methods: Sequence[str],
    *,
    coordinator: bool,
    links: LinkGraph,
    most_seconds: float,
    next_scan: Measurements | None = None,
    resolution: float | None = None,
    area: str | None = None,
) -> Comparison:
    """Run each method as nodes would: from cold, and then on `next_scan`. `truth` is the true phasors, if known."""
    name, resolution = grid.areas[0] if area is None else area, Options.of_nodes("exact", resolution).resolution
    require_area(grid, name)
    listened, central_run = split_grid(grid)[name], trace(grid, scan, method="central")
    central = central_run.result if central_run.result and central_run.result.converged else None
    raw_listener = Learnt(note=_NO_ESTIMATE)
    if central:
        silence = Overheard(Options(), {name: Recording(name, 0)}, scan, central, central)
        unheard = learnt(grid, listened, silence)
        raw_listener = unheard if unheard.note else unheard._replace(doubt_left=0.0, worst_case=False)

    def listener(options: Options, result: Result | None, messages: list[tuple[str, str, bytes]]) -> Learnt:
        if not central or raw_listener.note or options.capabilities.discloses == "everything":
            return raw_listener
        if result and options.capabilities.takes("resolution", 0) and not coordinator:
            # An area's own equivalent travels only where it has no children, as under a coordinator.
            return learnt(grid, listened, overhear(grid, [scan], [name], options, most_seconds))
        recording = Recording(name, options.resolution)
        recording.next_scan()
        for message in messages:
            recording.hear(*message)
        return learnt(grid, listened, Overheard(options, {name: recording}, scan, result, central))

    def outcome(method: str) -> MethodRun:
        capabilities, messages = METHODS[method], []
        if capabilities.pooled:
            return replace(_judged(method, central_run, central, truth), level=None, course=[], listener=raw_listener)
        options = Options.of_nodes(method, resolution if capabilities.takes("resolution", resolution) else None)

        def tap(sender: str, receiver: str, payload: bytes) -> None:
            if name in (sender, receiver) and capabilities.discloses != "everything":
                messages.append((sender, receiver, payload))

        try:
            tracer = Tracer(grid, tap=tap, coordinator=coordinator, links=links, **vars(options))
            run = tracer.trace(scan, most_seconds)
        except InputError as error:
            return MethodRun(method, capabilities.discloses, "refused", str(error))
        first = replace(_judged(method, run, central, truth), listener=listener(options, run.result, messages))
        if next_scan is None or first.status != "converged":
            return first
        return replace(first, next_scan=_cost(tracer.trace(next_scan, most_seconds).result))

    meters = int((np.isfinite(scan.value) & np.isfinite(scan.sigma)).sum())
    noise = outcome("central").error_to_truth
    outcomes = [outcome(method) for method in methods]
    too_small = why_too_small(grid, coordinator, meters, *_lightest(outcomes))
    setting = grid.name, len(grid.buses), len(grid.areas), meters, coordinator, links
    return Comparison(*setting, noise, outcomes, resolution, name, raw_listener, too_small)


def learnt(grid: Grid, area: Area, heard: Overheard) -> Learnt:
    """What the other nodes together make of these messages."""
    capabilities = heard.options.capabilities
    if len(grid.areas) == 1:
        return Learnt(note="the grid is one area, so nobody listens")
    if area.shared.all():
        return Learnt(note="every bus of the area is on a border, so it has no interior to hide")
    if not heard.central.converged:
        return Learnt(note=_NO_ESTIMATE)
    if heard.result is None and not capabilities.alone and capabilities.discloses != "everything":
        return Learnt(note="the run was stopped before the listener had heard it all")
    if (found := ListenersModel(grid, area, heard).reconstruction()) is None:
        return Learnt(note="the area is too large for the listener's dense matrices")
    return Learnt(
        *found.medians(), int(found.judged.sum()), found.worst_case and capabilities.discloses != "everything"
    )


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


def _cost(result: Result | None) -> Cost | None:
    return Cost(result.rounds, result.traffic.messages, result.traffic.bytes) if result and result.converged else None


def _lightest(outcomes: list[MethodRun]) -> tuple[int, int]:
    """The messages and bytes of the lightest scan that gave a joint estimate, or 0 of each."""
    joint = [run for run in outcomes if run.level and run.status == "converged" and not METHODS[run.method].alone]
    scans = [run.next_scan or run for run in joint]
    return min(((scan.messages or 0, scan.bytes or 0) for scan in scans), key=lambda cost: cost[1], default=(0, 0))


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
