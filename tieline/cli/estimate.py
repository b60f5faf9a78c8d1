"""`tieline estimate`: an estimate of one scan, or of each of a series, in one process."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tieline.cli.arguments import (
    AreasOption,
    CoordinatorOption,
    GridArgument,
    LinksOption,
    load_grid,
    with_estimate_options,
)
from tieline.cli.failures import NO_ESTIMATE
from tieline.cli.outputs import check_result_output
from tieline.cli.printing import say, warn
from tieline.cli.scans import given_scans
from tieline.model.options import Options

if TYPE_CHECKING:
    from tieline.model.grid import Grid
    from tieline.model.measurements import Measurements
    from tieline.model.result import Result

_NO_ESTIMATE = "error: no estimate{}; the result's findings say why"


@with_estimate_options
def estimate(
    grid: GridArgument,
    measurements: Annotated[
        Path | None,
        typer.Argument(metavar="[MEASUREMENTS]", help="A file of meter readings, unless the grid's file holds them."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, not as tables.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the result here, in the format of the name's suffix."),
    ] = None,
    every_row: Annotated[bool, typer.Option("--all", help="Print every bus, branch and meter.")] = False,
    areas: AreasOption = None,
    coordinator: CoordinatorOption = False,
    links: LinksOption = "ties",
    **options: Any,
) -> None:
    """Estimate a grid's state from a scan of its meters, or from each of a series.

    The exit status is 0 if every estimate converged, 1 if a scan has none, and 2 for bad input.
    """
    from tieline import api
    from tieline.cli import series
    from tieline.cli.report import report
    from tieline.console.result_files import result_format

    Options.of(**options)  # a wrong flag need not wait for a large grid to be read
    if out is not None:
        check_result_output(out, [grid, measurements, areas])
    network = load_grid(grid)
    scans = given_scans(grid, network, measurements)
    if out is not None:
        result_format(out, series=len(scans) > 1)
    network = api.with_areas(network, areas)
    estimator = api.Estimator(network, coordinator=coordinator, links=links, **options)

    troubles: Counter[str] = Counter()
    if len(scans) == 1:
        result = estimator.run(scans[0])
        troubles.update(_troubles(result))
        written = out is None or _write(result, out, network, scans[0])
        say(json.dumps(result.to_dict()) if as_json else report(network.name, scans[0], result, every_row=every_row))
    else:
        kept = []
        if not (as_json or every_row):
            say(series.HEADINGS)
        for place, result in enumerate(series.estimates(estimator, scans)):
            troubles.update(_troubles(result))
            if out is not None:
                kept.append(result)
            if as_json:
                series.say_json(result, place, len(scans))
            elif every_row:
                say(f"{'Time':12}{result.time}\n{report(network.name, scans[place], result, every_row=True)}\n")
            else:
                say(series.line(result))
        written = out is None or _write(kept, out, network)
    for trouble, count in troubles.items():
        warn(trouble.format(f" in {count:,} of {len(scans):,} scans" if len(scans) > 1 else ""))
    if _NO_ESTIMATE in troubles or not written:
        raise typer.Exit(NO_ESTIMATE)


def _troubles(result: "Result") -> list[str]:
    """Messages, each with a place for the number of scans."""
    if not result.converged:
        return [_NO_ESTIMATE]
    warnings = {
        "warning: part of the grid is unobservable{}, and has no values": not result.observable,
        "warning: bad data was detected{}": result.bad_data_detected,
    }
    return [message for message, applies in warnings.items() if applies]


def _write(results: "Result | list[Result]", path: Path, grid: "Grid", scan: "Measurements | None" = None) -> bool:
    """False if the format holds only estimates, and there is none."""
    from tieline.console.result_files import write_result
    from tieline.formats.solved import UnsolvedError

    try:
        for note in write_result(results, path, grid, scan):
            warn(f"warning: {path}: {note}")
    except UnsolvedError as error:
        warn(f"error: {path} was not written: {error}")
        return False
    return True
