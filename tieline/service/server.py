"""Serving an app from a process that stops cleanly."""

import argparse
import asyncio
import logging
import os
import signal
import socket
import ssl
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from starlette.types import ASGIApp

from tieline.mesh.http import KEEP_ALIVE_SECONDS
from tieline.model.errors import InputError
from tieline.service.garbage import keep_lean
from tieline.service.hazards import hazards
from tieline.service.listeners import listen
from tieline.service.logs import start_logging
from tieline.service.settings import NodeFolder, read_folder

# Set by a process that starts nodes and holds their standard input open. Closing it, or dying, stops them.
FOLLOW_PARENT = "TIELINE_FOLLOW_PARENT"
BAD_INPUT = 2
_GRACE_SECONDS = 3
_FLUSH_SECONDS = 0.25
# Only Windows has SIGBREAK, which is the one stop signal that a program there can send to another.
_STOP_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGBREAK")]


def run_node(program: str, description: str, create_app: Callable[[NodeFolder], FastAPI]) -> None:
    """The whole of a node's command."""
    parser = argparse.ArgumentParser(program, description=description)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a node's folder, from `tieline split`")
    parser.add_argument("--overlay", metavar="FILE", help="a file in FOLDER whose keys replace those of node.toml")
    arguments = parser.parse_args()
    threading.excepthook = _die_with_thread
    if os.environ.get(FOLLOW_PARENT):
        _follow_parent()
    try:
        with until_stopped():
            folder = read_folder(arguments.folder, arguments.overlay)
            # Nodes that were started together share a terminal.
            start_logging(folder, "warning" if os.environ.get(FOLLOW_PARENT) else "info")
            app = create_app(folder)
            threading.Thread(target=keep_lean, args=[app.state.loaded], daemon=True).start()
            name, host, port = folder.settings.name, folder.settings.host, folder.settings.port
            with listen(host, port) as listeners:
                logging.getLogger(__name__).info("Node %r listens on port %d of %s.", name, port, host)
                for hazard in hazards(folder):
                    logging.getLogger(__name__).warning(hazard)
                serve(app, listeners, folder.tls)
    except InputError as error:
        parser.exit(BAD_INPUT, f"error: {error}\n")


@contextmanager
def until_stopped() -> Iterator[None]:
    """End the block quietly on Ctrl-C, Ctrl-Break or SIGTERM. A second signal does not interrupt its clean-up."""

    def stop(*_: object) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in _STOP_SIGNALS:
        signal.signal(number, stop)
    with suppress(KeyboardInterrupt):
        yield


def serve(app: ASGIApp, listeners: list[socket.socket], tls: ssl.SSLContext | None = None) -> None:
    """Serve until a stop signal, let requests finish, and pass the signal on."""
    config = uvicorn.Config(
        app,
        # Left to itself, uvicorn goes by whatever else is installed, and by WEB_CONCURRENCY.
        http="h11",
        ws="none",
        workers=1,
        lifespan="on",
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        timeout_keep_alive=2 * KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    Server(config, tls).run(listeners)


class Server(uvicorn.Server):
    """uvicorn stops only once every connection has closed. This one sees to it that they do."""

    def __init__(self, config: uvicorn.Config, tls: ssl.SSLContext | None = None) -> None:
        config.load()
        config.ssl = tls
        super().__init__(config)

    def run(self, sockets: list[socket.socket] | None = None) -> None:
        """Always on the loop that is tested: not on uvloop, nor on Windows's own, where one failed accept is fatal."""
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(self.serve(sockets))

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # An app ends its event streams when this is set.
        if stopping := getattr(getattr(self.config.app, "state", None), "stopping", None):
            stopping.set()
        hanging_up = asyncio.create_task(self._hang_up())
        await super().shutdown(sockets)
        hanging_up.cancel()

    async def _hang_up(self) -> None:
        """A TLS connection waits for its client's farewell, which an idle client never sends."""
        while self.server_state.tasks:
            await asyncio.sleep(_FLUSH_SECONDS)
        await asyncio.sleep(_FLUSH_SECONDS)
        for connection in list(self.server_state.connections):
            connection.transport.abort()


def _die_with_thread(failure: threading.ExceptHookArgs) -> None:
    """Without its node's thread, a process would pass its health check and never do any work."""
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def _follow_parent() -> None:
    # On Windows, loading a library can hang while a thread waits on standard input. So the pipe is moved off it.
    pipe = os.dup(sys.stdin.fileno())
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())

    def stop_at_its_end() -> None:
        while os.read(pipe, 1024):
            pass
        signal.raise_signal(signal.SIGTERM)  # on Windows `os.kill` would end the process without its handler

    threading.Thread(target=stop_at_its_end, daemon=True).start()
