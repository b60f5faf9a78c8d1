"""pandapower's own power flow and estimator are the references."""

import copy
from functools import cache

import numpy as np
import pytest

import tieline
from tieline.simulation.power_flow import power_flow

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def nets(pp):
    from tests.formats.tools import nets

    return nets


@pytest.fixture
def net(nets):
    return copy.deepcopy(cache_of(nets.substation))


@cache
def cache_of(build):
    return build()


def assert_same_power_flow(pp, net):
    grid = tieline.read_grid(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    angle = np.radians(net.res_bus.va_degree - net.ext_grid.va_degree.iloc[0])
    ours = power_flow(grid)[[grid.bus_row[str(index)] for index in net.bus.index]]
    assert np.abs(ours - np.nan_to_num(net.res_bus.vm_pu * np.exp(1j * angle))).max() < 1e-6


def assert_same_tables(ours, net, suffix=""):
    from pandapower import create_empty_network
    from pandapower.results import get_relevant_elements

    empty = create_empty_network()
    assert {key for key in empty if key.startswith("res_") and key.endswith("_est")} == vars(ours).keys() - {"result"}
    for name in get_relevant_elements("se"):
        found, expected = getattr(ours, f"res_{name}_est"), net[f"res_{name}{suffix}"]
        assert found.index.tolist() == net[name].index.tolist()
        assert list(found) == list(empty[f"res_{name}_est"])
        for column in found:
            known = net[name].get("in_service", True) & expected[column].notna()
            assert found[column][known].tolist() == pytest.approx(expected[column][known].tolist(), abs=1e-6), column


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    ("kind", "percent", "degree"),
    [
        ("Ratio", 1.5, np.nan),
        ("Ratio", 1.5, 40),
        ("Symmetrical", 1, 90),
        ("Ideal", 0, 1),
        ("Ideal", 2, 0),
        (None, 2, 0),
    ],
)
def test_two_winding_tap_changers(pp, net, side, kind, percent, degree):
    net.trafo.loc[4, ["tap_side", "tap_changer_type", "tap_step_percent", "tap_step_degree"]] = (
        side,
        kind,
        percent,
        degree,
    )
    assert_same_power_flow(pp, net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("star", "degree"), [(False, 30), (True, 0), (True, 30), (True, np.nan)])
def test_three_winding_tap_changers(pp, net, side, star, degree):
    net.trafo3w.loc[2, ["tap_side", "tap_at_star_point", "tap_step_degree"]] = side, star, degree
    assert_same_power_flow(pp, net)


@pytest.mark.parametrize(("two", "three", "star"), [("hv", "mv", False), ("lv", "hv", True)])
def test_characteristic_tables(pp, net, two, three, star):
    import pandas as pd

    short = {
        f"{key}{pair}_percent": size for key, size in [("vk", 13), ("vkr", 0.4)] for pair in ("", "_hv", "_mv", "_lv")
    }
    steps = {"id_characteristic": 0, "step": [2, 3]}
    net["trafo_characteristic_table"] = pd.DataFrame(
        steps | short | {"voltage_ratio": [1, 1.02], "angle_deg": [0, 1.5]}
    )
    net["shunt_characteristic_table"] = pd.DataFrame(steps | {"p_mw": [0.1, 0.2], "q_mvar": [-3.0, -4.0]})
    columns = ["tap_side", "tap_dependency_table", "id_characteristic_table"]
    net.trafo.loc[4, columns], net.trafo3w.loc[2, columns] = (two, True, 0), (three, True, 0)
    net.trafo3w.loc[2, "tap_at_star_point"] = star
    net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table"]] = True, 0
    assert_same_power_flow(pp, net)


@pytest.mark.parametrize("options", [{}, {"trafo_model": "pi"}, {"trafo3w_losses": "star"}, {"trafo3w_losses": "lv"}])
def test_equivalents_a_second_changer_and_the_nets_options(pp, nets, options):
    second = {f"tap2{key[3:]}": value for key, value in nets.TAPS.items()} | {"tap2_side": "lv", "tap2_step_percent": 1}
    net = nets.substation(second | {"parallel": 2})
    net.trafo["leakage_resistance_ratio_hv"], net.trafo["leakage_reactance_ratio_hv"] = 0.2, 0.7
    pp.create_xward(net, 24, 1, 0.2, 0.1, 0.3, 1, 9, 1.0)
    pp.create_dcline(net, 5, 40, 2, 1.5, 0.01, 1.02, 0.99)
    pp.set_user_pf_options(net, **options)
    assert_same_power_flow(pp, net)
    assert tieline.read_grid(net).notes == ("dcline 0: modelled as a generator at each end",)


@pytest.mark.parametrize(
    "name", ["example_multivoltage", "mv_oberrhein", "create_cigre_network_lv", "case118", "case300"]
)
def test_published_networks(pp, name):
    import pandapower.networks

    assert_same_power_flow(pp, getattr(pandapower.networks, name)())


def test_its_json_gives_the_same_grid_and_scan(pp, nets, net, tmp_path):
    pp.to_json(nets.add_meters(net), str(path := tmp_path / "net.json"))
    grid, saved = tieline.read_grid(net), tieline.read_grid(path)
    scans = tieline.read_measurements(net, grid), tieline.read_measurements(path, saved)
    for ours, theirs in (grid.buses, saved.buses), (grid.branches, saved.branches), scans:
        for name, values in ours.columns().items():
            assert getattr(theirs, name).tolist() == pytest.approx(values.tolist(), nan_ok=True)
    assert (saved.areas, saved.buses.x[0], saved.buses.y[0]) == (("north", "south"), 3, 2.5)
    trafo = saved.branches.take([saved.branch_row["trafo-4"]])
    assert np.r_[trafo.tap_min, trafo.tap_step, trafo.tap_max] == pytest.approx(
        trafo.tap / 1.03 * [0.925, 0.015, 1.075]
    )


@pytest.mark.parametrize("method", ["exact", "central"])
def test_exact_readings_give_its_power_flows_tables(nets, net, method):
    ours = tieline.estimate_pandapower(nets.add_meters(net), method=method)
    assert_same_tables(ours, net)
    assert net.get("res_bus_est") is None or net.res_bus_est.empty
    tieline.estimate_pandapower(net, store=True)
    assert net.res_bus_est.vm_pu[40] == pytest.approx(net.res_bus.vm_pu[40])


def test_noisy_readings_give_its_estimators_tables(pp, nets, net):
    from pandapower.estimation import estimate
    from pandapower.toolbox import drop_buses, drop_trafos

    # It holds a loose end only nearly to zero injection, and makes one meter of two on fused buses.
    net.switch = net.switch.iloc[:0]
    drop_buses(net, [24, 41])
    drop_trafos(net, [6], table="trafo3w")
    pp.create_line_from_parameters(net, 21, 22, 1, 0.1, 0.3, 200, 0.4)
    ours = tieline.estimate_pandapower(nets.add_meters(net, noise=1), bad_data="off")
    assert estimate(net, tolerance=1e-10, algorithm="wls_with_zero_constraint", zero_injection="aux_bus")
    assert np.abs(net.res_bus_est.vm_pu - net.res_bus.vm_pu).max() > 1e-5
    assert_same_tables(ours, net, "_est")


def test_meters_on_appliances_angles_and_sides_by_bus(pp, nets, net):
    pp.create_xward(net, 24, 1, 0.2, 0.1, 0.3, 1, 9, 1.0)
    net.switch.z_ohm = 0.0
    nets.add_meters(net)
    net.measurement = net.measurement.query("element_type != 'bus' or measurement_type == 'v'").copy()
    meter = {
        (table, index): pp.create_measurement(net, "p", table, net[f"res_{table}"].p_mw[index], 0.03, index)
        for table, index in [("load", 0), ("sgen", 0), ("ext_grid", 0), ("load", 3), ("shunt", 0)]
    }
    line = net.res_line.loc[28]
    pp.create_measurement(net, "va", "bus", net.res_bus.va_degree[20], 0.01, 20)
    pp.create_measurement(net, "q", "line", line.q_to_mvar, 0.01, 28, side=8)
    angle = line.va_from_degree - np.degrees(np.arctan2(line.q_from_mvar, line.p_from_mw))
    pp.create_measurement(net, "ia", "line", angle, 0.1, 28, side=5)
    ours = tieline.estimate_pandapower(net, bad_data="off")
    assert ours.result.objective < 1e-8
    assert ours.res_bus_est.va_degree.tolist() == pytest.approx(net.res_bus.va_degree.tolist(), abs=1e-6, nan_ok=True)
    verdict = dict(zip(ours.result.measurements.id, ours.result.measurements.verdict, strict=True))
    assert verdict[f"{meter['sgen', 0]}+{meter['load', 0]}"] != "unused"
    assert verdict[str(meter["load", 3])] == verdict[str(meter["shunt", 0])] == "unused"


def test_what_would_make_the_estimate_wrong_is_refused_at_once(pp, net):
    net.impedance.loc[0, "xtf_pu"] = 0.2
    pp.create_tcsc(net, 3, 5, 1, -10, 5, 140)
    with pytest.raises(tieline.InputError, match=r"(?s)impedance-0: .*by direction.*tcsc-0: a controlled series"):
        tieline.read_grid(net)


def test_extended_wards_dc_lines_and_idle_shunts_are_in_the_tables_as_in_its_power_flow(pp, nets, net):
    pp.create_xward(net, 24, 1, 0.2, 0.1, 0.3, 1, 9, 1.0)
    pp.create_xward(net, 21, 0, 0, 0, 0, 2, 30, 1.03)
    pp.create_xward(net, 21, 0.5, 0, 0, 0.1, 0, 20, 0.99)
    pp.create_dcline(net, 5, 40, 2, 1.5, 0.01, 1.02, 0.99)
    pp.create_shunt(net, 20, 0.5, index=7)
    pp.create_shunt(net, 22, 3, in_service=False)
    nets.add_meters(net)
    net.measurement = net.measurement.query("element_type != 'bus' or element not in (5, 40)")
    ours = tieline.estimate_pandapower(net, store=True)
    # Its power flow leaves a DC line out of res_bus. Its estimator cannot, since the line's power is not known.
    for bus, end in (5, "from"), (40, "to"):
        net.res_bus.loc[bus, ["p_mw", "q_mvar"]] += net.res_dcline.loc[0, [f"p_{end}_mw", f"q_{end}_mvar"]].to_numpy()
    assert_same_tables(ours, net)
    assert all(net[name] is table for name, table in vars(ours).items() if name != "result")


def test_switches_that_it_leaves_blank_carry_what_lies_behind_them(pp, nets):
    net = nets.feeder()
    pp.create_load(net, behind := pp.create_bus(net, 20), 2, 1)
    pp.create_switch(net, 2, behind, "b")
    switch = tieline.estimate_pandapower(nets.add_meters(net)).res_switch_est.loc[0]
    assert switch[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]].tolist() == pytest.approx([2, 1, -2, -1])
    assert switch.i_ka == pytest.approx(np.hypot(2, 1) / (np.sqrt(3) * 20 * net.res_bus.vm_pu[2]))


def test_a_shunt_that_is_found_to_be_on_another_step_is_given_as_found(pp, nets, net):
    nets.add_meters(net)
    pp.create_measurement(net, "q", "bus", 0, 0.05, 20)  # with only one, the meter would take the blame
    net.shunt.step = 6
    ours = tieline.estimate_pandapower(net)
    assert ours.result.parameters.name.tolist() == ["shunt_mvar"]
    assert ours.res_shunt_est.q_mvar[0] == pytest.approx(net.res_shunt.q_mvar[0], abs=0.01)
    assert ours.res_bus_est.q_mvar[20] == pytest.approx(net.res_bus.q_mvar[20], abs=0.01)


def test_unequal_phases_are_summed_with_a_note(pp, nets):
    net = nets.feeder()
    pp.create_asymmetric_load(net, 1, 0.5, 1, 0, 0.1, 0.2, 0.4, scaling=0.8)
    pp.create_asymmetric_sgen(net, 2, 0.3, 0, 0, type="delta")
    pp.create_asymmetric_load(net, 2, 0.1, 0.1, 0.1)
    assert_same_power_flow(pp, net)
    notes = [note.partition(": its phases differ")[0] for note in tieline.read_grid(net).notes]
    assert notes == ["asymmetric_load 0", "asymmetric_sgen 0"]


IDLE = {
    "load": [("load", 0)],
    "scaled to nothing": [("load", 1, 1, 0, 0, 0, 0, np.nan, None, 0)],
    "loads that cancel": [("load", 1, 0.5), ("load", -1, -0.5)],
    "load and storage that cancel": [("load", 1), ("storage", -1, 5)],
    "phases that cancel": [("asymmetric_load", 1, -1)],
    "generator by phase": [("asymmetric_sgen",)],
    "storage": [("storage", 0, 5)],
    "motor": [("motor", 0, 0.9)],
    "sgen": [("sgen", 0)],
    "ward": [("ward", 0, 0, 0, 0)],
    "svc": [("svc", 1, -10, 1, 140)],
}


@pytest.mark.parametrize("appliances", IDLE.values(), ids=IDLE)
def test_an_idle_appliance_is_no_zero_injection(pp, nets, appliances):
    net = nets.feeder()
    pp.create_load(net, 1, 2, 0.5)
    nets.add_meters(net).load.loc[1, "in_service"] = False
    assert tieline.estimate_pandapower(net, zero_injection=True).res_bus_est.p_mw[1] == pytest.approx(0, abs=1e-6)
    for kind, *values in appliances:
        getattr(pp, f"create_{kind}")(net, 1, *values)
    assert tieline.estimate_pandapower(net, zero_injection=True).res_bus_est.p_mw[1] == pytest.approx(2)


def test_loads_that_cancel_across_a_closed_switch_are_no_zero_injection(pp, nets):
    net = nets.feeder()
    pp.create_switch(net, 1, section := pp.create_bus(net, 20), "b")
    pp.create_loads(net, [1, section], [3, -1])
    nets.add_meters(net).load.loc[1, "p_mw"] = 1
    assert tieline.estimate_pandapower(net, zero_injection=True).res_bus_est.p_mw[1] == pytest.approx(3)


def test_an_idle_load_feeds_no_island(pp, nets):
    net = nets.feeder()
    pp.create_load(net, 1, 0)
    net.line.loc[0, "in_service"] = False
    assert_same_power_flow(pp, net)
