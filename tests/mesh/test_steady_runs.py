"""A run like the last skips the rounds that would only confirm it, unless some node objects."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mesh.harness import ALL, Mesh
from tieline.mesh import runs
from tieline.mesh.channels import Timing
from tieline.mesh.link import LinkError
from tieline.mesh.runs import CrowdedError, RefusedError
from tieline.mesh.wire import read_kind
from tieline.model.area import COORDINATOR
from tieline.model.options import NODE_RESOLUTION, Options
from tieline.simulation.meters import simulate

# From node 1, the tree reaches node 4 through node 2.
at_root_relay_and_leaf = pytest.mark.parametrize("name", ["1", "2", "4"])
SKIPPED = {"open", "check", "bad data", "objection"}


def settled(scan=lambda mesh: mesh.scan, **arguments):
    """A mesh that has made one ordinary run."""
    mesh = Mesh(floors=dict.fromkeys(ALL, NODE_RESOLUTION), **arguments)
    mesh.scan = scan(mesh)
    mesh.run("1")
    return mesh


def stages(mesh, root="1", **options):
    """Those of a new run, on which all nodes agree, and whose reported traffic is what crossed the links."""
    mesh.seen.clear()
    result = mesh.run(root, **options)
    carried = [payload for *_, payload in mesh.seen if read_kind(payload) != "Ping"]
    assert (result.traffic.messages, result.traffic.bytes) == (len(carried), sum(map(len, carried)))
    rounds = mesh.nodes[root].rounds[result.run]
    assert all(node.rounds[result.run] == rounds for node in mesh.nodes.values())
    return [entry.stage for entry in rounds]


def of_area(mesh, name):
    return mesh.nodes[name].area.own_meters(mesh.scan)


def with_one_changed(mesh, name, column, change):
    values, row = getattr(mesh.scan, column).copy(), np.flatnonzero(of_area(mesh, name) & (mesh.scan.kind == "p"))[-1]
    values[row] = change(values[row], mesh.scan.sigma[row])
    return mesh.scan.replace(**{column: values})


def with_tie_status(mesh, name, value):
    area = mesh.nodes[name].area
    ties = area.grid.branches.take(area.is_tie)
    bus = ties.from_bus[:1] if area.own[ties.from_bus[0]] else ties.to_bus[:1]
    at = {"bus": area.grid.buses.id[bus], "branch": ties.id[:1]}
    status = mesh.scan.of(id=["status"], kind="status", value=value, sigma=np.nan, **at)
    return status.concatenate([mesh.scan.take(mesh.scan.id != "status"), status])


def test_the_tree_has_a_root_a_relay_and_a_leaf():
    plan = settled().nodes["1"].runs.plan(set())
    assert (plan.parents["2"], plan.parents["4"], plan.children("4")) == ("1", "2", [])


@pytest.mark.parametrize("root", ["1", "3", COORDINATOR])
def test_from_the_second_scan_on_only_the_estimate_the_tally_and_publishing_take_rounds(root):
    mesh = Mesh(coordinator=root == COORDINATOR, floors={"3": NODE_RESOLUTION})
    mesh.run(root, tolerance=1e-10)
    for seed in 1, 2, 3:
        mesh.scan = simulate(mesh.grid, seed=seed)
        course = stages(mesh, root, tolerance=1e-10)
        assert not SKIPPED & set(course)
        assert (course[0], course[-2:]) == ("step", ["tally", "publish"])
        mesh.assert_central(ALL)


@pytest.mark.parametrize(
    ("floor", "options"),
    [(0.0, {}), (0.03, {"estimator": "huber"}), (0.03, {"method": "admm", "max_rounds": 3})],
)
def test_nothing_is_presumed_at_resolution_0_or_by_other_estimators_and_methods(floor, options):
    mesh = Mesh(floors={"3": floor})
    mesh.run("1", **options)
    assert stages(mesh, **options)[:2] == ["open", "check"]


def test_a_run_that_is_cold_or_has_other_options_is_not_steady():
    mesh = settled()
    assert stages(mesh, uncertainty=False)[0] == "open"
    result = mesh.loop.complete(mesh.nodes["1"].run(Options(uncertainty=False), cold=True))
    assert mesh.nodes["1"].rounds[result.run][0].stage == "open"


def new_sigma(mesh, name):
    mesh.scan = with_one_changed(mesh, name, "sigma", lambda sigma, _: 2 * sigma)


def silent_meter(mesh, name):
    mesh.scan = with_one_changed(mesh, name, "value", lambda *_: np.nan)


def fewer_meters(mesh, name):
    mesh.scan = mesh.scan.take(np.arange(len(mesh.scan)) != np.flatnonzero(of_area(mesh, name))[-1])


def lost_work(mesh, name):
    mesh.nodes[name]._participant.models._recent.clear()


def work_of_another_run(mesh, name):
    last_run = mesh.nodes[name]._participant.models._recent[0].idle["exact"]._last_run
    last_run._kept = *last_run._kept[:2], 12345


def other_flags(mesh, name):
    mesh.nodes[name]._participant.models._recent[0].idle["exact"]._switched = True


@at_root_relay_and_leaf
@pytest.mark.parametrize("change", [new_sigma, silent_meter, fewer_meters, lost_work, work_of_another_run, other_flags])
def test_a_node_whose_work_is_stale_objects_in_the_first_round(change, name):
    mesh = settled()
    change(mesh, name)
    assert stages(mesh)[:3] == ["objection", "open", "check"]
    mesh.assert_central(ALL)
    assert not SKIPPED & set(stages(mesh))


@at_root_relay_and_leaf
def test_kept_work_survives_an_objection(name):
    mesh = settled()
    new_sigma(mesh, name)
    assert not {"structure", "observability", "start"} & set(stages(mesh))


@pytest.mark.parametrize("name", ["2", "4"])
def test_a_node_that_has_restarted_objects_and_its_new_floor_holds(name):
    mesh = settled()
    mesh.floors[name] = 0.1
    mesh.restart(name)
    assert stages(mesh)[:4] == ["objection", "open", "check", "structure"]
    assert {blur.resolution for blur in mesh.blurs.values()} == {0.1}
    mesh.assert_central(ALL)


@pytest.mark.parametrize(("name", "peer"), [("2", "4"), ("4", "3"), ("3", "4")])
def test_a_node_with_a_link_down_objects(name, peer):
    mesh = settled()
    mesh.nodes[name].channels.fail(peer, LinkError("down"))
    assert stages(mesh)[:2] == ["objection", "open"]
    mesh.assert_central(ALL)


@at_root_relay_and_leaf
def test_a_refusal_is_an_objection_and_spoils_no_work(name):
    mesh = settled()
    mesh.nodes[name]._disclose = "voltages"
    mesh.seen.clear()
    with pytest.raises(RefusedError, match=f"area {name} discloses"):
        mesh.run("1")
    assert {read_kind(payload) for sender, _, payload in mesh.seen if sender == name} <= {"Open", "Objection", "Survey"}
    mesh.nodes[name]._disclose = "equivalent"
    assert not SKIPPED & set(stages(mesh))


@at_root_relay_and_leaf
def test_a_crowded_node_objects(name):
    mesh = settled()
    mesh.nodes[name].runs._working.update(range(runs.MOST_WORKING))
    with pytest.raises(CrowdedError, match=f"node {name} already"):
        mesh.run("1")


@at_root_relay_and_leaf
@pytest.mark.parametrize("value", [0, np.nan])
def test_a_node_whose_tie_line_has_another_status_or_none_objects(name, value):
    mesh = settled(lambda mesh: with_tie_status(mesh, name, 1))
    assert not SKIPPED & set(stages(mesh))
    mesh.scan = with_tie_status(mesh, name, value)
    course = stages(mesh)
    assert course[:2] == ["objection", "open"]
    assert ("borders" if value == 0 else "model") in course
    assert stages(mesh)[0] == "open"


@at_root_relay_and_leaf
def test_a_residual_that_passes_the_chi_square_test_is_objected_to_and_found(name):
    mesh = settled()
    clean, mesh.scan = mesh.scan, with_one_changed(mesh, name, "value", lambda value, sigma: value + 6.5 * sigma)
    mesh.scan = mesh.scan.replace(value=mesh.scan.value - clean.value + simulate(mesh.grid, noise=False).value)
    course = stages(mesh)
    redone = course[course.index("objection") + 1 :]
    assert (course[0], redone[:3]) == ("step", ["open", "check", "step"])
    assert "structure" not in redone
    bad = mesh.results[name].measurements
    assert (bad.verdict == "bad").sum() == 1
    assert [name for _, name, result in mesh.published if result.run == mesh.results["1"].run].count(name) == 1
    mesh.assert_central(ALL, scan=mesh.scan.take(mesh.scan.id != bad.id[bad.verdict == "bad"][0]))
    assert stages(mesh)[0] == "open"


@at_root_relay_and_leaf
def test_a_gross_error_is_known_to_all_and_needs_no_objection(name):
    mesh = settled()
    mesh.scan = with_one_changed(mesh, name, "value", lambda value, sigma: value + 40 * sigma)
    course = stages(mesh)
    assert "bad data" in course
    assert not {"objection", "open"} & set(course)
    assert (mesh.results[name].measurements.verdict == "bad").sum() == 1


@at_root_relay_and_leaf
def test_readings_that_fall_behind_are_objected_to_in_the_tally(name):
    mesh = settled(lambda mesh: mesh.scan.replace(time=np.zeros(len(mesh.scan))), timing=Timing(skew_seconds=10))
    mesh.scan = mesh.scan.replace(time=100.0 - 5 * of_area(mesh, name))
    assert not SKIPPED & set(stages(mesh))
    mesh.scan = mesh.scan.replace(time=200.0 - 50 * of_area(mesh, name))
    assert stages(mesh).count("objection") == 1
    assert all([finding.element for finding in mesh.findings(node, "time_skew")] == [name] for node in ALL)
    assert stages(mesh)[0] == "open"


@pytest.mark.slow
def test_a_scan_that_is_objected_to_updates_tracked_parameters_once():
    def tracked(floor):
        mesh = Mesh(floors={"1": floor}, timing=Timing(skew_seconds=10))
        branches = mesh.grid.branches
        tap = branches.tap * np.where(branches.id == branches.id[branches.tap != 1][0], 1.05, 1)
        truth = replace(mesh.grid, branches=branches.replace(tap=tap))
        for seed in range(4):
            scan = simulate(truth, seed=seed)
            mesh.scan = scan.replace(time=100.0 * (seed == 3) * mesh.nodes["4"].area.own_meters(scan))
            course = stages(mesh, parameters="track")
        beliefs = [one.tracked for node in mesh.nodes.values() for one in node._participant.memories.values()]
        return course, np.array([belief for own in beliefs for belief in own.values()])

    (course, found), (_, expected) = tracked(NODE_RESOLUTION), tracked(0.0)
    assert "objection" in course
    assert len(expected)
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("after", range(0, 12, 2))
def test_a_link_that_fails_around_an_objection_is_routed_around(after):
    async def meddle(link, peer, payload):
        if {link.name, peer} == {"2", "4"} and next(count) >= after:
            raise LinkError("down")

    mesh, count = settled(), iter(range(10**6))
    new_sigma(mesh, "4")
    mesh.meddle = meddle
    mesh.run("1")
    mesh.assert_central(ALL)
