import asyncio
from dataclasses import replace

import numpy as np
import pytest

import tieline
from tests.observability.null_space import Verdict, decoupled, rank
from tests.reference import plan_of, random_grid, random_plan, small_grid
from tieline.observability.meter_plans import check_plan
from tieline.simulation.meters import simulate

CHAIN = [(1, 2), (2, 3)]
FLOWS = "vm 1", "pq 1 1", "pq 2 2"


def unchecked(grid, plan, independent=False, zero_injection=False):
    return asyncio.run(check_plan(grid, plan, independent=independent, zero_injection=zero_injection)).unchecked_taps


def unchecked_by_dense_rank(grid, plan):
    """A tap's column is what its branch alone adds to the column of its from-bus's magnitude."""
    dense, branches, found = Verdict(grid, plan), grid.branches, []
    plan = plan.take(dense.used)
    rows, _ = decoupled(grid, plan)
    strength = 1 / np.hypot(branches.r_pu, branches.x_pu)
    joins = np.eye(len(grid.buses))[branches.from_bus] - np.eye(len(grid.buses))[branches.to_bus]
    flows = np.zeros((len(plan), len(branches)))
    for row in np.flatnonzero(plan.kind == "q"):
        metered = grid.closed & ((branches.id == plan.branch[row]) | (plan.branch[row] == ""))
        flows[row] = metered * strength * joins[:, grid.bus_row[plan.bus[row]]]
        flows[row] /= np.linalg.norm(flows[row] @ joins)
    for k in np.flatnonzero(grid.closed & dense.seen.branches):
        if rank(np.column_stack([rows, flows[:, k]])) == rank(rows):
            found.append(branches.id[k])
    return found


def test_the_taps_are_those_whose_columns_add_nothing_to_a_dense_rank():
    listed = 0
    for seed in range(30):
        grid = random_grid(seed, 6 + seed % 10, areas=2)
        plan = random_plan(grid, seed, share=0.15 + 0.1 * (seed % 4), injections=0.4)
        expected = unchecked_by_dense_rank(grid, plan)
        assert unchecked(grid, plan) == expected, seed
        listed += len(expected)
    assert listed > 30


@pytest.mark.parametrize(
    ("more", "checked"),
    [
        ([], False),
        (["pq 1", "pq 2", "pq 3", "pq 2 1"], False),
        (["vm 3"], True),
        (["va 1", "i_re 1 1", "i_im 1 1"], False),
        (["im 1 1"], False),
        (["im 2 2"], True),
        (["va 1", "im 2 1", "ia 2 1"], True),
    ],
)
@pytest.mark.parametrize("ends", [CHAIN, [(2, 1), (2, 3)]], ids=["tap near", "tap far"])
def test_a_wrong_tap_raises_the_objective_only_if_it_is_checked(ends, more, checked):
    model, true = (small_grid(ends, loads=[0, 30, 50], tap=[tap, 1]) for tap in (1.01, 1.06))
    plan = plan_of(*FLOWS, *more)
    assert unchecked(model, plan) == ([] if checked else ["1"])
    objective = tieline.estimate(model, simulate(true, plan, noise=0), method="central", bad_data="off").objective
    assert objective > 5 if checked else objective < 1


def test_a_transformer_is_known_by_its_tap_its_step_or_its_voltage_levels():
    grid = small_grid([(1, bus) for bus in range(2, 7)], tap=[1.05, 1, 1, 1, 1], tap_step=[0, 0.01, 0, 0, 0])
    grid = replace(grid, buses=grid.buses.replace(base_kv=[110, 110, 110, 20, 110, np.nan]))
    assert unchecked(grid, plan_of("vm 1", *(f"pq 1 {branch}" for branch in "12345"))) == ["1", "2", "3"]


def test_a_tap_meter_checks_its_tap_unless_it_is_disabled():
    grid, plan = small_grid(CHAIN, tap=1.05), plan_of(*FLOWS, "tap 1 1", "shift 2 2")
    assert unchecked(grid, plan) == ["2"]
    assert unchecked(grid, plan.replace(sigma=np.where(plan.kind == "tap", np.inf, plan.sigma))) == ["1", "2"]


def test_parallel_transformers_check_each_other_until_one_reads_open():
    grid, plan = small_grid([(1, 2), (1, 2)], tap=1.05), plan_of("vm 1", "pq 1 1", "pq 1 2", "status 1 2")
    assert unchecked(grid, plan) == []
    assert unchecked(grid, plan.replace(value=np.where(plan.kind == "status", 0, np.nan))) == ["1"]
    assert unchecked(grid, plan_of("vm 1", "pq 1 1+2")) == ["1", "2"]


def test_unobservable_and_dead_transformers_are_not_listed():
    grid = small_grid(CHAIN, tap=1.05)
    assert unchecked(grid, plan_of("vm 1", "pq 1 1")) == ["1"]
    assert unchecked(grid, plan_of(*FLOWS).replace(value=0)) == []


@pytest.mark.parametrize("in_switch", [[], ["pq 2 2"]], ids=["merged", "explicit"])
def test_a_voltage_meter_checks_a_tap_through_a_switch(in_switch):
    grid = small_grid(CHAIN, r_pu=0, x_pu=[0.1, 0], tap=[1.05, 1])
    assert unchecked(grid, plan_of("vm 1", "pq 1 1", *in_switch)) == ["1"]
    assert unchecked(grid, plan_of("vm 1", "pq 1 1", "vm 3", *in_switch)) == []


def test_a_zero_injection_checks_a_tap_on_request():
    grid, plan = small_grid(CHAIN, loads=[0, 0, 20], tap=[1.05, 1]), plan_of("vm 1", "pq 1 1", "vm 3")
    assert (unchecked(grid, plan), unchecked(grid, plan, zero_injection=True)) == (["1"], [])


def test_an_area_alone_has_no_help_from_its_neighbours_voltage_meter():
    grid, plan = small_grid(CHAIN, areas="AAB", tap_step=0.01), plan_of(*FLOWS, "vm 3", "pq 3 2")
    assert (unchecked(grid, plan), unchecked(grid, plan, independent=True)) == ([], ["1", "2"])


def test_one_area_is_enough_to_check_a_tie_lines_tap():
    grid = small_grid([(1, 2), (1, 2)], areas="AB", tap=1.05)
    meters = "vm 1", "vm 2", "pq 1 1", "pq 2 1"
    assert unchecked(grid, plan_of(*meters), independent=True) == ["1", "2"]
    assert unchecked(grid, plan_of(*meters, "pq 1 2"), independent=True) == []
