"""The examples of the README, the tutorial and the topic pages, each page's run in order in an empty folder.

Each line of an `sh` block is a command. A page's `sh` blocks share their variables, as do its `python` blocks. A `text`
block is what the block before it prints, where `...` stands for anything. A `powershell` block is not run.
"""

import doctest
import io
import os
import re
import subprocess
import sys
from contextlib import ExitStack, redirect_stdout
from itertools import pairwise
from pathlib import Path

import pytest

from tests.docs.manual import tokens_of
from tests.platforms.marks import needs_shell
from tests.service.harness import PATIENCE_SECONDS
from tests.service.ports import free_ports

# They install Tieline or run these tests. tests/cli/test_demo.py installs it, and runs the demo.
NOT_RUN = {
    "README.md": ["scripts/demo", "scripts/test", "pip install ."],
    "docs/tutorial.md": ["pip install ."],
    "docs/methods.md": [],
    "docs/bad-data.md": [],
    "docs/model-errors.md": [],
    "docs/estimators.md": [],
    "docs/observability.md": [],
    "docs/pmu-placement.md": [],
    "docs/linear-networks.md": [],
    "docs/privacy.md": [],
}
SHOWN_PORTS = ("8001", "8002", "8003")
SERVER, READY = "tieline up ", "Ready."


class Reader:
    """Follows a page, and leaves the servers that it starts to `stack`."""

    def __init__(self, not_run, stack):
        self._not_run, self._stack, self._variables = not_run, stack, {}
        self.passed_over, self._assignments = [], []
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._terminal = {
            "env": os.environ | {"PATH": path, "COLUMNS": "80", "no_proxy": "127.0.0.1"},
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
            "text": True,
        }

    def python(self, code):
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, self._variables)
        return printed.getvalue()

    def sh(self, code):
        commands = code.splitlines()
        self.passed_over += [command for command in commands if command in self._not_run]
        commands = [command for command in commands if command not in self._not_run]
        server = commands.pop() if commands and commands[-1].startswith(SERVER) else None
        script = "\n".join(self._assignments + commands)
        self._assignments += [command for command in commands if re.match(r"[A-Z]+=", command)]
        done = subprocess.run(["sh", "-ec", script], timeout=PATIENCE_SECONDS, **self._terminal)
        assert done.returncode == 0, code + done.stdout
        return done.stdout + (self._serve(server) if server else "")

    def _serve(self, command):
        process = self._stack.enter_context(subprocess.Popen(command.split(), **self._terminal))
        self._stack.callback(process.terminate)
        printed = ""
        for line in process.stdout:
            printed += line
            if line.startswith(READY):
                return printed
        raise AssertionError(f"{command} ended:\n{printed}")


def own_ports():
    """A run of free ports, in place of those that the pages show."""
    while True:
        ports = [address.port for address in free_ports(SHOWN_PORTS)]
        if all(b == a + 1 for a, b in pairwise(ports)):
            return dict(zip(SHOWN_PORTS, map(str, ports), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("page", NOT_RUN)
@needs_shell
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ports, printed, compared = own_ports(), None, 0
    with ExitStack() as stack:
        reader = Reader(NOT_RUN[page], stack)
        for block in (token for token in tokens_of(page) if token.type in ("fence", "code_block")):
            place = f"{page}, line {block.map[0] + 1}"
            code = re.sub(r"(?<=\S)  +# .*", "", block.content)
            code = re.sub(r"(127\.0\.0\.1:|--port )(\d+)", lambda found: found[1] + ports[found[2]], code)
            if block.info == "text":
                loosely = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
                assert doctest.OutputChecker().check_output(code, printed, loosely), f"{place}; it printed:\n{printed}"
                compared += 1
            elif block.info != "powershell":
                assert block.info in ("sh", "python"), f"{place}: a block that cannot be run"
                printed = getattr(reader, block.info)(code)
    assert reader.passed_over == NOT_RUN[page]
    assert compared
