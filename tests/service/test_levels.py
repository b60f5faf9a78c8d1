import tomllib

import pytest
from typer.testing import CliRunner

from tests.service.harness import assert_problem, deploy, nodes_in_threads
from tieline.cli import app
from tieline.model.errors import InputError
from tieline.model.methods import METHODS
from tieline.service.settings import read_folder

ABOVE_VOLTAGES = [name for name, entry in METHODS.items() if entry.discloses != "voltages"]


def edit(folder, old, new):
    text = (folder / "node.toml").read_text()
    assert old in text
    (folder / "node.toml").write_text(text.replace(old, new))


@pytest.mark.parametrize("coordinator", [False, True])
def test_one_area_refuses_for_all_whoever_starts_the_run(grid, scan, tmp_path, coordinator):
    deploy(grid, scan, tmp_path, coordinator, links="tree")
    edit(tmp_path / "area-3", '"everything"', '"voltages"')
    with nodes_in_threads(tmp_path) as nodes:
        for method in ABOVE_VOLTAGES:
            reason = (
                f"area 3 discloses no more than 'voltages', and method {method} needs '{METHODS[method].discloses}'"
            )
            for node in nodes.values():
                response = node.post("/v1/runs", json={"method": method})
                assert_problem(response, 403)
                assert response.json()["detail"] == reason
        assert not any(node.get("/v1/estimate").is_success for node in nodes.values())
        assert nodes["1"].post("/v1/runs", json={"method": "independent"}).json()["missing_areas"] == []
        assert nodes["3"].get("/v1/estimate").is_success


def test_an_area_can_keep_to_the_method_that_blurs(grid, scan, tmp_path):
    deploy(grid, scan, tmp_path)
    edit(tmp_path / "area-3", 'disclose = "everything"', 'methods = ["exact"]')
    with nodes_in_threads(tmp_path) as nodes:
        response = nodes["1"].post("/v1/runs", json={"method": "admm"})
        assert_problem(response, 403)
        assert response.json()["detail"] == "area 3 takes part only in method exact, not in admm"
        assert nodes["1"].post("/v1/runs").json()["converged"]
    edit(tmp_path / "area-3", '"exact"', '"exakt"')
    with pytest.raises(InputError, match="methods"):
        read_folder(tmp_path / "area-3")


@pytest.mark.parametrize(("flags", "level"), [([], "equivalent"), (["--disclose", "voltages"], "voltages")])
def test_split_gives_every_area_the_level(tmp_path, flags, level):
    assert CliRunner().invoke(app, ["split", "ieee14", "--out", str(tmp_path), *flags]).exit_code == 0
    assert [tomllib.loads(path.read_text())["disclose"] for path in tmp_path.glob("*/node.toml")] == [level] * 4


def test_an_absent_level_is_equivalent_and_an_unknown_one_is_an_error(grid, tmp_path):
    deploy(grid, None, tmp_path)
    edit(tmp_path / "area-1", 'disclose = "everything"\n', "")
    assert read_folder(tmp_path / "area-1").settings.disclose == "equivalent"
    edit(tmp_path / "area-2", '"everything"', '"all"')
    with pytest.raises(InputError, match=r"disclose.*'voltages', 'equivalent' or 'everything'"):
        read_folder(tmp_path / "area-2")
