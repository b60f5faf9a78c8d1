"""A run in one process, watched from outside: the estimate after each round, and every message.

This is for `compare`, `disclosure` and the benchmarks. No node of a deployment could see as much.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, count
from typing import Any, NamedTuple, cast

import numpy as np

from tieline.api import Estimator
from tieline.distributed.tree import Tree
from tieline.mesh.link import Links
from tieline.mesh.session import Session
from tieline.model.area import Area
from tieline.model.grid import Grid
from tieline.model.measurements import Measurements
from tieline.model.result import Result, Round, Share
from tieline.numerics.arrays import Complexes

# Is shown each message's sender, its receiver and its bytes.
Tap = Callable[[str, str, bytes], None]

# Past this many voltages, snapshots are taken ever more rarely.
_DENSE_VOLTAGES = 2_000_000


class Snapshot(NamedTuple):
    """Each bus's phasor as its own area held it after a round, with the rounds and bytes spent until then.

    `stage` is that round's. The angles may all be turned against those of the result.
    """

    rounds: int
    bytes: int
    stage: str
    voltage: Complexes


@dataclass(frozen=True, eq=False)
class Trace:
    """`result` is None if the run was stopped. `seconds` includes preparing the areas' structures."""

    result: Result | None
    rounds: list[Round]
    snapshots: list[Snapshot]
    seconds: float


def trace(
    grid: Grid, scan: Measurements, *, most_seconds: float = math.inf, tap: Tap | None = None, **options: Any
) -> Trace:
    """Estimate as `estimate` does with these options, and stop a run that takes longer than `most_seconds`."""
    return Tracer(grid, tap=tap, **options).trace(scan, most_seconds)


class Tracer(Estimator):
    """An estimator whose runs can be traced, scan after scan."""

    def __init__(self, grid: Grid, *, tap: Tap | None = None, **options: Any) -> None:
        self._tap, self._deadline = tap, math.inf
        self._sessions: list[Session] = []
        self._voltages: dict[int, Complexes] = {}
        super().__init__(grid, **options)

    def trace(self, scan: Measurements, most_seconds: float = math.inf) -> Trace:
        self._sessions, self._voltages = [], {}
        for name, area in self._areas.items():
            self._nodes[name].watch = partial(self._watch, area, count())
        started = time.perf_counter()
        self._deadline = started + most_seconds
        try:
            result = self.run(scan)
            rounds = self._root.rounds[result.run]
        except asyncio.CancelledError:
            by_round = zip(*(session.rounds for session in self._sessions), strict=False)
            result = None
            rounds = [Round(r[0].stage, sum(x.messages for x in r), sum(x.bytes for x in r)) for r in by_round]
        finally:
            self._deadline = math.inf
        seconds = time.perf_counter() - started
        counts = list(accumulate(int(entry.messages > 0) for entry in rounds))
        sizes = list(accumulate(entry.bytes for entry in rounds))
        # In a run that was stopped, the last round that any area noted may lack the others' voltages.
        snapshots = [
            Snapshot(counts[number - 1], sizes[number - 1], rounds[number - 1].stage, voltage)
            for number, voltage in sorted(self._voltages.items())
            if number < len(rounds) or result is not None
        ]
        return Trace(result, rounds, snapshots, seconds)

    def _wiring(self, name: str) -> dict[str, Any]:
        return {"links": _TappedLinks(name, super()._wiring(name)["links"], self._hear), "compute": self._compute}

    def _compute(self, work: Callable[[Tree], Awaitable[Share]], tree: Tree) -> Awaitable[Share]:
        if tree not in self._sessions:  # after an objection, a session computes again
            self._sessions.append(cast(Session, tree))
        return work(tree)

    def _hear(self, sender: str, receiver: str, payload: bytes) -> None:
        if self._tap:
            self._tap(sender, receiver, payload)
        self._stop_if_late()

    def _watch(self, area: Area, notes: "count[int]", number: int, voltage: Complexes) -> None:
        size, note = len(self._grid.buses), next(notes)
        if note % (1 + note * size // _DENSE_VOLTAGES) == 0:
            if number not in self._voltages:
                self._voltages[number] = np.full(size, complex(np.nan, np.nan))
            self._voltages[number][area.position] = voltage[area.own]
        self._stop_if_late()

    def _stop_if_late(self) -> None:
        """The loop's own clock stands still while the nodes compute, so its time-outs never fire."""
        if time.perf_counter() > self._deadline:
            self._deadline = math.inf
            for task in asyncio.all_tasks():
                task.cancel()
            raise asyncio.CancelledError


@dataclass(frozen=True)
class _TappedLinks:
    name: str
    links: Links
    tap: Tap

    async def request(self, peer: str, payload: bytes) -> bytes:
        reply = await self.links.request(peer, payload)
        self.tap(self.name, peer, payload)
        self.tap(peer, self.name, reply)
        return reply
