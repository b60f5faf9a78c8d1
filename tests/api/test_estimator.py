import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest

import tieline
from tests.reference import plan_of
from tieline.simulation.meters import simulate

GRID = tieline.read_grid("ieee30")
SCAN = simulate(GRID)


def test_the_public_names():
    names = [
        "Client",
        "Estimator",
        "Grid",
        "InputError",
        "Measurements",
        "NodeError",
        "Result",
        "estimate",
        "estimate_linear",
        "estimate_pandapower",
        "read_grid",
        "read_linear",
        "read_measurements",
        "read_series",
        "write_result",
    ]
    assert tieline.__all__ == names
    assert all(getattr(tieline, name).__doc__ for name in names)


def test_a_result_is_strict_json_in_the_order_of_its_inputs():
    result = json.loads(json.dumps(tieline.estimate(GRID, SCAN, areas=4).to_dict(), allow_nan=False))
    assert (result["format"], result["areas"], result["missing_areas"]) == (1, ["1", "2", "3", "4"], [])
    for name, table in ("buses", GRID.buses), ("branches", GRID.branches), ("measurements", SCAN):
        assert [row["id"] for row in result[name]] == table.id.tolist()


def test_it_works_inside_a_running_event_loop():
    async def notebook():
        return tieline.estimate(GRID, SCAN)

    assert asyncio.run(notebook()).converged


def test_a_later_scan_leaves_an_earlier_result_alone():
    estimator = tieline.Estimator(GRID)
    first = estimator.run(SCAN)
    before = first.to_dict()
    estimator.run(simulate(GRID, seed=1))
    assert first.to_dict() == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "magic"}, "method must be one of"),
        ({"tolerance": 0}, "positive number"),
        ({"tolerance": float("nan")}, "positive number"),
        ({"uncertainty": "no"}, "true or false"),
        ({"tolerence": 1}, "unknown option 'tolerence'"),
        ({"areas": 2.5}, "number or a partition file"),
        ({"areas": 31}, "30"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(tieline.InputError, match=cause):
        tieline.estimate(GRID, SCAN, **options)


@pytest.mark.parametrize("method", ["central", "exact"])
def test_a_bad_scan_is_refused_and_the_estimator_carries_on(method):
    estimator = tieline.Estimator(GRID, method=method)
    expected = estimator.run(SCAN).objective
    for scan, cause in (plan_of("vm 99"), "no bus '99'"), (SCAN.replace(sigma=-1), "sigma is negative"):
        with pytest.raises(tieline.InputError, match=cause):
            estimator.run(scan)
        assert estimator.run(SCAN).objective == pytest.approx(expected)


def test_options_may_be_numpy_numbers():
    assert tieline.estimate(GRID, SCAN, threshold=np.int64(6), tolerance=np.float32(1e-6)).converged


def test_a_grid_that_was_not_read_is_refused():
    with pytest.raises(tieline.InputError, match="expected a Grid"):
        tieline.read_measurements([], "ieee14")


def test_a_scan_is_looked_up_again_in_another_network():
    grid = tieline.read_grid("ieee14")
    scan = simulate(grid)
    before = tieline.estimate(grid, scan, method="central")
    order = np.arange(len(grid.branches))[::-1]
    after = tieline.estimate(replace(grid, branches=grid.branches.take(order)), scan, method="central")
    np.testing.assert_allclose(after.buses.vm_pu, before.buses.vm_pu, atol=1e-9)
    renamed = replace(grid, buses=grid.buses.replace(id=["one", *grid.buses.id[1:]]))
    with pytest.raises(tieline.InputError, match="no bus '1'"):
        tieline.estimate(renamed, scan, method="central")
