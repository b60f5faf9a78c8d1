"""Errors in the model, as directions in which they would move the meters.

Any error of a branch puts currents into its two terminals, and one of a shunt into its bus. So a hypothesis is a few
such patterns of unknown size. A wrong status has three: the series current's two parts, and the charging.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.network.extra_states import CHARGING, PARAMETERS
from tieline.network.meters import Meters
from tieline.numerics.arrays import Complexes, Floats, Integers
from tieline.numerics.jacobian import Jacobian

STATUS = 0
# The parameters that each hypothesis frees.
HYPOTHESES: list[list[str]] = [[], ["tap"], ["shift_deg"], ["x_pu"], ["r_pu", "x_pu"], ["b_pu"], ["shunt_mvar"]]
OF_A_BUS = len(HYPOTHESES) - 1
WIDTH = 3
# Of the current that a branch would lose: if it keeps more than this besides, it is not open.
_KEPT = 0.6


class Patterns(NamedTuple):
    """`currents` goes by (pattern, end, element). An element is a branch's row or, for a shunt, a bus's."""

    elements: Integers
    currents: Complexes


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Of the meters at one fit. `scale` is 1 / sigma for the rows in use, constraints too.

    The `flat` model's are good only for statuses.
    """

    meters: Meters
    jacobian: Jacobian
    voltage: Complexes
    scale: Floats
    flat: bool = False

    def patterns(self, hypothesis: int) -> Patterns:
        network, grid = self.meters.network, self.meters.network.area.grid
        branches, (a, b), circuit = grid.branches, network.ends, network.at(self.voltage)
        if hypothesis == OF_A_BUS:
            buses = np.flatnonzero(grid.buses.shunt_mvar != 0)
            return Patterns(buses, 1j * self.voltage[buses] * np.array([[[1], [0]]]))
        charged = np.count_nonzero(branches.end_admittance, axis=0) > 0
        if hypothesis == STATUS:
            # A closed switch is tested through its gauge, the short line beside it (`network/bus_branch.py`).
            rows = np.flatnonzero((a != b) & grid.buses.in_service[a] & grid.buses.in_service[b])
            rows = rows[~(network.closed & branches.is_switch)[rows]]
            ends = self.voltage[network.ends[:, rows]]
            series = np.stack([1 / circuit.ratio[rows].conj(), -np.ones(len(rows))])
            charging = circuit.slopes(CHARGING, rows, ends, circuit)[1] * charged[rows]
            return Patterns(rows, np.stack([series, 1j * series, charging]))

        names, base_kv = HYPOTHESES[hypothesis], grid.buses.base_kv
        has = {
            "tap": (branches.tap != 1) | (branches.tap_step > 0) | (np.abs(base_kv[a] - base_kv[b]) > 0),
            "shift_deg": (branches.shift_deg != 0) | (branches.shift_max_deg < np.inf),
            "b_pu": charged,
        }.get(names[0], True)
        rows = np.flatnonzero(has & network.closed & ~branches.is_switch & (a != b))
        rows = rows[rows < network.real_branches]
        kind, halves = PARAMETERS[names[0]][0], [PARAMETERS[name][1] for name in names]
        return Patterns(rows, circuit.slopes(kind, rows, self.voltage[network.ends[:, rows]], network.stored)[halves])

    def multipliers_by_place(self, weighted: Floats) -> tuple[Complexes, Complexes]:
        """For weighted residuals r: the g, by bus and by terminal, for which a current I there gives r.h = Re(g I)."""
        meters, network = self.meters, self.meters.network
        force, sites = weighted * self.scale, len(meters.site_bus)
        along = (np.bincount(meters.site, force * part, sites) for part in self.jacobian.direction.T)
        multiplier = next(along) + 1j * next(along)
        at_site = np.where(meters.is_power, multiplier * self.voltage[meters.site_bus].conj(), multiplier.conj())
        at_bus = np.zeros(network.size, complex)
        np.add.at(at_bus, meters.site_bus[meters.is_injection], at_site[meters.is_injection])
        at_terminal = at_bus[network.ends.ravel()]
        np.add.at(at_terminal, meters.flow_terminal, at_site[meters.flow_site])
        return at_bus, at_terminal.reshape(2, -1)

    def columns(self, hypothesis: int, element: int, currents: Complexes) -> Floats:
        """How one element's patterns, by (pattern, end), would move each weighted meter."""
        meters, network = self.meters, self.meters.network
        current = np.zeros((len(currents), len(meters.site_bus)), complex)
        for end, bus in enumerate([element] if hypothesis == OF_A_BUS else network.ends[:, element]):
            holds = meters.is_injection & (meters.site_bus == bus)
            if hypothesis != OF_A_BUS:
                holds[meters.flow_site[meters.flow_terminal == element + end * len(network.closed)]] = True
            current[:, holds] += currents[:, end, None]
        touched = np.flatnonzero(np.abs(current).sum(axis=0)[meters.site])
        site, direction = meters.site[touched], self.jacobian.direction[touched]
        change = meters.from_currents(site, current[:, site], self.voltage)
        columns = np.zeros((WIDTH, len(meters)))
        columns[: len(currents), touched] = change.real * direction[:, 0] + change.imag * direction[:, 1]
        return np.asarray(columns * self.scale)

    def still_carries(self, branch: int, sizes: Floats, step: Floats) -> bool:
        """Whether a closed branch keeps much of its current once a status's patterns and the state have moved."""
        network = self.meters.network
        if self.flat or not network.closed[branch]:
            return False
        circuit, ends, error = network.at(self.voltage), network.ends[:, branch], complex(*sizes[:2])
        near, far = self.voltage[ends] * (1 + step[ends, 1] + 1j * step[ends, 0])
        return bool(abs(circuit.series[branch] * (near / circuit.ratio[branch] - far) + error) > _KEPT * abs(error))
