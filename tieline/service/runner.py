"""A node inside a service: its links over HTTP, its timed scans, what it has published, and its alarms."""

import asyncio
import logging
import math
import os
import threading
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Any

from tieline.api import warm_up
from tieline.mesh.channels import Timing
from tieline.mesh.faults import FaultyLinks
from tieline.mesh.http import HttpLinks
from tieline.mesh.node import NO_READINGS, Node
from tieline.mesh.scans import Scans
from tieline.mesh.threads import on_own_thread
from tieline.model.area import Area
from tieline.model.measurements import Measurements
from tieline.model.methods import METHODS
from tieline.model.options import Options
from tieline.model.result import Result
from tieline.numerics.blas import one_thread
from tieline.service.alarms import Alarms, Condition, conditions_of
from tieline.service.events import Events
from tieline.service.outbox import Outbox
from tieline.service.settings import NodeFolder
from tieline.service.storage.database import Database
from tieline.service.storage.history import History, Published, Retention
from tieline.service.storage.recorder import Recorder

_TICK_SECONDS = 0.25
_LOGGED = "run", "method", "converged", "observable", "missing_areas", "rounds", "seconds"

_log = logging.getLogger(__name__)


class Runner:
    """It lives on the server's event loop, and closes the database when it stops.

    `readings` gives a run its scan, and `conditions` are the alarms of the service's own parts. `listeners` are
    shown every result.
    """

    def __init__(
        self,
        folder: NodeFolder,
        area: Area,
        database: Database,
        readings: Callable[[], Measurements] = lambda: NO_READINGS,
        conditions: Callable[[], Iterable[Condition]] = tuple,
    ) -> None:
        self.settings = settings = folder.settings
        self.loaded, self.stopping, self.database = threading.Event(), asyncio.Event(), database
        self.listeners: list[Callable[[Result], None]] = []
        self.events = Events()
        self._alarms, self._own_conditions = Alarms(self.events), conditions
        retention = Retention(settings.history_runs, settings.history_days * 86400, settings.history_megabytes * 1e6)
        history = History(database, retention)
        self._set_latest(history.latest())
        self._http = HttpLinks(folder.peers)
        self.links = FaultyLinks(self._http)
        self.outbox = Outbox(self.links)
        self.node = Node(
            area,
            peers=list(folder.peers),
            links=self.outbox,
            readings=readings,
            publish=self._publish,
            timing=Timing(
                link_seconds=settings.link_seconds,
                run_seconds=settings.run_seconds,
                reading_seconds=settings.reading_lifetime,
                skew_seconds=settings.skew_seconds,
            ),
            roster=settings.roster,
            disclose=settings.disclose,
            methods=settings.methods or METHODS.keys(),
            floor=settings.resolution,
            secret=folder.secrets.noise_key,
            compute=on_own_thread,
        )
        interval = settings.interval_seconds
        self.scans = Scans(self.node, interval, Options.of(**settings.options or {})) if interval else None
        self.recorder = Recorder(history)
        self._ready_at = math.inf

    @property
    def ready(self) -> bool:
        return self.loaded.is_set()

    def start(self) -> None:
        """Return at once. A run that arrives before the kernels are loaded waits for them."""
        # A daemon, because a compilation cannot be interrupted and must not delay a stop.
        threading.Thread(target=self._warm_up, name="kernels", daemon=True).start()
        self._working = asyncio.create_task(self._work())

    async def run(self, options: Options) -> Result:
        """Returns once the result is in the history, or the disk has refused it."""
        result = await self.node.run(options)
        await self.recorder.settled()
        return result

    async def receive(self, peer: str, payload: bytes) -> bytes:
        reply = await self.links.receive(peer, payload, self.node.receive)
        self.outbox.note(peer, reply)
        return reply

    async def close(self) -> None:
        self.stopping.set()
        await self._working
        await self.node.close()
        await self._http.close()
        await self.recorder.close()
        self.database.close()
        _log.info("stopped")

    def is_stale(self, published: Published) -> bool:
        """A result that did not converge never stands for the grid's present state."""
        return published.age_seconds > self.settings.estimate_lifetime or not published.result.converged

    def freshness(self, published: Published) -> dict[str, Any]:
        return {"age_seconds": published.age_seconds, "stale": self.is_stale(published)}

    def alarms(self) -> list[dict[str, Any]]:
        """Raise and clear alarms as things are now, and list those that stand."""
        return self._alarms.update(self._conditions(), self.latest.result.run if self.latest else None)

    def _conditions(self) -> Iterator[Condition]:
        lifetime = self.settings.estimate_lifetime
        if self.latest is None and time.monotonic() - self._ready_at > lifetime:
            yield Condition("no_estimate", None, f"no run has finished in this node's first {lifetime:g} s")
        if self.latest and self.latest.age_seconds > lifetime:
            yield Condition("stale_estimate", None, f"the latest estimate is more than {lifetime:g} s old")
        yield from self._result_conditions
        for peer, link in self.node.links.items():
            if link.state == "down":
                yield Condition("lost_peer", peer, f"the link to {peer} is down: {link.error}")
        for subject, cause in self.database.failures.copy().items():
            yield Condition("storage_failure", subject, cause)
        yield from self._own_conditions()

    def _set_latest(self, published: Published | None) -> None:
        self.latest = published
        self._result_conditions = list(conditions_of(published.result)) if published else []

    def _publish(self, result: Result) -> None:
        published = Published(result, self.node.rounds[result.run], newest=result.run == self.node.newest)
        self.recorder.add(published)
        _log.info("published a result", extra={name: getattr(result, name) for name in _LOGGED})
        for listener in self.listeners:
            listener(result)
        if published.newest:
            self._set_latest(published)
            self.events.send("estimate", result.summary() | self.freshness(published))
            self.alarms()

    async def _work(self) -> None:
        """What a node does unasked, until it begins to stop."""
        async with asyncio.TaskGroup() as group:
            chores = [group.create_task(_repeat(chore)) for chore in (self._watch, self._scan)]
            await self.stopping.wait()
            self.events.close()
            for chore in chores:
                chore.cancel()

    async def _watch(self) -> None:
        self.recorder.retry()
        self.alarms()

    async def _scan(self) -> None:
        if self.scans and self.ready:
            await self.scans.run()

    def _warm_up(self) -> None:
        try:
            one_thread()
            warm_up()
        except Exception:
            # Left alive, the process would pass its health check and never become ready.
            _log.critical("the numerical kernels cannot be loaded", exc_info=True)
            os._exit(1)
        self._ready_at = time.monotonic()
        self.loaded.set()


async def _repeat(chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await chore()
        except Exception:
            _log.exception("a background task failed, and is begun again")
        await asyncio.sleep(_TICK_SECONDS)
