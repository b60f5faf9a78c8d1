"""The rule under failures, between real processes: each group of areas publishes its own meters' central estimate."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import takewhile

import pytest

from tests.platforms.marks import needs_signals
from tests.service.harness import eventually
from tests.service.live_site import OPTIONS, running_site
from tieline.service.settings import read_folder

pytestmark = [pytest.mark.slow, needs_signals, pytest.mark.xdist_group("failing processes")]

ALL = ["1", "2", "3", "4"]


@pytest.fixture(scope="module", params=[None, 1.0], ids=["on request", "timed"])
def deployed(request, tmp_path_factory):
    with running_site(tmp_path_factory.mktemp("site"), request.param) as site:
        yield site


@pytest.fixture
def site(deployed):
    deployed.restore()
    deployed.send_new_scan()
    deployed.assert_central(ALL, "coordinator")
    return deployed


def alarms(node):
    return {(alarm.kind, alarm.element) for alarm in node.alarms()}


@contextmanager
def in_mid_run(site, name):
    """Enter when a run has had its first answer from the area, and cannot end for seconds. Gives its result to come."""
    root = site.nodes["coordinator"]

    def messages():
        return root.links()[name].traffic.messages

    with ThreadPoolExecutor() as threads:
        root.set_fault(name, delay_ms=400)
        if site.timed:
            # The scan under way may be near its end, so take the one that follows it.
            with closing(root.events()) as events:
                next(event for event in events if event.kind == "estimate")
        last, before = root.estimate().run, messages()
        running = None if site.timed else threads.submit(root.run, **OPTIONS)
        # The last scan's closing exchange may be counted too.
        eventually(lambda: messages() >= before + 4)
        assert root.estimate().run == last

        def outcome():
            if running:
                return running.result()
            runs = eventually(lambda: list(takewhile(lambda past: past.run != last, root.history())))
            return runs[-1]

        yield outcome


def test_a_cut_link_is_routed_around(site):
    for peer in "coordinator", "2":
        site.nodes["4"].set_fault(peer, down=True)
    site.send_new_scan()
    site.assert_central(ALL, "coordinator")
    eventually(lambda: ("lost_peer", "4") in alarms(site.nodes["coordinator"]))


def test_an_isolated_area_publishes_its_own_estimate_marked_so(site):
    for peer in site.nodes["2"].links():
        site.nodes["2"].set_fault(peer, down=True)
    site.send_new_scan()
    alone, others = site.assert_central(["2"])["2"], site.assert_central(["1", "3", "4"])
    assert ("isolated", "2") in [(finding.kind, finding.element) for finding in alone.findings]
    assert "isolated" not in [finding.kind for result in others.values() for finding in result.findings]
    site.restore()
    site.assert_central(ALL)


def test_a_frozen_node_is_left_out_and_rejoins_when_it_thaws(site):
    site.processes["3"].send_signal(signal.SIGSTOP)
    site.assert_central(["1", "2", "4"], "coordinator")
    eventually(lambda: ("missing_area", "3") in alarms(site.nodes["1"]))
    site.processes["3"].send_signal(signal.SIGCONT)
    site.send_new_scan()
    site.assert_central(ALL, "coordinator")
    eventually(lambda: ("missing_area", "3") not in alarms(site.nodes["1"]))


def test_a_lost_coordinator_changes_nothing(site):
    site.stop("coordinator")
    site.assert_central(ALL)
    site.send_new_scan()
    site.assert_central(ALL, "4")


def test_an_area_killed_in_mid_run_is_named_and_returns_with_all_that_it_had(site):
    node, others = site.nodes["4"], ["1", "2", "3"]
    with in_mid_run(site, "4") as outcome:
        history = [past.summary() for past in node.history()]
        result = node.result(history[0]["run"]).to_dict()
        node.send([{"id": "last", "kind": "vm", "bus": "9", "value": 1.05, "sigma": "inf"}])
        readings = node.readings()
        site.stop("4")
        site.nodes["coordinator"].set_fault("4")
        broken = outcome()
    for name in others:
        site.assert_is_central(site.result(name, broken.run), others)
    site.restore()
    assert node.readings() == readings
    assert [past.summary() for past in node.history()][-len(history) :] == history
    assert node.result(result["run"]).to_dict() == result
    site.assert_central(ALL, "coordinator")


def test_sigterm_in_mid_run_ends_the_event_stream_and_the_process_cleanly(site):
    with closing(site.nodes["3"].events()) as events, in_mid_run(site, "3") as outcome:
        assert next(events).kind == "status"
        logged = len(site.log("3"))
        assert site.stop("3", signal.SIGTERM) == 0
        list(events)  # a stream that was cut, not ended, raises
        site.nodes["coordinator"].set_fault("3")
        assert outcome().missing_areas == ["3"]
    lines = site.log("3")[logged:]
    assert lines[-1]["message"] == "stopped"
    assert [line for line in lines if line["level"] in ("error", "critical")] == []


def test_logs_carry_the_runs_id_and_no_token(site):
    results = site.assert_central(ALL)
    secrets = [read_folder(path.parent).secrets for path in site.directory.glob("*/node.toml")]
    tokens = [token for held in secrets for token in (held.operator, held.reader, *held.links.values())]
    assert len(secrets) == len(site.nodes)
    for name, result in results.items():
        assert result.run in [line["run"] for line in site.log(name)]
    for name in site.nodes:
        assert [token for token in tokens if token in str(site.log(name))] == []
        assert [line for line in site.log(name) if "exception" in line] == []
