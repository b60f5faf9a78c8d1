"""The AC power flow, by Newton's method in polar form. Generators' reactive limits are not enforced."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.switches import merged
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers
from tieline.simulation.network import admittances, incidence, islands, series_admittance

_TOLERANCE = 1e-9  # on the last step, in radians and per unit; what is left is about its square
_MOST_STEPS = 30
_LONGEST_STEP = 0.5


class _Schedule(NamedTuple):
    """What is given at each bus. A slack keeps its angle. `magnitude` is kept where `held`, and elsewhere a start."""

    live: Flags
    slack: Flags
    held: Flags
    magnitude: Floats
    power: Complexes


def power_flow(grid: Grid) -> Complexes:
    """Each bus's voltage in per unit. It is 0 where no generator or reference bus feeds the island.

    Every reference bus is a slack bus; an island with none takes its largest generator's. The first
    reference of each island has angle 0.
    """
    if (switches := grid.closed & grid.branches.is_switch).any():
        buses, row = merged(grid, switches)
        return power_flow(buses)[row]
    island, admittance = islands(grid), admittances(grid).bus
    schedule = _schedule(grid, island)
    stored = schedule.magnitude, np.radians(grid.buses.va_deg)
    voltage = _newton(admittance, schedule, *stored) if _stored_angles_fit(grid) else None
    if voltage is None:
        voltage = _newton(admittance, schedule, *_linear_start(grid, schedule, island))
    if voltage is None:
        raise InputError(f"{grid.name}: the power flow does not converge; the network may be unable to carry its load")
    references = np.flatnonzero(schedule.slack)
    first = references[np.unique(island[references], return_index=True)[1]]
    turn = np.zeros(len(grid.buses), complex)
    turn[island[first]] = np.exp(-1j * np.angle(voltage[first]))
    turned: Complexes = np.where(schedule.live, voltage * turn[island], 0)
    turned[first] = np.abs(voltage[first])
    return turned


def live_buses(grid: Grid) -> Flags:
    """The buses to which `power_flow` gives a voltage."""
    return _schedule(grid, islands(grid)).live


def _schedule(grid: Grid, island: Integers) -> _Schedule:
    buses = grid.buses
    running = grid.generators.take(grid.generators.in_service & buses.in_service[grid.generators.bus])
    slack = buses.reference & buses.in_service
    candidates = running.bus[np.lexsort((-running.p_mw, ~running.regulates))]
    candidates = candidates[~np.isin(island[candidates], island[slack])]
    slack[candidates[np.unique(island[candidates], return_index=True)[1]]] = True

    regulated, first = np.unique(running.bus[running.regulates], return_index=True)
    held, magnitude = slack.copy(), np.where(buses.vm_pu > 0, buses.vm_pu, 1.0)
    held[regulated], magnitude[regulated] = True, running.vm_pu[running.regulates][first]

    power = np.asarray(-(buses.load_mw + 1j * buses.load_mvar), dtype=complex)
    np.add.at(power, running.bus, running.p_mw + 1j * running.q_mvar)
    power /= grid.base_mva
    return _Schedule(np.isin(island, island[slack]), slack, held, magnitude, power)


def _stored_angles_fit(grid: Grid) -> bool:
    """From angles that ignore a transformer's large shift, Newton's method finds a collapsed solution."""
    branches, angle = grid.branches, grid.buses.va_deg
    across = np.radians(angle[branches.from_bus] - angle[branches.to_bus] - branches.shift_deg)
    return bool((np.cos(across[grid.closed]) > np.cos(np.radians(45))).all())


def _newton(admittance: sparse.csr_array, schedule: _Schedule, magnitude: Floats, angle: Floats) -> Complexes | None:
    """None if the iteration does not settle."""
    count = len(angle)
    state = np.concatenate([angle, magnitude])
    free = np.flatnonzero(np.concatenate([schedule.live & ~schedule.slack, schedule.live & ~schedule.held]))
    for _ in range(_MOST_STEPS):
        direction = np.exp(1j * state[:count])
        voltage = state[count:] * direction
        current = admittance @ voltage
        mismatch = voltage * current.conj() - schedule.power
        # dS = conj(I) dV + V conj(Y dV), where dV is jV for a radian and V/|V| for a unit of magnitude.
        change = sparse.hstack([sparse.diags_array(1j * voltage), sparse.diags_array(direction)])
        slope = sparse.diags_array(current.conj()) @ change
        slope += sparse.diags_array(voltage) @ (admittance @ change).conj()
        jacobian = sparse.vstack([slope.real, slope.imag], format="csr")
        step = _solve(jacobian, -np.concatenate([mismatch.real, mismatch.imag]), free)
        length = np.abs(step).max(initial=0)
        if not np.isfinite(length):
            return None
        state += step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if (state[count:][schedule.live] <= 0).any():
            return None
        if length < _TOLERANCE:
            return np.asarray(state[count:] * np.exp(1j * state[:count]), dtype=complex)
    return None


def _linear_start(grid: Grid, schedule: _Schedule, island: Integers) -> tuple[Floats, Floats]:
    """Magnitudes near the generators' and angles from a DC power flow, which carries the phase shifts."""
    at_from, at_to = incidence(grid)
    across = at_from - at_to
    flow = sparse.diags_array(np.abs(series_admittance(grid))) @ across
    laplacian = (across.T @ flow).tocsr()

    # Without losses the scheduled generation is in surplus. Left to the slack bus, it would wind up the
    # angles there, so the loads share it.
    power = schedule.power.real - grid.buses.shunt_mw / grid.base_mva
    load = np.maximum(-power, 0)
    surplus, total = np.maximum(np.bincount(island, power), 0), np.bincount(island, load)
    power = power - load * (surplus / np.where(total > 0, total, 1))[island]
    angle = np.where(schedule.slack, np.radians(grid.buses.va_deg), 0)
    pushed = power + flow.T @ np.radians(grid.branches.shift_deg) - laplacian @ angle
    angle += _solve(laplacian, pushed, np.flatnonzero(schedule.live & ~schedule.slack))

    magnitude = np.where(schedule.held, schedule.magnitude, 1.0)
    pushed = flow.T @ (grid.branches.tap - 1) - laplacian @ magnitude
    magnitude += _solve(laplacian, pushed, np.flatnonzero(schedule.live & ~schedule.held))
    return magnitude, angle


def _solve(matrix: sparse.csr_array, right_side: Floats, free: Integers) -> Floats:
    """Solve for the free unknowns alone. They are NaN if their system is singular."""
    solution = np.zeros(len(right_side))
    try:
        solution[free] = splu(matrix[free][:, free].tocsc()).solve(right_side[free])
    except RuntimeError:
        solution[free] = np.nan
    return solution
