"""The grid whose power flow is a given estimate."""

from dataclasses import replace

import numpy as np

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.result import ParameterEstimates, Result
from tieline.model.switches import merged
from tieline.numerics.arrays import Complexes
from tieline.numerics.graphs import components

_SAME_FLOW = 1e-4  # per unit


class UnsolvedError(InputError):
    """A result has no voltage to make a case of."""


def solved_grid(grid: Grid, result: Result) -> tuple[Grid, list[str]]:
    """The observable and filled parts in service, with closed switches merged, and what a user of it should know.

    Injections are worked out from the voltages, so they balance exactly, and include what leaves that part.
    """
    buses, branches = result.buses, result.branches
    if not result.converged:
        raise UnsolvedError("there is no estimate, and so no solved case")
    if not (np.array_equal(buses.id, grid.buses.id) and np.array_equal(branches.id, grid.branches.id)):
        raise InputError(f"the result does not have the buses and branches of {grid.name}")
    grid = _with_parameters(grid, result.parameters)
    voltage = buses.vm_pu * np.exp(1j * np.radians(buses.va_deg))
    known = grid.buses.in_service & (buses.observable | buses.filled) & (np.abs(voltage) > 0)
    if not known.any():
        raise UnsolvedError("no bus has an estimated voltage, so there is no solved case")
    flows = np.stack([branches.p_from_mw + 1j * branches.q_from_mvar, branches.p_to_mw + 1j * branches.q_to_mvar])
    first, second = grid.branches.from_bus, grid.branches.to_bus
    closed = branches.closed
    kept = closed & known[first] & known[second]
    kept &= (buses.island[first] == buses.island[second]) | branches.filled
    kept &= np.isfinite(flows).all(axis=0) | grid.branches.is_switch

    notes = []
    if filled := int((known & ~buses.observable).sum()):
        notes.append(f"buses that are NOT MEASURED, whose voltages are filled from the schedule: {filled}")
    if unknown := int((grid.buses.in_service & ~known).sum()):
        notes.append(f"buses that are NOT SOLVED, being unobservable or dead, and are written as isolated: {unknown}")
    if cut := int((closed & ~kept & (known[first] | known[second])).sum()):
        notes.append(f"branches written as open for want of an estimate, with their flows counted as load: {cut}")
    network = replace(grid, buses=grid.buses.replace(in_service=known), branches=grid.branches.replace(in_service=kept))
    network, row = merged(network, kept & grid.branches.is_switch)
    if sections := len(row) - len(network.buses):
        notes.append(f"bus sections merged into another across closed switches: {sections}")
    at_bus = np.ones(len(network.buses), complex)
    at_bus[row[known]] = voltage[known]
    written = _flows(network, at_bus)
    if (gap := np.abs(written - flows)[:, network.closed].max(initial=0)) > _SAME_FLOW * grid.base_mva:
        notes.append(f"the case has the estimated voltages, but its flows differ from the result's by {gap:.3g} MVA")
    return _with_slacks(_dispatched(network, at_bus, written)), notes


def _with_parameters(grid: Grid, parameters: ParameterEstimates) -> Grid:
    """Estimated taps, impedances and shunts in place of the stored ones."""
    found = parameters.take(np.isfinite(parameters.estimate))
    for name in set(found.name.tolist()):
        key, row = ("branches", grid.branch_row) if name in grid.branches.columns() else ("buses", grid.bus_row)
        table, own = getattr(grid, key), found.take(found.name == name)
        values = getattr(table, name).copy()
        values[[row[element] for element in own.element]] = own.estimate
        grid = replace(grid, **{key: table.replace(**{name: values})})
    return grid


def _flows(grid: Grid, voltage: Complexes) -> Complexes:
    """MVA into the from-ends and into the to-ends."""
    from tieline.model.matrices import admittances  # it loads SciPy, which a node's client does without

    matrices, ends = admittances(grid), np.stack([grid.branches.from_bus, grid.branches.to_bus])
    current = np.stack([matrices.from_end @ voltage, matrices.to_end @ voltage])
    return np.asarray(voltage[ends] * current.conj() * grid.base_mva)


def _dispatched(grid: Grid, voltage: Complexes, flows: Complexes) -> Grid:
    """A bus's running generators share what its scheduled load leaves of its injection. Elsewhere that is load."""
    buses, generators, size = grid.buses, grid.generators, len(grid.buses)
    injection = np.abs(voltage) ** 2 * (buses.shunt_mw - 1j * buses.shunt_mvar)
    np.add.at(injection, np.stack([grid.branches.from_bus, grid.branches.to_bus]), flows)
    at = generators.bus
    running = generators.in_service & buses.in_service[at]
    units = np.bincount(at[running], minlength=size)
    load = np.where(units > 0, buses.load_mw + 1j * buses.load_mvar, -injection * buses.in_service)
    scheduled = running * (generators.p_mw + 1j * generators.q_mvar)
    surplus = injection + load
    np.subtract.at(surplus, at, scheduled)
    weight = running * (np.abs(generators.p_mw) + 1e-6)
    output = scheduled + surplus[at] * weight / np.where(running, np.bincount(at, weight, size)[at], 1)
    return replace(
        grid,
        buses=buses.replace(
            load_mw=load.real,
            load_mvar=load.imag,
            vm_pu=np.abs(voltage) * buses.in_service,
            va_deg=np.degrees(np.angle(voltage)),
        ),
        generators=generators.replace(
            p_mw=np.where(running, output.real, generators.p_mw),
            q_mvar=np.where(running, output.imag, generators.q_mvar),
            vm_pu=np.where(running, np.abs(voltage[at]), generators.vm_pu),
            in_service=running,
        ),
    )


def _with_slacks(grid: Grid) -> Grid:
    """An island that has no reference bus takes that of its largest generator, or else its first bus."""
    buses, running = grid.buses, grid.generators.take(grid.generators.in_service)
    island = components(len(buses), grid.branches.from_bus[grid.closed], grid.branches.to_bus[grid.closed])
    reference = buses.reference & buses.in_service
    candidates = np.concatenate(
        [np.flatnonzero(reference), running.bus[np.argsort(-running.p_mw)], np.flatnonzero(buses.in_service)]
    )
    reference[candidates[np.unique(island[candidates], return_index=True)[1]]] = True
    return replace(grid, buses=buses.replace(reference=reference))
