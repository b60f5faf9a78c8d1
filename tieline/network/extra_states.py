"""Unknowns beside the bus voltages: the flows in switches, and parameters (Monticelli, 2000, section II.C).

Each is a pair (d0, d1) that changes some admittances, and is 0 for the stored model:

    FLOW        P + jQ through a closed switch, at 1 p.u., is `FLOW_SCALE` (d0 + j d1)
    RATIO       the complex turns ratio is multiplied by exp(d1 + j d0)
    IMPEDANCE   r + jx grows by |r + jx| (d0 + j d1)
    CHARGING    a branch's g + jb grows by d0 + j d1
    SHUNT       a bus's admittance to earth grows by d0 + j d1

To the factor and the tree, each is one more bus, whose "voltage" is exp(d1 + j d0).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.model.area import Area
from tieline.model.grid import Grid
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers

FLOW, RATIO, IMPEDANCE, CHARGING, SHUNT = range(5)
# A flow is then as large a state as the angle across a line of 0.01 p.u.
FLOW_SCALE = 100.0
# By name, as in a result: the kind of extra state, and which half of its pair.
PARAMETERS = {
    "shift_deg": (RATIO, 0),
    "tap": (RATIO, 1),
    "r_pu": (IMPEDANCE, 0),
    "x_pu": (IMPEDANCE, 1),
    "b_pu": (CHARGING, 1),
    "shunt_mvar": (SHUNT, 1),
}


class ExtraStates(NamedTuple):
    """`element` is the row of a branch or, for a shunt, of a bus. A `fixed` half keeps its stored value.

    `sign` is -1 for a flow that counts from its switch's to-end. `tied` ones are shared with a neighbour.
    """

    kind: Integers
    element: Integers
    fixed: Flags
    sign: Floats
    tied: Flags


@dataclass(frozen=True, eq=False, kw_only=True)
class ExtendedArea(Area):
    """Its last buses stand for the `extras`, and its last `gauges` branches hold switches' ends together."""

    extras: ExtraStates
    gauges: int

    @cached_property
    def holders(self) -> Integers:
        holders = Area(self.name, self.grid, self.position).holders
        last = slice(len(holders) - len(self.extras.kind), None)
        holders[last] += self.extras.tied & self.own[last]
        return holders


class Circuit(NamedTuple):
    """A network's values at one state. `charging` and `through`, a switch's admittance to its flow, go by terminal."""

    series: Complexes
    charging: Complexes
    ratio: Complexes
    shunt: Complexes
    through: Complexes | float = 0.0

    def admittances(self) -> tuple[Complexes, Complexes]:
        """By terminal: to its own bus's voltage, and to the other end's."""
        near = (self.series + self.charging) / np.stack([np.abs(self.ratio) ** 2, np.ones(len(self.ratio))])
        return near + self.through, -self.series / np.stack([self.ratio.conj(), self.ratio])

    def moved(self, extras: ExtraStates, phasors: Complexes) -> "Circuit":
        """From the stored model to these values of its extra states."""
        pair = np.angle(phasors) + 1j * np.log(np.abs(phasors))
        series, charging, ratio, shunt = (values.copy() for values in self[:4])
        through = np.zeros_like(charging)
        (flow, turns, impedance, charge, earth), at = (extras.kind == kind for kind in range(5)), extras.element
        through[:, at[flow]] = FLOW_SCALE * extras.sign[flow] * pair[flow].conj() * np.array([[1], [-1]])
        ratio[at[turns]] *= phasors[turns]
        series[at[impedance]] /= 1 + pair[impedance] * np.exp(1j * np.angle(series[at[impedance]]))
        charging[:, at[charge]] += pair[charge] / 2
        shunt[at[earth]] += pair[earth]
        return Circuit(series, charging, ratio, shunt, through)

    def slopes(self, kind: int, branch: Integers, voltage: Complexes, stored: "Circuit") -> Complexes:
        """The derivatives of some branches' terminal currents, by (half of the pair, end, branch).

        `voltage` is at those branches' ends.
        """
        y, ratio = self.series[branch], self.ratio[branch]
        inner = voltage[0] / ratio
        current, out = y * (inner - voltage[1]), np.stack([1 / ratio.conj(), -np.ones(len(y))])
        if kind == RATIO:
            into = (current + self.charging[0, branch] * inner) * out[0]
            by_inner = np.stack([-(y + self.charging[0, branch]) * out[0], y]) * inner
            by_outer = np.stack([-into, np.zeros(len(y))])
            return np.stack([1j * (by_inner - by_outer), by_inner + by_outer])
        if kind == FLOW:
            slope = FLOW_SCALE * voltage * np.array([[1], [-1]])
            return np.stack([slope, -1j * slope])
        if kind == IMPEDANCE:
            slope = -current * y / np.where(y == 0, 1, np.abs(stored.series[branch])) * out
        else:
            slope = np.stack([inner * out[0], voltage[1]]) / 2
        return np.stack([slope, 1j * slope])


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
