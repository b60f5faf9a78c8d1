"""The client against real nodes."""

import json
import subprocess
import sys
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import tieline
from tests.mesh.harness import fit_noise
from tests.service.harness import deploy, nodes_in_threads
from tieline import Client, InputError, NodeError
from tieline.client.answers import read_summary
from tieline.formats import write_measurements
from tieline.model.result import Noise, Summary
from tieline.service.deployment import read_nodes
from tieline.service.deployment.certificates import Certificates
from tieline.simulation.meters import simulate

ODD = "a/b ?#%2F é"
GRID = tieline.read_grid("ieee14").with_areas(["1"] * 5 + [".."] + [ODD] * 8)
SCAN = simulate(GRID, seed=1)
READING = {"id": "extra", "kind": "vm", "bus": "1", "value": 1.06, "sigma": 0.004}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    path = tmp_path_factory.mktemp("site")
    deploy(GRID, SCAN, path, coordinator=False, allow_faults=True, tls=Certificates())
    return path


@pytest.fixture(scope="module")
def plain(site):
    with nodes_in_threads(site) as clients:
        yield clients["1"]


@pytest.fixture
def node(site, plain):
    with Client.from_deployment(site / "nodes.json", "1") as client:
        held = client.readings()
        yield client
        client.send(held, replace=True)


def refusal(call, *arguments, **options):
    with pytest.raises(NodeError) as caught:
        call(*arguments, **options)
    return caught.value


@pytest.mark.slow
def test_it_loads_no_kernels():
    code = "import sys, tieline; tieline.Client; sys.exit(str({'numba', 'scipy', 'fastapi'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == "set()\n"


def test_the_estimate_is_a_result_with_all_that_the_node_sent(node, plain):
    assert node.ready()
    summary = node.run(uncertainty=np.False_, tolerance=np.float32(1e-9))
    estimate, central = node.estimate(), tieline.estimate(GRID, SCAN, method="central")
    assert isinstance(estimate, tieline.Result)
    assert (estimate.run, estimate.stale, estimate.age_seconds > 0) == (summary.run, False, True)
    np.testing.assert_allclose(estimate.buses.vm_pu, central.buses.vm_pu[:5], rtol=0, atol=1e-6)
    assert np.isnan(estimate.buses.vm_sigma_pu).all()
    assert estimate.to_dict() == plain.get("/v1/estimate").json() | {"age_seconds": estimate.age_seconds}
    assert node.result(summary.run).to_dict() == plain.get(f"/v1/estimates/{summary.run}").json()
    assert sum(entry.bytes for entry in node.rounds(summary.run)) == summary.traffic.bytes


def test_a_scan_is_sent_as_measurements_records_or_a_file(node, tmp_path):
    scan = tieline.read_measurements([READING, READING | {"id": "off", "value": None, "sigma": "inf"}], GRID)
    records = [READING | {"value": np.float64(1.06)}, READING | {"id": "off", "value": np.nan, "sigma": np.inf}]
    for name in "scan.csv", "scan.JSON":
        write_measurements(scan, tmp_path / name)
    for form in scan, iter(records), tmp_path / "scan.csv", str(tmp_path / "scan.JSON"):
        node.send([], replace=True)
        assert node.send(form).accepted == 2
        held = [(entry["id"], entry["value"], entry["sigma"]) for entry in node.readings()]
        assert held == [("extra", 1.06, 0.004), ("off", None, "inf")]
    assert node.send([READING | {"id": "third"}]).meters == 3


def test_a_reading_keeps_its_source(node):
    node.send(tieline.read_measurements([READING | {"rtu": "=North"}, READING | {"id": "b"}], GRID), replace=True)
    assert [entry["source"] for entry in node.readings()] == ["=North", ""]


def test_the_noise_of_a_run_is_in_every_answer(node, monkeypatch):
    noise = Noise(1.3, 0.017, 0.004)
    fit_noise(monkeypatch, lambda name, options: noise if options.noise == "fitted" else Noise())
    assert node.run(noise="stated").noise == Noise()
    summary = node.run()
    answers = summary, node.estimate(), node.result(summary.run), next(node.history())
    assert [answer.noise for answer in answers] == [noise] * 4


def test_a_summary_from_a_node_that_knows_no_noise_has_the_stated_one(node):
    document = node.run().summary()
    del document["noise"]
    assert read_summary(document, Summary).noise == Noise()


@pytest.mark.parametrize(
    "time", [datetime(2020, 1, 1, 13, tzinfo=timezone(timedelta(hours=1))), np.datetime64("2020-01-01T12", "ns")]
)
def test_a_reading_keeps_its_time(node, time):
    node.send([READING | {"time": time}], replace=True)
    assert node.readings()[0]["time"] == "2020-01-01T12:00:00Z"


def test_history_runs_across_pages(node, monkeypatch):
    monkeypatch.setattr("tieline.client.client._PAGE", 2)
    runs = [node.run() for _ in range(5)]
    since = datetime.fromisoformat(runs[0].time).astimezone(timezone(timedelta(hours=2)))
    found = list(node.history(since=since, order="oldest", bus="2"))
    assert [entry.run for entry in found] == [entry.run for entry in runs]
    assert found[-1].bus.records() == node.estimate().buses.records()[1:2]
    assert [entry.run for entry in node.history(since=since, until=runs[3].time)] == [run.run for run in runs[2::-1]]
    assert list(node.history(until=datetime(2020, 1, 1, tzinfo=UTC))) == []


def test_a_fault_on_an_oddly_named_peer_shows_in_links_alarms_and_events(node):
    node.run()
    events = node.events()
    assert next(events).kind == "status"
    for peer in ODD, "..":
        link = node.set_fault(peer, down=True)
        assert (link.peer, link.fault.down) == (peer, True)
    run = node.run()
    assert {peer: link.state for peer, link in node.links().items()} == {ODD: "down", "..": "down"}
    assert {alarm.element for alarm in node.alarms() if alarm.kind == "lost_peer"} == {ODD, ".."}
    assert next(event for event in events if event.kind == "estimate").estimate.run == run.run
    for peer in ODD, "..":
        node.set_fault(peer)
    assert node.run().missing_areas == []
    assert next(alarm for event in events for alarm in event.alarms if alarm.state == "cleared").element in (ODD, "..")
    events.close()


def test_a_problem_has_its_status_and_detail(node):
    for error, status, words in [
        (refusal(node.send, [READING | {"bus": "99"}]), 422, "99"),
        (refusal(node.run, methd="exact"), 422, "methd"),
        (refusal(node.run, tolerance=float("nan")), 422, "tolerance"),
        (refusal(node.result, "no?such"), 404, "no?such"),
        (refusal(node.set_fault, ODD, loss=2), 422, "loss"),
        (refusal(next, node.history(bus="14")), 404, "14"),
    ]:
        assert (error.status, words in error.detail, words in str(error)) == (status, True, True), error


def test_tokens_and_certificates_are_the_nodes_to_judge(site, node, tmp_path):
    entry = read_nodes(site)["1"]
    files = entry.tls.model_dump()
    foreign = deploy(GRID, None, tmp_path, tls=Certificates())["1"].tls.model_dump()
    with ExitStack() as stack:

        def client(token, url=entry.url, **files):
            return stack.enter_context(Client(url, token, **files))

        assert ODD in client(entry.read_token, **files).links()
        assert refusal(client(entry.read_token, **files).run).status == 403
        assert refusal(next, client(None, **files).events()).status == 401
        for refused, words in [
            (client(entry.token, **foreign), "certificate"),
            (client(entry.token, **foreign | {"ca": files["ca"]}), "TLS"),
            (client(entry.token, entry.url.replace("https", "http")), "scheme"),
        ]:
            error = refusal(refused.links)
            assert (error.status, words in error.detail, entry.token in str(error)) == (None, True, False), error


def test_what_cannot_be_sent_is_an_input_error(site, node):
    url = json.loads((site / "nodes.json").read_text())["1"]["url"]
    for words, call in {
        "url": lambda: Client("127.0.0.1:8001"),
        "token": lambda: Client(url, "a-secret-with-a-line-break\n"),
        "timeout": lambda: Client(url, timeout=0),
        "all three": lambda: Client(url, ca="ca.pem"),
        "use https": lambda: Client(url.replace("https", "http"), **read_nodes(site)["1"].tls.model_dump()),
        "no node '7'": lambda: Client.from_deployment(site, "7"),
        "cannot be read": lambda: node.send(site / "absent.csv"),
        "list of dictionaries": lambda: node.send(READING),
        "is not text": lambda: node.send([READING | {"value": 1j}]),
    }.items():
        with pytest.raises(InputError, match=words) as caught:
            call()
        assert "a-secret" not in str(caught.value)


def test_a_run_that_does_not_converge_says_why(node):
    summary = node.run(method="admm", max_rounds=1)
    assert "not_converged" in [finding.kind for finding in summary.findings]
    assert summary.findings == node.result(summary.run).findings
