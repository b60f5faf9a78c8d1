"""A dispatch for a grid whose schedule is too far from balance for one slack bus, as in a case meant for an OPF."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tieline.model.grid import Grid
from tieline.model.matrices import incidence, series_admittance
from tieline.model.switches import merged
from tieline.numerics.arrays import Floats
from tieline.simulation.bus_schedule import bus_schedule, participation_factors
from tieline.simulation.power_flow import NoPowerFlowError, power_flow, solve_free, stored_angles_fit

# Per radian. At 1, a generator that leads the others by a tenth of a radian gives up a tenth of its output.
_DROOPS = 0, 1, 3, 10
_RAISED_VOLTAGE = 1.05
_MOVED = "output was moved to those nearer the load"


def shared_dispatch(grid: Grid) -> tuple[Grid, str]:
    """The grid with outputs and stored voltages from which `power_flow(shared=True)` solves, and a note for its user.

    It has the least droop that leaves under 45 degrees across every branch, or else the most that solves at all.
    Only if none does are the generators' voltages raised.
    """
    balanced, found = _balanced(grid), None
    for droop in _DROOPS:
        if solved := _solved(_with_droop(balanced, droop)):
            found = solved, [_MOVED] if droop else []
            if stored_angles_fit(solved):
                break
    if found is None:
        moved = _with_droop(balanced, _DROOPS[-2])
        raised = replace(moved, generators=moved.generators.replace(vm_pu=_RAISED_VOLTAGE * moved.generators.vm_pu))
        if solved := _solved(raised):
            found = solved, [_MOVED, f"set voltages were raised by {_RAISED_VOLTAGE - 1:.0%}"]
    if found is None:
        raise NoPowerFlowError(
            f"{grid.name}: the power flow does not converge, even with the slack shared among the generators; "
            "the network may be unable to carry its load"
        )
    solved, changes = found
    magnitude = solved.buses.vm_pu[solved.buses.vm_pu > 0]
    changes.append(f"voltages lie between {magnitude.min():.2f} and {magnitude.max():.2f} p.u.")
    return solved, "; ".join(["one slack bus cannot balance this grid, so the generators share the slack", *changes])


def _balanced(grid: Grid) -> Grid:
    """Generation meets each island's load, though not yet its losses."""
    island, generators = bus_schedule(grid).island, grid.generators
    surplus = np.bincount(island, _injection(grid) * grid.base_mva)[island[generators.bus]]
    output = generators.p_mw - participation_factors(grid, island) * surplus
    return replace(grid, generators=generators.replace(p_mw=output))


def _with_droop(grid: Grid, droop: float) -> Grid:
    """Each output P becomes P (1 - droop θ), or 0 if that is more, where θ is its bus's angle in a DC power flow.

    That minimises Σ ΔP² / P + droop Σ x f² over the generators and the branches' flows f, and keeps the balance.
    """
    if not droop:
        return grid
    # Closed switches make one bus, but generators keep their rows.
    joined = merged(grid, grid.closed & grid.branches.is_switch)[0]
    return replace(grid, generators=grid.generators.replace(p_mw=_drooped_output(joined, droop)))


def _drooped_output(grid: Grid, droop: float) -> Floats:
    island, generators = bus_schedule(grid).island, grid.generators
    moves = (participation_factors(grid, island) > 0) & (generators.p_mw > 0)
    output = np.bincount(generators.bus, moves * generators.p_mw, len(island)) / grid.base_mva
    at_from, at_to = incidence(grid)
    laplacian = (at_from - at_to).T @ sparse.diags_array(np.abs(series_admittance(grid))) @ (at_from - at_to)
    free, injection = np.flatnonzero(np.isin(island, island[output > 0])), _injection(grid)
    running = output > 0
    while True:
        matrix = (laplacian + sparse.diags_array(droop * output * running)).tocsr()
        factor = 1 - droop * np.nan_to_num(solve_free(matrix, injection - output * ~running, free))
        if (factor[running] >= 0).all():
            break
        running &= factor >= 0
    return np.where(moves, generators.p_mw * (factor * running)[generators.bus], generators.p_mw)


def _injection(grid: Grid) -> Floats:
    """The real power that each bus is scheduled to give its branches, in per unit."""
    return np.asarray(bus_schedule(grid).power.real - grid.buses.shunt_mw / grid.base_mva)


def _solved(grid: Grid) -> Grid | None:
    """The grid with its solution as its stored voltages, if it has one."""
    try:
        voltage = power_flow(grid, shared=True)
    except NoPowerFlowError:
        return None
    return replace(grid, buses=grid.buses.replace(vm_pu=np.abs(voltage), va_deg=np.angle(voltage, deg=True)))
