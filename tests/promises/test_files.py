"""A release's grids and scans open whole, and today's result files hold all that its did."""

import pytest

from tests.promises import files
from tests.promises.comparison import assert_none, losses
from tests.promises.running import read_json

pytestmark = pytest.mark.xdist_group("promises")


def test_grids_and_scans_hold_what_the_release_read_in_them(stored):
    assert_none(losses(read_json(stored / "read/inputs.json.gz"), files.read_inputs(stored / "inputs")))


def test_a_solved_case_holds_what_the_release_read_in_it(stored):
    assert_none(
        losses(read_json(stored / "read/case.json.gz"), files.read_result(stored / "results/result.m"), "result.m")
    )


def test_the_same_input_gives_result_files_with_all_that_the_releases_had(stored, tmp_path):
    files.write_results(stored / "inputs", tmp_path / "results")
    assert_none(files.lost_results(stored / "results", tmp_path / "results"))
