"""Answers that were worked out elsewhere."""

import json

import numpy as np
import pytest

import tieline
from benchmarks.peers import PowerGridModel
from tests.reference import Dense, phasors
from tieline.model.grid import Branches, Buses, Grid
from tieline.simulation.meters import simulate, true_values
from tieline.simulation.power_flow import power_flow

SCENARIOS = {
    "ieee14-pmu": ("case14", 10.480),
    "ieee118-scada": ("case118", 215.567),
    "activsg2000-scada": ("case_ACTIVSg2000", 8336.168),
    "activsg10k-thin": ("case_ACTIVSg10k", 13988.216),
}
WAYS = [{"method": "central"}, {"coordinator": False}, {"coordinator": True}]


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios_match_a_separate_solver(shared, matpower_cases, name):
    folder, (case, objective) = shared / "scenarios" / name, SCENARIOS[name]
    grid = tieline.read_grid(matpower_cases / f"{case}.m")
    scan = tieline.read_measurements(folder / "measurements.csv", grid)
    areas = folder / "areas.csv" if (folder / "areas.csv").exists() else None
    expected = np.genfromtxt(folder / "expected.csv", delimiter=",", names=True)
    for way in WAYS:
        result = tieline.estimate(grid, scan, areas=areas, bad_data="off", **way)
        assert np.abs(phasors(result) - expected["vm_pu"] * np.exp(1j * np.radians(expected["va_deg"]))).max() < 1e-8
        assert result.objective == pytest.approx(objective, abs=5e-4)
        for name in {"vm_sigma_pu", "va_sigma_deg"} & set(expected.dtype.names):
            assert getattr(result.buses, name) == pytest.approx(expected[name], rel=1e-5)


def textbook(case, extra=()):
    buses = [str(k + 1) for k in range(case["buses"])]
    lines = {key: [line[key] for line in case["branches"]] for key in ("from", "to", "r", "x", "b", "tap")}
    grid = Grid(
        Buses.of(
            id=buses,
            area=[str(k % 2) for k in range(len(buses))],
            reference=[bus == "1" for bus in buses],
            shunt_mvar=[case.get("shunt_b", {}).get(bus, 0) for bus in buses],
        ),
        Branches.of(
            id=[str(k + 1) for k in range(len(lines["r"]))],
            from_bus=np.array(lines["from"]) - 1,
            to_bus=np.array(lines["to"]) - 1,
            r_pu=lines["r"],
            x_pu=lines["x"],
            b_pu=lines["b"],
            tap=lines["tap"],
        ),
        base_mva=1,
    )
    rows = [{"kind": "vm", "bus": bus, "value": value, "sigma": 0} for bus, value in case.get("fixed_vm", {}).items()]
    for meter in [*case["measurements"], *extra]:
        row = {
            "kind": meter["kind"],
            "bus": str(meter["at"]),
            "value": meter["value"],
            "sigma": meter["sigma"],
        }
        if end := {"f": "from", "t": "to"}.get(meter["kind"][1:]):
            row |= {
                "kind": meter["kind"][0],
                "bus": str(lines[end][meter["at"] - 1]),
                "branch": str(meter["at"]),
            }
        rows.append(row)
    return grid, tieline.read_measurements(rows, grid)


@pytest.mark.parametrize(
    ("name", "vm_digits", "va_digits"),
    [
        ("pandapower_2bus", 8, 5),
        ("pandapower_3bus", 4, 4),
        ("abur_3bus", 8, 8),
        ("mxse_3bus", 4, 3),
        ("mxse_14bus", 8, 8),
    ],
)
@pytest.mark.parametrize("method", ["central", "exact"])
def test_textbook_cases_match_their_printed_digits(shared, name, vm_digits, va_digits, method):
    case = json.loads((shared / "data" / "se-reference" / f"{name}.json").read_text())
    result = tieline.estimate(*textbook(case), method=method, bad_data="off", tolerance=1e-12)
    assert result.buses.vm_pu == pytest.approx(case["expected"]["vm"], abs=0.5 * 10.0**-vm_digits)
    assert result.buses.va_deg == pytest.approx(case["expected"]["va_deg"], abs=0.5 * 10.0**-va_digits)
    if "objective" in case["expected"]:
        assert result.objective == pytest.approx(case["expected"]["objective"], abs=5e-7)


def test_the_two_bus_angle_is_printed_beyond_its_own_convergence(shared):
    """Its sixth decimal is off by one, as a dense solution shows, so only five are compared above."""
    case = json.loads((shared / "data" / "se-reference" / "pandapower_2bus.json").read_text())
    grid, scan = textbook(case)
    printed = case["expected"]["vm"] * np.exp(1j * np.radians(case["expected"]["va_deg"]))
    dense = np.angle(Dense(grid, scan, printed).voltage, deg=True)
    assert abs(dense[1] - case["expected"]["va_deg"][1]) > 9e-7
    assert tieline.estimate(grid, scan, tolerance=1e-12).buses.va_deg == pytest.approx(dense, abs=5e-9)


@pytest.mark.parametrize(("case", "plan"), [("case30", "full"), ("case118", "thin"), ("case89pegase", "full")])
def test_generated_scans_match_power_grid_model(matpower_cases, case, plan):
    grid = tieline.read_grid(matpower_cases / f"{case}.m")
    for seed in range(2):
        scan = simulate(grid, plan, seed=seed)
        peer = PowerGridModel(grid, scan)
        theirs, ours = peer.run(), tieline.estimate(grid, scan, areas=3, bad_data="off")
        assert np.abs(phasors(ours) - peer.voltage(theirs)).max() < 1e-7
        assert ours.branches.q_to_mvar == pytest.approx(theirs["generic_branch"]["q_to"] / 1e6, abs=1e-3)
        assert ours.buses.p_mw == pytest.approx(theirs["node"]["p"] / 1e6, abs=1e-3)


@pytest.mark.parametrize("case", ["case300", "case1888rte", "case6515rte", "case_ACTIVSg10k", "case13659pegase"])
def test_a_cold_start_converges_on_hard_grids(matpower_cases, case):
    grid = tieline.read_grid(matpower_cases / f"{case}.m")
    truth = power_flow(grid)
    for plan in "full", "thin":
        scan = simulate(grid, plan, voltage=truth)
        result = tieline.estimate(grid, scan, method="central", bad_data="off")
        assert result.converged
        # A false minimum would fit worse than the truth does.
        assert result.objective < (((scan.value - true_values(grid, scan, truth)) / scan.sigma) ** 2).sum()
        assert (np.abs(result.buses.vm_pu - np.abs(truth)) < 6 * result.buses.vm_sigma_pu).all()
