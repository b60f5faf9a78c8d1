"""The parameters that an estimate can take as unknown, and what is believed of them beforehand."""

from typing import NamedTuple

import numpy as np

from tieline.model.grid import Grid
from tieline.network.extra_states import CHARGING, IMPEDANCE, RATIO, SHUNT

# By name, as in a result: the kind of extra state, and which half of its pair.
PARAMETERS = {
    "shift_deg": (RATIO, 0),
    "tap": (RATIO, 1),
    "r_pu": (IMPEDANCE, 0),
    "x_pu": (IMPEDANCE, 1),
    "b_pu": (CHARGING, 1),
    "shunt_mvar": (SHUNT, 1),
}


class Parameter(NamedTuple):
    """`element` is the row of a branch or, for a shunt, of a bus."""

    name: str
    element: int

    def element_id(self, grid: Grid) -> str:
        return str((grid.buses if self.name == "shunt_mvar" else grid.branches).id[self.element])

    def stored(self, grid: Grid) -> float:
        return float(getattr(grid.buses if self.name == "shunt_mvar" else grid.branches, self.name)[self.element])

    def value(self, grid: Grid, change: float, sigma: float) -> tuple[float, float]:
        """In the grid's units, from the extra state's."""
        stored, branches = self.stored(grid), grid.branches
        if self.name == "tap":
            return stored * np.exp(change), stored * np.exp(change) * sigma
        scale = {"shift_deg": 180 / np.pi, "b_pu": 1.0, "shunt_mvar": grid.base_mva}.get(self.name)
        scale = scale or float(np.hypot(branches.r_pu[self.element], branches.x_pu[self.element]))
        return stored + scale * change, scale * sigma


class Belief(NamedTuple):
    """Of an extra state. The default is so vague that it matters only where the meters say nothing."""

    change: float = 0.0
    sigma: float = 10.0
