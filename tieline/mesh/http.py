"""Links over HTTP: a request is the body of `POST /v1/exchange`, and its answer is the reply's body."""

import asyncio
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from http import HTTPStatus

import httpx

from tieline.mesh.connection import Connection
from tieline.mesh.happy_eyeballs import connect
from tieline.mesh.link import LinkError, UnreachableError
from tieline.mesh.resolver import Resolver

MEDIA_TYPE = "application/octet-stream"
MOST_MESSAGE_BYTES = 256 * 2**20
# Nodes keep an idle connection for twice as long, so that none closes under a request.
KEEP_ALIVE_SECONDS = 30
_MOST_IDLE = 3


@dataclass(frozen=True)
class Endpoint:
    """Where a node listens, a token that it accepts, and the certificates for a node that speaks mutual TLS."""

    url: str
    token: str = field(repr=False)
    tls: ssl.SSLContext | None = None


@dataclass(frozen=True)
class Reply:
    """Headers are named in lower case. `read` gives the body piece by piece, then an empty one, or an OSError."""

    status: int
    headers: Mapping[str, str]
    read: Callable[[], Awaitable[bytes]]


class HttpClient:
    """Requests to named nodes, each with its own token. The caller sets time limits, by cancelling.

    It follows no redirection and uses no proxy, either of which would be handed the tokens.
    """

    def __init__(self, nodes: Mapping[str, Endpoint]) -> None:
        self.nodes = nodes
        # Each with the time since which it has been idle.
        self._idle: dict[str, list[tuple[Connection, float]]] = {name: [] for name in nodes}
        self._resolver = Resolver()
        self._closed = False

    @asynccontextmanager
    async def stream(
        self, node: str, method: str, path: str, body: bytes = b"", headers: Mapping[str, str] | None = None
    ) -> AsyncIterator[Reply]:
        """The node's answer with any status, its body still to be read. LinkError if none comes, or it breaks off."""
        endpoint = self.nodes[node]
        try:
            url = _parsed(endpoint.url.rstrip("/") + path)
            sent = {"host": url.netloc.decode(), **(headers or {})}
            sent |= {"authorization": f"Bearer {endpoint.token}", "accept-encoding": "identity"}
            connection = self._reuse(node) or await self._connect(node, url)
            try:
                head = await connection.ask(method, url.raw_path, list(sent.items()), body)
                named = {name.decode(): value.decode("latin-1") for name, value in head.headers}
                yield Reply(head.status_code, named, connection.read)
            finally:
                self._release(node, connection)
        except (httpx.InvalidURL, OSError, UnicodeError) as error:
            raise LinkError(_no_answer(node, error)) from error

    async def ask(
        self, node: str, method: str, path: str, body: bytes = b"", media_type: str = "application/json"
    ) -> bytes:
        """The body of the node's answer, or LinkError unless it succeeded."""
        async with self.stream(node, method, path, body, {"content-type": media_type}) as reply:
            content = await whole_body(node, reply)
        if reply.status != HTTPStatus.OK:
            raise LinkError(f"node {node!r} answered {reply.status}: {content[:500].decode(errors='replace')!r}")
        return content

    async def close(self) -> None:
        self._closed = True
        for idle in self._idle.values():
            while idle:
                idle.pop()[0].close()
        await asyncio.sleep(0)  # a transport lets go of its socket in the loop's next turn

    async def _connect(self, node: str, url: httpx.URL) -> Connection:
        tls = (self.nodes[node].tls or _public_authorities()) if url.scheme == "https" else None
        host, port = url.raw_host.decode(), url.port or (443 if tls else 80)
        try:
            stream = await connect(await self._resolver.resolve(host, port))
        except OSError as error:
            raise UnreachableError(_no_answer(node, error)) from error
        return await Connection.open(stream, host, tls)

    def _reuse(self, node: str) -> Connection | None:
        while self._idle[node]:
            connection, since = self._idle[node].pop()
            if connection.idle and time.monotonic() - since < KEEP_ALIVE_SECONDS:
                return connection
            connection.close()
        return None

    def _release(self, node: str, connection: Connection) -> None:
        if connection.idle and len(self._idle[node]) < _MOST_IDLE and not self._closed:
            self._idle[node].append((connection, time.monotonic()))
        else:
            connection.close()


class HttpLinks(HttpClient):
    """A node's `Links` to its peers."""

    async def request(self, peer: str, payload: bytes) -> bytes:
        if peer not in self.nodes:
            raise LinkError(f"there is no link to {peer!r}")
        return await self.ask(peer, "POST", "/v1/exchange", payload, MEDIA_TYPE)


async def whole_body(node: str, reply: Reply) -> bytes:
    content = bytearray()
    while piece := await reply.read():
        content += piece
        if len(content) > MOST_MESSAGE_BYTES:
            raise LinkError(f"node {node!r} sent more than {MOST_MESSAGE_BYTES} bytes")
    return bytes(content)


def _no_answer(node: str, error: Exception) -> str:
    return f"node {node!r} did not answer: {str(error) or type(error).__name__}"


@cache
def _public_authorities() -> ssl.SSLContext:
    return httpx.create_ssl_context(trust_env=False)


@lru_cache(maxsize=256)
def _parsed(url: str) -> httpx.URL:
    return httpx.URL(url)
