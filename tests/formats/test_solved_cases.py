from dataclasses import replace

import numpy as np
import pytest

from tieline import InputError, estimate
from tieline.console.result_files import write_result
from tieline.formats import read_grid, write_grid
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.model.measurements import Measurements
from tieline.model.result import ParameterEstimates
from tieline.simulation.meters import simulate
from tieline.simulation.power_flow import power_flow

GRID = read_grid("ieee14")
SCAN = simulate(GRID, seed=3)
STATION = Grid(
    Buses.of(
        id=["a", "it's\n'; system('x') %", "c", "c2", "d"],
        area=["north"] * 2 + ["south"] * 3,
        reference=[True] + [False] * 4,
        load_mw=[0, 20, 5, 30, 10],
    ),
    Branches.of(
        id=["ab", "switch", "bc", "cd", "open"],
        from_bus=[0, 2, 1, 3, 0],
        to_bus=[1, 3, 2, 4, 4],
        x_pu=[0.1, 0, 0.1, 0.2, 0],
        tap=[1.05, 1, 1, 0.97, 1],
        shift_deg=[0, 0, 0, 150, 0],
        g_pu=[0.01, 0, 0, 0, 0],
        b_from_pu=[-0.04, 0, 0, 0.02, 0],
        g_to_pu=[0, 0, 0.03, 0, 0],
        in_service=[True] * 4 + [False],
    ),
    Generators.of(id=["g", "h"], bus=[3, 2], p_mw=[8, 4], vm_pu=[1.2, 0.98], regulates=[False, True]),
    name="station\nsystem('x')",
)


def phasors(result):
    return result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_deg))


def solve(grid, scan, folder, **options):
    """The estimate, the written case from a flat start, and the notes."""
    result = estimate(grid, scan, **options)
    notes = write_result(result, folder / "solved.m", grid)
    case = read_grid(folder / "solved.m")
    return result, replace(case, buses=case.buses.replace(vm_pu=1, va_deg=0)), " ".join(notes)


def test_a_power_flow_gives_back_a_noisy_estimate(tmp_path):
    result, case, notes = solve(GRID, SCAN, tmp_path)
    assert np.abs(power_flow(GRID) - phasors(result)).max() > 1e-4
    assert power_flow(case) == pytest.approx(phasors(result), abs=1e-8)
    injection = np.bincount(case.generators.bus, case.generators.p_mw, 14) - case.buses.load_mw
    assert injection == pytest.approx(result.buses.p_mw, abs=1e-6)
    assert "no generator costs" in notes
    assert "differ" not in notes


@pytest.mark.parametrize("truly_closed", [False, True])
def test_statuses_are_those_that_the_estimate_used(tmp_path, truly_closed):
    one_open = replace(GRID, branches=GRID.branches.replace(in_service=GRID.branches.id != "4"))
    truth, model = (GRID, one_open) if truly_closed else (one_open, GRID)
    status = Measurements.of(id=["s"], kind="status", bus="2", branch="4", value=truly_closed, sigma=np.nan)
    result, case, _ = solve(model, Measurements.concatenate([simulate(truth), status]), tmp_path)
    assert case.closed.tolist() == truth.closed.tolist()
    assert power_flow(case) == pytest.approx(phasors(result), abs=1e-8)


def test_an_unobservable_bus_is_isolated_and_the_rest_solved(tmp_path):
    scan = SCAN.take(
        ((SCAN.branch != "") | (SCAN.kind == "vm")) & ~np.isin(SCAN.branch, ["17", "20"]) & (SCAN.bus != "14")
    )
    result, case, notes = solve(GRID, scan, tmp_path)
    assert case.buses.id[~case.buses.in_service].tolist() == ["14"]
    assert power_flow(case)[:13] == pytest.approx(phasors(result)[:13], abs=1e-8)
    assert "NOT SOLVED" in notes
    assert "NOT SOLVED" in (tmp_path / "solved.m").read_text()


def test_areas_that_were_estimated_apart_are_not_joined(tmp_path):
    result, case, _ = solve(GRID, SCAN, tmp_path, method="independent")
    area, live = case.buses.area, case.buses.in_service
    assert not case.closed[area[case.branches.from_bus] != area[case.branches.to_bus]].any()
    assert np.abs(power_flow(case))[live] == pytest.approx(result.buses.vm_pu[live], abs=1e-8)


def test_estimated_parameters_replace_the_stored_ones(tmp_path):
    stale = replace(GRID, branches=GRID.branches.replace(tap=1), buses=GRID.buses.replace(shunt_mvar=0))
    found = ParameterEstimates.of(
        element=["8", "9", "10", "9"], name=["tap"] * 3 + ["shunt_mvar"], stored=0, estimate=[0.978, 0.969, 0.932, 19]
    )
    write_result(replace(estimate(GRID, SCAN), parameters=found), tmp_path / "solved.m", stale)
    case = read_grid(tmp_path / "solved.m")
    assert case.branches.tap.tolist() == GRID.branches.tap.tolist()
    assert case.buses.shunt_mvar.tolist() == GRID.buses.shunt_mvar.tolist()


def test_a_case_needs_an_estimate_and_its_grid(tmp_path):
    result = estimate(GRID, SCAN)
    for given, grid, cause in (
        (replace(result, converged=False), GRID, "no estimate"),
        (result, None, "needs the grid"),
        (result, STATION, "does not have the buses"),
        ([result, result], GRID, "a series"),
    ):
        with pytest.raises(InputError, match=cause):
            write_result(given, tmp_path / "solved.m", grid)
    assert not list(tmp_path.iterdir())


def test_switches_end_admittances_and_names_survive_conversion(tmp_path):
    write_grid(STATION, tmp_path / "1 station.m")
    case, text = read_grid(tmp_path / "1 station.m"), (tmp_path / "1 station.m").read_text()
    assert power_flow(case) == pytest.approx(power_flow(STATION)[[0, 1, 2, 4]], abs=1e-9)
    assert case.buses.name.tolist() == ["a", "it's '; system('x') %", "c", "d"]
    assert text.startswith("function mpc = case_1_station\n% station system('x')")
    assert all(f"\t'{name}';" in text for name in ("north", "bc", "g"))


@pytest.mark.parametrize(
    ("stem", "function"),
    [
        ("Case", "Case"),
        ("x" * 63, "x" * 63),
        ("x" * 64, "x" * 63),
        ("case", "case_case"),
        ("until", "case_until"),
        ("14", "case_14"),
        ("_süd.v2", "case__s_d_v2"),
    ],
)
def test_the_function_has_a_legal_name_and_a_note_says_when_the_file_has_not(tmp_path, stem, function):
    notes = write_grid(GRID, tmp_path / f"{stem}.m")
    assert (tmp_path / f"{stem}.m").read_text(encoding="utf-8").startswith(f"function mpc = {function}\n")
    assert any(note.endswith(f"rename it to {function}.m") for note in notes) == (stem != function)


def test_buses_that_no_slack_bus_feeds_are_counted_in_a_note(tmp_path):
    cut = replace(GRID, branches=GRID.branches.replace(in_service=GRID.branches.id != "14"))
    for grid, expected in (GRID, []), (cut, ["1"]):
        assert [note[-1] for note in write_grid(grid, tmp_path / "copy.m") if "no slack bus" in note] == expected


def test_a_solved_station_has_its_switches_merged(tmp_path):
    whole = np.array([0, 1, 2, 4])
    voltage = power_flow(STATION) * (1 + 0.002 * np.array([1, -1, 2, 2, -2]))
    result, case, _ = solve(STATION, simulate(STATION, voltage=voltage, noise=0), tmp_path, method="central")
    assert power_flow(case) == pytest.approx(phasors(result)[whole], abs=1e-8)


def test_ratings_are_carried_over(tmp_path, matpower_cases):
    write_grid(read_grid(matpower_cases / "case30.m"), tmp_path / "copy.m")
    assert read_grid(tmp_path / "copy.m").branches.rating_mva[:3].tolist() == [130, 130, 65]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case118", "case300"])
def test_pypower_solves_the_case_to_the_estimate(tmp_path, matpower_cases, name):
    from pandapower.pypower.makeYbus import makeYbus
    from scipy.optimize import root

    grid = read_grid(matpower_cases / f"{name}.m")
    result, *_ = solve(grid, simulate(grid), tmp_path, method="central")
    text = (tmp_path / "solved.m").read_text()
    bus, gen, branch = (
        np.loadtxt(text.split(f"mpc.{table} = [\n")[1].split("]")[0].replace(";", "").splitlines())
        for table in ("bus", "gen", "branch")
    )
    row = np.vectorize({number: row for row, number in enumerate(bus[:, 0])}.get)
    branch[:, :2], at, bus[:, 0] = row(branch[:, :2]), row(gen[:, 0]), np.arange(len(bus))
    admittance = makeYbus(100, bus, np.pad(branch, [(0, 0), (0, 20)]))[0]
    power = -(bus[:, 2] + 1j * bus[:, 3])
    np.add.at(power, at, gen[:, 1] + 1j * gen[:, 2])
    held = np.ones(len(bus))
    held[at] = gen[:, 5]

    def mismatch(state):
        angle, magnitude = state.reshape(2, -1)
        voltage = magnitude * np.exp(1j * angle)
        gap = voltage * (admittance @ voltage).conj() - power / 100
        return np.r_[np.where(bus[:, 1] == 3, angle, gap.real), np.where(bus[:, 1] > 1, magnitude - held, gap.imag)]

    start = np.r_[np.radians(grid.buses.va_deg - grid.buses.va_deg[grid.buses.reference]), grid.buses.vm_pu]
    angle, magnitude = root(mismatch, start, tol=1e-12).x.reshape(2, -1)
    assert magnitude * np.exp(1j * angle) == pytest.approx(phasors(result), abs=1e-6)
