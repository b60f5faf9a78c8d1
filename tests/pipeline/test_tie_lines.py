"""Statuses, and neighbours whose models differ. Branch 10 joins bus 5 in area 1 to bus 6 in area 3."""

from dataclasses import replace

import numpy as np
import pytest

import tieline
from tests.mesh.harness import ALL, Mesh
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate

GRID = tieline.read_grid("ieee14")


def changed(branch, **values):
    here = GRID.branches.id == branch
    columns = {name: np.where(here, value, getattr(GRID.branches, name)) for name, value in values.items()}
    return replace(GRID, branches=GRID.branches.replace(**columns))


def with_status(scan, branch, **at_bus):
    buses = [name.removeprefix("at") for name in at_bus]
    statuses = Measurements.of(
        id=[f"s{bus}" for bus in buses], kind="status", bus=buses, branch=branch, value=[*at_bus.values()], sigma=np.nan
    )
    return Measurements.concatenate([statuses, scan])


def stages(mesh):
    return {entry.stage for entry in mesh.nodes["1"].rounds[mesh.results["1"].run]}


@pytest.mark.parametrize("method", ["central", "exact", "admm"])
@pytest.mark.parametrize(("branch", "bus"), [("2", "1"), ("10", "5"), ("10", "6")])
def test_a_status_takes_effect_at_the_next_scan_in_both_directions(method, branch, bus):
    estimator = tieline.Estimator(GRID, method=method)
    for closed in 1, 0, 1:
        grid = changed(branch, in_service=closed)
        scan = simulate(grid, simulate(GRID))
        result = estimator.run(with_status(scan, branch, **{f"at{bus}": closed}))
        assert result.buses.va_deg == pytest.approx(tieline.estimate(grid, scan).buses.va_deg, abs=1e-3)
        assert result.measurements.id[0] == f"s{bus}"
        assert result.measurements.verdict[0] == "good"
        assert result.measurements.id[1:].tolist() == scan.id.tolist()


def test_only_the_area_whose_status_changed_prepares_its_network_again():
    mesh = Mesh()
    mesh.run("1")
    before = {name: node._participant.models._recent[0] for name, node in mesh.nodes.items()}
    layouts = {name: place.idle["exact"]._last_run._layout for name, place in before.items()}
    mesh.scan = with_status(simulate(changed("2", in_service=False), mesh.scan), "2", at1=0)
    mesh.run("1")
    after = {
        name: node._participant.models._recent[0].idle["exact"]._last_run._layout for name, node in mesh.nodes.items()
    }
    assert [name for name in after if after[name] is not layouts[name]] == ["1"]


@pytest.mark.parametrize("coordinator", [False, True])
def test_neighbours_that_differ_on_a_parameter_both_name_the_line(coordinator):
    mesh = Mesh(coordinator, models={"3": changed("10", x_pu=0.3)})
    mesh.run("4")
    assert mesh.findings("1", "tie_line_mismatch") == mesh.findings("3", "tie_line_mismatch")
    (finding,) = mesh.findings("1", "tie_line_mismatch")
    assert finding.element == "10"
    assert "x_pu 0.25202 in area 1 and 0.3 in area 3" in finding.message
    assert not mesh.findings("2", "tie_line_mismatch")


def test_a_line_described_from_its_other_end_on_another_base_under_another_id_is_the_same_line():
    row = GRID.branch_row["10"]
    tap, x = GRID.branches.tap[row], GRID.branches.x_pu[row]
    turned = changed("10", id="theirs", from_bus=5, to_bus=4, tap=1 / tap, x_pu=x * tap**2).branches
    rebased = turned.replace(r_pu=turned.r_pu * 2, x_pu=turned.x_pu * 2, b_pu=turned.b_pu / 2)
    mesh = Mesh(models={"3": replace(GRID, branches=rebased, base_mva=200.0)})
    mesh.run("1")
    mesh.assert_central(ALL)
    assert "borders" not in stages(mesh)


@pytest.mark.parametrize(
    ("model", "readings", "closed", "words"),
    [
        (False, {}, False, "closed in the model of area 1 and open in the model of area 3, and was taken as open"),
        (False, {"at5": 1}, True, "closed in the readings of area 1 and open in the model of area 3"),
        (True, {"at5": 0, "at6": 1}, False, "open in the readings of area 1 and closed in the readings of area 3"),
    ],
)
def test_neighbours_that_differ_on_a_status_settle_on_one(model, readings, closed, words):
    mesh, truth = Mesh(models={"3": changed("10", in_service=model)}), changed("10", in_service=closed)
    scan = simulate(truth, mesh.scan)
    mesh.scan = with_status(scan, "10", **readings) if readings else scan
    mesh.run("2")
    mesh.assert_central(ALL, truth, scan)
    for name in "1", "3":
        (finding,) = mesh.findings(name, "tie_line_mismatch")
        assert words in finding.message


def test_a_line_that_one_neighbour_lacks_is_named_by_both():
    mesh = Mesh(models={"3": replace(GRID, branches=GRID.branches.take(GRID.branches.id != "18"))})
    mesh.scan = mesh.scan.take(mesh.scan.branch != "18")
    mesh.run("1")
    for name in "3", "4":
        (finding,) = mesh.findings(name, "tie_line_mismatch")
        assert finding.element == "18"
        assert "in the model of area 4, but not in that of area 3" in finding.message


@pytest.mark.parametrize(
    ("row", "cause"),
    [({"bus": "1", "value": 1}, "needs a branch"), ({"branch": "1", "value": 0.5}, "1 for closed or 0 for open")],
)
def test_a_status_that_cannot_be_used_is_refused(row, cause):
    with pytest.raises(tieline.InputError, match=cause):
        tieline.read_measurements([{"kind": "status", "bus": None, "sigma": None} | row], GRID)
