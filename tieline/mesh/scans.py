"""Timed scans without an election.

A node expects a scan one interval after the last one reached it. If none comes within a delay that grows with its
rank, it starts one itself, and goes on doing so until a better-placed node's scan reaches it. A time at which a scan
is still under way is skipped.
"""

import asyncio
import logging
import math

from tieline.mesh.node import Node
from tieline.mesh.opening import Open
from tieline.model.area import COORDINATOR
from tieline.model.grid import natural_order
from tieline.model.options import Options

# A link that no scan uses is pinged when it has been silent for so many of its time-outs.
_IDLE = 3

_log = logging.getLogger(__name__)


class Scans:
    """`started` and `failed` count the scans that this node led, and `skipped` those that it could not lead in time."""

    def __init__(self, node: Node, interval: float, options: Options) -> None:
        self.started = self.skipped = self.failed = 0
        self._node, self._interval, self._options = node, interval, options
        self._leads = False
        self._last = 0.0
        self._following: set[asyncio.Task[object]] = set()

    async def run(self) -> None:
        """Scan until cancelled."""
        now = asyncio.get_running_loop().time
        self._leads, self._last = self._rank(self._node.name) == 0, now() - self._interval
        self._node.runs.hear = self._hear
        try:
            while True:
                last, due = self._last, self._last + self._interval + self._delay()
                await asyncio.sleep(min(due - now(), self._interval))
                await self._check_idle_links(now())
                if self._last != last or now() < due - 1e-3:
                    continue
                if self._following:
                    self._last += self._interval
                else:
                    self._leads, self._last = True, due
                    await self._lead()
                late = max(math.floor((now() - self._last) / self._interval), 0)
                self.skipped += late * self._leads
                self._last += late * self._interval
        finally:
            self._node.runs.hear = None

    async def _lead(self) -> None:
        self.started += 1
        try:
            await self._node.run(self._options, interval=self._interval)
        except Exception as error:
            self.failed += 1
            _log.error("a timed scan failed: %s", error)

    def _hear(self, order: Open, following: "asyncio.Task[object]") -> None:
        if not order.timed:
            return
        self._following.add(following)
        following.add_done_callback(self._followed)
        # Whoever reaches more nodes leads, or else the first in rank; it alone takes the lead back.
        rank, reach = self._rank(self._node.name), len(self._node.runs.plan(set()).parents)
        better = (reach, -rank) > (len(order.parents), -self._rank(order.plan.root))
        if not (self._leads and better):
            self._last = asyncio.get_running_loop().time()
        self._leads = better and (self._leads or rank == 0)

    def _followed(self, following: "asyncio.Task[object]") -> None:
        self._following.remove(following)
        now = asyncio.get_running_loop().time()
        # After a slow scan, its leader waits for its next regular time.
        if not self._leads and now - self._last > self._interval / 2:
            self._last = now

    def _delay(self) -> float:
        share = self._rank(self._node.name) / len(self._names())
        return 0 if self._leads else self._interval * (0.25 + 0.5 * share)

    def _rank(self, name: str) -> int:
        return sorted({*self._names(), name}, key=lambda node: (node != COORDINATOR, natural_order(node))).index(name)

    def _names(self) -> set[str]:
        return self._node.known_areas() | self._node.runs.chart.names

    async def _check_idle_links(self, now: float) -> None:
        channels = self._node.channels
        since = now - _IDLE * max(channels.timing.link_seconds, self._interval)
        idle = [peer for peer, link in channels.states.items() if link.heard is None or link.heard < since]
        await channels.probe(idle, 0)
