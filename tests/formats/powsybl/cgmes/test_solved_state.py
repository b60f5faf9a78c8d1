"""Each sample's solved state is worked out here from the circuit, and our model must balance at it."""

from cmath import rect
from math import radians

import numpy as np
import pytest

from tests.formats.powsybl.samples import noted
from tieline.formats.balance import mismatches

pytestmark = pytest.mark.slow
A, B = rect(1.03, 0.02), rect(0.99, -0.03)


def solve(model, ratio=1, at_a=0, at_b=0, turn=1):
    """A ratio at A, then 0.1 p.u. to B, with admittances to earth at its ends. B's angle is turned by `turn`."""
    inner = A / ratio
    current = (inner - B) / 0.1j
    model.machine("machine", "A", -1)
    model.load("load", "B", 1)
    model.solve(A=A, B=B * turn)
    model.draws("machine", -100 * inner * np.conj(current + at_a * inner))
    model.draws("load", 100 * B * np.conj(current - at_b * B))


def assert_balanced(grid):
    excess = mismatches(grid).excess
    assert np.isfinite(excess).sum() >= 2
    assert np.nanmax(np.abs(excess)) < 1e-5


def test_loads_and_machines_have_their_solved_power(model, read_model):
    model.line("line", "AB")
    solve(model)
    assert_balanced(read_model(model))


def test_where_the_solution_does_not_reach_the_schedule_and_a_flat_voltage_stay(model, read_model):
    model.load("load", "B", 5)
    model.solve(A=A, B=0)
    model.draws("load", 0)
    buses = read_model(model).buses
    (row,) = buses.load_mw.nonzero()[0]
    assert (buses.load_mw[row], buses.vm_pu[row], buses.va_deg[row]) == (5, 1, 0)


def test_a_tap_stands_at_its_solved_position(model, read_model):
    model.transformer("it", "AB")
    end = {"RatioTapChanger_TransformerEnd": "#it-end1"}
    model.tap_changer("RatioTapChanger", "tap", end, 0, RatioTapChanger_stepVoltageIncrement=1)
    model.define("SV", "SvTapStep", "step", SvTapStep_TapChanger="#tap", SvTapStep_position=3)
    solve(model, ratio=1.03)
    assert_balanced(grid := read_model(model))
    assert noted(grid, "stand at their solved positions, not their scheduled ones: it")


def test_a_shunt_has_its_solved_sections(model, read_model):
    model.line("line", "AB")
    model.shunt("it", "B")
    values = {"SvShuntCompensatorSections_ShuntCompensator": "#it", "SvShuntCompensatorSections_sections": 3}
    model.define("SV", "SvShuntCompensatorSections", "sections", **values)
    solve(model, at_b=0.3j)
    assert_balanced(read_model(model))


@pytest.mark.parametrize("shares", [(1, 0), (0.5, 0.5)])
def test_the_magnetising_admittance_lies_where_it_was_solved(model, read_model, shares):
    model.transformer("it", "AB", siemens=-5e-4)
    solve(model, at_a=-0.05j * shares[0], at_b=-0.05j * shares[1])
    assert_balanced(read_model(model))


@pytest.mark.parametrize("buses", ["AB", "ABC"])
@pytest.mark.parametrize(
    ("clocks", "lag"), [((0, 5, 0), 150), ((0, 11, 0), -30), ((1, 0, 0), -30), ((0, 5, 0), 0), ((0, 1, 0), 0)]
)
def test_a_vector_group_shifts_the_phase_if_it_did_in_the_solved_state(model, read_model, buses, clocks, lag):
    if "C" in buses:
        model.bus("C")
        model.solve(C=(A + B) / 2 * rect(1, radians(30 * clocks[0])))
    model.transformer("it", buses, clocks=clocks)
    solve(model, turn=rect(1, -radians(lag)))
    assert_balanced(grid := read_model(model))
    assert bool(noted(grid, "vector groups are left out")) == (lag == 0)


@pytest.mark.parametrize(("flow", "expected"), [(47 + 2j, 47 + 2j), (0, 48 + 3j), (None, 48 + 3j)])
def test_a_converter_with_no_solved_flow_has_its_power_from_the_ssh(model, read_model, flow, expected):
    model.dc_link("AB")
    model.solve(A=A, B=B)
    if flow is not None:
        model.draws("sending", flow)
    files = model.files()
    files["SSH"] = (
        files["SSH"].replace("Converter.p>0<", "Converter.p>48<", 1).replace("Converter.q>0<", "Converter.q>3<", 1)
    )
    generators = read_model(files).generators
    assert (generators.id[1], -complex(generators.p_mw[1], generators.q_mvar[1])) == ("sending", expected)
