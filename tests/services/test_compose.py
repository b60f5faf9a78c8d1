"""docker-compose.yml, and the one that `split` writes, run for real. They need a Docker engine, and port 8000 free."""

import json
import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.platforms.marks import needs_modes
from tests.service.harness import assert_problem, client, eventually, tieline
from tests.service.ports import free_ports
from tieline import estimate
from tieline.formats import read_grid, write_grid, write_measurements
from tieline.service.deployment import read_nodes
from tieline.simulation.meters import simulate

# One worker takes them all, since only one demo can have port 8000.
pytestmark = [pytest.mark.slow, needs_modes, pytest.mark.xdist_group("compose")]

ROOT = Path(__file__).resolve().parents[2]
PROJECT = f"tielinetest{os.getpid()}"
SERVICES = ["area-1", "area-2", "area-3", "area-4", "coordinator", "demo"]


def docker(*arguments):
    result = subprocess.run(["docker", *arguments], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def compose(*arguments):
    return docker("compose", "--project-name", PROJECT, *arguments)


def inspect(service, project=PROJECT):
    labels = f"project={project}", f"service={service}"
    container = docker("ps", "-aq", *(f"--filter=label=com.docker.compose.{label}" for label in labels))
    return json.loads(docker("inspect", container.strip()))[0]


def inside(service, *command):
    return docker("exec", inspect(service)["Id"], *command)


@pytest.fixture(scope="module")
def page():
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("needs a Docker engine")
    try:
        compose("up", "--detach")
        with client("http://127.0.0.1:8000") as browser:
            eventually(lambda: inspect("demo")["State"]["Health"]["Status"] == "healthy")
            yield browser
    finally:
        print(compose("logs"))
        compose("down", "--volumes", "--rmi", "local")


def test_the_containers_estimate_the_whole_grid(page):
    results = [page.get(f"/nodes/{name}/v1/estimate").json() for name in "1234"]
    assert all(result["converged"] and result["areas"] == list("1234") for result in results)
    assert sorted(int(bus["id"]) for result in results for bus in result["buses"]) == list(range(1, 15))
    assert "converged" in page.get("/").text
    assert "scan 1 " in compose("logs", "demo")
    assert_problem(page.get("/", headers={"host": "other.example"}), 403)


@pytest.mark.parametrize("service", SERVICES)
def test_a_container_is_not_root_and_has_only_its_own_volume(page, service):
    container = inspect(service)
    assert container["State"]["Health"]["Status"] == "healthy"
    assert inside(service, "id", "-u").strip() != "0"
    assert [mount["Name"] for mount in container["Mounts"]] == [f"{PROJECT}_{service}"]
    bindings = [b for port in (container["HostConfig"]["PortBindings"] or {}).values() for b in port]
    assert [binding["HostIp"] for binding in bindings] == (["127.0.0.1"] if service == "demo" else [])
    secrets = "nodes.json" if service == "demo" else "secrets.toml"
    assert inside(service, "stat", "-c", "%a", secrets).strip() == "600"


def test_the_nodes_speak_mutual_tls_and_no_container_holds_the_authoritys_key(page):
    assert all(
        entry["url"].startswith("https://") for entry in json.loads(inside("demo", "cat", "nodes.json")).values()
    )
    settings = tomllib.loads(inside("area-1", "cat", "node.toml"))
    assert settings["tls"]
    assert all(peer["url"].startswith("https://") for peer in settings["peers"].values())
    for service in SERVICES:
        keys = inside(service, "find", "/data", "-name", "*.key", "-printf", "%f %m\n")
        assert keys.splitlines() == ["tls.key 600"]


def test_an_area_cut_from_the_network_is_named_missing_and_rejoins_by_itself(page):
    def publish(names, missing):
        results = [page.get(f"/nodes/{name}/v1/estimate").json() for name in names]
        return all(result.get("converged") and result["missing_areas"] == missing for result in results)

    before = inspect("area-4")
    [network] = before["NetworkSettings"]["Networks"]
    docker("network", "disconnect", network, before["Id"])
    try:
        eventually(lambda: publish("123", missing=["4"]))
    finally:
        docker("network", "connect", "--alias", "area-4", network, before["Id"])
    eventually(lambda: publish("1234", missing=[]))
    assert inspect("area-4")["State"]["StartedAt"] == before["State"]["StartedAt"]


@pytest.mark.parametrize("flags", [["--tls"], []])
def test_the_compose_file_of_a_split_comes_up_and_estimates(page, tmp_path, monkeypatch, flags):
    names = ["north", "$south"]
    grid, site = read_grid("ieee14").with_areas([names[0]] * 5 + [names[1]] * 9), tmp_path / "site"
    scan = simulate(grid, "full", seed=1)
    write_grid(grid, tmp_path / "grid.json")
    write_measurements(scan, tmp_path / "scan.csv")
    addresses = [f"--address={name}={address}" for name, address in zip(names, free_ports(names), strict=True)]
    assert (
        tieline("split", tmp_path / "grid.json", tmp_path / "scan.csv", "--out", site, *addresses, *flags).exit_code
        == 0
    )
    monkeypatch.setenv("TIELINE_IMAGE", inspect("area-1")["Config"]["Image"])
    if os.getuid() == 0:  # root could use the folders whoever owned them
        monkeypatch.setenv("TIELINE_USER", "4321:4321")
        for path in *site.glob("area-*"), *site.glob("area-*/*"):
            os.chown(path, 4321, 4321)

    project, nodes = f"{PROJECT}split", read_nodes(site)
    own = "compose", "--project-name", project, "--file", site / "docker-compose.yml"
    try:
        docker(*own, "up", "--detach")
        eventually(
            lambda: all(inspect(e.folder, project)["State"]["Health"]["Status"] == "healthy" for e in nodes.values())
        )
        with client(nodes["north"].url, nodes["north"].token, nodes["north"].endpoint.tls) as north:
            summary = north.post("/v1/runs").json()
        assert (summary["converged"], set(summary["areas"])) == (True, set(names))
        assert summary["objective"] == pytest.approx(estimate(grid, scan, method="central").objective, abs=1e-6)
        assert (site / "area-south" / "node.db").exists()
    finally:
        print(docker(*own, "logs"))
        docker(*own, "down")


def test_the_image_ships_its_kernels_for_any_processor_and_works_when_read_only(page):
    elsewhere = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'another'"
    load = "python", "-c", f"{elsewhere}; from tieline.api import warm_up; warm_up()"
    run = "run", "--rm", "--network=none", "--env=NUMBA_DEBUG_CACHE=1"
    image = inspect("area-1")["Image"]
    log = docker(*run, image, *load)
    assert ("data loaded" in log, "data saved" in log) == (True, False)
    assert "data saved to '/dev/shm" in docker(*run, "--read-only", image, *load)


def test_containers_stop_cleanly_and_keep_their_tokens(page):
    tokens = inside("demo", "cat", "nodes.json")
    compose("stop")
    assert [inspect(service)["State"]["ExitCode"] for service in SERVICES] == [0] * len(SERVICES)
    compose("up", "--detach")
    assert inside("demo", "cat", "nodes.json") == tokens
    eventually(lambda: page.get("/readyz").is_success)
    assert page.get("/nodes/2/v1/estimate").json()["areas"] == list("1234")
