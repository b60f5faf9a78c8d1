"""The same call is made of pandapower's `estimate` and of ours."""

import copy

import numpy as np
import pytest

import tieline

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
HELD = "wls_with_zero_constraint"


@pytest.fixture(scope="module")
def metered():
    """Buses 1 and 2 have no appliance, and bus 3 an idle load. Of those, only bus 2 has power meters."""
    pp = pytest.importorskip("pandapower")
    from tests.formats.tools import nets

    net = nets.feeder(5)
    pp.create_load(net, 3, 0)
    net.load.index = net.load.bus.to_numpy()  # its no_inj_bus overlooks a load whose index is not its bus's
    meters = nets.add_meters(net, noise=1).measurement.query("measurement_type != 'i'")
    net.measurement = meters.query("element_type != 'bus' or measurement_type == 'v' or element not in (1, 3)")
    return net


@pytest.fixture
def net(metered):
    return copy.deepcopy(metered)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((), {}),
        (("wls", "flat", 1e-9, 20, "aux_bus", "all", False), {}),
        (("wls", "results"), {"zero_injection": None, "calculate_voltage_angles": True}),
        ((), {"init": "slack", "fuse_buses_with_bb_switch": None, "calculate_voltage_angles": False}),
        (("irwls",), {"estimator": "WLS", "fuse_buses_with_bb_switch": [1]}),
        ((HELD,), {"zero_injection": "no_inj_bus"}),
        ((HELD,), {"zero_injection": "zero_pwr_bus"}),
        ((HELD, "flat", 1e-9, 50, [2, 3]), {}),
        ((HELD,), {"zero_injection": np.array([3])}),
    ],
)
def test_the_same_call_gives_the_same_estimate(net, arguments, options):
    from pandapower.estimation import estimate

    ours = tieline.estimate_pandapower(net, *arguments, **options)
    estimate(net, *arguments, **options)
    assert ours.res_bus_est.to_numpy() == pytest.approx(net.res_bus_est.to_numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("value", "held"),
    [
        (False, []),
        (True, [1, 2]),
        ("no_inj_bus", [1]),
        ("zero_pwr_bus", [1, 3]),
        ("auto", [1, 3]),
        ({2}, [2]),
        ([], []),
    ],
)
def test_each_form_of_zero_injection_holds_its_own_buses(net, value, held):
    power = tieline.estimate_pandapower(net, zero_injection=value).res_bus_est.p_mw
    assert power.index[power.abs() < 1e-7].tolist() == held


@pytest.mark.parametrize("rule", ["no_inj_bus", "zero_pwr_bus"])
def test_the_rules_allow_for_switches_dead_buses_and_extended_wards(metered, rule):
    import pandapower as pp

    from tests.formats.tools import nets

    net = nets.substation()
    pp.create_xward(net, 24, 1, 0.2, 0.1, 0.3, 1, 9, 1.0)
    pp.create_switch(net, 22, pp.create_bus(net, 20, zone="south"), "b")
    pp.create_bus(net, 20, zone="south")
    net.measurement = nets.add_meters(net).measurement.query("element_type != 'bus' or measurement_type == 'v'")
    ours = tieline.estimate_pandapower(net, zero_injection=rule)
    assert ours.res_bus_est.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), nan_ok=True)
    assert ours.result.objective < 1e-8


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"algorithm": "lp"}, "lav"),
        ({"algorithm": "opt", "estimator": "lav"}, "lav"),
        ({"algorithm": "irwls", "estimator": "shgm"}, "shgm"),
        ({"estimator": "huber"}, "huber"),
    ],
)
def test_the_algorithm_chooses_what_is_minimised(net, options, estimator):
    assert tieline.estimate_pandapower(net, **options).result.estimator == estimator


def test_the_answer_tells_of_success_as_its_own_does(net):
    from pandapower.estimation import estimate

    ours, theirs = tieline.estimate_pandapower(net), estimate(net)
    assert ours
    assert {key: ours[key] for key in theirs}["success"] is True
    assert ours["objective_function_value"] == ours.result.objective
    failed = tieline.estimate_pandapower(net, method="falcao", max_rounds=1)
    assert (bool(failed), failed["success"]) == (False, False)
    assert failed.res_bus_est.isna().all(axis=None)


def test_more_iterations_than_the_maximum_are_warned_of(net):
    with pytest.warns(UserWarning, match="beyond maximum_iterations"):
        tieline.estimate_pandapower(net, maximum_iterations=1)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("af-wls",), {}, "algorithm must be one of"),
        (("lp",), {"estimator": "wls"}, "with algorithm lp, estimator must be"),
        (("opt",), {"estimator": "qc"}, "estimator must be"),
        (("irwls",), {"estimator": "shgm", "a": 5}, "a has no meaning"),
        ((), {"opt_method": "TNC"}, "opt_method has no meaning"),
        ((), {"debug_mode": True}, "debug_mode has no meaning"),
        ((), {"init": "dc"}, "init must be one of"),
        ((), {"maximum_iterations": 0}, "maximum_iterations must be"),
        ((), {"zero_injection": "all"}, "zero_injection must be"),
        ((), {"zero_injection": 1}, "zero_injection must be"),
        ((), {"zero_injection": [False, True]}, "list of bus indices"),
        ((), {"zero_injection": [9]}, "no such bus"),
        ((), {"fuse_buses_with_bb_switch": "none"}, "fuse_buses_with_bb_switch must be"),
        ((), {"calculate_voltage_angles": False}, "always applies"),
        (("wls", "flat", 1e-6, 10, True), {}, "give it by name"),
        (("wls",), {"algorithm": "lp"}, "both by position and by name"),
        ((None,) * 8, {}, "only these may follow"),
    ],
)
def test_a_value_with_no_meaning_here_is_refused(net, arguments, options, cause):
    net.ext_grid.va_degree = 30.0
    with pytest.raises(tieline.InputError, match=cause):
        tieline.estimate_pandapower(net, *arguments, **options)
