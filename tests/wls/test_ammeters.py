import numpy as np
import pytest

import tieline
from benchmarks.model_errors import changed, named
from tests.reference import phasors, plan_of, small_grid
from tieline.model.measurements import Measurements
from tieline.simulation.meters import simulate
from tieline.simulation.plans import meter_plan
from tieline.simulation.power_flow import power_flow


def feeder(guess_mw, guess_sigma, areas):
    """A bus that exports 80 MW, of which there is an ammeter's reading and a guess."""
    grid = small_grid([(1, 2)], [0, -80], areas)
    scan = simulate(grid, plan_of("vm 1", "pq 2", "im 1 1"), noise=0)
    guessed = scan.id == "p 2"
    return grid, scan.replace(
        value=np.where(guessed, guess_mw, scan.value), sigma=np.where(guessed, guess_sigma, scan.sigma)
    )


@pytest.mark.parametrize("areas", ["AA", "AB"])
def test_a_flow_that_fits_either_way_is_ambiguous_and_its_error_bar_covers_both(areas):
    result = tieline.estimate(*feeder(-10, 100, areas))
    flow, sigma = result.branches.p_to_mw[0], result.branches.p_to_sigma_mw[0]
    assert named(result, "ambiguous_flow") == ["1"]
    assert abs(flow) == pytest.approx(80, abs=3)
    assert abs(flow - 80) < 2 * sigma
    assert abs(flow + 80) < 2 * sigma


def test_a_guess_that_settles_the_direction_leaves_no_doubt():
    result = tieline.estimate(*feeder(60, 20, "AB"))
    assert not result.findings
    assert result.branches.p_to_mw[0] == pytest.approx(80, abs=1)
    assert result.branches.p_to_sigma_mw[0] < 3


def test_the_other_direction_is_tried_before_anything_is_blamed():
    """The guess leans to an import, but the voltage's rise shows an export."""
    grid = small_grid([(1, 2)], [0, -80], r_pu=0.02, x_pu=0.2)
    plan = plan_of("vm 1", "pq 2", "im 1 1", "im 2 1", "vm 2")
    scan = simulate(grid, plan.replace(sigma=np.where(plan.id == "p 2", 10, plan.sigma)), noise=0)
    guessed = scan.id == "p 2"
    result = tieline.estimate(
        grid, scan.replace(value=np.where(guessed, -40, scan.value), sigma=np.where(guessed, 60, scan.sigma))
    )
    assert not result.findings
    assert phasors(result) == pytest.approx(power_flow(grid), abs=1e-3)


def test_ammeters_do_not_hide_a_trip():
    grid = tieline.read_grid("ieee118")
    ends = zip(grid.buses.id[grid.branches.to_bus], grid.branches.id, strict=True)
    plan = Measurements.concatenate([meter_plan(grid), plan_of(*(f"im {bus} {branch}" for bus, branch in ends))])
    result = tieline.estimate(grid, simulate(changed(grid, 7, "in_service", False), plan))
    assert [(finding.kind, finding.element) for finding in result.findings] == [("wrong_status", "8")]
