"""What a power flow is given at each bus, and who makes up each island's balance."""

from typing import NamedTuple

import numpy as np

from tieline.model.grid import Grid
from tieline.model.matrices import islands
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers


class BusSchedule(NamedTuple):
    """A slack keeps its angle. `magnitude` is kept where `held`, and elsewhere a start.

    `participation` is a bus's part of its island's imbalance. Where it is 0 throughout, the slack buses take it all.
    """

    island: Integers
    live: Flags
    slack: Flags
    held: Flags
    magnitude: Floats
    power: Complexes
    participation: Floats


def bus_schedule(grid: Grid, *, shared: bool = False) -> BusSchedule:
    buses, island = grid.buses, islands(grid)
    running = grid.generators.take(grid.generators.in_service & buses.in_service[grid.generators.bus])
    slack = buses.reference & buses.in_service
    sources = running.take(running.feeds)
    candidates = sources.bus[np.lexsort((-sources.p_mw, ~sources.regulates))]
    candidates = candidates[~np.isin(island[candidates], island[slack])]
    slack[candidates[np.unique(island[candidates], return_index=True)[1]]] = True

    regulated, first = np.unique(running.bus[running.regulates], return_index=True)
    held, magnitude = slack.copy(), np.where(buses.vm_pu > 0, buses.vm_pu, 1.0)
    held[regulated], magnitude[regulated] = True, running.vm_pu[running.regulates][first]

    power = np.asarray(-(buses.load_mw + 1j * buses.load_mvar), dtype=complex)
    np.add.at(power, running.bus, running.p_mw + 1j * running.q_mvar)
    power /= grid.base_mva

    participation = np.zeros(len(buses))
    if shared:
        np.add.at(participation, grid.generators.bus, participation_factors(grid, island))
        # With one imbalance to find in an island, only one of its angles can be fixed.
        references = np.flatnonzero(slack & np.isin(island, island[participation > 0]))
        slack[np.delete(references, np.unique(island[references], return_index=True)[1])] = False
    return BusSchedule(island, np.isin(island, island[slack]), slack, held, magnitude, power, participation)


def participation_factors(grid: Grid, island: Integers) -> Floats:
    """Running generators that regulate take part by their scheduled output, or equally in an island that has none."""
    generators, own = grid.generators, island[grid.generators.bus]
    takes_part = generators.in_service & generators.regulates & grid.buses.in_service[generators.bus]
    weight = takes_part * np.maximum(generators.p_mw, 0)
    weight = np.where(np.bincount(own, weight)[own] > 0, weight, takes_part)
    return np.asarray(weight / np.where(weight > 0, np.bincount(own, weight)[own], 1))
