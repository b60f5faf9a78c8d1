"""A node: an area, or the coordinator, that starts estimates and takes part in those of its peers."""

import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

from tieline.distributed.tree import Blur, Totals, Tree
from tieline.mesh import tally
from tieline.mesh.channels import Channels, Timing
from tieline.mesh.link import Links
from tieline.mesh.opening import Open
from tieline.mesh.runs import Part, Runs
from tieline.mesh.session import Session
from tieline.model.area import COORDINATOR, Area
from tieline.model.errors import InputError
from tieline.model.grid import natural_order
from tieline.model.measurements import Measurements
from tieline.model.methods import DISCLOSURES, Disclosure
from tieline.model.options import Options
from tieline.model.result import Finding, Result, Round, Share
from tieline.numerics.arrays import Complexes
from tieline.pipeline.participant import Participant, RunInputs
from tieline.pipeline.reading_times import aged

NO_READINGS = Measurements.of(id=[], kind=[], bus=[], sigma=[])
_RUNS_REMEMBERED = 100

# Runs a method's coroutine against a tree: where it is, or on another thread.
Compute = Callable[[Callable[[Tree], Awaitable[Share]], Tree], Awaitable[Share]]


class Node:
    """`readings` gives a run its scan, and `publish` takes its result. `roster` names all areas that exist.

    `links` holds each link's state and traffic, and `rounds` the course of recent runs. `watch`, if set, is shown
    the area's voltages whenever a method notes its progress, with the number of rounds so far. `clock` gives
    seconds since 1970, and `entropy` the random bytes that name a run.
    """

    def __init__(
        self,
        area: Area,
        *,
        peers: Sequence[str],
        links: Links,
        readings: Callable[[], Measurements] = lambda: NO_READINGS,
        publish: Callable[[Result], None] = lambda _: None,
        timing: Timing = Timing(),
        roster: Sequence[str] = (),
        disclose: Disclosure = "everything",
        compute: Compute = lambda work, tree: work(tree),
        clock: Callable[[], float] = time.time,
        entropy: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        self.name, self.area = area.name, area
        self.rounds: dict[str, list[Round]] = {}
        # Of the runs published, the one that took its readings last. A slow run can end after a later one.
        self.newest, self._newest_number, self._begun = "", -1, count()
        self.watch: Callable[[int, Complexes], None] | None = None
        self._readings, self._publish, self._disclose, self._compute = readings, publish, disclose, compute
        self._roster, self._clock, self._timing = {*roster, *area.neighbours}, clock, timing
        self._participant = Participant(area, timing.skew_seconds)
        self.channels = Channels(peers, links, timing)
        self.links = self.channels.states
        self.runs = Runs(self.name, self.channels, self._enter, clock, entropy)

    async def run(self, options: Options, cold: bool = False, interval: float | None = None) -> Result:
        """Run across all areas that can be reached. Returns this node's result once each has published.

        Only a timed scan has an `interval`.
        """
        if options.capabilities.pooled and len(self.known_areas()) > 1:
            raise InputError(
                f"method {options.method} needs every meter in one place, and no area's meters leave it; "
                "method exact gives the same estimate"
            )
        return await self.runs.lead(options, cold, interval)

    async def receive(self, peer: str, payload: bytes) -> bytes:
        """Answer a peer's request."""
        return await self.runs.receive(peer, payload)

    async def close(self) -> None:
        await self.runs.close()

    def known_areas(self) -> set[str]:
        return (self._roster | self.runs.chart.names) - {COORDINATOR}

    def _enter(self, session: Session, order: Open) -> Part[Result]:
        scan, findings = aged(self._readings(), self._clock(), self._timing.reading_seconds, self.name)
        inputs = self._participant.prepare(scan, session.members, order.options, order.cold)
        work = partial(self._estimate, session, order, inputs, findings, next(self._begun))
        return Part(
            work, inputs.totals, self._refusal(order.options) or self._participant.refusal(inputs, order.options)
        )

    def _refusal(self, options: Options) -> str | None:
        needed = options.capabilities.discloses
        # The coordinator has nothing of its own to disclose.
        if DISCLOSURES.index(needed) <= DISCLOSURES.index(self._disclose) or self.name == COORDINATOR:
            return None
        return (
            f"area {self.name} discloses no more than {self._disclose!r}, and method {options.method} needs {needed!r}"
        )

    async def _estimate(
        self, session: Session, order: Open, inputs: RunInputs, findings: list[Finding], number: int, agreed: Totals
    ) -> Result:
        options = order.options
        session.blur = Blur(options.resolution, 0.0, self.name.encode())
        if watch := self.watch:
            session.watch = lambda rounds, voltage: watch(rounds, self._participant.models.at_sections(voltage))
        share = await self._compute(
            lambda tree: self._participant.run(tree, inputs, agreed, options, order.cold), session
        )
        if findings:
            share = replace(share, findings=share.findings + findings)

        def close() -> tally.Closing:
            areas = [name for name in session.members if name != COORDINATOR]
            missing = sorted(self.known_areas() - set(areas), key=natural_order)
            started = session.account.started
            return tally.Closing(totals, areas, missing, started, self._clock() - started)

        totals = await tally.count(session, self.area, share)
        closing = await session.ask_parent(
            totals, tally.Closing, lambda message: len(message.tally.traffic) == len(totals.traffic), close
        )
        await session.to_children([closing] * len(session.children))
        run, rounds = session.run.hex(), tally.all_rounds(session, closing)
        self.rounds[run] = rounds
        if len(self.rounds) > _RUNS_REMEMBERED:
            del self.rounds[next(iter(self.rounds))]
        result = tally.result(run, options, closing, rounds, share)
        if number > self._newest_number:
            self.newest, self._newest_number = run, number
        self._publish(result)
        return result
