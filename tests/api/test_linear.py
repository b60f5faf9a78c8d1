"""Linear networks against dense solutions of the same objectives, all areas' rows stacked."""

import json

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import least_squares

from tieline import InputError, estimate_linear, read_linear

CASE = read_linear("sihag14")


def stacked(network):
    network = read_linear(network)
    names, rows = list(network.holders()), []
    for area in network.areas:
        block = np.zeros((len(area.matrix), len(names) + 1))
        block[:, [*map(names.index, area.states), -1]] = np.column_stack([area.matrix, area.readings])
        rows.append((block / area.sigmas[:, None])[~np.isnan(area.readings)])
    return np.vstack(rows)[:, :-1], np.vstack(rows)[:, -1]


def simulated(seed, lost=(), errors=None, sigma=0.01):
    """The bundled network with fresh readings. `lost` holds (sensor, state), and `errors` is by sensor."""
    random = np.random.default_rng(seed)
    truth = dict(zip(CASE.holders(), random.permutation(np.linspace(0.5, 4, 19)), strict=True))
    areas = []
    for area in CASE.areas:
        sees = [[(sensor, state) not in lost for state in area.states] for sensor in area.sensors]
        readings = area.matrix * sees @ [truth[state] for state in area.states] + random.normal(0, sigma, len(sees))
        readings += [(errors or {}).get(sensor, 0) for sensor in area.sensors]
        names = {"id": area.id, "states": area.states, "sensors": area.sensors}
        areas.append(names | {"H": area.matrix, "readings": readings, "sigmas": sigma})
    return {"areas": areas}, np.array(list(truth.values()))


def random_network(seed):
    """Up to six areas, few of them observable alone, with states held by any number of them."""
    random = np.random.default_rng(seed)
    truth, areas = random.normal(size=14), []
    for k in range(random.integers(1, 7)):
        states = random.choice(14, random.integers(1, 7), replace=False)
        matrix = random.integers(-1, 3, (random.integers(0, 6), len(states)))
        sigmas = random.uniform(0.01, 0.1, len(matrix))
        readings = matrix @ truth[states] + random.normal(0, sigmas)
        readings[random.random(len(matrix)) < 0.1] = np.nan
        areas.append({"id": k, "states": states, "H": matrix, "readings": readings, "sigmas": sigmas})
    return {"areas": areas}


def area(name, states, matrix, readings, sigmas=0.1):
    return {"id": name, "states": list(states), "H": matrix, "readings": readings, "sigmas": sigmas}


@pytest.mark.parametrize("penalty", [None, 100])
def test_the_bundled_case_reaches_least_squares_and_counts_its_traffic(penalty):
    matrix, readings = stacked(CASE)
    states, [objective], *_ = np.linalg.lstsq(matrix, readings)
    result = estimate_linear("sihag14", penalty=penalty)
    np.testing.assert_allclose(result.states.value, states, atol=1e-6)
    assert result.objective == pytest.approx(objective, rel=1e-6)
    assert (result.degrees_of_freedom, result.bad_data_detected, result.findings) == (21, False, [])
    # Four pairs of areas share states, and each iteration costs every pair a request and a reply.
    assert result.traffic.bytes > 8 * result.traffic.messages >= 8 * 2 * 4 * result.iterations > 0


@pytest.mark.parametrize("seed", range(20))
def test_exactly_the_states_that_the_readings_determine_have_values(seed):
    matrix, readings = stacked(network := random_network(seed))
    free = null_space(matrix)
    known = np.linalg.norm(free, axis=1) < 1e-9
    result = estimate_linear(network)
    assert (result.converged, result.observable) == (known.any(), known.all())
    assert result.states.observable.tolist() == known.tolist()
    expected = np.where(known, np.linalg.lstsq(matrix, readings)[0], np.nan)
    np.testing.assert_allclose(result.states.value, expected, atol=1e-6)
    assert result.degrees_of_freedom == len(matrix) - len(free) + free.shape[1]
    json.dumps(result.to_dict(), allow_nan=False)


def test_the_units_of_states_and_readings_do_not_matter():
    network, _ = simulated(0)
    expected = estimate_linear(network).states.value
    units = dict(zip(CASE.holders(), np.logspace(-12, 12, 19), strict=True))
    for part, unit in zip(network["areas"], [1e-12, 1, 1e12, 1e3], strict=True):
        part["H"] = part["H"] * unit / [units[state] for state in part["states"]]
        part["readings"], part["sigmas"] = part["readings"] * unit, part["sigmas"] * unit
    np.testing.assert_allclose(estimate_linear(network).states.value / list(units.values()), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{"max_rounds": 3}, {"penalty": 1e14, "max_rounds": 200}])
def test_a_short_run_or_a_crawl_is_not_called_converged(options):
    result = estimate_linear(CASE, **options)
    assert not result.converged
    assert np.isnan([*result.states.value, *result.sensors.estimate, result.objective]).all()
    assert [finding.kind for finding in result.findings] == ["not_converged"]


@pytest.mark.parametrize("size", [0.3, 1e4])
def test_sparse_bad_data_gives_hubers_estimate_and_names_the_readings(size):
    network, truth = simulated(1, errors={"node 2": size, "edge 12-13": -size})
    matrix, readings = stacked(network)
    exactly = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    centred = readings - matrix @ truth
    fit = least_squares(lambda x: matrix @ x - centred, 0 * truth, lambda _: matrix, loss="huber", f_scale=4, **exactly)
    result = estimate_linear(network, robust="bad-data", threshold=4)
    np.testing.assert_allclose(result.states.value, truth + fit.x, atol=1e-5)
    assert result.sensors.id[result.sensors.verdict != "good"].tolist() == ["node 2", "edge 12-13"]
    assert [finding.kind for finding in estimate_linear(network).findings] == ["poor_fit"]


@pytest.mark.slow
def test_a_reading_that_is_absurdly_large_is_only_one_more_bad_reading():
    modest, absurd = (simulated(1, errors={"node 2": size})[0] for size in (1, 1e30))
    expected = estimate_linear(modest, robust="bad-data").states.value
    np.testing.assert_allclose(estimate_linear(absurd, robust="bad-data").states.value, expected, atol=1e-6)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
def test_areas_that_read_nearly_the_same_sum_give_the_right_answer_or_none(gap):
    areas = [area("x", "ab", [[1, 1]], [3]), area("y", "ab", [[1, 1 + gap]], [3 + 2 * gap])]
    result = estimate_linear({"areas": areas}, max_rounds=100)
    assert result.converged or gap < 1e-2
    np.testing.assert_allclose(result.states.value, [1, 2] if result.converged else np.nan, atol=1e-4)


def test_two_readings_that_contradict_each_other_leave_their_state_without_a_value():
    areas = [area("x", "ab", [[1, 0], [0, 1]], [1, 2]), area("y", "a", [[1]], [5])]
    result = estimate_linear({"areas": areas}, robust="bad-data")
    np.testing.assert_allclose(result.states.value, [np.nan, 2])
    assert result.sensors.verdict.tolist() == ["suspect", "good", "suspect"]


@pytest.mark.parametrize("robust", ["greedy", "relaxed"])
def test_faulty_sensors_are_named_and_the_true_model_is_fitted(robust):
    lost = {("edge 1-2", "1-2"), ("edge 6-12", "6-12")}
    network, _ = simulated(2, lost)
    result = estimate_linear(network, robust=robust)
    assert {(fault.sensor, fault.state) for fault in result.faults if fault.certain} == lost
    assert set(result.sensors.id[result.sensors.verdict != "good"]) == {"edge 1-2", "edge 6-12"}
    for part in network["areas"]:
        part["H"] = part["H"] * [
            [(sensor, state) not in lost for state in part["states"]] for sensor in part["sensors"]
        ]
    np.testing.assert_allclose(result.states.value, np.linalg.lstsq(*stacked(network))[0], atol=1e-6)
    assert not estimate_linear(simulated(2)[0], robust=robust).faults


def test_the_greedy_search_tells_which_of_a_sensors_states_it_has_lost():
    lost = {("node 2", "2-5"), ("node 4", "4-7"), ("node 9", "9-14"), ("node 6", "6-11")}
    result = estimate_linear(simulated(3, lost)[0], robust="greedy")
    assert {(fault.sensor, fault.state) for fault in result.faults} == lost


def test_a_fault_that_another_would_explain_is_not_certain():
    matrix = [[1, 0], [1, 0], [0, 1], [0, 1], [1, 1]]
    result = estimate_linear({"areas": [area("x", "ab", matrix, [3] * 5)]}, robust="greedy")
    assert [(fault.sensor, fault.certain) for fault in result.faults] == [("5", False)]


@pytest.mark.parametrize("options", [{"robust": True}, {"threshold": 3}, {"penalty": -1}, {"max_rounds": 0.5}])
def test_options_that_cannot_be_honoured_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        estimate_linear(CASE, **options)
