import os
import shutil
import subprocess

import numpy as np
import pytest

from tieline.model.grid import Branches, Buses, Generators, Grid


@pytest.fixture(scope="session")
def grid():
    """Branches 2, 3 and 4 are parallel, and 3 is open. Bus 4 has no base voltage."""
    return Grid(
        Buses.of(id=["1", "2", "3", "4"], area=["a", "a", "b", "b"], base_kv=[230, 230, 110, np.nan]),
        Branches.of(
            id=["1", "2", "3", "4", "5"],
            from_bus=[0, 1, 1, 2, 2],
            to_bus=[1, 2, 2, 1, 3],
            x_pu=0.1,
            in_service=[True, True, False, True, True],
        ),
        Generators.of(id=["g"], bus=[0]),
        base_mva=50.0,
    )


@pytest.fixture(scope="session")
def assert_same():
    """Compare two tables or two grids exactly."""

    def compare(got, wanted):
        if isinstance(wanted, Grid):
            assert (got.name, got.credit, got.base_mva) == (wanted.name, wanted.credit, wanted.base_mva)
            for table in "buses", "branches", "generators":
                compare(getattr(got, table), getattr(wanted, table))
            return
        for name, values in wanted.columns().items():
            np.testing.assert_array_equal(getattr(got, name), values, err_msg=name, strict=True)

    return compare


@pytest.fixture(scope="session")
def octave(matpower_cases, tmp_path_factory):
    """Run a script in Octave, with MATPOWER on its path, and return what it prints."""
    named = os.environ.get("TIELINE_OCTAVE")
    program = shutil.which(named or "octave-cli")
    if program is None and named:
        pytest.fail(f"TIELINE_OCTAVE names {named}, which is not a program")
    if program is None:
        pytest.skip("needs Octave: install octave-cli, or name the program in TIELINE_OCTAVE")
    libraries = [matpower_cases.parent / part for part in ("lib", "mips/lib", "mp-opt-model/lib", "mptest/lib")]
    paths = [f"--path={library}" for library in libraries]

    def run(script: str) -> str:
        file = tmp_path_factory.mktemp("octave") / "commands.m"
        file.write_text(script, encoding="utf-8")
        command = [program, "--quiet", "--norc", "--no-history", *paths, file.name]
        done = subprocess.run(command, cwd=file.parent, capture_output=True, encoding="utf-8", errors="replace")
        assert done.returncode == 0, f"Octave failed:\n{done.stdout}\n{done.stderr}"
        return done.stdout

    return run
