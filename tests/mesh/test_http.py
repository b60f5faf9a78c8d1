import asyncio

import pytest
from fastapi import FastAPI, Request, Response

from tests.service.harness import served
from tests.service.ports import free_ports
from tieline.mesh import http
from tieline.mesh.http import Endpoint, HttpLinks
from tieline.mesh.link import LinkError


@pytest.fixture(scope="module")
def peer():
    app = FastAPI()

    @app.post("/behind/proxy/v1/exchange")
    async def exchange(request: Request):
        body = await request.body()
        if body == b"wait":
            await request.receive()
        return Response(request.headers["authorization"].encode() + body, 400 if body == b"bad" else 200)

    with served(app) as url:
        yield url + "/behind/proxy/"


def with_links(url, use):
    async def main():
        links = HttpLinks({"2": Endpoint(url, "token")})
        try:
            return await use(links)
        finally:
            await links.close()

    return asyncio.run(main())


def test_bytes_travel_with_the_links_token_and_past_any_proxy_in_the_environment(peer, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", free_ports(["unused"])[0].url())
    monkeypatch.setenv("NO_PROXY", "")
    assert with_links(peer, lambda links: links.request("2", b"\0\xff")) == b"Bearer token\0\xff"


def test_every_failure_is_a_link_error(peer, monkeypatch):
    monkeypatch.setattr(http, "MOST_MESSAGE_BYTES", 100)
    for url, name, payload, cause in [
        (peer, "2", b"bad", "answered 400"),
        (peer, "2", b"x" * 100, "more than 100 bytes"),
        (peer, "3", b"", "no link"),
        (free_ports(["unused"])[0].url(), "2", b"", "did not answer"),
    ]:
        with pytest.raises(LinkError, match=cause):
            with_links(url, lambda links, name=name, payload=payload: links.request(name, payload))


def test_a_cancelled_request_does_not_disturb_the_next(peer):
    async def use(links):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(links.request("2", b"wait"), 0.05)
        return await links.request("2", b"!")

    assert with_links(peer, use) == b"Bearer token!"
