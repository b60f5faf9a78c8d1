"""`tieline demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from tieline.cli.arguments import load_grid
from tieline.cli.printing import say, warn
from tieline.cli.scans import DayOption


def demo(
    case: Annotated[
        str, typer.Argument(metavar="[CASE]", help="A grid file, or a name from `tieline cases`.")
    ] = "ieee14",
    port: Annotated[int, typer.Option(metavar="N", help="The page's port; 0 takes any that is free.")] = 8000,
    day: DayOption = "ordinary",
) -> None:
    """Run a grid's areas, a coordinator and a simulated field, until Ctrl-C."""
    from tieline.console.demo.app import demo_app
    from tieline.service.deployment import write_deployment
    from tieline.service.listeners import listen, local_url
    from tieline.service.processes import free_ports, running_nodes
    from tieline.service.server import serve, until_stopped
    from tieline.simulation.field import Field

    field = Field(load_grid(case), ordinary=day == "ordinary")
    with (
        until_stopped(),
        listen("localhost", port) as listeners,
        # Windows cannot delete a file that a virus scanner still has open.
        tempfile.TemporaryDirectory(prefix="tieline-demo-", ignore_cleanup_errors=True) as directory,
    ):
        nodes = write_deployment(
            field.grid,
            None,
            Path(directory),
            coordinator=True,
            addresses=free_ports,
            disclose="everything",
            allow_faults=True,
        )
        with running_nodes(Path(directory), warn):
            say(f"The demo's page is at {local_url(listeners)} (Ctrl-C stops it)")
            serve(demo_app(field, nodes, say), listeners)
