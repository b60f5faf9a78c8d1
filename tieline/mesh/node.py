"""A node: an area, or the coordinator, that starts estimates and takes part in those of its peers."""

import secrets
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import msgspec

from tieline.distributed.tree import Blur, ObjectionError, Totals, Tree
from tieline.mesh import tally
from tieline.mesh.channels import Channels, Timing
from tieline.mesh.link import Links
from tieline.mesh.opening import Open
from tieline.mesh.precedent import Precedent, sets_precedent
from tieline.mesh.runs import Part, Runs
from tieline.mesh.session import Session
from tieline.model.area import COORDINATOR, Area
from tieline.model.errors import InputError
from tieline.model.grid import natural_order
from tieline.model.measurements import Measurements
from tieline.model.methods import DISCLOSURES, METHODS, Disclosure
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

    `floor` is the finest resolution that the area works at, whatever a run asks for. `secret` is the key to its noise.
    The default is no secret, but makes runs in one process reproducible.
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
        methods: Collection[str] = METHODS.keys(),
        floor: float = 0.0,
        secret: bytes = b"",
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
        # The coordinator has nothing of its own to hide.
        self._blur = Blur(0.0, 0.0 if self.name == COORDINATOR else floor, secret or self.name.encode())
        self._participant = Participant(area, timing.skew_seconds, self._blur.floor)
        self._methods = methods
        self._precedent: Precedent | None = None
        self.channels = Channels(peers, links, timing)
        self.links = self.channels.states
        self.runs = Runs(self.name, self.channels, self._enter, clock, entropy, self._token_to_follow)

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
        refusal = self._refusal(order.options) or self._participant.refusal(inputs, order.options)
        presumed = self._precedent.totals_for(order, inputs) if self._precedent else None
        return Part(work, inputs.totals, refusal, presumed)

    def _token_to_follow(self, order: Open) -> int:
        return self._precedent.token if self._precedent and self._precedent.covers(order) else 0

    def _refusal(self, options: Options) -> str | None:
        needed = options.capabilities.discloses
        if self.name == COORDINATOR:  # it has nothing of its own to disclose
            return None
        if options.method not in self._methods:
            return f"area {self.name} takes part only in method {' or '.join(self._methods)}, not in {options.method}"
        if DISCLOSURES.index(needed) <= DISCLOSURES.index(self._disclose):
            return None
        return (
            f"area {self.name} discloses no more than {self._disclose!r}, and method {options.method} needs {needed!r}"
        )

    async def _estimate(
        self, session: Session, order: Open, inputs: RunInputs, findings: list[Finding], number: int, agreed: Totals
    ) -> Result:
        options, participant, memories = order.options, self._participant, self._participant.memories
        resolution = inputs.resolution(agreed) if options.capabilities.takes("resolution", None) else 0.0
        session.blur = self._blur._replace(resolution=resolution)
        if watch := self.watch:
            session.watch = lambda rounds, voltage: watch(rounds, participant.models.at_sections(voltage))
        areas = [name for name in session.members if name != COORDINATOR]
        try:
            share = await self._compute(
                lambda tree: participant.run(tree, inputs, agreed, options, order.cold, order.timed), session
            )
            closing = await self._close(session, areas, share, inputs.time)
        except ObjectionError:
            participant.memories = memories  # or this scan would count twice
            raise
        if findings:
            share = replace(share, findings=share.findings + findings)
        run, rounds = session.run.hex(), tally.all_rounds(session, closing)
        self.rounds[run] = rounds
        if len(self.rounds) > _RUNS_REMEMBERED:
            del self.rounds[next(iter(self.rounds))]
        result = tally.result(run, options, areas, closing, rounds, share)
        ordinary = sets_precedent(order, resolution, result) and participant.unremarkable(agreed)
        self._precedent = Precedent(session.token, order, inputs, agreed) if ordinary else None
        if number > self._newest_number:
            self.newest, self._newest_number = run, number
        self._publish(result)
        return result

    async def _close(self, session: Session, areas: list[str], share: Share, reading_time: float) -> tally.Closing:
        """The round that adds up the summary. It also tests what a steady run presumed of the readings' times."""
        totals = await tally.count(session, self.area, share, self.channels.other_protocols(), reading_time)
        if session.presumed and totals.times and max(totals.times) - min(totals.times) > self._timing.skew_seconds:
            session.object_next_round()

        def at_root() -> tally.Closing:
            missing, started = sorted(self.known_areas() - set(areas), key=natural_order), session.account.started
            return tally.Closing(msgspec.structs.replace(totals, times=[]), missing, started, self._clock() - started)

        closing = await session.ask_parent(
            totals, tally.Closing, lambda message: message.tally.has_entries(len(totals.sizes)), at_root
        )
        await session.to_children([closing] * len(session.children))
        return closing
