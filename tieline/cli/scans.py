"""Scans for the commands that can simulate their own."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from tieline.model.errors import InputError

if TYPE_CHECKING:
    from tieline.model.grid import Grid
    from tieline.model.measurements import Measurements

OptionalScan = Annotated[
    Path | None,
    typer.Argument(metavar="[MEASUREMENTS]", help="A file of meter readings. Without one, a scan is simulated."),
]
DayOption = Annotated[
    Literal["ordinary", "clean"],
    typer.Option(help="On an ordinary day the model, the sigmas and the meters' timing are all a little off."),
]


def given_scans(source: str, grid: "Grid", measurements: Path | None) -> "list[Measurements]":
    """The scans of a measurement file, or without one, those in the grid's own file."""
    from tieline.formats import read_series

    if measurements is not None:
        return read_series(measurements, grid)
    advice = "name a file of MEASUREMENTS; only pandapower's and power-grid-model's JSON can hold their own"
    if not (Path(source).is_file() and Path(source).suffix.lower() == ".json"):
        raise InputError(f"{source}: {advice}")
    try:
        return read_series(source, grid)
    except InputError as error:
        raise InputError(f"{error}\nOr {advice}") from None


def named_plan(source: str, grid: "Grid", name: str) -> "str | Measurements":
    """A bundled case's own plan, or else a general one, or else a file."""
    from tieline import formats
    from tieline.simulation.plans import PLANS

    own = [
        plan
        for case in ([] if Path(source).is_file() else formats.bundled_cases())
        if source.lower() in map(str.lower, (case.name, *case.aliases))
        for plan in case.plans
    ]
    if name in own:
        return formats.bundled_plan(source, name)
    if name in PLANS:
        return name
    if not Path(name).exists():
        raise InputError(f"{name}: no such file or plan; the plans are {', '.join(PLANS | dict.fromkeys(own))}")
    return formats.read_measurements(name, grid)
