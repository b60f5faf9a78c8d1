"""Scans that are run for a `Listener` to hear, and what it then knows of each interior bus."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tieline.api import estimate
from tieline.experiments.listener import Listener
from tieline.experiments.recording import Recording
from tieline.experiments.tracing import Tracer
from tieline.model.area import Area
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.model.result import Result
from tieline.network.bus_branch import BusBranchModel
from tieline.network.layout import Layout
from tieline.network.meters import Readings
from tieline.numerics.arrays import Flags, Floats, Texts
from tieline.numerics.blas import one_thread
from tieline.wls.problem import weights_of

# The listener's matrices are dense, and take a minute at this size.
MOST_BUSES = 1600


class Reconstruction(NamedTuple):
    """By interior bus. `active` flags those with a load or a generator, and `p_mw` is the estimated injection.

    `recovered_mw` is what the listener makes of it. In a `worst_case` it fits nothing, and its doubt is a bound.
    """

    bus: Texts
    active: Flags
    doubt_left: Floats
    doubt_left_by_answer: Floats
    p_mw: Floats
    recovered_mw: Floats
    worst_case: bool

    @property
    def judged(self) -> Flags:
        """The buses that have something to hide, or all if the model has no schedule."""
        return self.active | ~self.active.any()

    def medians(self) -> tuple[float, float]:
        """Of the doubt left, and of that left by the answer alone."""
        return float(np.median(self.doubt_left[self.judged])), float(np.median(self.doubt_left_by_answer[self.judged]))

    def cut_tenfold(self) -> int:
        """How many doubts the messages cut tenfold, and the answer alone does not."""
        return int(((self.doubt_left < 0.1) & (self.doubt_left_by_answer >= 0.1))[self.judged].sum())

    def headline(self) -> str:
        left, by_answer = self.medians()
        return (
            f"Doubt left on the interior injections: median {left:.2f}, where the answer alone leaves {by_answer:.2f}. "
            f"The messages cut {self.cut_tenfold():,} of {self.judged.sum():,} tenfold that the answer does not."
        )

    def records(self) -> list[dict[str, Any]]:
        columns = [self.bus, self.active, *(np.where(np.isnan(v), np.array(None), v) for v in self[2:-1])]
        return [dict(zip(self._fields, row, strict=False)) for row in zip(*(c.tolist() for c in columns), strict=True)]


class Overheard(NamedTuple):
    """The recordings, by area. `scan` is the last, `result` the method's if it has one, and `central` the central."""

    options: Options
    recordings: dict[str, Recording]
    scan: Measurements
    result: Result | None
    central: Result
    # Whether any run was cut short, so that less was heard than a whole one sends.
    stopped: bool = False


def require_area(grid: Grid, name: str) -> None:
    if name not in grid.areas:
        raise InputError(f"{grid.name} has no area {name!r}; its areas are {', '.join(grid.areas)}")


def overhear(
    grid: Grid, scans: Iterable[Measurements], names: Sequence[str], options: Options, most_seconds: float
) -> Overheard:
    """Through a coordinator. In any other tree, what an area sends follows from these messages and the others'."""
    recordings = {name: Recording(name, options.resolution) for name in names}

    def tap(sender: str, receiver: str, payload: bytes) -> None:
        for recording in recordings.values():
            recording.hear(sender, receiver, payload)

    tracer, result = Tracer(grid, tap=tap, coordinator=True, **vars(options)), None
    stopped = False
    for scan in scans:
        for recording in recordings.values():
            recording.next_scan()
        if not _foregone(grid, options):
            result = tracer.trace(scan, most_seconds).result
            stopped |= result is None
    central = estimate(grid, scan, method="central", uncertainty=False, zero_injection=options.zero_injection)
    return Overheard(options, recordings, scan, result, central, stopped)


class ListenersModel:
    """What the listener knows of an area, and the `state` that it is after. That is flat where there is no estimate."""

    def __init__(self, grid: Grid, area: Area, overheard: Overheard) -> None:
        self._area, self._overheard, self._foregone = area, overheard, _foregone(grid, overheard.options)
        options, _, scan, result, central, _ = overheard
        result = result if result and result.converged else central
        self.meters = scan.take(own := area.own_meters(scan))
        unused = np.isin(result.measurements.verdict[own], ("unused", "bad")) & result.converged
        in_use = self.meters.replace(sigma=np.where(unused, np.inf, self.meters.sigma))
        model, analogue = BusBranchModel.as_read(area, in_use)
        self._row, self.readings = model.row, model.readings(analogue, {})
        self.layout = Layout(model.network, self.readings, options.zero_injection)

        self._buses = buses = central.buses.take(np.array([grid.bus_row[name] for name in area.grid.buses.id]))
        known = np.stack([np.radians(buses.va_deg), np.log(np.where(buses.vm_pu > 0, buses.vm_pu, np.nan))], axis=1)
        self.state, self.reference = np.zeros((model.network.size, 2)), np.zeros(model.network.size, bool)
        self.state[model.row] = np.nan_to_num(known)
        self.reference[model.row[np.isin(buses.id, result.reference_buses)]] = True
        self._held = np.zeros(self.state.shape, bool)
        self._held[model.row] = np.isnan(known) & central.converged
        self._held[self.reference, 0] = True

    def reconstruction(self, recover: bool = False) -> Reconstruction | None:
        """None if the area is too large. Without `recover`, the listener only works out its doubt."""
        area, (options, recordings, *_) = self._area, self._overheard
        interior, recording = np.flatnonzero(~area.shared), recordings[area.name]
        buses, generators = area.grid.buses, area.grid.generators
        active = (buses.load_mw != 0) | (buses.load_mvar != 0)
        active[generators.bus[generators.in_service]] = True
        left, by_answer, recovered = np.ones(len(interior)), np.ones(len(interior)), np.full(len(interior), np.nan)
        if heard := bool(area.shared.any()) and not options.capabilities.alone:
            if self.layout.network.size > MOST_BUSES:
                return None
            with one_thread():
                listener, rows = self._listener(), self._row[interior]
                by_answer = listener.doubt_by_answer()[rows]
                left = 0 * left if self._foregone else listener.doubt(recording.matrix, recording.scans)[rows]
                if recover and recording.matrix:
                    recovered = listener.recover(recording.matrix)[rows] * area.grid.base_mva
        facts = buses.id[interior], active[interior], left, by_answer, self._buses.p_mw[interior], recovered
        return Reconstruction(*facts, worst_case=heard and not recording.matrix)

    def _listener(self) -> Listener:
        meters, (target, sigma) = self.layout.meters, self.layout.per_unit(self.readings)
        weight, constraints = weights_of(self.layout, sigma, sigma < np.inf)
        readings = Readings(meters.part, meters.axis, target, weight)
        return Listener(self.layout, readings, constraints, self.state, self._held)


def _foregone(grid: Grid, options: Options) -> bool:
    """Whether the messages do not matter: nothing of the state leaves an area, or every node holds all of it."""
    return len(grid.areas) == 1 or options.capabilities.alone or options.capabilities.discloses == "everything"
