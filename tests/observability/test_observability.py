import asyncio
import re
from dataclasses import replace

import numpy as np
import pytest

import tieline
from tests.observability.null_space import Seen, Verdict
from tests.reference import Dense, jacobian, phasors, plan_of, random_grid, random_plan, small_grid, terminals
from tieline.model.area import split_grid
from tieline.model.grid import Generators
from tieline.model.measurements import Measurements
from tieline.observability.meter_plans import check_plan
from tieline.simulation.meters import simulate
from tieline.simulation.power_flow import power_flow

STYLES = ["pairs", "singles", "phasors", "mixed"]
both_methods = pytest.mark.parametrize("method", ["central", "exact"])


def problem(seed, style):
    """A grid of one or several live islands, a state of it, and a plan that is often too thin."""
    random = np.random.default_rng([seed, STYLES.index(style)])
    size = int(random.integers(4, 17))
    grid = random_grid(seed, size, areas=int(random.integers(2, size + 1)))
    voltage = power_flow(grid)
    if seed % 3 == 0:
        names = [f"g{bus}" for bus in range(size)]
        branches = grid.branches.replace(in_service=random.random(len(grid.branches)) < 0.6)
        grid = replace(grid, branches=branches, generators=Generators.of(id=names, bus=np.arange(size)))
    buses, ends, share = list(grid.buses.id), terminals(grid), random.uniform(0.05, 0.5)

    def some(places, kinds, chance):
        return [f"{kind} {place}" for place in places if random.random() < chance for kind in kinds]

    meters = [f"vm {random.choice(buses)}"]
    meters += [name for name in some(buses, ["vm"], random.uniform(0, 0.6)) if name not in meters]
    for kinds in ["p", "q"] if style in ("singles", "mixed") else ["pq"]:
        meters += some(buses, kinds, 0.5) + some(ends, kinds, share)
    if style in ("phasors", "mixed"):
        for bus in some(buses, [""], 0.2):
            meters += [f"v_re{bus}", f"v_im{bus}"]
            meters += some([end for end in ends if f" {end}".startswith(f"{bus} ")], ["i_re", "i_im"], 0.7)
    if style == "mixed":
        meters += some(buses + ends, ["va"], 0.05) + some(ends, ["im", "ia"], 0.05)
    return grid, simulate(grid, plan_of(*meters), voltage=voltage, noise=0), voltage


def suggested(result):
    pattern = r"measure (.+) at bus (\S+)(?: into branch (\S+))?"
    places = [re.search(pattern, f.message).groups("") for f in result.findings if f.kind == "suggested_meter"]
    return [f"{kind} {bus} {branch}".strip() for kinds, bus, branch in places for kind in kinds.split(" and ")]


def with_added(grid, scan, meters, voltage):
    if not meters:
        return scan
    return Measurements.concatenate([scan, simulate(grid, plan_of(*meters), voltage=voltage, noise=0)])


def named(result, kind):
    return [finding.message for finding in result.findings if finding.kind == kind]


def assert_agrees_with_the_null_space(seed, style):
    grid, scan, voltage = problem(seed, style)
    dense = Verdict(grid, scan)
    together = dense.seen.together & (dense.electrical[:, None] == dense.electrical)
    for options in {"method": "central"}, {"coordinator": seed % 2 == 1}:
        result = tieline.estimate(grid, scan, bad_data="off", uncertainty=False, **options)
        buses = result.buses
        assert result.converged
        assert np.array_equal((buses.island[:, None] == buses.island) & (buses.island > 0), together)
        assert np.array_equal(np.isfinite(buses.vm_pu), dense.seen.magnitude)
        assert np.array_equal(np.isfinite(buses.va_deg), buses.observable)
        assert np.array_equal(np.isfinite(result.branches.p_from_mw), dense.seen.branches)
        assert np.array_equal(result.measurements.verdict == "unused", ~dense.used)
        assert np.array_equal(result.measurements.verdict == "critical", dense.critical)
        for members in (dense.electrical == island for island in set(dense.electrical)):
            shown = members & buses.observable
            assert shown.any() == dense.seen.magnitude[members].any()
            assert (together[shown] == shown).all()
            assert not (dense.seen.anchored & members & ~shown).any()
        # A polar current that is an island's only anchor can leave two states that fit exactly.
        assert result.objective < 1e-6
        if "im" not in scan.kind:
            assert buses.vm_pu[dense.seen.magnitude] == pytest.approx(abs(voltage)[dense.seen.magnitude], abs=1e-6)

        assert len(suggested(result)) == dense.missing
        assert result.observable == (dense.missing == 0)
        restored = with_added(grid, scan, suggested(result), voltage)
        assert Verdict(grid, restored).missing == 0
        assert tieline.estimate(grid, restored, method="central").observable

    check = asyncio.run(check_plan(grid, scan.replace(value=np.nan), independent=False, zero_injection=False))
    assert check.unobservable_buses == buses.id[~buses.observable].tolist()
    assert check.unobservable_branches == grid.branches.id[~dense.seen.branches].tolist()
    assert check.critical_meters == scan.id[dense.critical].tolist()
    assert len(check.suggested_meters) == dense.missing
    assert {island.island: island.buses for island in check.islands} == {
        number: buses.id[buses.island == number].tolist() for number in set(buses.island) - {0}
    }


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 150))])
def test_observability_agrees_with_a_dense_null_space(seed, style):
    assert_agrees_with_the_null_space(seed, style)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_depends_on_neither_sigmas_nor_row_order(seed, style):
    grid, scan, _ = problem(seed, style)
    random = np.random.default_rng(seed)
    order = random.permutation(len(scan))
    other = scan.replace(sigma=scan.sigma * 10 ** random.uniform(-3, 3, len(scan))).take(order)
    first, second = (tieline.estimate(grid, one, bad_data="off", uncertainty=False) for one in (scan, other))
    assert first.buses.island.tolist() == second.buses.island.tolist()
    assert first.buses.observable.tolist() == second.buses.observable.tolist()
    assert first.measurements.verdict[order].tolist() == second.measurements.verdict.tolist()
    assert suggested(first) == suggested(second)


@pytest.mark.parametrize("style", ["pairs", "phasors"])
@pytest.mark.parametrize("seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 3, 4, 5, 6))])
def test_the_observable_part_is_the_dense_least_squares_answer(seed, style):
    grid, scan, voltage = problem(seed, style)
    scan = simulate(grid, scan, voltage=voltage, seed=seed)
    result = tieline.estimate(grid, scan, bad_data="off")
    buses, used = result.buses, scan.take(Verdict(grid, scan).used)
    # Pin what the meters leave free with exact meters, each of which is critical and so moves nothing else.
    anchored = set(buses.island[np.isin(buses.id, used.bus[used.kind == "v_im"])])
    leaders = [buses.id[buses.island == number][0] for number in set(buses.island) - anchored - {0}]
    pins = [f"va {bus}" for bus in leaders] + [
        f"{k} {bus}" for bus in buses.id[buses.island == 0] for k in ("va", "vm")
    ]
    pinned = with_added(grid, used, pins, voltage)
    dense = Dense(grid, pinned.replace(id=[str(k) for k in range(len(pinned))]), voltage, held=None)

    known = buses.island > 0
    assert buses.vm_pu[known] == pytest.approx(abs(dense.voltage)[known], abs=1e-7)
    assert result.objective == pytest.approx(dense.objective, abs=1e-5)
    origin = {buses.island[grid.bus_row[bus]]: dense.voltage[grid.bus_row[bus]] for bus in result.reference_buses}
    turned = dense.voltage * np.exp(-1j * np.angle([origin.get(number, 1) for number in buses.island]))
    assert phasors(result)[buses.observable] == pytest.approx(turned[buses.observable], abs=1e-7)
    seen = np.isfinite(result.branches.p_from_mw) & grid.closed
    if seen.any():
        flows = plan_of(
            *(f"p {a} {k}" for a, k in zip(result.branches.from_bus[seen], grid.branches.id[seen], strict=True))
        )
        expected = simulate(grid, flows, voltage=dense.voltage, noise=0).value
        assert result.branches.p_from_mw[seen] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_ac_jacobian_determines_whatever_paired_meters_are_said_to(seed):
    grid, scan, voltage = problem(seed, "pairs")
    result = tieline.estimate(grid, scan)
    rows = jacobian(grid, scan.take(result.measurements.verdict != "unused"), np.r_[np.angle(voltage), abs(voltage)])
    _, values, basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-3))
    full = Seen(grid, basis[: np.count_nonzero(values > 1e-7)])
    assert np.array_equal(np.isfinite(result.buses.vm_pu), full.magnitude)
    assert np.array_equal(np.isfinite(result.branches.p_from_mw), full.branches)


CHAIN = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6)]


def on_chain(method, *meters):
    grid = small_grid(CHAIN, areas="AABBCC")
    return tieline.estimate(grid, simulate(grid, plan_of(*meters), noise=0), method=method), power_flow(grid)


@both_methods
def test_an_unmetered_reference_gives_way_to_the_largest_island(method):
    result, truth = on_chain(method, "vm 2", "pq 2 2", "vm 4", "pq 4 4", "pq 5 5")
    assert result.reference_buses == ["4"]
    assert result.buses.island.tolist() == [0, 2, 2, 4, 4, 4]
    assert phasors(result)[3:] == pytest.approx(truth[3:] * np.exp(-1j * np.angle(truth[3])))
    assert np.isfinite(result.branches.p_from_mw).tolist() == [False, True, False, True, True]
    assert "reference bus 1 " in named(result, "reference_moved")[0]
    assert sorted(suggested(result)) == ["p 1 1", "p 3 3", "q 1 1"]


@both_methods
def test_a_reference_in_a_small_island_stays_and_the_rest_keeps_its_magnitudes_and_flows(method):
    result, truth = on_chain(method, "vm 1", "pq 1 1", "vm 3", "pq 3 3", "pq 4 4", "pq 5 5")
    assert (result.reference_buses, result.observable) == (["1"], False)
    assert result.buses.observable.tolist() == [True, True, False, False, False, False]
    assert result.buses.vm_pu == pytest.approx(abs(truth))
    assert np.isnan(result.buses.p_mw).tolist() == [False, True, True, False, False, False]
    assert named(result, "unobservable_branch") == ["branch 2: the meters do not determine the flow"]
    assert "only the angle to the reference is missing" in named(result, "unobservable")[0]
    assert [meter[0] + meter[-1] for meter in suggested(result)] == ["p2"]


@both_methods
def test_phasors_that_anchor_a_part_take_the_place_of_the_reference(method):
    result, truth = on_chain(method, "vm 1", "pq 1 1", "pq 2 2", "vm 6", "va 6", "pq 6 5")
    assert result.reference_buses == []
    assert result.buses.observable.tolist() == [False, False, False, False, True, True]
    assert phasors(result)[4:] == pytest.approx(truth[4:])
    assert len(suggested(result)) == 3


@both_methods
def test_a_lone_real_part_does_not_stand_in_for_a_magnitude(method):
    result, _ = on_chain(method, "v_re 1", *(f"pq {k} {k}" for k in range(1, 6)))
    assert [meter[:2] for meter in suggested(result)] == ["vm"]


@both_methods
def test_an_angle_across_an_open_branch_gives_two_islands_one_reference(method):
    whole = small_grid(CHAIN, areas="AABBCC")
    grid = replace(whole, branches=whole.branches.replace(in_service=np.arange(5) != 3))
    plan = plan_of("vm 1", "pq 1 1", "vm 4", "va 4 4", "vm 5", "pq 5 5")
    truth = power_flow(whole)
    scan = simulate(grid, plan, voltage=truth, noise=0)
    result = tieline.estimate(grid, scan, method=method)
    assert result.buses.observable.tolist() == [True, True, False, False, False, False]
    restored = tieline.estimate(grid, with_added(grid, scan, suggested(result), truth), method=method)
    assert (len(suggested(result)), restored.reference_buses) == (3, ["1"])
    assert phasors(restored) == pytest.approx(truth)


@both_methods
def test_a_dead_island_needs_no_meters(method):
    grid = small_grid(CHAIN, areas="AABBCC", in_service=np.arange(5) != 2)
    result = tieline.estimate(grid, simulate(grid, plan_of("vm 1", "pq 1 1"), noise=0), method=method)
    assert [meter[0] + meter[-1] for meter in suggested(result)] == ["p2", "q2"]
    assert named(result, "unobservable_branch") == ["branch 2: the meters do not determine the flow"]


@pytest.mark.parametrize("seed", range(8))
def test_an_area_alone_sees_and_restores_what_its_own_meters_allow(seed):
    grid = random_grid(seed, 14, areas=3)
    voltage = power_flow(grid)
    scan = simulate(grid, random_plan(grid, seed, 0.3), noise=0)
    result = tieline.estimate(grid, scan, method="independent")
    missing = 0
    for area in split_grid(grid).values():
        dense = Verdict(area.grid, scan.take(area.own_meters(scan)))
        # A far end beyond an open tie line is of no concern to this area.
        ends = area.grid.branches.from_bus[area.grid.closed], area.grid.branches.to_bus[area.grid.closed]
        missing += dense.missing - len(np.setdiff1d(np.flatnonzero(~area.own), ends))
        assert np.array_equal(result.buses.island[area.position] > 0, dense.seen.magnitude[area.own])
    for bus in (grid.bus_row[name] for name in result.reference_buses):
        island = result.buses.island == result.buses.island[bus]
        assert phasors(result)[island] == pytest.approx(voltage[island] * np.exp(-1j * np.angle(voltage[bus])))
    assert len(suggested(result)) == missing
    restored = tieline.estimate(grid, with_added(grid, scan, suggested(result), voltage), method="independent")
    assert restored.observable
    assert not suggested(restored)
