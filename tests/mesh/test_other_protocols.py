"""A node that speaks another version of the protocol is named, and left out. tests/promises runs a real one."""

import asyncio
import zlib
from contextlib import suppress

import pytest

from tests.mesh.harness import ALL, Mesh
from tieline.mesh.channels import PING
from tieline.mesh.link import ProtocolError
from tieline.mesh.scans import Scans
from tieline.model.area import COORDINATOR
from tieline.model.options import NODE_RESOLUTION, Options

_CONTENT = b"\x01" + bytes(18) + b"\x91\xa4Ping"
OLD_PING = _CONTENT + zlib.crc32(_CONTENT).to_bytes(4, "little")


class Stranger:
    def __init__(self, version=1):
        self.version, self.asked = version, 0

    async def receive(self, peer, payload):
        self.asked += 1
        raise ProtocolError(f"the message is in protocol version {payload[0]}, and this node speaks {self.version}")


def named(mesh):
    return {name: [finding.element for finding in mesh.findings(name, "other_protocol")] for name in mesh.results}


@pytest.mark.parametrize(("coordinator", "old"), [(False, "4"), (True, "4"), (True, COORDINATOR)])
def test_every_node_names_an_old_one_until_it_is_upgraded(coordinator, old):
    mesh = Mesh(coordinator=coordinator, floors=dict.fromkeys(ALL, NODE_RESOLUTION))
    mesh.nodes[old] = Stranger()
    for _ in range(2):
        mesh.run("1")
        assert named(mesh) == {name: [old] for name in mesh.nodes if name != old}
        mesh.assert_central([name for name in ALL if name != old])
    [finding] = mesh.findings("1", "other_protocol")
    assert f"node {old} speaks version 1" in finding.message
    assert finding.message.endswith("upgrade it")

    mesh.restart(old)
    mesh.run("1")
    assert named(mesh) == {name: [] for name in mesh.nodes}
    mesh.assert_central(ALL)


def test_an_old_node_that_calls_first_is_refused_and_named_even_if_it_cannot_be_called():
    async def meddle(link, peer, payload):
        if peer == "4":
            await asyncio.sleep(1e6)

    async def call():
        with pytest.raises(ProtocolError, match="version 1, and this node speaks 2"):
            await mesh.nodes["3"].receive("4", OLD_PING)

    mesh = Mesh(meddle=meddle)
    mesh.loop.complete(call())
    assert mesh.nodes["3"].links["4"].state == "down"
    mesh.run("1")
    assert named(mesh) == {name: ["4"] for name in "123"}


def test_a_damaged_first_byte_is_no_other_protocol():
    mesh = Mesh()
    with pytest.raises(ProtocolError):
        mesh.loop.complete(mesh.nodes["3"].receive("4", b"\x03" + PING[1:]))
    assert (mesh.nodes["3"].links["4"].state, mesh.nodes["3"].channels.other_protocols()) == ("unknown", {})


def test_beside_a_newer_node_it_is_the_others_that_need_upgrading():
    mesh = Mesh()
    mesh.nodes["4"] = Stranger(3)
    mesh.run("1")
    assert mesh.findings("1", "other_protocol")[0].message.endswith("upgrade them")


def test_timed_scans_go_on_and_do_not_pester_the_old_node():
    mesh = Mesh()
    mesh.nodes["4"] = old = Stranger()

    async def scan():
        with suppress(TimeoutError):
            async with asyncio.timeout(9.5):
                await asyncio.gather(*(Scans(mesh.nodes[name], 1.0, Options()).run() for name in "123"))

    mesh.loop.complete(scan())
    assert sum(name == "3" for _, name, _ in mesh.published) == 10
    assert named(mesh) == {name: ["4"] for name in "123"}
    assert old.asked < 100
