import json
import logging
import subprocess
import sys

import pytest

from tests.platforms.marks import needs_signals
from tests.service.harness import client, deploy, eventually, started
from tieline.service.logs import JsonLines
from tieline.service.settings import read_folder


def test_a_record_is_one_line_with_its_node_and_run_and_no_token(directory):
    folder = read_folder(directory / "area-1")
    tokens = [folder.secrets.operator, folder.secrets.reader or "", *folder.secrets.links.values()]
    error = ValueError(f"refused {' '.join(tokens)}")
    record = logging.makeLogRecord(
        {"msg": "a\n%s", "args": (tokens[0],), "run": "ab12", "exc_info": (ValueError, error, None)}
    )
    [line] = JsonLines(folder).format(record).splitlines()
    entry = json.loads(line)
    assert (entry["node"], entry["run"], entry["message"]) == ("1", "ab12", "a\n[token]")
    assert "ValueError: refused [token]" in entry["exception"]
    assert not any(token in line for token in tokens if token)


@pytest.mark.slow
@needs_signals
def test_a_node_logs_only_json_has_its_folder_to_itself_and_ends_its_streams_when_it_stops(grid, scan, tmp_path):
    entry = deploy(grid, scan, tmp_path)["1"]
    command = [sys.executable, "-m", "area_node", tmp_path / entry.folder]
    with started(*command) as process, client(entry.url, entry.token) as node:
        eventually(lambda: node.get("/readyz").is_success)
        second = subprocess.run(command, capture_output=True, text=True)
        assert (second.returncode, "already running" in second.stderr) == (2, True)
        run = node.post("/v1/runs").json()["run"]
        with node.stream("GET", "/v1/events") as stream:
            process.terminate()
            assert stream.read().startswith(b"event: status")
        entries = list(map(json.loads, process.stdout))
        assert process.wait() == 0
    assert {entry["node"] for entry in entries} == {"1"}
    assert "error" not in {entry["level"] for entry in entries}
    assert [entry["run"] for entry in entries if entry["message"] == "published a result"] == [run]
    assert ("missing_area", run) in {(entry.get("alarm"), entry["run"]) for entry in entries}
