"""The race among a host's addresses, in virtual time. No connection is really made."""

import asyncio
import socket
from contextlib import closing

import pytest

from tests.platforms.marks import needs_ipv6
from tieline.mesh.happy_eyeballs import connect
from tieline.mesh.memory import VirtualLoop
from tieline.mesh.resolver import SocketAddress


class Network(VirtualLoop):
    """An address here is a word for what it does, and the seconds that this takes."""

    def __init__(self):
        super().__init__()
        self.sockets, self.times = [], []

    async def sock_connect(self, sock, address):
        self.sockets.append(sock)
        self.times.append(self.time())
        await asyncio.sleep(address[1])
        if address[0] != "accepts":
            raise ConnectionRefusedError(address[0])

    def still_open(self):
        return [place for place, sock in enumerate(self.sockets) if sock.fileno() != -1]


@pytest.fixture
def network():
    with closing(Network()) as loop:
        yield loop


def ipv4(*addresses):
    return [SocketAddress(socket.AF_INET, address) for address in addresses]


@pytest.mark.parametrize(
    ("addresses", "times", "winner"),
    [
        ([("accepts", 0), ("accepts", 0)], [0], 0),
        ([("refuses", 0), ("accepts", 0)], [0, 0], 1),
        ([("accepts", 100), ("accepts", 0)], [0, 0.25], 1),
        ([("accepts", 1), ("refuses", 0)], [0, 0.25], 0),
        ([("accepts", 0.5), ("accepts", 0.25)], [0, 0.25], 0),
    ],
)
def test_the_first_address_to_accept_wins_and_the_others_are_closed(network, addresses, times, winner):
    with network.complete(connect(ipv4(*addresses))) as stream:
        assert (network.times, network.still_open(), stream) == (times, [winner], network.sockets[winner])


def test_when_all_fail_each_cause_is_given(network):
    with pytest.raises(OSError, match="refuses; has no route"):
        network.complete(connect(ipv4(("refuses", 1), ("has no route", 0))))
    assert network.still_open() == []


def test_a_caller_that_gives_up_leaves_no_socket(network):
    with pytest.raises(TimeoutError):
        network.complete(asyncio.wait_for(connect(ipv4(("accepts", 100), ("accepts", 100))), 3))
    assert (len(network.sockets), network.still_open()) == (2, [])


@needs_ipv6
def test_a_silent_family_costs_one_wait_however_many_addresses_it_has(network):
    silent = [SocketAddress(socket.AF_INET6, ("accepts", 100))] * 3
    with network.complete(connect(silent + ipv4(("accepts", 0)))) as stream:
        assert (stream.family, network.time()) == (socket.AF_INET, 0.25)
