"""The demo's own service: its page, the page's controls and events, and a way to every node."""

import asyncio
import signal
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict
from functools import cache
from typing import Any, get_args

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response

from tieline.console.demo.conditions import Conditions, DemoMethod
from tieline.console.demo.listening import Listening
from tieline.console.demo.scans import Scans
from tieline.console.drawing import drawing
from tieline.console.forwarding import forward, local_only
from tieline.console.page import tag
from tieline.console.shell import mount_static, shell
from tieline.mesh.http import HttpClient
from tieline.model.methods import DISCLOSED, METHODS
from tieline.service.bodies import MOST_OPTIONS_BYTES, answer_errors_as_problems, json_response, read_body
from tieline.service.deployment import Entry
from tieline.service.events import EventStream
from tieline.service.schemas import Probe, parse_body
from tieline.simulation.field import CORRUPTION_SIGMAS, Field


def demo_app(field: Field, nodes: Mapping[str, Entry], report: Callable[[str], None]) -> FastAPI:
    """While it is served the field scans, and `report` is told each outcome."""
    client = HttpClient({name: entry.endpoint for name, entry in nodes.items()})
    scans, stopping = Scans(field, client), asyncio.Event()

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        scanning = asyncio.create_task(scans.follow(report))
        scanning.add_done_callback(_stop_with_field)
        # The server waits for open streams before it lets this go on.
        closing = asyncio.create_task(stopping.wait())
        closing.add_done_callback(lambda _: scans.events.close())
        yield
        closing.cancel()
        scanning.cancel()
        with suppress(asyncio.CancelledError, BrokenPipeError):
            await scanning
        await client.close()

    app = FastAPI(lifespan=lifespan, dependencies=[Depends(local_only)], openapi_url=None)
    app.state.stopping = stopping
    answer_errors_as_problems(app)
    mount_static(app)
    app.include_router(_page_routes(scans), prefix="/demo")

    @app.get("/")
    async def page() -> Response:
        latest = tag("pre", str(scans.latest or "The first scan is under way."))
        plain = tag("noscript", tag("p", "The demo's page needs JavaScript. Its latest scan:"), latest)
        return shell(f"Demo: {field.grid.name}", "demo/main.js", plain, styles=["console.css", "demo/demo.css"])

    @app.get("/healthz")
    async def health() -> Probe:
        return Probe(status="alive")

    @app.get("/readyz")
    async def readiness() -> Probe:
        if scans.latest is None:
            raise HTTPException(503, "the first scan is under way")
        return Probe(status="ready")

    @app.api_route("/nodes/{path:path}", methods=["GET", "POST", "PUT"])
    async def node(request: Request) -> Response:
        return await forward(request, client, stopping)

    return app


def _page_routes(scans: Scans) -> APIRouter:
    routes, field, listening = APIRouter(), scans.field, Listening(scans.field)

    @cache
    def world() -> dict[str, Any]:
        meter, line = field.examples()
        levels = {method: METHODS[method].discloses for method in get_args(DemoMethod)}
        return {
            "drawing": asdict(drawing(field.grid)),
            "links": [(name, peer) for name, linked in scans.peers.items() for peer in linked if name < peer],
            "meters": list(zip(field.plan.id, field.plan.bus, strict=True)),
            "methods": {method: DISCLOSED[level] for method, level in levels.items()},
            "examples": {"meter": meter, "line": line},
            "corruption_sigmas": CORRUPTION_SIGMAS,
        }

    # Not a coroutine, so that a large grid is laid out off the event loop.
    @routes.get("/world")
    def get_world() -> Response:
        return json_response(world())

    # Nor is this, so that scans go on while the listener works.
    @routes.get("/listener")
    def listener(area: str, method: DemoMethod) -> Response:
        return json_response(listening.to(area, method))

    @routes.get("/events")
    async def events() -> Response:
        return EventStream(scans.events, scans.status)

    @routes.patch("/conditions")
    async def change(request: Request) -> Response:
        asked = parse_body(Conditions, await read_body(request, MOST_OPTIONS_BYTES), "the conditions")
        await scans.change(**asked.model_dump(exclude_unset=True))
        return json_response(scans.setting())

    @routes.delete("/conditions")
    async def heal() -> Response:
        await scans.heal()
        return json_response(scans.setting())

    return routes


def _stop_with_field(scanning: asyncio.Task[None]) -> None:
    """A demo whose field has failed, or whose output nobody reads any more, must not seem to go on."""
    if not scanning.cancelled():
        signal.raise_signal(signal.SIGTERM)
