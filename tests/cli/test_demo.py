import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.platforms.marks import needs_signals
from tests.service.harness import TIELINE, assert_stops_cleanly, client, read_until, started
from tieline.model.errors import InputError

ROOT = Path(__file__).resolve().parents[2]


def check_demo(tieline, folder):
    temporary = folder / "temporary"
    temporary.mkdir()
    with started(*tieline, "demo", "--port", 0, cwd=folder, env=os.environ | {"TMPDIR": str(temporary)}) as demo:
        output = read_until(demo, "scan 1 ")
        assert "  converged" in output
        with client(re.search(r"http://\S+", output)[0]) as page:
            assert "converged" in page.get("/").text
            results = [page.get(f"/nodes/{name}/v1/estimate").json() for name in "1234"]
            assert page.put("/nodes/1/v1/links/2", json={}).is_success
            assert page.get("/static/demo/main.js").is_success
            with page.stream("GET", "/nodes/1/v1/events") as events, page.stream("GET", "/demo/events") as scans:
                lines, own_lines = events.iter_lines(), scans.iter_lines()
                assert "event: estimate" in lines
                assert "event: scan" in own_lines
                assert_stops_cleanly(demo)
                list(lines), list(own_lines)  # a stream that was cut, not ended, raises
        assert sorted(int(bus["id"]) for result in results for bus in result["buses"]) == list(range(1, 15))
    assert list(temporary.iterdir()) == []


@pytest.mark.parametrize(("flags", "ordinary"), [([], True), (["--day", "clean"], False)])
def test_the_day_is_ordinary_unless_a_clean_one_is_asked_for(tieline, monkeypatch, flags, ordinary):
    def stop_before_any_node_starts(grid, ordinary):
        raise InputError(f"ordinary is {ordinary}")

    monkeypatch.setattr("tieline.simulation.field.Field", stop_before_any_node_starts)
    assert f"ordinary is {ordinary}" in tieline("demo", *flags, status=2).stderr


@pytest.mark.slow
@needs_signals
def test_the_demo_scans_and_ends_cleanly(tmp_path):
    check_demo(TIELINE, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@needs_signals
def test_it_works_installed_outside_the_checkout(tmp_path, source):
    def run(*command):
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        [package] = (tmp_path / "dist").glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    run(sys.executable, "-m", "venv", "environment")
    programs = tmp_path / "environment" / "bin"
    run(programs / "pip", "install", "--constraint", ROOT / "requirements.txt", package)
    run(programs / "tieline", "simulate", "ieee118", "--out", "scan.csv")
    assert '"converged":true' in run(programs / "tieline", "estimate", "ieee118", "scan.csv", "--json").replace(" ", "")
    for node in "tieline-area", "tieline-coordinator":
        assert "FOLDER" in run(programs / node, "--help")
    check_demo([programs / "tieline"], tmp_path)
