"""Host names to addresses, without letting a slow name server delay anything else.

The system's look-up blocks and cannot be cancelled. asyncio would run each on its shared pool of threads, which other
work needs and a stop waits for. Here a host has at most one look-up under way, on a thread of its own.
"""

import asyncio
import ipaddress
import socket
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

# Never looked up: plain HTTP is allowed to `localhost` because it cannot lead off this machine.
LOCALHOST = "127.0.0.1", "::1"
# An answer that comes after its callers have given up is kept this long for the next, or none would ever get one.
_KEPT_SECONDS = 30


class SocketAddress(NamedTuple):
    family: socket.AddressFamily
    address: tuple[Any, ...]


class _Answer(NamedTuple):
    outcome: list[SocketAddress] | Exception
    expiry: float


class Resolver:
    def __init__(self) -> None:
        self._lookups: dict[tuple[str, int], asyncio.Future[_Answer]] = {}

    async def resolve(self, host: str, port: int) -> list[SocketAddress]:
        """As `addresses_of`. A caller may cancel at any time."""
        if _is_literal(host) or host.lower() == "localhost":
            return addresses_of(host, port)
        lookup = self._lookups.get((host, port))
        if lookup is None or (lookup.done() and time.monotonic() >= lookup.result().expiry):
            lookup = self._lookups[host, port] = _start_lookup(host, port)
        await asyncio.wait([lookup])  # unlike a plain await, it does not pass a cancellation on
        self._lookups = {key: other for key, other in self._lookups.items() if other is not lookup}
        if isinstance(outcome := lookup.result().outcome, Exception):
            raise outcome
        return outcome


def addresses_of(host: str, port: int) -> list[SocketAddress]:
    """In the system's order of preference. It blocks if `host` is a name other than `localhost`."""
    if host.lower() == "localhost":
        return [address for literal in LOCALHOST for address in addresses_of(literal, port)]
    if _is_literal(host) and "%" not in host:
        # Windows's own event loop tells the family by the address's length.
        family, address = (socket.AF_INET6, (host, port, 0, 0)) if ":" in host else (socket.AF_INET, (host, port))
        return [SocketAddress(family, address)]
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(SocketAddress(family, address) for family, *_, address in found))


def _start_lookup(host: str, port: int) -> asyncio.Future[_Answer]:
    loop = asyncio.get_running_loop()
    lookup: asyncio.Future[_Answer] = loop.create_future()

    def look_up() -> None:
        try:
            answer = _Answer(addresses_of(host, port), time.monotonic() + _KEPT_SECONDS)
        except Exception as error:
            answer = _Answer(error, time.monotonic())
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(lookup.set_result, answer)

    threading.Thread(target=look_up, name="look-up", daemon=True).start()
    return lookup


def _is_literal(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
