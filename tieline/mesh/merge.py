"""The areas' results, put together again by someone who holds the whole grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from tieline.model.area import Area
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.result import BranchEstimates, Result
from tieline.model.table import Table
from tieline.numerics.arrays import Floats, Integers, Texts

Rows = TypeVar("Rows", bound=Table)


class Merger:
    """`owner` numbers each bus's area, in the order of `areas`."""

    def __init__(self, grid: Grid, areas: Mapping[str, Area]) -> None:
        self._grid, self._names = grid, list(areas)
        self.owner = np.zeros(len(grid.buses), np.int64)
        for number, area in enumerate(areas.values()):
            self.owner[area.position] = number

    def merge(self, whole: Result, results: Mapping[str, Result], scan: Measurements, order: Integers) -> Result:
        """`whole` gives the summary. `order` finds each of the scan's meters among all areas', laid end to end."""
        grid, parts = self._grid, [results[name] for name in self._names]
        references = {name for part in parts for name in part.reference_buses}
        first = parts[0]
        buses, branches, meters, parameters = first.buses, first.branches, first.measurements, first.parameters
        if len(parts) > 1:
            buses = _gathered([part.buses for part in parts], self._bus_order, id=grid.buses.id, area=grid.buses.area)
            branches = self._branches([part.branches for part in parts])
            meters = _gathered([part.measurements for part in parts], order, id=scan.id, value=scan.value)
            parameters = parameters.concatenate([part.parameters for part in parts])
        return replace(
            whole,
            areas=list(grid.areas),
            reference_buses=sorted(references, key=grid.bus_row.__getitem__),
            buses=buses,
            branches=branches,
            measurements=meters,
            parameters=parameters,
            findings=list({finding: None for part in parts for finding in part.findings}),
        )

    def _branches(self, tables: Sequence[BranchEstimates]) -> BranchEstimates:
        """Areas that estimate alone can differ on a tie line: take the from-end's, if it has one."""
        (at_from, at_to), (from_bus, to_bus) = self._copies, self._end_names
        rows = np.where(np.isnan(np.concatenate([table.p_from_mw for table in tables])[at_from]), at_to, at_from)
        return _gathered(tables, rows, id=self._grid.branches.id, from_bus=from_bus, to_bus=to_bus)

    @cached_property
    def _bus_order(self) -> Integers:
        return order_among(self.owner)

    @cached_property
    def _copies(self) -> Integers:
        """An area lists every branch that touches it. This finds each in the area of its from-end, and its to-end."""
        branches = self._grid.branches
        ends = self.owner[np.stack([branches.from_bus, branches.to_bus])]
        _, copies = np.unique(ends * len(branches) + np.arange(len(branches)), return_inverse=True)
        return np.asarray(copies.reshape(ends.shape))

    @cached_property
    def _end_names(self) -> tuple[Texts, Texts]:
        ids, branches = self._grid.buses.id, self._grid.branches
        return ids[branches.from_bus], ids[branches.to_bus]


def order_among(owner: Integers) -> Integers:
    """Where each row comes when the owners' rows are laid end to end."""
    order = np.empty_like(owner)
    order[np.argsort(owner, kind="stable")] = np.arange(len(owner))
    return order


def _gathered(tables: Sequence[Rows], rows: Integers, **known: Texts | Floats) -> Rows:
    """Some rows of the tables laid end to end. Names are slow to copy, so those that are `known` are shared."""
    rest = [name for name in tables[0].columns() if name not in known]
    columns = {name: np.concatenate([getattr(table, name) for table in tables]).take(rows) for name in rest}
    return type(tables[0])(**known, **columns)
