import asyncio

import numpy as np
import pytest

import tieline
from tests.mesh.harness import ALL, Mesh
from tieline.mesh.link import LinkError, ProtocolError
from tieline.mesh.runs import RefusedError
from tieline.mesh.wire import read_header
from tieline.model.area import COORDINATOR
from tieline.model.options import Options


@pytest.mark.parametrize("root", [*ALL, COORDINATOR])
def test_any_node_can_be_the_root_and_the_tree_is_a_star(root):
    mesh = Mesh(coordinator=True)
    mesh.run(root)
    mesh.seen.clear()
    summary = mesh.run(root).summary()
    mesh.assert_central(ALL)
    assert all(COORDINATOR in link[:2] for link in mesh.seen)
    assert summary["traffic"] == {
        "messages": len(mesh.seen),
        "bytes": sum(len(link[2]) for link in mesh.seen),
    }
    # Bus 1 is the reference, and interior to area 1, so no other node hears its name.
    for name, result in mesh.results.items():
        assert result.summary() == summary | {"reference_buses": ["1"] if name == "1" else []}


def test_the_ledger_counts_what_crossed_each_link():
    mesh = Mesh()
    mesh.run("1")
    for name, node in mesh.nodes.items():
        for peer, link in node.links.items():
            crossed = [payload for a, b, payload in mesh.seen if {a, b} == {name, peer}]
            assert (link.traffic.messages, link.traffic.bytes) == (len(crossed), sum(map(len, crossed)))


@pytest.mark.parametrize("after", [0, 3, 9, 15])
@pytest.mark.parametrize("fault", ["refused", "silent", "garbled", "cut short"])
def test_a_link_that_fails_at_any_point_is_routed_around(fault, after):
    count = iter(range(10**6))

    async def meddle(link, peer, payload):
        if {link.name, peer} != {"1", "2"} or next(count) < after:
            return None
        if fault == "refused":
            raise LinkError("down")
        if fault == "silent":
            await asyncio.sleep(1e6)
        return b"nonsense" if fault == "garbled" else (await link.links.request(peer, payload))[:-3]

    mesh = Mesh(meddle=meddle)
    mesh.run("1")
    assert next(count) > after
    mesh.assert_central(ALL)


def test_areas_that_reach_each_other_estimate_their_own_meters_and_name_the_rest():
    async def meddle(link, peer, payload):
        if peer == "4":
            raise LinkError("down")

    mesh = Mesh(coordinator=True, meddle=meddle)
    assert mesh.run("1").missing_areas == ["4"]
    mesh.assert_central(["1", "2", "3"])
    mesh.meddle = None
    mesh.run("1")
    mesh.assert_central(ALL)


def test_repeated_requests_and_simultaneous_runs_change_nothing():
    async def twice(link, peer, payload):
        await link.links.request(peer, payload)

    mesh = Mesh(meddle=twice)
    for roots in ("1", "4", "1"), ("1",), ("2", "3"):
        mesh.run(*roots)
        mesh.assert_central(ALL)


def test_central_is_refused_between_areas():
    with pytest.raises(tieline.InputError, match="exact gives the same"):
        asyncio.run(Mesh().nodes["1"].run(Options(method="central")))


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "cut short"),
        (b"\x02" + b"\xff" * 30, "too long"),
        (b"\x09" * 40, "protocol version 9"),
        (b"\x02" + bytes(30), "malformed"),
        (b"\x02" * 30, "no run"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(payload, cause):
    with pytest.raises(ProtocolError, match=cause):
        asyncio.run(Mesh().nodes["1"].receive("2", payload))


def test_a_third_of_all_messages_may_be_lost():
    random = np.random.default_rng(0)

    async def lossy(link, peer, payload):
        if random.random() < 0.3 or (await link.links.request(peer, payload) and random.random() < 0.3):
            raise LinkError("lost")

    mesh = Mesh(meddle=lossy)
    mesh.run("1")
    mesh.assert_central(ALL)


def test_a_runs_traffic_includes_its_abandoned_attempts():
    mesh = Mesh()
    traffic = mesh.run("1").traffic
    assert "overhead" in [entry.stage for rounds in mesh.nodes["1"].rounds.values() for entry in rounds]
    assert (traffic.messages, traffic.bytes) == (len(mesh.seen), sum(len(link[2]) for link in mesh.seen))


def test_an_area_refuses_a_method_above_its_level_before_anything_is_sent():
    mesh = Mesh()
    mesh.nodes["4"]._disclose = "voltages"
    with pytest.raises(RefusedError, match="area 4 discloses no more than 'voltages'"):
        mesh.run("1")
    assert {read_header(payload).sequence for _, _, payload in mesh.seen} == {0}


def test_a_slow_run_that_ends_last_is_not_the_newest():
    mesh = Mesh()

    async def overlapping():
        slow = asyncio.ensure_future(mesh.nodes["1"].run(Options(method="admm")))
        while not any(read_header(payload).sequence > 2 for _, _, payload in mesh.seen):
            await asyncio.sleep(0)
        quick = await mesh.nodes["1"].run(Options())
        assert not slow.done()
        return quick, await slow

    quick, slow = asyncio.run(overlapping())
    assert all(mesh.results[name].run == slow.run and node.newest == quick.run for name, node in mesh.nodes.items())
