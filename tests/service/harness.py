"""Nodes and commands under test, always on real sockets of this machine."""

import signal
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import ExitStack, contextmanager, suppress

import httpx
import tomli_w
import uvicorn
from typer.testing import CliRunner

import area_node.app
import coordinator.app
from tests.service.ports import free_ports
from tieline.api import warm_up
from tieline.cli import app as commands
from tieline.formats import measurement_records
from tieline.service.deployment import read_nodes, write_deployment
from tieline.service.listeners import listen, local_url
from tieline.service.server import Server
from tieline.service.settings import read_folder

TIELINE = [sys.executable, "-m", "tieline.cli"]
PATIENCE_SECONDS = 600  # only ends a test that hangs; the kernels may have to be compiled first


def eventually(check):
    """The first true value that `check` gives."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if value := check():
                return value
        time.sleep(0.02)
    raise AssertionError("it never happened")


def client(url, token=None, tls=None):
    headers = {"authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=url, headers=headers, verify=tls or True, trust_env=False, timeout=PATIENCE_SECONDS)


def is_listening(url):
    with client(url) as http, suppress(httpx.ConnectError):
        with suppress(httpx.ReadError, httpx.RemoteProtocolError):
            http.get("/healthz")
        return True
    return False


def assert_problem(response, status, *words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    for word in words:
        assert word in response.json()["detail"]


def tieline(*arguments):
    return CliRunner().invoke(commands, [*map(str, arguments)])


def put_scan(node, scan):
    node.put("/v1/measurements", json=measurement_records(scan)).raise_for_status()


def deploy(grid, scan, directory, coordinator=True, disclose="everything", **options):
    return write_deployment(
        grid, scan, directory, coordinator=coordinator, addresses=free_ports, disclose=disclose, **options
    )


def configure(folder, **keys):
    """Set keys in a node's `node.toml`."""
    path = folder / "node.toml"
    path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | keys))


@contextmanager
def served(app, port=0, tls=None, host="127.0.0.1"):
    """Serve an app from a thread, and give its address."""
    server = Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1), tls)
    with listen(host, port) as listeners:
        thread = threading.Thread(target=server.run, args=(listeners,), daemon=True)
        thread.start()
        try:
            eventually(lambda: server.started or not thread.is_alive())
            yield local_url(listeners)
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def nodes_in_threads(directory, without=()):
    """A client for each node of a deployment, with its operator's token."""
    warm_up()  # here, a failure is the test's; on a node's thread it would only keep the node unready
    with ExitStack() as stack:
        clients = {}
        for name, entry in read_nodes(directory).items():
            if name not in without:
                folder = read_folder(directory / entry.folder)
                service = coordinator if name == "coordinator" else area_node
                app = service.app.create_app(folder)
                stack.enter_context(served(app, folder.settings.port, folder.tls, folder.settings.host))
                clients[name] = stack.enter_context(client(entry.url, entry.token, entry.endpoint.tls))
        eventually(lambda: all(node.get("/readyz").is_success for node in clients.values()))
        yield clients


@contextmanager
def started(*command, **options):
    """A command that runs until it is stopped, with both its outputs on `stdout`."""
    with subprocess.Popen(
        [*map(str, command)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    ) as process:
        watchdog = threading.Timer(PATIENCE_SECONDS, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            process.terminate()
            process.wait()
            watchdog.cancel()


def read_until(process, text):
    """The process's output, up to the first line that has `text`."""
    lines = []
    for line in process.stdout:
        lines.append(line)
        if text in line:
            return "".join(lines)
    raise AssertionError(f"the output ended without {text!r}:\n{''.join(lines)}")


def assert_stops_cleanly(process, number=signal.SIGINT):
    """Its output ends only once every child that shares it has gone too."""
    process.send_signal(number)
    rest = process.stdout.read()
    assert process.wait() == 0, rest
    assert "Traceback" not in rest
