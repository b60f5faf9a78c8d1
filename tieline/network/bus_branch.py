"""The bus-branch model that a method is given, made from an area's sections, switches and unknown parameters.

All that the model adds is said in meters, after the scan's own:

- A junction has exact injections of 0.
- An explicit switch has a *gauge* beside it, a short line with exact flows of 0, so that its ends have one voltage.
- A parameter has a reading of what is believed of it, and a vague one, so that a wrong belief can be removed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tieline.model.area import Area
from tieline.model.grid import Branches, Buses
from tieline.model.measurements import Measurements, Placement, place
from tieline.model.switches import merged
from tieline.network.admittances import Network
from tieline.network.extra_states import FLOW, PARAMETERS, SHUNT, Belief, ExtendedArea, ExtraStates, Parameter
from tieline.network.switching import Switching, switched
from tieline.network.topology_processor import mergeable
from tieline.numerics.arrays import Flags, Integers, Texts

# It starts the ids of what the model adds.
INTERNAL = "\x01"
_GAUGE_PU = 1e-3


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The branches that are closed, the parameters that are unknown, and the switches that must stay explicit."""

    closed: Flags
    unknown: tuple[Parameter, ...] = ()
    zoomed: frozenset[int] = field(default_factory=frozenset)

    def same_as(self, other: "Assumptions") -> bool:
        alike = self.closed is other.closed or np.array_equal(self.closed, other.closed)
        return alike and self.unknown == other.unknown and self.zoomed == other.zoomed


class BusBranchModel:
    """For one meter plan. `stored` is the area as it is switched, and `row` each of its buses' variable.

    A `plain` model is that area itself. `variable` is each unknown parameter's.
    """

    def __init__(self, area: Area, scan: Measurements, assumptions: Assumptions) -> None:
        self.plan, self.assumptions = scan.plan, assumptions
        self.stored = area = switched(area, assumptions.closed)
        grid = area.grid
        self.row, self.merged = np.arange(len(grid.buses)), np.zeros(len(grid.branches), bool)
        self.explicit = np.flatnonzero(grid.closed & grid.branches.is_switch)
        self.variable: dict[Parameter, int] = {}
        self.plain = not (len(self.explicit) or assumptions.unknown or grid.buses.junction.any())
        if self.plain:
            self.network = Network(area)
        else:
            placed = place(scan, grid)
            self.network = Network(self._extend(self._merge(scan, placed)))
            self._meters = self._describe(scan, placed)

    @classmethod
    def as_read(cls, area: Area, scan: Measurements) -> tuple["BusBranchModel", Measurements]:
        """The model that a scan's statuses and meters give, and the scan without its statuses."""
        switching = Switching.of(area, scan)
        return cls(area, switching.analogue, Assumptions(switching.closed, switching.ratios)), switching.analogue

    @cached_property
    def first_section(self) -> Integers:
        """Of each bus."""
        return np.unique(self.row, return_index=True)[1]

    def readings(self, scan: Measurements, beliefs: Mapping[Parameter, Belief]) -> Measurements:
        """The scan as the model's network takes it."""
        if self.plain:
            return scan
        value, sigma, time = self._meters.value.copy(), self._meters.sigma.copy(), self._meters.time.copy()
        value[: len(scan)], sigma[: len(scan)], time[: len(scan)] = scan.value, scan.sigma, scan.time
        for parameter in beliefs.keys() & self.variable.keys():
            variable, half = self.variable[parameter], PARAMETERS[parameter.name][1]
            row = len(value) - 2 * (self.network.size - variable) + half
            value[row], sigma[row] = _reading(self.network.nominal[variable], half, beliefs[parameter])
        return self._meters.with_readings(value, sigma, time)

    def _merge(self, scan: Measurements, placed: Placement) -> Area:
        area, grid = self.stored, self.stored.grid
        wanted, injection = np.zeros(len(grid.branches), bool), np.zeros(len(grid.buses), bool)
        wanted[[*placed.on_branch, *self.assumptions.zoomed]] = True
        injection[placed.bus[(scan.branch == "") & ~np.isin(scan.kind, ("vm", "va", "v_re", "v_im"))]] = True
        wanted[[one.element for one in self.assumptions.unknown if PARAMETERS[one.name][0] != SHUNT]] = True
        self.merged = mergeable(area, wanted, injection)
        self.explicit = self.explicit[~self.merged[self.explicit]]
        joined, self.row = merged(grid, self.merged)
        # Neighbours know a shared section by its name.
        names = joined.buses.id.copy()
        for preferred in grid.buses.reference, area.shared:
            names[self.row[preferred]] = grid.buses.id[preferred]
        first = self.first_section
        position = np.zeros(len(grid.buses), np.int64)
        position[area.own] = area.position
        districts = None if area.districts is None else area.districts[first]
        joined = replace(joined, buses=replace(joined.buses, id=names))
        return Area(area.name, joined, position[first[area.own[first]]], districts)

    def _extend(self, area: Area) -> Area:
        grid, branches, size = area.grid, area.grid.branches, len(area.grid.buses)
        states = {(FLOW, row): [False, False] for row in self.explicit.tolist()}
        for parameter in self.assumptions.unknown:
            kind, half = PARAMETERS[parameter.name]
            key = kind, int(self.row[parameter.element]) if kind == SHUNT else parameter.element
            states.setdefault(key, [True, True])[half] = False
            self.variable[parameter] = size + list(states).index(key)
        if not states:
            return area
        kind, element = np.array(list(states)).T
        on_branch, tied, ends = kind != SHUNT, np.zeros(len(kind), bool), np.stack([element, element])
        tied[on_branch] = area.is_tie[element[on_branch]]
        ends[:, on_branch] = np.stack([branches.from_bus, branches.to_bus])[:, element[on_branch]]
        # Neighbours may describe a switch from opposite ends, so its flow counts from the area that sorts first.
        turned = tied & (kind == FLOW) & (grid.buses.area[ends[0]] > grid.buses.area[ends[1]])
        home = np.where(turned, ends[1], ends[0])
        names = [
            f"{INTERNAL}{one} {grid.buses.id[home[k]]} {self.stored.tie_names[row] if shared else k}"
            for k, (one, row, shared) in enumerate(zip(kind.tolist(), element.tolist(), tied, strict=True))
        ]
        gauges = Branches.of(
            id=[f"{INTERNAL}{row}" for row in self.explicit],
            from_bus=branches.from_bus[self.explicit],
            to_bus=branches.to_bus[self.explicit],
            x_pu=_GAUGE_PU,
        )
        buses = Buses.concatenate([grid.buses, Buses.of(id=names, area=grid.buses.area[home])])
        return ExtendedArea(
            area.name,
            replace(grid, buses=buses, branches=Branches.concatenate([branches, gauges])),
            np.append(area.position, np.zeros(np.count_nonzero(area.own[home]), np.int64)),
            None if area.districts is None else np.append(area.districts, area.districts[home]),
            extras=ExtraStates(kind, element, np.array(list(states.values())), np.where(turned, -1.0, 1.0), tied),
            gauges=len(gauges),
        )

    def _describe(self, scan: Measurements, placed: Placement) -> Measurements:
        """The scan's meters at their buses, then the junctions', the gauges' and the parameters'."""
        area, on_meter, on_branch = self.network.area, placed.on_meter, placed.on_branch
        grid, branches, count = area.grid, area.grid.branches, len(self.explicit)
        kind, at, branch = scan.kind.copy(), self.row[placed.bus], scan.branch.copy()
        for k in np.flatnonzero(np.isin(scan.kind[on_meter], ("tap", "shift"))).tolist():
            meter, is_tap = on_meter[k], scan.kind[on_meter[k]] == "tap"
            at[meter] = self.variable[Parameter("tap" if is_tap else "shift_deg", int(on_branch[k]))]
            kind[meter], branch[meter] = "vm" if is_tap else "va", ""
        own = replace(scan, kind=kind, bus=grid.buses.id[at], branch=branch)

        gauges = np.arange(len(branches) - count, len(branches))
        near = np.where(area.own[branches.from_bus[gauges]], branches.from_bus[gauges], branches.to_bus[gauges])
        junctions = grid.buses.id[grid.buses.junction & area.own]
        self.gauge_meters = len(scan) + 2 * len(junctions) + 2 * np.arange(count)
        variables = sorted(set(self.variable.values()))
        nominal = self.network.nominal[variables]
        believed = np.array([_reading(one, half, Belief()) for one in nominal for half in (0, 1)]).reshape(-1, 2)
        return Measurements.concatenate(
            [
                own,
                _pairs("junction", ("p", "q"), junctions, "", 0.0, 0.0),
                _pairs("gauge", ("p", "q"), grid.buses.id[near], np.repeat(branches.id[gauges], 2), 0.0, 0.0),
                _pairs("vague", ("va", "vm"), grid.buses.id[variables], "", *believed.T),
                _pairs("belief", ("va", "vm"), grid.buses.id[variables], "", *believed.T),
            ]
        )


def _reading(nominal: complex, half: int, belief: Belief) -> tuple[float, float]:
    """A belief as a meter's value and sigma: of the angle of the state's phasor, or of its magnitude."""
    if half == 0:
        return float(np.degrees(np.angle(nominal) + belief.change)), float(np.degrees(belief.sigma))
    magnitude = abs(nominal) * float(np.exp(belief.change))
    return magnitude, magnitude * belief.sigma


def _pairs(
    name: str, kinds: Sequence[str], buses: Texts, branch: ArrayLike, value: ArrayLike, sigma: ArrayLike
) -> Measurements:
    ids, bus = [f"{INTERNAL}{name} {k}" for k in range(2 * len(buses))], np.repeat(buses, 2)
    return Measurements.of(id=ids, kind=[*kinds] * len(buses), bus=bus, branch=branch, value=value, sigma=sigma)
