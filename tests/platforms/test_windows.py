"""What Windows lacks or does otherwise, simulated."""

import asyncio
import errno
import io
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from tests.service.harness import configure, deploy
from tieline.cli import printing
from tieline.formats import files, read_grid
from tieline.mesh.memory import VirtualLoop
from tieline.model.errors import InputError
from tieline.service.deployment import compose
from tieline.service.processes import running_nodes
from tieline.service.storage import database

WINDOWS = SimpleNamespace(platform="win32")


@pytest.fixture
def held_open(monkeypatch):
    """Give it the number of renames that Windows is to refuse."""

    def hold(refusals):
        left, real = list(range(refusals)), Path.replace

        def replace(source, target):
            if left:
                left.pop()
                raise PermissionError(errno.EACCES, "Access is denied")
            return real(source, target)

        monkeypatch.setattr(Path, "replace", replace)

    monkeypatch.setattr(files, "sys", WINDOWS)
    monkeypatch.setattr(files, "_RENAME_PAUSE_SECONDS", 0)
    return hold


def test_a_file_that_is_open_for_a_moment_is_still_replaced(held_open, tmp_path):
    held_open(3)
    files.write_text(tmp_path / "file", "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]


def test_a_file_that_stays_open_is_left_as_it_was_and_the_cause_is_named(held_open, tmp_path):
    (tmp_path / "file").write_text("old")
    held_open(1000)
    with pytest.raises(InputError, match="open in another program"):
        files.write_text(tmp_path / "file", "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_deployment_has_no_carriage_return_and_needs_no_user_id(monkeypatch, tmp_path):
    real = Path.write_text
    monkeypatch.setattr(Path, "write_text", lambda path, text, **given: real(path, text, newline="\r\n", **given))
    monkeypatch.setattr(compose, "sys", WINDOWS)
    monkeypatch.delattr(os, "getuid", raising=False)
    deploy(read_grid("ieee14"), None, tmp_path, containers=True)
    assert [file for file in tmp_path.rglob("*.*") if b"\r" in file.read_bytes()] == []
    assert "10001:10001" in (tmp_path / "docker-compose.yml").read_text()


def test_a_pipe_whose_reader_has_left_is_known_by_windowss_error(monkeypatch):
    class Pipe(io.StringIO):
        def flush(self):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(printing, "sys", SimpleNamespace(platform="win32", stdout=Pipe()))
    with pytest.raises(BrokenPipeError):
        printing.say("text")


def test_a_character_that_the_code_page_lacks_is_spelt_out(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n")
    monkeypatch.setattr(sys, "stdout", console)
    printing.say("é Ω")
    assert console.buffer.getvalue() == b"\xe9 \\u03a9\n"


def test_virtual_time_does_not_take_on_the_coarseness_of_the_real_clock(monkeypatch):
    async def wake(seconds):
        await asyncio.sleep(seconds)
        return loop.time()

    async def both():
        return await asyncio.gather(wake(0.002), wake(0.01))

    monkeypatch.setattr(time, "get_clock_info", lambda _: SimpleNamespace(resolution=1 / 64))
    with closing(VirtualLoop()) as loop:
        assert loop.complete(both()) == [0.002, 0.01]


@pytest.mark.parametrize(
    ("path", "address"),
    [(r"C:\site\node.db", "file:///C:/site/node.db"), (r"\\server\share\node.db", "file:////server/share/node.db")],
)
def test_a_databases_address_names_no_host(monkeypatch, path, address):
    asked = []
    monkeypatch.setattr(sqlite3, "connect", lambda address, *_, **__: asked.append(address))
    database._connect(SimpleNamespace(absolute=lambda: PureWindowsPath(path)))
    assert asked == [f"{address}?mode=rw"]


@pytest.mark.slow
def test_nodes_stop_cleanly_where_a_signal_from_outside_kills_at_once(monkeypatch, tmp_path, capfd):
    (tmp_path / "sitecustomize.py").write_text("import os\nos.kill = lambda *_: os._exit(9)\n")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    monkeypatch.setattr(subprocess.Popen, "terminate", subprocess.Popen.kill)
    deploy(read_grid("ieee14").with_areas(["1"] * 14), None, tmp_path / "site", coordinator=False)
    configure(tmp_path / "site" / "area-1", log_level="info")
    with running_nodes(tmp_path / "site", lambda _: None) as nodes:
        pass
    assert (nodes["1"].returncode, '"stopped"' in capfd.readouterr().err) == (0, True)


@pytest.mark.slow
def test_every_module_loads_without_what_only_posix_has():
    # The libraries come first, since they choose what to use by the platform's name.
    script = """
import importlib, os, pkgutil, signal, sys
def load():
    for package in map(importlib.import_module, ours):
        for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
            importlib.import_module(module.name)
ours = "tieline", "area_node", "coordinator"
load()
for name in [name for name in sys.modules if name.partition(".")[0] in ours]:
    del sys.modules[name]
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))
for module, names in (os, "fchmod fork getuid killpg sched_getaffinity O_NOFOLLOW"), (signal, "SIGHUP SIGKILL SIGPIPE"):
    for name in names.split():
        vars(module).pop(name, None)
load()
"""
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr


@pytest.mark.slow
def test_ctrl_break_stops_as_ctrl_c_does():
    # Elsewhere another signal stands in for it.
    script = """
import enum, signal
if not hasattr(signal, "SIGBREAK"):
    signal.Signals = enum.IntEnum("Signals", {"SIGBREAK": int(signal.SIGUSR1)})
from tieline.service.server import until_stopped
with until_stopped():
    signal.raise_signal(signal.Signals.SIGBREAK)
    raise SystemExit("it went on")
"""
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (outcome.returncode, outcome.stderr) == (0, "")
