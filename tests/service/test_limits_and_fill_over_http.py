"""Separate processes keep limits and fill as the central estimate does."""

from dataclasses import replace

import pytest

import tieline
from tests.pipeline.test_external_network import FILLS, SEEN, exactly, ring
from tests.reference import column
from tests.service.harness import client, deploy, put_scan
from tieline.model.area import split_grid
from tieline.service.processes import running_nodes


@pytest.mark.slow
def test_processes_match_the_central_fill(tmp_path):
    grid = ring()
    scan = exactly(grid, SEEN)
    grid = replace(grid, generators=grid.generators.replace(q_max_mvar=[500, 30]))
    entries = deploy(grid, None, tmp_path, coordinator=False)
    with running_nodes(tmp_path, print):
        nodes = {name: client(entry.url, entry.token) for name, entry in entries.items()}
        for name, area in split_grid(grid).items():
            if (own := area.own_meters(scan)).any():
                put_scan(nodes[name], scan.take(own))
        for fill in FILLS:
            assert nodes["a"].post("/v1/runs", json={"fill": fill, "limits": True}).json()["converged"]
            results = [node.get("/v1/estimate").json() for node in nodes.values()]
            buses = {bus["id"]: bus for result in results for bus in result["buses"]}
            central = tieline.estimate(grid, scan, fill=fill, limits=True, method="central").buses
            assert {name: bus["va_deg"] for name, bus in buses.items()} == pytest.approx(column(central, "va_deg"))
            assert {name: bus["filled"] for name, bus in buses.items()} == column(central, "filled")
            assert buses["5"]["q_mvar"] == pytest.approx(30 - grid.buses.load_mvar[4])
