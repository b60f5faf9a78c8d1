"""Where a node listens for each kind of `host`, and that it is reached there."""

import asyncio
import errno
import socket

import pytest
import yaml
from fastapi import FastAPI

from tests.platforms.marks import needs_ipv6
from tests.service.harness import nodes_in_threads, served
from tests.service.ports import free_ports
from tieline.mesh.http import Endpoint, HttpClient
from tieline.model.errors import InputError
from tieline.service.deployment import Address, write_deployment
from tieline.service.deployment.certificates import FILES, Certificates
from tieline.service.listeners import listen
from tieline.service.probe import trouble


@pytest.fixture(autouse=True)
def names(monkeypatch):
    """`both.test` has both loopback addresses, IPv6 first. `localhost` has been pointed at every interface."""
    real = socket.getaddrinfo

    def look_up(host, port, *arguments, **options):
        if host == "unknown.test":
            raise socket.gaierror(8, "no such name")  # as on macOS, where these numbers are positive
        hosts = {"both.test": ["::1", "127.0.0.1"], "localhost": ["0.0.0.0"]}.get(host, [host])
        return [entry for each in hosts for entry in real(each, port, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


def bound(host, port=0):
    with listen(host, port) as listeners:
        assert len({listener.getsockname()[1] for listener in listeners}) == 1
        return [listener.getsockname()[0] for listener in listeners]


@needs_ipv6
@pytest.mark.parametrize(
    ("host", "addresses"),
    [
        *((literal, [literal]) for literal in ["127.0.0.1", "::1", "0.0.0.0", "::"]),
        ("localhost", ["127.0.0.1", "::1"]),
        ("both.test", ["127.0.0.1", "::1"]),
        ("*", ["0.0.0.0", "::"]),
    ],
)
def test_an_address_means_itself_and_a_name_means_both_families(host, addresses):
    assert bound(host) == addresses


@pytest.mark.parametrize("number", [errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL])
@pytest.mark.parametrize(
    ("lacking", "left", "literal"),
    [
        (socket.AF_INET6, [["127.0.0.1"], ["0.0.0.0"]], "::1"),
        pytest.param(socket.AF_INET, [["::1"], ["::"]], "127.0.0.1", marks=needs_ipv6),
    ],
)
def test_a_family_that_the_machine_lacks_is_left_out_quietly(monkeypatch, caplog, number, lacking, left, literal):
    def create_server(address, family, real=socket.create_server):
        if family == lacking:
            raise OSError(number, "not here")
        return real(address, family=family)

    monkeypatch.setattr(socket, "create_server", create_server)
    assert ([bound("localhost"), bound("*")], caplog.text) == (left, "")
    with pytest.raises(InputError, match=f"of {literal}: not here"):
        bound(literal)


@needs_ipv6
def test_a_port_in_use_is_an_error_on_ipv4_and_a_warning_on_ipv6_alone(caplog):
    port = free_ports(["node"])[0].port
    with listen("127.0.0.1", port), pytest.raises(InputError, match=f"port {port} of 127.0.0.1"):
        bound("localhost", port)
    with listen("::1", port):
        assert bound("localhost", port) == ["127.0.0.1"]
    assert f"port {port} of ::1" in caplog.text


@pytest.mark.parametrize(
    ("host", "port", "cause"), [("unknown.test", 1, "no such name"), ("localhost", 65536, "ports run from")]
)
def test_a_host_or_a_port_that_does_not_exist_is_bad_input(host, port, cause):
    with pytest.raises(InputError, match=cause):
        bound(host, port)


@needs_ipv6
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("name", ["localhost", "both.test"])
def test_each_address_of_a_peers_name_is_tried(host, name):
    async def ask(port):
        peers = HttpClient({"2": Endpoint(f"http://{name}:{port}", "token")})
        try:
            return await peers.ask("2", "GET", "/openapi.json")
        finally:
            await peers.close()

    port = free_ports(["node"])[0].port
    with served(FastAPI(title="reached"), port, host=host):
        assert b"reached" in asyncio.run(ask(port))


@needs_ipv6
@pytest.mark.parametrize("host", ["*", "localhost", "::", "::1", "0.0.0.0"])
def test_the_probe_finds_a_node_wherever_it_listens(tmp_path, host):
    app, port = FastAPI(), free_ports(["node"])[0].port
    app.get("/healthz")(lambda: "alive")
    (tmp_path / "node.toml").write_text(f'host = "{host}"\nport = {port}\n')
    with served(app, port, host=host):
        assert trouble("healthz", tmp_path) is None


def deploy_at(host, grid, scan, directory, **options):
    def addresses(folders):
        return [Address.parse(f"{host}:{free.port}") for free in free_ports(folders)]

    halves = grid.with_areas(["1"] * 5 + ["2"] * 9)
    return write_deployment(
        halves, scan, directory, coordinator=False, addresses=addresses, tls=Certificates(), **options
    )


@needs_ipv6
def test_nodes_at_ipv6_addresses_estimate_together_over_tls(grid, scan, tmp_path):
    deploy_at("[::1]", grid, scan, tmp_path)
    with nodes_in_threads(tmp_path) as nodes:
        summary = nodes["1"].post("/v1/runs").json()
        assert (summary["converged"], summary["areas"]) == (True, ["1", "2"])
        assert trouble("readyz", tmp_path / "area-2") is None


@pytest.mark.parametrize(("host", "published"), [("localhost", "127.0.0.1"), ("[::1]", "[::1]")])
def test_a_container_on_loopback_is_published_there_and_certified_for_both_families(grid, tmp_path, host, published):
    port = deploy_at(host, grid, None, tmp_path, containers=True)["1"].url.rpartition(":")[2]
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    assert services["area-1"]["ports"] == [f"{published}:{port}:{port}"]
    for name in "localhost", "127.0.0.1", "::1":
        FILES.within(tmp_path / "area-1").check(name)
