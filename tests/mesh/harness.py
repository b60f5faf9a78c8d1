"""IEEE 14's four areas as nodes in one process, in virtual time."""

import asyncio
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import tieline
from tests.reference import column
from tieline.mesh.channels import Timing
from tieline.mesh.memory import MemoryLinks, VirtualLoop
from tieline.mesh.node import Node
from tieline.mesh.routing import link_graph
from tieline.model.area import Area, split_grid
from tieline.model.options import Options
from tieline.pipeline.participant import Participant
from tieline.simulation.meters import simulate

ALL = ["1", "2", "3", "4"]


def fit_noise(monkeypatch, noise_of):
    """Make each node's share have the noise `noise_of(name, options)`, whatever its readings."""
    run = Participant.run

    async def noisy(self, tree, inputs, agreed, options, *rest):
        return replace(await run(self, tree, inputs, agreed, options, *rest), noise=noise_of(tree.name, options))

    monkeypatch.setattr(Participant, "run", noisy)


class Mesh:
    """`meddle` sees each request, and may raise, wait, or return a reply of its own.

    `models` gives some areas another grid to take their part from. Each run reads `scan` anew. `floors` go by name.
    """

    def __init__(self, coordinator=False, meddle=None, models=None, timing=Timing(), floors=None):
        self.grid, self.loop = tieline.read_grid("ieee14"), VirtualLoop()
        self.scan = simulate(self.grid)
        self.nodes, self.results, self.seen, self.meddle = {}, {}, [], meddle
        self.published, self.floors, self.blurs, self._makers = [], dict(floors or {}), {}, {}
        areas = split_grid(self.grid) | {name: split_grid(grid)[name] for name, grid in (models or {}).items()}
        for name, peers in link_graph(areas, coordinator).items():
            area = areas.get(name) or Area.empty()
            self._makers[name] = partial(
                Node,
                area,
                peers=peers,
                links=Tapped(self, name),
                readings=lambda area=area: self.scan.take(area.own_meters(self.scan)),
                publish=lambda result, name=name: self._publish(name, result),
                roster=list(areas),
                timing=timing,
                compute=self._compute,
                clock=self.loop.time,
            )
            self.restart(name)

    def restart(self, name):
        self.nodes[name] = self._makers[name](floor=self.floors.get(name, 0.0))

    def __del__(self):
        self.loop.close()

    def run(self, *roots, **options):
        if self.floors:  # a blurred run uses more of its tolerance, and `assert_central` asks for 2e-9 radians
            options.setdefault("tolerance", 1e-9)

        async def together():
            return await asyncio.gather(*(self.nodes[root].run(Options(**options)) for root in roots))

        return self.loop.complete(together())[0]

    def findings(self, name, kind):
        return [finding for finding in self.results[name].findings if finding.kind == kind]

    def assert_central(self, areas, grid=None, scan=None):
        scan = scan or self.scan
        own = np.isin(scan.bus, self.grid.buses.id[np.isin(self.grid.buses.area, areas)])
        central = tieline.estimate(grid or self.grid, scan.take(own), method="central")
        for name in areas:
            result = self.results[name]
            assert result.areas == areas
            for quantity in "vm_pu", "va_deg":
                expected = column(central.buses, quantity)
                assert getattr(result.buses, quantity) == pytest.approx(
                    [expected[b] for b in result.buses.id], abs=1e-7
                )

    def _compute(self, work, tree):
        self.blurs[tree.name] = tree.blur
        return work(tree)

    def _publish(self, name, result):
        self.results[name] = result
        self.published.append((self.loop.time(), name, result))


class Tapped:
    def __init__(self, mesh, name):
        self.mesh, self.name, self.links = mesh, name, MemoryLinks(name, mesh.nodes)

    async def request(self, peer, payload):
        reply = self.mesh.meddle and await self.mesh.meddle(self, peer, payload)
        reply = reply or await self.links.request(peer, payload)
        self.mesh.seen += [(self.name, peer, payload), (peer, self.name, reply)]
        return reply
