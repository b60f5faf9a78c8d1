from dataclasses import replace

import numpy as np
import pytest
from power_grid_model import PowerGridModel, initialize_array

from tests.reference import random_grid
from tieline.formats import read_grid
from tieline.model.errors import InputError
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.model.matrices import admittances
from tieline.model.measurements import Measurements
from tieline.simulation.load_curve import daily_load, scaled
from tieline.simulation.meters import true_values
from tieline.simulation.power_flow import power_flow


def solve_with_power_grid_model(grid):
    volts, watts = 1e4, grid.base_mva * 1e6
    ohms, buses, branches = volts**2 / watts, grid.buses, grid.branches
    rows, model, ids = np.arange(len(buses)), {}, iter(range(10**6))

    def add(kind, count, **columns):
        model[kind] = initialize_array("input", kind, count)
        for name, values in {"id": [next(ids) for _ in range(count)], **columns}.items():
            model[kind][name] = values

    add("node", len(rows), u_rated=volts)
    add(
        "generic_branch",
        len(branches),
        from_node=branches.from_bus,
        to_node=branches.to_bus,
        from_status=branches.in_service,
        to_status=branches.in_service,
        r1=branches.r_pu * ohms,
        x1=branches.x_pu * ohms,
        g1=branches.g_pu / ohms,
        b1=branches.b_pu / ohms,
        k=branches.tap,
        theta=np.radians(branches.shift_deg),
    )
    on_buses = {"count": len(rows), "node": rows, "status": 1}
    add("sym_load", **on_buses, type=0, p_specified=buses.load_mw * 1e6, q_specified=buses.load_mvar * 1e6)
    add("shunt", **on_buses, g1=buses.shunt_mw * 1e6 / volts**2, b1=buses.shunt_mvar * 1e6 / volts**2)
    add("source", 1, node=0, status=1, u_ref=grid.generators.vm_pu[0], sk=1e30)
    return PowerGridModel(model).calculate_power_flow(error_tolerance=1e-12)


def two_buses(load_mw=50, **branch):
    return Grid(
        Buses.of(id=["1", "2"], reference=[True, False], load_mw=[0, load_mw]),
        Branches.of(id=["1"], from_bus=[0], to_bus=[1], **{"x_pu": 0.2} | branch),
    )


@pytest.mark.parametrize("seed", range(5))
def test_voltages_and_flows_agree_with_power_grid_model(seed):
    grid = random_grid(seed)
    expected, voltage = solve_with_power_grid_model(grid), power_flow(grid)
    nodes = expected["node"]
    assert np.abs(voltage - nodes["u_pu"] * np.exp(1j * nodes["u_angle"])).max() < 1e-9
    for kind in "p", "q":
        for end in "from", "to":
            bus, branch = grid.buses.id[getattr(grid.branches, f"{end}_bus")], grid.branches.id
            plan = Measurements.of(id=branch, kind=kind, bus=bus, branch=branch, sigma=1)
            flows = expected["generic_branch"][f"{kind}_{end}"] / 1e6
            assert true_values(grid, plan, voltage) == pytest.approx(flows, abs=1e-6)


def test_ieee14_matches_its_published_solution_from_a_flat_start(matpower_cases):
    grid = read_grid(matpower_cases / "case14.m")
    voltage = power_flow(replace(grid, buses=grid.buses.replace(vm_pu=1, va_deg=0)))
    # The archive's own solution has a mismatch at bus 4, which shows in its last printed digit.
    assert np.abs(voltage) == pytest.approx(grid.buses.vm_pu, abs=2e-3)
    assert np.degrees(np.angle(voltage)) == pytest.approx(grid.buses.va_deg, abs=2e-2)


@pytest.mark.parametrize("shift", [0, 30, 150, -150, 180])
def test_a_transformer_turns_the_angle_whatever_voltages_are_stored(shift):
    # With no reactive load, P = sin(2 delta) / 2x and |V| = cos(delta).
    delta = np.arcsin(2 * 0.2 * 0.5) / 2
    expected = np.cos(delta) * np.exp(-1j * (delta + np.radians(shift)))
    assert power_flow(two_buses(shift_deg=shift))[1] == pytest.approx(expected, abs=1e-12)


def test_each_fed_island_has_its_own_reference_and_the_rest_are_dead(islands):
    voltage = power_flow(islands)
    assert voltage[[1, 3]] == pytest.approx([1, 1.03], abs=1e-14)
    assert abs(voltage[2]) == pytest.approx(1.01)
    assert voltage[5:].tolist() == [0, 0, 0]
    injection = voltage * (admittances(islands).bus @ voltage).conj() * 100
    assert injection.real[:5] == pytest.approx([-20, 20, 10, 60, -70])


def test_a_generator_that_does_not_regulate_injects_its_reactive_power():
    generators = Generators.of(id=["g"], bus=[1], p_mw=10, q_mvar=7, vm_pu=1.2, regulates=False)
    grid = replace(two_buses(), generators=generators)
    voltage = power_flow(grid)
    assert (voltage * (admittances(grid).bus @ voltage).conj())[1] == pytest.approx(-0.4 + 0.07j)


def test_two_references_keep_the_angle_between_them():
    grid = two_buses()
    grid = replace(grid, buses=grid.buses.replace(reference=True, va_deg=[10, 7]))
    assert np.degrees(np.angle(power_flow(grid))) == pytest.approx([0, -3])


def test_a_load_that_the_network_cannot_carry_is_refused():
    with pytest.raises(InputError, match="does not converge"):
        power_flow(two_buses(load_mw=251))


def test_a_closed_switch_makes_one_bus_of_its_ends():
    first, second = power_flow(two_buses(x_pu=0))
    assert first == second


LARGE = ["case6515rte", "case_ACTIVSg10k", "case9241pegase", "case13659pegase", "case_ACTIVSg70k"]


@pytest.mark.parametrize(
    "name",
    ["case300", "case1354pegase", "case1888rte", *(pytest.param(n, marks=pytest.mark.slow) for n in LARGE)],
)
def test_hard_cases_meet_their_schedules(matpower_cases, name):
    grid = read_grid(matpower_cases / f"{name}.m")
    voltage = power_flow(grid)
    running = grid.generators.take(grid.generators.in_service)
    scheduled = np.bincount(running.bus, running.p_mw, len(voltage)) - grid.buses.load_mw
    injection = voltage * (admittances(grid).bus @ voltage).conj() * grid.base_mva
    assert np.abs(injection.real - scheduled)[~grid.buses.reference].max() < 1e-6
    assert np.abs(np.abs(voltage) - grid.buses.vm_pu).max() < 0.1


def test_stored_voltages_that_mislead_do_not_change_the_answer(matpower_cases):
    grid = read_grid(matpower_cases / "case1888rte.m")
    angles = np.random.default_rng(0).uniform(-180, 180, len(grid.buses))
    scrambled = replace(grid, buses=grid.buses.replace(vm_pu=1, va_deg=angles))
    assert np.abs(power_flow(scrambled) - power_flow(grid)).max() < 1e-9


def test_scaling_moves_loads_and_generation_together(islands):
    voltage = power_flow(scaled(islands, 0.5))
    injection = voltage * (admittances(islands).bus @ voltage).conj() * 100
    assert injection.real[:5] == pytest.approx([-10, 10, 5, 30, -35])
    with pytest.raises(InputError, match="load factor"):
        scaled(islands, float("nan"))


def test_the_daily_curve_repeats_and_never_exceeds_the_stored_load():
    day = np.array([daily_load(hour) for hour in np.arange(0, 24, 0.1)])
    assert 0.69 < day.min() < 0.71
    assert 0.99 < day.max() <= 1
    assert daily_load(27.5) == pytest.approx(daily_load(3.5))
