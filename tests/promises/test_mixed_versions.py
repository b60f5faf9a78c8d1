"""A deployment is upgraded one node at a time."""

from contextlib import ExitStack

import pytest

from tests.promises.releases import RECORDS, in_history, unpack
from tests.promises.running import ask, connect, listed_nodes, started, wait_until_ready
from tests.service.harness import eventually

pytestmark = pytest.mark.xdist_group("promises")


@pytest.mark.slow
@pytest.mark.skipif(not in_history("0.1.0"), reason="the release is not in this checkout's history")
def test_a_node_of_protocol_1_is_named_by_all_others_until_it_is_upgraded(copy_of, tmp_path):
    site, release = copy_of(RECORDS / "0.1.0/plain"), tmp_path / "release"
    release.mkdir()
    unpack("0.1.0", release)
    entries = {name: entry for name, (_, entry) in listed_nodes(site).items()}

    def start(name):
        script, log = "tieline-coordinator" if name == "coordinator" else "tieline-area", site / f"{name}.log"
        process = stack.enter_context(started(script, site / entries[name]["folder"], log=log))
        wait_until_ready(nodes[name], process, log)

    def named_by(name):
        findings = ask(nodes[name], "GET", "/v1/estimate")["findings"]
        return [finding["element"] for finding in findings if finding["kind"] == "other_protocol"]

    with ExitStack() as stack:
        nodes = {name: stack.enter_context(connect(entry["url"], entry["token"])) for name, entry in entries.items()}
        start("coordinator")
        start("1")
        # It refuses messages before it is ready, so its kernels need not be compiled.
        with started("tieline-area", site / entries["2"]["folder"], log=site / "old.log", tree=release):
            eventually(lambda: nodes["2"].get("/healthz").is_success)
            summary = ask(nodes["1"], "POST", "/v1/runs")
            assert (summary["converged"], summary["missing_areas"]) == (True, ["2"])
            assert named_by("1") == named_by("coordinator") == ["2"]
        start("2")
        assert ask(nodes["1"], "POST", "/v1/runs")["missing_areas"] == []
        assert [named_by(name) for name in nodes] == [[], [], []]
