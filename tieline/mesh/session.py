"""One node's part in one attempt at a run: a `Tree` made of requests and replies.

A parent's request carries one round's answer down, and the reply to it carries the next round's question up.
So a child never calls its parent, and a repeated request is given the same reply again. While a child
waits, its parent tells it now and then to hold on; a child that hears nothing gives the run up.

In a steady run an `Objection` can take the place of any round's messages, first up the tree and then down all of it.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from tieline.distributed.tree import Blur, Down, Message, ObjectionError, Up
from tieline.mesh.channels import Account, Channels
from tieline.mesh.link import LinkError, ProtocolError
from tieline.mesh.neighbours import FIRST_TICK, Neighbours, abandon
from tieline.mesh.routing import Plan
from tieline.mesh.wire import Header, answers, decode, encode, read_header
from tieline.model.result import Round
from tieline.numerics.arrays import Complexes

# A child gives up after this many of a link's time-outs without a word from its parent.
_FORSAKEN = 2
# The sequence number of a `Hold`, which is outside the rounds.
_HOLD = FIRST_TICK - 1


class Hold(Message, frozen=True):
    """The run goes on. Its answer is itself."""


class Broken(Message, frozen=True):
    """In place of any reply: the links, each from caller to peer, that failed further down."""

    links: list[tuple[str, str]]


class Objection(Message, frozen=True):
    """Something that the run presumes is not so. It does not say what, or where."""


class BrokenTreeError(Exception):
    def __init__(self, links: list[tuple[str, str]]) -> None:
        self.links = links


class Session:
    """`rounds` counts the traffic of this node's own requests, without repeats.

    `when_forsaken` is called if the parent falls silent.
    """

    def __init__(
        self, name: str, first: Header, plan: Plan, peers: Sequence[str], channels: Channels, account: Account
    ) -> None:
        self.name, self.run, self.attempt, self.peers, self.account = name, first.run, first.attempt, peers, account
        self.parent = plan.parents.get(name)
        self.children: Sequence[str] = plan.children(name)
        self.members: Sequence[str] = plan.members
        # It is odd, and an objection makes it even, so that work from before one never passes for work from after.
        self.token = 1 + 2 * (int.from_bytes(first.run[:5]) * 1024 + first.attempt)
        self.blur, self.presumed, self._objects = Blur(), 0, False
        self.rounds: list[Round] = []
        self.watch: Callable[[int, Complexes], None] | None = None
        self._channels, self._neighbours = channels, Neighbours(name, peers, first, channels, account)
        self._ended = False
        self._calls: list[asyncio.Future[bytes]] = []
        self._questions = [b""] * len(self.children)
        self._sent = self._sequence = 0
        self._order: asyncio.Future[bytes] = asyncio.Future()
        self._reply: asyncio.Future[bytes] = asyncio.Future()
        self.when_forsaken: Callable[[], object] = lambda: None
        self._loop = asyncio.get_running_loop()
        self._heard = self._called = self._replied = self._loop.time()
        self._holds: dict[str, asyncio.Future[None]] = {}
        self._pulse = self._loop.call_later(channels.timing.beat_seconds, self._beat) if plan.parents else None

    async def from_children(self, stage: str, kind: type[Up], valid: Callable[[int, Up], bool]) -> list[Up]:
        messages = await self._collect(stage, kind, valid)
        if self._objects:
            await self._uphold_objection()
        return messages

    async def ask_parent(
        self, message: Message, kind: type[Down], valid: Callable[[Down], bool], at_root: Callable[[], Down]
    ) -> Down:
        if self._objects:
            await self._uphold_objection()
        if self.parent is None:
            self._sequence += 1
            return at_root()
        answer: Down = await self._ask(self.parent, message, kind | Objection if self.presumed else kind)
        if isinstance(answer, Objection):
            await self._stop_presuming()
        if not valid(answer):
            raise BrokenTreeError([(self.parent, self.name)])
        return answer

    async def to_children(self, messages: Sequence[Message]) -> None:
        if not messages:
            return
        header = self.header()
        payloads = [encode(header, *pair) for pair in zip(messages, self._questions, strict=True)]
        self._sent, self._called = sum(map(len, payloads)), self._loop.time()
        self._calls = [
            self._loop.create_task(self._channels.call(child, header, payload, self.account))
            for child, payload in zip(self.children, payloads, strict=True)
        ]

    async def exchange(
        self, stage: str, messages: Mapping[str, Up], kind: type[Up], valid: Callable[[str, Up], bool]
    ) -> dict[str, Up]:
        received, count, size = await self._neighbours.swap(messages, kind, valid)
        self.rounds.append(Round(stage, count, size))
        return received

    def object_next_round(self) -> None:
        self._objects = True

    async def object_now(self) -> NoReturn:
        """A whole round, in place of whichever the others have begun."""
        self.object_next_round()
        await self._collect("objection", Objection, lambda *_: True)
        await self._uphold_objection()

    def note(self, objective: float | None, step: float | None, voltage: Complexes) -> None:
        last = self.rounds[-1]
        self.rounds[-1] = Round(last.stage, last.messages, last.bytes, objective, step or None)
        if self.watch:
            self.watch(len(self.rounds), voltage)

    def header(self) -> Header:
        return Header(self.run, self.attempt, self._sequence)

    async def answer(self, peer: str, header: Header, payload: bytes) -> bytes:
        """The reply to a peer's request, once the run has come that far."""
        if header.sequence >= FIRST_TICK and not self._ended:
            return await self._neighbours.answer(peer, header, payload)
        if peer != self.parent:
            raise ProtocolError("the sender is not this node's parent in that run")
        self._heard = self._loop.time()
        if header.sequence == _HOLD:
            return self._hold()
        if header.sequence == self._sequence + 1 and self._reply.done() and not self._order.done():
            if not answers(payload, self._reply.result()):
                raise ProtocolError("the message answers a question that this node did not ask")
            self._channels.states[peer].trips.append(self._heard - self._replied)
            self._sequence, self._reply = header.sequence, asyncio.Future()
            self._order.set_result(payload)
        elif header.sequence != self._sequence:
            raise ProtocolError("the message is out of turn")
        return await self._channels.when_ready(header, self._reply)

    def reply(self, message: Message) -> None:
        self._reply.set_result(encode(self.header(), message))
        self._replied = self._loop.time()

    def end(self, error: BaseException | None = None) -> None:
        """Stop waiting for anyone. A parent that is still waiting hears of `error`, or of a broken link."""
        self._ended = True
        self._order.cancel()
        if self._pulse:
            self._pulse.cancel()
        abandon([*self._calls, *self._holds.values()])
        if self.parent is None or self._reply.done():
            return
        if isinstance(error, BrokenTreeError):
            self.reply(Broken(error.links))
        elif isinstance(error, Exception):
            self._reply.set_exception(error)
        else:
            self.reply(Broken([(self.parent, self.name)]))

    async def _collect(self, stage: str, kind: type[Up], valid: Callable[[int, Up], bool]) -> list[Up]:
        broken = [(self.name, peer) for peer in self._neighbours.failed]
        messages, received, header = [], 0, self.header()
        for k, (child, call) in enumerate(zip(self.children, self._calls, strict=True)):
            try:
                received += len(reply := await call)
                if read_header(reply) != header:
                    raise ProtocolError("the reply is to another request")
                message = self._read_reply(reply, kind)
                if isinstance(message, Broken):
                    broken += message.links
                elif isinstance(message, Objection):
                    self._objects = True
                elif not valid(k, message):
                    raise ProtocolError("the reply does not fit this run")
                messages.append(message)
                self._questions[k] = reply
            except (LinkError, ProtocolError) as error:
                self._channels.fail(child, error, self.run)
                self.account.tried.add(child)
                broken.append((self.name, child))
        if broken:
            raise BrokenTreeError(broken)
        self.rounds.append(Round(stage, 2 * len(messages), self._sent + received))
        return messages

    def _read_reply(self, reply: bytes, kind: Any) -> Any:
        if not self._objects:
            return decode(reply, kind | Broken | Objection if self.presumed else kind | Broken)
        # A node that objects may not know which round its children have begun, and needs nothing from them.
        return decode(reply, Broken) if decode(reply, Any)[0] == Broken.__name__ else Objection()

    async def _ask(self, parent: str, message: Message, kind: Any) -> Any:
        self.reply(message)
        order = await self._order
        self._order = asyncio.Future()
        try:
            return decode(order, kind)
        except ProtocolError:
            raise BrokenTreeError([(parent, self.name)]) from None

    async def _uphold_objection(self) -> NoReturn:
        if self.parent is None:
            self._sequence += 1
        else:
            await self._ask(self.parent, Objection(), Objection)
        await self._stop_presuming()

    async def _stop_presuming(self) -> NoReturn:
        await self.to_children([Objection()] * len(self.children))
        self.rounds[-1] = Round("objection", self.rounds[-1].messages, self.rounds[-1].bytes)
        self.token, self.presumed, self._objects = self.token + 1, 0, False
        raise ObjectionError

    def _beat(self) -> None:
        timing, now = self._channels.timing, self._loop.time()
        if self.parent is not None and now - self._heard > _FORSAKEN * timing.link_seconds:
            self.when_forsaken()
            return
        if now - self._called >= timing.beat_seconds:
            for child in self.children:
                if child not in self._holds or self._holds[child].done():
                    self._holds[child] = asyncio.ensure_future(self._channels.notify(child, self._hold(), self.account))
        self._pulse = self._loop.call_later(timing.beat_seconds, self._beat)

    def _hold(self) -> bytes:
        return encode(Header(self.run, self.attempt, _HOLD), Hold())
