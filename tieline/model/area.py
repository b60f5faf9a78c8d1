"""What one control area knows of the grid."""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Grid
from tieline.model.measurements import Measurements
from tieline.numerics.arrays import Flags, Integers, Texts

COORDINATOR = "coordinator"


@dataclass(frozen=True, eq=False)
class Area:
    """An area's own buses and branches, its tie lines, and their far ends.

    A far end has only its id, its area and whether it is in service. `position` is each own bus's row in the
    whole grid: where a reference bus must be chosen the earliest wins, however the grid is divided.
    """

    name: str
    grid: Grid
    position: Integers
    # Each bus's area as the user knows it, where that is not the grid's: in the whole grid taken as one area.
    districts: Texts | None = None

    @classmethod
    def whole(cls, grid: Grid, name: str) -> "Area":
        """The entire grid as one area."""
        return cls(name, grid.with_areas(name), np.arange(len(grid.buses)), grid.buses.area)

    @classmethod
    def empty(cls, name: str = COORDINATOR) -> "Area":
        """What a coordinator knows."""
        return cls.whole(Grid(Buses.of(id=[]), Branches.of(id=[], from_bus=[], to_bus=[], x_pu=[])), name)

    @cached_property
    def own(self) -> Flags:
        return np.asarray(self.grid.buses.area == self.name, dtype=bool)

    @cached_property
    def district(self) -> Integers:
        """A number for each bus's district. An ordinary area is one district."""
        if self.districts is None:
            return np.zeros(len(self.grid.buses), np.int64)
        return np.unique(self.districts.astype(str), return_inverse=True)[1].astype(np.int64)

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        return tuple(name for name in self.grid.areas if name != self.name)

    @cached_property
    def is_tie(self) -> Flags:
        return np.asarray(self.own[self.grid.branches.from_bus] != self.own[self.grid.branches.to_bus])

    @cached_property
    def tie_names(self) -> dict[int, str]:
        """By row: a name that both neighbours give a tie line, whatever its id and whichever end it is from."""
        buses, branches, names = self.grid.buses, self.grid.branches, dict[int, str]()
        count: Counter[str] = Counter()
        for row in sorted(np.flatnonzero(self.is_tie).tolist(), key=lambda row: (branches.x_pu[row], branches.id[row])):
            ends = repr(
                sorted((buses.area[bus], buses.id[bus]) for bus in (branches.from_bus[row], branches.to_bus[row]))
            )
            count[ends] += 1
            names[row] = f"{ends} {count[ends]}"
        return names

    @cached_property
    def holders(self) -> Integers:
        """How many areas hold each own bus, this one included; 0 for a far end, where only its owner knows."""
        branches, own = self.grid.branches, self.own
        a, b = branches.from_bus[self.is_tie], branches.to_bus[self.is_tie]
        near, far = np.where(own[a], a, b), np.where(own[a], b, a)
        holders = own.astype(np.int64)
        for bus, _ in set(zip(near.tolist(), self.grid.buses.area[far].tolist(), strict=True)):
            holders[bus] += 1
        return holders

    @cached_property
    def shared(self) -> Flags:
        """The boundary buses, which another area holds too. Only their names may leave the area."""
        return np.asarray(self.holders != 1)

    def own_meters(self, scan: Measurements) -> Flags:
        """Which of a scan's meters are installed in this area."""
        own = set(self.grid.buses.id[self.own].tolist())
        return np.fromiter(map(own.__contains__, scan.bus.tolist()), bool, len(scan))


def digest(name: str, size: int) -> bytes:
    """The first bytes of a hash of a name, which all areas work out alike."""
    return hashlib.sha256(name.encode(errors="replace")).digest()[:size]


def split_grid(grid: Grid) -> dict[str, Area]:
    """Divide a grid along its buses' areas."""
    if COORDINATOR in grid.areas:
        raise InputError(f"{grid.name}: an area cannot be called {COORDINATOR!r}; that is the coordinator's name")
    return {name: _cut_out(grid, name) for name in grid.areas}


def _cut_out(grid: Grid, name: str) -> Area:
    own = grid.buses.area == name
    branches = grid.branches.take(own[grid.branches.from_bus] | own[grid.branches.to_bus])
    generators = grid.generators.take(own[grid.generators.bus])
    ends = np.union1d(branches.from_bus, branches.to_bus)
    own_rows, far_rows = np.flatnonzero(own), ends[~own[ends]]
    far = grid.buses.take(far_rows)
    row = np.full(len(grid.buses), -1)
    row[np.concatenate([own_rows, far_rows])] = np.arange(len(own_rows) + len(far_rows))
    part = replace(
        grid,
        notes=(),
        buses=Buses.concatenate(
            [grid.buses.take(own_rows), Buses.of(id=far.id, area=far.area, in_service=far.in_service)]
        ),
        branches=replace(branches, from_bus=row[branches.from_bus], to_bus=row[branches.to_bus]),
        generators=replace(generators, bus=row[generators.bus]),
    )
    return Area(name, part, own_rows)
