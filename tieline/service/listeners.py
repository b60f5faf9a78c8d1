"""Taking a port. An address means only itself, while a name means each of its addresses that this machine has."""

import errno
import logging
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from tieline.mesh.resolver import SocketAddress, addresses_of
from tieline.model.errors import InputError
from tieline.service.probe import EVERY_INTERFACE, local_host
from tieline.service.settings import LAST_PORT

# With any other error, the machine lacks that address or its whole family.
_REFUSED = errno.EADDRINUSE, errno.EACCES

_log = logging.getLogger(__name__)


@contextmanager
def listen(host: str, port: int) -> Iterator[list[socket.socket]]:
    """A socket for each address, or an InputError that says why not. Port 0 takes any that is free.

    The port must be free on the first address that the machine has. On a later one, it is only worth a warning.
    """
    listeners: list[socket.socket] = []
    failures = []
    with ExitStack() as held:
        for target in _addresses(host, port):
            try:
                listeners.append(held.enter_context(_bind(target, port)))
                port = listeners[0].getsockname()[1]
            except OSError as error:
                failures.append(_failure(target.address[0], port, error))
                if error.errno in _REFUSED:
                    if not listeners:
                        raise InputError(failures[-1]) from None
                    _log.warning(failures[-1])
        if not listeners:
            raise InputError(failures[0])
        yield listeners


def local_url(listeners: Sequence[socket.socket]) -> str:
    """Where this machine reaches them."""
    host, port = listeners[0].getsockname()[:2]
    host = local_host(host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _addresses(host: str, port: int) -> list[SocketAddress]:
    """IPv4 comes first."""
    if not 0 <= port <= LAST_PORT:
        raise InputError(f"cannot listen on port {port} of {host}: ports run from 0 to {LAST_PORT}")
    try:
        hosts = ["0.0.0.0", "::"] if host == EVERY_INTERFACE else [host]
        found = [address for each in hosts for address in addresses_of(each, port)]
    except (OSError, ValueError) as error:
        raise InputError(_failure(host, port, error)) from None
    return sorted(found, key=lambda address: address.family != socket.AF_INET)


def _bind(target: SocketAddress, port: int) -> socket.socket:
    # This leaves SO_REUSEADDR off on Windows, where it would let two nodes share a port, and keeps IPv6 to itself.
    listener = socket.create_server((target.address[0], port, *target.address[2:]), family=target.family)
    # asyncio leaves Nagle's algorithm on for a socket made this way, which costs 40 ms a message.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _failure(host: str, port: int, error: Exception) -> str:
    # Not `os.strerror`, which knows neither Windows's socket errors nor those of a look-up.
    cause = (getattr(error, "strerror", None) or str(error)).partition(" (while attempting")[0]
    return f"cannot listen on port {port} of {host}: {cause}"
