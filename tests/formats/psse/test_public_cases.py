"""Public files, against MATPOWER's `psse2mpc` in Octave and against the solutions that they hold."""

import re

import numpy as np
import pytest
from scipy import sparse

from tests.formats.psse.cases import raw
from tieline import read_grid
from tieline.formats.balance import mismatches
from tieline.formats.psse.raw import RawFile
from tieline.model.matrices import admittances

pytestmark = pytest.mark.slow

CONVERT = """
try
  mpc = psse2mpc('{path}', 0);
  [~, ends] = ismember(mpc.branch(:, 1:2), mpc.bus(:, 1));
  assert(all(ends(:)));
  [bus, branch] = deal(mpc.bus, mpc.branch);
  bus(:, 1) = 1:rows(bus);
  branch(:, 1:2) = ends;
  branch(:, 11) &= bus(ends(:, 1), 2) != 4 & bus(ends(:, 2), 2) != 4;
  [i, j, y] = find(makeYbus(mpc.baseMVA, bus, branch));
  dlmwrite('{out}.bus', mpc.bus(:, [1 3 4]), 'precision', 17);
  dlmwrite('{out}.y', [i j real(y) imag(y)], 'precision', 17);
end
"""


# What `psse2mpc` does otherwise, and the files in which that shows.
MAGNETISING = "it leaves out magnetising admittances"
SHUNTS = "it counts switched shunts that are out of service"
VOLTAGES = "it scales impedances by the windings' voltages, even by 0, which stands for the bus's own"
DEFAULTS = "it has no default for a winding's angle"
DIFFERENCES = {
    "ACTIVSg2000.RAW": (SHUNTS, MAGNETISING),
    "IEEE_14_isolated_buses.raw": (SHUNTS,),
    "IEEE_24_bus.raw": (MAGNETISING,),
    "SwitchedShunt.raw": (VOLTAGES, MAGNETISING),
    "ThreeMIB_T3W_phase.raw": (VOLTAGES, MAGNETISING),
    "case4_3wtf_vnom0_cw2.raw": (VOLTAGES,),
    "case4_3wtf_vnom0_cw3.raw": (VOLTAGES,),
    "frankenstein_70.raw": (MAGNETISING,),
    "three_winding_mag_test.raw": (MAGNETISING,),
    "two_area_case_trf3w.raw": (DEFAULTS,),
    "two_winding_mag_test.raw": (MAGNETISING,),
}


def agreement(octave, paths, folder):
    """For each file that MATPOWER reads, whether its loads and admittances are ours."""
    octave("".join(CONVERT.format(path=path, out=folder / path.name) for path in paths))
    return {path.name: agrees(path, folder) for path in paths if (folder / f"{path.name}.y").exists()}


def agrees(path, folder):
    bus, entries = (np.loadtxt(folder / f"{path.name}.{kind}", delimiter=",", ndmin=2) for kind in ("bus", "y"))
    if not np.isfinite(entries).all():
        return False
    theirs = sparse.csr_array((entries[:, 2] + 1j * entries[:, 3], entries[:, :2].T.astype(int) - 1), (len(bus),) * 2)
    grid = read_grid(path)
    rows = np.flatnonzero(~grid.buses.junction)
    assert grid.buses.id[rows].tolist() == [f"{number:.0f}" for number in bus[: len(rows), 0]]  # its stars come last
    loads = np.column_stack([grid.buses.load_mw, grid.buses.load_mvar])
    np.testing.assert_allclose(loads[rows], bus[rows, 1:], rtol=1e-12, err_msg=path.name)
    return np.allclose(between(admittances(grid).bus, rows), between(theirs, rows), rtol=1e-9, atol=1e-9)


def between(matrix, kept):
    """The admittances between these buses, with the others eliminated."""
    matrix, inner = matrix.toarray(), np.setdiff1d(np.flatnonzero(matrix.diagonal()), kept)
    through = matrix[np.ix_(kept, inner)] @ np.linalg.solve(matrix[np.ix_(inner, inner)], matrix[np.ix_(inner, kept)])
    return matrix[np.ix_(kept, kept)] - through


def without(causes, text):
    """The case, rid of the things that `psse2mpc` reads otherwise."""
    lines, tables = re.split(r"\r?\n", text), RawFile(text).tables(33)
    base_kv = {bus.bus(): bus.number("baskv") for bus in tables["bus"]}

    def change(line, field, value):
        fields = lines[line - 1].split(",")
        lines[line - 1] = ",".join([*fields[:field], str(value), *fields[field + 1 :]])

    for shunt in tables["swshunt"]:
        if SHUNTS in causes and not shunt.in_service():
            change(shunt.index, 9, 0)
    for unit in tables["transformer"]:
        for k, key in enumerate(key for key in ("ibus", "jbus", "kbus") if unit.bus(key)):
            if MAGNETISING in causes and k < 2:
                change(unit.index, 7 + k, 0)
            if VOLTAGES in causes:
                change(unit.index + 2 + k, 1, base_kv[unit.bus(key)])
            if DEFAULTS in causes:
                change(unit.index + 2 + k, 2, unit.number(f"ang{k + 1}", 0.0))
    return "\n".join(lines)


def test_loads_and_admittances_are_matpowers_but_for_known_causes(octave, shared, tmp_path):
    paths = {path.name: path for path in shared.rglob("*") if path.suffix.lower() == ".raw"}
    found = agreement(octave, paths.values(), tmp_path)
    differing = sorted(DIFFERENCES)
    assert sorted(name for name, same in found.items() if not same) == differing
    assert len(found) >= 31

    (folder := tmp_path / "without").mkdir()
    for name, causes in DIFFERENCES.items():
        (folder / name).write_text(without(causes, paths[name].read_text("cp1252")), "cp1252")
    assert agreement(octave, [folder / name for name in differing], folder) == dict.fromkeys(differing, True)


def test_each_old_version_is_laid_out_as_matpower_has_it(octave, tmp_path):
    for version in (versions := (23, 26, 29, 30, 31, 32, 33)):
        (tmp_path / f"{version}.raw").write_text(raw(version).replace("ü", "u"))
    found = agreement(octave, list(tmp_path.iterdir()), tmp_path)
    assert found == {f"{version}.raw": True for version in versions}


@pytest.mark.parametrize(
    ("name", "checked", "most_mva"),
    [
        ("psse-public/ACTIVSg2000.RAW", 1999, 0.2),
        ("data/powsybl-psse/ThreeMIB_T3W_phase.raw", 3, 0.2),  # its windings' voltages are not their buses'
        ("data/powsybl-psse/twoSubstations_rev35.raw", 4, 0.2),
    ],
)
def test_a_solved_case_balances_at_its_stored_voltages(shared, name, checked, most_mva):
    grid = read_grid(shared / name)
    excess = mismatches(grid).excess
    assert np.isfinite(excess).sum() >= checked
    assert np.nanmax(np.abs(excess)) < most_mva
    assert grid.notes == ()


def test_a_case_of_every_kind_of_record_balances_at_the_solution_of_psse(matpower_cases):
    """It has correction tables, magnetising admittances, loads that depend on voltage, DC lines and FACTS devices."""
    grid = read_grid(matpower_cases.parent / "lib/t/t_psse_case3.raw")
    # The converters of a multi-terminal line, and one that is commutated by capacitors.
    assert re.findall(r"(\d+) \(", grid.notes[-1]) == ["213", "212", "3021"]
    found = mismatches(grid)
    assert np.nanmax(np.abs(found.excess[~found.generates])) < 0.7
