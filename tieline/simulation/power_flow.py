"""The AC power flow, by Newton's method in polar form. Generators' reactive limits are not enforced."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.matrices import admittances, incidence, series_admittance
from tieline.model.switches import merged
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers
from tieline.simulation.bus_schedule import BusSchedule, bus_schedule

_TOLERANCE = 1e-9  # on the last step, in radians and per unit; what is left is about its square
_MOST_STEPS, _MOST_SHARED_STEPS = 30, 15  # with a shared slack the start is near, and several dispatches are tried
_LONGEST_STEP = 0.5


class NoPowerFlowError(InputError):
    """Newton's method found no solution."""


def power_flow(grid: Grid, *, shared: bool = False) -> Complexes:
    """Each bus's voltage in per unit. It is 0 where no generator or reference bus feeds the island.

    Every reference bus is a slack bus; an island with none takes its largest generator's. The first
    reference of each island has angle 0. If the slack is `shared`, that bus only fixes the angle, and the island's
    generators make up its balance together.
    """
    if (switches := grid.closed & grid.branches.is_switch).any():
        buses, row = merged(grid, switches)
        return power_flow(buses, shared=shared)[row]
    schedule, admittance = bus_schedule(grid, shared=shared), admittances(grid).bus
    island = schedule.island
    starts = [_stored_start, _linear_start] if stored_angles_fit(grid) else [_linear_start]
    # A schedule whose slack must be shared is not one that the stored voltages solve.
    for start in reversed(starts) if shared else starts:
        if (voltage := _newton(admittance, schedule, *start(grid, schedule))) is not None:
            break
    else:
        raise NoPowerFlowError(
            f"{grid.name}: the power flow does not converge; the network may be unable to carry its load"
        )
    references = np.flatnonzero(schedule.slack)
    first = references[np.unique(island[references], return_index=True)[1]]
    turn = np.zeros(len(grid.buses), complex)
    turn[island[first]] = np.exp(-1j * np.angle(voltage[first]))
    turned: Complexes = np.where(schedule.live, voltage * turn[island], 0)
    turned[first] = np.abs(voltage[first])
    return turned


def live_buses(grid: Grid) -> Flags:
    """The buses to which `power_flow` gives a voltage."""
    return bus_schedule(grid).live


def stored_angles_fit(grid: Grid) -> bool:
    """From angles that ignore a transformer's large shift, Newton's method finds a collapsed solution."""
    branches, angle = grid.branches, grid.buses.va_deg
    across = np.radians(angle[branches.from_bus] - angle[branches.to_bus] - branches.shift_deg)
    return bool((np.cos(across[grid.closed]) > np.cos(np.radians(45))).all())


def _newton(admittance: sparse.csr_array, schedule: BusSchedule, magnitude: Floats, angle: Floats) -> Complexes | None:
    """None if the iteration does not settle.

    An island that shares its slack has one more unknown, its imbalance, and one more equation, P at its slack bus.
    """
    count, takers = len(angle), np.flatnonzero(schedule.participation)
    sharing, column = np.unique(schedule.island[takers], return_inverse=True)
    shares = sparse.csr_array((schedule.participation[takers], (takers, column)), (count, len(sharing)))
    state, imbalance = np.concatenate([angle, magnitude]), np.zeros(len(sharing))
    angles, magnitudes = schedule.live & ~schedule.slack, schedule.live & ~schedule.held
    free = np.flatnonzero(np.concatenate([angles, magnitudes, np.ones(len(sharing), bool)]))
    equations = np.flatnonzero(np.concatenate([angles | np.isin(schedule.island, sharing), magnitudes]))
    for _ in range(_MOST_SHARED_STEPS if len(sharing) else _MOST_STEPS):
        direction = np.exp(1j * state[:count])
        voltage = state[count:] * direction
        current = admittance @ voltage
        mismatch = voltage * current.conj() - schedule.power - shares @ imbalance
        # dS = conj(I) dV + V conj(Y dV), where dV is jV for a radian and V/|V| for a unit of magnitude.
        change = sparse.hstack([sparse.diags_array(1j * voltage), sparse.diags_array(direction)])
        slope = sparse.diags_array(current.conj()) @ change
        slope += sparse.diags_array(voltage) @ (admittance @ change).conj()
        jacobian = sparse.block_array([[slope.real, -shares], [slope.imag, None]], format="csr")
        solution = solve_free(jacobian, -np.concatenate([mismatch.real, mismatch.imag]), free, equations)
        step, imbalance_step = np.split(solution, [2 * count])
        length = np.abs(step).max(initial=0)
        if not np.isfinite(length):
            return None
        state += step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        imbalance += imbalance_step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if (state[count:][schedule.live] <= 0).any():
            return None
        if length < _TOLERANCE:
            return np.asarray(state[count:] * np.exp(1j * state[:count]), dtype=complex)
    return None


def _stored_start(grid: Grid, schedule: BusSchedule) -> tuple[Floats, Floats]:
    return schedule.magnitude, np.radians(grid.buses.va_deg)


def _linear_start(grid: Grid, schedule: BusSchedule) -> tuple[Floats, Floats]:
    """Magnitudes near the generators' and angles from a DC power flow, which carries the phase shifts."""
    at_from, at_to = incidence(grid)
    across = at_from - at_to
    flow = sparse.diags_array(np.abs(series_admittance(grid))) @ across
    laplacian = (across.T @ flow).tocsr()

    island, power = schedule.island, schedule.power.real - grid.buses.shunt_mw / grid.base_mva
    power -= schedule.participation * np.bincount(island, power)[island]
    # Without losses the scheduled generation is in surplus. Left to the slack bus, it would wind up the
    # angles there, so the loads share it.
    load = np.maximum(-power, 0)
    surplus, total = np.maximum(np.bincount(island, power), 0), np.bincount(island, load)
    power = power - load * (surplus / np.where(total > 0, total, 1))[island]
    angle = np.where(schedule.slack, np.radians(grid.buses.va_deg), 0)
    pushed = power + flow.T @ np.radians(grid.branches.shift_deg) - laplacian @ angle
    angle += solve_free(laplacian, pushed, np.flatnonzero(schedule.live & ~schedule.slack))

    magnitude = np.where(schedule.held, schedule.magnitude, 1.0)
    pushed = flow.T @ (grid.branches.tap - 1) - laplacian @ magnitude
    magnitude += solve_free(laplacian, pushed, np.flatnonzero(schedule.live & ~schedule.held))
    return magnitude, angle


def solve_free(matrix: sparse.csr_array, right_side: Floats, free: Integers, rows: Integers | None = None) -> Floats:
    """Solve for the free unknowns alone, by these `rows` or else their own. They are NaN if that system is singular."""
    solution, rows = np.zeros(matrix.shape[1]), free if rows is None else rows
    try:
        solution[free] = splu(matrix[rows][:, free].tocsc()).solve(right_side[rows])
    except RuntimeError:
        solution[free] = np.nan
    return solution
