"""A check on every reader: where a file holds a solved state, each bus of our model must balance at its voltages."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.model.grid import Grid
from tieline.model.matrices import admittances
from tieline.model.switches import merged
from tieline.model.wording import some_of
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers, Texts
from tieline.numerics.graphs import components

_CONVERGED = 0.005  # per unit: the mismatch that a solver may have left
_PARAMETER_ROUNDING = 0.002  # as a share of the power through a bus
_FEWEST_LOADS = 5  # to tell by them alone that a file is solved
_JUMPER = 1.001e-4  # per unit: PSS/E solves the ends of a shorter line as one bus


class Mismatches(NamedTuple):
    """For each bus, in MVA: what the schedule injects, how much more the stored voltages need, and what rounding
    can explain. `excess` is NaN where it cannot be told. Buses that switches or jumpers join count as their first.
    """

    bus: Texts
    scheduled: Complexes
    excess: Complexes
    tolerance: Floats
    generates: Flags
    regulates: Flags
    q_unsaved: Flags


def with_balance_note(grid: Grid) -> Grid:
    """The grid, with a note if it looks solved and yet some buses do not balance."""
    with np.errstate(all="ignore"):
        bus, scheduled, excess, tolerance, generates, regulates, q_unsaved = mismatches(grid)
    known = np.isfinite(excess)
    real, reactive = known & (np.abs(excess.real) > tolerance), known & (np.abs(excess.imag) > tolerance)
    witnesses = known & (np.abs(scheduled.real) > 2 * tolerance)
    loads = witnesses & ~generates
    if not _mostly(~real, loads if loads.sum() >= _FEWEST_LOADS else witnesses):
        return grid
    # Many files keep their generators' set-points, and not the outputs that the solver gave them.
    saved = regulates & ~q_unsaved
    reactive &= ~regulates | (saved & (not _mostly(reactive, known & saved)))
    rows = np.flatnonzero(reactive | (real & ~(generates & _mostly(real, known & generates))))
    shown = np.where(real, excess.real, 0) + 1j * np.where(reactive, excess.imag, 0)
    if not len(rows):
        return grid
    named = [f"{bus[row]} ({_amount(shown[row])})" for row in rows[np.argsort(-np.abs(shown[rows]), kind="stable")]]
    note = (
        f"the stored voltages look solved, but {len(rows):,} of {known.sum():,} buses do not balance at them, so the "
        f"model there may differ from the one that was solved: {some_of(named)}"
    )
    return replace(grid, notes=(*grid.notes, note))


def mismatches(grid: Grid) -> Mismatches:
    if (switches := grid.closed & grid.branches.is_switch).any():
        grid, _ = merged(grid, switches)
    buses, branches, size = grid.buses, grid.branches, len(grid.buses)
    matrices = admittances(grid)
    matrices.bus.eliminate_zeros()  # lest a missing voltage spread across an open branch
    voltage = _stored_voltages(grid, matrices.bus)
    running = grid.generators.take(grid.generators.in_service)
    scheduled = -(buses.load_mw + 1j * buses.load_mvar)
    np.add.at(scheduled, running.bus, running.p_mw + 1j * running.q_mvar)
    excess = voltage * (matrices.bus @ voltage).conj() * grid.base_mva - scheduled
    island = components(size, branches.from_bus[grid.closed], branches.to_bus[grid.closed])
    excess[buses.reference | ~buses.in_service | ~np.isin(island, island[grid.sources])] = np.nan

    # What passes through a jumper cancels in the sum over its two ends, however their voltages were rounded.
    impedance = np.hypot(branches.r_pu, branches.x_pu)
    jumper = grid.closed & (impedance < _JUMPER)
    group = components(size, branches.from_bus[jumper], branches.to_bus[jumper])
    rounding = _last_digit(buses.vm_pu) + np.radians(_last_digit(buses.va_deg))
    play = rounding / np.maximum(impedance, _JUMPER)
    play += _PARAMETER_ROUNDING * np.abs(matrices.from_end @ np.nan_to_num(voltage))
    play[jumper | ~grid.closed] = 0
    tolerance = _CONVERGED + sum(np.bincount(end, play, size) for end in (branches.from_bus, branches.to_bus))
    everywhere, at = np.arange(group.max() + 1), group[running.bus]
    return Mismatches(
        bus=buses.id[np.unique(group, return_index=True)[1]],
        scheduled=_summed(group, scheduled),
        excess=_summed(group, excess),
        tolerance=np.asarray(np.bincount(group, tolerance) * grid.base_mva),
        generates=np.isin(everywhere, at),
        regulates=np.isin(everywhere, at[running.regulates]),
        q_unsaved=np.isin(everywhere, at[running.regulates & (running.q_mvar == 0)]),
    )


def _stored_voltages(grid: Grid, admittance: sparse.csr_array) -> Complexes:
    """NaN where there is none. Few files store a junction's voltage, so it is worked out from those around it."""
    buses = grid.buses
    missing = (buses.vm_pu <= 0) | ((buses.vm_pu == 1) & (buses.va_deg == 0) & ~buses.reference)
    voltage = np.where(missing, np.nan, buses.vm_pu * np.exp(1j * np.radians(buses.va_deg)))
    if len(inner := np.flatnonzero(buses.junction)):
        voltage[inner] = 0
        # A leak to earth gives a voltage to junctions that nothing feeds.
        among = admittance[inner][:, inner] + 1e-9 * sparse.eye_array(len(inner))
        try:
            voltage[inner] = splu(among.tocsc()).solve(-(admittance[inner] @ voltage))
        except RuntimeError:
            voltage[inner] = np.nan
    return np.asarray(voltage)


def _last_digit(values: Floats) -> float:
    """The unit to which most of these numbers were rounded. Finer ones count as 0.00001."""
    for unit in 1e-2, 1e-3, 1e-4:
        if (np.abs(values / unit - np.round(values / unit)) < 1e-6).mean() > 0.9:
            return unit
    return 1e-5


def _mostly(holds: Flags, among: Flags) -> bool:
    return bool(holds[among].sum() > among.sum() / 2)


def _summed(group: Integers, values: Complexes) -> Complexes:
    return np.asarray(np.bincount(group, values.real) + 1j * np.bincount(group, values.imag))


def _amount(power: complex) -> str:
    parts = (power.real, "MW"), (power.imag, "Mvar")
    return " and ".join(f"{abs(size):.4g} {unit}" for size, unit in parts if size)
