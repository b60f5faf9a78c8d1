import asyncio
from dataclasses import replace

import numpy as np
import pytest

import tieline
from benchmarks.cases import matpower_grid
from tests.mesh.harness import Mesh
from tests.reference import Dense, column, jacobian, phasors, plan_of, random_grid, random_plan, residuals, small_grid
from tieline.mesh.link import LinkError
from tieline.mesh.memory import VirtualLoop
from tieline.methods.gossip.schedule import GossipSchedule, in_rounds
from tieline.model.measurements import Measurements
from tieline.model.options import Options
from tieline.simulation.meters import corrupt, simulate
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow

GRID = random_grid(3, 15, areas=5)
SCAN = simulate(GRID)


def assert_central(grid, scan, **options):
    result = tieline.estimate(grid, scan, method="gossip", **options)
    central = tieline.estimate(grid, scan, method="central")
    assert result.converged, result.findings
    for name, error in ("vm_pu", 1e-6), ("va_deg", 1e-4), ("vm_sigma_pu", 1e-6):
        expected = getattr(central.buses, name)
        assert getattr(result.buses, name) == pytest.approx(expected, abs=error, nan_ok=True)
    assert list(result.measurements.verdict) == list(central.measurements.verdict)
    return result


def why_not(result):
    assert not result.converged
    assert np.isnan(result.buses.vm_pu).all()
    (message,) = [finding.message for finding in result.findings if finding.kind == "not_converged"]
    return message


def run(mesh, **options):
    loop = VirtualLoop()
    try:
        return loop.complete(mesh.nodes["1"].run(Options(**{"method": "gossip"} | options)))
    finally:
        loop.close()


@pytest.mark.parametrize("name", ["case30", "case39"])
def test_the_defaults_reach_the_central_estimate(name):
    grid = matpower_grid(name)
    assert len(assert_central(grid, simulate(grid)).areas) == 3


@pytest.mark.parametrize(
    "options", [{"links": "ring"}, {"links": "tree"}, {"links": "full"}, {"coordinator": True}, {"areas": 1}]
)
def test_any_link_graph_reaches_an_independent_least_squares_answer(options):
    result = tieline.estimate(GRID, SCAN, method="gossip", **options)
    assert phasors(result) == pytest.approx(Dense(GRID, SCAN, power_flow(GRID)).voltage, abs=1e-6)


def test_each_area_takes_the_step_of_equations_8_to_12():
    mesh, seen = Mesh(), {}
    for name, node in mesh.nodes.items():
        node.watch = lambda _, voltage, name=name: seen.setdefault(name, voltage)
    run(mesh, exchanges=7, seed=2, max_rounds=1)

    grid, size, held = mesh.grid, len(mesh.grid.buses), {}
    flat = np.r_[np.zeros(size), np.ones(size)]
    for name, node in mesh.nodes.items():
        own = mesh.scan.take(node.area.own_meters(mesh.scan))
        white = jacobian(grid, own, flat)[:, 1:] / own.sigma[:, None]
        held[name] = white.T @ np.column_stack([residuals(grid, own, flat) / own.sigma, white])
    for a, b in GossipSchedule({name: sorted(node.links) for name, node in mesh.nodes.items()}, 2).draw(7):
        held[a] = held[b] = (held[a] + held[b]) / 2
    steps = {name: np.r_[0, np.linalg.solve(both[:, 1:], both[:, 0])] for name, both in held.items()}
    assert np.ptp([*steps.values()], axis=0).max() > 1e-4
    for name, step in steps.items():
        rows = [grid.bus_row[bus] for bus in mesh.nodes[name].area.grid.buses.id]
        assert seen[name] == pytest.approx(np.exp(1j * step[:size] + step[size:])[rows], abs=1e-7)


def test_exchanges_that_share_a_round_give_what_they_would_in_turn():
    pairs = GossipSchedule({k: [(k - 1) % 8, (k + 1) % 8] for k in range(8)}, 0).draw(60)
    in_turn, together = np.eye(8), np.eye(8)
    for a, b in pairs:
        in_turn[[a, b]] = in_turn[[a, b]].mean(axis=0)
    for partners in (rounds := in_rounds(pairs)):
        together = (together + together[[partners.get(k, k) for k in range(8)]]) / 2
    assert len(rounds) < 40
    assert np.array_equal(in_turn, together)


@pytest.mark.parametrize("exchanges", [1, 5, 20, 40])
def test_mirrors_that_disagree_are_no_estimate(exchanges):
    result = tieline.estimate(GRID, SCAN, method="gossip", links="ring", exchanges=exchanges, max_rounds=10)
    assert "mirrors disagree" in why_not(result)


def test_the_seed_decides_the_exchanges():
    options = {"method": "gossip", "links": "ring", "exchanges": 100, "tolerance": 1e-2}
    first, again, other = (phasors(tieline.estimate(GRID, SCAN, seed=seed, **options)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert 0 < np.abs(first - other).max() < 2e-2


@pytest.mark.parametrize("turn", [0, 100, 185])
@pytest.mark.parametrize("units", [["va b3", "vm b3"], ["v_re b3", "v_im b3"], ["ia b1 l0", "im b1 l0", "va b5"]])
def test_phasors_start_the_iteration_in_their_own_frame(units, turn):
    plan = Measurements.concatenate([meter_plan(GRID), plan_of(*units)])
    result = assert_central(GRID, simulate(GRID, plan, voltage=power_flow(GRID) * np.exp(1j * np.radians(turn))))
    assert result.iterations <= 8


def test_transformers_that_turn_the_angle_do_not_spoil_the_start():
    grid = small_grid([(1, 2), (2, 3), (3, 4), (4, 5)], areas="11223", shift_deg=[0, 150, 0, 30])
    assert_central(grid, simulate(grid))


@pytest.mark.parametrize("seed", range(4))
def test_what_the_meters_leave_open_is_null(seed):
    assert not assert_central(GRID, simulate(GRID, random_plan(GRID, seed, 0.15))).observable


def test_bad_meters_are_set_aside():
    scan, wrong = corrupt(SCAN, 2)
    assert {*scan.id[assert_central(GRID, scan).measurements.verdict == "bad"]} == {*wrong}


def test_darse_weighs_each_meter_by_its_last_residual():
    first, second = (corrupt(simulate(GRID, seed=seed), 1, (30, 30))[0] for seed in (1, 2))
    estimator = tieline.Estimator(GRID, method="gossip", reweight=True, bad_data="off")
    miss = np.abs(first.value - estimator.run(first).measurements.estimate)
    truth = power_flow(GRID)
    weighted = Dense(GRID, second.replace(sigma=np.maximum(second.sigma, miss)), truth).voltage
    plain = Dense(GRID, second, truth).voltage
    assert np.abs(weighted - plain).max() > 1e-4
    assert phasors(estimator.run(second)) == pytest.approx(weighted, abs=1e-6)
    assert phasors(estimator.run(second, cold=True)) == pytest.approx(plain, abs=1e-6)


def test_a_meter_that_darse_has_silenced_is_still_named():
    estimator = tieline.Estimator(GRID, method="gossip", reweight=True)
    for seed, verdict in (1, "bad"), (2, "suspect"):
        scan, (wrong,) = corrupt(simulate(GRID, seed=seed), 1, (30, 30))
        result = estimator.run(scan)
        assert column(result.measurements, "verdict")[wrong] == verdict
        assert result.bad_data_detected
    assert estimator.run(simulate(GRID, seed=3)).findings == []


@pytest.mark.parametrize(("buses", "areas"), [(501, 2), (30, 21)])
def test_a_run_over_the_size_limit_is_refused(buses, areas):
    grid = random_grid(0, buses, areas)
    result = tieline.estimate(grid, simulate(grid, voltage=np.ones(buses, complex)), method="gossip")
    assert f"at most 500 buses and 20 areas, and this run has {buses} and {areas}" in why_not(result)


def test_what_gossip_cannot_honour_is_refused():
    exact = replace(SCAN, sigma=SCAN.sigma * (np.arange(len(SCAN)) > 0))
    assert "sigma 0" in why_not(tieline.estimate(GRID, exact, method="gossip"))
    for option in {"estimator": "huber"}, {"solver": "orthogonal"}, {"zero_injection": True}, {"exchanges": 0}:
        with pytest.raises(tieline.InputError, match=next(iter(option))):
            Options(method="gossip", **option)


def test_diffusion_converges_where_the_gain_is_well_conditioned():
    grid = small_grid([(1, 2), (2, 3)], areas="123")
    scan = simulate(grid, plan_of(*(f"{kind} {bus}" for kind in ("v_re", "v_im") for bus in "123")))
    result = tieline.estimate(grid, scan, method="diffusion", tolerance=1e-5)
    assert result.iterations > 0
    assert phasors(result) == pytest.approx(scan.value[:3] + 1j * scan.value[3:], abs=1e-5)


def test_diffusion_does_not_take_its_small_steps_for_convergence():
    grid = tieline.read_grid("ieee14")
    result = tieline.estimate(grid, simulate(grid), method="diffusion", tolerance=0.05, max_rounds=60)
    assert "after 60 updates" in why_not(result)


@pytest.mark.parametrize("after", [0, 30])
def test_gossip_goes_round_a_link_that_is_cut(after):
    async def cut(links, peer, _):
        if {links.name, peer} == {"1", "2"} and len(links.mesh.seen) >= 4 * after:
            await asyncio.sleep(1e6)

    mesh = Mesh(meddle=cut)
    assert run(mesh, tolerance=1e-9).converged
    mesh.assert_central(["1", "2", "3", "4"])


def test_gossip_carries_on_without_an_area():
    async def silence(links, peer, _):
        if "4" in (links.name, peer):
            raise LinkError("down")

    mesh = Mesh(meddle=silence)
    assert run(mesh, tolerance=1e-9).missing_areas == ["4"]
    mesh.assert_central(["1", "2", "3"])


def test_lost_replies_cost_gossip_no_link():
    random = np.random.default_rng(0)

    async def lose(links, peer, payload):
        if random.random() < 0.1:
            await links.links.request(peer, payload)
            raise LinkError("the reply was lost")

    mesh = Mesh(meddle=lose)
    assert run(mesh, tolerance=1e-9).converged
    mesh.assert_central(["1", "2", "3", "4"])
