"""A meter plan's observability as text for an engineer: first the verdict, then what to do about it."""

from tieline.cli.printing import MOST_ROWS, Column, counted, grid_size, labelled, paragraph, section, table
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.observability.meter_plans import Island, PlanCheck

_BUSES_SHOWN = 6


def plan_report(grid: Grid, plan: Measurements, check: PlanCheck, *, alone: bool, every_row: bool) -> str:
    most = None if every_row else MOST_ROWS
    added, islands = check.suggested_meters[:most], check.islands[:most]
    additions = [
        Column(name, [getattr(meter, name) or "" for meter in added]) for name in ("kind", "bus", "branch", "area")
    ]
    overview = [
        Column("island", [island.island for island in islands], 0),
        Column("size", [len(island.buses) for island in islands], 0),
        Column("angles from", map(_origin, islands)),
        Column("areas", [_some(island.areas, every_row) for island in islands]),
        Column("buses", [_some(island.buses, every_row) for island in islands]),
    ]
    lists = {
        "Unobservable buses": check.unobservable_buses,
        "Unobservable branches": check.unobservable_branches,
        "Dead buses": check.dead_buses,
        "Critical meters (their errors cannot be seen)": check.critical_meters,
        "Branches with unchecked taps (a wrong ratio cannot be seen)": check.unchecked_taps,
        "Unused meters (disabled, or on what is open, dead or unobservable)": check.unused_meters,
    }
    return (
        _summary(grid, plan, check, alone)
        + section("Meters to add (one of the smallest sets)", len(check.suggested_meters), table(additions), most)
        + section("Observable islands, largest first", len(check.islands), table(overview), most)
        + "".join(section(title, len(ids), paragraph(", ".join(ids[:most])), most) for title, ids in lists.items())
    )


def _summary(grid: Grid, plan: Measurements, check: PlanCheck, alone: bool) -> str:
    verdict = "every live bus and branch" if check.dead_buses else "every bus and branch"
    if check.suggested_meters:
        verdict = (
            f"NO: {counted(len(check.unobservable_buses), 'bus', 'buses')} and "
            f"{counted(len(check.unobservable_branches), 'branch', 'branches')} are not; "
            f"{counted(len(check.suggested_meters), 'more meter')} would restore it"
        )
    lines = {
        "Grid": f"{grid.name}: {grid_size(grid.buses, grid.branches, grid.areas)}{', each alone' if alone else ''}",
        "Meters": f"{len(plan):,}: {len(check.critical_meters):,} critical, {len(check.unused_meters):,} unused",
        "Observable": verdict,
    }
    return labelled(lines)


def _origin(island: Island) -> str:
    if not island.has_angles:
        return ""
    return "phasors" if island.reference_bus is None else f"bus {island.reference_bus}"


def _some(names: list[str], every: bool) -> str:
    return ", ".join(names if every or len(names) <= _BUSES_SHOWN else [*names[:_BUSES_SHOWN], "..."])
