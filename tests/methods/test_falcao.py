"""The fast decoupled methods, against dense estimators that share no code with them."""

from dataclasses import replace

import numpy as np
import pytest

import tieline
from tests.mesh.harness import Mesh
from tests.reference import column, phasors, plan_of, random_grid, small_grid, terminals
from tieline.experiments.tracing import trace
from tieline.mesh.link import LinkError
from tieline.mesh.memory import VirtualLoop
from tieline.model.area import COORDINATOR
from tieline.model.matrices import admittances
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.simulation.meters import simulate
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow

BOTH = ["falcao", "falcao-diagonal"]


def both_ends(grid, **options):
    """Full metering, and each tie line's flow at its to-end too."""
    branches, buses = grid.branches, grid.buses
    ties = np.flatnonzero(grid.closed & (buses.area[branches.from_bus] != buses.area[branches.to_bus]))
    more = plan_of(*(f"pq {buses.id[branches.to_bus[k]]} {branches.id[k]}" for k in ties))
    return simulate(grid, Measurements.concatenate([meter_plan(grid), more]), **options)


def meter_functions(grid, scan):
    """h(angles over magnitudes), from dense admittances, for p, q, vm and va."""
    y, flows = admittances(grid), scan.branch != ""
    bus = np.array([grid.bus_row[name] for name in scan.bus])
    branch = np.array([grid.branch_row.get(name, 0) for name in scan.branch])
    at_from = grid.branches.from_bus[branch] == bus
    far = np.where(at_from, grid.branches.to_bus[branch], grid.branches.from_bus[branch])
    terminal = np.where(at_from[:, None], y.from_end.toarray()[branch], y.to_end.toarray()[branch])
    current = np.where(flows[:, None], terminal, y.bus.toarray()[bus])
    kind = np.array([["p", "q", "vm", "va"].index(name) for name in scan.kind])

    def read(state):
        voltage = state[1] * np.exp(1j * state[0])
        power = voltage[bus] * (current @ voltage).conj() * grid.base_mva
        return kind.choose([power.real, power.imag, state[1, bus], np.degrees(state[0, bus] - flows * state[0, far])])

    return read


def fast_decoupled(grid, scan, start, held):
    """The state and its variances, each as angles over magnitudes. Buses that no meter reaches stay."""
    size, read = len(grid.buses), meter_functions(grid, scan)
    unshifted = grid.branches.replace(shift_deg=np.zeros(len(grid.branches)))
    flat, steps = np.stack([np.zeros(size), np.ones(size)]), 1e-5 * np.eye(2 * size).reshape(2, size, 2, size)
    active, halves = np.isin(scan.kind, ["p", "va"]), []
    for half, branches in enumerate([unshifted.replace(r_pu=0 * unshifted.r_pu), unshifted]):
        nominal, scale = meter_functions(replace(grid, branches=branches), scan), (active != half) / scan.sigma
        halves.append(np.array([(nominal(flat + h) - nominal(flat - h)) / 2e-5 * scale for h in steps[half]]).T)
    halves[0][:, held] = 0
    solvers = [np.linalg.pinv(half, rcond=1e-9) for half in halves]
    state = np.stack([np.angle(start), np.abs(start)])
    for _ in range(200):
        for half, solver in enumerate(solvers):
            state[half] += solver @ ((scan.value - read(state)) / scan.sigma)
    return state, np.array([(solver**2).sum(axis=1) for solver in solvers])


def central(grid, scan, result):
    held = [grid.bus_row[name] for name in result.reference_buses]
    start = power_flow(grid)
    state, _ = fast_decoupled(grid, scan, start * np.exp(-1j * np.angle(start[held[:1]]).sum()), held)
    return state[1] * np.exp(1j * state[0])


def kinds(result):
    return {finding.kind for finding in result.findings}


def finding(result, kind):
    return next(finding for finding in result.findings if finding.kind == kind)


@pytest.mark.parametrize("name", ["ieee14", "case39", "ieee118"])
def test_falcao_is_the_central_fast_decoupled_estimate(name, matpower_cases):
    grid = tieline.read_grid(name if name != "case39" else matpower_cases / "case39.m")
    scan = both_ends(grid)
    result = tieline.estimate(grid, scan, method="falcao")
    least_squares = tieline.estimate(grid, scan, method="central")
    assert len(result.areas) > 2
    assert (result.converged, result.observable, result.findings) == (True, True, [])
    assert result.reference_buses == least_squares.reference_buses
    assert result.degrees_of_freedom == least_squares.degrees_of_freedom
    assert np.abs(phasors(result) - central(grid, scan, result)).max() < 1e-6
    assert 1e-5 < np.abs(phasors(result) - phasors(least_squares)).max() < 3e-3
    assert result.objective > least_squares.objective
    assert np.isnan(result.buses.vm_sigma_pu).all()


@pytest.mark.parametrize("seed", range(4))
def test_areas_in_pieces_with_taps_and_shifts_under_any_links(seed):
    grid = random_grid(seed, 12, areas=4)
    plan = plan_of(
        *(f"{k} {bus}" for k in ("vm", "pq") for bus in grid.buses.id), *map("pq {}".format, terminals(grid))
    )
    if seed % 2:
        plan = Measurements.concatenate([plan, plan_of("va b3", "va b4", "va " + terminals(grid)[0])])
    scan = simulate(grid, plan, seed=seed)
    links = {"links": "tree"} if seed < 2 else {"coordinator": True}
    result = tieline.estimate(grid, scan, method="falcao", scheme="S1", bad_data="off", **links)
    assert result.reference_buses == ([] if seed % 2 else ["b0"])
    assert np.abs(phasors(result) - central(grid, scan, result)).max() < 1e-6


def test_the_diagonal_correction_is_equation_25():
    grid = small_grid([(1, 2), (2, 3), (1, 3), (3, 4), (4, 5), (5, 6), (4, 6)], areas="aaabbb")
    scan, truth = both_ends(grid), power_flow(grid)
    in_a = np.isin(scan.bus, list("123"))
    (a, g_a), (b, g_b) = (
        fast_decoupled(grid, scan.take(in_a), truth, 0),
        fast_decoupled(grid, scan.take(~in_a), truth, 3),
    )
    shared = [2, 3]
    b[0] += np.average((a - b)[0, shared], weights=1 / (g_a + g_b)[0, shared])
    expected = np.hstack([a[:, :3], b[:, 3:]])
    expected[:, shared] = a[:, shared] - g_a[:, shared] / (g_a + g_b)[:, shared] * (a - b)[:, shared]
    result = tieline.estimate(grid, scan, method="falcao-diagonal", scheme="S2")
    assert np.abs(a - b)[:, shared].min() > 1e-6
    assert np.radians(result.buses.va_deg) == pytest.approx(expected[0], abs=1e-7)
    assert result.buses.vm_pu == pytest.approx(expected[1], abs=1e-7)


def test_the_schemes_differ_in_how_often_the_areas_are_joined():
    grid = tieline.read_grid("ieee118")
    scan = both_ends(grid)
    runs = {scheme: trace(grid, scan, method="falcao", scheme=scheme) for scheme in ("S1", "S2", "S3")}
    joined = {scheme: sum(entry.stage == "constraints" for entry in run.rounds) / 2 for scheme, run in runs.items()}
    assert 1 == joined["S2"] < joined["S3"] < joined["S1"] == runs["S1"].result.iterations
    first, second, third = (phasors(run.result) for run in runs.values())
    assert np.abs(first - third).max() < 1e-7 < np.abs(first - second).max() < 1e-3


@pytest.mark.parametrize("method", BOTH)
def test_shifts_that_add_up_to_a_whole_turn_round_the_areas(method):
    ends = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1)]
    grid = small_grid(ends, areas="aabbcc", shift_deg=[0, 150, 0, 150, 60, 0])
    plain = small_grid(ends, areas="aabbcc")
    truth = power_flow(plain) * np.exp(-1j * np.radians([0, 0, 150, 150, 300, 360]))
    result = tieline.estimate(grid, simulate(grid, noise=0, voltage=truth), method=method)
    assert np.abs(phasors(result) - truth).max() < 1e-6


@pytest.mark.parametrize("method", BOTH)
def test_each_island_has_its_reference_and_a_dead_one_is_named(method):
    grid = small_grid([(1, 2), (2, 3), (4, 5), (5, 6), (7, 8)], areas="aabbaaab")
    truth = np.array([1.02, 1.01, 1.0, 1.03, 1.02, 1.01, 0, 0]) * np.exp(-0.01j * np.array([0, 1, 2, 0, 2, 3, 0, 0]))
    plan = plan_of(*(f"vm {bus}" for bus in range(1, 9)), "pq 1 1", "pq 2 2", "pq 4 3", "pq 5 4")
    result = tieline.estimate(grid, simulate(grid, plan, noise=0, voltage=truth), method=method)
    assert (result.reference_buses, kinds(result)) == (["1", "4"], {"dead"})
    assert result.buses.island.tolist() == [1, 1, 1, 4, 4, 4, 0, 0]
    assert np.abs(phasors(result) - truth)[:6].max() < 1e-6
    assert np.isfinite(result.buses.p_mw[:6]).all()
    assert np.isnan(phasors(result)[6:]).all()


@pytest.mark.parametrize("method", BOTH)
def test_an_area_that_is_unobservable_alone_is_named(method):
    grid = small_grid([(1, 2), (2, 3), (3, 4), (4, 5)], areas="aabbb")
    scan = simulate(grid, plan_of("vm 1", "pq 1 1", "pq 2 2", "pq 3 3", "pq 4 4"), noise=0)
    result = tieline.estimate(grid, scan, method=method)
    named = finding(result, "unobservable_alone")
    assert (named.element, "method exact" in named.message) == ("b", True)
    # Area a's meter on the tie line sees bus 3.
    assert result.buses.observable.tolist() == [True, True, True, False, False]
    assert np.abs(phasors(result) - power_flow(grid))[:3].max() < 1e-6
    assert np.isnan(result.buses.vm_pu[3:]).all()
    assert tieline.estimate(grid, scan).observable


@pytest.mark.parametrize("method", BOTH)
def test_areas_that_no_meter_joins_do_not_share_a_reference(method):
    grid = small_grid([(1, 2), (2, 3), (3, 4)], areas="aabb")
    result = tieline.estimate(grid, simulate(grid, plan_of("vm 1", "pq 1 1", "vm 3", "pq 3 3")), method=method)
    assert np.isnan(result.buses.va_deg).tolist() == [False, False, True, True]
    assert np.isnan(result.branches.p_from_mw).tolist() == [False, True, False]


@pytest.mark.parametrize("method", BOTH)
def test_ordinary_metering_with_a_bad_meter(method):
    grid = tieline.read_grid("ieee118")
    scan = simulate(grid)
    result = tieline.estimate(grid, scan.replace(value=scan.value + 50 * (scan.id == "p:12")), method=method)
    assert scan.id[result.measurements.verdict == "bad"].tolist() == ["p:12"]
    assert result.bad_data_detected
    assert result.observable
    assert all(
        name in finding(result, "unobservable_alone").message
        for name in scan.id[result.measurements.verdict == "unused"]
    )
    assert np.abs(phasors(result) - phasors(tieline.estimate(grid, scan))).max() < 3e-3


def test_an_error_that_only_the_neighbour_contradicts_is_a_poor_fit():
    grid = small_grid([(1, 2), (2, 3), (3, 4)], areas="aabb")
    scan = simulate(grid, plan_of("vm 1", "vm 4", "pq 1 1", "pq 2 2", "pq 3 2", "pq 3 3"), noise=0)
    assert tieline.estimate(grid, scan, method="falcao").findings == []
    wrong = scan.replace(value=scan.value + 20 * (scan.id == "p 2 2"))
    assert kinds(tieline.estimate(grid, wrong, method="falcao")) == {"poor_fit"}


@pytest.mark.parametrize("method", BOTH)
def test_tracking_takes_one_iteration_until_the_state_jumps(method):
    grid = tieline.read_grid("ieee118")
    truth, estimator = power_flow(grid), tieline.Estimator(grid, method=method, tracking=True)

    def scan_at(load):
        return both_ends(grid, noise=0, voltage=np.abs(truth) * np.exp(1j * load * np.angle(truth)))

    first = estimator.run(scan_at(1))
    second = estimator.run(scan_at(1.01))
    full = estimator.run(scan_at(1.01), cold=True)
    assert (second.iterations, second.converged) == (1, True)
    assert "tracked" in kinds(second) - kinds(first) - kinds(full)
    assert np.abs(phasors(second) - phasors(full)).max() < 0.2 * np.abs(phasors(first) - phasors(full)).max()
    jumped = estimator.run(scan_at(1.3))
    assert np.abs(phasors(jumped) - phasors(estimator.run(scan_at(1.3), cold=True))).max() < 1e-6
    fewer = scan_at(1.3)
    assert estimator.run(fewer.replace(value=np.where(fewer.id == "p:12", np.nan, fewer.value))).iterations > 1


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("reactance", "level", "options", "cause"),
    [
        (0.05, 1, {"max_rounds": 1}, "raise max_rounds"),
        (0.05, 1.7, {}, "method exact"),
        (0.05, 1.7, {"scheme": "S2"}, "method exact"),
        (0.0, 1, {}, "singular"),
    ],
)
def test_a_run_that_fails_gives_no_values_and_says_why(method, reactance, level, options, cause):
    grid = small_grid([(1, 2), (2, 3), (3, 4)], areas="aabb", x_pu=reactance)
    scan = both_ends(grid, voltage=level * np.array([1.02, 1.0, 0.98, 0.97]) * np.exp(-0.05j * np.arange(4)))
    result = tieline.estimate(grid, scan, method=method, **options)
    assert not result.converged
    assert np.isnan(result.buses.vm_pu).all()
    assert cause in finding(result, "not_converged").message


def test_branches_with_more_resistance_than_reactance():
    grid = small_grid([(1, 2), (2, 3), (3, 4)], areas="aabb", r_pu=0.06, x_pu=0.03)
    scan = simulate(grid, plan_of("vm 1", "vm 4", "pq 1 1", "pq 2 2", "pq 3 3"), noise=0)
    assert np.abs(phasors(tieline.estimate(grid, scan, method="falcao")) - power_flow(grid)).max() < 1e-6


def test_meters_that_do_not_decouple_are_named():
    grid = small_grid([(1, 2), (2, 3)], areas="aab")
    scan = simulate(grid, plan_of("vm 1", "vm 3", "pq 1 1", "pq 2 2", "im 1 1", "v_re 2", "p 2"))
    result = tieline.estimate(grid, scan.replace(sigma=scan.sigma * (scan.id != "p 2")), method="falcao")
    assert "meters im 1 1, v_re 2, p 2 took no part" in finding(result, "unsupported_meter").message
    assert result.measurements.verdict[-3:].tolist() == ["unused"] * 3
    assert not tieline.estimate(grid, simulate(grid, "pmu"), method="falcao").converged


@pytest.mark.parametrize(
    "options",
    [
        {"method": "falcao", "estimator": "huber"},
        {"method": "falcao", "solver": "orthogonal"},
        {"method": "falcao-diagonal", "zero_injection": True},
        {"method": "falcao", "scheme": "S2", "max_rounds": 5},
        {"method": "exact", "tracking": True},
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options):
    with pytest.raises(tieline.InputError, match=list(options)[-1]):
        Options(**options)


def run(mesh, root, method):
    loop = VirtualLoop()
    try:
        assert loop.complete(mesh.nodes[root].run(Options(method=method, tolerance=1e-4))).converged
    finally:
        loop.close()
    tables = [result.buses for result in mesh.results.values()]
    return {bus: vm for table in tables for bus, vm in column(table, "vm_pu").items()}


def cutting(*links):
    async def meddle(link, peer, payload):
        if any({link.name, peer} >= set(ends) for ends in links):
            raise LinkError("down")

    return meddle


@pytest.mark.parametrize("cut", [[], [("2", COORDINATOR)], [("1", "2"), ("2", COORDINATOR)], [(COORDINATOR,)]])
def test_falcao_gives_one_answer_wherever_the_coordinator_is_in_the_tree(cut):
    mesh = Mesh(coordinator=True, meddle=cutting(*cut))
    expected = tieline.estimate(mesh.grid, mesh.scan, method="falcao", tolerance=1e-4)
    assert run(mesh, "2", "falcao") == pytest.approx(column(expected.buses, "vm_pu"), abs=1e-10)


def test_the_diagonal_method_carries_on_without_a_silent_neighbour():
    whole, cut = Mesh(), Mesh(meddle=cutting(("1", "2")))
    with_link, without = run(whole, "1", "falcao-diagonal"), run(cut, "1", "falcao-diagonal")
    assert "silent_neighbour" not in kinds(whole.results["1"])
    assert [finding(cut.results[name], "silent_neighbour").element for name in "12"] == ["2", "1"]
    assert without == pytest.approx(with_link, abs=5e-3)
    assert without != pytest.approx(with_link, abs=1e-5)


@pytest.mark.parametrize("method", BOTH)
def test_the_others_carry_on_without_an_area(method):
    mesh = Mesh(meddle=cutting(("4",)))
    magnitudes = run(mesh, "1", method)
    assert mesh.results["1"].missing_areas == ["4"]
    truth = dict(zip(mesh.grid.buses.id, np.abs(power_flow(mesh.grid)), strict=True))
    assert magnitudes == pytest.approx({bus: truth[bus] for bus in magnitudes}, abs=0.01)
