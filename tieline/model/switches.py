"""Bus sections, and the buses that closed switches make of them."""

from dataclasses import replace

import numpy as np

from tieline.model.grid import Grid
from tieline.numerics.arrays import Flags, Integers
from tieline.numerics.graphs import components


def merged(grid: Grid, switches: Flags) -> tuple[Grid, Integers]:
    """The grid in which these switches' sections are one bus, and each section's row in it.

    A bus has the name and area of its first section. Every branch keeps its row, and these switches are open.
    """
    buses, branches = grid.buses, grid.branches
    row = components(len(buses), branches.from_bus[switches], branches.to_bus[switches])
    leaders = np.unique(row, return_index=True)[1]
    shunt = buses.shunt_mw + 1j * buses.shunt_mvar
    np.add.at(shunt, branches.from_bus[switches], branches.end_admittance[:, switches].sum(axis=0) * grid.base_mva)
    # A reference section gives its bus its stored voltage.
    source = leaders.copy()
    source[row[buses.reference]] = np.flatnonzero(buses.reference)
    joined = buses.take(leaders).replace(
        reference=np.bincount(row, buses.reference) > 0,
        junction=np.bincount(row, ~buses.junction) == 0,
        vm_pu=buses.vm_pu[source],
        va_deg=buses.va_deg[source],
        shunt_mw=np.bincount(row, shunt.real),
        shunt_mvar=np.bincount(row, shunt.imag),
        load_mw=np.bincount(row, buses.load_mw),
        load_mvar=np.bincount(row, buses.load_mvar),
    )
    from_bus, to_bus = row[branches.from_bus], row[branches.to_bus]
    return replace(
        grid,
        buses=joined,
        branches=replace(branches, in_service=branches.in_service & ~switches, from_bus=from_bus, to_bus=to_bus),
        generators=replace(grid.generators, bus=row[grid.generators.bus]),
    ), row
