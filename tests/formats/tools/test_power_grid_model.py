"""power-grid-model's own calculations and validation cases are the references."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import tieline
from tests.formats.tools.datasets import appliance, substation
from tests.formats.tools.validation_cases import misses, rows_of, scenarios
from tieline.simulation.power_flow import power_flow

# Each is explained in docs/other-tools.md, and the explanation is tested here.
UNMATCHED = {
    "current-sensor/local-current-sensor",
    "node-injection-sensor-and-zero-injection",
    "residual-test",
    "sensor-update-il",
    "sensor-update-initially-empty",
    "single-line-load-il",
}
CLOSE = {"rtol": 1e-6, "atol": {"default": 1, "u_pu": 1e-8, "u_angle": 1e-8, "i_.*": 1e-4}}
TERMINALS = {
    **{name: {0: "_from", 1: "_to"} for name in ("line", "generic_branch", "transformer")},
    **{name: {k: ""} for k, name in enumerate(("source", "shunt", "sym_load", "sym_gen"), 2)},
    "asym_load": {4: ""},
    "asym_gen": {5: ""},
    "three_winding_transformer": {6: "_1", 7: "_2", 8: "_3"},
}


@pytest.fixture
def cases(shared):
    return shared / "data" / "power-grid-model"


def calculated(dataset, calculation):
    from power_grid_model import PowerGridModel
    from power_grid_model.utils import json_deserialize, json_serialize

    model = PowerGridModel(json_deserialize(json.dumps(dataset)))
    output = getattr(model, f"calculate_{calculation}")(
        calculation_method="newton_raphson", error_tolerance=1e-11, max_iterations=200
    )
    document = json.loads(json_serialize(output))
    return rows_of(document["data"], document["attributes"])


def metered(dataset, noise=0):
    """With sensors everywhere that read its power flow, which is returned too."""
    flow, random, ids = calculated(dataset, "power_flow"), np.random.default_rng(3), iter(range(100, 999))
    powers = dataset["data"]["sym_power_sensor"] = []
    for name, terminals in TERMINALS.items():
        for row in flow.get(name, []):
            for terminal, side in terminals.items():
                sigmas = {"power_sigma": 3e4} if terminal % 2 else {"p_sigma": 1e4, "q_sigma": 4e4}
                values = {f"{kind}_measured": row[kind + side] + noise * random.normal(0, 2e4) for kind in "pq"}
                powers.append({"id": next(ids), "measured_object": row["id"], "measured_terminal_type": terminal})
                powers[-1] |= sigmas | values
    dataset["data"]["sym_voltage_sensor"] = [
        {
            "id": next(ids),
            "measured_object": row["id"],
            "u_sigma": 50,
            "u_measured": row["u"] + noise * random.normal(0, 50),
        }
        for row in flow["node"]
    ]
    return dataset, flow


def only_case(folder):
    return *next(scenarios(folder)), json.loads((folder / "params.json").read_text())


@pytest.mark.parametrize(("side", "position"), [(0, 3), (1, -2), (0, 9)])
def test_exact_readings_give_its_power_flow(side, position):
    assert misses(*metered(substation(side, position)), CLOSE) == {}


def test_noisy_readings_give_its_estimate():
    dataset, flow = metered(substation(), noise=1)
    assert misses(dataset, calculated(dataset, "state_estimation"), CLOSE) == {}
    assert misses(dataset, flow, CLOSE)


def test_unequal_phases_are_summed_with_a_note():
    dataset = substation()
    dataset["data"]["source"][0]["sk"] = 1e30
    dataset["data"]["asym_gen"] = [appliance(30, 5, type=0, p_specified=[9e5, 0, 0], q_specified=[0, 1e5, 0])]
    dataset["data"]["asym_load"] = [
        appliance(31, 4, type=0, p_specified=[1e5, 2e5, 6e5], q_specified=[1e4, 0, 3e4]),
        appliance(32, 4, type=0, p_specified=[1e5] * 3, q_specified=[2e4] * 3),
    ]
    dataset, flow = metered(dataset)
    grid = tieline.read_grid(dataset)
    assert np.abs(power_flow(grid)[:6]) == pytest.approx([node["u_pu"] for node in flow["node"]], abs=1e-8)
    assert [note.partition(":")[0] for note in grid.notes if "phases" in note] == ["asym_gen 30", "asym_load 31"]
    assert misses(dataset, flow, CLOSE) == {}


@pytest.mark.parametrize("power", [1e5, [1e5, 1e5], [1, 2, "3"]])
def test_an_asymmetric_load_needs_a_number_for_each_phase(power):
    dataset = substation()
    dataset["data"]["asym_load"] = [appliance(31, 4, type=0, p_specified=power)]
    with pytest.raises(tieline.InputError, match="asym_load-31: p_specified must be"):
        tieline.read_grid(dataset)


@pytest.mark.parametrize(
    ("component", "powers"),
    [
        ("sym_load", [0]),
        ("sym_load", [None]),
        ("sym_load", [1e5, -1e5]),
        ("sym_gen", [0]),
        ("asym_load", [[1e5, -1e5, None]]),
        ("asym_gen", [None]),
    ],
)
def test_an_idle_appliance_is_no_zero_injection(component, powers):
    dataset, _ = metered(substation())
    data = dataset["data"]
    data["sym_load"] = [load for load in data["sym_load"] if load["node"] != 6]
    data["sym_power_sensor"] = [sensor for sensor in data["sym_power_sensor"] if sensor["measured_object"] != 25]
    data.setdefault(component, []).extend(appliance(40 + k, 6, p_specified=power) for k, power in enumerate(powers))
    grid = tieline.read_grid(dataset)
    result = tieline.estimate(grid, tieline.read_measurements(dataset, grid), zero_injection=True)
    assert result.buses.p_mw[grid.bus_row["6"]] == pytest.approx(-3)


@pytest.mark.parametrize("compact", [False, True])
def test_each_layout_that_it_writes(compact, tmp_path):
    from power_grid_model.utils import json_deserialize, json_serialize

    dataset, _ = metered(substation())
    dataset["data"]["sym_voltage_sensor"][0]["u_sigma"] = "inf"
    path = tmp_path / "input.json"
    path.write_text(json_serialize(json_deserialize(json.dumps(dataset)), use_compact_list=compact))
    assert bool(json.loads(path.read_text())["attributes"]) == compact
    grid, saved = tieline.read_grid(dataset), tieline.read_grid(path)
    assert saved.branches.records() == grid.branches.records()
    assert tieline.read_measurements(path, saved).records() == tieline.read_measurements(dataset, grid).records()


def test_a_node_with_an_unmeasured_appliance_has_no_injection_meter():
    dataset, _ = metered(substation())
    sensors = dataset["data"]["sym_power_sensor"]
    sensors[:] = [sensor for sensor in sensors if sensor["measured_object"] != 23]
    scan = tieline.read_measurements(dataset, tieline.read_grid(dataset))
    assert scan.sigma[(scan.bus == "3") & (scan.branch == "") & (scan.kind == "p")].tolist() == [np.inf] * 2


def test_the_ends_of_a_line_into_its_own_node_are_told_apart():
    dataset = substation()
    dataset["data"]["line"][0]["to_node"] = 2
    dataset["data"]["sym_power_sensor"] = [
        {"id": 90 + end, "measured_object": 11, "measured_terminal_type": end, "p_measured": 1, "power_sigma": 1}
        for end in (0, 1)
    ]
    grid = tieline.read_grid(dataset)
    assert tieline.read_measurements(dataset, grid).bus.tolist() == ["2", "2", "11-to", "11-to"]
    assert grid.closed[grid.branch_row["11-to-switch"]]


@pytest.mark.slow
def test_its_validation_cases_are_matched_but_for_those_that_the_manual_lists(cases):
    unmatched, compared = set(), 0
    for path in cases.rglob("input.json"):
        params = json.loads(path.with_name("params.json").read_text())
        if re.search(r'"asym_\w+_sensor"', path.read_text()):
            with pytest.raises(tieline.InputError, match="is asymmetric"):
                tieline.read_grid(path)
        elif "raises" in params or "xfail" in params:
            assert tieline.read_measurements(path, tieline.read_grid(path))
        else:
            compared += 1
            if any([misses(*scenario, params) for scenario in scenarios(path.parent)]):  # noqa: C419
                unmatched.add(path.parent.relative_to(cases).as_posix())
    assert (unmatched, compared) == (UNMATCHED, 33)
    manual = (Path(__file__).parents[3] / "docs" / "other-tools.md").read_text()
    assert all(f"`{name}`" in manual for name in UNMATCHED)


def test_a_local_current_matches_once_its_nodes_voltage_is_measured(cases):
    dataset, expected, params = only_case(cases / "current-sensor/local-current-sensor")
    assert misses(dataset, expected, {"rtol": 0.01, "atol": 1e-4}) == {}
    sensor = {"id": 99, "measured_object": 2, "u_sigma": 200, "u_measured": expected["node"][1]["u"]}
    dataset["data"]["sym_voltage_sensor"].append(sensor)
    assert misses(dataset, expected, params) == {}


def test_a_sensor_that_contradicts_a_junction_leaves_under_a_microwatt(cases):
    dataset, expected, params = only_case(cases / "node-injection-sensor-and-zero-injection")
    assert misses(dataset, expected, params | {"atol": 1e-6}) == {}
    del dataset["data"]["sym_power_sensor"]
    assert misses(dataset, expected, params) == {}


@pytest.mark.parametrize("name", ["residual-test", "sensor-update-initially-empty"])
def test_two_phasors_match_once_they_are_averaged_as_complex_numbers(cases, name):
    dataset, expected, params = only_case(cases / name)
    sensors = dataset["data"]["sym_voltage_sensor"]
    phasors = [sensor["u_measured"] * np.exp(1j * sensor["u_angle_measured"]) for sensor in sensors]
    mean = np.average(phasors, weights=[sensor["u_sigma"] ** -2 for sensor in sensors])
    sensors[:] = [sensors[0] | {"u_measured": abs(mean), "u_angle_measured": np.angle(mean)}]
    assert misses(dataset, expected, params) == {}


@pytest.mark.parametrize("name", ["single-line-load-il", "sensor-update-il"])
def test_the_cases_of_its_linear_method_match_its_newton_method(cases, name):
    dataset, _, params = only_case(cases / name)
    assert misses(dataset, calculated(dataset, "state_estimation"), params) == {}
