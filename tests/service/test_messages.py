from base64 import b64decode
from typing import Any

import pytest

from tests.service.harness import assert_problem, client, deploy, nodes_in_threads
from tieline.distributed.tree import Totals
from tieline.formats import read_grid
from tieline.mesh.wire import Header, decode, encode, read_header
from tieline.service.outbox import MOST_SAMPLE_BYTES, Outbox
from tieline.simulation.meters import simulate


@pytest.mark.slow
def test_the_samples_are_the_runs_own_messages_and_add_up_to_its_traffic(tmp_path):
    grid = read_grid("ieee14")
    entries = deploy(grid, simulate(grid, seed=1), tmp_path)
    with nodes_in_threads(tmp_path) as nodes, client(entries["2"].url, entries["2"].read_token) as reader:
        assert_problem(reader.get("/v1/messages"), 404)
        summary = nodes["coordinator"].post("/v1/runs").json()
        assert reader.get("/v1/messages").json()["run"] == summary["run"]
        sent = {name: node.get("/v1/messages").json()["messages"] for name, node in nodes.items()}
        carried = sum(link["traffic"]["bytes"] for link in nodes["coordinator"].get("/v1/links").json()["links"])
    for sample in sent["2"]:
        payload = b64decode(sample["payload"])
        assert (read_header(payload).run.hex(), decode(payload, Any)[0]) == (summary["run"], sample["kind"])
        assert sample["to"] == "coordinator"
    assert "Gradient" in [sample["kind"] for sample in sent["2"]]
    assert sum(sample["traffic"]["bytes"] for samples in sent.values() for sample in samples) == carried


def test_only_a_few_runs_and_no_long_message_are_kept():
    outbox, runs = Outbox(None), [bytes([number]) * 8 for number in range(1, 20)]
    for run in runs:
        for length in 1, 3, 2, MOST_SAMPLE_BYTES // 8:
            outbox.note(f"peer {length}", encode(Header(run, 0, 0), Totals([0.5] * length, [])))
    assert outbox.samples(runs[0].hex()) == []
    [sample] = outbox.samples(runs[-1].hex())
    assert (sample.messages, sample.to, decode(sample.payload, Totals).sums) == (4, "peer 3", [0.5] * 3)
