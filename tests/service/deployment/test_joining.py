"""Areas that each write their own model, and see nothing of each other but cards."""

import json
from contextlib import ExitStack
from itertools import permutations

import httpx
import numpy as np
import pytest

from tests.platforms.marks import assert_private
from tests.service.harness import client, nodes_in_threads, put_scan, tieline
from tests.service.ports import free_ports
from tieline import estimate
from tieline.formats import read_area, read_grid, write_measurements
from tieline.service.settings import read_folder
from tieline.simulation.meters import simulate

BASES = {"1": 100.0, "2": 1000.0, "3": 25.0, "4": 100.0}


def own_model(grid, name, references):
    """What a control centre would type: its buses in an order of its own, on a base of its own."""
    buses, branches, scale = grid.buses, grid.branches, BASES[name] / grid.base_mva
    own = buses.area == name
    rows = np.flatnonzero(own[branches.from_bus] | own[branches.to_bus])
    ends = {*branches.from_bus[rows], *branches.to_bus[rows]}
    return {
        "format": 1,
        "base_mva": BASES[name],
        "buses": [
            {"id": buses.id[bus], "area": buses.area[bus]}
            | ({"shunt_mvar": buses.shunt_mvar[bus], "reference": buses.id[bus] in references} if own[bus] else {})
            for bus in sorted(ends, reverse=True)
        ],
        "branches": [
            {
                "id": branches.id[row],
                "from_bus": buses.id[branches.from_bus[row]],
                "to_bus": buses.id[branches.to_bus[row]],
            }
            | {"r_pu": branches.r_pu[row] * scale, "x_pu": branches.x_pu[row] * scale}
            | {"b_pu": branches.b_pu[row] / scale, "tap": branches.tap[row]}
            for row in rows
        ],
    }


def succeed(*arguments):
    result = tieline(*arguments)
    assert result.exit_code == 0, result.output
    return result


def join(root, name, model=None, *flags):
    if model:
        (root / f"{name}.json").write_text(json.dumps(model))
    files = [root / f"{name}.json"] if model else []
    return succeed("join", name, *files, "--out", root / name, "--address", free_ports([name])[0], *flags)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("references", "coordinator"),
    [(["1"], False), ([], False), (["1", "4", "6", "9"], True)],
)
def test_areas_that_join_alone_reach_the_central_estimate(grid, scan, tmp_path, references, coordinator):
    names = [*grid.areas, *["coordinator"] * coordinator]
    models = {name: own_model(grid, name, references) for name in grid.areas}
    assert all(len(model["buses"]) < len(grid.buses) for model in models.values())
    for name in names:
        join(tmp_path, name, models.get(name))
    for name, peer in permutations(names, 2):
        if "coordinator" in (name, peer) or peer in {bus["area"] for bus in models[name]["buses"]}:
            succeed("link", tmp_path / name, tmp_path / peer / "card.json")
    with ExitStack() as running:
        nodes = {name: running.enter_context(nodes_in_threads(tmp_path / name))[name] for name in names}
        for name in grid.areas:
            put_scan(nodes[name], scan.take(np.isin(scan.bus, grid.buses.id[grid.buses.area == name])))
        summary = nodes[names[-1]].post("/v1/runs").json()
        results = [nodes[name].get("/v1/estimate").json() for name in grid.areas]

    [reference] = {bus for result in results for bus in result["reference_buses"]}
    assert (summary["converged"], summary["areas"], reference in (references or grid.bus_row)) == (True, [*BASES], True)
    central = estimate(grid, scan, method="central")
    assert summary["objective"] == pytest.approx(central.objective, abs=1e-6)
    buses = {bus["id"]: bus for result in results for bus in result["buses"]}
    angles = central.buses.va_deg - central.buses.va_deg[grid.bus_row[reference]]
    for key, expected in ("vm_pu", central.buses.vm_pu), ("va_deg", angles):
        np.testing.assert_allclose([buses[bus][key] for bus in grid.buses.id], expected, atol=1e-6, rtol=0)
    assert {finding["kind"] for result in results for finding in result["findings"]} == {
        finding.kind for finding in central.findings
    }


@pytest.fixture
def pair(grid, tmp_path):
    for name in "12":
        join(tmp_path, name, own_model(grid, name, []))
    return tmp_path / "1", tmp_path / "2"


def test_cards_hold_no_secret_and_give_both_ends_one_token(pair):
    first, second = pair
    settings = first / "area-1" / "node.toml"
    settings.write_text("# mine\n" + settings.read_text())
    for _ in range(2):
        assert "neighbour '3' has no link" in succeed("link", first, second / "card.json").stderr
    succeed("link", second, first / "card.json")
    token = read_folder(first / "area-1").peers["2"].token
    assert token == read_folder(second / "area-2").peers["1"].token
    assert not any(secret in (first / "card.json").read_text() for secret in (token, "PRIVATE"))
    assert settings.read_text().startswith("# mine\n")
    assert_private(first / "area-1" / "secrets.toml", first / "link.key", first / "ca.key")


def test_areas_that_count_their_own_buses_do_not_share_positions(pair):
    first, second = (set(read_area(next(path.glob("*/area.json"))).position) for path in pair)
    assert first.isdisjoint(second)


def test_one_peers_authority_cannot_vouch_for_another_peer(grid, pair, tmp_path):
    first, second = pair
    join(tmp_path, "3", own_model(grid, "3", []))
    succeed("link", first, second / "card.json", tmp_path / "3" / "card.json")
    succeed("link", second, first / "card.json")
    peers = read_folder(first / "area-1").peers
    with nodes_in_threads(second), client(peers["2"].url, tls=peers["2"].tls) as right:
        assert right.get("/healthz").is_success
        with client(peers["2"].url, tls=peers["3"].tls) as wrong, pytest.raises(httpx.ConnectError, match="VERIFY"):
            wrong.get("/healthz")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ties": []}, "tie lines and theirs has 0"),
        ({"ties": [{"bus": "04", "far_area": "1", "far_bus": "2"}]}, "bus '04' of '2', our model has 0"),
        ({"name": "1"}, "more than one card"),
        ({"url": "http://north.example"}, "url"),
        ({"ca": "text"}, "ca: not a certificate"),
        ({"link_key": "00" * 32}, "not a usable key"),
        ({"format": 2}, "format"),
    ],
)
def test_a_wrong_card_changes_nothing(pair, change, cause):
    first, second = pair
    card = second / "card.json"
    card.write_text(json.dumps(json.loads(card.read_text()) | change))
    before = {path: path.read_bytes() for path in (first / "area-1").iterdir()}
    result = tieline("link", first, card)
    assert (result.exit_code, cause in result.stderr) == (2, True), result.output
    assert {path: path.read_bytes() for path in (first / "area-1").iterdir()} == before


def test_join_names_what_does_not_belong(tmp_path):
    scan = simulate(read_grid("ieee14"), "full")
    write_measurements(scan.take((scan.bus == "4") & (scan.kind == "vm")), tmp_path / "far.csv")
    for arguments, cause in [
        (["9", "ieee14"], "no bus is in area '9'"),
        (["1"], "needs a GRID"),
        (["coordinator", "ieee14"], "takes none"),
        (["1", "ieee14", tmp_path / "far.csv"], "another area's bus"),
    ]:
        result = tieline("join", *arguments, "--out", tmp_path / "out", "--address", "north.example:8001")
        assert (result.exit_code, cause in result.stderr, (tmp_path / "out").exists()) == (2, True, False)
