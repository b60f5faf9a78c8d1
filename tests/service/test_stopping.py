"""SIGTERM ends a service with status 0, whatever its callers are doing."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.platforms.marks import needs_signals
from tests.service.harness import (
    TIELINE,
    assert_stops_cleanly,
    client,
    configure,
    deploy,
    eventually,
    read_until,
    started,
)
from tieline.service.deployment.certificates import Certificates
from tieline.service.listeners import listen
from tieline.service.settings import read_settings

pytestmark = [pytest.mark.slow, needs_signals]


@pytest.fixture
def halves(grid):
    return grid.with_areas(["1"] * 5 + ["2"] * 9)


def test_up_runs_over_tls_and_stops_with_a_stream_and_idle_connections_open(halves, scan, tmp_path):
    entry = deploy(halves, scan, tmp_path, coordinator=False, tls=Certificates())["1"]
    with started(*TIELINE, "up", tmp_path) as up, client(entry.url, entry.token, entry.endpoint.tls) as node:
        read_until(up, "Ready")
        with node.stream("GET", "/v1/events") as events:
            assert node.post("/v1/runs").json()["areas"] == ["1", "2"]
            up.send_signal(signal.SIGTERM)
            assert b"estimate" in events.read()  # a stream that was cut, not ended, raises
        output = up.stdout.read()
        assert (up.wait(), "Traceback" in output, "graceful shutdown" in output) == (0, False, False), output


def test_a_node_stops_in_a_run_that_waits_for_a_silent_peer(halves, scan, tmp_path):
    entry = deploy(halves, scan, tmp_path, coordinator=False)["1"]
    configure(tmp_path / "area-1", link_seconds=600.0, run_seconds=600.0)
    with (
        listen("127.0.0.1", read_settings(tmp_path / "area-2").port) as [silent],
        ThreadPoolExecutor() as threads,
        client(entry.url, entry.token) as node,
        started(sys.executable, "-m", "area_node", tmp_path / "area-1") as process,
    ):
        eventually(lambda: node.get("/readyz").is_success)
        run = threads.submit(node.post, "/v1/runs")
        silent.settimeout(60)
        with silent.accept()[0]:
            assert_stops_cleanly(process, signal.SIGTERM)
        assert run.result().status_code == 503
