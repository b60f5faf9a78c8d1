"""What `uvicorn[standard]` installs changes nothing. The packages here are stand-ins."""

import asyncio
import os
import sys

import pytest
from fastapi import FastAPI

import tieline
from tests.service.harness import TIELINE, client, deploy, read_until, served, started
from tieline.mesh.http import Endpoint, HttpClient
from tieline.simulation.meters import simulate


class NarrowLoop(asyncio.SelectorEventLoop):
    """Like uvloop's, it has no `happy_eyeballs_delay`."""

    async def create_connection(self, factory, host=None, port=None, *, ssl=None, sock=None, server_hostname=None):
        return await super().create_connection(factory, host, port, ssl=ssl, sock=sock, server_hostname=server_hostname)


@pytest.fixture
def narrow_by_default(monkeypatch):
    """As under an event-loop policy."""
    monkeypatch.setattr(asyncio.events, "new_event_loop", NarrowLoop)


def test_a_server_keeps_its_own_loop_and_is_reached_from_another_kind(narrow_by_default):
    app = FastAPI()

    @app.get("/")
    async def kind_of_loop():
        return type(asyncio.get_running_loop()) is asyncio.SelectorEventLoop

    async def ask(url):
        assert isinstance(asyncio.get_running_loop(), NarrowLoop)
        peers = HttpClient({"2": Endpoint(url, "token")})
        try:
            return await peers.ask("2", "GET", "/")
        finally:
            await peers.close()

    with served(app) as url:
        assert asyncio.run(ask(url)) == b"true"


def test_an_estimate_may_be_made_inside_another_kind_of_loop(narrow_by_default):
    async def estimate():
        return tieline.estimate(grid, simulate(grid))

    grid = tieline.read_grid("ieee14")
    assert asyncio.run(estimate()).converged


@pytest.mark.slow
@pytest.mark.parametrize("command", ["up", "demo"])
def test_no_server_loads_uvicorns_optional_packages_or_heeds_its_variables(tmp_path, command):
    extras = tmp_path / "extras"
    extras.mkdir()
    for name in "uvloop", "httptools", "websockets", "wsproto":
        (extras / f"{name}.py").write_text(f"raise SystemExit('{name} was loaded')")
    path = os.pathsep.join([str(extras), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "WEB_CONCURRENCY": "many"}
    if command == "demo":
        with started(*TIELINE, "demo", "--port", 0, env=environment) as demo:
            assert "  converged" in read_until(demo, "scan 1 ")
        return
    grid = tieline.read_grid("ieee14").with_areas(["1"] * 5 + ["2"] * 9)
    entry = deploy(grid, simulate(grid), tmp_path / "site")["coordinator"]
    with started(*TIELINE, "up", tmp_path / "site", env=environment) as up, client(entry.url, entry.token) as node:
        read_until(up, "Ready")
        assert node.post("/v1/runs").json()["areas"] == ["1", "2"]
