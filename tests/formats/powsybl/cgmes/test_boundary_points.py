import numpy as np
import pytest

from tests.formats.powsybl.samples import Cgmes, noted, row_of
from tieline.model.matrices import islands

pytestmark = pytest.mark.slow


@pytest.fixture
def model(model):
    model.bus("X", boundary=True)
    return model


def drawn(grid):
    running = grid.generators.take(grid.generators.in_service)
    return grid.buses.load_mw.sum() - running.p_mw.sum()


@pytest.mark.parametrize("lines", [["AX"], ["XA"], ["AX", "BX"]])
def test_a_line_to_the_boundary_is_charged_at_both_ends(model, read_model, lines):
    for name in lines:
        model.line(name, name, siemens=1e-3)
    grid = read_model(model)
    np.testing.assert_allclose(grid.branches.end_admittance[:, [grid.branch_row[name] for name in lines]], 0.05j)


@pytest.mark.parametrize("regulates", [False, True])
def test_a_boundary_point_draws_all_that_is_in_service_there(model, read_model, regulates):
    model.line("line", "AX")
    model.injection("first", "X", 30, EquivalentInjection_regulationCapability=regulates)
    assert drawn(read_model(model)) == 30
    model.load("second", "X", 7)
    assert drawn(read_model(model)) == 37
    model.take_out("first")
    assert drawn(grid := read_model(model)) == 7
    assert not noted(grid, "left out")
    model.take_out("line")
    assert drawn(read_model(model)) == 0


@pytest.mark.parametrize("ends", ["AX", "XA"])
def test_a_boundary_point_has_its_solved_voltage_and_power_or_else_no_voltage(model, read_model, ends):
    model.line("line", ends)
    model.injection("beyond", "X", 30)
    model.solve(A=1.02)
    buses = (grid := read_model(model)).buses
    point = grid.branches.to_bus[grid.branch_row["line"]]
    assert (buses.vm_pu[point], buses.va_deg[point], buses.load_mw[point]) == (1, 0, 30)
    model.solve(X=0.99)
    model.draws("beyond", 33)
    buses = read_model(model).buses
    assert (buses.vm_pu[point], buses.load_mw[point]) == (pytest.approx(0.99), 33)
    assert buses.vm_pu[grid.branches.from_bus[grid.branch_row["line"]]] == pytest.approx(1.02)


def test_a_transformer_at_the_boundary_is_named(model, read_model):
    model.transformer("it", "AX")
    assert noted(read_model(model), "read as lines without their ratio: it")


def test_two_lines_of_one_model_meet_at_their_boundary_point(model, read_model):
    model.line("first", "AX")
    model.line("second", "BX")
    model.injection("beyond", "X", 30)
    grid = read_model(model)
    assert (len(set(islands(grid))), drawn(grid)) == (1, 30)
    assert {"first/boundary", "second/boundary"} <= set(grid.buses.id)


@pytest.mark.parametrize("node_breaker", [False, True])
def test_without_the_boundary_set_each_tie_line_keeps_its_own_point(read_model, node_breaker):
    model = Cgmes(node_breaker)
    model.define("EQ", "GeographicalRegion", "country")
    model.define("EQ", "SubGeographicalRegion", "abroad", SubGeographicalRegion_Region="#country")
    model.define("EQ", "Substation", "far", Substation_Region="#abroad")
    model.define("EQ", "VoltageLevel", "beyond", VoltageLevel_Substation="#far", VoltageLevel_BaseVoltage="#kv")
    model.bus("C", level="beyond")
    for point, ends in ("X", "AC"), ("Y", "BC"):
        model.bus(point, boundary=True)
        for end in ends:
            model.line(end + point, end + point)
    grid = read_model({name: text for name, text in model.files().items() if not name.endswith("_BD")})
    a, x, b, y = grid.branches.to_bus[[grid.branch_row[name] for name in ("AX", "CX", "BY", "CY")]]
    assert a == x != b == y
    assert grid.buses.junction[[x, y]].all()


def test_a_line_that_is_open_at_the_boundary_is_charged_from_its_other_end(model, read_model):
    model.line("line", "AX", connected=None)
    model.state("SSH", "Terminal", "line-1", ACDCTerminal_connected=True)
    model.state("SSH", "Terminal", "line-2", ACDCTerminal_connected=False)
    model.injection("beyond", "X", 30)
    grid = read_model(model)
    row, island = grid.branch_row["line"], islands(grid)
    assert (grid.buses.id[grid.branches.to_bus[row]], drawn(grid)) == ("line/open", 0)
    assert island[grid.bus_row["line/open"]] == island[row_of(grid, "A")]


def test_a_line_that_is_open_at_both_ends_is_charged_from_neither(model, read_model):
    model.line("line", "AX", connected=False)
    grid = read_model(model)
    assert (islands(grid) == islands(grid)[grid.bus_row["line/open"]]).sum() == 1 + model.node_breaker
