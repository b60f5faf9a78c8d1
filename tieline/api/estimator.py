"""Estimates in one process. The areas are the services' own nodes, joined by links in memory."""

import os
import weakref
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from tieline.mesh.memory import MemoryLinks, VirtualLoop
from tieline.mesh.merge import Merger, order_among
from tieline.mesh.node import NO_READINGS, Node
from tieline.mesh.routing import centre, link_graph
from tieline.model.area import COORDINATOR, Area, split_grid
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Grid
from tieline.model.measurements import Measurements, place
from tieline.model.options import NODE_RESOLUTION, LinkGraph, Options
from tieline.model.result import Result
from tieline.numerics.arrays import Integers
from tieline.numerics.blas import one_thread

Areas = int | str | os.PathLike[str] | None


class Estimator:
    """Estimates scan after scan of one grid, keeping its structure, factor and state in between.

    `areas` is a number of areas to make, or a partition file; by default they are the grid's own. With
    `coordinator`, they exchange through one. `links` says which areas can talk: `ties`, `ring`, `tree` or `full`.
    The other options are those of `estimate`. One estimator serves one thread at a time.
    """

    def __init__(
        self, grid: Grid, *, areas: Areas = None, coordinator: bool = False, links: LinkGraph = "ties", **options: Any
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"expected a Grid, as from read_grid, not {type(grid).__name__}")
        if not isinstance(coordinator, bool):
            raise InputError(f"coordinator must be true or false, not {coordinator!r}")
        self._options = Options.of(**options)
        self._grid = grid = with_areas(grid, areas)
        central = self._options.capabilities.pooled
        self._areas = {"central": Area.whole(grid, "central")} if central else split_grid(grid)
        self._merger = Merger(grid, self._areas)
        self._plan = b""
        self._rows: dict[str, Integers] = {}
        self._order = np.empty(0, np.int64)
        self._scans: dict[str, Measurements] = {COORDINATOR: NO_READINGS}
        self._results: dict[str, Result] = {}
        self._nodes: dict[str, Node] = {}
        graph = link_graph(self._areas, coordinator and not central, links)
        for name, peers in graph.items():
            self._nodes[name] = Node(
                self._areas.get(name) or Area.empty(),
                peers=peers,
                readings=partial(self._scans.__getitem__, name),
                publish=partial(self._results.__setitem__, name),
                **self._wiring(name),
            )
        self._loop = VirtualLoop()
        weakref.finalize(self, self._loop.close)
        self._root = self._nodes[COORDINATOR if COORDINATOR in graph else centre(graph)]

    def run(self, scan: Measurements, *, cold: bool = False) -> Result:
        """Estimate from a scan. `cold` keeps only the structure of the last run."""
        if not isinstance(scan, Measurements):
            raise InputError(f"expected Measurements, as from read_measurements, not {type(scan).__name__}")
        self._deal(scan)
        with one_thread() if self._options.resolution else nullcontext():
            whole = self._loop.complete(self._root.run(self._options, bool(cold)))
        if whole.missing_areas:
            raise RuntimeError(f"areas {whole.missing_areas} dropped out of a run in memory, which is a bug")
        return self._merger.merge(whole, self._results, scan, self._order)

    def _wiring(self, name: str) -> dict[str, Any]:
        """A node's links, and whatever else a subclass would give it."""
        return {"links": MemoryLinks(name, self._nodes)}

    def _deal(self, scan: Measurements) -> None:
        """Give each area its own meters."""
        if len(self._areas) == 1:
            self._scans.update(dict.fromkeys(self._areas, scan))
        elif scan.plan != self._plan:
            owner = self._merger.owner[place(scan, self._grid).bus]
            self._rows = {name: np.flatnonzero(owner == k) for k, name in enumerate(self._areas)}
            self._scans.update({name: scan.take(rows) for name, rows in self._rows.items()})
            self._plan, self._order = scan.plan, order_among(owner)
        else:
            for name, rows in self._rows.items():
                self._scans[name] = self._scans[name].with_readings(scan.value[rows], scan.sigma[rows], scan.time[rows])


def estimate(
    grid: Grid,
    scan: Measurements,
    *,
    areas: Areas = None,
    coordinator: bool = False,
    links: LinkGraph = "ties",
    **options: Any,
) -> Result:
    """Estimate a grid's state from one scan.

    The options are those of docs/results.md. Bad input raises `InputError`. Without an estimate, the result's
    `converged` is false.
    """
    return Estimator(grid, areas=areas, coordinator=coordinator, links=links, **options).run(scan)


def with_areas(grid: Grid, areas: Areas) -> Grid:
    """The grid as it is, cut into a number of areas, or divided as a partition file says."""
    if areas is None:
        return grid
    if isinstance(areas, str) and areas.strip().removeprefix("-").isdecimal():
        areas = int(areas)
    if isinstance(areas, str | os.PathLike):
        from tieline.formats import read_partition

        return read_partition(areas, grid)
    if isinstance(areas, Integral) and not isinstance(areas, bool):
        from tieline.network.partition import partition

        return partition(grid, int(areas))
    raise InputError(f"areas must be a number or a partition file, not {areas!r}")


def warm_up() -> None:
    """Compile every kernel of an estimate, or load it from the cache, so that no run has to wait for that."""
    grid = Grid(
        Buses.of(id=["a", "b", "c"], area=["1", "1", "2"], reference=[True, False, False]),
        Branches.of(id=["ab", "bc"], from_bus=[0, 1], to_bus=[1, 2], x_pu=0.1),
    )
    kinds = ["vm", "va", "p", "q"] * 3
    scan = Measurements.of(
        id=[str(k) for k in range(12)], kind=kinds, bus=np.repeat(grid.buses.id, 4), value=[1, 0, 0, 0] * 3, sigma=0.01
    )
    estimate(grid, scan.replace(value=scan.value + (np.arange(12) == 0)), solver="orthogonal")
    estimate(grid, scan.take(np.arange(4)))
    estimate(grid, scan, resolution=NODE_RESOLUTION, solver="orthogonal")
