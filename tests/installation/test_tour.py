"""A short tour that uses every required dependency. `scripts/test-versions` runs it in new environments.

The commands run in an empty folder, so they are those of the installed package.
"""

import json
import re
import subprocess

import pytest

from tests.service.harness import TIELINE, client, read_until, started
from tests.service.ports import free_ports
from tieline.cli import app
from tieline.service.deployment import read_nodes

pytestmark = pytest.mark.slow

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


def run(folder, *arguments):
    done = subprocess.run([*TIELINE, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def magnitudes(result):
    return {bus["id"]: bus["vm_pu"] for bus in result["buses"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tour")
    run(folder, "simulate", "ieee118", "--out", "scan.csv")
    return folder


@pytest.fixture(scope="module")
def central(folder):
    return magnitudes(json.loads(run(folder, "estimate", "ieee118", "scan.csv", "--method", "central", "--json")))


def test_every_command_has_its_help(tmp_path):
    listing = run(tmp_path, "--help")
    assert "A grid file" in run(tmp_path, "estimate", "--help")
    for command in COMMANDS:
        assert command in listing
        assert run(tmp_path, command, "--help").startswith(f"Usage: tieline {command}")


def test_automatic_areas_reach_the_central_estimate(folder, central):
    result = json.loads(run(folder, "estimate", "ieee118", "scan.csv", "--areas", 4, "--json"))
    assert (result["converged"], result["areas"]) == (True, ["1", "2", "3", "4"])
    assert magnitudes(result) == pytest.approx(central, abs=1e-6)


def test_pmus_are_placed(tmp_path):
    assert json.loads(run(tmp_path, "place", "ieee14", "--json"))["count"] == 4


def test_a_comparison_writes_its_charts(tmp_path):
    run(tmp_path, "compare", "ieee14", "--methods", "exact", "--out", "report.html")
    assert "plotly.js" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_two_nodes_reach_it_over_tls_and_serve_their_pages(folder, central):
    addresses = [f"--address={area}=127.0.0.1:{own.port}" for area, own in zip("12", free_ports("12"), strict=True)]
    run(folder, "split", "ieee118", "scan.csv", "--areas", 2, "--out", "site", "--tls", *addresses)
    nodes = read_nodes(folder / "site")
    with started(*TIELINE, "up", "site", cwd=folder) as up:
        read_until(up, "Ready")
        first, second = (client(node.url, node.token, node.endpoint.tls) for node in nodes.values())
        with first, second:
            summary = first.post("/v1/runs").json()
            assert (summary["converged"], summary["areas"]) == (True, ["1", "2"])
            own = magnitudes(first.get("/v1/estimate").json())
            assert own == pytest.approx({bus: central[bus] for bus in own}, abs=1e-6)
            assert len(own) > 50
            assert "tieline_" in second.get("/metrics").text
            assert "/v1/runs" in second.get("/openapi.json").json()["paths"]
            proxied = second.get("/openapi.json", headers={"x-forwarded-prefix": "/two"})
            assert proxied.json()["servers"] == [{"url": "/two"}]
            files = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', second.get("/docs").text)
            assert {second.get(name).status_code for name in files} == {200}
