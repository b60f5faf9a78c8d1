"""`tieline observe`: what a meter plan can see, and what to add to it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from tieline.cli.arguments import AreasOption, GridArgument, load_grid
from tieline.cli.printing import say
from tieline.model.errors import InputError
from tieline.model.methods import METHODS

OBSERVATION_FORMAT = 1


def observe(
    grid: GridArgument,
    meters: Annotated[Path, typer.Argument(metavar="METERS", help="A measurement file. Values may be empty.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer as JSON, not as tables.")] = False,
    every_row: Annotated[bool, typer.Option("--all", help="Print long lists in full.")] = False,
    areas: AreasOption = None,
    method: Annotated[
        str, typer.Option(help="exact or central: all areas together. independent: each area alone.")
    ] = "exact",
    zero_injection: Annotated[
        bool, typer.Option(help="Count buses with no load or generator as metered injections.")
    ] = False,
) -> None:
    """Show what a meter plan observes, and the fewest meters that would complete it.

    The exit status is 0 whether or not the grid is observable, and 2 for bad input.
    """
    import asyncio

    from tieline import api, formats
    from tieline.cli.plan_report import plan_report
    from tieline.observability.meter_plans import check_plan

    if method not in (able := [name for name, entry in METHODS.items() if entry.generalised]):
        raise InputError(f"method must be one of {', '.join(able)}, not {method!r}")
    network = api.with_areas(load_grid(grid), areas)
    plan = formats.read_measurements(meters, network)
    alone = METHODS[method].alone
    check = asyncio.run(check_plan(network, plan, independent=alone, zero_injection=zero_injection))
    if as_json:
        say(
            json.dumps({"format": OBSERVATION_FORMAT, "method": method, "observable": check.observable} | asdict(check))
        )
    else:
        say(plan_report(network, plan, check, alone=alone, every_row=every_row))
