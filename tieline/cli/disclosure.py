"""`tieline disclosure`: what leaves an area under a method."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tieline.cli.arguments import AreasOption, CoordinatorOption, GridArgument, LinksOption, load_grid
from tieline.cli.printing import MOST_ROWS, Column, counted, labelled, paragraph, say, table, warn
from tieline.cli.scans import OptionalScan
from tieline.model.methods import DISCLOSED, Method
from tieline.model.wording import some_of

if TYPE_CHECKING:
    from tieline.experiments.disclosure import Disclosed

DISCLOSURE_FORMAT = 1
_MOST_SECONDS = 30
_FULLY = 0.99
_LIMITS = (
    "Exposure is the share of a reading, from 0 to 1, that someone who knows the area's model can work out from one "
    "linearised step. It does not cover what successive linearisations or scans add, the start, the bad-data stages, "
    "or what anyone can infer from the physics of the grid."
)


def disclosure(
    grid: GridArgument,
    measurements: OptionalScan = None,
    area: Annotated[str | None, typer.Option(metavar="ID", help="The area to listen to. By default the first.")] = None,
    method: Annotated[Method, typer.Option(help="How the areas work together.")] = "exact",
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer as JSON, not as tables.")] = False,
    every_row: Annotated[bool, typer.Option("--all", help="Print every meter and shared bus.")] = False,
    areas: AreasOption = None,
    coordinator: CoordinatorOption = False,
    links: LinksOption = "ties",
) -> None:
    """Show what leaves an area under a method, and how exposed each of its meters is."""
    from tieline import api, formats
    from tieline.experiments.disclosure import disclosed
    from tieline.simulation.meters import simulate

    network = api.with_areas(load_grid(grid), areas)
    scan = simulate(network) if measurements is None else formats.read_measurements(measurements, network)
    name = network.areas[0] if area is None else area
    api.warm_up()  # compiling must not count against the run's time
    found = disclosed(network, scan, name, method, coordinator=coordinator, links=links, most_seconds=_MOST_SECONDS)
    if as_json:
        say(json.dumps(_record(found, method)))
    else:
        title = f"Area {name} of {network.name}, method {method}"
        say(paragraph(title + (", simulated full metering" if measurements is None else "")))
        say("\n" + "\n\n".join(_sections(found, None if every_row else MOST_ROWS)))
    if found.result is None:
        warn(f"warning: the run was stopped after {_MOST_SECONDS} s; a whole one sends more")
    elif not found.result.converged:
        warn("warning: the run gave no estimate; one that does may send other messages")
    if not found.at_estimate:
        warn("warning: these meters give no central estimate, so exposure is taken at a flat voltage profile")


def _record(found: "Disclosed", method: str) -> dict[str, Any]:
    meters = zip(found.meters.id.tolist(), found.exposure.round(6).tolist(), strict=True)
    return {
        "format": DISCLOSURE_FORMAT,
        "area": found.area.name,
        "method": method,
        "level": found.level,
        "converged": bool(found.result and found.result.converged),
        "shared_buses": found.area.grid.buses.id[found.area.shared].tolist(),
        "sent": [asdict(entry) for entry in found.sent],
        "measurements": [{"id": name, "exposure": exposure} for name, exposure in meters],
        "limits": _LIMITS,
    }


def _sections(found: "Disclosed", most: int | None) -> list[str]:
    area, names = found.area, found.area.grid.buses.id
    summary = {
        "Level": f"{found.level}: {DISCLOSED[found.level]}",
        "Shared buses": some_of(names[area.shared & area.own].tolist(), most) or "none",
        "Far ends": some_of(names[~area.own].tolist(), most) or "none",
        "Interior": counted(int((~area.shared).sum()), "bus", "buses"),
    }
    return [labelled(summary, indent=14), _messages(found), _meters(found, most), paragraph(_LIMITS)]


def _messages(found: "Disclosed") -> str:
    if not (sent := found.sent):
        return "Sent in one run: nothing"
    messages, size = sum(entry.messages for entry in sent), sum(entry.bytes for entry in sent)
    columns = [
        Column("Kind", [entry.kind for entry in sent]),
        Column("Messages", [entry.messages for entry in sent], 0),
        Column("Bytes", [entry.bytes for entry in sent], 0),
        Column("Numbers", [entry.numbers for entry in sent], 0),
        Column("To", [",".join(entry.to) for entry in sent]),
        Column("Fields", [", ".join(entry.fields) for entry in sent]),
    ]
    return f"Sent in one run: {counted(messages, 'message')}, {counted(size, 'byte')}\n{table(columns)}"


def _meters(found: "Disclosed", most: int | None) -> str:
    import numpy as np

    exposure = found.exposure
    if not exposure.any():
        return f"Exposure: 0 for all {counted(len(exposure), 'meter')}"
    rows = np.argsort(-exposure.round(6), kind="stable")[:most]
    meters = found.meters.take(rows)
    columns = [
        Column("Meter", meters.id),
        Column("Kind", meters.kind),
        Column("Bus", meters.bus),
        Column("Branch", meters.branch),
        Column("Exposure", exposure[rows].tolist(), 3),
    ]
    heading = (
        f"Exposure of {counted(len(exposure), 'meter')}: median {np.median(exposure):.3f}, "
        f"{(exposure > 0.5).sum():,} above 0.5, {(exposure > _FULLY).sum():,} above {_FULLY}"
    )
    rest = [f"and {len(exposure) - len(rows):,} more; --all lists them"] if len(rows) < len(exposure) else []
    return "\n".join([heading, table(columns), *rest])
