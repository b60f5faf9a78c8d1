"""From a method's result on the bus-branch model back to the area's own sections, switches and meters."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tieline.model.grid import Grid
from tieline.model.result import BranchEstimates, BusEstimates, ParameterEstimates, Share
from tieline.network.bus_branch import INTERNAL, BusBranchModel
from tieline.network.extra_states import PARAMETERS, Belief, Parameter
from tieline.network.topology_processor import behind_switches
from tieline.numerics.graphs import components


class Expansion:
    def __init__(self, model: BusBranchModel) -> None:
        self.model = model
        own = model.network.area.own
        # Each variable's row in a result's buses, which are the area's own.
        self._listed = np.cumsum(own) - 1

    def expand(self, share: Share, meters: int, members: Sequence[str]) -> Share:
        """`meters` counts the scan's own."""
        model = self.model
        if model.plain:
            return share
        area, grid = model.stored, model.stored.grid
        buses = self._sections(share.buses.take(self._listed[model.row[area.own]]))
        names = model.network.area.grid.buses.id[model.row]
        flagged = dict(zip(names[grid.buses.reference], grid.buses.id[grid.buses.reference], strict=True))
        return replace(
            share,
            degrees_of_freedom=share.degrees_of_freedom - self._idle_rows(share, members) * share.converged,
            reference_buses=[flagged.get(name, name) for name in share.reference_buses],
            buses=buses,
            branches=self._branches(share.branches.take(np.arange(len(grid.branches))), buses),
            measurements=share.measurements.take(np.arange(meters)),
            parameters=parameter_table(grid, self.changes(share.buses)),
            findings=[finding for finding in share.findings if not (finding.element or "").startswith(INTERNAL)],
        )

    def changes(self, buses: BusEstimates) -> dict[Parameter, Belief]:
        """The extra states of the parameters that this area owns, with their sigmas."""
        changes = {}
        for parameter, variable in self.model.variable.items():
            if self.model.network.area.own[variable]:
                row = self._listed[variable]
                magnitude = buses.vm_pu[row]
                changes[parameter] = (
                    Belief(np.log(magnitude), buses.vm_sigma_pu[row] / magnitude)
                    if PARAMETERS[parameter.name][1]
                    else Belief(np.radians(buses.va_deg[row]), np.radians(buses.va_sigma_deg[row]))
                )
        return changes

    def _sections(self, buses: BusEstimates) -> BusEstimates:
        """A bus's injection is a section's only if no other section of it can inject."""
        area, row = self.model.stored, self.model.row
        injects = ~area.grid.buses.junction
        share = np.where(injects, np.where(np.bincount(row, injects)[row] == 1, 1, np.nan), 0)[area.own]
        return replace(
            buses,
            id=area.grid.buses.id[area.own],
            area=buses.area if area.districts is None else area.districts,
            p_mw=buses.p_mw * share + 0.0,
            q_mvar=buses.q_mvar * share + 0.0,
        )

    def _branches(self, branches: BranchEstimates, buses: BusEstimates) -> BranchEstimates:
        model, grid = self.model, self.model.stored.grid
        ends = np.stack([grid.branches.from_bus, grid.branches.to_bus])
        columns = {"from_bus": grid.buses.id[ends[0]], "to_bus": grid.buses.id[ends[1]]}
        if model.merged.any():
            square = np.zeros(len(grid.buses))
            square[model.stored.own] = buses.vm_pu**2
            earthed = grid.branches.end_admittance.conj() * square[ends] * grid.base_mva * model.merged
            for name, unit, shunt, ends_take in (
                ("p", "mw", grid.buses.shunt_mw, earthed.real),
                ("q", "mvar", -grid.buses.shunt_mvar, earthed.imag),
            ):
                keys = f"{name}_from_{unit}", f"{name}_to_{unit}"
                flows = np.where(model.merged, ends_take, [getattr(branches, key) for key in keys])
                leaving = shunt * square + np.bincount(ends.ravel(), flows.ravel(), len(square))
                through = np.where(np.diff(self._behind.indptr) > 0, self._behind @ leaving, np.nan)
                for key, flow, sign in zip(keys, flows, (1, -1), strict=True):
                    sigma = key.replace(unit, f"sigma_{unit}")
                    columns[key] = np.where(model.merged, flow + sign * through, flow)
                    columns[sigma] = np.where(model.merged, np.nan, getattr(branches, sigma))
        return replace(branches, closed=grid.closed, **columns)

    @cached_property
    def _behind(self) -> sparse.csr_array:
        return behind_switches(self.model.stored.grid, self.model.merged)

    def _idle_rows(self, share: Share, members: Sequence[str]) -> int:
        """The model's own rows that add no freedom: beliefs, and gauges that repeat others or a neighbour's."""
        model, network = self.model, self.model.network
        if not network.extras:
            return 0
        area, used = network.area, share.measurements.verdict != "unused"
        owner = area.grid.buses.area[network.buses :]
        counts_here = (owner == area.name) | ~np.isin(owner, members)
        count = len(model.explicit)
        beliefs = 4 * (len(owner) - count) - np.count_nonzero(network.extras.fixed[counts_here])
        gauges = used[model.gauge_meters]
        group = components(network.size, *network.ends[:, model.explicit[gauges & counts_here[:count]]])
        in_forest = network.size - len(np.unique(group))
        return int(beliefs + 2 * (gauges.sum() - in_forest))


def parameter_table(grid: Grid, changes: dict[Parameter, Belief]) -> ParameterEstimates:
    values = np.array([parameter.value(grid, *change) for parameter, change in changes.items()]).reshape(-1, 2)
    return ParameterEstimates.of(
        element=[parameter.element_id(grid) for parameter in changes],
        name=[parameter.name for parameter in changes],
        stored=[parameter.stored(grid) for parameter in changes],
        estimate=values[:, 0],
        sigma=values[:, 1],
    )
