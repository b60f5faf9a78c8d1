"""What leaves one area in a run: its messages, what a listener makes of them, and each meter's exposure."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tieline.distributed.tree import Message
from tieline.experiments.exposure import exposure
from tieline.experiments.reconstruction import ListenersModel, Reconstruction, overhear, require_area
from tieline.experiments.tracing import trace
from tieline.mesh.wire import decode
from tieline.model.area import Area, split_grid
from tieline.model.errors import InputError
from tieline.model.grid import Grid, natural_order
from tieline.model.measurements import Measurements, place
from tieline.model.methods import Disclosure
from tieline.model.options import LinkGraph, Options
from tieline.model.result import Result
from tieline.numerics.arrays import Floats
from tieline.numerics.phasors import to_phasors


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
    """`result` is the first scan's, if it has one, and `stopped` is for any run. `exposure` goes by `meters`' rows.

    `at_estimate` says that the figures were taken at the central estimate, and not at a flat profile for want of one.
    """

    level: Disclosure
    area: Area
    result: Result | None
    sent: list[Sent]
    meters: Measurements
    exposure: Floats
    at_estimate: bool
    reconstruction: Reconstruction | None
    stopped: bool


def disclosed(
    grid: Grid,
    scans: Iterable[Measurements],
    name: str,
    options: Options,
    *,
    coordinator: bool,
    links: LinkGraph,
    most_seconds: float,
) -> Disclosed:
    """Run the scans one after another, and listen to the area called `name`."""
    areas, capabilities = split_grid(grid), options.capabilities
    require_area(grid, name)
    if capabilities.pooled and len(areas) > 1:
        raise InputError(f"method {options.method} needs every meter in one place, so no area's node takes part in it")
    sent: dict[str, Sent] = {}

    def count(sender: str, receiver: str, payload: bytes) -> None:
        if sender == name:
            kind, *values = decode(payload, Any)
            sent.setdefault(kind, Sent(kind)).add(receiver, len(payload), values)

    first = next(later := iter(scans))
    run = trace(
        grid, first, coordinator=coordinator, links=links, tap=count, most_seconds=most_seconds, **vars(options)
    )
    series = overhear(grid, chain([first], later), [name], options, most_seconds)
    model = ListenersModel(grid, areas[name], series)
    exposed = np.zeros(len(model.meters))
    if not capabilities.alone and len(areas) > 1:
        analogue, everything = model.meters.kind != "status", capabilities.discloses == "everything"
        shares = exposure(model.layout, model.readings, to_phasors(model.state), model.reference, everything)
        exposed[analogue] = shares[: analogue.sum()]
        # The neighbour is told a tie line's status.
        exposed[~analogue] = areas[name].is_tie[place(model.meters.take(~analogue), areas[name].grid).on_branch]
    facts = capabilities.discloses, areas[name], run.result, list(sent.values()), model.meters, exposed
    return Disclosed(
        *facts, series.central.converged, model.reconstruction(recover=True), series.stopped or not run.result
    )


def _numbers(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, list | dict):
        return sum(map(_numbers, value.values() if isinstance(value, dict) else value))
    return int(isinstance(value, int | float))


def _filled(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 0
    return len(value) > 0 if isinstance(value, list | dict | str | bytes) else value is not None


def field_names(kind: str, count: int) -> tuple[str, ...]:
    """A message carries its class's tag, and its fields by position only."""
    tagged = {
        one.__struct_fields__ for one in Message.__subclasses__() if kind in (one.__name__, one.__struct_config__.tag)
    }
    return tuple("/".join(sorted(set(names))) for names in zip(*(f for f in tagged if len(f) == count), strict=True))
