"""MATPOWER itself, run in Octave, loads and solves the cases that we write."""

from dataclasses import replace

import numpy as np
import pytest

from tests.formats.test_solved_cases import GRID, STATION, phasors
from tieline import estimate, read_grid, write_result
from tieline.formats import write_grid
from tieline.formats.matlab.names import function_name
from tieline.simulation.meters import simulate
from tieline.simulation.power_flow import power_flow

pytestmark = pytest.mark.slow

# The station's buses, but for the section that a closed switch merges into another.
MERGED = [0, 1, 2, 4]


def runpf(octave, *paths):
    """Each case's voltages. They are disturbed first, lest a solved case pass without an iteration."""
    script = "options = mpoption('verbose', 0, 'out.all', 0, 'pf.tol', 1e-11);\n"
    for path in paths:
        script += f"""
            mpc = loadcase('{path}');
            free = mpc.bus(:, 2) == 1;
            mpc.bus(free, 8) = mpc.bus(free, 8) + 0.01;
            solved = runpf(mpc, options);
            assert(solved.success && solved.iterations > 0);
            printf('%.17g ', solved.bus(:, 8:9)); printf('\\n');
        """
    columns = (np.array(line.split(), float).reshape(2, -1) for line in octave(script).splitlines())
    return [magnitude * np.exp(1j * np.radians(angle)) for magnitude, angle in columns]


def test_runpf_on_a_converted_grid_gives_our_power_flow(octave, matpower_cases, tmp_path):
    # MATPOWER starts from the stored angles, which must allow for the transformer's 150 degrees.
    station = replace(STATION, buses=STATION.buses.replace(va_deg=[0, 0, 0, 0, -150]))
    grids = {"case": GRID, "station": station, "pegase": read_grid(matpower_cases / "case89pegase.m")}
    for name, grid in grids.items():
        write_grid(grid, tmp_path / f"{name}.m")
    solved = runpf(octave, *(tmp_path / f"{name}.m" for name in grids))
    for grid, theirs in zip(grids.values(), solved, strict=True):
        assert theirs == pytest.approx(power_flow(grid)[MERGED if grid is station else ...], abs=1e-9)


def test_runpf_on_a_solved_case_gives_the_estimate(octave, tmp_path):
    grids = {"ieee": GRID, "station": STATION}
    results = [estimate(grid, simulate(grid, seed=3), method="central") for grid in grids.values()]
    for (name, grid), result in zip(grids.items(), results, strict=True):
        write_result(result, tmp_path / f"{name}.m", grid)
    ieee, station = runpf(octave, *(tmp_path / f"{name}.m" for name in grids))
    assert ieee == pytest.approx(phasors(results[0]), abs=1e-9)
    assert station == pytest.approx(phasors(results[1])[MERGED], abs=1e-9)


def test_no_function_is_named_by_a_word_that_octave_reserves(octave):
    reserved = octave("printf('%s ', iskeyword(){:})").split()
    assert "case" in reserved
    assert not {function_name(word) for word in reserved} & set(reserved)
