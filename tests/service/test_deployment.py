import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import area_node.app
import coordinator.app
from tests.platforms.marks import assert_private
from tests.service.harness import deploy, nodes_in_threads
from tieline import InputError
from tieline.formats import read_area, read_grid
from tieline.service.deployment import ports_from, write_deployment
from tieline.service.settings import read_folder
from tieline.simulation.meters import simulate


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def marked(grid):
    """The grid with names and numbers that can each be searched for."""

    def names(prefix, table):
        return [f"{prefix}{row:03}x" for row in range(len(table))]

    def numbers(first, table):
        return [float(f"{first}{row:03}1") for row in range(len(table))]

    buses, branches, generators = grid.buses, grid.branches, grid.generators
    return replace(
        grid,
        buses=buses.replace(id=names("bus", buses), name=names("town", buses), load_mw=numbers(7.7777, buses)),
        branches=branches.replace(id=names("line", branches), x_pu=numbers(0.05555, branches)),
        generators=generators.replace(id=names("unit", generators), p_mw=numbers(8.8888, generators)),
    )


def test_a_folder_holds_nothing_of_another_areas_interior_or_meters(tmp_path):
    grid = marked(read_grid("ieee118"))
    scan = simulate(grid, "full", seed=1)
    scan = scan.replace(id=[f"meter{row:04}x" for row in range(len(scan))])
    nodes = deploy(grid, scan, tmp_path)
    buses, branches, generators = grid.buses, grid.branches, grid.generators
    for name, entry in nodes.items():
        text = "".join(path.read_text() for path in (tmp_path / entry.folder).rglob("*"))
        own = buses.area == name
        touching = own[branches.from_bus] | own[branches.to_bus]
        known = own.copy()
        known[branches.from_bus[touching]] = known[branches.to_bus[touching]] = True
        metered = np.isin(scan.bus, buses.id[own])
        for column, allowed in [
            (buses.id, known),
            (buses.name, own),
            (buses.load_mw, own),
            (branches.id, touching),
            (branches.x_pu, touching),
            (generators.id, own[generators.bus]),
            (generators.p_mw, own[generators.bus]),
            (scan.id, metered),
            (scan.value, metered),
        ]:
            assert [str(value) in text for value in column.tolist()] == allowed.tolist()
        assert [other for other in nodes if nodes[other].token in text] == [name]


def test_each_link_has_its_own_token_and_only_the_owner_reads_any(directory):
    nodes = json.loads((directory / "nodes.json").read_text())
    assert list(nodes) == ["1", "2", "3", "4", "coordinator"]
    assert all(list(entry) == ["folder", "url", "token", "read_token"] for entry in nodes.values())
    holders = {}
    for name, entry in nodes.items():
        for peer, endpoint in read_folder(directory / entry["folder"]).peers.items():
            assert endpoint.url == nodes[peer]["url"]
            holders.setdefault(endpoint.token, []).append((name, peer))
    assert all(there == back[::-1] for there, back in holders.values())
    assert '[peers."2"]\nurl = ' in (directory / "area-1" / "node.toml").read_text()
    assert_private(*directory.iterdir(), *directory.glob("*/secrets.toml"))


def test_areas_may_be_called_anything(grid, scan, tmp_path):
    names = ["../x", "X", "x", 'a "b"\n[c]\\', "東", "Coordinator", "n" * 300]
    grid = grid.with_areas([names[row // 2] for row in range(14)])
    nodes = deploy(grid, scan, tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len({entry.folder.lower() for entry in nodes.values()}) == len(names) + 1
    for name in names:
        assert read_area(tmp_path / "out" / nodes[name].folder / "area.json").name == name
    with nodes_in_threads(tmp_path / "out") as running:
        summary = running["../x"].post("/v1/runs").json()
    assert (summary["converged"], set(summary["areas"])) == (True, set(names))


def test_areas_that_no_tie_line_joins_are_still_linked(grid, tmp_path):
    area = grid.buses.area
    ties = area[grid.branches.from_bus] != area[grid.branches.to_bus]
    deploy(replace(grid, branches=grid.branches.take(~ties)), None, tmp_path, coordinator=False)
    peers = {name: list(read_folder(tmp_path / f"area-{name}").peers) for name in "1234"}
    assert peers == {"1": ["2", "3", "4"], "2": ["1"], "3": ["1"], "4": ["1"]}


def test_a_deployment_is_never_overwritten(grid, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    deploy(grid, None, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"nodes\.json is already there"):
        deploy(grid, None, tmp_path)
    assert contents(tmp_path) == before
    assert before[tmp_path / "notes.txt"] == b"mine"


def test_a_failure_leaves_nothing_behind(grid, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="65533 to 65537"):
        write_deployment(grid, None, tmp_path / "out", coordinator=True, addresses=ports_from(65533))
    rename = Path.replace

    def fail_at_the_last(path, target):
        if path.name == "nodes.json":
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", fail_at_the_last)
    with pytest.raises(InputError, match="No space"):
        deploy(grid, None, tmp_path / "new" / "out")
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("node.toml", "format = 1", "format = 2", r"node\.toml: format"),
        ("node.toml", "format = 1", "format = ", r"node\.toml: .*line 1"),
        ("node.toml", "host =", "hots =", "hots: unknown key"),
        ("node.toml", "port = ", "port = 9999", "port"),
        ("node.toml", "http://", "", r"peers\.'2'\.url: must be an address"),
        ("node.toml", '[peers."2"]', '[peers."9"]', "no token for the peer '9'"),
        ("node.toml", '[peers."2"]', '[peers."1"]', "its own peer"),
        ("node.toml", 'name = "1"', 'name = "9"', "holds area '1'"),
        ("node.toml", "measurements.csv", "absent.csv", r"absent\.csv"),
        ("secrets.toml", 'operator = "', 'operator = "two words', r"secrets\.toml: operator"),
    ],
)
def test_a_wrong_setting_is_named(grid, scan, tmp_path, file, old, new, cause):
    token = deploy(grid, scan, tmp_path)["1"].token
    path = tmp_path / "area-1" / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause) as caught:
        area_node.app.create_app(read_folder(path.parent))
    assert token not in str(caught.value)


def test_one_token_cannot_stand_for_two_callers(grid, tmp_path):
    deploy(grid, None, tmp_path)
    path = tmp_path / "area-1" / "secrets.toml"
    tokens = tomllib.loads(path.read_text())
    path.write_text(path.read_text().replace(tokens["links"]["2"], tokens["operator"]))
    with pytest.raises(InputError, match="no two may be the same"):
        read_folder(path.parent)


def test_each_service_refuses_the_others_folder(directory):
    with pytest.raises(InputError, match="tieline-area"):
        coordinator.app.create_app(read_folder(directory / "area-1"))
    with pytest.raises(InputError, match="tieline-coordinator"):
        area_node.app.create_app(read_folder(directory / "coordinator"))
