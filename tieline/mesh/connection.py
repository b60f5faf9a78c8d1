"""One HTTP/1.1 connection to a node, for one request at a time. h11 speaks the protocol, and asyncio moves the bytes.

A run is many short requests in a row, and httpx's asynchronous client spends several times as long on each.
"""

import asyncio
import socket
import ssl
from collections.abc import Sequence
from typing import Self, cast

import h11

# Reading pauses while this much waits for a caller who takes an answer slowly.
_MOST_UNREAD_BYTES = 2**20


class Connection(asyncio.Protocol):
    """Whatever goes wrong with it is an OSError."""

    def __init__(self) -> None:
        self._http = h11.Connection(h11.CLIENT)
        self._stirred = asyncio.Event()
        self._unread = 0
        self._failure: Exception | None = None

    @classmethod
    async def open(cls, stream: socket.socket, host: str, tls: ssl.SSLContext | None) -> Self:
        """Take over a connected socket. Under `tls`, the certificate at its far end must name `host`."""
        loop = asyncio.get_running_loop()
        _, connection = await loop.create_connection(cls, sock=stream, ssl=tls, server_hostname=host if tls else None)
        return connection

    @property
    def idle(self) -> bool:
        """Whether it can take a request: the last was sent, its answer read to the end, and nothing has come since."""
        busy = any(self._http.trailing_data) or self._transport.is_closing() or self._transport.get_write_buffer_size()
        return self._http.our_state is h11.IDLE and not busy

    async def ask(self, method: str, target: bytes, headers: Sequence[tuple[str, str]], body: bytes) -> h11.Response:
        """The head of the answer. Its body comes from `read`."""
        try:
            head = h11.Request(method=method, target=target, headers=[*headers, ("content-length", str(len(body)))])
        except h11.LocalProtocolError:
            # Its message may quote a header, and so a token.
            raise ConnectionError("the request's path or headers are not valid in HTTP") from None
        self._transport.write(self._http.send(head) + self._http.send(h11.Data(body)))
        self._http.send(h11.EndOfMessage())
        while not isinstance(event := await self._next(), h11.Response):
            pass  # an informational answer
        return event

    async def read(self) -> bytes:
        """The next piece of the answer's body, and at its end an empty one."""
        if isinstance(event := await self._next(), h11.Data):
            return bytes(event.data)
        if self._http.our_state is self._http.their_state is h11.DONE:
            self._http.start_next_cycle()
        return b""

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._http.receive_data(data)
        self._unread += len(data)
        if self._unread > _MOST_UNREAD_BYTES:
            self._transport.pause_reading()
        self._stirred.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._failure = exc
        self._http.receive_data(b"")
        self._stirred.set()

    async def _next(self) -> object:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                if self._unread > _MOST_UNREAD_BYTES:
                    self._transport.resume_reading()
                self._unread = 0
                self._stirred.clear()
                await self._stirred.wait()
        except h11.RemoteProtocolError as error:
            _, closed = self._http.trailing_data
            raise ConnectionError(str(self._failure or ("it closed the connection" if closed else error))) from error
        return event
