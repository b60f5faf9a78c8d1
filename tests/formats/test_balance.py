"""A file that looks solved, and yet does not balance, gets a note that names the buses."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tieline.formats import read_grid, write_grid
from tieline.formats.balance import with_balance_note
from tieline.model.grid import Branches, Buses, Generators, Grid

SIZE = 9


def solved(reactance=0.05, digits=(5, 4)):
    """A ring with a chord. Its loads are worked out from its voltages, branch by branch."""
    at = np.arange(SIZE)
    voltage = (1.03 - 0.00712 * at) * np.exp(-0.01234j * at**1.3)
    first, second = np.append(at, 2), np.append(np.roll(at, -1), 6)
    x_pu = np.where(np.arange(SIZE + 1) == 4, reactance, 0.05)
    if reactance < 1e-3:
        voltage[5] = voltage[4] - 0.9j * reactance
    current = np.zeros(SIZE, complex)
    for one, other, x in zip(first, second, x_pu, strict=True):
        current[[one, other]] += (voltage[one] - voltage[other]) / (0.1 * x + 1j * x) * np.array([1, -1])
    load = -100 * voltage * current.conj() + (at == 3) * (40 + 10j)
    buses = Buses.of(
        id=at + 1,
        reference=at == 0,
        vm_pu=np.abs(voltage).round(digits[0]),
        va_deg=np.degrees(np.angle(voltage)).round(digits[1]),
        load_mw=load.real,
        load_mvar=load.imag,
    )
    branches = Branches.of(id=np.arange(SIZE + 1), from_bus=first, to_bus=second, r_pu=0.1 * x_pu, x_pu=x_pu)
    return Grid(buses, branches, Generators.of(id=["g"], bus=[3], p_mw=40, q_mvar=10))


def changed(grid, table, column, row, value):
    values = getattr(getattr(grid, table), column).copy()
    values[row] = value
    return replace(grid, **{table: getattr(grid, table).replace(**{column: values})})


def named(grid):
    return sorted(re.findall(r"(\w+) \(", "".join(with_balance_note(grid).notes)))


@pytest.mark.parametrize(
    "grid",
    [
        pytest.param(solved(), id="solved"),
        pytest.param(solved(digits=(3, 2)), id="coarsely rounded"),
        pytest.param(solved(reactance=1e-6), id="a jumper"),
        pytest.param(changed(changed(solved(), "buses", "vm_pu", ..., 1), "buses", "va_deg", ..., 0), id="flat"),
        pytest.param(
            changed(changed(solved(), "buses", "vm_pu", 6, 1), "buses", "va_deg", 6, 0), id="one voltage missing"
        ),
        pytest.param(changed(solved(), "buses", "load_mw", ..., 1.2 * solved().buses.load_mw), id="loads scaled since"),
        pytest.param(changed(solved(), "generators", "q_mvar", 0, 0), id="no reactive output saved"),
    ],
)
def test_no_note_where_the_file_balances_or_was_never_solved(grid):
    assert with_balance_note(grid).notes == ()


@pytest.mark.parametrize(
    ("fault", "buses"),
    [
        (("buses", "shunt_mvar", 7, 3.0), ["8"]),
        (("branches", "in_service", 9, False), ["3", "7"]),
        (("branches", "tap", 1, 1.0125), ["2", "3"]),
        (("branches", "shift_deg", 6, -1.0), ["7", "8"]),
        (("buses", "load_mvar", slice(4, None), -solved().buses.load_mvar[4:]), ["5", "6", "7", "8", "9"]),
    ],
)
def test_a_misread_element_names_its_buses(fault, buses):
    assert named(changed(solved(), *fault)) == buses


def test_a_dead_island_may_keep_stale_voltages():
    grid = solved()
    spur = Buses.of(id=["x", "y"], vm_pu=[0.99, 1.01], va_deg=[-3, 4])
    line = Branches.of(id=["xy"], from_bus=SIZE, to_bus=SIZE + 1, x_pu=0.1)
    buses, branches = Buses.concatenate([grid.buses, spur]), Branches.concatenate([grid.branches, line])
    assert named(replace(grid, buses=buses, branches=branches)) == []


def test_a_generator_is_named_unless_most_are_out():
    def with_units(*p_mw):
        units = Generators.of(id=["a", "b"], bus=[3, 5], p_mw=p_mw, q_mvar=[10, 0])
        return replace(solved(), generators=units)

    assert [named(with_units(*outputs)) for outputs in ((40, 0), (40, 30), (70, 30))] == [[], ["6"], []]


def test_a_junction_needs_no_stored_voltage():
    grid = solved()
    # The chord becomes two halves and a switch, round two junctions.
    halves = Branches.of(
        id=["a", "b", "c"], from_bus=[2, 9, 10], to_bus=[9, 10, 6], r_pu=[0.0025, 0, 0.0025], x_pu=[0.025, 0, 0.025]
    )
    grid = replace(
        grid,
        buses=Buses.concatenate([grid.buses, Buses.of(id=["x", "y"], junction=True)]),
        branches=Branches.concatenate([grid.branches.take(np.arange(SIZE)), halves]),
    )
    assert named(grid) == []
    assert named(changed(grid, "buses", "shunt_mvar", 10, 20.0)) == ["3", "7"]


def test_the_note_comes_once_with_its_size_and_outlasts_conversion(tmp_path):
    write_grid(changed(solved(), "buses", "shunt_mvar", 7, 30.0), tmp_path / "wrong.m")
    *_, note = (grid := read_grid(tmp_path / "wrong.m")).notes
    assert "1 of 8 buses do not balance" in note
    assert float(re.search(r": 8 \((\S+) Mvar\)$", note)[1]) == pytest.approx(30 * grid.buses.vm_pu[7] ** 2, abs=0.05)
    write_grid(grid, tmp_path / "wrong.json")
    assert read_grid(tmp_path / "wrong.json").notes == grid.notes
