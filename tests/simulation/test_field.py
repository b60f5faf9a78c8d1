import numpy as np
import pytest

from tieline.formats import read_grid
from tieline.simulation.field import Field
from tieline.simulation.load_curve import scaled
from tieline.simulation.meters import simulate
from tieline.simulation.ordinary_day import OrdinaryDay
from tieline.simulation.power_flow import power_flow


def test_by_default_the_day_is_ordinary_and_the_nodes_are_given_the_model():
    model = read_grid("ieee14")
    field = Field(model)
    moment = field.read(2)
    scan, truth = OrdinaryDay(model).scan(field.plan, 2, moment.load)
    assert np.array_equal(moment.scan.value, scan.value)
    assert np.array_equal(moment.truth, truth)
    assert all(np.isin(area.grid.branches.x_pu, model.branches.x_pu).all() for area in field.areas.values())


def test_a_clean_field_reads_the_model_itself():
    field = Field(read_grid("ieee14"), ordinary=False)
    moment = field.read(2)
    assert np.array_equal(moment.truth, power_flow(scaled(field.grid, moment.load)))
    assert np.array_equal(moment.scan.value, simulate(field.grid, seed=2, voltage=moment.truth).value)


def test_on_an_ordinary_day_a_meter_can_be_corrupted_and_a_line_opened():
    field = Field(read_grid("ieee14"), ordinary=True)
    meter, line = field.examples()
    plan, before = field.plan, field.read(1).scan.value
    assert (field.read(1, corrupted=[meter]).scan.value - before) / plan.sigma == pytest.approx(40 * (plan.id == meter))
    [flow] = np.flatnonzero((plan.branch == line) & (plan.kind == "p"))
    assert abs(field.read(1, opened=[line]).scan.value[flow]) < 5 * plan.sigma[flow] < abs(before[flow])
