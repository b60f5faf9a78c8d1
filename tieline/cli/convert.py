"""`tieline convert`: any grid that can be read, in a format that can be written."""

from pathlib import Path
from typing import Annotated

import typer

from tieline.cli.arguments import AreasOption, GridArgument, load_grid
from tieline.cli.outputs import check_output
from tieline.cli.printing import grid_size, warn
from tieline.model.errors import InputError


def convert(
    grid: GridArgument,
    target: Annotated[Path | None, typer.Argument(metavar="OUT", help="The file to write.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The same as OUT.")] = None,
    areas: AreasOption = None,
) -> None:
    """Write a grid as Tieline's JSON or as a MATPOWER case, with other areas if you wish."""
    from tieline import api
    from tieline.formats.grids import GRID_WRITERS, write_grid

    path = target or out
    if path is None or (target and out):
        raise InputError("name the file to write once, as in: tieline convert GRID OUT.json")
    check_output(path, GRID_WRITERS, [grid, areas])
    network = api.with_areas(load_grid(grid), areas)
    for note in write_grid(network, path):
        warn(f"warning: {path}: {note}")
    warn(f"wrote {path}: {grid_size(network.buses, network.branches, network.areas)}")
