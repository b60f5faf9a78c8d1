"""The places where a PMU can go, and what it reads there."""

import asyncio
from dataclasses import replace

import numpy as np
from scipy import sparse

from tieline.model.area import Area
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.matrices import islands
from tieline.model.measurements import Measurements, place
from tieline.model.switches import merged
from tieline.network.switching import Switching
from tieline.numerics.arrays import Flags
from tieline.observability.meter_plans import PlanCheck, check_plan
from tieline.simulation.plans import CURRENT_PHASOR_SIGMA, VOLTAGE_PHASOR_SIGMA

VOLTAGE_KINDS = ["vm", "va", "v_re", "v_im"]


class Sites:
    """A site is a live bus, with all the sections that closed switches join to it.

    A PMU reads its site's voltage and the current of each branch to another site. A placement is a flag for each
    site. `joined` is the grid with its switches merged, and `bus` gives each site's row in it.
    """

    def __init__(self, grid: Grid, meters: Measurements | None = None, zero_injection: bool = False) -> None:
        self.meters = Measurements.of(id=[], kind=[], bus=[], sigma=[]) if meters is None else meters
        closed = Switching.of(Area.whole(grid, "central"), self.meters).closed
        self.grid = grid = replace(grid, branches=grid.branches.replace(in_service=closed))
        self.joined, self.row = merged(grid, grid.closed & grid.branches.is_switch)
        injects = ~grid.buses.junction
        if zero_injection:
            injects &= (grid.buses.load_mw != 0) | (grid.buses.load_mvar != 0) | grid.buses.reference
            injects[grid.generators.bus[grid.generators.in_service]] = True
        self.injects: Flags = injects
        dead = self._rows(self._check(self.meters).dead_buses)
        self.dead_buses: list[str] = grid.buses.id[np.isin(self.row, dead)].tolist()
        self.bus = np.setdiff1d(self.row, dead)
        self.size = len(self.bus)
        if not self.size:
            raise InputError(f"{grid.name}: no bus is live, so there is nowhere to put a PMU")
        number = np.full(len(self.joined.buses), -1)
        number[self.bus] = np.arange(self.size)
        self.of_section = number[self.row]
        self.island = np.unique(islands(self.joined)[self.bus], return_inverse=True)[1]

        ends = self.of_section[np.stack([grid.branches.from_bus, grid.branches.to_bus])]
        self.branches = np.flatnonzero(grid.closed & (ends[0] != ends[1]) & (ends >= 0).all(axis=0))
        self.ends = ends[:, self.branches]
        pairs = np.hstack([self.ends, self.ends[::-1], np.tile(np.arange(self.size), (2, 1))])
        self.sees = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(self.size,) * 2).sign()

        # A junction with no switch is taken for a star point, which has no terminals to wire a PMU to.
        real = ~self.joined.buses.junction[self.bus] | (np.bincount(self.row)[self.bus] > 1)
        self.allowed: Flags = real | (self.sees @ real == 0)
        self.passive: Flags = np.bincount(self.row, injects)[self.bus] == 0
        # A site is named after its first section that is not a junction, or else after its first.
        order = np.argsort(grid.buses.junction, kind="stable")
        self.names = grid.buses.id[order[np.unique(self.row[order], return_index=True)[1]][self.bus]]

    def plan(self, placed: Flags) -> Measurements:
        """The existing meters, followed by those of the PMUs."""
        grid, prefix = self.grid, "pmu"
        while any(name.startswith(prefix) for name in self.meters.id):
            prefix = "new-" + prefix
        channels = [(site, "v", self.names[site], "") for site in np.flatnonzero(placed)]
        for sites, sections in zip(self.ends, (grid.branches.from_bus, grid.branches.to_bus), strict=True):
            read = self.branches[placed[sites]]
            channels += [
                (site, "i", grid.buses.id[sections[branch]], grid.branches.id[branch])
                for site, branch in zip(sites[placed[sites]], read, strict=True)
            ]
        unit = np.cumsum(placed)
        rows = [
            (f"{prefix}{unit[site]}:{letter}_{part}" + (branch and f":{branch}"), f"{letter}_{part}", bus, branch)
            for site, letter, bus, branch in sorted(channels, key=lambda channel: channel[0])
            for part in ("re", "im")
        ]
        ids, kind, bus, branch = np.array(rows, object).reshape(-1, 4).T
        sigma = np.where(branch == "", VOLTAGE_PHASOR_SIGMA, CURRENT_PHASOR_SIGMA)
        new = Measurements.of(id=ids, kind=kind, bus=bus, branch=branch, sigma=sigma)
        return Measurements.concatenate([self.meters, new])

    def unobserved(self, placed: Flags) -> Flags:
        """The sites that the estimator's own test finds unobservable."""
        return np.isin(self.bus, self._rows(self._check(self.plan(placed)).unobservable_buses))

    def usable(self, meters: Measurements) -> Flags:
        """A merged bus has no place for the flow in a switch, or for one of several sections' injections."""
        found = place(meters, self.grid)
        others = np.bincount(self.row, self.injects)[self.row] - self.injects
        usable = (meters.branch != "") | np.isin(meters.kind, VOLTAGE_KINDS) | (others[found.bus] == 0)
        usable[found.on_meter[self.grid.branches.is_switch[found.on_branch]]] = False
        return np.asarray(usable)

    def _check(self, meters: Measurements) -> PlanCheck:
        """Of the merged grid, with these meters and the zero injections."""
        meters = meters.take(self.usable(meters) & ~np.isin(meters.kind, ["status", "tap", "shift"]))
        meters = meters.replace(bus=self.joined.buses.id[self.row[place(meters, self.grid).bus]])
        passive = np.repeat(self.joined.buses.id[np.bincount(self.row, self.injects) == 0], 2)
        zeros = Measurements.of(id=passive, kind=["p", "q"] * (len(passive) // 2), bus=passive, sigma=1.0)
        meters = Measurements.concatenate([meters, zeros])
        meters = meters.replace(id=np.arange(len(meters)))
        return asyncio.run(check_plan(self.joined, meters, independent=False, zero_injection=False))

    def _rows(self, buses: list[str]) -> list[int]:
        return [self.joined.bus_row[name] for name in buses]
