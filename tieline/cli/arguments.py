"""Arguments and flags that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from tieline.cli.printing import warn
from tieline.model.options import NODE_RESOLUTION, LinkGraph, Options

if TYPE_CHECKING:
    from tieline.model.grid import Grid

Command = TypeVar("Command", bound=Callable[..., None])

GridArgument = Annotated[str, typer.Argument(metavar="GRID", help="A grid file, or a name from `tieline cases`.")]
AreasOption = Annotated[
    str | None,
    typer.Option(
        "--areas",
        metavar="N|FILE",
        help="Partition the grid into N areas, or as a bus,area file says. By default it keeps its own.",
    ),
]
CoordinatorOption = Annotated[
    bool, typer.Option("--coordinator", help="Exchange through a coordinator, not between neighbours.")
]
LinksOption = Annotated[
    LinkGraph, typer.Option(help="Which areas can talk: across tie lines, in a ring, along a tree of the ties, or all.")
]
ResolutionOption = Annotated[
    float | None,
    typer.Option(help=f"How closely equivalents follow the true ones. By default {NODE_RESOLUTION}, as between nodes."),
]


def load_grid(source: str) -> "Grid":
    """Read a command's grid, and warn of what its file holds that the model does not."""
    from tieline.formats import read_grid

    grid = read_grid(source)
    for note in grid.notes:
        warn(f"warning: {source}: {note}")
    return grid


def with_estimate_options(command: Command) -> Command:
    """Show Typer a flag for each field of `Options` in place of the command's `**options`."""
    signature = inspect.signature(command)
    *named, _ = signature.parameters.values()
    flags = [_flag(entry) for entry in fields(Options)]
    command.__signature__ = signature.replace(parameters=named + flags)  # type: ignore[attr-defined]
    command.__annotations__ |= {flag.name: flag.annotation for flag in flags}
    return command


def _flag(entry: Field[Any]) -> inspect.Parameter:
    annotation = Annotated[entry.type, typer.Option(help=entry.metadata.get("help"))]  # type: ignore[name-defined]
    return inspect.Parameter(entry.name, inspect.Parameter.KEYWORD_ONLY, default=entry.default, annotation=annotation)
