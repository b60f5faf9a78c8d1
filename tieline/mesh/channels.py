"""Requests that outlast lost messages and slow answers, and what they show of each link.

Every request may be repeated without harm. A node that has no answer yet says `Busy` in good time, and is asked
again with `Poll`. So silence always means a failed link, however long the work behind it takes.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Literal

from tieline.distributed.tree import Message
from tieline.mesh.link import LinkError, Links, ProtocolError, UnreachableError
from tieline.mesh.wire import Header, encode, other_protocol_in, read_header
from tieline.model.result import Traffic

# With 30% lost each way, one request in ten million fails this often.
_TRIES, _PAUSE_SECONDS = 24, 0.002
_SLOWEST_BYTES_PER_SECOND = 1e6

_log = logging.getLogger(__name__)
_TRIPS_KEPT = 32


@dataclass(frozen=True)
class Timing:
    """The silence after which a link has failed, and the deadline of a whole run.

    A reading older than `reading_seconds` takes no part. Areas whose readings are more than `skew_seconds` apart
    get a finding.
    """

    link_seconds: float = 3.0
    run_seconds: float = 120.0
    reading_seconds: float = math.inf
    skew_seconds: float = math.inf

    @property
    def beat_seconds(self) -> float:
        return self.link_seconds / 3


@dataclass
class LinkState:
    """`traffic` is of the requests that were answered, in both directions. `heard` is by the event loop's clock.

    A link is down from when a request of this node's fails until one is answered. That the peer's requests arrive
    does not show that this node's would. `other_protocol` is the peer's version, while it is not this node's.
    """

    messages: int = 0
    bytes: int = 0
    error: str | None = None
    other_protocol: int | None = None
    heard: float | None = None
    trips: deque[float] = field(default_factory=lambda: deque(maxlen=_TRIPS_KEPT))

    @property
    def traffic(self) -> Traffic:
        return Traffic(self.messages, self.bytes)

    @property
    def state(self) -> Literal["up", "down", "unknown"]:
        return "down" if self.error else "unknown" if self.heard is None else "up"

    @property
    def round_trip_seconds(self) -> float | None:
        """The shortest of the recent ones, which holds the least of the peer's computing."""
        return min(self.trips, default=None)


class Busy(Message, frozen=True):
    pass


class Poll(Message, frozen=True):
    pass


class Ping(Message, frozen=True):
    """It belongs to no run, and its answer is itself."""


PING = encode(Header(bytes(8), 0, 0), Ping())
# A `Busy` ends with its tag and its checksum, which is quicker to look for than the whole is to encode.
_BUSY_END = 8


@dataclass
class Account:
    """One node's record of one run, over all attempts: what its requests cost, and which links had their chance.

    `started` is when it first heard of the run, in seconds since 1970.
    """

    started: float = 0.0
    messages: int = 0
    bytes: int = 0
    tried: set[str] = field(default_factory=set)


class Channels:
    def __init__(self, peers: Sequence[str], links: Links, timing: Timing) -> None:
        self.states = {peer: LinkState() for peer in peers}
        self.timing, self._links = timing, links
        # Oldest first, with the peer of each.
        self._pings: dict[asyncio.Task[None], str] = {}

    async def call(self, peer: str, header: Header, payload: bytes, account: Account) -> bytes:
        """The peer's answer, for as long as it shows signs of life."""
        while b"Busy" in (reply := await self.request(peer, payload, account))[-_BUSY_END:]:
            if reply != encode(header, Busy()):
                break
            payload = encode(header, Poll())
        return reply

    async def request(self, peer: str, payload: bytes, account: Account) -> bytes:
        if (link := self.states.get(peer)) is None:
            raise LinkError(f"there is no link to {peer}")
        seconds = self.timing.link_seconds + len(payload) / _SLOWEST_BYTES_PER_SECOND
        now = asyncio.get_running_loop().time
        deadline = now() + self.timing.link_seconds
        for tries_left in reversed(range(_TRIES)):
            try:
                sent = now()
                async with asyncio.timeout(seconds):
                    reply = await self._links.request(peer, payload)
                break
            except TimeoutError:
                raise LinkError(f"{peer} was silent for {seconds:.3g} s") from None
            except LinkError as error:
                if (version := other_protocol_in(error)) is not None:
                    link.other_protocol = version
                # A look-up can take seconds to fail, and so can a refused connection on Windows.
                out_of_time = isinstance(error, UnreachableError) and now() >= deadline
                if version is not None or not tries_left or out_of_time:
                    raise
                await asyncio.sleep(_PAUSE_SECONDS)
        link.trips.append(now() - sent)
        account.messages += 2
        account.bytes += len(payload) + len(reply)
        self.record(peer, payload, reply)
        return reply

    def record(self, peer: str, request: bytes, reply: bytes) -> None:
        link = self.states[peer]
        link.messages += 2
        link.bytes += len(request) + len(reply)
        link.heard, link.other_protocol = asyncio.get_running_loop().time(), None

    def fail(self, peer: str, error: Exception, run: bytes | None = None) -> None:
        """Take a link out of use until it answers a ping."""
        if (link := self.states.get(peer)) is not None:
            if not link.error:
                _log.warning("the link to %s is down: %s", peer, error, extra={"run": run and run.hex()})
            link.error = str(error)

    def other_protocols(self) -> dict[str, int]:
        return {peer: link.other_protocol for peer, link in self.states.items() if link.other_protocol is not None}

    def down(self) -> list[str]:
        return [peer for peer, link in self.states.items() if link.error]

    async def probe(self, peers: Collection[str], patience: float) -> None:
        """Ping peers, and wait at most `patience` for them. A slower answer still counts when it comes.

        Whoever waits sends a new ping, since one that is under way may have been lost before the link came back.
        """
        pings = {
            asyncio.create_task(self._ping(peer)): peer
            for peer in peers
            if patience or peer not in self._pings.values()
        }
        self._pings |= pings
        for ping in pings:
            ping.add_done_callback(self._pings.pop)
        if pings and patience:
            await asyncio.wait(pings, timeout=patience)

    async def when_ready(self, header: Header, reply: "asyncio.Future[bytes]") -> bytes:
        """The reply, or `Busy` if it does not come soon."""
        if not reply.done():
            await asyncio.wait([reply], timeout=self.timing.beat_seconds)
        return reply.result() if reply.done() else encode(header, Busy())

    async def notify(self, peer: str, payload: bytes, account: Account) -> None:
        """Send a message whose loss the peer will notice for itself."""
        with suppress(LinkError):
            await self.request(peer, payload, account)

    async def close(self) -> None:
        await asyncio.gather(*(ping for ping in self._pings if ping.cancel()), return_exceptions=True)

    async def _ping(self, peer: str) -> None:
        try:
            if (reply := await self.request(peer, PING, Account())) != PING:
                read_header(reply)  # names another protocol version, if that is the cause
                raise ProtocolError("the answer to a ping is malformed")
        except (LinkError, ProtocolError) as error:
            self.fail(peer, error)
        else:
            if self.states[peer].error:
                _log.warning("the link to %s is up again", peer)
            self.states[peer].error = None
            # An older ping can no longer show that the link is down.
            for older in takewhile(lambda ping: ping is not asyncio.current_task(), self._pings):
                if self._pings[older] == peer:
                    older.cancel()
