"""Commands and nodes of the Tieline that this process has imported, whether a release's or today's."""

import gzip
import json
import os
import re
import socket
import ssl
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import cycle, islice
from pathlib import Path

import httpx
from typer.testing import CliRunner

import tieline
from tieline.cli import app

TREE = Path(tieline.__file__).resolve().parents[1]
PROJECT = tomllib.loads((TREE / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PATIENCE_SECONDS = 600  # only ends a test that hangs; the kernels may have to be compiled first
_BLOCK = 500


def command(*arguments, status=0):
    """Run `tieline`, and give what it prints."""
    words = [*map(str, arguments)]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == status, f"tieline {' '.join(words)}: status {done.exit_code}, not {status}\n{done.output}"
    return done.stdout


def read_json(path):
    return json.loads(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())


@cache
def _own_block():
    """As in tests/service/ports.py, which a release cannot import: listening on its first port claims a block."""
    for first in range(20_000, 32_000, _BLOCK):
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", first)), cycle(range(first + 1, first + _BLOCK))
    raise AssertionError("every block of ports is taken")


def free_port():
    for port in islice(_own_block()[1], _BLOCK):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("every port of the block is taken")


def listed_nodes(site):
    """Each node's directory and its entry in `nodes.json`, by name. A site of joined nodes has several such files."""
    files = sorted(site.rglob("nodes.json"))
    return {name: (file.parent, entry) for file in files for name, entry in read_json(file).items()}


def move_to_free_ports(site):
    """The ports that a site was written with may be another program's by now."""
    ports = {entry["url"].rpartition(":")[2]: str(free_port()) for _, entry in listed_nodes(site).values()}
    for file in [*site.rglob("node.toml"), *site.rglob("nodes.json")]:
        file.write_text(re.sub(r"(port = |127\.0\.0\.1:)(\d+)", lambda old: old[1] + ports[old[2]], file.read_text()))


@contextmanager
def started(script, *arguments, log, tree=TREE):
    """Run one of the package's scripts, as its installed wrapper would."""
    module, function = PROJECT["scripts"][script].split(":")
    code = f"import {module} as m; assert m.__file__.startswith({str(tree)!r}), m.__file__; m.{function}()"
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    line = [sys.executable, "-P", "-c", code, *map(str, arguments)]
    with log.open("w") as output, subprocess.Popen(line, stdout=output, stderr=output, env=environment) as process:
        try:
            yield process
        finally:
            process.terminate()


def connect(url, token=None, tls=True):
    headers = {"authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=url, headers=headers, verify=tls, trust_env=False, timeout=PATIENCE_SECONDS)


def wait_until_ready(http, process, log):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if (status := http.get("/readyz").status_code) != 503:
                assert status == 200, f"GET /readyz: status {status}"
                return
        time.sleep(0.05)
    raise AssertionError(f"{log.stem} did not start:\n{log.read_text()}")


def ask(node, method, path, **request):
    answer = node.request(method, path, **request)
    assert answer.status_code == 200, f"{method} {path}: status {answer.status_code}\n{answer.text}"
    return answer.json()


@contextmanager
def running(site):
    """Start a site's nodes, and give an HTTP client for each with its operator's token."""
    with ExitStack() as stack:
        nodes, waiting = {}, []
        for name, (directory, entry) in listed_nodes(site).items():
            script, log = "tieline-coordinator" if name == "coordinator" else "tieline-area", site / f"node-{name}.log"
            process = stack.enter_context(started(script, directory / entry["folder"], log=log))
            nodes[name] = stack.enter_context(connect(entry["url"], entry["token"], _tls(directory, entry.get("tls"))))
            waiting.append((nodes[name], process, log))
        for node in waiting:
            wait_until_ready(*node)
        yield nodes


def _tls(directory, files):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if files:
        context.load_verify_locations(directory / files["ca"])
        context.load_cert_chain(directory / files["certificate"], directory / files["key"])
    return context
