"""The currents in closed switches, which no voltage shows."""

import numpy as np
from scipy.sparse.linalg import spsolve

from tieline.model.grid import Grid
from tieline.model.matrices import incidence
from tieline.numerics.arrays import Complexes
from tieline.numerics.graphs import components


def switch_currents(grid: Grid, voltage: Complexes, taken: Complexes) -> Complexes:
    """By branch, from its from-end. `taken` is the current that each section's other branches and shunt take.

    Each section injects what is scheduled there. The rest of its bus's injection is shared by the sections that
    hold the voltage or, without any, by all that can inject. Round a loop, every switch has the same resistance.
    """
    buses, switches = grid.buses, np.flatnonzero(grid.closed & grid.branches.is_switch)
    current = np.zeros(len(grid.branches), complex)
    if not len(switches):
        return current
    bus = components(len(buses), grid.branches.from_bus[switches], grid.branches.to_bus[switches])
    running = grid.generators.take(grid.generators.in_service)
    scheduled = np.asarray(-(buses.load_mw + 1j * buses.load_mvar), complex)
    np.add.at(scheduled, running.bus, running.p_mw + 1j * running.q_mvar)
    injected = np.divide(scheduled / grid.base_mva, voltage, out=np.zeros_like(scheduled), where=voltage != 0).conj()

    holds = buses.reference.copy()
    holds[running.bus[running.regulates]] = True
    standing, best = ~buses.junction * (1 + holds), np.zeros(len(buses), np.int64)
    np.maximum.at(best, bus, standing)
    shares, rest = standing == best[bus], np.zeros(len(buses), complex)
    np.add.at(rest, bus, taken - injected)
    injected += shares * rest[bus] / np.bincount(bus, shares)[bus]

    at_from, at_to = incidence(grid)
    free = np.delete(np.arange(len(buses)), np.unique(bus, return_index=True)[1])
    across = (at_from - at_to)[switches][:, free].astype(complex)
    if len(free):
        current[switches] = across @ np.atleast_1d(spsolve((across.T @ across).tocsc(), (injected - taken)[free]))
    return current
