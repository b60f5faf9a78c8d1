"""Hard scans from the separate simulator, with thin metering and exact zero injections."""

import pytest

import tieline
from benchmarks.model_errors import named
from benchmarks.ordinary_day import generator
from tests.bad_data.test_bad_data import having, kinds


@pytest.fixture
def estimated(shared):
    dirty = generator()

    def run(name, condition, seed):
        day = dirty.generate(name, dirty.CONDITIONS[condition], seed)
        grid = tieline.read_grid(day.grid)
        result = tieline.estimate(grid, tieline.read_measurements(day.rows(), grid), method="central")
        return day, result, dirty.score(day, result)

    return run


def test_an_open_tie_line_is_not_taken_for_an_area_out_of_step(estimated):
    day, result, _ = estimated("case118", "status3", 17)
    assert {*named(result, "wrong_status", "suspect_status")} == {*day.wrong_statuses}
    assert "area_out_of_step" not in kinds(result)


def test_nor_is_a_parameter_that_cannot_be_adopted(estimated):
    _, result, _ = estimated("case_RTS_GMLC", "tap", 10)
    assert result.bad_data_detected
    assert "area_out_of_step" not in kinds(result)


def test_a_critical_voltmeter_that_reads_zero_is_named(estimated):
    _, result, _ = estimated("case_RTS_GMLC", "zeroed", 36)
    assert "vm:308" in having(result, "suspect")


def test_the_angle_of_a_current_that_has_ceased_does_not_mislead(estimated):
    day, result, _ = estimated("case118", "mixed", 2)
    assert {*named(result, "wrong_status")} == {*day.wrong_statuses}


@pytest.mark.parametrize("seed", [43, 60])
def test_the_unfinished_step_of_a_rough_estimate_is_blamed_on_nothing(estimated, seed):
    _, _, score = estimated("case_RTS_GMLC", "mixed", seed)
    assert score["good_bad"] <= 1
    assert not score["status_false"]


@pytest.mark.slow
def test_pockets_that_blame_meters_of_one_critical_set_settle(estimated):
    _, result, score = estimated("case_ACTIVSg2000", "flipped", 2)
    assert "search_cut_short" not in kinds(result)
    assert score["coverage"] > 0.9


@pytest.mark.slow
def test_phasors_of_slightly_different_moments_are_noise(estimated):
    _, result, score = estimated("case_ACTIVSg2000", "mixed", 0)
    assert "rotated_phasors" not in kinds(result)
    assert score["coverage"] > 0.9
