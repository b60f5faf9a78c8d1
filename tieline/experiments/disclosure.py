"""What leaves one area in a run: its messages, as recorded and decoded, and each meter's exposure."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tieline.api import estimate
from tieline.distributed.tree import Message
from tieline.experiments.exposure import exposure
from tieline.experiments.tracing import trace
from tieline.mesh.wire import decode
from tieline.model.area import Area, split_grid
from tieline.model.errors import InputError
from tieline.model.grid import Grid, natural_order
from tieline.model.measurements import Measurements, place
from tieline.model.methods import Disclosure
from tieline.model.options import LinkGraph, Options
from tieline.model.result import Result
from tieline.network.bus_branch import BusBranchModel
from tieline.network.layout import Layout
from tieline.numerics.arrays import Complexes, Floats


@dataclass
class Sent:
    """All messages of one kind. `fields` are those that were ever filled, and `numbers` counts what they held."""

    kind: str
    messages: int = 0
    bytes: int = 0
    numbers: int = 0
    fields: list[str] = field(default_factory=list)
    to: list[str] = field(default_factory=list)

    def add(self, receiver: str, size: int, values: list[Any]) -> None:
        self.messages += 1
        self.bytes += size
        self.numbers += _numbers(values)
        self.to = sorted({*self.to, receiver}, key=natural_order)
        names = field_names(self.kind, len(values))
        self.fields = [
            name for name, value in zip(names, values, strict=True) if name in self.fields or _filled(value)
        ] + [name for name in self.fields if name not in names]


class Disclosed(NamedTuple):
    """`result` is None if the run was stopped. `exposure` goes by the rows of `meters`.

    `at_estimate` says that it was taken at the central estimate, and not at a flat profile for want of one.
    """

    level: Disclosure
    area: Area
    result: Result | None
    sent: list[Sent]
    meters: Measurements
    exposure: Floats
    at_estimate: bool


def disclosed(
    grid: Grid, scan: Measurements, name: str, method: str, *, coordinator: bool, links: LinkGraph, most_seconds: float
) -> Disclosed:
    """Run the method with its defaults, and listen to the area called `name`."""
    capabilities = Options.of(method=method).capabilities
    areas = split_grid(grid)
    if name not in areas:
        raise InputError(f"{grid.name} has no area {name!r}; its areas are {', '.join(areas)}")
    if capabilities.pooled and len(areas) > 1:
        raise InputError(f"method {method} needs every meter in one place, so no area's node takes part in it")
    sent: dict[str, Sent] = {}

    def listen(sender: str, receiver: str, payload: bytes) -> None:
        if sender == name:
            kind, *values = decode(payload, Any)
            sent.setdefault(kind, Sent(kind)).add(receiver, len(payload), values)

    run = trace(grid, scan, method=method, coordinator=coordinator, links=links, tap=listen, most_seconds=most_seconds)
    central = estimate(grid, scan, method="central", uncertainty=False)
    area, level = areas[name], capabilities.discloses
    own = area.own_meters(scan)
    meters, exposed = scan.take(own), np.zeros(own.sum())
    if not capabilities.alone and len(areas) > 1:
        result = run.result if run.result and run.result.converged else central
        unused = (result.measurements.verdict[own] == "unused") & result.converged
        in_use = meters.replace(sigma=np.where(unused, np.inf, meters.sigma))
        model, analogue_scan = BusBranchModel.as_read(area, in_use)
        network, readings, analogue = model.network, model.readings(analogue_scan, {}), meters.kind != "status"
        voltage, reference = np.ones(network.size, complex), np.zeros(network.size, bool)
        voltage[model.row] = _voltages(grid, area, central)
        reference[model.row[np.isin(area.grid.buses.id, result.reference_buses)]] = True
        layout = Layout(network, readings, zero_injection=False)
        exposed[analogue] = exposure(layout, readings, voltage, reference, level == "everything")[: len(analogue_scan)]
        # The neighbour is told a tie line's status.
        exposed[~analogue] = area.is_tie[place(meters.take(~analogue), area.grid).on_branch]
    return Disclosed(level, area, run.result, list(sent.values()), meters, exposed, central.converged)


def _voltages(grid: Grid, area: Area, central: Result) -> Complexes:
    """The area's phasors, which are flat where the estimate has none."""
    buses = central.buses.take(np.array([grid.bus_row[name] for name in area.grid.buses.id]))
    return np.asarray(np.where(buses.vm_pu > 0, buses.vm_pu, 1) * np.exp(1j * np.radians(np.nan_to_num(buses.va_deg))))


def _numbers(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, list | dict):
        return sum(map(_numbers, value.values() if isinstance(value, dict) else value))
    return int(isinstance(value, int | float))


def _filled(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 0
    return len(value) > 0 if isinstance(value, list | dict | str) else value is not None


def field_names(kind: str, count: int) -> tuple[str, ...]:
    """A message carries its class's tag, and its fields by position only."""
    tagged = {
        one.__struct_fields__ for one in Message.__subclasses__() if kind in (one.__name__, one.__struct_config__.tag)
    }
    return tuple("/".join(sorted(set(names))) for names in zip(*(f for f in tagged if len(f) == count), strict=True))
