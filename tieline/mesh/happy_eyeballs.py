"""A TCP connection to whichever of a host's addresses answers first, after RFC 8305.

asyncio does this only together with a look-up of its own, and uvloop not at all.
"""

import asyncio
import socket
from collections.abc import Sequence
from itertools import chain, zip_longest

from tieline.mesh.resolver import SocketAddress

_NEXT_ADDRESS_SECONDS = 0.25


async def connect(addresses: Sequence[SocketAddress]) -> socket.socket:
    """The next address is tried when the last has failed, or has been silent for a moment. OSError if all fail."""
    untried = _alternating(addresses)
    attempts: list[asyncio.Task[socket.socket]] = []
    try:
        while untried or not all(attempt.done() for attempt in attempts):
            if untried:
                attempts.append(asyncio.create_task(_attempt(untried.pop(0))))
            await asyncio.wait(
                [attempt for attempt in attempts if not attempt.done()],
                timeout=_NEXT_ADDRESS_SECONDS if untried else None,
                return_when=asyncio.FIRST_COMPLETED,
            )
            if winner := next(filter(_has_connected, attempts), None):
                attempts.remove(winner)
                return winner.result()
        raise ConnectionError("; ".join(str(attempt.exception()) for attempt in attempts))
    finally:
        for attempt in attempts:
            if _has_connected(attempt):
                attempt.result().close()
            attempt.cancel()


async def _attempt(target: SocketAddress) -> socket.socket:
    # asyncio turns Nagle's algorithm off only for a socket that names its protocol.
    stream = socket.socket(target.family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        stream.setblocking(False)
        await asyncio.get_running_loop().sock_connect(stream, target.address)
    except BaseException:
        stream.close()
        raise
    return stream


def _has_connected(attempt: asyncio.Task[socket.socket]) -> bool:
    return attempt.done() and not attempt.cancelled() and attempt.exception() is None


def _alternating(addresses: Sequence[SocketAddress]) -> list[SocketAddress]:
    """The families take turns, so that one which leads nowhere costs a single wait."""
    preferred = [address for address in addresses if address.family == addresses[0].family]
    others = [address for address in addresses if address.family != addresses[0].family]
    return list(filter(None, chain.from_iterable(zip_longest(preferred, others))))
