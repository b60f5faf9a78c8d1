"""A program written against a release keeps working. test_sites.py checks the part that needs running nodes."""

import pytest

from tests.promises.comparison import assert_none, broken_promises
from tests.promises.releases import RECORDS
from tests.promises.running import ask, connect, free_port, read_json, started, wait_until_ready
from tests.promises.write import PARTS

pytestmark = pytest.mark.xdist_group("promises")


@pytest.mark.parametrize("part", PARTS)
def test_all_that_a_release_offered_is_still_offered(stored, part):
    assert_none(broken_promises(read_json(stored / f"surface/{part}.json"), PARTS[part](stored / "inputs")))


@pytest.mark.slow
def test_the_demo_keeps_its_public_routes(tmp_path):
    """It does not describe them, so this is a program that uses them as 0.1.0 allowed."""
    port, log = free_port(), tmp_path / "demo.log"
    conditions = {"method": "exact", "cut": [], "loss": 0, "delay_ms": 0, "corrupted": [], "opened": []}
    with (
        started("tieline", "demo", RECORDS / "0.1.0/inputs/grid.json", "--port", port, log=log) as process,
        connect(f"http://127.0.0.1:{port}") as page,
    ):
        wait_until_ready(page, process, log)
        assert ask(page, "GET", "/nodes/1/v1/estimate")["buses"][0]["id"] == "1"
        ask(page, "PATCH", "/demo/conditions", json=conditions | {"offline": ["2"]})
        assert ask(page, "PUT", "/nodes/1/v1/links/2", json={"down": True})["peer"] == "2"
        assert "1" in ask(page, "POST", "/nodes/1/v1/runs")["areas"]
        ask(page, "DELETE", "/demo/conditions")
