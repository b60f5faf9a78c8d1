"""The demo's field: simulated meters that follow a day's load, on a grid whose lines can be opened behind its back."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tieline.model.area import split_grid
from tieline.model.errors import InputError
from tieline.model.grid import Grid
from tieline.model.matrices import islands, with_open
from tieline.model.measurements import Measurements
from tieline.numerics.arrays import Complexes
from tieline.simulation.load_curve import daily_load, scaled
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.ordinary_day import OrdinaryDay
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow

CORRUPTION_SIGMAS = 40
_FIRST_MINUTE, _MINUTES_A_SCAN = 6 * 60, 15
_LINES_TRIED = 20


@dataclass(frozen=True, eq=False)
class Moment:
    """The true voltages at one time of day, and what the meters read."""

    clock: str
    load: float
    truth: Complexes
    scan: Measurements


class Field:
    """It alone holds the whole grid and its true state. `installed` marks each area's meters in a scan.

    `grid` is the model that the nodes are given. On an `ordinary` day the true grid differs from it.
    """

    def __init__(self, grid: Grid, *, ordinary: bool = True) -> None:
        self.grid = grid
        self._day = OrdinaryDay(grid) if ordinary else None
        self._true_grid = self._day.grid if self._day else grid
        self._voltage = power_flow(self._true_grid)  # a grid that has none is refused before any node is started
        self.plan = meter_plan(grid, "full")
        self.areas = split_grid(grid)
        self.installed = {name: area.own_meters(self.plan) for name, area in self.areas.items()}

    def read(self, number: int, corrupted: Collection[str] = (), opened: Collection[str] = ()) -> Moment:
        """Scan `number`, counted from 1. No meter tells that a line is `opened`, except by what it reads."""
        hour, minute = divmod((_FIRST_MINUTE + (number - 1) * _MINUTES_A_SCAN) % (24 * 60), 60)
        load = daily_load(hour + minute / 60)
        if self._day:
            scan, truth = self._day.scan(self.plan, number, load, opened=opened)
        else:
            grid = with_open(self.grid, opened)
            truth = power_flow(scaled(grid, load))
            scan = simulate(grid, self.plan, seed=number, voltage=truth)
        errors = CORRUPTION_SIGMAS * scan.sigma * np.isin(scan.id, list(corrupted))
        return Moment(f"{hour:02}:{minute:02}", load, truth, scan.replace(value=scan.value + errors))

    def check(self, corrupted: Collection[str], opened: Collection[str]) -> None:
        """Refuse what does not exist, and open lines that would leave no power flow at the day's peak."""
        grid = self._true_grid
        if unknown := set(corrupted) - set(self.plan.id):
            raise InputError(f"there is no meter {min(unknown)!r}; a meter's id is like {self.plan.id[-1]!r}")
        if unknown := set(opened) - set(grid.branches.id[grid.closed]):
            raise InputError(f"there is no closed line {min(unknown)!r}")
        if not opened:
            return
        lines = f"with {'line' if len(opened) == 1 else 'lines'} {', '.join(opened)} open"
        weakened = with_open(grid, opened)
        before, after = islands(grid), islands(weakened)
        if after.max() > before.max():
            size = np.bincount(after)[after]
            parted = np.flatnonzero(size < np.bincount(before)[before])
            raise InputError(f"{lines}, bus {grid.buses.id[parted[size[parted].argmin()]]} would be cut off the grid")
        try:
            power_flow(weakened)
        except InputError:
            raise InputError(f"{lines}, there is no power flow: the rest could not carry the peak load") from None

    def examples(self) -> tuple[str | None, str | None]:
        """A flow meter to corrupt and a line to open, each inside an area. None where the grid has no such."""
        area, branches = self.grid.buses.area, self.grid.branches
        # A tie line's status can be beyond knowing once an area is missing.
        inside = branches.id[area[branches.from_bus] == area[branches.to_bus]]
        flows = self.plan.take((self.plan.kind == "p") & np.array([*map(set(inside).__contains__, self.plan.branch)]))
        flows = flows.take(np.argsort(-np.abs(true_values(self._true_grid, flows, self._voltage)), kind="stable"))
        meter = next(iter(flows.id[len(flows) // 5 :]), None)
        # A grid cannot do without its heaviest lines, and no meter would miss its lightest.
        for line in flows.branch[len(flows) // 2 :][:_LINES_TRIED]:
            try:
                self.check((), [line])
            except InputError:
                continue
            return meter, line
        return meter, None
