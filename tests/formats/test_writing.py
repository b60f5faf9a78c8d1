import json
import os

import pytest

from tieline.console.result_files import write_result
from tieline.formats import write_grid
from tieline.model.errors import InputError
from tieline.model.result import BranchEstimates, BusEstimates, MeterEstimates, Result, Traffic

RESULT = Result(
    *(
        "run",
        "2026-01-01T00:00:00Z",
        "exact",
        "wls",
        True,
        False,
        ["1"],
        [],
        [],
        1,
        2,
        0.1,
        Traffic(),
        0.0,
        0,
        False,
    ),
    buses=BusEstimates.of(id=["1"], area="1", observable=False),
    branches=BranchEstimates.of(id=[], from_bus=[], to_bus=[]),
    measurements=MeterEstimates.of(id=["m"], value=1.0, verdict="unused"),
    findings=[],
)


def test_a_result_is_written_as_json(tmp_path):
    write_result(RESULT, tmp_path / "result.JSON")
    assert json.loads((tmp_path / "result.JSON").read_text()) == RESULT.to_dict()


@pytest.mark.parametrize(("name", "cause"), [("result.txt", "must end in .json"), ("no/r.json", "cannot be written")])
def test_a_wrong_destination_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        write_result(RESULT, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(grid, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "grid.json").write_text("old")
    monkeypatch.setattr("tieline.formats.files.sync", full)
    with pytest.raises(InputError, match="no space left"):
        write_grid(grid, tmp_path / "grid.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(grid, tmp_path):
    (tmp_path / "grid.json").touch(0o600)
    write_grid(grid, tmp_path / "grid.json")
    assert (tmp_path / "grid.json").stat().st_mode & 0o777 == 0o600
