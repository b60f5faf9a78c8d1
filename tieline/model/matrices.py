"""A grid's admittances and islands as SciPy matrices.

Nothing here is shared with the estimator's kernels, so that each can be tested against the other.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tieline.model.grid import Grid
from tieline.numerics.arrays import Complexes, Integers


class Admittances(NamedTuple):
    """Times the bus voltages, each gives currents: injected at the buses, and into the branches' ends.

    They leave out what passes through switches.
    """

    bus: sparse.csr_array
    from_end: sparse.csr_array
    to_end: sparse.csr_array


def admittances(grid: Grid) -> Admittances:
    branches = grid.branches
    series = series_admittance(grid)
    own = series + grid.closed * branches.end_admittance
    ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
    at_from, at_to = incidence(grid)
    diagonal = sparse.diags_array
    from_end = diagonal(own[0] / branches.tap**2) @ at_from - diagonal(series / ratio.conj()) @ at_to
    to_end = diagonal(own[1]) @ at_to - diagonal(series / ratio) @ at_from
    shunt = (grid.buses.shunt_mw + 1j * grid.buses.shunt_mvar) / grid.base_mva
    bus = at_from.T @ from_end + at_to.T @ to_end + diagonal(shunt)
    return Admittances(bus.tocsr(), from_end.tocsr(), to_end.tocsr())


def series_admittance(grid: Grid) -> Complexes:
    """Zero for a branch that is open, and for a switch."""
    impedance, conducts = grid.branches.r_pu + 1j * grid.branches.x_pu, grid.closed & ~grid.branches.is_switch
    return np.asarray(conducts / np.where(conducts, impedance, 1), dtype=complex)


def incidence(grid: Grid) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Branches by buses, with a 1 at each from-end, and the same for the to-ends."""
    buses = sparse.eye_array(len(grid.buses), format="csr")
    return buses[grid.branches.from_bus], buses[grid.branches.to_bus]


def islands(grid: Grid) -> Integers:
    """A number for each bus, equal for those that closed branches join."""
    at_from, at_to = incidence(grid)
    _, island = connected_components(at_from[grid.closed].T @ at_to[grid.closed], directed=False)
    return np.asarray(island, dtype=np.int64)


def with_open(grid: Grid, opened: Collection[str]) -> Grid:
    """The grid with these branches out of service."""
    closed = grid.branches.in_service & ~np.isin(grid.branches.id, list(opened))
    return replace(grid, branches=grid.branches.replace(in_service=closed))
