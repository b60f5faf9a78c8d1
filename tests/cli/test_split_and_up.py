import json
import os
import signal
import subprocess
import sys

import pytest

from tests.platforms.marks import needs_signals
from tests.service.harness import (
    TIELINE,
    assert_stops_cleanly,
    client,
    deploy,
    is_listening,
    read_until,
    started,
    tieline,
)
from tieline.formats import read_grid, read_measurements, write_measurements
from tieline.service.listeners import listen
from tieline.simulation.meters import simulate


@pytest.fixture
def nodes(tmp_path):
    grid = read_grid("ieee14").with_areas(["1"] * 5 + ["2"] * 9)
    return deploy(grid, simulate(grid), tmp_path, coordinator=False)


def test_split_keeps_the_sources(tmp_path):
    grid = read_grid("ieee14")
    scan = simulate(grid)
    write_measurements(scan.replace(source="RTU " + scan.bus), tmp_path / "scan.csv")
    assert tieline("split", "ieee14", tmp_path / "scan.csv", "--out", tmp_path / "out").exit_code == 0
    own = read_measurements(tmp_path / "out/area-2/measurements.csv", grid)
    assert set(own.source) == set("RTU " + grid.buses.id[grid.buses.area == "2"])


def test_split_gives_each_node_a_port_and_each_area_its_meters(tmp_path):
    scan, out = simulate(read_grid("ieee30")), tmp_path / "out"
    write_measurements(scan, tmp_path / "scan.csv")
    flags = "--out", out, "--areas", 2, "--coordinator", "--port", 9100
    result = tieline("split", "ieee30", tmp_path / "scan.csv", *flags)
    assert result.exit_code == 0, result.output
    urls = {name: entry["url"] for name, entry in json.loads((out / "nodes.json").read_text()).items()}
    assert urls == {name: f"http://127.0.0.1:{9100 + k}" for k, name in enumerate(["1", "2", "coordinator"])}
    rows = [row for path in out.glob("area-*/measurements.csv") for row in path.read_text().splitlines()[1:]]
    assert sorted(row.split(",")[0] for row in rows) == sorted(scan.id)


def test_split_writes_nothing_for_a_bad_measurement(tmp_path):
    (tmp_path / "scan.csv").write_text("id,kind,bus,value,sigma\nv,vm,99,1,1\n")
    result = tieline("split", "ieee14", tmp_path / "scan.csv", "--out", tmp_path / "out")
    assert (result.exit_code, "99" in result.stderr, (tmp_path / "out").exists()) == (2, True, False)


@pytest.mark.slow
@needs_signals
def test_up_outlives_a_node_and_stops_the_rest_on_ctrl_c(nodes, tmp_path):
    with started(*TIELINE, "up", tmp_path) as up, client(nodes["1"].url, nodes["1"].token) as first:
        listing = read_until(up, "Ready")
        assert first.post("/v1/runs").json()["areas"] == ["1", "2"]
        second = next(line for line in listing.splitlines() if nodes["2"].url in line)
        os.kill(int(second.split()[-1]), signal.SIGKILL)
        read_until(up, "Node '2' stopped")
        assert first.post("/v1/runs").json()["missing_areas"] == ["2"]
        assert_stops_cleanly(up)
    assert not is_listening(nodes["1"].url)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["Loading", "Starting", "Ready"])
@needs_signals
def test_up_stops_cleanly_at_any_moment(nodes, tmp_path, moment):
    with started(*TIELINE, "up", tmp_path) as up:
        read_until(up, moment)
        assert_stops_cleanly(up, signal.SIGTERM)
    assert not any(is_listening(entry.url) for entry in nodes.values())


@pytest.mark.slow
def test_nodes_do_not_outlive_an_up_that_is_killed(nodes, tmp_path):
    with started(*TIELINE, "up", tmp_path) as up:
        read_until(up, "Ready")
        up.kill()
        up.communicate(timeout=60)
    assert not any(is_listening(entry.url) for entry in nodes.values())


@pytest.mark.slow
def test_a_node_that_cannot_start_stops_up(nodes, tmp_path):
    (tmp_path / "area-2" / "area.json").write_text("{")
    result = subprocess.run([*TIELINE, "up", tmp_path], capture_output=True, text=True, timeout=600)
    assert (result.returncode, "area.json" in result.stderr, "Traceback" in result.stderr) == (2, True, False)
    assert not is_listening(nodes["1"].url)


@pytest.mark.slow
def test_a_port_in_use_is_bad_input(nodes, tmp_path):
    port = int(nodes["2"].url.rpartition(":")[2])
    with listen("127.0.0.1", port):
        for command in (
            [*TIELINE, "up", tmp_path],
            [*TIELINE, "demo", "--port", str(port)],
            [sys.executable, "-m", "area_node", tmp_path / "area-2"],
        ):
            result = subprocess.run(command, capture_output=True, text=True, timeout=600)
            assert result.returncode == 2
            assert f"port {port} of 127.0.0.1: " in result.stderr
            assert os.name != "posix" or result.stderr.endswith(": Address already in use\n")
            assert result.stderr.count("\n") == 1


def test_up_names_a_folder_that_is_no_deployment(tmp_path):
    result = tieline("up", tmp_path)
    assert (result.exit_code, "nodes.json" in result.stderr) == (2, True)
