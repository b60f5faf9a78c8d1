"""`/nodes/{name}/…` on the demo's page: the same request to that node, with its operator's token.

Whoever reaches the page can use every node, so it serves only this machine, and only its own pages.
"""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from urllib.parse import quote, unquote

from fastapi import HTTPException, Request, Response
from fastapi.responses import RedirectResponse, StreamingResponse
from starlette.types import Receive, Scope, Send

from tieline.mesh.http import HttpClient, Reply
from tieline.service.bodies import MOST_UPLOAD_BYTES, read_body

_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]+)?", re.IGNORECASE)
_REQUEST_HEADERS = "content-type", "accept", "last-event-id", "if-none-match"
_ANSWER_HEADERS = (
    *("content-type", "content-length", "cache-control", "etag", "allow", "retry-after"),
    *("content-security-policy", "x-content-type-options", "referrer-policy"),
)


async def local_only(request: Request) -> None:
    """Refuse a site that points its own name at this machine, and one that has a browser call here."""
    host = request.headers.get("host", "")
    if not _LOCAL_HOST.fullmatch(host):
        raise HTTPException(403, "the demo answers only to 127.0.0.1, [::1] and localhost")
    if request.headers.get("origin", f"http://{host}").lower() != f"http://{host}".lower():
        raise HTTPException(403, "the demo takes no requests from other sites' pages")


def node_path(name: str) -> str:
    return f"/nodes/{quote(name, safe='')}"


async def forward(request: Request, client: HttpClient, stopping: asyncio.Event) -> Response:
    """The node's answer is passed on as it comes, until it ends, the caller leaves or `stopping` is set."""
    # The path as it was sent, in which a slash in a node's name is still escaped.
    quoted, slash, rest = request.scope["raw_path"].decode("latin-1").removeprefix("/nodes/").partition("/")
    if (name := unquote(quoted)) not in client.nodes:
        raise HTTPException(404, f"there is no node {name!r}; the nodes are {', '.join(client.nodes)}")
    if not slash:  # a node's page finds its files by relative addresses
        return RedirectResponse(f"{node_path(name)}/")
    query = request.scope["query_string"].decode("latin-1")
    headers = {"x-forwarded-prefix": node_path(name)}
    for header in _REQUEST_HEADERS:
        if (value := request.headers.get(header, "")) and value.isascii():
            headers[header] = value
    body = await read_body(request, MOST_UPLOAD_BYTES)
    connection = AsyncExitStack()
    path = f"/{rest}?{query}".removesuffix("?")
    reply = await connection.enter_async_context(client.stream(name, request.method, path, body, headers))
    return _Relay(reply, connection, stopping)


class _Relay(StreamingResponse):
    def __init__(self, reply: Reply, connection: AsyncExitStack, stopping: asyncio.Event) -> None:
        kept = {header: reply.headers[header] for header in _ANSWER_HEADERS if header in reply.headers}
        super().__init__(_chunks(reply, stopping), reply.status, kept)
        self._connection = connection

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._connection:
            await super().__call__(scope, receive, send)


async def _chunks(reply: Reply, stopping: asyncio.Event) -> AsyncIterator[bytes]:
    """A stream whose node dies just ends. Any other answer has a length, by which the caller sees that it broke."""
    stop = asyncio.ensure_future(stopping.wait())
    coming = asyncio.ensure_future(reply.read())
    try:
        with suppress(OSError):
            while True:
                await asyncio.wait([coming, stop], return_when=asyncio.FIRST_COMPLETED)
                if not (coming.done() and (chunk := coming.result())):
                    return
                yield chunk
                coming = asyncio.ensure_future(reply.read())
    finally:
        stop.cancel()
        coming.cancel()
