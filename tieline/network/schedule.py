"""What a grid's loads and generators are scheduled to inject at each bus."""

from typing import NamedTuple

import numpy as np

from tieline.model.grid import Grid
from tieline.numerics.arrays import Flags, Floats


class Schedule(NamedTuple):
    """Powers are generation less load. `gross_mva` adds up the loads' and generators' own sizes.

    `vm_pu` is the target of a bus that regulates or is a reference, and NaN elsewhere.
    """

    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats
    gross_mva: Floats
    generates: Flags
    q_min_mvar: Floats
    q_max_mvar: Floats

    @classmethod
    def of(cls, grid: Grid) -> "Schedule":
        buses, running = grid.buses, grid.generators.take(grid.generators.in_service)

        def summed(values: Floats) -> Floats:
            return np.bincount(running.bus, values, len(buses)).astype(float)

        target = np.where(buses.reference, np.where(buses.vm_pu > 0, buses.vm_pu, 1.0), np.nan)
        regulated, first = np.unique(running.bus[running.regulates], return_index=True)
        target[regulated] = running.vm_pu[running.regulates][first]
        return cls(
            p_mw=summed(running.p_mw) - buses.load_mw,
            q_mvar=summed(running.q_mvar) - buses.load_mvar,
            vm_pu=target,
            gross_mva=summed(np.hypot(running.p_mw, running.q_mvar)) + np.hypot(buses.load_mw, buses.load_mvar),
            generates=np.isin(np.arange(len(buses)), running.bus),
            q_min_mvar=summed(running.q_min_mvar) - buses.load_mvar,
            q_max_mvar=summed(running.q_max_mvar) - buses.load_mvar,
        )
