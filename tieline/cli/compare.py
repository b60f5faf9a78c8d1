"""`tieline compare`: the methods side by side."""

import json
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from tieline.cli.arguments import AreasOption, CoordinatorOption, GridArgument, LinksOption, ResolutionOption, load_grid
from tieline.cli.outputs import check_output
from tieline.cli.printing import Column, paragraph, say, table, warn
from tieline.cli.scans import OptionalScan, named_plan
from tieline.model.errors import InputError
from tieline.model.methods import Method
from tieline.model.options import Options

if TYPE_CHECKING:
    from tieline.experiments.comparison import Comparison


def compare(
    grid: GridArgument,
    measurements: OptionalScan = None,
    methods: Annotated[
        str | None, typer.Option(metavar="A,B", help=f"Which to run. By default all: {', '.join(get_args(Method))}.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer as JSON, not as a table.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a report with charts, as .html.")] = None,
    plan: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="The meters to simulate: full (the default), thin, pmu, or a file's."),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Decides the simulated scan.")] = None,
    seconds: Annotated[int, typer.Option(min=1, max=10**6, metavar="N", help="Stop a method after this long.")] = 15,
    resolution: ResolutionOption = None,
    area: Annotated[str | None, typer.Option(metavar="ID", help="The area to listen to. By default the first.")] = None,
    areas: AreasOption = None,
    coordinator: CoordinatorOption = False,
    links: LinksOption = "ties",
) -> None:
    """Run each method on one scan, and show its error, its traffic and what a listener learns."""
    from tieline import api, formats
    from tieline.experiments import comparison
    from tieline.formats.files import write_text
    from tieline.model.area import split_grid
    from tieline.simulation.load_curve import drifting
    from tieline.simulation.meters import simulate
    from tieline.simulation.power_flow import power_flow

    names = get_args(Method) if methods is None else methods.split(",")
    chosen = list(dict.fromkeys(Options.of(method=name.strip()).method for name in names))
    if measurements is not None and (plan, seed) != (None, None):
        raise InputError("--plan and --seed are for a simulated scan, so they do not go with MEASUREMENTS")
    if out is not None:
        check_output(out, [".html"], [grid, measurements, areas, plan])
    network = api.with_areas(load_grid(grid), areas)
    split_grid(network)  # areas that no method could use are bad input, not a refusal by each
    if measurements is None:
        meters, truth = named_plan(grid, network, plan or "full"), power_flow(network)
        scan = simulate(network, meters, seed=seed or 0, voltage=truth)
        [drifted] = islice(drifting(network, seed or 0), 1, 2)
        next_scan = simulate(drifted, scan, seed=(seed or 0) + 1)
        source = f"simulated from plan {plan or 'full'} with seed {seed or 0}"
    else:
        scan, truth, source = formats.read_measurements(measurements, network), None, f"read from {measurements.name}"
        next_scan = None
    api.warm_up()  # compiling must not count against the first method's time
    found = comparison.compare(
        network,
        scan,
        truth,
        chosen,
        coordinator=coordinator,
        links=links,
        most_seconds=seconds,
        next_scan=next_scan,
        resolution=resolution,
        area=area,
    )

    if out is not None:
        from tieline.console.comparison_report import comparison_report

        write_text(out, comparison_report(found, source))
    say(json.dumps(found.to_dict()) if as_json else _text(found, source))
    if found.areas == 1:
        warn("warning: the grid is one area, so nothing travels; --areas N divides it")
    if out is not None:
        warn(f"wrote {out}")


def _text(found: "Comparison", source: str) -> str:
    from tieline.console import comparison_table as words

    def laid_out(headings: list[words.Heading], rows: list[list[str]]) -> str:
        columns = zip(headings, zip(*rows, strict=True), strict=True)
        return table(
            [Column(entry.name, values, 0 if entry.numeric else None, entry.unit) for entry, values in columns]
        )

    parts = [
        paragraph(f"{found.grid}: {words.setting(found, source)}"),
        laid_out(words.HEADINGS, words.cells(found)),
        "\n".join(paragraph(entry.note, f"{entry.method}: ") for entry in found.methods if entry.note),
        paragraph(words.MEANING),
        laid_out(words.BESIDE_RAW_HEADINGS, words.beside_raw_cells(found)),
        *map(paragraph, words.beside_raw_meaning(found)),
    ]
    return "\n\n".join(filter(None, parts))
