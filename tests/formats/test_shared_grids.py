import pytest

from tieline import InputError, read_grid

REFUSALS = {
    "data/powermodels/case0.raw": "line 1: not a PSS/E case",
    "data/powermodels/case7_tplgy.m": "mpc.storage: not supported",
    "reports/files/fubm-dc-read-as-ac/hvdc.m": "FUBM",
}


@pytest.mark.slow
def test_every_grid_file_loads_or_is_refused_with_its_cause(shared):
    pytest.importorskip("pypowsybl")
    refusals = {}
    files = [file for file in shared.rglob("*") if file.suffix.lower() in (".m", ".raw", ".rawx", ".uct", ".zip")]
    assert len(files) >= 54
    for file in files:
        try:
            assert len(read_grid(file).branches)
        except InputError as error:
            refusals[file.relative_to(shared).as_posix()] = str(error)
    assert refusals.keys() == REFUSALS.keys()
    assert all(cause in refusals[name] for name, cause in REFUSALS.items())
