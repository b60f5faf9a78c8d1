"""Messages between linked nodes, beside the tree.

All nodes count the same *ticks*. In a tick, the earlier node of a pair sends its message as a request, and the
later one's is the reply.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tieline.distributed.tree import Up
from tieline.mesh.channels import Account, Busy, Channels, Poll
from tieline.mesh.link import LinkError, ProtocolError
from tieline.mesh.wire import Header, decode, encode, read_header
from tieline.model.grid import natural_order

# Sequence numbers from here on are ticks.
FIRST_TICK = 2**31


class Neighbours:
    """`failed` are the peers that stopped answering. They are no longer waited for."""

    def __init__(self, name: str, peers: Sequence[str], first: Header, channels: Channels, account: Account) -> None:
        self.failed: list[str] = []
        self._name, self._peers, self._channels, self._account = name, peers, channels, account
        self._header = first._replace(sequence=FIRST_TICK)
        # By caller: its latest tick, with the message that came and the one that goes back.
        self._slots: defaultdict[str, dict[int, tuple[asyncio.Future[bytes], asyncio.Future[bytes]]]] = defaultdict(
            dict
        )

    async def swap(
        self, messages: Mapping[str, Up], kind: type[Up], valid: Callable[[str, Up], bool]
    ) -> tuple[dict[str, Up], int, int]:
        """The peers' messages, and the messages and bytes of this node's own requests."""
        header = self._header = self._header._replace(sequence=self._header.sequence + 1)
        payloads = {peer: encode(header, message) for peer, message in messages.items() if peer not in self.failed}
        calls = {
            peer: asyncio.ensure_future(self._channels.call(peer, header, payload, self._account))
            for peer, payload in payloads.items()
            if self._calls(peer)
        }
        for peer in payloads.keys() - calls.keys():
            self._slot(peer, header.sequence)[1].set_result(payloads[peer])
        received, size = {}, 0
        try:
            for peer, payload in payloads.items():
                try:
                    theirs = await (calls.get(peer) or self._await_call(peer, header))
                    message = decode(theirs, kind)
                    if read_header(theirs) != header or not valid(peer, message):
                        raise ProtocolError("the message does not fit this run")
                    received[peer] = message
                    size += (len(payload) + len(theirs)) * (peer in calls)
                except (LinkError, ProtocolError) as error:
                    self._channels.fail(peer, error, header.run)
                    self.failed.append(peer)
        finally:
            abandon(list(calls.values()))
        return received, 2 * len(calls.keys() & received.keys()), size

    async def answer(self, peer: str, header: Header, payload: bytes) -> bytes:
        if peer not in self._peers or peer in self.failed:
            raise ProtocolError("this run does not use the link")
        if self._calls(peer):
            return encode(header, Busy())  # it asks only whether this node is alive
        if header.sequence < min(self._slots[peer], default=0):
            raise ProtocolError("the message is out of turn")
        theirs, ours = self._slot(peer, header.sequence)
        if not theirs.done() and payload != encode(header, Poll()):
            theirs.set_result(payload)
        return await self._channels.when_ready(header, ours)

    async def _await_call(self, peer: str, header: Header) -> bytes:
        theirs, _ = self._slot(peer, header.sequence)
        while not theirs.done():
            await asyncio.wait([theirs], timeout=self._channels.timing.beat_seconds)
            if not theirs.done():
                await self._channels.request(peer, encode(header, Poll()), self._account)
        return theirs.result()

    def _calls(self, peer: str) -> bool:
        return natural_order(self._name) < natural_order(peer)

    def _slot(self, peer: str, tick: int) -> tuple["asyncio.Future[bytes]", "asyncio.Future[bytes]"]:
        """Either side can be one exchange ahead of the other, so the last few are kept."""
        slots = self._slots[peer]
        if tick not in slots:
            slots[tick] = asyncio.Future(), asyncio.Future()
            if len(slots) > 3:
                del slots[next(iter(slots))]
        return slots[tick]


def abandon(calls: Sequence["asyncio.Future[Any]"]) -> None:
    """Cancel requests, and mark the failures of those that have ended as seen."""
    for call in calls:
        if not call.cancel() and not call.cancelled():
            call.exception()
