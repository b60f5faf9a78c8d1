"""An area's network as admittances."""

from functools import cached_property

import numpy as np

from tieline.model.area import Area
from tieline.network.extra_states import FLOW, RATIO, SHUNT, Circuit, ExtendedArea, ExtraStates
from tieline.numerics.arrays import Complexes, Flags, Floats, Integers, indices
from tieline.numerics.phasors import branch_flows


class Network:
    """Arrays of shape (2, branches) go by *terminal*: the from-ends, then the to-ends.

    The current into a terminal is `near` times its own bus's voltage plus `far` times the other end's. An open
    branch has no admittance, and neither has a switch: its flow is an extra state. Of the `size` variables, the
    first `buses` are voltages.
    """

    def __init__(self, area: Area) -> None:
        grid, branches = area.grid, area.grid.branches
        self.area = area
        self.extras: ExtraStates | None = area.extras if isinstance(area, ExtendedArea) else None
        self.size = len(grid.buses)
        self.buses = self.size - (len(self.extras.kind) if self.extras else 0)
        self.is_bus = np.arange(self.size) < self.buses
        self.is_flow = np.zeros(self.size, bool)
        self.real_branches = len(branches) - (area.gauges if isinstance(area, ExtendedArea) else 0)
        self.closed = grid.closed
        self.ends = indices(np.stack([branches.from_bus, branches.to_bus]))
        self.end_names = grid.buses.id[self.ends]
        impedance = branches.r_pu + 1j * branches.x_pu
        self.stored = Circuit(
            series=np.divide(1, impedance, out=np.zeros_like(impedance), where=grid.closed & ~branches.is_switch),
            charging=np.where(grid.closed, branches.end_admittance, 0),
            ratio=np.asarray(branches.tap * np.exp(1j * np.radians(branches.shift_deg)), complex),
            shunt=np.asarray((grid.buses.shunt_mw + 1j * grid.buses.shunt_mvar) / grid.base_mva, complex),
        )
        self.series, self.charging, self.ratio, self.shunt, _ = self.stored
        self.near, self.far = self.stored.admittances()
        # What a meter on each variable multiplies it by: a transformer's ratio is read whole, not as a change.
        self.nominal = np.ones(self.size, complex)
        if extras := self.extras:
            self.is_flow[self.buses :] = extras.kind == FLOW
            turns = np.flatnonzero(extras.kind == RATIO)
            self.nominal[self.buses + turns] = self.ratio[extras.element[turns]]

    def at(self, voltage: Complexes) -> Circuit:
        return self.stored.moved(self.extras, voltage[self.buses :]) if self.extras else self.stored

    def slopes(self, circuit: Circuit, voltage: Complexes) -> Complexes:
        """The derivatives of currents by (half of the pair, end, extra state). A shunt's is at end 0."""
        assert self.extras
        kind, element = self.extras.kind, self.extras.element
        slopes = np.zeros((2, 2, len(kind)), complex)
        for one in np.unique(kind[kind != SHUNT]).tolist():
            branch = element[kind == one]
            slopes[:, :, kind == one] = circuit.slopes(one, branch, voltage[self.ends[:, branch]], self.stored)
        slopes[:, 0, kind == SHUNT] = np.array([[1], [1j]]) * voltage[element[kind == SHUNT]]
        return np.asarray(slopes * self.extras.sign)

    def powers(self, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """The power that each bus injects, and the power into each terminal."""
        near, far, shunt = self.near, self.far, self.shunt
        if self.extras:
            with np.errstate(invalid="ignore"):
                circuit = self.at(voltage)
                (near, far), shunt = circuit.admittances(), circuit.shunt
        injection = (voltage * (shunt * voltage).conj()).astype(np.complex128)
        return injection, branch_flows(self.ends, near, far, voltage, injection)

    @cached_property
    def crossing(self) -> Flags:
        """The tie lines, and the branches between districts."""
        first, second = self.area.district[self.ends]
        return np.asarray(self.area.is_tie | (first != second))

    @cached_property
    def stored_flow(self) -> Floats:
        """About the real power that each branch would carry at the grid's stored angles."""
        branches, (near, far) = self.area.grid.branches, self.area.grid.buses.va_deg[self.ends]
        across = np.abs(np.sin(np.radians(near - far - branches.shift_deg))) * (near != far)
        return np.asarray(across / np.where(branches.is_switch, np.inf, np.hypot(branches.r_pu, branches.x_pu)))

    def passive(self) -> Integers:
        """The own buses that have branches, but no load and no generator in service. Junctions are held already."""
        grid = self.area.grid
        passive = np.zeros(self.size, bool)
        passive[self.ends[:, self.closed]] = True
        passive[grid.generators.bus[grid.generators.in_service]] = False
        unloaded = (grid.buses.load_mw == 0) & (grid.buses.load_mvar == 0)
        return np.flatnonzero(passive & unloaded & self.area.own & ~grid.buses.reference & ~grid.buses.junction)
