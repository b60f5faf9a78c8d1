"""The topology processor (Monticelli, 2000, section III): which closed switches can be merged away.

A switch is merged only where that loses nothing. The others stay explicit, with their flows as states.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from tieline.model.area import Area
from tieline.model.grid import Grid
from tieline.numerics.arrays import Flags

_SHARED = -1


@dataclass
class _Group:
    """Sections merged so far. Two groups that have one of the `marks` in common must stay apart."""

    metered: bool
    injects: bool
    marks: set[int] = field(default_factory=set)


def mergeable(area: Area, wanted: Flags, injection_metered: Flags) -> Flags:
    """The closed switches to merge. A `wanted` switch stays explicit, as do tie lines.

    A section's injection meter can follow it into a bus only if no other section there can inject. Sections that
    neighbours know by name stay apart, and so do the ends of any `wanted` branch.
    """
    grid, branches = area.grid, area.grid.branches
    switch = grid.closed & branches.is_switch
    candidates = switch & ~wanted & ~area.is_tie
    ends = list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))
    group = {
        bus: _Group(
            bool(injection_metered[bus]), not grid.buses.junction[bus], {_SHARED} if area.shared[bus] else set()
        )
        for row in np.flatnonzero(candidates).tolist()
        for bus in ends[row]
    }
    for row in np.flatnonzero(wanted).tolist():
        for bus in set(ends[row]) & group.keys():
            group[bus].marks.add(row)

    leader, merged = {bus: bus for bus in group}, np.zeros(len(branches), bool)

    def find(bus: int) -> int:
        while leader[bus] != bus:
            leader[bus] = leader[leader[bus]]
            bus = leader[bus]
        return bus

    for row in np.flatnonzero(candidates).tolist():
        a, b = sorted(map(find, ends[row]), key=lambda bus: -len(group[bus].marks))
        one, two = group[a], group[b]
        if a != b:
            if (one.metered and two.injects) or (two.metered and one.injects) or one.marks & two.marks:
                continue
            leader[b], one.metered, one.injects = a, one.metered or two.metered, one.injects or two.injects
            one.marks |= two.marks
        merged[row] = True
    return merged


def behind_switches(grid: Grid, merged: Flags) -> sparse.csr_array:
    """Branches by sections: times the power that leaves each section otherwise, the flow into each merged switch.

    A row is empty unless the switch alone leads to sections that are all junctions.
    """
    switches: defaultdict[int, dict[int, int]] = defaultdict(dict)
    for row in np.flatnonzero(merged).tolist():
        a, b = int(grid.branches.from_bus[row]), int(grid.branches.to_bus[row])
        switches[a][row], switches[b][row] = b, a
    behind = {bus: [bus] for bus in switches if grid.buses.junction[bus]}
    leaves = [bus for bus in behind if len(switches[bus]) == 1]
    rows, sections, signs = list[int](), list[int](), list[float]()
    while leaves:
        if len(switches[bus := leaves.pop()]) != 1 or bus in switches[bus].values():
            continue
        row, other = switches[bus].popitem()
        del switches[other][row]
        rows += [row] * len(behind[bus])
        sections += behind[bus]
        signs += [1.0 if grid.branches.to_bus[row] == bus else -1.0] * len(behind[bus])
        if other in behind:
            behind[other] += behind[bus]
            leaves.append(other)
    return sparse.csr_array((signs, (rows, sections)), shape=(len(merged), len(grid.buses)))
