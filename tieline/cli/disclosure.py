"""`tieline disclosure`: what leaves an area under a method."""

import json
from dataclasses import asdict
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tieline.cli.arguments import AreasOption, CoordinatorOption, GridArgument, LinksOption, ResolutionOption, load_grid
from tieline.cli.printing import MOST_ROWS, Column, counted, labelled, paragraph, say, table, warn
from tieline.cli.scans import OptionalScan
from tieline.model.errors import InputError
from tieline.model.methods import DISCLOSED, Method
from tieline.model.options import Options
from tieline.model.wording import some_of

if TYPE_CHECKING:
    from tieline.experiments.disclosure import Disclosed

DISCLOSURE_FORMAT = 1
_MOST_SECONDS = 30
_FULLY = 0.99
_LIMITS = (
    "The listener is all other nodes together. It knows the area's model, meters and sigmas, and each injection to "
    "20%. Its doubt is the standard deviation that it is left with, as a share of that: 1 if it learns nothing, and 0 "
    "if it learns the injection. It makes no use of scalar sums or of suspect meters' residuals, and it does not "
    "cheat. A meter's exposure is only the share of its reading that the area's last vector holds, so a low one shows "
    "little."
)
_WORST_CASE = "For this method the listener is granted the most that so many unrounded numbers could reveal."


def disclosure(
    grid: GridArgument,
    measurements: OptionalScan = None,
    area: Annotated[str | None, typer.Option(metavar="ID", help="The area to listen to. By default the first.")] = None,
    method: Annotated[Method, typer.Option(help="How the areas work together.")] = "exact",
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer as JSON, not as tables.")] = False,
    every_row: Annotated[bool, typer.Option("--all", help="Print every bus and meter.")] = False,
    resolution: ResolutionOption = None,
    scans: Annotated[
        int, typer.Option(min=1, max=10**5, metavar="N", help="Listen to so many simulated scans of drifting load.")
    ] = 1,
    zero_injection: Annotated[
        bool, typer.Option("--zero-injection", help="Constrain buses with no load or generator to inject nothing.")
    ] = False,
    areas: AreasOption = None,
    coordinator: CoordinatorOption = False,
    links: LinksOption = "ties",
) -> None:
    """Show what leaves an area under a method, and what the other nodes can work out from it."""
    from tieline import api, formats
    from tieline.experiments.disclosure import disclosed
    from tieline.simulation.meters import drifting_scans

    options = Options.of_nodes(method, resolution, zero_injection=zero_injection)
    if measurements is not None and scans > 1:
        raise InputError("--scans is for simulated scans, so it does not go with MEASUREMENTS")
    network = api.with_areas(load_grid(grid), areas)
    given = None if measurements is None else [formats.read_measurements(measurements, network)]
    series = given or islice(drifting_scans(network), scans)
    name = network.areas[0] if area is None else area
    api.warm_up()  # compiling must not count against the run's time
    found = disclosed(network, series, name, options, coordinator=coordinator, links=links, most_seconds=_MOST_SECONDS)
    if as_json:
        say(json.dumps(_record(found, options, scans)))
    else:
        title = f"Area {name} of {network.name}, method {method}"
        title += f", resolution {options.resolution:g}" * options.capabilities.takes("resolution", 0)
        say(paragraph(title + f", {counted(scans, 'simulated scan')} of full metering" * (measurements is None)))
        say("\n" + "\n\n".join(_sections(found, None if every_row else MOST_ROWS)))
    if found.stopped:
        warn(f"warning: a run was stopped after {_MOST_SECONDS} s; a whole one sends more")
    elif not (found.result and found.result.converged):
        warn("warning: the run gave no estimate; one that does may send other messages")
    if not found.at_estimate:
        warn("warning: these meters give no central estimate, so the figures are taken at a flat voltage profile")
    if found.reconstruction is None:
        warn("warning: the area is too large for the listener's dense matrices, so its doubt was not worked out")


def _record(found: "Disclosed", options: Options, scans: int) -> dict[str, Any]:
    meters = zip(found.meters.id.tolist(), found.exposure.round(6).tolist(), strict=True)
    return {
        "format": DISCLOSURE_FORMAT,
        "area": found.area.name,
        "method": options.method,
        "resolution": options.resolution,
        "scans": scans,
        "level": found.level,
        "converged": bool(found.result and found.result.converged),
        "shared_buses": found.area.grid.buses.id[found.area.shared].tolist(),
        "reconstruction": found.reconstruction and found.reconstruction.records(),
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
    return [
        *_doubts(found, most),
        labelled(summary, indent=14),
        _messages(found),
        _meters(found, most),
        paragraph(_LIMITS),
    ]


def _doubts(found: "Disclosed", most: int | None) -> list[str]:
    import numpy as np

    if not (learnt := found.reconstruction) or not len(learnt.bus):
        return []
    order = np.lexsort((learnt.doubt_left.round(3), ~learnt.active))[:most]
    columns = [
        Column("Bus", learnt.bus[order]),
        Column("Doubt left", learnt.doubt_left[order].tolist(), 3),
        Column("By the answer", learnt.doubt_left_by_answer[order].tolist(), 3),
        Column("Injection", learnt.p_mw[order].tolist(), 2, "MW"),
        Column("Listener's", learnt.recovered_mw[order].tolist(), 2, "MW"),
    ]
    rest = [f"and {len(learnt.bus) - len(order):,} more; --all lists them"] * (len(order) < len(learnt.bus))
    heading = paragraph(learnt.headline() + f" {_WORST_CASE}" * learnt.worst_case)
    return [heading, "\n".join([table(columns[: -1 if learnt.worst_case else None]), *rest])]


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
