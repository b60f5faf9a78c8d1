"""What a failure costs, in virtual time, and what a node will not take on."""

import asyncio

import pytest

from tests.mesh.harness import ALL, Mesh
from tieline.mesh.channels import Timing
from tieline.mesh.faults import Fault, FaultyLinks
from tieline.mesh.link import LinkError, ProtocolError
from tieline.mesh.runs import MOST_LED, CrowdedError, RunError
from tieline.mesh.wire import read_header
from tieline.model.area import COORDINATOR
from tieline.model.options import Options


def frozen(*names):
    async def meddle(link, peer, payload):
        if {link.name, peer} & set(names):
            await asyncio.sleep(1e9)

    return meddle


def test_a_frozen_node_costs_two_time_outs_however_many_links_it_has_and_then_one():
    mesh = Mesh(coordinator=True)
    mesh.run(COORDINATOR)
    mesh.meddle = frozen("4")
    assert mesh.run(COORDINATOR).seconds == pytest.approx(6, abs=0.1)
    assert mesh.run(COORDINATOR).seconds == pytest.approx(3, abs=0.1)
    mesh.assert_central(["1", "2", "3"])
    link = mesh.nodes["2"].links["4"]
    assert (link.state, link.error) == ("down", "4 was silent for 3 s")
    mesh.meddle = None
    mesh.run(COORDINATOR)
    mesh.assert_central(ALL)
    assert link.state == "up"


def test_a_link_that_is_known_to_be_down_and_is_not_needed_costs_no_time():
    async def meddle(link, peer, payload):
        await asyncio.sleep(1e9 * ({link.name, peer} == {"1", "2"}))

    mesh = Mesh(meddle=meddle)
    assert mesh.run("1").seconds > 3
    assert mesh.run("1").seconds == 0
    mesh.assert_central(ALL)


def test_an_area_that_reaches_nobody_says_so():
    mesh = Mesh(meddle=frozen("2"))
    assert mesh.run("2").missing_areas == ["1", "3", "4"]
    mesh.assert_central(["2"])
    assert [finding.element for finding in mesh.findings("2", "isolated")] == ["2"]


def test_a_peer_with_another_protocol_version_is_left_out_and_the_link_says_why():
    async def meddle(link, peer, payload):
        return b"\x03" + payload[1:] if peer == "4" else None

    mesh = Mesh(meddle=meddle)
    assert mesh.run("1").missing_areas == ["4"]
    assert "protocol version 3" in mesh.nodes["2"].links["4"].error


def test_members_give_up_a_run_whose_root_has_died_but_wait_for_one_that_is_slow():
    async def slow_links(link, peer, payload):
        await asyncio.sleep(0.5)

    async def scenario():
        leading = asyncio.ensure_future(mesh.nodes["1"].run(Options()))
        await asyncio.sleep(5)
        leading.cancel()
        await asyncio.sleep(Timing().link_seconds * 6)
        return asyncio.all_tasks() - {asyncio.current_task()}

    mesh = Mesh(meddle=slow_links)
    assert mesh.run("1").seconds > 10
    mesh.assert_central(ALL)
    mesh.results.clear()
    assert mesh.loop.complete(scenario()) == set()
    assert not mesh.results


def test_a_member_is_held_while_its_sibling_computes():
    async def slow_part(work, tree):
        await asyncio.sleep(60)
        return await work(tree)

    mesh = Mesh(coordinator=True)
    mesh.nodes["4"]._compute = slow_part
    assert mesh.run(COORDINATOR).seconds == 60
    mesh.assert_central(ALL)


def test_a_run_has_a_deadline():
    async def slow_links(link, peer, payload):
        await asyncio.sleep(1)

    with pytest.raises(RunError, match="within 5 s"):
        Mesh(meddle=slow_links, timing=Timing(run_seconds=5)).run("1")


@pytest.mark.slow
def test_runs_beyond_the_limits_are_refused_at_once_and_the_rest_are_right():
    async def slow_links(link, peer, payload):
        await asyncio.sleep(0.01)

    async def scenario():
        runs = []
        for node in mesh.nodes.values():
            runs += [asyncio.ensure_future(node.run(Options(method="admm"))) for _ in range(MOST_LED + 1)]
            await asyncio.sleep(0.15)
        return await asyncio.gather(*runs, return_exceptions=True)

    mesh = Mesh(coordinator=True, meddle=slow_links)
    outcomes = mesh.loop.complete(scenario())
    refused = [str(outcome) for outcome in outcomes if isinstance(outcome, CrowdedError)]
    assert sum("already leads 4" in cause for cause in refused) == 5
    assert sum("already takes part in 16" in cause for cause in refused) == 4
    assert sum(getattr(outcome, "converged", False) for outcome in outcomes) == 16


def test_a_whole_run_sent_again_much_later_is_not_published_again():
    mesh = Mesh(coordinator=True)
    mesh.run(COORDINATOR)
    again = [payload for sender, receiver, payload in mesh.seen if receiver == "2"]
    for _ in range(8):
        mesh.run(COORDINATOR)
    assert read_header(again[0]).sequence == 0
    with pytest.raises(ProtocolError, match="no run"):
        mesh.loop.complete(mesh.nodes["2"].receive(COORDINATOR, again[0]))


def test_both_ends_of_a_link_measure_its_round_trip():
    async def delayed(link, peer, payload):
        await asyncio.sleep(0.02)

    mesh = Mesh(coordinator=True, meddle=delayed)
    mesh.run(COORDINATOR)
    assert mesh.nodes[COORDINATOR].links["1"].round_trip_seconds == pytest.approx(0.02)
    assert mesh.nodes["1"].links[COORDINATOR].round_trip_seconds == pytest.approx(0.02)
    assert mesh.nodes["1"].links["2"].state == "unknown"


def test_a_fault_acts_on_each_message_in_both_directions():
    class Echo:
        async def request(self, peer, payload):
            return payload

    async def scenario():
        links.faults = {"a": Fault(delay_ms=50), "b": Fault(down=True), "c": Fault(loss=0.5)}
        assert await links.request("a", b"x") == await links.receive("a", b"x", Echo().request) == b"x"
        assert mesh.loop.time() == pytest.approx(0.2)
        with pytest.raises(LinkError, match="cut"):
            await links.receive("b", b"x", Echo().request)
        with pytest.raises(LinkError, match="dropped"):
            await links.request("c", b"x")
        assert await links.request("d", b"x") == b"x"

    mesh, links = Mesh(), FaultyLinks(Echo(), iter([0.9] * 5 + [0.4]).__next__)
    mesh.loop.complete(scenario())
