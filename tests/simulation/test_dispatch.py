from dataclasses import replace

import numpy as np
import pytest

from tieline.formats import read_grid
from tieline.model.grid import Branches, Buses, Generators, Grid
from tieline.simulation.dispatch import shared_dispatch
from tieline.simulation.power_flow import NoPowerFlowError, power_flow


def injections(grid, voltage):
    """In MVA, from a dense admittance matrix that shares nothing with the power flow's."""
    matrix = np.diag(grid.buses.shunt_mw + 1j * grid.buses.shunt_mvar) / grid.base_mva
    for branch in grid.branches.take(grid.closed).records():
        series = 1 / complex(branch["r_pu"], branch["x_pu"])
        own = series + complex(branch["g_pu"], branch["b_pu"]) / 2
        ratio = branch["tap"] * np.exp(1j * np.radians(branch["shift_deg"]))
        ends = [branch["from_bus"], branch["to_bus"]]
        matrix[np.ix_(ends, ends)] += [[own / abs(ratio) ** 2, -series / ratio.conjugate()], [-series / ratio, own]]
    return voltage * (matrix @ voltage).conj() * grid.base_mva


def row(output, load, x_pu):
    """Buses in a row, with a generator wherever `output` is not None. The first is the reference."""
    count, at = len(load), [bus for bus, power in enumerate(output) if power is not None]
    return Grid(
        Buses.of(id=list("abcd"[:count]), reference=np.arange(count) == 0, load_mw=load),
        Branches.of(id=list("123"[: count - 1]), from_bus=range(count - 1), to_bus=range(1, count), x_pu=x_pu),
        Generators.of(id=list(map(str, at)), bus=at, p_mw=[output[bus] for bus in at]),
    )


def dispatched(grid):
    """What each bus generates, and the note, for a grid that one slack bus cannot balance."""
    with pytest.raises(NoPowerFlowError):
        power_flow(grid)
    moved, note = shared_dispatch(grid)
    return injections(grid, power_flow(moved, shared=True)).real + grid.buses.load_mw, note


@pytest.mark.parametrize(
    ("output", "expected"),
    [([10, 30, 60], [40, 120, 240]), ([100, 300, 600], [40, 120, 240]), ([0, 0, 0], [400 / 3] * 3)],
    ids=["shortfall", "surplus", "no schedule"],
)
def test_generators_share_the_slack_by_their_schedules(output, expected):
    generated, note = dispatched(row(output, [100, 150, 150], [0.5, 0.1]))
    assert generated == pytest.approx(expected)
    assert "share the slack" in note
    assert "moved" not in note


def test_output_is_moved_towards_the_load_where_its_share_would_not_get_there():
    generated, note = dispatched(row([200, 100], [0, 300], 0.6))
    # Σ ΔP² / P + 3 x f² is least where 0.6 * 3 * (2 - d) = d / 2 + d / 1. A droop of 1 leaves 59 degrees.
    assert generated == pytest.approx(np.array([200, 100]) + np.array([-100, 100]) * 3.6 / 3.3)
    assert "moved" in note


def test_no_generator_is_moved_below_zero():
    generated, _ = dispatched(row([100, 100], [-115, 315], 0.6))
    assert generated == pytest.approx([0, 200], abs=1e-6)


def test_set_voltages_are_raised_only_if_nothing_else_serves():
    # A line carries V² / 2x to a load with no reactive power: 250 MW at 1 p.u., and 275 MW at 1.05.
    generated, note = dispatched(row([100, None], [0, 260], 0.2))
    assert generated == pytest.approx([260, 0], abs=1e-6)
    assert "raised by 5%" in note
    with pytest.raises(NoPowerFlowError, match="even with the slack shared"):
        shared_dispatch(row([100, None], [0, 280], 0.2))


def test_a_closed_switch_changes_no_share():
    plain, switched = row([200, 100], [0, 300], 0.6), row([200, None, 100], [0, 300, 0], [0.6, 0])
    assert shared_dispatch(switched)[0].generators.p_mw == pytest.approx(shared_dispatch(plain)[0].generators.p_mw)


def test_each_island_shares_its_own_slack(islands):
    generated = injections(islands, power_flow(islands, shared=True)).real
    assert generated == pytest.approx([-20, 20, 14, 56, -70, 0, 0, 0])


def test_a_second_reference_takes_only_its_share():
    grid = row([10, 30], [100, 100], 0.1)
    grid = replace(grid, buses=grid.buses.replace(reference=True))
    assert injections(grid, power_flow(grid, shared=True)).real == pytest.approx([-50, 50])


@pytest.mark.parametrize("name", ["case39", "case300", pytest.param("case1354pegase", marks=pytest.mark.slow)])
def test_a_case_with_half_its_dispatch_and_flat_voltages_balances_at_every_bus(matpower_cases, name):
    grid = read_grid(matpower_cases / f"{name}.m")
    buses, generators = grid.buses.replace(vm_pu=1, va_deg=0), grid.generators
    halved = np.maximum(generators.p_mw, 0) / 2
    grid = replace(grid, buses=buses, generators=generators.replace(p_mw=halved))
    with pytest.raises(NoPowerFlowError):
        power_flow(grid)
    voltage = power_flow(shared_dispatch(grid)[0], shared=True)
    generated = injections(grid, voltage) + buses.load_mw + 1j * buses.load_mvar
    scheduled = np.bincount(generators.bus, halved, len(buses))
    assert generated.real == pytest.approx(scheduled * generated.real.sum() / scheduled.sum(), abs=1e-6)
    assert np.delete(generated.imag, generators.bus) == pytest.approx(0, abs=1e-6)
    assert np.abs(voltage[generators.bus]) == pytest.approx(generators.vm_pu)
    assert np.abs(voltage).min() > 0.9
