"""How a run begins, recovers and ends, whatever it computes.

The root opens a run along the best tree that it knows. The members answer with their own links; if that shows a
better tree, or a link fails at any point, the root begins another attempt. A node that has failed on one link is
tried on all its others at once. Runs are independent of each other, so nothing needs an election.

A steady run (see `precedent.py`) begins its work at once, and makes that survey only if a node objects.
"""

import asyncio
import logging
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from msgspec.structs import replace

from tieline.distributed.tree import ObjectionError, Proceed, Totals
from tieline.mesh.channels import PING, Account, Channels
from tieline.mesh.link import ProtocolError
from tieline.mesh.opening import Chart, Link, Open, Survey
from tieline.mesh.routing import Plan
from tieline.mesh.session import BrokenTreeError, Session
from tieline.mesh.wire import Header, decode, other_protocol_of, read_header
from tieline.model.errors import InputError
from tieline.model.options import Options

# The runs that a node starts on request, and those that it computes for, at one time. Timed scans are not refused.
MOST_LED, MOST_WORKING = 4, 16
# Beyond this many sessions, the oldest that is not computing is dropped.
_MOST_SESSIONS = 64
_MOST_ATTEMPTS = 1000
# A run that has ended can repeat its last answer for a while. After that it is only known, so as not to begin again.
_ENDED_KEPT, _ENDED_KNOWN = 4, 1000

Value = TypeVar("Value")

_log = logging.getLogger(__name__)


class RunError(Exception):
    """A run could not be finished in time, or a node could not compute with what it was sent."""


class CrowdedError(Exception):
    """A node has too many runs under way to take another."""


class RefusedError(InputError):
    """A node will not take part in a run with these options."""


@dataclass(frozen=True)
class Part(Generic[Value]):
    """A node's part in one attempt. `work` is given everyone's `totals` together, and must end with a round's end.

    In a steady run it is given the `presumed` totals, without which this node objects. After an objection it is called
    a second time.
    """

    work: Callable[[Totals], Awaitable[Value]]
    totals: Totals = Totals([], [])
    refusal: str | None = None
    presumed: Totals | None = None


@dataclass
class _Running:
    session: Session
    task: "asyncio.Task[object]"


class Runs(Generic[Value]):
    """`enter` is called as each attempt reaches this node. `hear`, if set, is told of each that a peer opens.

    `precedent` gives the token of the run that one from this node can follow as a steady run, or 0.
    """

    def __init__(
        self,
        name: str,
        channels: Channels,
        enter: Callable[[Session, Open], Part[Value]],
        clock: Callable[[], float] = time.time,
        entropy: Callable[[int], bytes] = secrets.token_bytes,
        precedent: Callable[[Open], int] = lambda _: 0,
    ) -> None:
        self._precedent = precedent
        self.chart = Chart(name, list(channels.states))
        self.hear: Callable[[Open, asyncio.Task[object]], None] | None = None
        self._name, self._channels, self._enter, self._clock, self._entropy = name, channels, enter, clock, entropy
        self._leading: dict[bytes, Session] = {}
        self._following: dict[bytes, _Running] = {}
        self._working: set[Session] = set()
        self._ended: deque[tuple[bytes, int]] = deque(maxlen=_ENDED_KNOWN)

    async def lead(self, options: Options, cold: bool = False, interval: float | None = None) -> Value:
        """Run with all nodes that can be reached. Returns this node's outcome once each of them has finished.

        A timed scan, which has an `interval`, waits only a part of that for a node that is known to be lost.
        """
        timing, timed = self._channels.timing, interval is not None
        if len(self._leading) >= MOST_LED and not timed:
            raise CrowdedError(f"node {self._name} already leads {MOST_LED} runs")
        patience = timing.link_seconds if interval is None else min(timing.link_seconds, interval / 4)
        run, account = self._entropy(8), Account(self._clock())
        failed, doubted = set[Link](), set[str]()
        try:
            async with asyncio.timeout(timing.run_seconds):
                for attempt in range(_MOST_ATTEMPTS):
                    plan = self.plan(failed | self.chart.links_to(doubted) if doubted else failed)
                    down, sought = sorted(self.chart.down | failed), sorted(self.chart.names - plan.names)
                    order = Open.of(plan, down, sought, patience, timed, options, cold)
                    if not attempt and (token := self._precedent(order)):
                        order = replace(order, follows=token)
                    session = self._leading[run] = self._session(Header(run, attempt, 0), plan, order, account)
                    try:
                        part = self._enter(session, order)
                        await session.to_children([order] * len(session.children))
                        if order.follows:
                            with suppress(ObjectionError):
                                return await self._presume(session, order, part)
                        survey = await self._survey(session, order, part)
                        self.chart.learn(survey.peers, survey.down)
                        doubted.clear()
                        if survey.refusals:
                            raise RefusedError("; ".join(survey.refusals))
                        if survey.crowded:
                            raise CrowdedError(f"node {survey.crowded[0]} already takes part in {MOST_WORKING} runs")
                        if plan == self.plan(failed) and self.chart.names - plan.names <= set(sought):
                            return await self._take_part(session, part, survey)
                    except BrokenTreeError as error:
                        failed.update(error.links)
                        doubted.update(peer for _, peer in error.links)
                    finally:
                        self._leading.pop(run).end()
        except TimeoutError:
            pass
        raise RunError(f"the run did not finish within {timing.run_seconds:g} s")

    def plan(self, failed: set[Link]) -> Plan:
        """The tree that a run from this node would try."""
        self.chart.learn({self._name: self.chart.peers[self._name]}, self._own_down())
        return self.chart.plan(failed)

    async def receive(self, peer: str, payload: bytes) -> bytes:
        """Answer a peer's request."""
        if peer not in self._channels.states:
            raise ProtocolError("the sender is not among this node's peers")
        if (version := other_protocol_of(payload)) is not None:
            self._channels.states[peer].other_protocol = version
            self._channels.fail(peer, ProtocolError(f"{peer} speaks protocol version {version}"))
        reply = PING if payload == PING else await self._answer(peer, read_header(payload), payload)
        self._channels.record(peer, payload, reply)
        return reply

    async def close(self) -> None:
        """Leave every run that a peer started."""
        tasks = [running.task for running in self._following.values() if running.task.cancel()]
        await asyncio.gather(*tasks, self._channels.close(), return_exceptions=True)

    def _answer(self, peer: str, header: Header, payload: bytes) -> Awaitable[bytes]:
        running = self._following.get(header.run)
        session = running.session if running else self._leading.get(header.run)
        opens = header.sequence == 0 and header.run not in self._leading
        if opens and (session.attempt < header.attempt if session else header[:2] not in self._ended):
            session = self._join(peer, header, decode(payload, Open))
        if session is None or session.attempt != header.attempt:
            raise ProtocolError("the message belongs to no run that is under way here")
        return session.answer(peer, header, payload)

    def _join(self, peer: str, header: Header, order: Open) -> Session:
        if not order.well_formed():
            raise ProtocolError("the message is malformed: its tree or its options cannot be")
        if (plan := order.plan).parents.get(self._name) != peer:
            raise ProtocolError("the run's tree does not lead from the sender to this node")
        if earlier := self._following.pop(header.run, None):
            earlier.task.cancel()
        self._make_room()
        session = self._session(header, plan, order, earlier.session.account if earlier else Account(self._clock()))
        task = asyncio.create_task(self._follow(session, order))
        task.add_done_callback(lambda _: session.end())
        session.when_forsaken = task.cancel
        self._following[header.run] = _Running(session, task)
        self._ended.append(header[:2])
        if self.hear:
            self.hear(order, task)
        return session

    def _make_room(self) -> None:
        for run in [run for run, running in self._following.items() if running.task.done()][:-_ENDED_KEPT]:
            del self._following[run]
        if len(self._following) >= _MOST_SESSIONS:
            idle = (run for run, running in self._following.items() if running.session not in self._working)
            if (run := next(idle, b"")) == b"":
                raise ProtocolError("too many runs are under way here")
            self._following.pop(run).task.cancel()

    async def _follow(self, session: Session, order: Open) -> None:
        try:
            async with asyncio.timeout(self._channels.timing.run_seconds):
                await self._serve(session, order)
            session.reply(Proceed())
        except TimeoutError:
            session.end()
        except RunError:
            _log.exception("this node left a run", extra={"run": session.run.hex()})
            session.end()
        except Exception as error:
            session.end(error)

    async def _serve(self, session: Session, order: Open) -> Value:
        part = self._enter(session, order)
        await session.to_children([order] * len(session.children))
        if order.follows:
            with suppress(ObjectionError):
                return await self._presume(session, order, part)
        return await self._take_part(session, part, await self._survey(session, order, part))

    async def _presume(self, session: Session, order: Open, part: Part[Value]) -> Value:
        """Work without a survey, unless this node would have had something to say in it."""
        session.presumed = order.follows
        if part.presumed is None or part.refusal or self._crowded(order) or self._channels.down():
            await session.object_now()
        return await self._work(session, part, part.presumed)

    async def _survey(self, session: Session, order: Open, part: Part[Value]) -> Survey:
        if down := [peer for peer in self._channels.down() if peer not in order.sought]:
            await self._channels.probe(down, 0)
        if sought := [peer for peer in order.sought if peer in self._channels.states]:
            await self._seek([peer for peer in sought if peer not in session.account.tried], session, order.patience)
        below = await session.from_children("open", Survey, lambda _, survey: part.totals.like(survey.totals))
        peers, refusals = {self._name: self.chart.peers[self._name]}, [part.refusal] if part.refusal else []
        crowded = [self._name] if self._crowded(order) else []
        return Survey(peers, self._own_down(), refusals, crowded, part.totals).joined(below)

    async def _seek(self, peers: list[str], session: Session, patience: float) -> None:
        """Try, once in a run, the links to nodes that it lacks. One that was never seen to fail gets its full time."""
        session.account.tried.update(peers)
        trusted = any(not self._channels.states[peer].error for peer in peers)
        # A ping ends by itself, in more than one link's time only if the messages are being lost.
        await self._channels.probe(peers, self._channels.timing.run_seconds if trusted else patience)

    async def _take_part(self, session: Session, part: Part[Value], survey: Survey) -> Value:
        willing = not (survey.refusals or survey.crowded)
        totals = await session.ask_parent(
            survey, Totals, lambda totals: willing and survey.totals.within(totals), lambda: survey.totals
        )
        await session.to_children([totals] * len(session.children))
        return await self._work(session, part, totals)

    async def _work(self, session: Session, part: Part[Value], totals: Totals) -> Value:
        self._working.add(session)
        try:
            outcome = await part.work(totals)
        except InputError:
            raise
        except (ArithmeticError, LookupError, ValueError) as error:
            # A message that passed its checks can still hold numbers that make no sense. Any other error is a bug here.
            raise RunError(f"node {self._name} could not compute its part: {error!r}") from error
        finally:
            self._working.remove(session)
        session.presumed = 0  # it is too late to object
        await session.from_children("publish", Proceed, lambda *_: True)
        return outcome

    def _crowded(self, order: Open) -> bool:
        return len(self._working) >= MOST_WORKING and not order.timed

    def _own_down(self) -> list[Link]:
        return [(self._name, peer) for peer in self._channels.down()]

    def _session(self, first: Header, plan: Plan, order: Open, account: Account) -> Session:
        cut = {end for link in order.down if self._name in link for end in link}
        peers = [peer for peer in self._channels.states if peer in plan.names and peer not in cut]
        return Session(self._name, first, plan, peers, self._channels, account)
