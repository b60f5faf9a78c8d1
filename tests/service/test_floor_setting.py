import tomllib

import pytest
import tomli_w

from tests.service.harness import configure, deploy, nodes_in_threads
from tieline import InputError, read_grid
from tieline.model.options import NODE_RESOLUTION
from tieline.service.settings import read_folder
from tieline.simulation.meters import simulate

GRID = read_grid("ieee14")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / deploy(GRID, None, tmp_path)["1"].folder


def test_a_folder_without_the_key_has_the_default_floor(folder):
    keys = tomllib.loads((folder / "node.toml").read_text())
    assert keys.pop("resolution") == NODE_RESOLUTION
    (folder / "node.toml").write_text(tomli_w.dumps(keys))
    assert read_folder(folder).settings.resolution == NODE_RESOLUTION


@pytest.mark.parametrize("floor", [0, 0.0, 0.25])
def test_a_floor_in_range_is_accepted(folder, floor):
    configure(folder, resolution=floor)
    assert read_folder(folder).settings.resolution == floor


@pytest.mark.parametrize("floor", [-0.1, 0.6, float("nan"), "fine", True])
def test_any_other_floor_is_refused(folder, floor):
    configure(folder, resolution=floor)
    with pytest.raises(InputError, match="resolution"):
        read_folder(folder)


def test_the_key_to_the_noise_is_a_nodes_own_and_outlasts_a_restart(folder):
    secrets = read_folder(folder).secrets
    assert secrets.noise_key == read_folder(folder).secrets.noise_key
    assert secrets.noise_key != read_folder(folder.with_name("area-2")).secrets.noise_key
    assert secrets.operator.encode() not in secrets.noise_key


@pytest.mark.slow
@pytest.mark.parametrize(("floor", "steady"), [(0, False), (NODE_RESOLUTION, True)])
def test_only_the_areas_floors_make_a_second_run_steady(tmp_path, floor, steady):
    for name, entry in deploy(GRID, simulate(GRID, seed=1), tmp_path).items():
        configure(tmp_path / entry.folder, resolution=0.2 if name == "coordinator" else floor * (name == "3"))
    with nodes_in_threads(tmp_path) as nodes:
        for _ in range(2):
            assert nodes["coordinator"].post("/v1/runs").json()["converged"]
        kinds = [sample["kind"] for sample in nodes["2"].get("/v1/messages").json()["messages"]]
    assert ("Survey" not in kinds) == steady
