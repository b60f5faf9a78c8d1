"""A deployment's nodes as processes on this machine."""

import os
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path

from tieline.model.area import COORDINATOR
from tieline.model.errors import InputError
from tieline.service.deployment import Address, read_nodes
from tieline.service.listeners import listen
from tieline.service.probe import trouble
from tieline.service.server import BAD_INPUT, FOLLOW_PARENT
from tieline.service.settings import LOOPBACK, read_folder

Process = subprocess.Popen[bytes]
Report = Callable[[str], None]

_POLL_SECONDS = 0.1
_STOP_SECONDS = 8.0
# Below the ports that systems hand to outgoing connections, one of which could take a node's before it starts.
_QUIET_PORTS = range(10_000, 20_000)
# By default glibc's allocator gives threads arenas of their own, and what one frees is of no use to the others.
_ONE_ARENA = {"MALLOC_ARENA_MAX": "1"}
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def free_ports(folders: Sized, among: Iterable[int] | None = None) -> list[Address]:
    """Addresses on this machine that nothing else is using."""
    free = filter(_is_free, random.sample(_QUIET_PORTS, len(_QUIET_PORTS)) if among is None else among)
    return [Address(LOOPBACK, port) for port in islice(free, len(folders))]


@contextmanager
def running_nodes(directory: Path, report: Report) -> Iterator[dict[str, Process]]:
    """Start every node, give the processes once they are ready, and stop them all at the end."""
    folders = {name: directory / entry.folder for name, entry in read_nodes(directory).items()}
    _check_ports(folders)
    started: list[Process] = []

    def start(*arguments: str) -> Process:
        # -P keeps the working directory off the import path. In a session of its own, or on Windows a group, a child
        # does not get the terminal's Ctrl-C, and is stopped from here.
        process = subprocess.Popen(
            [sys.executable, "-P", *arguments],
            stdin=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | _ONE_ARENA | {FOLLOW_PARENT: "1"},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        started.append(process)
        return process

    try:
        # Done once here, or each node would compile the same kernels at the same time.
        report("Loading the numerical kernels. The first time, compiling them can take a minute.")
        _wait_or_end(start("-c", "from tieline.api import warm_up; warm_up()"))
        report(f"Starting {len(folders)} nodes.")
        nodes = {
            name: start("-m", "coordinator" if name == COORDINATOR else "area_node", str(folder.absolute()))
            for name, folder in folders.items()
        }
        _wait_until_ready(nodes, folders)
        yield nodes
    finally:
        _stop(started)


def watch(nodes: dict[str, Process], report: Report) -> None:
    """Report each node that stops, and leave the others running. Return when none is left."""
    running = dict(nodes)
    while running:
        time.sleep(_POLL_SECONDS)
        for name in [name for name, process in running.items() if process.poll() is not None]:
            status = running.pop(name).returncode
            how = f"on signal {-status}" if status < 0 else f"with status {status}"
            report(f"Node {name!r} stopped {how}; {len(running)} of {len(nodes)} are still running.")


def _is_free(port: int) -> bool:
    with suppress(InputError), listen(LOOPBACK, port):
        return True
    return False


def _check_ports(folders: dict[str, Path]) -> None:
    """Otherwise another program on a node's port could pass for a ready node."""
    with ExitStack() as held:
        for name, folder in folders.items():
            settings = read_folder(folder).settings
            try:
                held.enter_context(listen(settings.host, settings.port))
            except InputError as error:
                raise InputError(f"node {name!r} in {folder}: {error}") from None


def _wait_or_end(process: Process) -> None:
    """On Windows, Ctrl-C interrupts a sleep but not `wait`."""
    try:
        while process.poll() is None:
            time.sleep(_POLL_SECONDS)
    finally:
        process.terminate()


def _wait_until_ready(nodes: dict[str, Process], folders: dict[str, Path]) -> None:
    for name, process in nodes.items():
        while process.poll() is None and trouble("readyz", folders[name]):
            time.sleep(_POLL_SECONDS)
        if process.returncode == BAD_INPUT:
            raise InputError(f"node {name!r} could not start, for the reason above")


def _stop(processes: list[Process]) -> None:
    """A node stops when its standard input closes. On Windows, `terminate` would give it no time to."""
    for process in processes:
        assert process.stdin
        process.stdin.close()
    deadline = time.monotonic() + _STOP_SECONDS
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), _POLL_SECONDS))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
