"""Ports that no other test, and no outgoing connection, can take between a deployment's writing and its start."""

import socket
from contextlib import suppress
from functools import cache
from itertools import cycle

from tieline.service import processes

_BLOCK = 500


@cache
def _own_block():
    """This process claims a block of ports by listening on the first for as long as it lives."""
    for first in range(20_000, 32_000, _BLOCK):
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", first)), cycle(range(first + 1, first + _BLOCK))
    raise AssertionError("every block of ports is taken")


def free_ports(folders):
    return processes.free_ports(folders, among=_own_block()[1])
