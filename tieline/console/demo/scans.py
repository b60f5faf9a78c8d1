"""The demo's loop: put the visitor's faults on the links, send each area its readings, and run every group."""

import asyncio
import itertools
import json
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any
from urllib.parse import quote

from tieline.console.demo.conditions import Conditions
from tieline.console.demo.outcome import ScanView, outcome_of
from tieline.console.demo.visit import Visit
from tieline.formats import measurement_records
from tieline.mesh.faults import Fault
from tieline.mesh.http import HttpClient
from tieline.mesh.routing import link_graph
from tieline.model.errors import InputError
from tieline.service.events import Events
from tieline.simulation.field import Field, Moment

_PAUSE_SECONDS = 2.0
_GRACE_SECONDS = 3.0
_SCANS_KEPT = 40


class Scans:
    """`revision` counts the changes of `conditions`, and each outcome names the one under which it began."""

    def __init__(self, field: Field, client: HttpClient) -> None:
        self.field, self.peers = field, link_graph(field.areas, coordinator=True)
        self.conditions, self.revision = Conditions(), 0
        self.latest: ScanView | None = None
        self.events = Events()
        self._client, self._history = client, deque[dict[str, Any]](maxlen=_SCANS_KEPT)
        self._changed, self._changing = asyncio.Event(), asyncio.Lock()
        # What each end of a link is known to hold. Nodes can outlive the demo, so at first nothing is.
        self._faults: dict[tuple[str, str], Fault] = {}
        self._carried: dict[tuple[str, str], int] = {}

    def setting(self) -> dict[str, Any]:
        return {"conditions": self.conditions.model_dump(), "revision": self.revision}

    def status(self) -> dict[str, Any]:
        return self.setting() | {"scan": self.latest and self.latest.view, "history": list(self._history)}

    async def change(self, **changes: Any) -> None:
        """Refuse these conditions whole, or have the next scan begin at once under them."""
        async with self._changing:
            wanted = self.conditions.model_copy(update=changes)
            wanted.check(self.peers)
            if changes.keys() & {"corrupted", "opened"}:
                await asyncio.to_thread(self.field.check, wanted.corrupted, wanted.opened)
            self.conditions, self.revision = wanted, self.revision + 1
            self.events.send("conditions", self.setting())
            self._changed.set()

    async def heal(self) -> None:
        """Also heals the faults that were put on a node directly."""
        self._faults.clear()
        await self.change(**Conditions().model_dump(exclude={"method"}))

    async def follow(self, report: Callable[[str], None]) -> None:
        """Scan until cancelled."""
        for number in itertools.count(1):
            self._changed.clear()
            async with asyncio.TaskGroup() as group:
                scanning = group.create_task(self.scan(number))
                attending = group.create_task(self._attend(scanning, self.conditions.method))
                scanning.add_done_callback(attending.cancel)
            if scanning.cancelled():
                continue
            self.latest = scanning.result()
            self._history.append(self.latest.point)
            self.events.send("scan", {"scan": self.latest.view, "history": list(self._history)})
            report(str(self.latest))
            if self.latest.view["revision"] == self.revision:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), _PAUSE_SECONDS)

    async def scan(self, number: int) -> ScanView:
        conditions, revision, visit = self.conditions, self.revision, Visit(self._client)
        await self._put_faults(visit)
        try:
            moment, bodies = await asyncio.to_thread(self._read, number, conditions)
        except InputError as error:
            return outcome_of(self.field, number, revision, None, [], [], [str(error)])
        await visit.ask_each("POST", "/v1/measurements", bodies)
        groups = await asyncio.gather(*(visit.estimate(g, conditions.method) for g in conditions.groups(self.peers)))
        links = await self._links(visit)
        runs = [run for group in groups for run in group]
        return await asyncio.to_thread(outcome_of, self.field, number, revision, moment, runs, links, visit.troubles)

    async def _attend(self, scanning: asyncio.Task[ScanView], method: str) -> None:
        """A slow scan must not hold up a change: it gets the new faults, and is left behind for another method."""
        while True:
            await self._changed.wait()
            self._changed.clear()
            await asyncio.sleep(_GRACE_SECONDS)
            await self._put_faults(Visit(self._client))
            if self.conditions.method != method:
                scanning.cancel()

    async def _put_faults(self, visit: Visit) -> None:
        """Only those that have changed, so that a fault put on a node directly stays."""

        async def put(name: str, peer: str, fault: Fault) -> None:
            self._faults.pop((name, peer), None)
            if await visit.ask(name, "PUT", f"/v1/links/{quote(peer, safe='')}", json.dumps(asdict(fault)).encode()):
                self._faults[name, peer] = fault

        if not self._faults:
            self._faults = {end: Fault(**link["fault"]) for end, link in (await self._ends(visit)).items()}
        wanted = self.conditions.faults(self.peers)
        await asyncio.gather(*(put(*end, fault) for end, fault in wanted.items() if self._faults.get(end) != fault))

    async def _links(self, visit: Visit) -> list[dict[str, Any]]:
        """Each end of each link as its node finds it, with the bytes that it has carried since the last scan."""
        ends = []
        for end, link in (await self._ends(visit)).items():
            total = link["traffic"]["bytes"]
            carried, self._carried[end] = max(total - self._carried.get(end, 0), 0), total
            ends.append({"ends": end, "down": link["state"] == "down" or link["fault"]["down"], "bytes": carried})
        return ends

    async def _ends(self, visit: Visit) -> dict[tuple[str, str], Any]:
        answers = await visit.ask_each("GET", "/v1/links", dict.fromkeys(self.peers, b""))
        return {(name, link["peer"]): link for name, answer in answers.items() for link in answer["links"]}

    def _read(self, number: int, conditions: Conditions) -> tuple[Moment, dict[str, bytes]]:
        moment = self.field.read(number, conditions.corrupted, conditions.opened)
        return moment, {
            name: json.dumps(measurement_records(moment.scan.take(own))).encode()
            for name, own in self.field.installed.items()
            if own.any()
        }
